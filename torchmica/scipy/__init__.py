"""SciPy's optimisers and fits, with a global search. Only the import needs to change.

Functions are given NumPy arrays, and the result is an `OptimizeResult` of arrays. Only the fits need SciPy.
"""

import copy
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import solve
from ..base.names import unknown, words
from ..base.status import Status
from ..base.system.warning import warn
from ..driver.settings import AtMost
from ..driver.watch import Progress
from ..model.statement.constraints import Linear, Statement, with_jac
from ..problem import Problem
from .fits import curve_fit, least_squares
from .guards import skipping_domain_errors
from .polish import polished
from .results import TRUST_CONSTR_CODES, as_scipy, is_success, optimize_result, slsqp_multipliers

__all__ = ["curve_fit", "differential_evolution", "least_squares", "method", "minimize"]

METHODS = words(
    "nelder-mead powell cg bfgs newton-cg l-bfgs-b tnc cobyla cobyqa slsqp trust-constr dogleg trust-ncg trust-exact "
    "trust-krylov"
)
# These get no warning. They tune SciPy's own iterations, or ask for less accuracy than torchmica gives anyway.
HARMLESS_OPTIONS = words(
    "ftol gtol xtol xatol fatol xrtol barrier_tol final_tr_radius eps finite_diff_rel_step norm c1 c2 hess_inv0 maxcor "
    "maxls iprint adaptive initial_simplex direc rhobeg initial_tr_radius initial_trust_radius max_trust_radius eta "
    "initial_constr_penalty initial_barrier_parameter initial_barrier_tolerance factorization_method sparse_jacobian "
    "inexact scale offset maxCGit stepmx accuracy minfev rescale subproblem_maxiter"
)
STATIONARY = 1e-6  # the default `tol`: a solve that a limit stops is a success if its KKT residual is within it
CHECKS = 4  # evaluations that a solve needs beside one gradient


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Any:
    """Seek the global minimum, with the arguments of `scipy.optimize.minimize`.

    Args:
        fun, x0, args, bounds, constraints: As in SciPy.
        method, hess, hessp: They have no bearing on the answer.
        jac: A function, or True if `fun` returns its gradient too. It is called where `fun` cannot be recorded.
        tol: A solve that a limit stops is a success if its KKT residual is within this. Any other goes on to rounding.
        callback: Takes `xk`, `intermediate_result` or `(xk, state)` after each cycle, and may raise StopIteration.
        options: `maxiter` limits the cycles, and `maxfev` or `maxfun` the evaluations; `disp` prints the result;
            `seed` or `rng` fixes the solve. Those that bear on the answer and are not honoured get a warning.

    Returns:
        An `OptimizeResult`. Its `torchmica` is the whole `Result`.

    >>> result = minimize(lambda x: np.sum((x - 3) ** 2), [0, 0], bounds=[(0, 1), (0, None)])
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 3.0])
    """
    x0 = np.atleast_1d(np.asarray(x0, float))
    if x0.ndim != 1:
        raise ValueError(f"x0 must have one axis, but has shape {list(x0.shape)}; torchmica.minimize takes shape=")
    if isinstance(method, str) and method.lower() not in METHODS:
        raise ValueError(unknown("method", method.lower(), sorted(METHODS)))
    if callable(method) and method is not globals()["method"]:
        warn("torchmica ignores a method of your own", UserWarning)
    problem = _problem(fun, bounds, args, constraints, x0=x0)
    problem.statements[0] = with_jac(problem.statements[0], jac)
    options = dict(options or {})
    tol = options.pop("tol", tol)
    if options.get("rng", options.get("seed")) is None:  # SciPy's `minimize` leaves NumPy's generator as it is
        options["rng"] = np.random.RandomState(copy.deepcopy(np.random.get_bit_generator()))  # type: ignore[attr-defined]
    name = str(method).lower()
    result = _solve(problem, options, tol, _watcher(callback, name), has_x0=True)
    if name == "trust-constr":
        residual = result.torchmica.kkt_residual
        result.update(status=TRUST_CONSTR_CODES[result.status], niter=result.nit, grad=result.jac, optimality=residual)
    return result


def method(fun: Callable[..., Any], x0: Any, **given: Any) -> Any:
    """For `scipy.optimize.minimize(..., method=torchmica.scipy.method)`.

    Args:
        fun, x0, given: What SciPy passes on, with the options among it.

    Returns:
        The same as `torchmica.scipy.minimize`.

    >>> import scipy.optimize
    >>> scipy.optimize.minimize(lambda x: (x[0] - 2) ** 2, [0], method=method).x.round(6).tolist()
    [2.0]
    """
    named = {name: given.pop(name) for name in inspect.signature(minimize).parameters if name in given}
    if getattr(named.get("jac"), "__self__", None) is fun:  # SciPy has wrapped jac=True in a cache
        fun, named["jac"] = fun.fun, True
    return minimize(fun, x0, **named, options=given)


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: Any = "best1bin",
    maxiter: int = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: Any = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> Any:
    """Seek the global minimum, with the arguments of `scipy.optimize.differential_evolution`.

    Args:
        func, bounds, args, constraints, x0, integrality, vectorized, workers, disp: As in SciPy.
        maxiter: A limit on the cycles.
        rng, seed: Either fixes the solve: a number or one of NumPy's generators.
        tol, atol: A search that `maxiter` stops is a success if its KKT residual before polishing is within their sum.
        callback: Takes `intermediate_result` or `(xk, convergence)` after each cycle, and may return True to stop.
        init: An array gives starting points.
        polish: If `maxiter` or the callback stops the search, go on from its best point for as long as that gains.
        strategy, popsize, mutation, recombination, updating: They have no bearing on the answer.

    Returns:
        An `OptimizeResult`. Its `torchmica` is the whole `Result`.

    >>> result = differential_evolution(lambda x: np.sum((x - 0.4) ** 2), [(0, 1), (0, 3)], integrality=[0, 1], rng=0)
    >>> result.x.round(6).tolist()
    [0.4, 0.0]
    """
    if rng is not None and seed is not None:
        raise TypeError("pass rng or seed, not both")
    for name, given in (("strategy", strategy), ("polish", polish)):
        if callable(given):
            warn(f"torchmica ignores a {name} of your own", UserWarning)
    starts = [np.atleast_2d(part) for part in (x0, init) if part is not None and not isinstance(part, str)]
    batched = bool(vectorized) and workers == 1
    integrality = None if integrality is None else np.asarray(integrality, bool)
    statement = {"x0": np.concatenate(starts) if starts else None, "integrality": integrality, "batched": batched}
    problem = _problem(func, bounds, () if args is None else tuple(args), constraints, **statement)
    if batched:
        problem.statements = [_by_columns(each) for each in problem.statements]
    options = {"maxiter": maxiter, "rng": seed if rng is None else rng, "disp": disp, "workers": workers}
    watcher = _watcher(callback, "differential_evolution")
    return _solve(problem, options, tol + atol, watcher, has_x0=x0 is not None, polish=bool(polish))


def _problem(fun: Callable[..., Any], bounds: Any, args: Any, constraints: Any, **more: Any) -> Problem:
    if bounds is not None and not hasattr(bounds, "lb"):
        bounds = [[_side(side) for side in pair] for pair in bounds] or None
    is_one = constraints is None or isinstance(constraints, Mapping) or hasattr(constraints, "lb")
    problem = Problem(fun, bounds, args=args, constraints=constraints if is_one else list(constraints), **more)
    problem.statements = [statement._replace(written_for="numpy") for statement in problem.statements]
    return problem


def _side(side: Any) -> Any:
    """One end of a bound. As in SLSQP, NaN means an open side too."""
    number = np.asarray(side).item()
    return None if isinstance(number, float) and math.isnan(number) else number


def _by_columns(statement: Statement) -> Statement:
    """A vectorized function of SciPy's has its points along the last axis."""
    function = statement.function
    if isinstance(function, Linear):
        return statement

    def by_rows(x: Any, *args: Any) -> Any:
        output = function(x.T, *args)
        return output if isinstance(output, (list, tuple)) else np.transpose(output)

    return statement._replace(function=by_rows)


def _watcher(callback: Callable[..., Any] | None, method: str) -> Callable[[Progress], Any] | None:
    """Call the `callback` as that `method` of SciPy's does. Only some of them stop if it returns True."""
    if callback is None:
        return None
    try:
        takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions have no signature
        takes_result = False

    def watch(progress: Progress) -> Any:
        state = optimize_result(
            x=progress.x[0].cpu().numpy(),
            fun=float(progress.fun[0]),
            nit=progress.cycle,
            niter=progress.cycle,
            maxcv=float(progress.violation[0]),
            constr_violation=float(progress.violation[0]),
            population=progress.countries[0].cpu().numpy(),
            convergence=float(progress.finished[0]),
        )
        if method == "differential_evolution":
            return callback(intermediate_result=state) if takes_result else callback(state.x, state.convergence)
        if method == "trust-constr" and not takes_result:
            return callback(state.x, state)
        return (callback(intermediate_result=state) if takes_result else callback(state.x)) and False

    return watch


def _solve(
    problem: Problem, options: dict[str, Any], tol: float | None, callback: Any, has_x0: bool, polish: bool = False
) -> Any:
    shows = any([options.pop("disp", False), options.pop("verbose", 0)])
    settings: dict[str, Any] = {
        "seed": _seed(options.pop("rng", options.pop("seed", None))),
        "max_cycles": _limit([options.pop("maxiter", None)], least=0),
        "max_evals": _limit([options.pop("maxfev", None), options.pop("maxfun", None)], least=1),
        "workers": options.pop("workers", None),
        "device": "cpu",
        "dtype": "float64",
        "progress": False,
    }
    for name in options.keys() - HARMLESS_OPTIONS:
        warn(f"torchmica ignores the option {name!r}", UserWarning)
    if (settings["max_evals"] or math.inf) < problem.n + CHECKS:
        problem.gradient = "none"
    with skipping_domain_errors(problem, has_x0, has_workers=settings["workers"] not in (None, 1)) as first_calls:
        result = solve.minimize(problem, **settings, callback=callback)
        success = is_success(result, STATIONARY if tol is None else tol)  # polishing cannot make up for a short search
        if polish:
            result = polished(problem, result, settings)
    result.runs.nfev[0] += first_calls.nfev
    if shows:
        print(result)
    if result.status == Status.INTERRUPTED:  # a program written for SciPy expects Ctrl-C to raise
        raise KeyboardInterrupt
    multipliers = slsqp_multipliers(result, problem.statements[1:], first_calls.sizes)
    return as_scipy(result, success and result.success, multipliers)


def _limit(given: list[Any], least: int) -> AtMost | None:
    """SciPy takes any number as a limit."""
    lowest = min((float(value) for value in given if value is not None), default=math.inf)
    return AtMost(math.floor(max(lowest, least))) if lowest < math.inf else None


def _seed(rng: Any) -> int:
    """Without one, SciPy draws from NumPy's global generator, so `np.random.seed` fixes the solve."""
    if isinstance(rng, (int, np.integer)):
        return int(rng)
    if rng is None or rng is np.random or isinstance(rng, np.random.RandomState):
        return int((rng or np.random).randint(2**31))
    return int(np.random.default_rng(rng).integers(2**31))
