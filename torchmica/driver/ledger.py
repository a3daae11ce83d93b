"""What the driver keeps of each run, whatever the method."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..points import Points
from ..records import apply, choose
from ..status import Status
from ..task import Task


class Ledger(NamedTuple):
    archive: Points  # [runs, slots]
    status: Tensor  # [runs]
    counts: Tensor  # [runs, 3]: cycles, nfev and njev

    def write(self, rows: Tensor, part: "Ledger") -> "Ledger":
        """With the entries `rows` [k] replaced by `part`."""
        return apply(lambda old, new: old.index_copy(0, rows, new), self, part)

    def close(self, status: Status) -> "Ledger":
        """With `status` for the runs that are still going."""
        return self._replace(status=torch.where(self.status == Status.RUNNING, status, self.status))


class Trace(NamedTuple):
    """Each run's best point after some cycles."""

    cycles: Tensor  # [records]
    rows: Tensor  # [runs, records, 3]: f, violation, and nfev + n * njev


def is_recorded(cycle: int) -> bool:
    """Cycles with at most two significant digits: 461 of the first million."""
    return len(str(cycle).rstrip("0")) <= 2


def trace_row(ledger: Ledger) -> Tensor:
    best, n = ledger.archive, ledger.archive.x.shape[2]
    evaluations = (ledger.counts[:, 1] + n * ledger.counts[:, 2]).to(best.f.dtype)
    return torch.stack([best.f[:, 0], best.violation[:, 0], evaluations], dim=-1)


class Terms(NamedTuple):
    """What a cycle costs and what ends a run. They are tensors, so that other limits compile nothing."""

    cost: Tensor  # [runs, 3], as in `Ledger.counts`
    target: Tensor  # [runs]: -inf for none
    own_rule: Tensor  # [runs]: whether the method may stop the run
    far: Tensor | None  # [runs, n]: where an open side counts as infinity


def enter(ledger: Ledger, task: Task, archive: Points, converged: Tensor | None, terms: Terms) -> Ledger:
    """Enter a cycle for the live runs."""
    new = Ledger(archive, judge(task, archive, converged, terms), ledger.counts + terms.cost)
    return choose(ledger.status == Status.RUNNING, new, ledger)


def judge(task: Task, archive: Points, converged: Tensor | None, terms: Terms) -> Tensor:
    """The status [runs] that each run has earned."""
    f, feasible, far = archive.f[:, 0], archive.f2[:, 0] == 0, terms.far
    stopped = torch.zeros_like(feasible) if converged is None else converged & terms.own_rule
    status = stopped * int(Status.CONVERGED)
    if far is not None:
        escaped = (archive.x[:, 0].abs() > far).any(-1) | (f < -(torch.finfo(f.dtype).max ** 0.75))
        if task.functions.n_eq:  # rounding alone breaks an equality long before the horizon
            size = archive.x.abs()
            rounded = archive.violation <= torch.finfo(f.dtype).eps ** 0.5 * size.amax(-1)
            escaped = escaped | ((size > far[:, None]).any(-1) & rounded).any(1)
        status = status.masked_fill(feasible & escaped, Status.UNBOUNDED)
    return status.masked_fill(feasible & (f <= terms.target), Status.TARGET)


def horizon(task: Task) -> Tensor | None:
    """Where a variable [runs, n] has run off to infinity, if any can."""
    bounds = torch.cat([task.low, task.high], dim=1)
    if not bounds.isinf().any():
        return None
    known = torch.cat([bounds.nan_to_num(0.0, 0.0, 0.0), task.x0], dim=1).abs().amax(1)
    return torch.maximum(1e3 * known, torch.full_like(known, 1e15))
