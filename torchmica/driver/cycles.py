"""Which cycles each group of runs takes next, within the limits on cycles and evaluations."""

import math
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import torch

from ..base.status import Status
from .engine import Batch, Cycle, Piece
from .runs.history import record_of
from .runs.standings import NFEV, NJEV, Standings


@dataclass
class Group:
    """The runs that follow one of the method's courses."""

    batch: Batch
    course: int
    cycle: int
    spent: int  # nfev + n * njev of a run that is still going
    limit: Status | None = None  # the limit that the group has reached

    def drop_finished(self, every_one: bool) -> bool:
        """Leave out finished runs, and tell whether any run goes on."""
        batch = self.batch.without_finished(every_one)
        self.batch = batch or self.batch
        return batch is not None


@dataclass(frozen=True)
class CyclePlanner:
    piece: Piece
    max_cycles: float
    one_by_one: bool  # a callback must see every cycle

    def fork(self, group: Group) -> list[Group]:
        """Where the method lets each run choose its course, split the runs by their choices."""
        method, task = self.piece.method, self.piece.task
        if not method.forks(task, group.cycle, group.course):
            return [group]
        group.drop_finished(every_one=True)
        batch, parts = group.batch, []
        courses = np.array(method.choose_courses(batch.state(), task.of_runs(batch.rows.cpu().numpy())))
        for course in sorted(set(courses.tolist())):
            index = torch.from_numpy(np.flatnonzero(courses == course)).to(task.low.device)
            parts.append(Group(batch.select(index), course=course, cycle=group.cycle, spent=group.spent))
        return parts

    def part_by_budget(self, group: Group, standings: Standings) -> list[Group]:
        """Where runs spend unequally, those that cannot afford the next cycle leave the others."""
        method, task, most = self.piece.method, self.piece.task, self.piece.limits.max_evals
        if most == math.inf or not (method.spends_unequally(task) or task.has_open_side()):  # far points are probed
            return [group]
        stages = next(method.schedule(task, group.cycle, group.course))
        rows = group.batch.rows.cpu().numpy()
        counts, is_going = standings.counts.cpu().numpy()[rows], standings.status.cpu().numpy()[rows] == Status.RUNNING
        spent = counts[:, NFEV] + task.n * counts[:, NJEV]
        is_out = spent + sum(stage.nfev + task.n * stage.njev for stage in stages) > most
        masks = [mask for mask in (is_going & is_out, is_going & ~is_out) if mask.any()]
        batches = [
            group.batch.select(torch.from_numpy(np.flatnonzero(mask)).to(task.low.device)) if masks[1:] else group.batch
            for mask in masks
        ]
        return [
            replace(group, batch=batch, spent=int(spent[mask].max()))
            for batch, mask in zip(batches, masks, strict=True)
        ]

    def next_cycles(self, group: Group) -> list[Cycle]:
        """The cycles to run at once, up to a limit or a change of shapes. If there are none, `group.limit` is set."""
        method, task, cycles, spent = self.piece.method, self.piece.task, list[Cycle](), group.spent
        span, n = 1 if self.one_by_one else group.batch.span(group.cycle), task.n
        known, nfev, njev = None, 0, 0
        for number, stages in enumerate(islice(method.schedule(task, group.cycle, group.course), span), group.cycle):
            if stages is not known:
                known, nfev, njev = stages, sum(stage.nfev for stage in stages), sum(stage.njev for stage in stages)
            spent += nfev + n * njev
            limit = self._limit(number, spent)
            if limit or (cycles and not stages[0].keeps_shapes):
                group.limit = None if cycles else limit
                break
            cycles.append(Cycle(stages, nfev, njev, record_of(number + 1)))
            if stages[-1].has_variable_cost and self.piece.limits.max_evals < math.inf:
                break
        return cycles

    def share_done(self, group: Group) -> float:
        return max(group.cycle / (self.max_cycles or math.inf), group.spent / self.piece.limits.max_evals)

    def _limit(self, cycle: int, spent: int) -> Status | None:
        """What forbids the cycle of that number, after which a run would have `spent` so much."""
        if cycle >= self.max_cycles:
            return Status.MAX_CYCLES
        return Status.MAX_EVALS if spent > self.piece.limits.max_evals else None
