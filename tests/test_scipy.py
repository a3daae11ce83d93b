"""`torchmica.scipy` beside SciPy itself."""

import inspect
import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize as so

from torchmica.scipy import differential_evolution, method, minimize

DISC = so.NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
PROGRAMS = {
    "unbounded": {"fun": so.rosen, "x0": [1.3, 0.7, 0.8]},
    "args and one bound": {
        "fun": lambda x, a: np.sum((x - a) ** 2),
        "x0": [5, 6, 7],
        "args": (-1,),
        "bounds": [(0, 9)],
    },
    "Bounds": {"fun": so.rosen, "x0": [0.0, 0.0], "bounds": so.Bounds([-1, -1], [0.5, np.inf]), "jac": so.rosen_der},
    "jac=True": {"fun": lambda x: (x @ x + x[0], 2 * x + [1, 0]), "x0": [1, 1], "jac": True},
    "objects": {"fun": lambda x: x.sum(), "x0": [-1, 0], "constraints": [DISC, so.LinearConstraint([[1, -2]], 0, 0)]},
    "dict with args": {
        "fun": lambda x: x @ x,
        "x0": [2, 2],
        "constraints": ({"type": "eq", "fun": lambda x, b: x[0] + 2 * x[1] - b, "args": [3]},),
    },
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_gets_scipys_answer(name):
    theirs = so.minimize(**PROGRAMS[name], method="SLSQP", tol=1e-14)
    for ours in (minimize(**PROGRAMS[name], method="SLSQP"), so.minimize(**PROGRAMS[name], method=method)):
        assert (type(ours), type(ours.x), ours.success, ours.status) == (so.OptimizeResult, np.ndarray, True, 0)
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-4)
        np.testing.assert_allclose(ours.jac, theirs.jac, atol=1e-3)
        np.testing.assert_allclose(ours.multipliers, theirs.get("multipliers", ours.multipliers), atol=1e-4)


@pytest.mark.parametrize("function", [minimize, differential_evolution])
def test_the_signatures_are_scipys(function):
    theirs = [name for name in inspect.signature(getattr(so, function.__name__)).parameters if name != "seed"]
    ours = [name for name in inspect.signature(function).parameters if name != "seed"]
    assert [name for name in ours if name != "rng"] == [name for name in theirs if name != "rng"]


def test_the_users_jac_is_called_where_there_is_no_tape():
    calls = []

    def gradient(x):
        calls.append(x)
        return np.array([math.sinh(x[0] - 1), 2 * x[1]])

    result = minimize(lambda x: math.cosh(x[0] - 1) + x[1] ** 2, [0, 1], jac=gradient, bounds=[(-3, 3)] * 2)
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-6)
    assert result.njev == len(calls) > 0


def test_keep_feasible_guards_the_objective():
    def guarded(x):
        assert x.sum() <= 1 + 1e-12
        return float((x[0] - 1) ** 2 + (x[1] - 2) ** 2)

    rule = so.LinearConstraint([[1, 1]], ub=1, keep_feasible=True)
    with pytest.warns(UserWarning, match="finite differences"):
        result = minimize(guarded, [0.1, 0.1], bounds=[(-2, 2)] * 2, constraints=rule, options={"seed": 0})
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-5)


def test_each_kind_of_callback():
    seen = []

    def stop(intermediate_result):
        seen.append(intermediate_result.fun)
        raise StopIteration

    assert minimize(so.rosen, [0, 0], callback=stop).status == 99
    assert minimize(so.rosen, [0, 0], callback=lambda xk: seen.append(xk.shape) or True).success
    assert not minimize(so.rosen, [0, 0], method="trust-constr", callback=lambda xk, state: state.nit == 2).success
    assert differential_evolution(so.rosen, [(0, 2)] * 2, callback=lambda xk, convergence: True).nit == 1
    assert (type(seen[0]), seen[1]) == (float, (2,))


def test_limits_and_options():
    result = minimize(so.rosen, [-1.2, 1, 0, 3], options={"maxiter": 1, "ftol": 1e-3, "seed": 0})
    assert (result.nit, result.success, result.status) == (1, False, 2)
    assert minimize(so.rosen, [-1.2, 1], options={"maxiter": 10**6}).nit < 500
    with pytest.warns(UserWarning, match="ignores the option 'colour'"):
        minimize(so.rosen, [0, 0], options={"colour": 1})
    with pytest.raises(ValueError, match="slsqp"):
        minimize(so.rosen, [0, 0], method="slsq")


def test_differential_evolution():
    bounds = [(-3, 3), (-3, 3)]
    by_columns = differential_evolution(
        so.rosen, bounds, constraints=so.NonlinearConstraint(lambda x: x[0] + x[1], -9, 1), vectorized=True, rng=1
    )
    plain = differential_evolution(so.rosen, bounds, constraints=so.LinearConstraint([1, 1], -9, 1), seed=1)
    assert by_columns.fun == pytest.approx(plain.fun) == pytest.approx(0.1456070, rel=1e-5)
    whole = differential_evolution(lambda x: np.sum((x - 1.4) ** 2), bounds, integrality=[True, False])
    np.testing.assert_allclose(whole.x, [1, 1.4])
    seeds = [differential_evolution(so.rosen, bounds, rng=np.random.default_rng(k)).torchmica.seed for k in (1, 1, 2)]
    assert seeds[0] == seeds[1] != seeds[2]


def test_scipy_need_not_be_installed():
    script = "import sys; sys.modules['scipy'] = None; from torchmica.scipy import minimize as m; "
    script += "print(m(lambda x: (x[0] - 2) ** 2, [0]).x.round(6))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[2.]\n"


def test_trust_constr_has_its_own_codes_and_fields():
    arguments = {"fun": so.rosen, "x0": [0, 0], "method": "trust-constr"}
    for options in ({}, {"maxiter": 1}):
        ours, theirs = (solve(**arguments, options=options) for solve in (minimize, so.minimize))
        assert (ours.status in (1, 2), ours.success) == (theirs.status in (1, 2), theirs.success)
        assert (ours.optimality < 1e-6, ours.niter) == (ours.success, ours.nit)
