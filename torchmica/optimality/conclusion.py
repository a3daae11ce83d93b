"""From the driver's ledger to a `Result`: check each run's point, pick the best, and explain."""

import time
from typing import Any

import torch
from torch import Tensor

from ..adapt.probe import Probed
from ..base.points import Points, first_best
from ..base.records import apply
from ..base.status import Status
from ..base.task import Task
from ..driver.drive import Outcome
from ..operators.archive import distinct
from ..problem import Problem
from ..report.messages import explain
from ..result import Archive, Constraints, History, Multipliers, Result, Runs, assemble
from .implicit import Answer, Sensitivity
from .kkt import Kkt, kkt_at


def closing_cost(task: Task) -> int:
    """The most that `conclude` adds to a run's nfev + n * njev."""
    nfev, njev = task.linearise_cost(task.functions.gradient != "none")
    return 1 + nfev + task.n * njev


def conclude(problem: Problem, probed: Probed, outcome: Outcome, info: dict[str, Any], derive: bool) -> Result:
    """Evaluations that belong to no one run are charged to the first, of the solve or of its instance."""
    task, sign = probed.task, -1.0 if problem.maximize else 1.0
    instances, m, n = len(task.low), task.functions.rows - 1, task.n
    ledger = apply(lambda tensor: tensor.unflatten(0, (instances, -1)), outcome.ledger)
    points = Points(*[part[:, :, 0] for part in ledger.archive])
    cycles, nfev, njev = ledger.counts.clone().unbind(-1)
    nfev[0, 0] += probed.nfev
    njev[0, 0] += probed.njev

    spare = max(0.4, task.functions.clock.deadline - time.monotonic())

    def affordable(calls: int) -> bool:
        """A function that raised is not called again, nor a slow one after the deadline."""
        return outcome.error is None and calls * probed.seconds < spare

    looped = any(call.looped for call in task.functions.calls)
    checks, slopes = affordable(points.f.numel() if looped else 1), task.linearise_cost(1)
    has_slopes = task.functions.gradient != "none" and affordable((instances * slopes[0] if looped else 1) + 1)
    has_slopes = has_slopes and instances * n * n * (n + m) < 1e9 * spare  # about what the least squares take
    task.functions.clock.deadline = torch.inf
    values = points.x.new_full((*points.f.shape, 1 + m), torch.nan)
    if checks:  # with the user's own functions, uncompiled
        values = task.values(points.x)
        points = task.grade(points.x, values)
        nfev += 1

    finite = points.f.isfinite()
    gave_up = (ledger.status == Status.CONVERGED) & ~points.feasible
    status = ledger.status.masked_fill(gave_up, Status.INFEASIBLE).masked_fill(gave_up & ~finite, Status.NOT_FINITE)
    index = first_best(points.f, torch.where(points.feasible, -1.0, points.violation))
    best, values = points.take(index), values.take_along_dim(index[..., None], dim=1)
    verdict = status.gather(1, index)[:, 0]
    verdict = verdict.masked_fill((status == Status.UNBOUNDED).any(1), Status.UNBOUNDED)
    if outcome.halt:
        verdict = verdict.masked_fill((status == outcome.halt).any(1), outcome.halt)
    success = best.feasible[:, 0] & (verdict != Status.UNBOUNDED)

    x, f, differentiable = best.x[:, 0].contiguous(), best.f[:, 0], torch.zeros_like(success)
    kkt = None
    if has_slopes or (derive and outcome.error is None):
        kkt = kkt_at(task, best.x)
        nfev[:, 0] += slopes[0]
        njev[:, 0] += slopes[1]
    if derive and kkt:
        sensitivity = Sensitivity(task, best.x, kkt, success)
        differentiable = sensitivity.defined
    violated = (task.excess(values) > 0)[:, 0]
    active = kkt.active[:, :m] & ~violated if kkt else torch.zeros_like(violated)
    constraints = Constraints(values[:, 0, 1:], active, violated)

    with torch.set_grad_enabled(derive):
        if derive and kkt:
            x, f = Answer.apply(problem.params, x, f, sensitivity)  # type: ignore[no-untyped-call]
        fun = _shown(f, sign)
    trace, archive = outcome.trace.rows.unflatten(0, (instances, -1)), ledger.archive
    parts = {
        "x": x,
        "fun": fun,
        "violation": best.violation[:, 0],
        "success": success,
        "status": verdict,
        "differentiable": differentiable,
        "runs": Runs(
            points.x.contiguous(), _shown(points.f, sign), points.violation, points.feasible, status, cycles, nfev, njev
        ),
        "multipliers": _multipliers(task, kkt, x.new_full((instances, m + 2 * n), torch.nan)),
        "constraints": constraints,
        "history": History(
            outcome.trace.cycles.to(x.device).expand(instances, -1),
            sign * trace[..., 0],
            trace[..., 1],
            trace[..., 2].long(),
        ),
        "archive": Archive(
            archive.x,
            sign * archive.f,
            archive.violation,
            archive.f2,
            distinct(outcome.ledger.archive).view_as(archive.f),
        ),
    }
    messages: Any = explain(verdict, best, constraints, info)
    if problem.params is None:
        parts, messages = ({name: apply(lambda tensor: tensor[0], part) for name, part in parts.items()}, messages[0])
    return assemble(parts | {"message": messages, "info": info})


def _shown(f: Tensor, sign: float) -> Tensor:
    """The objective in the user's sense; NaN where no finite point was found."""
    return sign * (f + torch.where(f.isfinite(), 0.0, torch.nan))


def _multipliers(task: Task, kkt: Kkt | None, blank: Tensor) -> Multipliers:
    sizes = [task.functions.n_ineq, task.functions.n_eq, task.n, task.n]
    found, residual = (kkt.multipliers, kkt.residual) if kkt else (blank, blank[:, 0])
    ineq, eq, lower, upper = found.to(blank.dtype).split(sizes, dim=1)
    return Multipliers(ineq, eq, lower, upper, residual.to(blank.dtype))
