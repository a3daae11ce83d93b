"""The ways in which users write their functions, and the errors for those that cannot be read."""

import copy
import math
import time

import numpy as np
import pytest
import scipy.optimize as so
import torch
from torch import nn

from torchmica import Mica, Problem, Status, get_problem, list_problems, minimize

BOX = [(-2, 2)] * 2
QUICK = {"seed": 0, "max_cycles": 16}


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] + 0.5) ** 2


def overwriting(x):
    x -= 1
    first = x[0].clone()
    x[0] = 0
    return first**2 + (x[1] + 1.5) ** 2


@pytest.mark.parametrize(
    ("fun", "batched"),
    [
        (lambda x: bowl(x) if x[0] > 0 else 5 - x[0], False),
        (lambda x: math.remainder(x[0] - 1, 99) ** 2 + (x[1] + 0.5) ** 2, False),
        (lambda x: np.nanmedian([bowl(x), 0, 100]), False),
        (lambda x: bowl(torch.tensor([x[0], x[1]])), False),
        (lambda x: (x[0].detach() - 1) ** 2 + (x[1] + 0.5) ** 2, False),
        (lambda x: bowl(x.detach().numpy()), False),
        (lambda x: np.fmax(np.square(x - np.array([1, -0.5])), 0).sum(1), True),
    ],
)
def test_slow_path_warns_once_and_is_right(fun, batched):
    with pytest.warns(UserWarning, match="To make it fast") as caught:
        result = minimize(fun, BOX, batched=batched, **QUICK)
    assert len(caught) == 1
    assert result.x.tolist() == pytest.approx([1, -0.5], abs=1e-5)


@pytest.mark.parametrize("method", ["mica-sqp", Mica(countries=12, empires=2)])
def test_finite_differences_stay_in_the_box(method):
    def fun(x):
        assert 0 <= x[0] <= 1
        assert x[1] == 2
        return math.sqrt(1 - x[0])

    assert minimize(fun, [(0, 1), (2, 2)], gradient="finite", method=method, **QUICK).fun < 1e-3


def test_autograd_can_be_asked_for_through_branches_but_not_through_math():
    result = minimize(lambda x: bowl(x) if x[0] > 0 else 5 - x[0], BOX, gradient="autograd", **QUICK)
    assert result.njev > 0
    assert result.fun < 1e-16
    with pytest.raises(ValueError, match="gradient='finite'"):
        minimize(lambda x: x[0].detach() ** 2 + x[1], BOX, gradient="autograd")


def test_a_function_may_write_to_its_input():
    result = minimize(overwriting, BOX, ineq=lambda x: x[0] - 1.5, **QUICK)
    assert result.x.tolist() == pytest.approx([1, -0.5], abs=1e-7)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_mode_changes_nothing(mode):
    def solve():
        weights = torch.tensor([[2.0, 1.0], [0.0, 3.0]], dtype=torch.float64)
        return minimize(lambda x: bowl(weights @ x), BOX, **QUICK)

    with mode():
        inside = solve()
    assert torch.equal(inside.x, solve().x)


@pytest.mark.parametrize("n", [4, 5, 20])
def test_square_batches(n):
    centre = torch.linspace(-1, 1, n, dtype=torch.float64)
    result = minimize(lambda x: (x - centre).square().sum(1), [(-2, 2)] * n, ineq=lambda x: -x, batched=True, **QUICK)
    assert result.x.tolist() == pytest.approx(centre.clamp(min=0).tolist(), abs=1e-6)


def test_scipy_statement_agrees_with_scipy():
    constraints = [
        so.LinearConstraint([[1, 1, 0], [1, -1, 0]], [1, -np.inf], [1.5, 0.2]),
        so.NonlinearConstraint(lambda x: [x[0] * x[2], x[2]], [0.3, -np.inf], [0.3, 5]),
        {"type": "ineq", "fun": lambda x, least: x[1] - least, "args": (0.8,)},
    ]
    statement = {"bounds": so.Bounds(0, 3), "constraints": constraints, "x0": [1, 1, 1]}

    def fun(x):
        return (x[0] - 2) ** 2 + (x[1] - 1) ** 2 + x[2] ** 2

    with pytest.warns(so.OptimizeWarning):
        expected = so.minimize(fun, method="SLSQP", tol=1e-12, **statement)
    assert minimize(fun, **statement, **QUICK).x.tolist() == pytest.approx(expected.x.tolist(), abs=1e-6)


@pytest.mark.parametrize("direct", [True, False])
def test_a_network_in_training_mode_is_solved_and_left_as_found(direct):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(), nn.Linear(8, 1))
    before = copy.deepcopy(net.state_dict())
    with pytest.warns(UserWarning, match="training mode"):
        result = minimize(net if direct else lambda x: net(x[None]), BOX, **QUICK)
    assert all(layer.training for layer in net.modules())
    assert all(torch.equal(value, before[name]) for name, value in net.state_dict().items())
    assert all(weight.grad is None for weight in net.parameters())
    assert result.x.dtype == torch.float32
    grid = torch.cartesian_prod(*[torch.linspace(-2, 2, 101)] * 2)
    assert result.fun == pytest.approx(net.eval()(grid).min().item(), abs=1e-3)


def test_a_float32_network_beside_float64_constants():
    net, matrix = nn.Linear(2, 1), torch.eye(2, dtype=torch.float64)
    result = minimize(lambda x: net(x.float()).double().sum() * 0 + bowl(matrix @ x), BOX, **QUICK)
    assert result.x.tolist() == pytest.approx([1, -0.5], abs=1e-7)


def test_float32_constants_are_followed():
    matrix = torch.tensor([[2.0, 0.0], [0.0, 1.0]])
    with pytest.warns(UserWarning, match="float32"):
        result = minimize(lambda x: bowl(matrix @ x), BOX, **QUICK)
    assert result.x.tolist() == pytest.approx([0.5, -0.5], abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ineq": lambda x: x[0] <= 1}, "ineq returned booleans"),
        ({"eq": [bowl, lambda x: bool(x[0] > 0)]}, r"eq\[1\] returned booleans"),
        ({"fun": lambda x: x[:, 0]}, "batched=True"),
        ({"fun": lambda x: x[0], "batched": True}, r"fun returned shape \[2\]"),
        ({"fun": lambda x: x.sum(), "batched": True}, r"fun returned shape \[\]"),
        ({"fun": lambda x: x}, "fun returned 2 values"),
        ({"fun": lambda x: None}, "fun returned None"),
        ({"fun": 3}, "fun must be a function"),
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds\[1\].*low > high"),
        ({"bounds": [(0, math.nan)]}, "NaN"),
        ({"bounds": (0, 1)}, r"shape \[n, 2\]"),
        ({"bounds": [(0, 1), (0,)]}, "bounds must be a regular array"),
        ({"bounds": None}, "bounds is missing"),
        ({"x0": [1, 2, 3]}, r"x0 has shape \[3\]"),
        ({"integrality": [0, 1, 1]}, "integrality"),
        ({"integrality": [1, 0], "bounds": [(0.2, 0.8), (0, 1)]}, "no whole number"),
        ({"constraints": bowl}, "ineq="),
        ({"constraints": so.LinearConstraint([[1, 2, 3]], 0, 1)}, "3 columns"),
        ({"eq_tol": -1}, "eq_tol"),
        ({"gradient": "exact"}, "gradient must be"),
        ({"method": "mica-spq"}, "did you mean 'mica-sqp'"),
        ({"max_cycle": 3}, "did you mean 'max_cycles'"),
        ({"runs": 0}, "runs"),
        ({"seed": -1}, "seed"),
        ({"max_time": 0}, "max_time"),
        ({"max_evals": 5}, "too small"),
        ({"target": math.nan}, "target"),
        ({"dtype": torch.float16}, "dtype"),
        ({"device": "cuda:99"}, "not available"),
        ({"compile": "yes"}, "compile"),
    ],
)
def test_bad_input_is_named_before_the_first_cycle(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"fun": bowl, "bounds": BOX} | arguments, callback=lambda _: pytest.fail("a cycle ran"))


def test_bad_method_settings():
    with pytest.raises(ValueError, match=r"Mica\.countries"):
        Mica(countries=10, empires=10)
    with pytest.raises(ValueError, match=r"Mica\.tau"):
        Mica(tau=math.nan)


def test_an_exception_keeps_its_traceback():
    def broken(x):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine") as caught:
        minimize(broken, BOX)
    assert caught.traceback[-1].name == "broken"


@pytest.mark.parametrize("vectorised", [True, False])
def test_max_time_holds_for_a_slow_function(vectorised):
    calls = []

    def slow(x):
        value = bowl(x if vectorised else x.tolist())
        calls.append(time.sleep(0.1))
        return value

    start = time.monotonic()
    result = minimize(slow, BOX, gradient="finite", runs=2, max_time=1.0)
    assert time.monotonic() - start < 2.0
    assert (result.success, result.status) == (True, Status.MAX_TIME)
    assert vectorised or result.nfev == len(calls)


def test_evaluate_keeps_leading_axes():
    f, g, h = Problem(bowl, BOX, ineq=lambda x: [x[0], x[1], 1.0], maximize=True).evaluate(torch.ones(3, 4, 2))
    assert (f.shape, g.shape, h.shape) == ((3, 4), (3, 4, 3), (3, 4, 0))
    assert (f == 2.25).all()


def test_mistyped_problem_and_suite():
    with pytest.raises(ValueError, match=r"did you mean .*'g07'"):
        get_problem("g7")
    with pytest.raises(ValueError, match="did you mean 'cec2006'"):
        list_problems("cec")
