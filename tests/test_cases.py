"""Kinds of problem that break solvers, each solved with default settings."""

import math

import pytest
import torch

from torchmica import Status, minimize

INF = math.inf


def check(result, x, fun, tolerance=1e-6):
    assert result.success, result
    assert result.x.tolist() == pytest.approx(x, abs=tolerance, rel=tolerance)
    assert result.fun == pytest.approx(fun, abs=tolerance, rel=tolerance)


def case(name, fun, bounds, x, value, **statement):
    return pytest.param(fun, bounds, statement, x, value, id=name)


@pytest.mark.parametrize(
    ("fun", "bounds", "statement", "x", "value"),
    [
        case(
            "equality",
            lambda x: (x[0] - 1) ** 2 + x[1] ** 2 + x[2] ** 2,
            [(-2, 2)] * 3,
            [0.5, 0, 0.5],
            0.5,
            eq=lambda x: x[0] - x[2],
        ),
        case(
            "no volume",
            lambda x: -x[1],
            [(0, 1)] * 4,
            [0, 1, 0, 0],
            -1,
            eq=lambda x: x[1] + x[2] - 1,
            ineq=lambda x: x.sum() - 1,
        ),
        case(
            "opposed inequalities",
            lambda x: x[0] - 2 * x[1],
            [(0, 1)] * 2,
            [0.3, 1],
            -1.7,
            ineq=lambda x: [x[0] - 0.3 * x[1], 0.3 * x[1] - x[0]],
        ),
        case("repeated equalities", lambda x: x.sum(), [(-3, 3)] * 2, [-1, -1], -2, eq=[lambda x: x @ x - 2] * 3),
        case("NaN in the box", lambda x: x[0] * x[0].log(), [(-1, 2)], [1 / math.e], -1 / math.e),
        case("NaN in a constraint", lambda x: x[0], [(-1, 5)], [0], 0, ineq=lambda x: x[0].sqrt() - 2),
        case(
            "NaN wall in two variables",
            lambda x: x[0] + (x[1] - 1) ** 2,
            [(-1, 5)] * 2,
            [0, 1],
            0,
            ineq=lambda x: x[0].sqrt() - 2,
        ),
        case("infinity as bad", lambda x: torch.where(x[0] <= 2, (x[0] - 3) ** 2, INF), [(0, 5)], [2], 1),
        case("minus infinity as bad", lambda x: torch.where(x[0] <= 2, (x[0] - 3) ** 2, -INF), [(0, 5)], [2], 1),
        case("kinks", lambda x: (x[0] - 1).abs() + (x[1] + 2).abs(), [(-5, 5)] * 2, [0, -2], 1, ineq=lambda x: x.max()),
        case("infinite slope at the optimum", lambda x: x[0].sqrt() + (x[1] - 1) ** 2, [(0, 4)] * 2, [0, 1], 0),
        case(
            "fixed and free",
            lambda x: 0.4 * x[0] ** 2 + 0.6 * x[0] * x[1] + 0.85 * x[1] ** 2 - 5 * x[1],
            [(0, 0), (None, None)],
            [0, 5 / 1.7],
            -25 / 3.4,
        ),
        case("all fixed", lambda x: x[0] ** 3 + x[1] ** 2, [(5, 5)] * 2, [5, 5], 150),
        case("far optimum", lambda x: (x[0] - 25000) ** 2 + x[1], [(0, None), (0, INF)], [25000, 0], 0),
        case("very far optimum", lambda x: (x[0] / 1e9 + 3) ** 2 + (x[1] - 1) ** 2, [(None, None)] * 2, [-3e9, 1], 0),
        case(
            "very wide box", lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [(-1e12, 1e12)] * 2, [1, 1], 0
        ),
        case("widest box", lambda x: (x[0] - 2) ** 2, [(-1e308, 1e308)], [2], 0),
        case("zero objective", lambda x: 0, [(-5, 5)] * 2, [2, 1], 0, eq=lambda x: [x[0] + x[1] - 3, x[0] - x[1] - 1]),
        case(
            "constant constraint",
            lambda x: (x[0] - 1) ** 2,
            [(-5, 5)],
            [1],
            0,
            ineq=lambda x: [-1.0, torch.tensor(-2.0)],
            eq=lambda x: 0.0,
        ),
        case("one variable", lambda x: (x[0] - 5.67) ** 2, [(0, 10)], [7], 1.7689, ineq=lambda x: 7 - x[0]),
        case("maximise", lambda x: x[0] * x[1], [(0, 5)] * 2, [2, 2], 4, ineq=lambda x: x.sum() - 4, maximize=True),
    ],
)
def test_solved(fun, bounds, statement, x, value):
    check(minimize(fun, bounds, seed=1, **statement), x, value)


def test_impossible_problem_gives_the_least_violation_and_names_the_constraints():
    result = minimize(lambda x: x[0] ** 2, [(-5, 5)], ineq=lambda x: [1 - x[0], x[0]], seed=1)
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert (result.x.item(), result.violation) == pytest.approx((0.5, 0.5), abs=1e-6)
    assert "ineq[0]" in result.message
    assert "ineq[1]" in result.message


def test_least_violation_is_in_the_users_units():
    result = minimize(lambda x: x[0], [(-5, 5)], ineq=lambda x: [3 - 3 * x[0], x[0]], seed=1)
    assert result.violation == pytest.approx(0.75, rel=2e-3)


def test_nan_everywhere():
    result = minimize(lambda x: x[0] * math.nan, [(0, 1)], seed=1)
    assert (result.success, result.status) == (False, Status.NOT_FINITE)
    assert "NaN" in result.message


def test_finite_value_with_nan_gradient():
    def fun(x):
        return (x[0] + 1) ** 2 + torch.where(x[0] > 0, x[0].sqrt(), 0)

    check(minimize(fun, [(-2, 2)], seed=1), [-1], 0)  # a tape differentiates only the branch that is taken
    with pytest.warns(UserWarning, match="NaN where the functions are finite"):
        result = minimize(fun, [(-2, 2)], seed=1, compile=False, target=1e-16)
    check(result, [-1], 0)


@pytest.mark.parametrize(
    ("fun", "statement"),
    [
        (lambda x: -x[0] + x[1] ** 2, {}),
        (lambda x: -x[0].exp() + x[1] ** 2, {}),
        (lambda x: -(x[0] + 1).log() + x[1] ** 2, {}),
        (lambda x: -x.sum(), {"ineq": lambda x: x[0] - 2 * x[1]}),
        (lambda x: -x.sum(), {"eq": lambda x: x[0] - 3 * x[1] - 0.1}),
    ],
)
def test_unbounded(fun, statement):
    result = minimize(fun, [(0, None), (None, None)], seed=1, **statement)
    assert (result.success, result.status) == (False, Status.UNBOUNDED)
    assert "unbounded" in result.message


@pytest.mark.parametrize(("f_unit", "g_unit"), [(1e-12, 1), (1e12, 1e-12), (1, 1e12)])
def test_units(f_unit, g_unit):
    unit = torch.tensor([1e-9, 1e9], dtype=torch.float64)
    result = minimize(
        lambda x: f_unit * (x / unit - 2).square().sum(),
        [(0, 3e-9), (0, 3e9)],
        ineq=lambda x: g_unit * ((x / unit).square().sum() - 2),
        seed=1,
    )
    assert (result.x / unit).tolist() == pytest.approx([1, 1], abs=1e-7)


def test_integer_is_only_ever_whole():
    def fun(x):
        assert torch.equal(x, x.round())
        return (3 * x[:, 0] - 2) ** 2

    result = minimize(fun, [(-100, 100)], integrality=[True], batched=True, seed=1)
    assert (result.x.tolist(), result.fun) == ([1.0], 1.0)


@pytest.mark.parametrize("gradient", ["auto", "finite"])
def test_mixed_integers_follow_an_equality(gradient):
    """Few of the 11^6 whole points let the continuous variable meet the equality; all are listed to check."""
    sizes = torch.tensor([31.0, 47, 59, 83, 101, 127], dtype=torch.float64)
    prices = torch.tensor([3.3, 4.9, 6.0, 8.5, 10.0, 12.9], dtype=torch.float64)

    def fun(x):
        assert torch.equal(x[:, :6], x[:, :6].round())
        return x[:, :6] @ prices + x[:, 6] ** 2

    grid = torch.cartesian_prod(*[torch.arange(11.0, dtype=torch.float64)] * 6)
    rest = 700.5 - grid @ sizes
    best = (grid @ prices + rest**2)[(rest >= 0) & (rest <= 1)].min().item()
    result = minimize(
        fun,
        [(0, 10)] * 6 + [(0, 1)],
        eq=lambda x: x[:, :6] @ sizes + x[:, 6] - 700.5,
        integrality=[1] * 6 + [0],
        batched=True,
        gradient=gradient,
        seed=1,
        target=best + 1e-6,
        max_cycles=300,
    )
    assert result.fun == pytest.approx(best, abs=1e-6)


def test_without_gradients():
    result = minimize(lambda x: (x - 0.3).abs().sum() + x[0].floor(), [(-1, 1)] * 3, gradient="none", seed=1)
    assert result.fun == pytest.approx(-0.7, abs=1e-6)
    assert result.njev == 0


def test_x0_finds_a_needle():
    def needle(x):
        return -(-1e6 * (x - 0.7).square().sum()).exp()

    check(minimize(needle, [(-100, 100)] * 4, x0=[0.7005] * 4, seed=1, max_cycles=20), [0.7] * 4, -1)
