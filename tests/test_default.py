"""The default method and its parts, against SciPy, pygmo and closed forms."""

import numpy as np
import pygmo
import pytest
import scipy.optimize as so
import torch
from helpers import assert_same, make_task, random_programmes, run_cycle, start
from hypothesis import given
from hypothesis import strategies as st

from torchmica import MicaSqp, Problem, Status, get_problem, list_problems, minimize
from torchmica.base.records import select
from torchmica.search.solvers.qp import solve_qp
from torchmica.search.solvers.sqp import sqp_step


@given(st.integers(0, 10**6), st.sampled_from([2, 5, 10]), st.integers(0, 6))
def test_qp_agrees_with_scipy(seed, n, m):
    qp = random_programmes(seed, n, m)
    hessian, gradient, rows, values, low, high, _ = (part[0].numpy() for part in qp)
    expected = so.minimize(
        lambda z: gradient @ z[:n] + z[:n] @ hessian @ z[:n] / 2 + 5 * z[n:].sum(),
        np.zeros(n + m),
        jac=lambda z: np.r_[gradient + hessian @ z[:n], np.full(m, 5.0)],
        bounds=[*zip(low, high, strict=True), *[(0, None)] * m],
        constraints=[so.LinearConstraint(np.c_[rows, -np.eye(m)], ub=-values)] if m else [],
        method="SLSQP",
        tol=1e-13,
    )
    assert solve_qp(qp, 1e-10).step[0].tolist() == pytest.approx(expected.x[:n], abs=1e-5)


@pytest.mark.parametrize("n", [3, 10])
def test_a_failed_factorisation_touches_no_other_programme(n):
    qp = random_programmes(0, n, 4, batch=4)
    sound = solve_qp(qp, 1e-9).step
    qp.hessian[1], qp.rows[2] = -1e9 * torch.eye(n), torch.nan
    spoilt = solve_qp(qp, 1e-9).step
    assert torch.equal(spoilt[[0, 3]], sound[[0, 3]])
    assert spoilt.isfinite().all()


def test_a_nan_state_in_one_run_touches_no_other():
    method, task = MicaSqp(), make_task("g07", runs=3)
    state = run_cycle(method, start(method, task), task, 0)
    sound = run_cycle(method, state, task, 1)
    state.searches.hessian[1] = torch.nan
    others = torch.tensor([0, 2])
    assert_same(select(run_cycle(method, state, task, 1), others), select(sound, others))


@pytest.mark.parametrize("name", [name for name in list_problems() if name != "g20"])
def test_reaches_the_best_known_value(name):
    problem = get_problem(name)
    result = minimize(problem, runs=2, seed=11, target=problem.optimum + 1e-4, max_evals=500_000)
    assert result.runs.status.tolist() == [Status.TARGET] * 2
    assert result.runs.feasible.all()
    if name in list_problems("cec2006"):
        oracle = pygmo.problem(pygmo.cec2006(int(name[1:])))
        f, *rows = oracle.fitness(result.x.numpy())
        h, g = np.split(np.array(rows), [oracle.get_nec()])
        assert f <= problem.optimum + (6e-3 if name == "g17" else 1.01e-4)  # pygmo's g17 has another objective
        assert max([*g, *(abs(h) - 1e-4)]) <= 1e-8


def test_g20_has_no_feasible_point():
    result = minimize(get_problem("g20"), seed=0, max_cycles=30)
    assert not result.success
    assert "No feasible point found" in result.message
    assert 0.01 < result.violation < 0.5


def test_stops_by_itself_at_machine_precision():
    result = minimize(lambda x: x[0] + 2 * x[1], [(-3, 3)] * 2, ineq=lambda x: x @ x - 5, runs=6, seed=0)
    assert result.runs.status.tolist() == [Status.CONVERGED] * 6
    assert (result.runs.fun + 5).abs().max() < 1e-13
    error = (result.runs.x - torch.tensor([-1, -2])).abs().amax(1)
    assert error.max() < 1e-7
    assert error.median() < 1e-9
    assert result.violation == 0
    assert len(set(result.runs.nfev.tolist())) > 1


def test_units_and_order_do_not_matter():
    original, order = get_problem("g10"), torch.tensor([3, 7, 0, 5, 1, 6, 2, 4])
    units = 10.0 ** torch.tensor([3, -3, 2, -2, 1, 0, -1, 3], dtype=torch.float64)
    fun, ineq = (statement.function for statement in original.statements)
    problem = Problem(
        lambda y: 1e-3 * fun((y / units)[order]),
        original.bounds[order.argsort()] * units[:, None],
        ineq=lambda y: torch.stack(list(ineq((y / units)[order]))) * units[:6],
    )
    assert minimize(problem, runs=2, seed=0).runs.fun.tolist() == pytest.approx(
        [1e-3 * original.optimum] * 2, rel=1e-10
    )


def test_far_more_constraints_than_variables():
    """A polygon of 5,000 sides about the unit circle."""
    angle = torch.arange(5000, dtype=torch.float64) * torch.pi / 2500
    result = minimize(
        lambda x: -x[0] - x[1],
        [(-3, 3)] * 2,
        ineq=lambda x: x[0] * angle.cos() + x[1] * angle.sin() - 1,
        seed=0,
        max_cycles=9,
    )
    assert result.njev > 0
    assert result.fun == pytest.approx(-(2**0.5), abs=1e-6)


def test_many_variables():
    """The nearest point to a centre, with each pair of variables in a unit disc."""
    centre = torch.linspace(0.3, 2, 200, dtype=torch.float64).view(100, 2)
    result = minimize(
        lambda x: (x.view(100, 2) - centre).square().sum(),
        [(-5, 5)] * 200,
        ineq=lambda x: x.view(100, 2).square().sum(1) - 1,
        seed=0,
        target=(best := (centre.norm(dim=1) - 1).clamp(min=0).square().sum().item()) + 1e-6,
        max_cycles=100,
    )
    assert result.success
    assert result.fun == pytest.approx(best, abs=2e-6)


@pytest.mark.parametrize("name", ["g04", "g07", "g11"])
def test_float32(name):
    problem = get_problem(name)
    result = minimize(problem, dtype=torch.float32, seed=0, max_cycles=25)
    assert (result.success, result.x.dtype) == (True, torch.float32)
    assert result.fun == pytest.approx(problem.optimum, rel=1e-4)


def test_multipliers_in_closed_form():
    result = minimize(
        lambda x: (x[0] - 3) ** 2 + (x[1] + 1) ** 2 + (x[2] - 5.67) ** 2 + x[3] ** 2,
        [(1, 2), (0, 5), (0, 10), (None, None)],
        ineq=lambda x: [7 - x[2], x[0] - 9],
        eq=lambda x: 2 * x[3] - 3,
        seed=0,
        max_cycles=16,
    )
    found = torch.cat(result.multipliers[:4]).tolist()
    assert found == pytest.approx([2.66, 0, -1.5, 0, 2, 0, 0, 2, 0, 0, 0], abs=1e-7)
    assert result.kkt_residual < 1e-9


def test_multipliers_agree_with_scipy():
    problem = get_problem("g07")
    result = minimize(problem, seed=0, max_cycles=25)
    rule = {"type": "ineq", "fun": lambda x: -problem.evaluate(x)[1].numpy()}
    expected = so.minimize(
        lambda x: problem.evaluate(x)[0].item(), problem.solution + 0.01, constraints=rule, tol=1e-10
    )
    assert result.multipliers.ineq.tolist() == pytest.approx(expected.multipliers, abs=1e-3)
    assert result.kkt_residual < 1e-6


def test_kkt_residual_exposes_an_unpolished_point():
    assert minimize(get_problem("g07"), method="ica", seed=0, max_cycles=20).kkt_residual > 1e-2


def test_a_swollen_hessian_does_not_coarsen_what_counts_as_a_gain():
    method, task = MicaSqp(), make_task("g11")
    searches = run_cycle(method, start(method, task), task, 0).searches
    _, report = sqp_step(task, searches._replace(hessian=1e40 * searches.hessian))
    assert report.resolution.max() < 1e-12
