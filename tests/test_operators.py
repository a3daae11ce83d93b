"""Each operator against a plain loop written from the paper, given the same draws."""

import math

import numpy as np
import pytest
import torch
from helpers import make_task, run_cycle, start
from hypothesis import given
from hypothesis import strategies as st

from torchmica import Ica, Mica, Problem
from torchmica.base.points import Points
from torchmica.operators import CountingTask, KeyStream
from torchmica.operators.archive import SLOTS, best_of, update_archive
from torchmica.operators.assimilation import Draws, assimilate, assimilate_originally
from torchmica.operators.competition import compete
from torchmica.operators.empires import form_empires
from torchmica.operators.exchange import exchange
from torchmica.operators.local_search import LADDER_RUNGS, local_search

COUNTRIES, EMPIRES = 14, 4
worlds = st.tuples(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0.0, 0.3, 1.0]))


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def random_points(n, feasible_share, count=COUNTRIES):
    f2 = rand(1, count) * (rand(1, count) >= feasible_share)
    return Points(rand(1, count, n), (rand(1, count) * 30).round(), f2, f2.sqrt())


def random_world(seed, n, feasible_share):
    """Empires formed from other points, so that every pairing of feasible and infeasible occurs."""
    torch.manual_seed(seed)
    empires = form_empires(random_points(n, 0.5), EMPIRES, rand(1, COUNTRIES))
    return random_points(n, feasible_share), empires


def plain(record):
    return [part[0].numpy() for part in record]


def costs(f, f2):
    worst = max(f[f2 == 0], default=0.0)
    return np.array([value if excess == 0 else worst + excess for value, excess in zip(f, f2, strict=True)])


def shares(cost):
    lead = max(cost) - np.array(cost)
    return lead / lead.sum() if lead.any() else np.full(len(cost), 1 / len(cost))


def turned(segment, angle, length, draws):
    """`length` along `segment`, turned by `angle` in the plane of the draws."""
    if not segment.any():
        return 0 * segment
    along = segment / np.linalg.norm(segment)
    across = draws - 0.5 - ((draws - 0.5) @ along) * along
    across = across / np.linalg.norm(across) if len(segment) > 1 else 0
    return length * (math.cos(angle) * along + math.sin(angle) * across)


@given(worlds)
def test_initial_empires(world):
    points, draws = random_world(*world)[0], rand(1, COUNTRIES)
    owner, imperialist, alive = plain(form_empires(points, EMPIRES, draws))
    _, f, f2, _ = plain(points)
    assert imperialist.tolist() == sorted(range(COUNTRIES), key=lambda i: (f2[i], f[i]))[:EMPIRES]
    assert owner[imperialist].tolist() == list(range(EMPIRES))
    assert alive.all()
    colonies = np.bincount(owner, minlength=EMPIRES) - 1
    assert colonies.sum() == COUNTRIES - EMPIRES
    assert np.abs(colonies - shares(costs(f, f2)[imperialist]) * (COUNTRIES - EMPIRES)).max() <= 1


@given(worlds, st.booleans())
def test_assimilation(world, archived):
    points, empires = random_world(*world)
    n, phi, tau = world[1], 0.7, 0.4
    draws, best = Draws(*rand(3, 1, COUNTRIES), rand(1, COUNTRIES, n)), random_points(n, float(archived), 1)
    moved = assimilate(points, empires, best, draws, phi, tau)[0].numpy()
    (x, _, f2, _), (owner, imperialist, _) = plain(points), plain(empires)
    feasible = [i for i in range(COUNTRIES) if f2[i] == 0]
    for j, (u, v, w, plane) in enumerate(zip(*plain(draws), strict=True)):
        i = imperialist[owner[j]]
        segment, d = x[i] - x[j], np.linalg.norm(x[i] - x[j])
        if i == j:
            expected = x[j]
        elif i in feasible and j in feasible:
            angle = math.pi * (2 * u - 1)
            expected = x[j] + turned(segment, angle, v * d * math.cos(angle), plane)
            assert np.linalg.norm(moved[j] - (x[i] + x[j]) / 2) <= d / 2 + 1e-9
        elif j in feasible:
            expected = x[j] + turned(segment, phi * (2 * u - 1), v * tau * d, plane)
        elif i in feasible:
            expected = x[i] + turned(-segment, -phi * (2 * u - 1), v * tau * d, plane)
        else:
            stand_in = best.x[0, 0].numpy() if archived else x[f2.argmin()]
            expected = (x[i] + x[j] + (x[feasible[int(w * len(feasible))]] if feasible else stand_in)) / 3
        assert moved[j] == pytest.approx(expected, abs=1e-9)


@given(worlds)
def test_original_assimilation(world):
    points, empires = random_world(*world)
    draws = Draws(*rand(3, 1, COUNTRIES), rand(1, COUNTRIES, world[1]))
    moved = assimilate_originally(points.x, empires, draws, 2.0, 0.5)[0].numpy()
    x, (owner, imperialist, _) = plain(points)[0], plain(empires)
    for j, (u, v, _, plane) in enumerate(zip(*plain(draws), strict=True)):
        segment = x[imperialist[owner[j]]] - x[j]
        expected = x[j] + turned(segment, 0.5 * (2 * u - 1), 2 * v * np.linalg.norm(segment), plane)
        assert moved[j] == pytest.approx(expected, abs=1e-9)


@given(worlds)
def test_exchange(world):
    points, empires = random_world(*world)
    (_, f, f2, _), (owner, imperialist, _) = plain(points), plain(empires)
    expected = imperialist.tolist()
    for j in range(COUNTRIES):
        i = expected[owner[j]]
        if f[j] < f[i] if f2[i] == f2[j] == 0 else f2[j] < f2[i]:
            expected[owner[j]] = j
    assert exchange(points, empires).imperialist[0].tolist() == expected


@given(worlds, st.booleans())
def test_competition(world, weakest):
    points, empires = random_world(*world)
    cost = costs(*plain(points)[1:3])
    for _ in range(12):
        draws, (owner, imperialist, alive) = rand(1, EMPIRES + 1), (part.copy() for part in plain(empires))
        empires = compete(points, empires, draws, 0.1, weakest)
        live = [e for e in range(EMPIRES) if alive[e]]
        colonies = {e: [j for j in range(COUNTRIES) if owner[j] == e and j != imperialist[e]] for e in live}
        total = {e: cost[imperialist[e]] + 0.1 * (cost[colonies[e]].mean() if colonies[e] else 0) for e in live}
        winner = live[np.argmax(shares(list(total.values())) - draws[0, live].numpy())]
        losers = [max((e for e in live if colonies[e]), key=total.get)] if weakest else live
        open_to_contest = sorted(j for e in losers for j in colonies[e])
        owner[open_to_contest[int(draws[0, -1] * len(open_to_contest))]] = winner
        for e in live:
            if (owner == e).sum() == 1:
                owner[imperialist[e]], alive[e] = winner, False
        assert (empires.owner[0].tolist(), empires.alive[0].tolist()) == (owner.tolist(), alive.tolist())


@pytest.mark.parametrize("gradient", ["autograd", "finite"])
@given(st.integers(0, 10**6))
def test_local_search_that_keeps_feasible(gradient, seed):
    problem = Problem(
        lambda x: (x - 1).square().sum(), [(-2, 2)] * 3, ineq=lambda x: x @ x - 0.7, ineq_tol=0, gradient=gradient
    )
    task = make_task(problem, runs=1)
    torch.manual_seed(seed)
    state, draws = start(Mica(countries=COUNTRIES, empires=EMPIRES), task, seed), rand(1, EMPIRES)
    found = (
        local_search(CountingTask(task, None), state.countries, state.empires, draws, keep_feasible=True).x[0].numpy()
    )
    expected = state.countries.x[0].numpy().copy()
    for i, shift in zip(state.empires.imperialist[0].tolist(), draws[0].tolist(), strict=True):
        x = expected[i]
        slope = 2 * (x - 1) if x @ x <= 0.7 else x
        ladder = [
            (x - 4 * 0.1 ** (rung + shift) * slope / abs(slope).max()).clip(-2, 2) for rung in range(LADDER_RUNGS)
        ]
        expected[i] = min([x, *ladder], key=lambda y: (max(y @ y - 0.7, 0), ((y - 1) ** 2).sum()))
    assert found == pytest.approx(expected, abs=1e-6)


@given(st.integers(0, 10**6))
def test_local_search_finds_the_minimum_on_its_line(seed):
    """Formulas (13) and (14): f1 from a feasible point, even if that leaves the feasible set, and f2 from another."""
    problem = Problem(lambda x: (x - 1).square().sum(), [(-2, 3)] * 3, ineq=lambda x: x @ x - 2.5, ineq_tol=0)
    task = make_task(problem, runs=1)
    torch.manual_seed(seed)
    state = start(Mica(countries=COUNTRIES, empires=8), task, seed)
    found = local_search(CountingTask(task, None), state.countries, state.empires, rand(1, 8) / 2, keep_feasible=False)
    for i in state.empires.imperialist[0].tolist():
        before, after = state.countries.x[0, i].numpy(), found.x[0, i].numpy()
        if before @ before <= 2.5:
            assert after == pytest.approx([1, 1, 1], abs=1e-9)
            assert not found.feasible[0, i]
        else:
            assert np.cross(before, after) == pytest.approx([0, 0, 0], abs=1e-12)
            assert found.feasible[0, i]


@given(worlds)
def test_archive(world):
    old = update_archive(None, random_world(*world)[0])
    new = random_points(*world[1:], count=40)
    archive = update_archive(old, new)
    pool = set(zip(*plain(old.join(new))[1:3], strict=True))
    front = {p for p in pool if not any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in pool)}
    near, far = min(p[1] for p in front), max(p[1] for p in front)
    levels = [near + (far - near) * (slot / (SLOTS - 1)) ** 6 for slot in range(SLOTS - 1)] + [far]
    kept = list(zip(*plain(archive)[1:3], strict=True))
    assert kept == [min(p for p in front if p[1] <= level) for level in levels]


@pytest.mark.parametrize(
    "method",
    [
        Mica(countries=12, empires=5, keep_feasible=True),
        Mica(countries=12, empires=5, reform=True, keep_feasible=True),
        Ica(countries=12, empires=5),
    ],
)
@given(seed=st.integers(0, 10**6), name=st.sampled_from(["g06", "g08", "g11"]))
def test_what_every_cycle_keeps(method, seed, name):
    task = make_task(name, runs=3)
    state = start(method, task, seed)
    for _ in range(6):
        before, state = best_of(state.archive), run_cycle(method, state, task, 0)
        countries, (owner, imperialist, alive) = state.countries, state.empires
        assert ((countries.x >= task.low) & (countries.x <= task.high)).all()
        assert alive.gather(1, owner).all()
        assert (owner.gather(1, imperialist) == torch.arange(5))[alive].all()
        assert not countries.beats(countries.take(exchange(countries, state.empires).leader())).any()
        assert not before.beats(best_of(state.archive)).any()
        assert not countries.beats(best_of(state.archive)).any()
        torch.testing.assert_close(tuple(task.evaluate(countries.x)), tuple(countries))


@given(st.integers(0, 10**6))
def test_the_literal_search_loses_no_feasible_point(seed):
    task, method = make_task("g04", runs=3), Mica(countries=12, empires=3)
    state = start(method, task, seed)
    draws = Draws.make(KeyStream(state.key, task.low), state.countries.x)
    moved = task.evaluate(assimilate(state.countries, state.empires, best_of(state.archive), draws, 0.75, 0.45))
    assert not moved.beats(best_of(run_cycle(method, state, task, 0).archive)).any()


def test_what_is_not_finite_ranks_last_and_underflow_is_not_feasible():
    task = make_task(Problem(lambda x: x[0], [(0, 1)], ineq=lambda x: x[0], ineq_tol=0), runs=1)
    values = [[math.nan, -1], [-math.inf, -1], [0, math.nan], [0, -math.inf], [0, 1e200], [0, 1e-200], [5, 0]]
    points = task.grade(rand(1, 7, 1), torch.tensor([values], dtype=torch.float64))
    assert points.feasible[0].tolist() == [False] * 6 + [True]
    assert points.order()[0, :3].tolist() == [6, 5, 4]
    assert points.cost().isfinite().all()
