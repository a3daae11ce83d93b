"""The loop over cycles for one piece of a solve. It alone decides when to stop."""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from ..base.records import apply
from ..base.status import Status
from .accounts import Part
from .checkpoint import Checkpoint, Cohort, Snapshot
from .engine import Batch, Books, Cycle, Engine, Piece
from .history import History, record_of
from .ledger import Ledger
from .settings import Settings
from .watch import Interrupt, Watcher


@dataclass
class Solve:
    """What the pieces of one solve share."""

    settings: Settings
    reserve: int  # evaluations of `max_evals` that are spent outside the cycles
    engine: Engine
    interrupt: Interrupt
    watcher: Watcher
    halt: Status | None = None  # set when the whole solve must end
    error: Exception | None = None


@dataclass
class Group:
    """The runs that follow one of the method's plans."""

    batch: Batch
    course: int
    cycle: int
    spent: int  # nfev + n * njev of a run that is still going
    limit: Status | None = None  # that it has reached


class Loop:
    def __init__(self, solve: Solve, piece: Piece, checkpoint: Checkpoint | None) -> None:
        self.solve, self.settings, self.piece, self.checkpoint = solve, solve.settings, piece, checkpoint
        self.clock = piece.task.functions.clock
        self.max_cycles = self.settings.max_cycles if self.settings.limited else piece.method.default_cycles(piece.task)
        resumed = checkpoint.load() if checkpoint else None
        self.books, self.groups = self._resume(*resumed) if resumed else self._start()
        self.whole: Snapshot | None = None  # the last one with no work left out
        self._keep_snapshot()

    def run(self) -> Part:
        """The accounts of the piece, and the cycles of their history."""
        solve = self.solve
        try:
            while (status := solve.halt or self._advance()) is None:
                pass
        except KeyboardInterrupt:
            if solve.interrupt.seen:
                raise
            status = solve.halt = Status.INTERRUPTED
        except Exception as error:
            status, solve.halt, solve.error = Status.ERROR, Status.ERROR, error
        self._save()
        return self._close(status)

    def _start(self) -> tuple[Books, list[Group]]:
        books, (batch,) = self.solve.engine.start(self.piece)
        self._refund(books.ledger, batch.rows)
        return books, [Group(batch, course=0, cycle=0, spent=self.piece.method.init_cost(self.piece.task))]

    def _resume(self, snapshot: Snapshot, history: Tensor) -> tuple[Books, list[Group]]:
        engine, cohorts = self.solve.engine, snapshot.cohorts
        books = Books(snapshot.ledger, History(history.transpose(0, 1).contiguous()))
        books, batches = engine.resume(self.piece, books, [(cohort.rows, cohort.state) for cohort in cohorts])
        engine.work = snapshot.work
        groups = [Group(batch, at.course, at.cycle, at.spent) for batch, at in zip(batches, cohorts, strict=True)]
        return books, groups

    def _advance(self) -> Status | None:
        """Run some cycles of the groups that are farthest behind, unless something says why not."""
        self.groups = [group for group in self.groups if self._drop_finished(group, self.solve.watcher.sees_each_cycle)]
        if not (going := [group for group in self.groups if group.limit is None]):
            return Status.CONVERGED  # for no run, as each has a status or a limit of its own
        if self.solve.interrupt.seen:
            self.solve.halt = Status.INTERRUPTED
            return Status.INTERRUPTED
        behind = min(group.cycle for group in going)
        groups = [part for group in going if group.cycle == behind for part in self._fork(group)]
        plans = [(group, cycles) for group in groups if (cycles := self._plan(group))]
        if not plans:
            return None
        if self.clock.due():
            return Status.MAX_TIME
        for group, cycles in plans:
            self._run(group, cycles)
        self._keep_snapshot()
        if self.checkpoint and self.checkpoint.is_due():
            self._save()
        self._report(max((group for group, _ in plans), key=lambda group: len(group.batch.rows)))
        return self.solve.halt

    def _drop_finished(self, group: Group, every_one: bool) -> bool:
        """Tell whether any run goes on."""
        batch = group.batch.without_finished(every_one)
        group.batch = batch or group.batch
        return batch is not None

    def _fork(self, group: Group) -> list[Group]:
        """Where the method lets each run choose its plan, part the runs by their choices."""
        method, task = self.piece.method, self.piece.task
        if not method.forks(task, group.cycle, group.course):
            return [group]
        self._drop_finished(group, every_one=True)
        batch, parts = group.batch, []
        courses = np.array(method.choose_courses(batch.state(), task.of_runs(batch.rows.cpu().numpy())))
        for course in sorted(set(courses.tolist())):
            index = torch.from_numpy(np.flatnonzero(courses == course)).to(task.low.device)
            parts.append(Group(batch.select(index), course, group.cycle, group.spent))
        self.groups = [other for other in self.groups if other is not group] + parts
        return parts

    def _plan(self, group: Group) -> list[Cycle]:
        """The next cycles, up to a limit or a change of shapes. If a limit allows none, the group is marked."""
        method, task, cycles, spent = self.piece.method, self.piece.task, list[Cycle](), group.spent
        span, n = group.batch.span(group.cycle), task.n
        span = 1 if self.solve.watcher.sees_each_cycle and task.low.is_cpu else span
        known, nfev, njev = None, 0, 0
        for number, stages in enumerate(islice(method.schedule(task, group.cycle, group.course), span), group.cycle):
            if stages is not known:
                known, nfev, njev = stages, sum(stage.nfev for stage in stages), sum(stage.njev for stage in stages)
            spent += nfev + n * njev
            limit = self._limit(number, spent)
            if limit or (cycles and not stages[0].steady):
                group.limit = None if cycles else limit
                break
            cycles.append(Cycle(stages, nfev, njev, record_of(number + 1)))
        return cycles

    def _limit(self, cycle: int, spent: int) -> Status | None:
        """What forbids the cycle of that number, after which a run would have `spent` so much."""
        if self.max_cycles is not None and cycle >= self.max_cycles:
            return Status.MAX_CYCLES
        return Status.MAX_EVALS if spent + self.solve.reserve > (self.settings.max_evals or math.inf) else None

    def _run(self, group: Group, cycles: list[Cycle]) -> None:
        if not cycles[0].stages[0].steady:  # finished runs are not worth new arrays
            self._drop_finished(group, every_one=True)
        self.books.history.make_room(max(cycle.record for cycle in cycles))
        cycles = cycles[: group.batch.advance(cycles)]
        group.cycle += len(cycles)
        group.spent += sum(cycle.nfev for cycle in cycles) + self.piece.task.n * sum(cycle.njev for cycle in cycles)
        self._refund(self.books.ledger, group.batch.rows, group.cycle)

    def _refund(self, ledger: Ledger, rows: Tensor, cycle: int = 0) -> None:
        """Take the calls that the deadline cut short off the counts of those `rows` that went through `cycle`."""
        while self.clock.skipped:
            done, asked, jacobian = self.clock.skipped.pop()
            each, charged = asked // len(rows), ledger.counts[rows, 0] == cycle
            missed = (each * torch.arange(1, len(rows) + 1, device=rows.device) - done).clamp(0, each) * charged
            ledger.counts[rows] -= missed[:, None] * rows.new_tensor([0, 1, jacobian])

    def _report(self, shown: Group) -> None:
        if self.clock.cut and not self.solve.watcher.sees_each_cycle:
            return
        shares = [shown.cycle / (self.max_cycles or math.inf), shown.spent / (self.settings.max_evals or math.inf)]
        if self.solve.watcher.report(shown.batch, shown.cycle, self._ledger, max(shares)):
            self.solve.halt = Status.CALLBACK

    def _ledger(self) -> Ledger:
        """In the dtype of the solve."""
        ledger, dtype = self.books.ledger, self.piece.task.low.dtype
        if ledger.archive.f.dtype == dtype:
            return ledger
        return ledger._replace(archive=apply(lambda tensor: tensor.to(dtype), ledger.archive))

    def _close(self, status: Status) -> Part:
        """The runs that are still going get their group's limit, or else `status`."""
        accounts, cycles = self.books.history.accounts(self.books.ledger, self.piece.task.low.dtype)
        for group in self.groups:
            rows = group.batch.rows.cpu().numpy()
            accounts.status[rows[accounts.status[rows] == Status.RUNNING]] = group.limit or status
        return accounts, cycles

    def _keep_snapshot(self) -> None:
        """A copy, since the engines write in place, and an exception or the deadline may leave a cycle half done."""
        if self.checkpoint and not self.clock.cut:
            cohorts = [Cohort(g.course, g.cycle, g.spent, g.batch.rows, g.batch.state()) for g in self.groups]
            copies = [apply(torch.clone, cohort) for cohort in cohorts]
            self.whole = Snapshot(copies, apply(torch.clone, self._ledger()), self.solve.engine.work)

    def _save(self) -> None:
        if self.checkpoint and self.whole:
            accounts, _ = self.books.history.accounts(self.whole.ledger, self.piece.task.low.dtype)
            self.checkpoint.save(self.whole, torch.from_numpy(accounts.history))
