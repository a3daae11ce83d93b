"""From the driver's accounts to a `Result`: check each run's point, pick the best, and explain.

The arrays are small and each step is taken once, so it works in NumPy, whose calls cost a fraction of torch's.
"""

import time
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..adapt.probe import Probed
from ..base.status import Status
from ..base.task import Task
from ..driver.drive import Outcome
from ..report.messages import explain
from ..result import Archive, Constraints, History, Multipliers, Result, Runs
from .check import Checked, check_cost, check_points, unchecked
from .implicit import Answer, Sensitivity
from .kkt import Kkt, kkt_at, kkt_by_core

Array = NDArray[Any]

LEAST_SPARE = 0.4  # seconds that the closing work may take after the deadline
OPERATIONS_A_SECOND = 1e9  # of the multipliers' least squares


def closing_cost(task: Task) -> int:
    """The most that `conclude` adds to a run's nfev + n * njev."""
    nfev, njev = task.linearise_cost(task.functions.gradient != "none")
    return check_cost(task) + nfev + task.n * njev


def conclude(probed: Probed, outcome: Outcome, info: dict[str, Any], params: Tensor | None, derive: bool) -> Result:
    """Evaluations that belong to no one run are charged to the first, of the solve or of its instance."""
    task, sign, instances = probed.task, -1.0 if info["maximize"] else 1.0, len(probed.task.low)
    accounts = outcome.accounts.by_instance(instances)
    cycles, nfev, njev = accounts.counts.transpose(2, 0, 1).copy()
    nfev[0, 0] += probed.nfev
    njev[0, 0] += probed.njev

    checks, has_slopes = _affordable(probed, outcome, cycles.size)
    task.functions.clock.deadline = torch.inf
    points = check_points(probed, accounts) if checks else unchecked(task, accounts)
    nfev += points.cost[..., 0]
    njev += points.cost[..., 1]
    status = _run_statuses(accounts.status, points)
    chosen = np.arange(instances), _best_runs(points)
    best = Checked(*[part[chosen] for part in points])
    verdict = _verdicts(status, status[chosen], outcome.halt)
    success = best.feasible & (verdict != Status.UNBOUNDED)

    on_cpu = task.low.is_cpu

    def tensor(array: Array) -> Tensor:
        """On the device of the solve, and without the axis of instances if there is no family."""
        made = torch.from_numpy(np.asarray(array[0] if params is None else array, order="C"))
        return made if on_cpu else made.to(task.low.device)

    def scalar(array: Array) -> Any:
        return array.item() if params is None else tensor(array)

    x, fun, differentiable, kkt = tensor(best.x), scalar(_shown(best.f, sign)), scalar(np.zeros_like(success)), None
    if derive and outcome.error is None:
        kkt, x, fun, differentiable = _differentiable_answer(task, params, x, tensor(best.f), tensor(success), sign)
    elif has_slopes:
        kkt = kkt_by_core(task, best.x) or kkt_at(task, x.reshape(instances, 1, -1)).on_host()
    if kkt:
        nfev[:, 0] += task.linearise_cost(1)[0]
        njev[:, 0] += task.linearise_cost(1)[1]

    m, history, f = task.functions.rows - 1, accounts.history, accounts.f
    active = kkt.active[:, :m] & ~best.violated if kkt else np.zeros_like(best.violated)
    runs = (points.x, _shown(points.f, sign), points.violation, points.feasible, status, cycles, nfev, njev)
    recorded = outcome.cycles[None].repeat(instances, 0)
    distinct = np.concatenate([np.isfinite(f[..., :1]), f[..., 1:] < f[..., :-1]], axis=-1)
    messages = explain(verdict, best.f, best.violation, best.feasible, best.values[:, 1:], best.violated, info)
    return Result(
        x=x,
        fun=fun,
        violation=scalar(best.violation),
        success=scalar(success),
        status=Status(verdict.item()) if params is None else tensor(verdict),
        message=messages[0] if params is None else messages,
        differentiable=differentiable,
        runs=Runs(*map(tensor, runs)),
        multipliers=Multipliers(*map(tensor, _multipliers(task, kkt, best.x))),
        constraints=Constraints(*map(tensor, (best.values[:, 1:], active, best.violated))),
        history=History(
            *map(tensor, (recorded, sign * history[..., 0], history[..., 1], history[..., 2].astype(np.int64)))
        ),
        archive=Archive(*map(tensor, (accounts.x, sign * f, accounts.violation, accounts.f2, distinct))),
        info=info,
    )


def _affordable(probed: Probed, outcome: Outcome, points: int) -> tuple[bool, bool]:
    """Whether to check so many `points`, and whether to find multipliers.

    A function that raised is not called again, nor a slow one after the deadline.
    """
    task, functions, instances = probed.task, probed.task.functions, len(probed.task.low)
    spare = max(LEAST_SPARE, functions.clock.deadline - time.monotonic()) if outcome.error is None else 0.0
    looped = any(call.looped for call in functions.calls)
    checking, linearising = (points, instances * task.linearise_cost(1)[0]) if looped else (1, 1)
    least_squares = instances * task.n**2 * (task.n + functions.rows) / OPERATIONS_A_SECOND
    has_slopes = functions.gradient != "none" and max((linearising + 1) * probed.seconds, least_squares) < spare
    return checking * probed.seconds < spare, has_slopes


def _run_statuses(status: Array, points: Checked) -> Array:
    """A run that stopped by its own rule with no feasible point has given up."""
    gave_up = np.where(np.isfinite(points.f), int(Status.INFEASIBLE), int(Status.NOT_FINITE))
    return np.where((status == Status.CONVERGED) & ~points.feasible, gave_up, status)


def _best_runs(points: Checked) -> Array:
    """Each instance's first run with the least f among the feasible, or else among the least violating."""
    distance = np.where(points.feasible, -1.0, points.violation)
    best: Array = np.where(distance == distance.min(1, keepdims=True), points.f, np.inf).argmin(1)
    return best


def _verdicts(statuses: Array, of_best: Array, halt: Status | None) -> Array:
    """Each instance's status: that of its best run, unless any run was halted or found no bound."""
    for status in (Status.UNBOUNDED, halt):
        if status:
            of_best = np.where((statuses == status).any(1), int(status), of_best)
    return of_best


def _differentiable_answer(
    task: Task, params: Tensor | None, x: Tensor, f: Tensor, success: Tensor, sign: float
) -> tuple[Kkt, Tensor, Tensor, Tensor]:
    """The multipliers; x and the objective, tied to `params`; and where those have a derivative."""
    linearised = kkt_at(task, x[:, None])
    sensitivity = Sensitivity(task, x[:, None], linearised, success)
    with torch.enable_grad():
        x, f = Answer.apply(params, x, f, sensitivity)  # type: ignore[no-untyped-call]
        return linearised.on_host(), x, sign * (f + torch.where(f.isfinite(), 0.0, torch.nan)), sensitivity.defined


def _shown(f: Array, sign: float) -> Array:
    """The objective in the user's sense; NaN where no finite point was found."""
    return np.where(np.isfinite(f), sign * f, np.nan)


def _multipliers(task: Task, kkt: Kkt | None, x: Array) -> list[Array]:
    """The fields of `Multipliers`, for the points `x` [instances, n]."""
    p, m, n = task.functions.n_ineq, task.functions.rows - 1, task.n
    kkt = kkt or Kkt(np.full((len(x), m + 2 * n), np.nan), x, np.full(len(x), np.nan))
    found = kkt.multipliers.astype(x.dtype)
    return [found[:, :p], found[:, p:m], found[:, m : m + n], found[:, m + n :], kkt.residual.astype(x.dtype)]
