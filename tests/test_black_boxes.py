"""The default method on functions that are called point by point."""

import itertools
import math
import signal

import numpy as np
import pytest
import scipy.optimize as so
import torch
from helpers import assert_same
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmica import MicaSqp, Status, Values, get_problem, minimize

pytestmark = pytest.mark.filterwarnings("ignore:torchmica uses finite differences")
BOX = [(-2, 2)] * 4


class Counted:
    """It keeps its points, so it cannot be recorded."""

    def __init__(self, function, at=0, action=None):
        self.function, self.at, self.action, self.points, self.least = function, at, action, [], math.inf

    def __call__(self, x):
        self.points.append(tuple(x := np.array(x.tolist())))
        if len(self.points) == self.at:
            self.action()
        value = self.function(x)
        self.least = min(self.least, value) if isinstance(value, float) else self.least
        return value


def bowl(x):
    return float(np.sum((x - 1) ** 2))


def hidden(name):
    problem = get_problem(name)
    return problem, Counted(lambda x: Values(*(part.numpy() for part in problem.evaluate(x))))


@pytest.mark.kernels
def test_a_bowl_takes_fewer_calls_than_scipys_de_and_repeats_none():
    function = Counted(bowl)
    result = minimize(function, BOX, seed=0)
    assert result.fun < 1e-12
    assert result.nfev == len(function.points) == len(set(function.points)) + 1
    assert result.nfev < min(1500, so.differential_evolution(bowl, BOX, seed=0).nfev)
    assert "6 of 6 searches" in result.message
    assert "max_evals" in result.message


@pytest.mark.kernels
def test_a_choice_from_a_list_is_given_whole_values_alone():
    function = Counted(lambda x: (x[0] - 0.2) ** 2 + (x[1] - 4) ** 2 + [10, 3, 0, 7][int(x[2])])
    result = minimize(function, [(0, 1), (1, 12), (0, 3)], ineq=lambda x: x[1] - 9, integrality=[0, 1, 1], seed=0)
    assert (result.fun < 1e-12, result.nfev < 3700) == (True, True)
    assert (np.array(function.points)[:, 1:] % 1 == 0).all()


@pytest.mark.parametrize("name", ["g05", "g07", "g10"])
def test_a_small_budget_reaches_the_optimum(name):
    problem, function = hidden(name)
    result = minimize(function, problem.bounds, eq_tol=problem.eq_tol, seed=0, max_evals=500)
    assert (result.success, result.fun < problem.optimum + 1e-4, len(function.points) <= 500) == (True, True, True)


ROUGH = {
    "steps": (lambda x: float(np.sum(np.floor(4 * (x - 1)) ** 2)), 0),
    "rounding inside": (lambda x: bowl(x.round(2)), 0),
    "many basins": (lambda x: float(np.sum((x - 1) ** 2 + 2 - 2 * np.cos(3 * np.pi * (x - 1)))), 1e-8),
    "a plateau": (lambda x: min(bowl(x), 1.5), 1e-8),
    "a kink": (lambda x: float(np.abs(x - 1).max()), 1e-6),
}


@pytest.mark.parametrize("name", ROUGH)
def test_rough_functions(name):
    function, reached = ROUGH[name]
    assert minimize(Counted(function), BOX, seed=0).fun <= reached


def test_noise():
    random = np.random.default_rng(0)
    result = minimize(lambda x: bowl(np.array(x)) + 1e-3 * random.normal(), BOX, seed=0, max_evals=2000)
    assert bowl(result.x.numpy()) < 5e-3


@pytest.mark.kernels
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(12, 300), st.sampled_from(["float32", "float64"]), st.booleans())
def test_the_budget_and_the_box_hold(seed, budget, dtype, has_integer):
    function = Counted(lambda x: Values(bowl(x), ineq=math.cos(9 * x[0]), eq=x[1] - x[2] ** 2))
    bounds = [(-2, 2), (0, None), (1, 1), (-3, 7)]
    result = minimize(function, bounds, integrality=[0, 0, 0, has_integer], seed=seed, max_evals=budget, dtype=dtype)
    points = np.array(function.points)
    assert result.nfev == len(points) <= budget
    assert ((points >= [-2, 0, 1, -3]) & (points <= [2, np.inf, 1, 7])).all()


def test_run_k_is_the_same_in_any_batch():
    few, many = (minimize(Counted(bowl), BOX, seed=3, runs=runs, max_cycles=3).runs for runs in (2, 4))
    assert (few.x.tolist(), few.nfev[1]) == (many.x[:2].tolist(), many.nfev[1])


def test_a_family():
    result = minimize(lambda x, p: math.cosh(x[0] - p[0]), [(-2, 2)], params=[[0.5], [3.0]], seed=0, runs=2)
    assert result.x[:, 0].tolist() == pytest.approx([0.5, 2], abs=1e-5)


def test_a_callback_sees_countries_and_their_imperialist():
    frames = []
    minimize(Counted(bowl), BOX, seed=0, runs=2, max_cycles=2, callback=frames.append)
    assert [(frame.cycle, frame.imperialist.shape) for frame in frames] == [(1, (2, 11)), (2, (2, 11))]


def test_settings_of_the_users_own_get_the_batched_plan():
    frames = []
    minimize(Counted(bowl), BOX, method=MicaSqp(countries=33), max_cycles=1, callback=frames.append)
    assert frames[0].countries.shape == (1, 33, 4)


def fail():
    raise OSError("the licence has expired")


@pytest.mark.parametrize("action", [fail, lambda: signal.raise_signal(signal.SIGTERM)], ids=["exception", "sigterm"])
def test_a_stop_at_any_call_keeps_each_point_and_a_resume_pays_for_none_again(action, tmp_path):
    arguments = {"bounds": BOX[:2], "seed": 0, "max_evals": 45}
    whole = minimize(Counted(bowl), **arguments)
    for at in range(2, whole.nfev + 1):
        first, second, path = Counted(bowl, at, action), Counted(bowl), tmp_path / str(at)
        try:
            stopped = minimize(first, **arguments, checkpoint=path)
        except OSError as error:
            stopped = error.partial_result
        assert stopped.status in (Status.ERROR, Status.INTERRUPTED)
        assert stopped.fun == pytest.approx(first.least, abs=1e-6)  # the multipliers' differences do not count
        assert minimize(second, **arguments, checkpoint=path).fun == whole.fun
        assert len(set(first.points[:-1]) & set(second.points)) <= 7  # the checks that it is the same function


def test_a_resume_equals_one_whole_solve_and_needs_the_same_function(tmp_path):
    arguments = {"bounds": BOX, "seed": 0, "runs": 2, "checkpoint": tmp_path / "state"}
    minimize(Counted(bowl), **arguments, max_cycles=2)
    with pytest.raises(ValueError, match="functions differ"):
        minimize(Counted(lambda x: 2 * bowl(x)), **arguments)
    with pytest.raises(ValueError, match="needs the core"):
        minimize(Counted(bowl), **arguments, compile=False)
    assert_same(minimize(Counted(bowl), **arguments), minimize(Counted(bowl), BOX, seed=0, runs=2))


def test_a_checkpoint_of_the_batched_plan_keeps_to_it(tmp_path):
    arguments = {"bounds": BOX, "seed": 0, "checkpoint": tmp_path / "state"}
    before = minimize(Counted(bowl), **arguments, compile=False, max_cycles=2)
    after = minimize(Counted(bowl), **arguments, max_cycles=3)
    torch.testing.assert_close(after.history.fun[:, :3], before.history.fun)


def test_every_point_of_a_small_grid_is_enough():
    table = dict(zip(itertools.product(range(3), repeat=2), [5, 3, 8, 7, 9, 4, 1, 6, 2], strict=True))
    result = minimize(Counted(lambda x: table[tuple(x)]), [(0, 2)] * 2, integrality=1, max_evals=1000)
    assert (result.fun, result.nfev <= 10) == (1, True)
