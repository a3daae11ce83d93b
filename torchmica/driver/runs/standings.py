"""What the driver keeps of each run, whatever the method."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...base.points import Points
from ...base.records import apply, choose, select
from ...base.status import Status
from ...model.task import Task
from ...model.tasks import with_model
from ...operators.archive import SLOTS
from ...search.horizon import horizon_of
from .unbounded import PROBES, far_slots, is_in_abyss, keeps_falling, probes

CYCLES, NFEV, NJEV = range(3)  # the columns of the counts
FUN, VIOLATION, EVALUATIONS = range(3)  # of a history


class Standings(NamedTuple):
    archive: Points  # [runs, slots]
    status: Tensor  # [runs]
    counts: Tensor  # [runs, 3]: cycles, nfev and njev

    @staticmethod
    def blank(task: Task) -> "Standings":
        """Of runs that have evaluated nothing."""
        runs = len(task.low)
        f, infeasibility, violation = (task.low.new_full((runs, SLOTS), torch.inf) for _ in range(3))
        archive = Points(x=task.anchor().repeat(1, SLOTS, 1), f=f, infeasibility=infeasibility, violation=violation)
        status = torch.zeros(runs, dtype=torch.long, device=f.device)
        return Standings(archive=archive, status=status, counts=status.new_zeros(runs, 3))

    def in_dtype(self, dtype: torch.dtype) -> "Standings":
        """The core keeps the standings in float64, whatever the dtype of the solve."""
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


def enter(standings: Standings, archive: Points, status: Tensor, cost: Tensor) -> Standings:
    """Enter a cycle, which added `cost` [3] to the counts, for the live runs."""
    return choose(
        standings.status == Status.RUNNING,
        Standings(archive=archive, status=status, counts=standings.counts + cost),
        standings,
    )


def judge(task: Task, archive: Points, converged: Tensor | None, target: float, far: Tensor | None = None) -> Tensor:
    """The status [runs] that each run has earned.

    Given `far`, the task's `horizon`, it probes the runs that have passed it. `judge_far_runs` also counts the probes.
    """
    f, feasible = archive.f[:, 0], archive.infeasibility[:, 0] == 0
    status = (torch.zeros_like(feasible) if converged is None else converged) * int(Status.CONVERGED)
    if far is not None:
        status = status.masked_fill(_find_unbounded(task, archive, far, feasible)[0], Status.UNBOUNDED)
    return status.masked_fill(feasible & (f <= target), Status.TARGET)


def horizon(task: Task) -> Tensor | None:
    """Where a variable [runs, n] has run off to infinity, if any can."""
    return horizon_of(task) if task.has_open_side() else None


def judge_far_runs(standings: Standings, rows: Tensor, task: Task, far: Tensor, max_evals: float) -> None:
    """Mark those of the runs at `rows` that are unbounded. `task` and its horizon `far` have all runs."""
    rows = rows[standings.status[rows] != Status.TARGET]
    archive, counts = select(standings.archive, rows), standings.counts[rows]
    affords = counts[:, NFEV] + task.n * counts[:, NJEV] + PROBES <= max_evals
    is_unbounded, was_probed = _find_unbounded(select(task, rows), archive, far[rows], affords)
    standings.counts[rows, NFEV] += PROBES * was_probed
    standings.status[rows[is_unbounded]] = int(Status.UNBOUNDED)


def _find_unbounded(task: Task, archive: Points, far: Tensor, may_probe: Tensor) -> tuple[Tensor, Tensor]:
    """Masks [runs] of the runs that are unbounded, and of those that it has probed."""
    is_unbounded = is_in_abyss(archive)
    is_probed = far_slots(task, archive, far).any(1) & may_probe & ~is_unbounded
    if len(index := is_probed.nonzero()[:, 0]):
        task = with_model(select(task, index), pending=None)  # whose entries are for whole batches
        x = probes(task, select(archive, index), far[index])
        is_unbounded[index] = keeps_falling(task, x, task.values(x))
    return is_unbounded, is_probed
