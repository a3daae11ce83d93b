"""The course of a fit: SciPy's local fit, the global search, and SciPy's fit again from a better point."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.domain import is_domain_error
from ..base.system.warning import warn
from ..fitting.guards import quiet
from ..fitting.residuals import Effort, Fit
from ..fitting.search import Found, Search

MOST_PARAMETERS = 150  # the search holds dense Jacobians
LAST_FIT = 8  # Jacobians that are kept back for the last fit, within the user's limit


class Outcome(NamedTuple):
    """What one of SciPy's fits returned."""

    x: Array  # [n]
    residuals: Array  # [m]
    nfev: int
    success: bool
    result: Any
    is_stopped: bool = False  # by the callback


class LocalFit(NamedTuple):
    """One of SciPy's functions, with the user's arguments."""

    # It takes a wrapper for the user's function, a start (None for the user's), units of the parameters (or None),
    # and changes to SciPy's options.
    run: Callable[..., Outcome]
    state: Callable[[tuple[Any, ...], Any], Fit]  # from the arguments and the output of the function's first call
    has_start: bool
    limit: float | None  # on `nfev`
    counts_differences: bool  # in `nfev`
    callback: Callable[..., Any] | None


class _Notes:
    """What SciPy's calls of the user's function have shown."""

    def __init__(self) -> None:
        self.calls = 0
        self.arguments: tuple[Any, ...] = ()  # those of the first call
        self.output: Any = None  # and what it returned
        self.error: Exception | None = None

    def watch(self, function: Callable[..., Any]) -> "_Watched":
        return _Watched(function, self)

    def may_be_overcome(self, error: Exception, has_start: bool) -> bool:
        """Whether another start may avoid the `error` that ended SciPy's fit. Otherwise the input is bad."""
        if error is self.error:
            return self.calls > 1 or (is_domain_error(error) and not has_start)
        is_numerical = re.search("Optimal parameters not found|not finite|infs or NaNs|not converge", str(error))
        return self.calls > 0 and bool(is_numerical) and not _is_stop(error)


class _Watched:
    """It is a class so that it can be pickled for `workers`."""

    def __init__(self, function: Callable[..., Any], notes: _Notes) -> None:
        self.__wrapped__, self.notes = function, notes  # SciPy counts the parameters in the signature

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        notes = self.notes
        notes.calls += 1
        if notes.calls == 1:
            notes.arguments = args
        try:
            output = self.__wrapped__(*args, **kwargs)
        except Exception as error:
            notes.error = error
            raise
        if notes.calls == 1:
            notes.output = output
        return output


def fit_globally(local: LocalFit) -> tuple[Outcome, int, str]:
    """The best fit, the evaluations of all stages, and why a better fit may well exist, if that is so."""
    from scipy.optimize import OptimizeWarning

    notes, first, failure = _Notes(), None, None
    try:
        with quiet(RuntimeWarning, OptimizeWarning):
            first = local.run(notes.watch, None, None)
    except Exception as error:
        if not notes.may_be_overcome(error, local.has_start):
            raise
        failure = error
    if first and first.is_stopped:
        return first, first.nfev, ""
    fit = local.state(notes.arguments, notes.output)
    n = len(fit.start)
    per_nfev = 1 if local.counts_differences else n + 1
    nfev = first.nfev if first else math.ceil(notes.calls / per_nfev)
    allowed = math.inf if local.limit is None else local.limit - nfev
    is_ample = (local.limit or math.inf) >= (200 * (n + 1) if local.counts_differences else 100 * n)  # SciPy's default
    if is_ample and not (first and first.success):  # the user has raised the limit to help SciPy, in vain
        allowed = local.limit or math.inf
    effort = Effort(most_calls=allowed * per_nfev - LAST_FIT * (n + 1))
    found, is_stopped = Found(None, math.inf, "the limit on evaluations left no room for a search"), False
    if n > MOST_PARAMETERS:
        found = found._replace(doubt=f"there is no global search in more than {MOST_PARAMETERS} parameters")
    elif effort.most_calls > n:
        with quiet():
            found, is_stopped = _search(local, fit, first, effort)
    nfev += math.ceil(effort.calls / per_nfev)
    best = first
    if found.x is not None:
        left = allowed - math.ceil(effort.calls / per_nfev)
        with quiet():
            last = _last_fit(local, fit, found, left, is_stopped)
            if last and not (first and first.success and _cost(fit, first) <= _cost(fit, last)):
                best = last
        nfev += last.nfev if last else 0
        if not last:
            found = found._replace(doubt=f"SciPy's last fit failed from {found.x}, where the cost is {found.cost:.6g}")
    if best is None:
        assert failure
        if found.x is not None:
            failure.add_note(f"torchmica: {found.doubt}")
        raise failure
    if found.doubt and best.success and not is_stopped and is_ample:
        warn(f"a better fit may exist: {found.doubt}", OptimizeWarning)
    return best._replace(is_stopped=best.is_stopped or is_stopped), nfev, found.doubt


def _is_stop(error: Exception) -> bool:
    """`curve_fit` raises an error when its callback stops it."""
    return "StopIteration" in str(error)


def _cost(fit: Fit, outcome: Outcome) -> float:
    return float(fit.loss.cost(np.reshape(outcome.residuals, (1, -1)))[0])


def _search(local: LocalFit, fit: Fit, first: Outcome | None, effort: Effort) -> tuple[Found, bool]:
    """What the search found, and whether the callback stopped it."""
    from scipy.optimize import OptimizeResult

    rounds: list[Array] = []

    def on_round(x: Array) -> None:
        if local.callback is None:
            return
        rounds.append(x)
        if set(inspect.signature(local.callback).parameters) == {"intermediate_result"}:
            residuals = search.plain.values(x[None])
            state = {"x": x.copy(), "fun": residuals[0], "cost": fit.loss.cost(residuals)[0]}
            local.callback(intermediate_result=OptimizeResult(state, nit=len(rounds), nfev=effort.calls))
        else:
            local.callback(x.copy())

    has_ended = first is not None and np.isfinite(_cost(fit, first))
    search = Search(fit, first.x if first and has_ended else None, effort, on_round)
    try:
        found = search.run()
    except StopIteration:
        return search.so_far(), True
    if found.x is None and first and not first.success and has_ended:  # SciPy may still converge from there
        found = found._replace(x=first.x)
    return found, False


def _last_fit(local: LocalFit, fit: Fit, found: Found, allowed: float, is_stopped: bool) -> Outcome | None:
    """SciPy's fit from the point that was found.

    SciPy moves a start 1e-10 away from a bound, and takes differences with steps of at least 1e-8. Either can ruin a
    tiny parameter, so the second attempt measures each in its own size. The third asks for little more than to stay.
    """
    assert found.x is not None
    unit, nfev, best = np.where(found.x == 0, 1.0, abs(found.x)), 0, None
    loose = {"ftol": 1e-3, "xtol": 1e-3}
    for units, options in ((None, {}), (unit, {}), (unit, loose)):
        changes: dict[str, Any] = dict(options)
        if local.callback and (is_stopped or units is not None):
            changes["callback"] = None
        if allowed < math.inf:
            changes["max_nfev"] = max(int(allowed) - nfev, 1)
        if is_stopped:
            changes |= {"ftol": 1.0, "xtol": 1.0}
        notes = _Notes()
        try:
            outcome = local.run(notes.watch, found.x, units, **changes)
        except Exception as error:
            if _is_stop(error):
                raise
            nfev += notes.calls if local.counts_differences else notes.calls // (len(unit) + 1)
            continue
        nfev += outcome.nfev
        if best is None or _cost(fit, outcome) <= _cost(fit, best) * (1 + 1e-7 * outcome.success):
            best = outcome
        if best.is_stopped or (best.success and _cost(fit, best) <= found.cost + 1e-7 * abs(found.cost)):
            break
    return best and best._replace(nfev=nfev)
