"""SciPy's `curve_fit` and `least_squares`, with a global search between two of SciPy's own local fits.

The first checks the arguments, and is the fit to beat. The second starts at a better point, if the search finds one. So
the result, its covariance and the errors for bad input are SciPy's own.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.system.warning import warn
from ..fitting.losses import Loss
from ..fitting.residuals import Fit
from ..tape.reach import Reachable
from .local_fits import LocalFit, Outcome, fit_globally

MOST_VECTORS = 6  # of data, from which starts are drawn


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> Any:
    """Seek the globally best fit of `f(xdata, *p)` to `ydata`, with the arguments of `scipy.optimize.curve_fit`.

    Args:
        f, xdata, ydata, sigma, absolute_sigma, check_finite, bounds, jac, full_output, nan_policy: As in SciPy.
        p0: It may be far off, or None. Among equally good fits, one near it is preferred.
        method: The local method before and after the search, which decides how a singular covariance is reported.
        kwargs: As in SciPy. `maxfev` or `max_nfev` limits the calls of `f`, those of the search included.

    Returns:
        The parameters and their covariance; with `full_output`, also SciPy's `infodict`, `mesg` and `ier`.

    >>> t = np.linspace(0, 10, 200)
    >>> curve_fit(lambda t, a, w: a * np.sin(w * t), t, 3 * np.sin(17 * t))[0].round(6).tolist()
    [3.0, 17.0]
    """
    from scipy import optimize

    limit = kwargs.get("max_nfev", kwargs.get("maxfev")) or None
    is_bounded = bool(np.isfinite(np.concatenate([np.ravel(side) for side in _sides(bounds)])).any())
    is_minpack = method == "lm" or (method is None and not is_bounded)
    slopes = jac if callable(jac) else kwargs.get("Dfun")

    def run(watched: Callable[[Any], Any], start: Array | None, unit: Array | None, **changes: Any) -> Outcome:
        model, given, options = watched(f), {"bounds": bounds, "jac": jac}, kwargs | changes
        if "max_nfev" in changes:
            options.pop("maxfev", None)
            options["maxfev" if is_minpack else "max_nfev"] = options.pop("max_nfev")
        if unit is not None and start is not None:
            inner, start = model, start / unit
            model = lambda x, *z: inner(x, *(z * unit))  # noqa: E731
            given = {"bounds": tuple(side / unit for side in _sides(bounds)), "jac": None if slopes else jac}
            options = {name: value for name, value in options.items() if name not in ("x_scale", "diag", "Dfun")}
        x, covariance, info, message, code = optimize.curve_fit(
            *(model, xdata, ydata, p0 if start is None else start, sigma, absolute_sigma, check_finite),
            **(given | options | {"method": method, "full_output": True, "nan_policy": nan_policy}),
        )
        if unit is not None:
            x, covariance = x * unit, covariance * np.outer(unit, unit)
            if "fjac" in info:
                info["fjac"] = info["fjac"] / unit[info["ipvt"] - info["ipvt"].min(), None]
        return Outcome(x, info["fvec"], info["nfev"], True, (x, covariance, info, message, code))

    def state(arguments: tuple[Any, ...], output: Any) -> Fit:
        x, start = arguments[0], np.array(arguments[1:], float)  # as SciPy has prepared them
        y, spread = np.asarray(ydata, float), None if sigma is None else np.asarray(sigma, float)
        if nan_policy == "omit":
            has_nan = np.isnan(np.asarray(xdata, float))
            kept = ~(has_nan.any(tuple(range(has_nan.ndim - 1))) | np.isnan(y))
            y = y[kept]
            if spread is not None and spread.size > 1:
                spread = spread[kept] if spread.ndim == 1 else spread[np.ix_(kept, kept)]
        whitening = None
        if spread is not None and spread.ndim == 2 and spread.size > 1:  # r' inverse(L L') r is the square of r / L
            whitening, spread = np.linalg.inv(np.linalg.cholesky(spread)), None
        weight = np.ones(1) if spread is None else 1 / spread.ravel()
        m, is_transposed = max(y.size, np.size(output)), bool(kwargs.get("col_deriv"))
        return Fit(
            function=functools.partial(_misfit, f, x, y, None if spread is None else weight),
            jac=slopes and functools.partial(_misfit_slopes, slopes, x, weight, is_transposed),
            m=m,
            start=start,
            **_box(bounds, len(start)),
            loss=Loss(kwargs.get("loss", "linear"), kwargs.get("f_scale", 1.0)),
            predictors=_vectors([x], m) or _vectors([f], m),
            responses=[y.ravel()],
            rounding=_rounding(output),
            whitening=whitening,
        )

    local = LocalFit(run, state, p0 is not None, limit, is_minpack, kwargs.get("callback"))
    outcome, nfev, doubt = fit_globally(local)
    x, covariance, info, message, code = outcome.result
    message += f" A better fit may exist: {doubt}." if doubt else ""
    if np.isinf(covariance).all():
        warn("Covariance of the parameters could not be estimated", optimize.OptimizeWarning)
    return (x, covariance, info | {"nfev": nfev}, message, code) if full_output else (x, covariance)


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
) -> Any:
    """Seek the globally least cost of the residuals `fun(x)`, with the arguments of `scipy.optimize.least_squares`.

    Args:
        fun, jac, bounds, loss, f_scale, args, kwargs: As in SciPy.
        x0: It may be far off. Among equally good fits, one near it is preferred.
        max_nfev: A limit on the calls of `fun`, those of the search included. As in SciPy, differences do not count.
        callback: It is called in the local fits and after each round of the search, and may raise StopIteration.
        method, ftol, xtol, gtol, x_scale, diff_step, tr_solver, tr_options, jac_sparsity, verbose, workers: They go to
            SciPy's local fits before and after the search.

    Returns:
        SciPy's `OptimizeResult`, whose `nfev` counts the search too.

    >>> least_squares(lambda x: [np.sin(x[0]), (x[0] - 3 * np.pi) / 10], [0.0]).x.round(6).tolist()
    [9.424778]
    """
    from scipy import optimize

    given = {"jac": jac, "bounds": bounds, "method": method, "ftol": ftol, "xtol": xtol, "gtol": gtol, "loss": loss}
    given |= {"f_scale": f_scale, "diff_step": diff_step, "tr_solver": tr_solver, "tr_options": tr_options}
    given |= {"jac_sparsity": jac_sparsity, "max_nfev": max_nfev, "verbose": verbose, "args": args, "kwargs": kwargs}
    given |= {"x_scale": x_scale, "callback": callback, "workers": workers}

    def run(watched: Callable[[Any], Any], start: Array | None, unit: Array | None, **changes: Any) -> Outcome:
        # Older versions of SciPy lack some arguments, and have other defaults in place of None.
        options = {name: value for name, value in (given | changes).items() if value is not None or "tol" in name}
        function = watched(fun)
        if unit is not None and start is not None:
            inner, start = function, start / unit
            function = lambda z, *more, **named: inner(z * unit, *more, **named)  # noqa: E731
            options |= {"bounds": tuple(side / unit for side in _sides(bounds)), "x_scale": 1.0}
            options |= {"jac": "3-point"} if callable(jac) else {}
            options.pop("workers", None)
        result = optimize.least_squares(function, x0 if start is None else start, **options)
        if unit is not None:
            slopes = result.jac.multiply(1 / unit).tocsr() if hasattr(result.jac, "tocsr") else result.jac / unit
            result.update(x=result.x * unit, jac=slopes, grad=result.grad / unit)
        return Outcome(result.x, result.fun, result.nfev, result.success, result, is_stopped=result.status == -2)

    def state(arguments: tuple[Any, ...], output: Any) -> Fit:
        m, more = np.size(output), (tuple(args), dict(kwargs or {}))
        vectors = _vectors([*more, fun], m)
        # A predictor is usually sorted, and measurements are not.
        ordered = [vector for vector in vectors if abs(np.sign(np.diff(vector)).sum()) == len(vector) - 1]
        return Fit(
            function=functools.partial(_with_arguments, fun, *more),
            jac=functools.partial(_with_arguments, jac, *more) if callable(jac) else None,
            m=m,
            start=np.array(x0, float, ndmin=1),
            **_box(bounds, len(arguments[0])),
            loss=Loss(loss, f_scale),
            predictors=ordered or vectors,
            responses=vectors,
            rounding=_rounding(output),
        )

    outcome, nfev, doubt = fit_globally(LocalFit(run, state, True, max_nfev, False, callback))
    result = outcome.result
    result.nfev = nfev
    if outcome.is_stopped:
        result.update(status=-2, success=False, message="Stopped because `callback` raised `StopIteration`.")
    elif doubt:
        result.message += f" A better fit may exist: {doubt}."
    return result


def _misfit(f: Callable[..., Any], x: Any, y: Array, weight: Array | None, p: Array) -> Any:
    return f(x, *p) - y if weight is None else (f(x, *p) - y) * weight


def _misfit_slopes(jac: Callable[..., Any], x: Any, weight: Array, is_transposed: bool, p: Array) -> Any:
    slopes = np.asarray(jac(x, *p))
    return (slopes.T if is_transposed else slopes) * weight[:, None]


def _with_arguments(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], x: Array) -> Any:
    return function(x, *args, **kwargs)


def _rounding(output: Any) -> float:
    return float(np.finfo(np.float32 if np.asarray(output).dtype == np.float32 else np.float64).eps)


def _sides(bounds: Any) -> list[Array]:
    return [np.asarray(side, float) for side in ((bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds)]


def _box(bounds: Any, n: int) -> dict[str, Array]:
    return {name: np.broadcast_to(side, n) for name, side in zip(("low", "high"), _sides(bounds), strict=True)}


def _vectors(roots: list[Any], m: int) -> list[Array]:
    """The vectors of data that the `roots` lead to. Those with an entry for each of `m` residuals are preferred."""
    reach = Reachable(roots)
    lists = [each.item for each in reach.snapshots if type(each.item) is list]
    numbers = [each for each in lists if all(isinstance(entry, int | float) for entry in each)]
    vectors: list[Array] = []
    items: list[Any] = [*(array for array, _ in reach.arrays), *numbers]
    for item in items:
        try:
            array = np.asarray(item.select_dtypes("number") if hasattr(type(item), "select_dtypes") else item)
        except (TypeError, ValueError, RuntimeError):  # such as a tensor on another device
            continue
        if array.dtype.kind in "fiu" and array.size > 2:
            if array.size == m or array.ndim == 1:
                vectors.append(array.ravel())
            elif m in array.shape:
                vectors += list(np.moveaxis(array, array.shape.index(m), -1).reshape(-1, m))
            elif array.size % m == 0:  # several grids
                vectors += list(array.reshape(-1, m))
    fitting = [vector for vector in vectors if len(vector) == m] or vectors
    return [vector.astype(float) for vector in fitting[:MOST_VECTORS]]
