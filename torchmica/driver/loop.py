"""The loop over cycles for one batch of runs. It alone reads from the device."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..methods.base import Stage
from ..records import select
from ..rng import Key
from ..status import Status
from ..task import Task
from .checkpoint import Checkpoint, Snapshot
from .engine import Engine
from .graphs import tidy
from .ledger import Ledger, Terms, Trace, horizon, is_recorded, trace_row
from .settings import Settings
from .watch import Interrupt, Progress, headline, observe

GPU_BLOCK = 10  # cycles between reads; on a CPU a read is free
DROP_WORTH = 3e-3  # the estimated eager seconds of a cycle that finished runs must waste


@dataclass
class Solve:
    """What the pieces of one solve share."""

    settings: Settings
    sign: float  # -1 when maximising
    reserve: int  # evaluations of `max_evals` that are spent outside the cycles
    started: float
    engine: Engine
    interrupt: Interrupt
    show: Callable[[float | None, str], None] | None
    pieces: int = 1
    piece: int = 0
    halt: Status | None = None  # set when the whole solve must end
    error: Exception | None = None


class Loop:
    def __init__(self, solve: Solve, task: Task, runs: Tensor, checkpoint: Checkpoint | None) -> None:
        """`runs` [runs] numbers the runs, and so selects their random sequences."""
        self.solve, self.settings, self.method = solve, solve.settings, solve.settings.method
        self.whole_task, self.checkpoint, self.clock = task, checkpoint, task.functions.clock
        self.on_cpu = task.low.device.type == "cpu"
        self.target = -math.inf if self.settings.target is None else solve.sign * self.settings.target
        self.own_rule = not self.settings.limited and self.settings.target is None
        self.max_cycles = self.settings.max_cycles if self.settings.limited else self.method.default_cycles(task)
        self.whole_horizon, self.shown = horizon(task), 0.0
        self.horizon = self.whole_horizon
        self.arithmetic = 0.0  # the part of the last cycle's work that grows with the runs
        self.terms: dict[tuple[int, ...], Terms] = {}  # for the present batch
        resumed = checkpoint.load() if checkpoint else None
        self.now, trace = resumed or self._start(task, runs)
        self.cycles, self.trace = trace.cycles.tolist(), list(trace.rows.unbind(1))
        self.whole = None if self.clock.cut else self.now  # the last snapshot with no work left out
        self._rebatch()

    def run(self) -> tuple[Ledger, Trace]:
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
        ledger = self._merged()
        self._record(trace_row(ledger))
        return ledger.close(status), self._trace(self.now.cycle)

    def _start(self, task: Task, runs: Tensor) -> tuple[Snapshot, Trace]:
        key, spent = Key.start(self.settings.seed, runs), self.method.init_cost(task)
        state, ledger = self.solve.engine.start(self.method, key, task, self._terms(task, 0, spent, 0))
        ledger = self._refund(ledger, ledger.counts[:, 0] == 0)
        snapshot = Snapshot(0, spent, 0.0, torch.arange(len(runs), device=runs.device), state, ledger, ledger)
        return snapshot, Trace(torch.zeros(1, dtype=torch.long), trace_row(ledger)[:, None])

    def _advance(self) -> Status | None:
        """Run one cycle, unless something says why not."""
        now, task, settings = self.now, self.task, self.settings
        if self.on_cpu or now.cycle % GPU_BLOCK == 0:
            if not self._drop_finished():
                return Status.CONVERGED
            now, task = self.now, self.task
        stages = self.method.stages(task, now.cycle)
        nfev, njev = sum(stage.nfev for stage in stages), sum(stage.njev for stage in stages)
        cost = nfev + task.n * njev
        if self.solve.interrupt.seen:
            self.solve.halt = Status.INTERRUPTED
            return Status.INTERRUPTED
        if self.max_cycles is not None and now.cycle >= self.max_cycles:
            return Status.MAX_CYCLES
        if settings.max_evals is not None and now.spent + cost + self.solve.reserve > settings.max_evals:
            return Status.MAX_EVALS
        if self.clock.due():
            return Status.MAX_TIME

        work, terms = self._weigh(stages, cost), self._terms(task, 1, nfev, njev)
        state, tally, row = self.solve.engine.cycle(self.method, stages, now.state, task, now.tally, terms)
        if self.clock.skipped:
            row = trace_row(tally := self._refund(tally, now.tally.status == Status.RUNNING))
        self.now = Snapshot(now.cycle + 1, now.spent + cost, now.work + work, now.rows, state, tally, now.ledger)
        if is_recorded(self.now.cycle):
            self._record(row)
        if not self.clock.cut:
            self.whole = self.now
        looks = self.on_cpu or self.now.cycle % GPU_BLOCK == 0 or self.now.cycle == self.max_cycles
        return self._report() if looks else None

    def _terms(self, task: Task, *cost: int) -> Terms:
        """For a cycle that costs so many cycles, `nfev` and `njev`."""
        if cost not in self.terms:
            target = task.low.new_ones(len(task.low)) * self.target  # one beyond float32 becomes infinite
            counts = torch.tensor(cost, device=target.device).repeat(len(target), 1)
            own_rule = torch.full_like(target, self.own_rule, dtype=torch.bool)
            self.terms[cost] = Terms(counts, target, own_rule, self.horizon)
        return self.terms[cost]

    def _refund(self, ledger: Ledger, charged: Tensor) -> Ledger:
        """Take what the deadline cut off the counts of the `charged` runs [runs]."""
        counts, runs = ledger.counts, len(charged)
        while self.clock.skipped:
            done, asked, jacobian = self.clock.skipped.pop()
            each = asked // runs
            missed = (each * torch.arange(1, runs + 1, device=counts.device) - done).clamp(0, each) * charged
            counts = counts - missed[:, None] * counts.new_tensor([0, 1, jacobian])
        return ledger._replace(counts=counts)

    def _weigh(self, stages: list[Stage], cost: int) -> float:
        """Estimate a cycle's eager seconds, and tell the engine how many to expect.

        It counts work and reads no clock, since compiled code rounds differently and a seed must repeat.
        """
        now, task, settings = self.now, self.task, self.settings
        size, searches = task.n + task.functions.rows, sum(stage.searches for stage in stages)
        self.arithmetic = len(now.rows) * (7e-8 * cost * (size + 10) + 2e-7 * searches * size**2)
        work = self.arithmetic + 5e-3 * len(stages) + 2e-2 * bool(searches)
        planned = min(self.max_cycles or math.inf, (settings.max_evals or math.inf) / cost)
        # Where the end cannot be foreseen, expect as much work again as has been done.
        foreseen = settings.target is None and planned < math.inf and not self.method.growing
        expected = work * planned * self.solve.pieces if foreseen else now.work
        if settings.compile == "auto" and task.functions.traceable:
            # A little is done first, as a high limit is often only a safeguard. Compiling cannot be cut short.
            self.solve.engine.expect(min(expected, 20 * now.work, (settings.max_time or math.inf) / 5), task)
        return work

    def _drop_finished(self) -> bool:
        """Shrink the batch, and tell whether any run goes on."""
        now = self.now
        going = now.tally.status == Status.RUNNING
        count, size = int(going.sum()), len(going)
        if count and (keep := self._worth_keeping(count, size)) < size:
            index = (~going).long().argsort(stable=True)[:keep]
            kept = (now.rows[index], select(now.state, index), select(now.tally, index))
            self.now = Snapshot(*now[:3], *kept, self._merged())
            self._rebatch()
        return count > 0

    def _worth_keeping(self, count: int, size: int) -> int:
        """The batch to go on with, when `count` runs of `size` are not finished."""
        engine = self.solve.engine
        if engine.kernels and engine.used:  # a few spare runs cost a kernel less than copying the rest
            return count if 4 * count < 3 * size and self.arithmetic * (1 - count / size) > DROP_WORTH else size
        # A GPU must capture its graphs again, and `torch.compile` treats a batch of 1 as a new case.
        keep = max(count, 2 if engine.compiling else 1)
        return keep if self.on_cpu or 2 * keep <= size else size

    def _rebatch(self) -> None:
        rows = self.now.rows
        self.now = self.now._replace(state=tidy(self.now.state))
        self.task = select(self.whole_task, rows)
        self.horizon = None if self.whole_horizon is None else self.whole_horizon[rows]
        self.terms, self.dropped = {}, trace_row(self.now.ledger)
        self.solve.engine.reshaped()

    def _merged(self) -> Ledger:
        return self.now.ledger.write(self.now.rows, self.now.tally)

    def _record(self, row: Tensor) -> None:
        """Add the present cycle to the history, from a `trace_row` of the batch or of all runs."""
        if self.cycles[-1] != self.now.cycle:
            if len(row) < len(self.now.ledger.status):
                row = self.dropped.index_copy(0, self.now.rows, row)
            self.cycles.append(self.now.cycle)
            self.trace.append(row)

    def _trace(self, last: int) -> Trace:
        count = sum(cycle <= last for cycle in self.cycles)
        return Trace(torch.tensor(self.cycles[:count]), torch.stack(self.trace[:count], dim=1))

    def _save(self) -> None:
        if self.checkpoint and self.whole:
            self.checkpoint.save(self.whole, self._trace(self.whole.cycle))

    def _report(self) -> Status | None:
        solve = self.solve
        if self.checkpoint and time.monotonic() >= self.checkpoint.due:
            self._save()
        if solve.show and time.monotonic() >= self.shown + 0.1:
            self.shown = time.monotonic()
            progress = self._progress()
            solve.show(self._share_done(progress), headline(progress, solve.sign))
        if self.settings.callback:
            try:
                stop = self.settings.callback(self._progress())
            except StopIteration:
                stop = True
            if stop:
                solve.halt = Status.CALLBACK
        return solve.halt

    def _progress(self) -> Progress:
        return observe(self.now, self._merged(), self.solve.sign, time.monotonic() - self.solve.started)

    def _share_done(self, progress: Progress) -> float:
        """By whichever limit is nearest."""
        settings, solve = self.settings, self.solve
        share = max(
            int(progress.finished.sum()) / len(progress.finished),
            progress.cycle / (self.max_cycles or math.inf),
            self.now.spent / (settings.max_evals or math.inf),
        )
        return min(max((solve.piece + share) / solve.pieces, progress.elapsed / (settings.max_time or math.inf)), 1.0)
