"""The default method's parts, each by itself."""

import itertools

import numpy as np
import pytest
import scipy.optimize as so
import torch
from helpers import make_task
from hypothesis import given
from hypothesis import strategies as st

from torchmica import MicaSqp, Problem, Status, get_problem, minimize
from torchmica.base.points import Points
from torchmica.base.rng import Key
from torchmica.methods.default import eras
from torchmica.operators.archive import update_archive
from torchmica.search.integers import dive, neighbours
from torchmica.search.review import AGE, Evidence, Roles, review
from torchmica.search.solvers.bfgs import bfgs, diagonal_hessian
from torchmica.search.solvers.lbfgs import PAIRS, Memory, direction
from torchmica.search.solvers.line_search import Merit, Region, search_arc
from torchmica.search.solvers.linearisation import linear_model
from torchmica.search.solvers.searches import Searches, StepReport
from torchmica.search.solvers.subproblem import find_direction
from torchmica.search.stopping import has_converged

YES, NO = torch.ones(1, 1, dtype=torch.bool), torch.zeros(1, 1, dtype=torch.bool)
SEEDS = st.integers(0, 10**6)


def real(values):
    return torch.tensor(values, dtype=torch.float64)


def random(seed, *shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def definite(seed, n):
    root = random(seed, n, n)
    return (root @ root.T + torch.eye(n))[None, None]


@given(SEEDS, st.booleans())
def test_bfgs_meets_the_secant_equation(seed, first):
    step = random(seed + 2, 1, 1, 4)
    change = (step[:, :, None] @ definite(seed + 1, 4))[:, :, 0]
    hessian = definite(seed, 4)
    hessian = hessian * (step * change).sum() / (step[0] @ hessian[0, 0] @ step[0].T)  # so that nothing is damped
    updated = bfgs(hessian, step, change, YES & first)
    torch.testing.assert_close(updated[0, 0] @ step[0, 0], change[0, 0])


@given(SEEDS, st.sampled_from([1.0, 1e-6, 1e6, 0.0, torch.nan]))
def test_bfgs_stays_definite_whatever_the_curvature(seed, size):
    updated = bfgs(definite(seed, 4), random(seed + 1, 1, 1, 4), size * random(seed + 2, 1, 1, 4), NO)
    torch.testing.assert_close(updated, updated.mT)
    assert torch.linalg.eigvalsh(updated).min() > 0


def line_search(problem, x, hessian):
    task, x, one = make_task(problem, runs=1), real([[x]]), real([[1.0]])
    scale = torch.ones_like(x)
    values, jacobian = task.linearise(x, scale)
    model, region = linear_model(task, values, jacobian), Region.about(task, x, scale > 0, NO)
    hessian = hessian * torch.eye(task.n, dtype=x.dtype)[None, None]
    direction = find_direction(task, model, hessian, region.step_bounds(scale, 10 * one), 30 * one, torch.inf * one)
    return search_arc(task, region, values, model, direction, Merit(direction.weights, 0 * model.c, 0 * one, NO))


@pytest.mark.parametrize(("hessian", "taken"), [(2.0, 1.0), (1.0, 0.5), (0.25, 0.125)])
def test_the_line_search_takes_the_length_that_reaches_a_bowls_bottom(hessian, taken):
    landing = line_search(Problem(lambda x: x @ x, [(-9, 9)] * 2), [0.6, -0.3], hessian)
    assert landing.taken.item() == taken
    assert landing.x.abs().max() < 1e-6


def test_the_line_search_stays_where_every_length_is_worse_or_nan():
    problem = Problem(lambda x: -x[0] + 0 * (1.001 - x[0]).sqrt(), [(-9, 9)], gradient="finite")
    landing = line_search(problem, [1.0], 1.0)
    assert (landing.taken.item(), landing.x.item()) == (0, 1)


def test_the_correction_overcomes_the_maratos_effect():
    """Nocedal and Wright's example 15.4, in which the plain step worsens both f and the constraint."""
    problem = Problem(lambda x: 2 * (x @ x - 1) - x[0], [(-9, 9)] * 2, eq=lambda x: x @ x - 1)
    landing = line_search(problem, [real(0.1).cos().item(), real(0.1).sin().item()], 1.0)
    assert landing.taken.item() == 1
    assert (landing.x - real([1, 0])).norm() < 1e-3


def test_a_step_to_a_bound_lands_on_it():
    assert line_search(Problem(lambda x: x[0], [(0.1, 9)]), [0.7], 0.1).x.item() == 0.1


def points(f, infeasibility=0.0):
    f = real([f])
    return Points(x=f[..., None], f=f, infeasibility=infeasibility + 0 * f, violation=infeasibility + 0 * f)


def reviewed(found, predicted, ended, age=5):
    """Independent searches, in a run whose best point has f = 1 and was found thrice."""
    task, found = make_task(Problem(lambda x: x[0], [(-9, 9)]), runs=1), points(found)
    no, best = torch.zeros_like(found.feasible), points([1.0])
    searches = Searches.start(task, found.x, found.x, 1 + 0 * found.x, no)
    report = StepReport(found, real([predicted]), 1e-15 + 0 * found.f, blocked=no, ended=torch.tensor([ended]))
    three = torch.tensor([[3]])
    evidence = Evidence.none(best.f)._replace(level=best.f, resolution=real([[1e-15]]), tried=three, hits=three)
    roles = Roles(idle=no, independent=~no, leading=no, blocked=no)
    searches = searches._replace(age=searches.age + age)
    return review(task, searches, report, roles, evidence, update_archive(None, best), points([5.0]))


def test_the_review_ends_known_and_beaten_searches_and_counts_them():
    roles, evidence, archive = reviewed([1 + 1e-12, 2.0, 2.0], [1e-13, 1e-9, 0.5], [False] * 3)
    assert roles.idle.tolist() == [[True, True, False]]
    assert (evidence.tried.item(), evidence.hits.item(), archive.f[0, 0]) == (5, 4, 1)
    assert reviewed([2.0], [0.5], [False], age=AGE + 5)[0].idle.item()


def test_a_blocked_search_is_a_hit_if_it_ends_within_four_times_the_least_violation():
    task, best = make_task(Problem(lambda x: x[0], [(-9, 9)]), runs=1), points([1.0], 1.0)
    found = points([2.0, 2.0], real([[3.9, 4.1]]))
    no, zero = torch.zeros_like(found.feasible), 0 * found.f
    searches, report = Searches.start(task, found.x, found.x, found.x, no), StepReport(found, zero, zero, ~no, ~no)
    roles = Roles(idle=no, independent=~no, leading=no, blocked=no)
    evidence = review(task, searches, report, roles, Evidence.none(best.f), update_archive(None, best), best)[1]
    assert (evidence.tried.item(), evidence.hits.item()) == (2, 1)


def test_a_real_gain_takes_the_lead_and_voids_the_evidence_and_a_petty_one_does_not():
    roles, evidence, archive = reviewed([2.0, 0.5], [0.5, 0.1], [False] * 2)
    assert (roles.leading.tolist(), evidence.hits.item(), archive.f[0, 0]) == ([[False, True]], 0, 0.5)
    roles, evidence, archive = reviewed([1 - 1e-15], [0.0], [True])
    assert (roles.leading.item(), evidence.hits.item(), archive.f[0, 0]) == (False, 4, 1)


@pytest.mark.parametrize(
    ("tried", "hits", "leading", "stops"),
    [
        (32, 28, False, True),
        (32, 27, False, False),
        (32, 32, True, False),
        (128, 8, False, True),
        (999, 7, False, False),
    ],
)
def test_the_own_rule(tried, hits, leading, stops):
    best = points([1.0])
    evidence = Evidence.none(best.f)._replace(tried=torch.tensor([[tried]]), hits=torch.tensor([[hits]]))
    roles = Roles(idle=NO, independent=NO, leading=YES & leading, blocked=NO)
    assert has_converged(best, roles, evidence, widest=64).item() == stops


def knapsack():
    weights = real([3.0, 5.0, 7.0, 1.0])
    bounds = [(0, 9)] * 3 + [(0, 2.5)]
    return Problem(lambda x: x.sum(), bounds, eq=lambda x: weights @ x - 40.5, integrality=[1, 1, 1, 0])


@given(SEEDS)
def test_dives_are_whole_and_let_a_continuous_variable_make_up_for_the_rounding(seed):
    task = make_task(knapsack(), runs=1)
    x, scale = real([[[1.0, 1.0, 1.0, 0.0]] * 40]), (task.high - task.low).expand(1, 40, 4)
    dived = dive(task, Key.start(seed, torch.arange(1)), x, scale, NO.expand(1, 40))
    assert torch.equal(dived, task.confine(dived))
    assert task.values(dived)[..., 1].abs().min() < 1e-2


@given(SEEDS)
def test_a_dive_that_must_move_changes_an_integer(seed):
    task = make_task(knapsack(), runs=1)
    x, scale = real([[[0.0, 1.0, 5.0, 0.5]] * 20]), (task.high - task.low).expand(1, 20, 4)
    dived = dive(task, Key.start(seed, torch.arange(1)), x, scale, YES.expand(1, 20))
    assert (dived != x)[..., :3].any(-1).all()


def test_neighbours_are_a_few_steps_away():
    task, best = make_task(Problem(lambda x: x.sum(), [(0, 9)] * 5, integrality=1), runs=1), real([[[5.0] * 5]])
    distances = (neighbours(task, Key.start(0, torch.arange(1)), best) - best).abs().sum(-1)
    assert {1, 2, 3} <= set(distances.flatten().tolist()) <= {0, 1, 2, 3, 4}


def plan(name, course=0, count=7):
    return list(itertools.islice(MicaSqp().eras(make_task(get_problem(name)), course), count))


def test_the_eras_multiply_the_searches_and_then_alternate():
    assert [era.searches for era in plan("g07")] == [2, 8, 32, 64, 4, 32, 4]
    assert [era.long for era in plan("g07")] == [False] * 4 + [True, False, True]
    assert [era.searches for era in plan("g07", course=1, count=3)] == [2, 8, 4]
    assert [era.forks for era in plan("g07")].count(True) == 1
    assert not any(era.forks for era in plan("g05"))
    assert plan("pressure_vessel")[1].searches == 64


@given(st.integers(0, 500))
def test_each_cycle_lies_in_its_era(cycle):
    first, era, _ = next(eras.eras_from(iter(plan("g07", count=30)), cycle))
    assert era == [era for era in plan("g07", count=30) for _ in range(era.cycles)][cycle]
    assert first <= cycle < first + era.cycles


def test_a_first_hessian_gives_steps_of_the_scales_size():
    gradient, scale = real([[[3.0, -4e6]]]), real([[[2e6, 1.0]]])
    step = torch.linalg.solve(diagonal_hessian(gradient, scale, 1.0), gradient)
    assert (step / scale).abs().max().item() == pytest.approx(1)


@given(st.integers(0, 10**6))
def test_the_limited_memory_step_is_that_of_scipys_two_loops(seed):
    random = np.random.default_rng(seed)
    root, steps, gradient = random.normal(size=(12, 12)), random.normal(size=(PAIRS, 12)), random.normal(size=12)
    changes, is_free = steps @ (root @ root.T / 50 + np.eye(12)), np.arange(12) != seed % 12
    steps[0] = changes[0] = 0  # a place that is still empty
    parts = [torch.tensor(part)[None, None] for part in (steps, changes, gradient, is_free, np.float64(1))]
    step = direction(Memory(*parts[:2]), *parts[2:])[0, 0]
    expected = -so.LbfgsInvHessProduct(steps[1:] * is_free, changes[1:] * is_free).matvec(gradient * is_free)
    np.testing.assert_allclose(step, expected, atol=1e-10)


def test_a_large_problem_with_no_tape_keeps_no_matrix(tmp_path):
    """By Lagrange's rule, the entries that the bound leaves free go as 1 / w."""
    calls, w = [], torch.linspace(1, 100, 1500).double()
    bounds = [(0, 1)] * 1499 + [(0.5, 1)]
    statement = {"eq": lambda x: x.sum() - 1, "ineq": lambda x: x[0] - 1, "checkpoint": tmp_path / "state"}
    result = minimize(lambda x: calls.append(0) or w @ x**2, bounds, **statement, seed=0)
    price = 1 / float((1 / w[:-1]).sum())
    assert (result.status, result.fun) == (Status.CONVERGED, pytest.approx(25 + price / 4, abs=1e-7))
    assert [result.multipliers.eq.item(), result.multipliers.lower[-1].item()] == pytest.approx(
        [-price, 100 - price], rel=1e-4
    )
    assert (tmp_path / "state").stat().st_size < 8 * 1500**2 / 4
