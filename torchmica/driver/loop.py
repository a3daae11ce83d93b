"""The loop over cycles for one piece of a solve. However it ends, the work is kept."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.pending import Evaluation
from ..base.status import Status
from ..base.system.storage import BadFileError
from ..model.task import Task
from .checkpoints.checkpoint import Checkpoint
from .cycles import CyclePlanner, Group
from .engine import Batch, Cycle, Engine
from .partial_cycle import enter_evaluations
from .plan import Plan
from .ranks import Ranks
from .runs.results import PieceResults
from .runs.standings import NFEV, Standings
from .settings import Settings
from .spot_check import SpotCheck
from .stops import Stops
from .watch import Watcher


class Job(NamedTuple):
    task: Task  # with one run for each instance
    settings: Settings
    plan: Plan
    engine: Engine
    ranks: Ranks
    stops: Stops
    result_device: torch.device | None  # of what the user is given, if that is not where the task is
    sign: float  # -1 when maximising
    reserve: int  # evaluations of `max_evals` that are spent outside the cycles
    first_evaluations: Callable[[], list[Evaluation]]  # those that were evaluated before the solve
    spot_check: SpotCheck


class Loop:
    def __init__(self, job: Job, watcher: Watcher, planner: CyclePlanner, checkpoint: Checkpoint | None) -> None:
        self.engine, self.stops, self.spot_check, self.watcher = job.engine, job.stops, job.spot_check, watcher
        self.piece, self.planner, self.checkpoint = planner.piece, planner, checkpoint
        self.runner, self.groups = self.engine.open(self.piece), list[Group]()
        self.advancing_rows: Tensor | None = None  # those that the pending calls are of, after the first sample
        self.is_between_cycles = False  # no cycle is half done
        self.last_batch: Batch | None = None  # which is kept after its runs have finished

    def run(self, first_evaluations: Callable[[], list[Evaluation]] | None) -> PieceResults:
        """The results of the piece. The first run gets the `first_evaluations` if it should get no other."""
        try:
            with self.checkpoint.saving_within_cycles() if self.checkpoint else contextlib.nullcontext():
                status = self._begin()
                while status is None:
                    status = self._advance()
        except BadFileError:
            raise
        except BaseException as stop:
            status = self.stops.caught(stop)
            rows = self.piece.all_rows() if self.advancing_rows is None else self.advancing_rows
            enter_evaluations(self.runner.log.standings, self.piece, rows, self.stops.pending.entries)
        self.stops.pending.entries.clear()
        self.stops.pending.receipts = None
        if self.checkpoint and self.is_between_cycles:
            self.checkpoint.copy(self.groups, self.runner.log, self.engine.work)
        standings, has_begun = self.runner.log.standings, self.groups or self.advancing_rows is not None
        if first_evaluations and not (has_begun and standings.counts[0, NFEV]):
            enter_evaluations(standings, self.piece, self.piece.all_rows()[:1], first_evaluations(), counted=False)
        if self.checkpoint:
            self.checkpoint.save(self.runner.log)
        return self._close(status)

    def _begin(self) -> Status | None:
        """Resume or start, unless the solve has been halted. A function that has raised is not called again."""
        snapshot = self.checkpoint.load() if self.checkpoint and self.stops.halt != Status.ERROR else None
        self.stops.pending.receipts = self.checkpoint.receipts if self.checkpoint else None
        if snapshot:
            self.runner, self.engine.work = self.engine.open(self.piece, snapshot.log), snapshot.work
            self.groups = [stored.as_group(self.runner, self.piece) for stored in snapshot.stored_groups]
            if self.checkpoint and self.checkpoint.receipts:
                self.checkpoint.copy(self.groups, self.runner.log, self.engine.work)
        elif self.stops.halt:
            return self.stops.halt
        else:
            self._start()
        for group in self.groups:
            self.is_between_cycles = group.batch.can_store_mid_cycle
            group.batch.begin()
        self._end_cycle()
        return None

    def _start(self) -> None:
        cost = self.piece.method.init_cost(self.piece.task)
        self.groups = [Group(self.runner.start(), course=0, cycle=0, spent=cost)]

    def _advance(self) -> Status | None:
        """Run some cycles of the groups that are farthest behind, unless something says why not."""
        self.groups = [group for group in self.groups if group.drop_finished(self.watcher.sees_each_cycle)]
        if not (going := [group for group in self.groups if group.limit is None]):
            return Status.CONVERGED  # no run gets this, as each has a status or a limit of its own
        if self.stops.halt:
            return self.stops.halt
        behind = min(group.cycle for group in going)
        due = [part for group in going if group.cycle == behind for part in self.planner.fork(group)]
        due = [part for group in due for part in self.planner.part_by_budget(group, self.runner.log.standings)]
        self.groups = [group for group in self.groups if group.limit or group.cycle != behind] + due
        if not (plans := [(group, cycles) for group in due if (cycles := self.planner.next_cycles(group))]):
            return None
        if self.stops.is_due():
            return self.stops.halt or Status.MAX_TIME
        for group, cycles in plans:
            self._run(group, cycles)
        self._end_cycle()
        shown = max((group for group, _ in plans), key=lambda group: len(group.batch.rows))
        if self.watcher.report(shown.batch, shown.cycle, self._standings, self.planner.share_done(shown)):
            self.stops.halt = Status.CALLBACK
        if self.spot_check.is_due() and self.spot_check.finds_fault(self._standings()):
            self.stops.halt = Status.MAX_TIME
        return None

    def _run(self, group: Group, cycles: list[Cycle]) -> None:
        if not cycles[0].stages[0].keeps_shapes:  # finished runs are not worth new arrays
            group.drop_finished(every_one=True)
        self.runner.log.history.make_room(max(cycle.record for cycle in cycles))
        self.advancing_rows, self.is_between_cycles = group.batch.rows, group.batch.can_store_mid_cycle
        group.batch.advance(cycles)
        self.stops.pending.entries.clear()
        group.cycle += len(cycles)
        group.spent += sum(cycle.nfev for cycle in cycles) + self.piece.task.n * sum(cycle.njev for cycle in cycles)

    def _end_cycle(self) -> None:
        self.stops.pending.entries.clear()
        self.last_batch = self.groups[0].batch if self.groups else self.last_batch
        if self.checkpoint:
            self.checkpoint.keep(self.groups, self.runner.log, self.engine.work)
        self.is_between_cycles = True

    def _standings(self) -> Standings:
        return self.runner.log.standings.in_dtype(self.piece.task.low.dtype)

    def _close(self, status: Status) -> PieceResults:
        """The runs that are still going get their group's limit, or else `status`."""
        log = self.runner.log
        part = log.history.results(log.standings, self.piece.task.low.dtype)
        statuses = part.results.status
        for group in self.groups:
            if group.limit:
                rows = group.batch.rows.cpu().numpy()
                statuses[rows[statuses[rows] == Status.RUNNING]] = group.limit
        statuses[statuses == Status.RUNNING] = status
        if self.last_batch and self.is_between_cycles and self.spot_check.ends:
            return part._replace(ends=self.spot_check.search_ends(self.last_batch, part.results, self.piece.task))
        return part
