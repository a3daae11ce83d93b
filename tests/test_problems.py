"""The built-in problems, checked against pygmo, pymoo, SciPy and closed forms."""

import itertools
import math

import numpy as np
import pygmo
import pymoo.problems
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

from torchmica import get_problem, list_problems
from torchmica_problems import cec2006, engineering
from torchmica_problems.tensors import Table, product

NAMES = [*cec2006.SUITE, *engineering.SUITE]


def sample(problem, count):
    low, high = np.asarray(problem.bounds).T
    return torch.from_numpy(np.random.default_rng(0).uniform(low, high, (count, len(low))))


def solution(problem):
    return torch.as_tensor(problem.solution, dtype=torch.float64)


def values(problem, x):
    """The objective, equalities and inequalities side by side, which is pygmo's order."""
    f, g, h = problem.evaluate(x)
    return torch.cat([f[..., None], h, g], dim=-1)


def at_one_point(problem):
    """The same rows as `values`, from the bare functions, with no adapter in between."""

    def rows(x):
        fun, *constraints = (statement.function(x) for statement in problem.statements)
        parts = [torch.stack(part) if isinstance(part, list) else part for part in reversed(constraints)]
        return torch.cat([fun[None], *parts])

    return rows


def jacobians(problem, x):
    return torch.vmap(torch.func.jacrev(at_one_point(problem)))(x)


def test_suites_are_registered():
    assert list(list_problems("cec2006")) == [f"g{number:02}" for number in range(1, 25)]
    assert set(list_problems("engineering")) == set(engineering.SUITE)
    assert [get_problem(name).name for name in NAMES] == NAMES


@pytest.mark.parametrize("name", cec2006.SUITE)
def test_agrees_with_pygmo(name):
    problem, definition = get_problem(name), pygmo.cec2006(int(name[1:]))
    oracle = pygmo.problem(definition)
    x = torch.cat([sample(problem, 200), torch.from_numpy(definition.best_known())[None]])
    _, g, h = problem.evaluate(x)
    assert (g.shape[-1], h.shape[-1]) == (oracle.get_nic(), oracle.get_nec())
    assert np.array_equal(np.asarray(problem.bounds).T, oracle.get_bounds())
    assert (problem.eq_tol, problem.ineq_tol) == (1e-4, 0)

    first = 1 if name == "g17" else 0  # pygmo's objective for g17 is not the printed one
    rounding = 1e-7 if name == "g22" else 1e-9  # g22 cancels terms of 6e7
    expected = np.array([oracle.fitness(point) for point in x.numpy()])
    assert_allclose(values(problem, x)[:, first:], expected[:, first:], rtol=1e-11, atol=rounding)


# pymoo's first thirteen differ in places: g04's constraints are reordered and g11's is an inequality.
# It also lifts g14's lower bounds to 1e-6, so bounds are compared with pygmo alone.
@pytest.mark.parametrize("number", range(14, 25))
def test_agrees_with_pymoo(number):
    problem = get_problem(f"g{number}")
    x = sample(problem, 200)
    if problem.solution is not None:
        x = torch.cat([x, solution(problem)[None]])
    expected = pymoo.problems.get_problem(f"g{number}").evaluate(x.numpy(), return_values_of=["F", "H", "G"])
    rounding = 1e-7 if number == 22 else 1e-9
    assert_allclose(values(problem, x), np.hstack(expected), rtol=1e-11, atol=rounding)


@pytest.mark.parametrize("name", NAMES)
def test_gradients_agree_with_finite_differences(name):
    problem = get_problem(name)
    x = sample(problem, 4)
    width = torch.from_numpy(np.ptp(np.asarray(problem.bounds), axis=1))
    steps = torch.diag(1e-6 * width)
    differences = (values(problem, x[:, None] + steps) - values(problem, x[:, None] - steps)).mT / 2e-6
    exact = jacobians(problem, x) * width
    scale = exact.abs().amax(-1, keepdim=True)
    assert ((exact - differences).abs() <= 1e-6 * scale + 1e-9).all()


@pytest.mark.parametrize("name", [name for name in NAMES if name != "g20"])
def test_solution_is_feasible_and_gives_the_optimum(name):
    problem = get_problem(name)
    x = solution(problem)
    low, high = np.asarray(problem.bounds).T
    f, g, h = problem.evaluate(x)
    assert ((low <= x.numpy()) & (x.numpy() <= high)).all()
    assert (g <= 1e-9).all()
    assert (h.abs() <= problem.eq_tol + 1e-8).all()
    assert f.item() == pytest.approx(problem.optimum, rel=1e-12, abs=2e-10)


def test_g20_claims_no_optimum():
    problem = get_problem("g20")
    assert problem.optimum is None
    assert problem.solution is None


def test_g12_equals_the_enumerated_form():
    problem = get_problem("g12")
    corners_and_ties = torch.tensor([[0, 0, 0], [10, 10, 10], [0.5, 4.5, 9.5]], dtype=torch.float64)
    x = torch.cat([sample(problem, 500), corners_and_ties])
    centres = torch.tensor(list(itertools.product(range(1, 10), repeat=3)))
    nearest = ((x[:, None] - centres) ** 2).sum(-1).amin(-1, keepdim=True)
    assert_allclose(problem.evaluate(x)[1], nearest - 0.0625, atol=1e-14)


def test_g14_takes_its_limit_on_the_lower_bound():
    f, _, _ = get_problem("g14").evaluate(torch.eye(10, dtype=torch.float64)[0])
    assert f.item() == pytest.approx(-6.089)


@pytest.mark.parametrize(
    ("x1", "x2", "cost"), [(299, 99, 30 * 299 + 28 * 99), (300, 100, 31 * 300 + 29 * 100), (0, 200, 30 * 200)]
)
def test_g17_changes_price_at_the_breakpoints(x1, x2, cost):
    f, _, _ = get_problem("g17").evaluate(torch.tensor([x1, x2, 380, 380, 0, 0], dtype=torch.float64))
    assert f.item() == cost


def slsqp(problem, start, bounds):
    """The value that SLSQP reaches from `start`, or infinity if it ends infeasible."""
    equalities = problem.evaluate(start)[2].shape[-1]
    scale = jacobians(problem, start[None])[0].norm(dim=-1).numpy()
    step, seen = 1e-6, {}
    offsets = step * np.vstack([np.zeros(len(start)), np.eye(len(start)), -np.eye(len(start))])

    def model(x):
        # One batch gives the values and central differences, which keeps the test quick.
        if x.tobytes() not in seen:
            rows = torch.vmap(at_one_point(problem))(torch.from_numpy(x + offsets)).numpy() / scale
            ahead, behind = np.split(rows[1:], 2)
            seen[x.tobytes()] = rows[0], np.ascontiguousarray((ahead - behind).T) / (2 * step)
        return seen[x.tobytes()]

    def constraint(kind, rows):
        return {"type": kind, "fun": lambda x: -model(x)[0][rows], "jac": lambda x: -model(x)[1][rows]}

    found = scipy.optimize.minimize(
        lambda x: (model(x)[0][0], model(x)[1][0]),
        start.numpy(),
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=[constraint("eq", slice(1, 1 + equalities)), constraint("ineq", slice(1 + equalities, None))],
        options={"ftol": 1e-13, "maxiter": 60},
    )
    f, g, h = problem.evaluate(torch.from_numpy(found.x))
    violation = torch.cat([h.abs(), g]).numpy() / scale[1:]
    return f.item() if violation.max() < 1e-11 else math.inf


@pytest.mark.parametrize("name", engineering.SUITE)
def test_scipy_confirms_the_engineering_optimum(name):
    problem = get_problem(name)
    bounds, starts = np.array(problem.bounds.tolist()), sample(problem, 4)
    if name == "pressure_vessel":  # the next test covers the other plate counts
        bounds[:2], starts[:, :2] = [[13], [7]], torch.tensor([13, 7])
    best = min(slsqp(problem, start, bounds) for start in starts)
    assert best == pytest.approx(problem.optimum, rel=1e-9)


def test_no_other_plates_make_a_cheaper_vessel():
    problem = get_problem("pressure_vessel")
    # Cost grows with every variable, so a radius takes the fewest plates and least length that it can.
    plate_limits = 0.0625 * np.arange(1, 100) / [[0.0193], [0.00954]] * (1 - 1e-15)
    radius = np.concatenate([np.linspace(10, 200, 20_000), plate_limits.flatten()])
    length = np.maximum(10, 1296000 / (np.pi * radius**2) - 4 / 3 * radius)
    x = np.stack([np.ceil(0.0193 * radius / 0.0625), np.ceil(0.00954 * radius / 0.0625), radius, length], 1)
    f, g, _ = problem.evaluate(torch.from_numpy(x[(length <= 200) & (radius <= 200)]))
    assert g.max() < 1e-7
    assert f.min().item() == pytest.approx(problem.optimum, rel=1e-12)


@pytest.mark.parametrize("n", [2, 4, 6, 200])
def test_chain_rests_at_a_kkt_point(n):
    # The problem is convex, so taut links with positive multipliers prove the optimum.
    problem = get_problem("hanging_chain", n=n)
    x = solution(problem)
    f, g, _ = problem.evaluate(x)
    assert (x.shape, g.shape) == ((n,), (n // 2 + 1,))
    assert f.item() == pytest.approx(problem.optimum, rel=1e-14)
    assert g.abs().max() < 1e-11
    jacobian = jacobians(problem, x[None])[0].numpy()
    assert scipy.optimize.nnls(jacobian[1:].T, -jacobian[0])[1] < 1e-11


@pytest.mark.parametrize("n", [0, 7, -2])
def test_chain_refuses_a_bad_size(n):
    with pytest.raises(ValueError, match="even n"):
        get_problem("hanging_chain", n=n)


@pytest.mark.parametrize("name", NAMES)
def test_float32_agrees_with_float64(name):
    problem = get_problem(name)
    x = sample(problem, 20).float()
    single, double = values(problem, x), values(problem, x.double())
    assert single.dtype == jacobians(problem, x).dtype == torch.float32
    assert ((single - double).abs() <= 1e-3 * double.abs().amax(0)).all()


class RejectWaits(TorchDispatchMode):
    """Fails on the operations that would copy from the host, or wait for a GPU."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        assert operation.overloadpacket.__name__ not in {"lift_fresh", "prod", "cumprod", "index"}
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", NAMES)
def test_runs_without_reading_or_copying(name):
    problem = get_problem(name)
    x = sample(problem, 3)
    rows = torch.vmap(at_one_point(problem))(x).shape[1]  # the first call may copy constants
    with RejectWaits():
        torch.vmap(at_one_point(problem))(x)
    on_meta = jacobians(problem, x.to("meta"))
    assert (on_meta.device.type, on_meta.shape) == ("meta", (3, rows, problem.n))


def under_inference_mode(function, x):
    with torch.inference_mode():
        function(x)


def under_transforms(function, x):
    torch.vmap(torch.func.jacrev(torch.func.jacrev(function)))(x[None])


@pytest.mark.parametrize("first_use", [under_inference_mode, under_transforms])
def test_table_outlives_the_mode_of_its_first_use(first_use):
    table, x = Table([1, 2]), torch.ones(2, device="meta")
    first_use(lambda point: (table.like(point) * point**2).sum(), x)
    constants = table.like(x)
    assert constants is table.like(x)
    assert not constants.is_inference()
    assert torch.func.debug_unwrap(constants) is constants


@pytest.mark.parametrize("n", [1, 2, 5, 20])
def test_product(n):
    x = torch.linspace(0.5, 2, n, dtype=torch.float64)
    assert_allclose(product(x), x.prod(), rtol=1e-14)
