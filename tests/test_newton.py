"""What the Newton search on a tape is for: kinks, awkward units, hard edges, large sparse models and integers."""

import itertools

import numpy as np
import pytest
import scipy.optimize as so
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmica import Status, minimize
from torchmica_problems.chain import hanging_chain

SEEDS = st.integers(0, 10**6)


def evaluations(result):
    return result.nfev + len(result.x) * result.njev


def test_a_minimax_fit():
    t = np.linspace(-1, 1, 101)
    result = minimize(lambda c: np.max(np.abs(np.polyval(c, t) - np.exp(t))), [(-2, 2)] * 6, seed=0)
    assert (result.status, result.fun) == (Status.CONVERGED, pytest.approx(4.51585e-5, rel=2e-6))
    assert evaluations(result) < 50_000


@pytest.mark.kernels
@settings(max_examples=6)
@given(SEEDS, st.sampled_from([1, np.inf]))
def test_fits_with_kinks_equal_their_linear_programmes(seed, order):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(12, 4)), random.normal(size=12)
    slack = np.eye(12) if order == 1 else np.ones((12, 1))
    sides = np.block([[a, -slack], [-a, -slack]])
    exact = so.linprog([0] * 4 + [1] * slack.shape[1], sides, np.r_[b, -b], bounds=(None, None)).fun
    assert minimize(lambda x: np.linalg.norm(a @ x - b, order), [(-20, 20)] * 4, seed=seed).fun == pytest.approx(exact)


def test_a_limit_on_turnover():
    gains, held = torch.linspace(0, 1, 10).double(), torch.full((10,), 0.1).double()
    constraints = {"ineq": lambda w: (w - held).abs().sum() - 0.5, "eq": lambda w: w.sum() - 1}
    result = minimize(lambda w: gains @ w, [(0, 1)] * 10, **constraints, maximize=True, seed=0)
    assert result.fun == pytest.approx(0.5 + 0.25 - 0.1 / 9 - 0.05 * 2 / 9)


def test_tiny_and_unbounded_parameters():
    def fit(unit):
        t = np.linspace(1, 9, 8) * unit

        def model(p):
            return (p[0] + p[1] * np.log10(t)) * (t - p[2]) / t

        measured = model([1.5, 0.18, 0.4 * unit])
        return minimize(lambda p: np.sum((model(p) - measured) ** 2), x0=[1, 2, 3], seed=0)

    np.testing.assert_allclose((result := fit(1e-7)).x, [1.5, 0.18, 4e-8], rtol=1e-6)
    assert evaluations(result) < 2 * evaluations(fit(1))


@pytest.mark.parametrize("bounded", [False, True])
def test_odd_units_cost_a_few_times_the_usual_ones(bounded):
    def solve(units):
        bounds = [(1e-3 * unit, 1e3 * unit) if bounded else (None, None) for unit in units]
        return minimize(lambda x: valley(x / units), bounds, seed=0)

    def valley(y):
        return np.sum(10 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2)

    usual, odd = solve(np.ones(3)), solve(np.array([1e-9, 1.0, 1e7]))
    assert odd.fun < 1e-12
    assert evaluations(odd) < 8 * evaluations(usual)


def test_an_optimum_on_the_edge_of_nan():
    result = minimize(lambda x: x[0] + x[1] + torch.sqrt(1 - x @ x), [(-2, 2)] * 2, seed=0)
    assert result.fun == pytest.approx(-(2**0.5), abs=1e-6)


def test_a_hopeless_problem_is_given_up_within_a_few_times_the_cost_of_its_twin():
    def solve(least):
        return minimize(lambda x: x @ x, [(-2, 2)] * 4, ineq=lambda x: [x @ x - 1, least - x.sum()], seed=0)

    solved, hopeless = solve(1), solve(3)
    assert (solved.status, hopeless.status) == (Status.CONVERGED, Status.INFEASIBLE)
    assert evaluations(hopeless) < 8 * evaluations(solved)


@pytest.mark.parametrize("n", [pytest.param(60, marks=pytest.mark.kernels), 2000])
def test_the_hanging_chain(n):
    problem = hanging_chain(n)
    result = minimize(problem, seed=0, target=problem.optimum + 1e-7)
    assert (result.status, result.fun) == (Status.TARGET, pytest.approx(problem.optimum, abs=1e-7))


@pytest.mark.kernels
@settings(max_examples=4)
@given(SEEDS)
def test_sparse_programmes_have_the_value_and_the_duals_of_highs(seed):
    random, n = np.random.default_rng(seed), 60
    a = random.uniform(0.5, 2, (30, n)) * (random.random((30, n)) < 0.08) + np.eye(30, n)
    b, c = random.uniform(1, 2, 30), -random.uniform(0.5, 2, n)
    exact = so.linprog(c, a[5:], b[5:], a[:5], a[:5].sum(1) / 50, bounds=(0, 1))
    constraints = {"ineq": lambda x: a[5:] @ x - b[5:], "eq": lambda x: a[:5] @ x - a[:5].sum(1) / 50}
    result = minimize(lambda x: c @ x, [(0, 1)] * n, **constraints, seed=seed)
    assert result.fun == pytest.approx(exact.fun)
    np.testing.assert_allclose(result.multipliers.ineq, -exact.ineqlin.marginals, atol=1e-5)
    np.testing.assert_allclose(result.multipliers.eq, -exact.eqlin.marginals, atol=1e-5)


@pytest.mark.kernels
def test_derivatives_of_a_sparse_answer():
    """The nearest point to p in a plane is p - mean(p) + 1 / n."""
    params = torch.linspace(-1, 1, 100).double().reshape(2, 50).requires_grad_()
    result = minimize(
        lambda x, p: (x - p).square().sum(), [(-9, 9)] * 50, eq=lambda x, p: x.sum() - 1, params=params, seed=0
    )
    weights, exact = torch.arange(100.0).reshape(2, 50) % 7, params - params.mean(1, keepdim=True) + 1 / 50
    slopes = [torch.autograd.grad((weights * x).sum(), params)[0] for x in (result.x, exact)]
    torch.testing.assert_close((result.x, slopes[0]), (exact, slopes[1]), atol=1e-6, rtol=0)


@pytest.mark.kernels
@settings(max_examples=4)
@given(SEEDS)
def test_knapsacks_have_the_value_of_highs(seed):
    random, n = np.random.default_rng(seed), 14
    a, c, is_whole = random.uniform(1, 9, (3, n)), -random.uniform(1, 9, n), np.arange(n) < 11
    exact = so.milp(
        c,
        constraints=so.LinearConstraint(a, ub=a.sum(1)),
        integrality=is_whole,
        bounds=so.Bounds(0, 3),
        options={"mip_rel_gap": 0},
    )
    target = exact.fun + 1e-6
    result = minimize(
        lambda x: c @ x, [(0, 3)] * n, ineq=lambda x: a @ x - a.sum(1), integrality=is_whole, seed=seed, target=target
    )
    assert (result.status, result.fun) == (Status.TARGET, pytest.approx(exact.fun))
    assert (result.x[:11] % 1 == 0).all()


def test_integers_with_an_equality_against_all_their_points():
    weights = np.array([3.0, 5, 7, 11, 13])
    grid = np.array(list(itertools.product(range(9), repeat=5)))
    exact = (np.sqrt(grid[grid @ weights == 151] + 1.0) @ weights[::-1]).min()
    result = minimize(
        lambda x: np.sqrt(x + 1) @ weights[::-1], [(0, 8)] * 5, eq=lambda x: weights @ x - 151, integrality=1, seed=0
    )
    assert result.fun == pytest.approx(exact)
