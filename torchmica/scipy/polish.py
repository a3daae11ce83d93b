"""The last step of `differential_evolution`: a point at which the search was cut short is taken to its optimum."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import solve
from ..base.status import Status
from ..driver.watch import Progress
from ..problem import Problem
from ..result import Result

PATIENCE = 10  # cycles without a gain, after which the search from the point has ended
NARROW = 1e-3  # a second search keeps within this share of the bounds' width, so that its differences are finer


def polished(problem: Problem, found: Result, settings: dict[str, Any]) -> Result:
    """As in SciPy, the integers are held, and the status and cycles stay those of the search."""
    is_cut_short = found.status in (Status.MAX_CYCLES, Status.CALLBACK)
    if not is_cut_short or not math.isfinite(found.fun) or problem.integrality.all():
        return found
    best, runs, by_differences = found, found.runs, found.info["gradient"] == "finite"
    for share in (1.0, NARROW) if by_differences else (1.0,):
        local = _around(problem, best.x, share)
        local.gradient = "finite" if by_differences else problem.gradient  # the search has warned of that already
        own: dict[str, Any] = settings | {"max_cycles": None, "callback": _until_no_gain()}
        new = solve.minimize(local, **own)
        runs = runs._replace(nfev=runs.nfev + new.nfev, njev=runs.njev + new.njev)
        if new.status in (Status.INTERRUPTED, Status.UNBOUNDED):
            return dataclasses.replace(new, runs=new.runs._replace(cycles=runs.cycles, nfev=runs.nfev, njev=runs.njev))
        best = min(best, new, key=lambda result: _rank(result.success, result.violation, result.fun))
    message = found.message + " Polishing then improved the point." * (best is not found)
    if best.success > found.success:
        message = "The search was stopped before it found a feasible point. Polishing then found one."
    return dataclasses.replace(
        best,
        status=found.status,
        message=message,
        runs=best.runs._replace(status=runs.status, cycles=runs.cycles, nfev=runs.nfev, njev=runs.njev),
        history=found.history,
    )


def _around(problem: Problem, x: Tensor, share: float) -> Problem:
    """The problem from `x`, where a continuous variable may move by that `share` of its width."""
    local, (low, high) = copy.copy(problem), problem.bounds.T
    reach = torch.where(problem.integrality, 0.0, share * (high - low))
    local.bounds = torch.stack([low.maximum(x - reach), high.minimum(x + reach)], -1)
    local.x0, local.integrality = x[None, None], torch.zeros_like(problem.integrality)
    return local


def _rank(is_feasible: bool, violation: float, fun: float) -> tuple[float, float]:
    return 0.0 if is_feasible else violation, fun


def _until_no_gain() -> Callable[[Progress], bool]:
    best, gained_at = (math.inf, math.inf), 0

    def stop(progress: Progress) -> bool:
        nonlocal best, gained_at
        if (rank := _rank(bool(progress.feasible[0]), float(progress.violation[0]), float(progress.fun[0]))) < best:
            best, gained_at = rank, progress.cycle
        return progress.cycle - gained_at >= PATIENCE

    return stop
