"""What the driver keeps of each run, whatever the method."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.points import Points
from ..base.records import apply, choose
from ..base.status import Status
from ..base.task import Task
from ..operators.archive import SLOTS

# An open side counts as infinity at the horizon, or so many times beyond the bounds and starting points given.
HORIZON, BEYOND_GIVEN = 1e15, 1e3
ABYSS_POWER = 0.75  # f has run off to minus infinity at this power of the largest number
CYCLES, NFEV, NJEV = range(3)  # the columns of the counts
FUN, VIOLATION, EVALUATIONS = range(3)  # of a history


class Ledger(NamedTuple):
    archive: Points  # [runs, slots]
    status: Tensor  # [runs]
    counts: Tensor  # [runs, 3]: cycles, nfev and njev

    @staticmethod
    def blank(task: Task) -> "Ledger":
        """Of runs that have evaluated nothing."""
        runs = len(task.low)
        f, infeasibility, violation = (task.low.new_full((runs, SLOTS), torch.inf) for _ in range(3))
        archive = Points(x=task.anchor().repeat(1, SLOTS, 1), f=f, infeasibility=infeasibility, violation=violation)
        status = torch.zeros(runs, dtype=torch.long, device=f.device)
        return Ledger(archive=archive, status=status, counts=status.new_zeros(runs, 3))

    def in_dtype(self, dtype: torch.dtype) -> "Ledger":
        """The core keeps its books in float64, whatever the dtype of the solve."""
        if self.archive.f.dtype == dtype:
            return self
        return self._replace(archive=apply(lambda tensor: tensor.to(dtype), self.archive))

    def summary(self) -> Tensor:
        """Each run's row [runs, 3] for the history: f, violation, and nfev + n * njev."""
        best, n = self.archive, self.archive.x.shape[2]
        evaluations = (self.counts[:, NFEV] + n * self.counts[:, NJEV]).to(best.f.dtype)
        return torch.stack([best.f[:, 0], best.violation[:, 0], evaluations], dim=-1)


class CycleLimits(NamedTuple):
    """What ends a run, beside the limits that need no look at it."""

    target: float  # minus infinity for none
    own_rule: bool  # whether the method may stop the run
    max_evals: float = torch.inf  # less those that are spent outside the cycles


def enter(ledger: Ledger, archive: Points, status: Tensor, cost: Tensor) -> Ledger:
    """Enter a cycle, which added `cost` [3] to the counts, for the live runs."""
    return choose(
        ledger.status == Status.RUNNING, Ledger(archive=archive, status=status, counts=ledger.counts + cost), ledger
    )


def judge(task: Task, archive: Points, converged: Tensor | None, target: float, far: Tensor | None) -> Tensor:
    """The status [runs] that each run has earned. `far` is the task's `horizon`."""
    f, feasible = archive.f[:, 0], archive.infeasibility[:, 0] == 0
    status = (torch.zeros_like(feasible) if converged is None else converged) * int(Status.CONVERGED)
    if far is not None:
        status = status.masked_fill(feasible & has_escaped(task, archive, far), Status.UNBOUNDED)
    return status.masked_fill(feasible & (f <= target), Status.TARGET)


def has_escaped(task: Task, archive: Points, far: Tensor) -> Tensor:
    """A mask [runs] of the runs whose best points have gone `far` [runs, n]."""
    limits, size = torch.finfo(archive.f.dtype), archive.x.abs()
    escaped: Tensor = (size[:, 0] > far).any(-1) | (archive.f[:, 0] < -(limits.max**ABYSS_POWER))
    if not task.functions.n_eq:
        return escaped
    # Rounding alone breaks an equality long before the horizon.
    rounded: Tensor = archive.violation <= limits.eps**0.5 * size.amax(-1)
    return escaped | ((size > far[:, None]).any(-1) & rounded).any(1)


def horizon(task: Task) -> Tensor | None:
    """Where a variable [runs, n] has run off to infinity, if any can."""
    bounds = torch.cat([task.low, task.high], dim=1)
    if not bounds.isinf().any():
        return None
    given = torch.cat([bounds.nan_to_num(0.0, 0.0, 0.0), task.x0], dim=1).abs().amax(1)
    return (BEYOND_GIVEN * given).clamp(min=HORIZON)
