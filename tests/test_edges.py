"""Black boxes that return NaN or infinity behind an `if`, with their optimum on that edge."""

import math

import numpy as np
import pytest
import torch

from torchmica import Portfolio, Status, minimize

pytestmark = pytest.mark.filterwarnings("ignore:torchmica")
MOST_CALLS = 60_000


def bowl(x):
    return ((x - 1) ** 2).sum()


# The objective, where it is undefined, and the optimum in n variables.
EDGES = {
    "ball": (lambda x: -x.sum(), lambda x: x @ x > 1, lambda n: -(n**0.5)),
    "plane": (bowl, lambda x: x.mean() > 0.25, lambda n: n * 0.75**2),
    "corner": (bowl, lambda x: (x > 0.25).any(), lambda n: n * 0.75**2),
    "hole": (lambda x: ((x - 0.1) ** 2).sum(), lambda x: x @ x < 1, lambda n: (1 - 0.1 * n**0.5) ** 2),
    "root": (lambda x: bowl(x) + (1 - x @ x) ** 0.5, lambda x: x @ x > 1, lambda n: (n**0.5 - 1) ** 2),
    "cap": (bowl, lambda x: x @ x > 1 or x[0] > 0, lambda n: 1 + ((n - 1) ** 0.5 - 1) ** 2),
}


def hidden(name, failure=math.nan):
    fun, is_undefined, _ = EDGES[name]
    return lambda x: failure if is_undefined(x) else fun(x)


@pytest.mark.parametrize("n", [2, 5, 10])
@pytest.mark.parametrize("name", EDGES)
def test_the_optimum_on_an_edge_is_found_and_confirmed(name, n):
    result = minimize(hidden(name), [(-2, 2)] * n, seed=0)
    assert result.fun == pytest.approx(EDGES[name][2](n), rel=1e-6)
    assert result.status == Status.CONVERGED
    assert result.nfev < MOST_CALLS


@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
def test_so_it_is_in_torch_and_with_infinity(dtype, accuracy):
    def fun(x):
        return torch.tensor(math.inf) if torch.linalg.norm(x) > 1 else -x.sum()

    result = minimize(fun, [(-2, 2)] * 4, seed=0, dtype=dtype, max_evals=4000)
    assert result.fun == pytest.approx(-2, rel=accuracy)


STATEMENTS = {
    "an inequality": ([(-2, 2)] * 3, {"ineq": lambda x: x[0]}, -(2**0.5)),
    "an equality": ([(-2, 2)] * 3, {"eq": lambda x: x[0] + x[1], "eq_tol": 1e-8}, -1),
    "a bound": ([(-2, 0), (-2, 2), (-2, 2)], {}, -(2**0.5)),
    "a fixed variable": ([(0, 0), (-2, 2), (-2, 2)], {}, -(2**0.5)),
    "open sides": ([(None, None)] * 3, {}, -(3**0.5)),
    "one variable": ([(-2, 2)], {}, -1),
    "several searches": ([(-2, 2)] * 3, {"method": Portfolio(searches=3)}, -(3**0.5)),
}


@pytest.mark.parametrize(("bounds", "statement", "optimum"), STATEMENTS.values(), ids=STATEMENTS)
def test_an_edge_may_meet_constraints_and_bounds(bounds, statement, optimum):
    result = minimize(hidden("ball"), bounds, seed=0, **statement)
    assert (result.success, result.fun) == (True, pytest.approx(optimum, rel=1e-6))
    assert result.nfev < MOST_CALLS


def test_starts_with_no_values_show_no_conflict_of_the_constraints():
    result = minimize(hidden("ball"), [(-2, 2)] * 8, ineq=lambda x: x[0] - x[1] + 1, seed=0)
    assert (result.success, result.fun) == (True, pytest.approx(-2, rel=1e-6))


def test_chance_failures_make_no_edge():
    def fun(x):
        return math.nan if hash(tuple(x.tolist())) % 20 == 0 else np.sum((x - 1) ** 2)

    result = minimize(fun, [(-2, 2)] * 3, seed=0)
    assert result.fun < 1e-10
    assert result.nfev < 1000


def test_a_search_along_an_edge_resumes_from_any_budget(tmp_path):
    settings = {"fun": hidden("cap"), "bounds": [(-2, 2)] * 3, "seed": 0}
    for budget in (200, 450, 800, 1500):
        resumed = minimize(**settings, max_evals=budget, checkpoint=tmp_path / "solve")
        assert resumed.nfev <= budget
    assert torch.equal(resumed.x, minimize(**settings, max_evals=budget).x)
