"""A verdict needs evidence, and depends on neither the engine nor the side of a size threshold."""

import numpy as np
import pytest
import torch
from helpers import assert_same

from torchmica import Status, minimize
from torchmica.core.recording import LARGEST_DIVING
from torchmica.driver.plan import LARGEST_WITHOUT_TAPE
from torchmica.model.task import LARGEST_DENSE
from torchmica.search.solvers.matrices import SMALL

FREE = (None, None)


def rest(x, used=1):
    return x[used:].square().sum()


# The objective, whose infimum is 0, and the constraints. The last variable may be an integer.
BOUNDED = {
    "flat beyond a kink": (lambda x: (1 - x).relu().sum(), {}),
    "an unused variable": (lambda x: rest(x - 1), {}),
    "exp(-x)": (lambda x: (-x[0]).exp() + rest(x), {}),
    "a slow approach": (lambda x: (1 + x[0] ** 2) ** -0.25 + rest(x), {}),
    "logarithms": (lambda x: -x.log().sum(), {"eq": lambda x: x.sum() - len(x), "ineq": lambda x: -x}),
}
UNBOUNDED = {
    "a line": (lambda x: -x[0] + rest(x), {}),
    "all variables": (lambda x: x.sum(), {}),
    "a logarithm": (lambda x: -(1 + x[0] ** 2).log() + rest(x), {}),
    "exp(x)": (lambda x: -x[0].exp() + rest(x), {}),
    "along an inequality": (lambda x: -x[0] - x[1] + rest(x, 2), {"ineq": lambda x: x[0] - 2 * x[1]}),
    "along an equality": (lambda x: -x[0] - x[1] + rest(x, 2), {"eq": lambda x: x[0] - 3 * x[1] - 0.1}),
}
CURVED = {
    "along a parabola": (lambda x: -x[0] + rest(x, 2), {"ineq": lambda x: x[0] ** 2 - x[1]}),
    "above a logarithm": (lambda x: x[0] + rest(x, 2), {"ineq": lambda x: -x[1].log() - x[0]}),
}


def sides(threshold, name, options=lambda n: {}):
    return [pytest.param(n, options(n), id=f"{name}-{n}") for n in (threshold, threshold + 1)]


CONTINUOUS = sides(LARGEST_DENSE, "tape")
ON_A_TAPE = CONTINUOUS + sides(LARGEST_DIVING, "integer", lambda n: {"integrality": np.arange(n) == n - 1})
BY_TENSORS = sides(SMALL, "tensors", lambda n: {"compile": False})
WITHOUT_TAPE = sides(LARGEST_WITHOUT_TAPE, "tensors", lambda n: {"compile": False})


def solve(case, n, **options):
    return minimize(case[0], [FREE] * n, **{"seed": 1} | case[1] | options)


@pytest.mark.parametrize(("n", "options"), ON_A_TAPE)
@pytest.mark.parametrize("name", BOUNDED)
def test_bounded(name, n, options):
    result = solve(BOUNDED[name], n, max_cycles=40, **options)
    assert (result.status, result.success) == (Status.MAX_CYCLES, True)
    assert result.fun == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(("n", "options"), CONTINUOUS)
@pytest.mark.parametrize("name", ["flat beyond a kink", "exp(-x)", "logarithms"])
def test_bounded_by_the_own_rule(name, n, options):
    result = solve(BOUNDED[name], n, **options)
    assert (result.status, result.fun) == (Status.CONVERGED, pytest.approx(0, abs=1e-7))


@pytest.mark.parametrize(("n", "options"), ON_A_TAPE + BY_TENSORS)
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name, n, options):
    result = solve(UNBOUNDED[name], n, **options)
    assert (result.status, result.success) == (Status.UNBOUNDED, False)


@pytest.mark.kernels
@pytest.mark.parametrize(("n", "options"), CONTINUOUS)
@pytest.mark.parametrize("name", CURVED)
def test_unbounded_along_a_curve(name, n, options):
    assert solve(CURVED[name], n, **options).status == Status.UNBOUNDED


@pytest.mark.parametrize(("n", "options"), WITHOUT_TAPE)
def test_large_problems_without_a_tape(n, options):
    assert solve(UNBOUNDED["along an equality"], n, max_cycles=100, **options).status == Status.UNBOUNDED
    assert solve(BOUNDED["flat beyond a kink"], n, max_cycles=20, target=0, **options).status == Status.TARGET


@pytest.mark.parametrize(("n", "options"), ON_A_TAPE)
def test_infeasible(n, options):
    result = solve((rest, {"ineq": lambda x: [1 - x.sum(), x.sum()]}), n, **options)
    assert (result.status, result.success) == (Status.INFEASIBLE, False)


@pytest.mark.parametrize(("n", "options"), CONTINUOUS)
@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_odd_units(unit, n, options):
    result = solve((lambda x: (x / unit - 2).cosh().mean(), {}), n, target=1 + 1e-9, max_cycles=200, **options)
    assert result.status == Status.TARGET


def drifting(x):
    """Its searches pass the horizon within a few cycles, and f then stays above 0."""
    return (1 + x[..., 0] ** 2) ** -0.05 + x[..., 1] ** 2


START = {"x0": [1e11, 0.0], "seed": 1, "batched": True}


@pytest.mark.parametrize(("is_counted", "compile"), [(False, "auto"), (True, "auto"), (True, False)])
def test_probes_are_counted_and_keep_to_the_budget(is_counted, compile):
    calls = []

    def counted(x):
        calls.append(len(x))
        return drifting(x)

    result = minimize(counted if is_counted else drifting, [FREE] * 2, max_evals=6000, compile=compile, **START)
    assert (result.status, result.x[0].abs() > 1e15) == (Status.MAX_EVALS, True)
    assert result.nfev + 2 * result.njev <= 6000
    assert sum(calls) == is_counted * result.nfev


@pytest.mark.kernels
def test_a_pause_for_probes_changes_no_result():
    """With a callback the cycles come one by one, so no run has to catch up."""
    paused = minimize(drifting, [FREE] * 2, max_cycles=40, runs=3, **START)
    assert (paused.runs.x[:, 0].abs() > 1e15).all()
    assert_same(paused, minimize(drifting, [FREE] * 2, max_cycles=40, runs=3, callback=lambda _: None, **START))


@pytest.mark.parametrize("compile", ["auto", False])
def test_each_instance_has_its_own_verdict(compile):
    def fun(x, slope):
        return drifting(x) - slope * x[0]

    slopes = torch.tensor([0.0, 1.0, 0.0], dtype=torch.float64)
    result = minimize(fun, [FREE] * 2, params=slopes, x0=[1e11, 0.0], seed=1, max_cycles=40, compile=compile)
    assert result.runs.status.flatten().tolist() == [Status.MAX_CYCLES, Status.UNBOUNDED, Status.MAX_CYCLES]


def test_multipliers_where_the_hessian_is_too_dense():
    c = torch.randn(4000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    result = minimize(lambda x: c @ x, [FREE] * len(c), ineq=lambda x: x.norm() - 1, seed=1)
    assert (result.status, result.fun) == (Status.CONVERGED, pytest.approx(-c.norm().item()))
    assert result.multipliers.ineq.item() == pytest.approx(c.norm().item())


@pytest.mark.parametrize(("power", "status"), [(-0.5, Status.MAX_EVALS), (0.5, Status.UNBOUNDED)])
def test_a_black_box_counts_its_probes(power, status):
    calls = []

    def fun(x):
        calls.append(float(x[0]))
        return (1 + abs(float(x[0]))) ** power / -power + float(x[1]) ** 2

    result = minimize(fun, [FREE] * 2, seed=1, gradient="finite", max_evals=1500)
    assert result.status == status
    assert len(calls) == result.nfev <= 1500


@pytest.mark.parametrize("cap", [1e16, 1e20])
def test_a_distant_cap_is_no_sign_of_unboundedness(cap):
    result = minimize(lambda x: x[0], [(0, None)], ineq=lambda x: x[0] / cap - 1, maximize=True, seed=0)
    assert (result.status, result.fun) == (Status.CONVERGED, pytest.approx(cap))
