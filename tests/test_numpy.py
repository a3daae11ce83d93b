"""Functions that are written with NumPy: their tapes against NumPy itself, and how they are solved."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import recorded_task
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.integrate import solve_ivp

from torchmica import Problem, Values, minimize

pytestmark = pytest.mark.kernels
MATRIX = np.arange(16.0).reshape(4, 4) % 5 - 1.5
TABLE = pd.DataFrame(MATRIX, columns=list("abcd"))


def filled(x):
    out = np.zeros(3)
    out[0], out[1:] = x[0] * x[1], np.exp(x[2:])
    out[1] += x[0]
    return out


FUNCTIONS = {
    "std and var": lambda x: [x.std(), x.var(), np.std(x, ddof=1), x.size * x[0]],
    "extremes": lambda x: [x.max(0), np.min(x), np.ptp(x), max(x[0], x[1]), min(abs(x))],
    "sums": lambda x: [np.sum(x**2), x.mean(), np.prod(x), sum(x), np.average(x, weights=[1, 2, 3, 4])],
    "scans": lambda x: [np.cumsum(x), x.cumprod(), np.diff(x), np.trapezoid(x) if np.__version__ > "2" else x],
    "products": lambda x: [MATRIX @ x, x.dot(x), np.dot(x, MATRIX), np.outer(x, x), np.einsum("ij,j", MATRIX, x)],
    "norms": lambda x: [np.linalg.norm(x), np.linalg.norm(x, 1), np.linalg.norm(x.reshape(2, 2), axis=1)],
    "polynomials": lambda x: [np.polyval(x, MATRIX[0]), np.polyval([1, 2, 3], x), np.interp(x, [0, 0.5, 1], [1, 3, 2])],
    "choices": lambda x: [np.where(x > 0.5, x**2, -x), np.clip(x, 0.3, 0.6), np.maximum(x, x[::-1] ** 2)],
    "shapes": lambda x: [x.reshape(2, 2).T.ravel(), np.roll(x, 1), np.concatenate([x[:1], [2.0]]), x[[3, 0]]],
    "arrays of entries": lambda x: np.array([x[0] * x[1], np.sin(x[2])]) * np.asarray(x[2:]),
    "writes": filled,
    "special": lambda x: [special.erf(x), special.expit(x), special.gammaln(x), np.cbrt(x), np.arctan2(x[0], x[1])],
    "pandas": lambda x: [np.dot(TABLE, x), (x * TABLE.a).sum(), x @ TABLE.cov() @ x, ((TABLE.b - x[0]) ** 2).mean()],
}


def flat(output):
    return np.concatenate([np.ravel(part) for part in output])


def compare(function, x):
    problem = Problem(lambda x: x[0], [(0.1, 0.9)] * 4, ineq=function)
    problem.statements = [statement._replace(written_for="numpy") for statement in problem.statements]
    values, slopes = recorded_task(problem).model.tape.linearise(x[None], np.zeros((1, 0)))
    np.testing.assert_allclose(values[0, 1:], flat(function(x.copy())), rtol=1e-11, atol=1e-12)
    central = [(flat(function(x + step)) - flat(function(x - step))) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(slopes[0, 1:], np.array(central).T, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_tape_has_numpys_values_and_their_slopes(name):
    for x in np.random.default_rng(0).uniform(0.1, 0.9, (3, 4)):
        compare(FUNCTIONS[name], x)


STEPS = [np.sin, np.tanh, np.cumsum, np.flip, np.square, lambda x: x / x.std(), lambda x: MATRIX @ x / 4]
STEPS += [lambda x: np.hypot(x, 1), lambda x: x - x.mean(), lambda x: np.logaddexp(x, x[::-1]), lambda x: 2.0**x]


@settings(max_examples=40)
@given(st.lists(st.sampled_from(STEPS[:5] + STEPS[6:]), min_size=1, max_size=4), st.integers(0, 10**6))
def test_random_chains_of_functions(steps, seed):
    def function(x):
        x = STEPS[5](x) / 9
        for step in steps:
            x = step(x)
        return [np.tanh(x)]

    compare(function, np.random.default_rng(seed).uniform(0.1, 0.9, 4))


def test_numpys_own_names_are_as_they_were_after_a_recording():
    compare(filled, np.full(4, 0.5))
    assert (globals()["np"], type(np.zeros(1)), "max" in globals()) == (__import__("numpy"), np.ndarray, False)


def test_a_scipy_dict_has_numpys_meaning_on_either_engine():
    rule = {"type": "ineq", "fun": lambda x: 1 - x.std()}
    arguments = {"fun": lambda x: x[0] - x[1], "bounds": [(-5, 5)] * 2, "constraints": rule, "seed": 0}
    assert minimize(**arguments).fun == pytest.approx(-2)
    with pytest.warns(UserWarning, match="only the core records NumPy"):
        assert minimize(**arguments, compile=False, max_cycles=15).fun == pytest.approx(-2, abs=1e-6)


def test_a_constraint_that_returns_its_jacobian():
    rule = {"type": "ineq", "fun": lambda x: (2 - x @ x, -2 * x), "jac": True}
    assert minimize(lambda x: -x[0] - x[1], [(-5, 5)] * 2, constraints=rule, seed=0).fun == pytest.approx(-2)


def test_numpy_behind_a_branch():
    with pytest.warns(UserWarning, match="cannot record"):
        result = minimize(lambda x: 1e6 if x[0] < 0.9 else np.sum(x**2), [(0, 1)], seed=0)
    assert result.fun == pytest.approx(0.81)


def test_a_simulator_is_given_no_tensors():
    kinds = set()

    def misfit(x):
        kinds.add(type(x))
        return (solve_ivp(lambda _, y: -x[0] * y, (0, 1), [1.0], rtol=1e-10).y[0, -1] - math.exp(-0.7)) ** 2

    assert minimize(misfit, [(0, 2)], seed=0, gradient="finite").x.item() == pytest.approx(0.7, abs=1e-4)
    assert (np.ndarray in kinds, torch.Tensor in kinds) == (True, False)


def test_a_matrix_of_variables():
    def distance(m):
        return ((m - torch.eye(2)) ** 2).sum()

    result = minimize(distance, x0=torch.zeros(2, 2), shape=(2, 2), seed=0)
    torch.testing.assert_close(result.x, torch.eye(2).double())
    assert minimize(distance, (0, 0.5), shape=(2, 2), seed=0).fun == pytest.approx(0.5)
    with pytest.warns(UserWarning, match="shape="):
        minimize(distance, x0=torch.zeros(2, 2), seed=0, max_cycles=1)


def test_args_reach_all_three_functions():
    constraints = {"ineq": lambda x, a, b: a - x[0], "eq": lambda x, a, b: x[1] - b}
    result = minimize(lambda x, a, b: a * (x @ x), [(-9, 9)] * 2, args=(2, 3), **constraints, seed=0)
    assert result.fun == pytest.approx(26)


def test_a_value_with_its_gradient_gets_a_message_that_fits():
    with pytest.raises(ValueError, match="value, gradient"):
        minimize(lambda x: (x @ x, 2 * x), [(0, 1)] * 2)


@pytest.mark.parametrize("library", [np, torch])
@pytest.mark.parametrize("compile", ["auto", False])
def test_values_give_the_constraints_too(library, compile):
    def both(x):
        return Values(library.sum(x), ineq=[4 - x[0] * x[1], x[2:] - 9], eq=x[0] - 4 * x[1])

    result = minimize(
        both, [(0, 5)] * 4, seed=0, compile=compile, max_cycles=12, gradient="auto" if compile else "finite"
    )
    assert (result.fun, result.info["recorded"]) == (pytest.approx(5, abs=1e-6), bool(compile))
    assert (len(result.multipliers.ineq), len(result.multipliers.eq)) == (3, 1)
    f, g, h = Problem(both, [(0, 5)] * 4).evaluate([1, 2, 3, 4])
    assert (f.item(), g.tolist(), h.tolist()) == (10, [2, -6, -5], [-7])


@pytest.mark.parametrize("method", ["mica-sqp", "mica"])
def test_a_checkpoint_that_began_by_differences_goes_on_so(method, tmp_path):
    """Releases that could not record NumPy wrote such files."""
    arguments = {"fun": lambda x: np.sum((x - 1) ** 2), "bounds": [(-2, 2)] * 3, "method": method, "seed": 0}
    minimize(**arguments, gradient="finite", compile=False, max_cycles=1, checkpoint=tmp_path / "state")
    result = minimize(**arguments, max_cycles=9, checkpoint=tmp_path / "state")
    assert (result.info["gradient"], result.info["recorded"], result.fun < 1e-9) == ("finite", True, True)


@pytest.mark.filterwarnings("ignore:torchmica uses finite")
def test_a_budget_too_small_for_a_tape_is_kept_and_can_be_raised(tmp_path):
    arguments = {"fun": lambda x: np.sum((x - 1) ** 2), "bounds": [(None, None)] * 3, "seed": 0}
    for budget in (26, 100, 400):
        for result in (minimize(**arguments, max_evals=budget, checkpoint=path) for path in (None, tmp_path / "state")):
            assert result.nfev + 3 * result.njev <= budget
    assert result.fun < 1e-9
