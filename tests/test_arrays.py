"""Large constant matrices and sorted lists on a tape, and the dense algebra and working sets of their searches."""

import numpy as np
import pytest
import scipy.optimize as so
import torch
from helpers import assert_same, recorded_task
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from torchmica import Problem, Status, minimize
from torchmica.core import recording
from torchmica.core.library import Address, TooLongError
from torchmica.tape import products

SEEDS = st.integers(0, 10**6)
kernels = pytest.mark.kernels


@pytest.fixture
def every_product_is_large(monkeypatch):
    monkeypatch.setattr(products, "MANY", 1)


def compare_with_autograd(function, n, seed):
    """Values, and the Jacobian and the Hessian by each way that the core has."""
    x = torch.tensor(np.random.default_rng(seed).uniform(-1, 1, (11, n)))
    tape = recorded_task(Problem(lambda x: function(x)[0], [(-1, 1)] * n, ineq=lambda x: function(x)[1:])).model.tape
    values, jacobians = tape.linearise(x.numpy(), np.zeros((11, 0)))
    close = {"rtol": 1e-10, "atol": 1e-10}
    np.testing.assert_allclose(values, torch.stack([function(point) for point in x]), **close)
    np.testing.assert_allclose(jacobians, torch.stack([torch.func.jacrev(function)(point) for point in x]), **close)
    assert (tape.values(x[3:4].numpy(), np.zeros((1, 0))) == tape.values(x.numpy(), np.zeros((11, 0)))[3]).all()
    weights = torch.linspace(1, -1, values.shape[1]).double()
    gradients, hessian = tape.second_derivatives(x[0].numpy(), np.zeros(0), weights.numpy())
    np.testing.assert_allclose(gradients, jacobians[0], **close)
    np.testing.assert_allclose(
        hessian, torch.autograd.functional.hessian(lambda at: weights @ function(at), x[0]), **close
    )
    return tape


@kernels
@pytest.mark.usefixtures("every_product_is_large")
@settings(max_examples=12)
@given(SEEDS, st.sampled_from([5, 60]), st.sampled_from([3, 12]), st.sampled_from([1.0, 0.3]))
def test_products_with_constant_matrices(seed, n, rows, density):
    random = np.random.default_rng(seed)
    a, b, c = (
        torch.tensor(random.normal(size=size) * (random.random(size) < density))
        for size in ((20, n), (20, rows), (n, n))
    )

    def function(x):
        pairs = torch.stack([x, x.sin()])
        shared = 0.5 * x @ c @ x + (pairs @ c[0]).prod() + (a @ pairs.T).sin().sum() + (pairs @ c).square().mean()
        return (a @ x - 1).tanh() @ b + shared

    with pytest.raises(TooLongError, match="no sorting and no large matrices"):
        compare_with_autograd(function, n, seed).program(with_slopes=False)


@kernels
@settings(max_examples=8)
@given(SEEDS, st.sampled_from([4, 9, 50]), st.sampled_from([2, 4]))
def test_sorted_lists(seed, n, rows):
    def function(x):
        ordered = (x * x.roll(1)).sin().sort().values
        return torch.cat(
            [ordered[-rows:] * ordered[1], x.topk(2).values.sum()[None], x.sort().values.diff()[: 3 * rows] ** 2]
        )

    compare_with_autograd(function, n, seed)


@pytest.mark.usefixtures("every_product_is_large")
def test_nan_sorts_last_and_a_zero_spreads_it_only_in_a_dense_matrix():
    matrix, x = np.array([[1.0, 0, 0], [0, 2, 1], [0, 0, 0]]), np.array([[-1.0, 4, 9]])
    for function in (
        lambda x: np.sort(np.sqrt(x)),
        lambda x: matrix @ np.sqrt(x),
        lambda x: sparse.csr_array(matrix) @ np.sqrt(x),
    ):
        tape = recorded_task(Problem(np.sum, [(-1, 9)] * 3, ineq=function)).model.tape
        with np.errstate(invalid="ignore"):
            np.testing.assert_array_equal(tape.values(x, np.zeros((1, 0)))[0, 1:], function(x[0]))


def least_of_ordered_sum(a, b, weights):
    """The least weights @ sort(a @ x - b) on [-1, 1]^n, for rising weights, as a linear programme."""
    (m, n), rises = a.shape, np.diff(weights)
    ranks = np.flatnonzero(rises)
    tops = sparse.kron(sparse.eye(len(ranks)), sparse.hstack([-np.ones((m, 1)), -sparse.eye(m)]))
    cost = np.concatenate([weights[0] * a.sum(0), *[rises[r] * np.r_[m - 1 - r, np.ones(m)] for r in ranks]])
    box = [(-1, 1)] * n + ([(None, None)] + [(0, None)] * m) * len(ranks)
    found = so.linprog(cost, sparse.hstack([np.tile(a, (len(ranks), 1)), tops]), np.tile(b, len(ranks)), bounds=box)
    return found.fun - weights[0] * b.sum()


@kernels
@settings(max_examples=6)
@given(SEEDS, st.sampled_from([(30, 4), (120, 45)]), st.booleans())
def test_sums_of_the_largest_equal_their_linear_programmes(seed, shape, maximize):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=shape), random.normal(size=shape[0])
    weights = 0.1 * (seed % 2) + (np.arange(shape[0]) >= 20) + 2.0 * (np.arange(shape[0]) >= shape[0] - 3)
    function = (
        (lambda x: np.sum(weights[::-1] * np.sort(b - a @ x))) if maximize else lambda x: weights @ np.sort(a @ x - b)
    )
    result = minimize(
        function, [(-1, 1)] * shape[1], maximize=maximize, seed=seed, max_cycles=1 if shape[1] > 40 else 12
    )
    assert result.fun * (-1) ** maximize == pytest.approx(least_of_ordered_sum(a, b, weights), rel=1e-8)


def test_a_limit_on_the_mean_of_the_largest_sizes():
    gains = np.arange(1.0, 7)
    result = minimize(lambda x: -gains @ x, [(-5, 5)] * 6, ineq=lambda x: np.sort(np.abs(x))[-2:].mean() - 1, seed=0)
    assert result.fun == pytest.approx(-21)


def test_the_least_median_of_sizes_ignores_outliers():
    t = np.linspace(0, 1, 21)
    y = np.where(np.arange(21) % 3 == 0, 9.0, 2 * t + 1)
    result = minimize(lambda p: np.median(np.abs(p[0] * t + p[1] - y)), [(-10, 10)] * 2, seed=0)
    assert result.x.tolist() == pytest.approx([2, 1], abs=1e-7)


def test_kinks_inside_an_equality():
    def level(x):
        return np.cumsum(np.where(x > 0, 0.9 * x, x / 0.9))

    price, rules = (
        2 + np.sin(np.arange(48) / 4),
        {"ineq": lambda x: np.abs(level(x) - 4) - 4, "eq": lambda x: level(x)[-1] - 8},
    )
    assert minimize(lambda x: price @ x, [(-1, 1)] * 48, **rules, seed=0, max_cycles=2).fun == pytest.approx(
        0.14760827, rel=1e-6
    )


@kernels
@pytest.mark.parametrize("has_blas", [True, False])
def test_a_dense_programme_has_its_closed_form(has_blas, monkeypatch):
    if not has_blas:
        monkeypatch.setattr(recording, "matrix_product", lambda: dict.fromkeys(("gemm", "gemm_threads"), Address(0)))
    random = np.random.default_rng(0)
    a, b, c = random.normal(size=(300, 210)), random.normal(size=300), random.normal(size=(30, 210))
    exact = np.linalg.solve(np.block([[2 * a.T @ a, c.T], [c, np.zeros((30, 30))]]), np.r_[2 * a.T @ b, np.ones(30)])
    result = minimize(
        lambda x: np.sum((a @ x - b) ** 2),
        [(None, None)] * 210,
        eq=lambda x: c @ x - 1,
        eq_tol=1e-11,
        seed=0,
        max_cycles=1,
    )
    np.testing.assert_allclose(torch.cat([result.x, result.multipliers.eq]), exact, atol=1e-7)
    assert result.njev < 30


@kernels
@settings(max_examples=4)
@given(SEEDS, st.sampled_from([0.05, 1.0]))
def test_a_working_set_finds_the_fit_of_nnls(seed, share):
    random = np.random.default_rng(seed)
    a = random.random((340, 300))
    b = a @ (random.random(300) * (random.random(300) < share)) + 0.01 * random.normal(size=340)
    result = minimize(lambda x: np.sum((a @ x - b) ** 2), [(0, None)] * 300, seed=seed, max_cycles=1)
    assert result.fun == pytest.approx(so.nnls(a, b, maxiter=10**4)[1] ** 2, rel=1e-7)


def portfolio(seed, cap, least_gain=0.11):
    random = np.random.default_rng(seed)
    mean, factors = random.uniform(0.02, 0.15, 400), random.normal(0.05, 0.05, (400, 5))
    cov = factors @ factors.T + np.diag(random.uniform(0.01, 0.09, 400))
    rules = {"ineq": lambda w: [least_gain - mean @ w, 0.1 - w[7::200].sum() / cap], "eq": lambda w: w.sum() - 1}
    return Problem(lambda w: 0.5 * w @ cov @ w, [(0, cap)] * 400, **rules), cov, mean


@kernels
@settings(max_examples=4)
@given(SEEDS, st.sampled_from([0.005, 0.02, 1.0]))
def test_a_working_set_ends_at_the_optimum_of_the_whole(seed, cap):
    """With the smallest cap, the first set cannot hold the budget. The problem is convex, so KKT suffices."""
    problem, cov, mean = portfolio(seed, cap, least_gain=0.1)
    result = minimize(problem, seed=seed, max_cycles=1)
    ineq, eq, lower, upper = (getattr(result.multipliers, name).numpy() for name in ("ineq", "eq", "lower", "upper"))
    w, pair = result.x.numpy(), (np.arange(400) % 200 == 7) / cap
    assert result.success
    assert min(ineq.min(), lower.min(), upper.min()) >= 0
    assert abs(cov @ w - ineq[0] * mean - ineq[1] * pair + eq - lower + upper).max() < 1e-9
    assert max(lower @ w, upper @ (cap - w), ineq[0] * (mean @ w - 0.1)) < 1e-10


def test_a_working_set_repeats_keeps_its_budget_and_knows_an_impossible_problem():
    problem = portfolio(0, 0.02)[0]
    one, two = (minimize(problem, runs=3, seed=0, max_cycles=2, threads=threads) for threads in (1, 2))
    assert_same(one, two)
    for budget in (6000, 9000, 30_000):
        runs = minimize(problem, seed=0, max_evals=budget).runs
        assert runs.nfev + 400 * runs.njev <= budget
    impossible = minimize(portfolio(0, 0.02, least_gain=0.2)[0], seed=0, max_cycles=1)
    assert (impossible.success, impossible.status) == (False, Status.MAX_CYCLES)


def test_the_answer_of_a_working_set_has_derivatives():
    root = torch.tensor(np.random.default_rng(0).random((320, 300)))
    wanted = (root[:, :3].sum(1) - 0.1 * root[:, 5:].mean(1))[None].requires_grad_()
    result = minimize(lambda x, b: (root @ x - b).square().sum(), [(0, 9)] * 300, params=wanted, seed=0, max_cycles=1)
    used = result.x[0] > 0
    (slope,) = torch.autograd.grad(result.x.sum(), wanted)
    torch.testing.assert_close(slope[0], torch.linalg.pinv(root[:, used]).sum(0))
