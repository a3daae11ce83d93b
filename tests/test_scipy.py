"""`torchmica.scipy` beside SciPy itself."""

import inspect
import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.optimize as so

import torchmica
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

    result = minimize(lambda x: np.nansum([math.cosh(x[0] - 1), x[1] ** 2]), [0, 1], jac=gradient, bounds=[(-3, 3)] * 2)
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


def logged(function):
    """The function as a black box, and the list of its calls."""
    calls = []
    return lambda x: calls.append(x.copy()) or function(x), calls


def test_a_search_that_is_cut_short_is_polished():
    arguments = {"func": so.rosen, "bounds": [(-3, 3)] * 4, "maxiter": 20}
    for seed in range(10):
        rough, result = (differential_evolution(**arguments, rng=seed, polish=polish) for polish in (False, True))
        assert result.fun == so.rosen(result.x) == result.torchmica.fun < 4e-11 < rough.fun
        assert (result.nit, result.success, result.status) == (20, rough.success, rough.status)
        assert result.nfev > rough.nfev
    theirs, ours = (
        solve(so.rosen, [(-3, 3)] * 2, callback=lambda xk, convergence: True, rng=0)
        for solve in (so.differential_evolution, differential_evolution)
    )
    assert (ours.nit, ours.success, ours.fun < 1e-9) == (theirs.nit, theirs.success, theirs.fun < 1e-9)


@pytest.mark.filterwarnings("ignore:torchmica uses finite differences")
def test_a_black_box_is_polished_as_finely_as_in_scipy():
    assert differential_evolution(logged(so.rosen)[0], [(-3, 3)] * 4, maxiter=20, rng=0).fun < 4e-11


def test_polishing_holds_integers_keeps_constraints_and_counts_its_calls():
    function, calls = logged(lambda x: so.rosen(x[:2]) + (x[2] - 7) ** 2)
    rule = so.LinearConstraint([1, 1, 0], ub=1)
    arguments = {"bounds": [(0, 3), (0, 3), (0, 99)], "integrality": [0, 0, 2], "constraints": rule, "maxiter": 0}
    with pytest.warns(UserWarning, match="finite differences") as caught:
        result = differential_evolution(function, **arguments, rng=0)
    assert (len(caught), result.nfev, result.nit, result.success) == (1, len(calls), 0, False)
    with pytest.warns(UserWarning, match="finite differences"):
        assert result.x[2] == differential_evolution(function, **arguments, rng=0, polish=False).x[2]
    assert so.rosen(result.x[:2]) == pytest.approx(0.1456070, rel=1e-5)


def picking(*indices):
    return np.eye(8)[list(indices)]


RULES = {
    "two-sided": [so.LinearConstraint(picking(0, 1, 2, 3), -1, 1)],
    "nonlinear": [so.NonlinearConstraint(lambda x: x[:4] ** 3, [-1, -np.inf, -1, -1], [1, 1, np.inf, 1])],
    "several": [
        so.LinearConstraint(picking(0, 1, 2), [-1, 1, -1], 1),
        {"type": "ineq", "fun": lambda x: 1 - x[3]},
        so.NonlinearConstraint(lambda x: [x[4], x[5]], -1, 1),
        {"type": "eq", "fun": lambda x: x[6:] - 1},
    ],
}


@pytest.mark.filterwarnings("ignore:Equality and inequality")
@pytest.mark.parametrize("name", RULES)
def test_multipliers_are_in_slsqps_order(name):
    goal = np.array([2, 3, -4, 5, 6, -7, 8, -9])
    program = {"fun": lambda x: np.sum((x - goal) ** 2), "x0": np.full(8, 0.5), "constraints": RULES[name]}
    theirs = so.minimize(**program, method="SLSQP", tol=1e-10)
    np.testing.assert_allclose(minimize(**program, method="SLSQP").multipliers, theirs.multipliers, atol=1e-3)


def test_numpys_seed_fixes_a_solve_and_only_differential_evolution_draws():
    seeds = []
    for seed in (1, 1, 2):
        np.random.seed(seed)
        seeds.append(minimize(so.rosen, [0, 0]).torchmica.seed)
        assert np.random.random() == np.random.RandomState(seed).random()
    assert seeds[0] == seeds[1] != seeds[2]
    assert len({differential_evolution(so.rosen, [(0, 2)] * 2).torchmica.seed for _ in range(2)}) == 2


@pytest.mark.parametrize("args", [np.array([1.0, 2.0]), range(1, 3), {1: "a", 2: "b"}.keys()])
def test_any_sequence_is_a_constraints_args(args):
    rule = {"type": "eq", "fun": lambda x, a, b: x[0] - a - 2 * b, "args": args}
    for solve in (so.minimize, minimize):
        assert solve(lambda x: x @ x, [0], constraints=rule).x == pytest.approx([5])


def test_an_array_as_args_goes_whole_to_a_constraint_that_takes_one():
    rule = {"type": "eq", "fun": lambda x, goal: x - goal, "args": np.array([1.0, 2.0])}
    assert minimize(lambda x: x @ x, [0, 0], constraints=rule).x == pytest.approx([1, 2])


def test_sloppy_arguments():
    assert differential_evolution(so.rosen, [(0, 2)] * 2, args=None, maxiter=None).x == pytest.approx([1, 1])
    assert minimize(lambda x, data: (x[0] - 1) ** 2 + (data is not None), [0], args=None).fun == pytest.approx(0)
    assert minimize(lambda x: x @ x, [1, 1], bounds=[(np.nan, -1), (2, np.nan)]).x == pytest.approx([-1, 2])
    for maxiter, cycles in ((2.5, 2), (np.float32(3), 3), (-1, 0)):
        assert minimize(so.rosen, [-1.2, 1, 0, 3], options={"maxiter": maxiter}).nit == cycles


@pytest.mark.filterwarnings("ignore:torchmica uses finite differences")
@pytest.mark.parametrize("maxfev", [3, 6, 7, 8, 12.5, 60])
def test_a_small_budget_holds(maxfev):
    function, calls = logged(so.rosen)
    result = minimize(function, [0.3, 0.4, 0.5], options={"maxfev": maxfev, "seed": 0})
    assert len(calls) <= result.nfev <= maxfev
    assert (calls[0].tolist(), result.status) == ([0.3, 0.4, 0.5], 1)
    assert result.fun <= so.rosen(calls[0])


def with_log(x):
    return x[0] - 5 * math.log(x[0])


LEAST_WITH_LOG = 5 - 5 * math.log(5)
ROOTS = so.NonlinearConstraint(lambda x: [math.sqrt(x[0]), math.log(x[0])], [2, 0], np.inf)
FAILING = {
    "math": (LEAST_WITH_LOG, lambda: minimize(with_log, [4])),
    "overflow": (2, lambda: minimize(lambda x: math.exp(300 * x[0]) + math.exp(-300 * x[0]), [0.001])),
    "complex": (-1, lambda: minimize(lambda x: float(x[0]) - 2 * float(x[0]) ** 0.5, [4])),
    "cholesky": (-1, lambda: minimize(lambda x: x[0] - 2 * np.linalg.cholesky([[float(x[0])]])[0, 0], [4])),
    "jac": (LEAST_WITH_LOG, lambda: minimize(with_log, [4], jac=lambda x: [1 - 5 / math.sqrt(x[0]) ** 2])),
    "jac alone": (
        0,
        lambda: minimize(lambda x: np.nansum(x - 1) ** 2, [4], jac=lambda x: 2 * math.sqrt(x[0]) ** 2 - 2),
    ),
    "jac=True": (LEAST_WITH_LOG, lambda: minimize(lambda x: (with_log(x), 1 - 5 / x), [4], jac=True)),
    "constraint": (16, lambda: minimize(lambda x: x @ x, [9], constraints=ROOTS)),
    "Values": (6 - 5 * math.log(6), lambda: minimize(lambda x: torchmica.Values(with_log(x), 6 - x), [4])),
    "no x0": (16, lambda: differential_evolution(lambda x: x @ x, [(-9, 9)], constraints=ROOTS)),
    "workers": (LEAST_WITH_LOG, lambda: minimize(lambda x: x[0] - 5 * math.log(x[0]), [4], options={"workers": 2})),
    "vectorized": (
        LEAST_WITH_LOG,
        lambda: differential_evolution(lambda x: np.apply_along_axis(with_log, 0, x), [(-9, 9)], vectorized=True),
    ),
}


@pytest.mark.parametrize("name", FAILING)
def test_a_domain_error_at_a_point_of_ours_counts_as_not_finite(name):
    least, solve = FAILING[name]
    np.random.seed(0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = solve()
    assert (result.success, result.fun) == (True, pytest.approx(least, abs=1e-6))
    assert [each.filename for each in caught if "not finite" in str(each.message)] == [__file__]


@pytest.mark.filterwarnings("ignore:torchmica uses finite differences")
@pytest.mark.parametrize(
    ("error", "solve"),
    [
        (ValueError, lambda: minimize(with_log, [-4])),
        (ValueError, lambda: minimize(lambda x: x @ x, [-4], constraints=ROOTS)),
        (ValueError, lambda: minimize(lambda x: np.nansum(x * x), [-4], jac=lambda x: math.sqrt(x[0]))),
        (ValueError, lambda: differential_evolution(with_log, [(-9, 9)], x0=[-4])),
        (ValueError, lambda: differential_evolution(lambda x: x @ np.ones(3), [(-9, 9)])),
        (ValueError, lambda: differential_evolution(lambda x: x[0] if x[0] > 0 else -x[0], [(-9, 9)], vectorized=True)),
        (KeyError, lambda: minimize(lambda x: {True: x[0] ** 2}[bool(x[0] > 0)], [4])),
    ],
)
def test_an_error_at_x0_or_of_another_kind_is_raised(error, solve):
    with pytest.raises(error):
        solve()


def test_formulas_are_still_recorded_and_counters_are_not():
    def formula(x):
        terms = np.zeros(2)
        terms[0], terms[1] = x[0] - 5 * np.log(x[0]), max(x[1] ** 2, 0.0)
        return terms.sum()

    result = minimize(formula, [4, 1], constraints={"type": "ineq", "fun": lambda x: 9 - x[0]})
    assert (result.torchmica.info["recorded"], result.fun) == (True, pytest.approx(LEAST_WITH_LOG))
    function, calls = logged(formula)
    with pytest.warns(UserWarning, match="finite differences"):
        assert minimize(function, [4, 1], options={"seed": 0}).nfev == len(calls)
