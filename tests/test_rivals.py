"""The rivals' operators against plain loops, and each rival as a whole."""

import math
from collections import Counter

import pytest
import torch
from scipy import stats

import torchmica
from torchmica.base.points import Points
from torchmica.base.rng import Key, KeyStream
from torchmica.methods.registry import get_method
from torchmica.methods.rivals import ispaes, saff, smes, sres, strategy

NAMES = ["sres", "smes", "saff", "ispaes"]
RUNS = 4
KEY = Key.start(0, torch.arange(RUNS))
LIKE = torch.zeros(RUNS, 1, 3, dtype=torch.float64)


def uniform(use, *shape):
    return KEY.uniform(use, LIKE, *shape)


def keys():
    return KeyStream(KEY, LIKE)


def some_points(count, feasible=0.4):
    f2 = (uniform(2, count) - feasible).clamp(min=0)
    return Points(uniform(0, count, 3), uniform(1, count) - 0.5, f2, f2)


@pytest.mark.parametrize(("count", "top"), [(2, 1), (7, 7), (20, 3), (31, 10)])
def test_waves_equal_one_sweep_after_another(count, top):
    points, masks = some_points(count), sres.toss(keys(), count, top, 0.45)
    ranked = sres.bubble_sort(points, masks, top)
    for run in range(RUNS):
        f, f2, coins = points.f[run].tolist(), points.infeasibility[run].tolist(), masks[:, run].tolist()
        order = list(range(count))
        for sweep in range(count):
            for j in range(count - 1):
                a, b, wave = order[j], order[j + 1], j + 2 * sweep
                # A comparison after the last wave cannot reach the top, whatever its coin.
                heads = wave < len(coins) and coins[wave][j // 2] == sres.BY_F
                by = f if heads or f2[a] == f2[b] == 0 else f2
                if by[a] > by[b]:
                    order[j], order[j + 1] = b, a
        assert ranked[run].tolist() == order[:top]


def test_coins_fall_as_pf_says():
    masks = sres.toss(keys(), 200, 200, 0.45)
    assert (masks != 0).sum() == RUNS * 200 * 199
    assert (masks == sres.BY_F).sum() / (masks != 0).sum() == pytest.approx(0.45, abs=0.02)


def test_mutation_is_a_truncated_normal():
    x = torch.full((RUNS, 1000, 1), 0.2, dtype=torch.float64)
    moved = strategy.mutate(keys(), x, x * 0 + 0.5, x[:, :1] * 0, x[:, :1] * 5)
    assert stats.kstest(moved.flatten(), stats.truncnorm(-0.4, 1.6, 0.2, 0.5).cdf).pvalue > 0.01


def test_recombination_gives_a_mate_or_the_mean():
    genes = torch.tensor([[[0.0], [4.0]]]).expand(RUNS, 2, 1)
    draws = ((torch.arange(8) + 0.5) / 8).expand(RUNS, 1, 8)
    children = smes.recombine(genes, torch.zeros(RUNS, 8, dtype=torch.long), draws)
    assert children[0, :, 0].tolist() == [0, 0, 0, 0, 0, 2, 2, 4]


@pytest.mark.parametrize("feasible", [0.0, 0.5, 1.0])
def test_survivors(feasible):
    pool, draws = some_points(30, feasible), uniform(3, 10)
    kept = smes.survivors(pool, draws, 0.4)
    for run in range(RUNS):
        merit = list(zip(pool.infeasibility[run].tolist(), pool.f[run].tolist(), strict=True))
        queue, expected = sorted(range(30), key=merit.__getitem__), []
        for draw in draws[run].tolist():
            group = range(10) if draw < 0.2 else range(10, 30) if draw < 0.4 else []
            infeasible = [i for i in group if merit[i][0] > 0]
            expected.append(min(infeasible, key=merit.__getitem__) if infeasible else queue.pop(0))
        assert kept[run].tolist() == expected


def penalised_plainly(f, miss):
    everyone = range(len(f))
    best = min(everyone, key=lambda i: (miss[i], f[i]))
    tempting = [i for i in everyone if f[i] < f[best]]
    worst = max(tempting or everyone, key=lambda i: miss[i])
    if miss[worst] == 0:
        return f
    level = f[best] if tempting else f[worst]
    gamma, costs = (max(f) - level) / abs(level), []
    for i in everyone:
        scaled = (miss[i] - miss[best]) / (miss[worst] - miss[best])
        lifted = f[i] + scaled * (f[best] - f[worst]) if tempting else f[i]
        costs.append(lifted + gamma * abs(lifted) * (math.exp(2 * scaled) - 1) / (math.exp(2) - 1))
    assert costs[worst] == pytest.approx(max(f))
    return costs


@pytest.mark.parametrize("feasible", [0.0, 0.3, 0.7, 1.0])
def test_penalties(feasible):
    points = some_points(12, feasible)
    cost, _ = saff.penalise(points.f, points.infeasibility)
    for run in range(RUNS):
        expected = penalised_plainly(points.f[run].tolist(), points.infeasibility[run].tolist())
        assert cost[run].tolist() == pytest.approx(expected)


def test_gray_codes():
    levels = torch.arange(128, dtype=torch.float64) / 127
    codes = saff.encode(levels, 7)
    assert torch.equal(saff.decode(codes, 7, torch.float64), levels)
    assert {step.bit_count() for step in (codes[1:] ^ codes[:-1]).tolist()} == {1}


def test_crossover_cuts_the_whole_string():
    first, second = (32 * uniform(0, 2, 16, 3)).long().unbind(1)
    children = saff.cross(first, second, torch.arange(16).expand(RUNS, 16), 5)
    for cut in range(16):
        a, b, child = ("".join(f"{w:05b}" for w in s[0, cut].tolist()) for s in (first, second, children))
        assert child == a[:cut] + b[cut:]


def test_every_bit_flips_at_the_rate():
    masks = saff.flips(keys(), 1000, LIKE.shape[2], 5, 0.1)
    rates = ((masks[..., None] >> torch.arange(6)) & 1).double().mean((0, 1))
    assert (rates[:, :5] - 0.1).abs().max() < 0.02
    assert not rates[:, 5].any()


def test_dominance():
    old, new = (3 * uniform(0, 9, 3)).floor(), (3 * uniform(1, 7, 3)).floor()
    refuses, yields = ispaes.dominance(old, new)
    for run in range(RUNS):
        for i, a in enumerate(old[run].tolist()):
            for j, b in enumerate(new[run].tolist()):
                assert refuses[run, i, j] == (a != b and all(map(float.__le__, a, b)))
                assert yields[run, i, j] == all(map(float.__le__, b, a))


def test_grid_counts():
    objectives, held = uniform(0, 40, 2), uniform(1, 40) < 0.8
    turn, crowd = ispaes.occupancy(ispaes.cells(objectives, held, 3))
    for run in range(RUNS):
        own = objectives[run, held[run]]
        index = (3 * (own - own.amin(0)) / (own.amax(0) - own.amin(0))).long().clamp(max=2)
        cells = [tuple(cell) for cell in index.tolist()]
        assert crowd[run, held[run]].tolist() == [Counter(cells)[cell] for cell in cells]
        assert turn[run, held[run]].tolist() == [cells[:i].count(cell) for i, cell in enumerate(cells)]


@pytest.mark.parametrize("count", [1, 8, 20])
def test_elite_with_one_constraint_is_the_best_held(count):
    points, held = some_points(20), uniform(3, 20) < 0.7
    chosen = ispaes.elite(points, torch.stack([points.f, points.infeasibility], dim=2), held, count)
    for run in range(RUNS):
        expected = [i for i in points.order()[run].tolist() if held[run, i]][:count]
        assert set(chosen[run].tolist()) == set(expected)


def test_trim_keeps_a_margin_and_slides_inside():
    least, most, width = torch.tensor([[4.0, 2, 9, 0], [6, 8, 10, 1], [4, 1, 4, 4]])
    low, high = ispaes.trim(least, most, width, 0.25, torch.zeros(4), torch.full((4,), 10.0))
    assert (low.tolist(), high.tolist()) == ([3, 0.5, 6, 0], [7, 9.5, 10, 4])


def bowl(x):
    return (x - 1).square().sum(-1)


def solve(name, fun=bowl, bounds=((-2, 2), (-2, 2)), **settings):
    return torchmica.minimize(fun, bounds, method=name, batched=True, seed=0, compile=False, **settings)


@pytest.mark.parametrize("name", NAMES)
def test_reaches_an_optimum_on_a_constraint(name):
    result = solve(name, ineq=lambda x: x.sum(-1) - 1, runs=2, max_cycles=300 if name == "saff" else 60)
    assert result.runs.feasible.all()
    assert result.runs.fun.tolist() == pytest.approx([0.5, 0.5], abs=5e-3)


@pytest.mark.parametrize("name", NAMES)
def test_counts_every_evaluation(name):
    seen = []

    def counted(x):
        seen.append(len(x))
        return bowl(x)

    spent = []
    for cycles in (1, 4):
        seen.clear()
        spent.append((int(solve(name, counted, max_cycles=cycles).runs.nfev[0]), sum(seen)))
    assert spent[1][0] - spent[0][0] == spent[1][1] - spent[0][1] > 0


@pytest.mark.parametrize("name", NAMES)
def test_keeps_x0_and_repeats_in_any_batch(name):
    assert solve(name, x0=[1.0, 1.0], max_cycles=2).fun == 0
    few, many = (solve(name, ineq=lambda x: x[:, 0], runs=runs, max_cycles=4) for runs in (1, 3))
    assert many.runs.x[0].tolist() == pytest.approx(few.runs.x[0].tolist())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", NAMES)
def test_awkward_problem(name, dtype):
    """NaN on half the box, an open side, a fixed variable and an integer."""
    result = solve(
        name,
        lambda x: bowl(x) + 0 * x[:, 0].sqrt(),
        [(-2, 2), (0, None), (1, 1), (-3, 3)],
        ineq=lambda x: x[:, 0].log(),
        integrality=[False, False, False, True],
        dtype=dtype,
        max_cycles=15,
    )
    assert result.success
    assert result.fun < 2


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [("sres", "offspring", 10), ("smes", "diversity", 2), ("saff", "bits", 64), ("ispaes", "size", 0)],
)
def test_refuses_bad_settings(name, field, value):
    with pytest.raises(ValueError, match=field):
        type(get_method(name))(**{field: value})
