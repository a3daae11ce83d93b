"""The tensor engine: the masked torch operators, eagerly or by `torch.compile`, and on CUDA as replayed graphs."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ...base.names import first_line
from ...base.records import apply, select
from ...base.rng import Key, check_generator
from ...base.status import Status
from ...base.system.cancellation import stop_if_cancelled
from ...base.system.warning import warn
from ...methods.staged import Stage
from ...model.task import Task
from ..engine import Batch, Cycle, Engine, Piece, RunLog, Runner
from ..runs.standings import NFEV, NJEV, enter, horizon, judge, judge_far_runs
from ..settings import Settings
from .capture import CaptureError, Graphs
from .graphs import Update, call, run_compiled, tidy

BLOCK = 10  # cycles between reads from a GPU
COMPILING_PAYS = 150.0  # the estimated seconds of eager work that repay `torch.compile`
# Eager seconds, fitted on a CPU: for each run's evaluation and entry of a search's matrix; for a stage and a search.
EVALUATION, ENTRY, STAGE, SEARCH = 7e-8, 2e-7, 5e-3, 2e-2
EVALUATION_OVERHEAD = 10  # in variables
FORESIGHT = 20  # times the work done is the most that is expected, as a high limit is often only a safeguard
SHARE_OF_TIME = 0.2  # of `max_time` may go to compiling, which cannot be cut short


class TensorEngine(Engine):
    name = "tensor"

    def __init__(self, settings: Settings, may_compile: bool = True, may_capture: bool = False) -> None:
        self.settings, self.threads, self.compiled = settings, settings.threads or 1, False
        self.compiling = may_compile and settings.compile is True
        self.may_compile = may_compile and settings.compile == "auto"
        self.may_capture = may_capture

    def open(self, piece: Piece, stored: RunLog | None = None) -> Runner:
        return TensorRunner(self, piece, stored or RunLog.blank(piece.task))

    def weigh(self, cycle: Cycle, task: Task) -> None:
        """Begin to compile once the solve looks long enough.

        It counts work and reads no clock, since compiled code rounds differently and a seed must repeat.
        """
        settings, size, cost = self.settings, task.n + task.model.rows, cycle.nfev + task.n * cycle.njev
        searches = sum(stage.searches for stage in cycle.stages)
        each_run = EVALUATION * cost * (size + EVALUATION_OVERHEAD) + ENTRY * searches * size**2
        work = len(task.low) * each_run + STAGE * len(cycle.stages) + SEARCH * bool(searches)
        planned = min(settings.max_cycles or math.inf, (settings.max_evals or math.inf) / cost)
        planned = planned if settings.limited else settings.method.default_cycles(task)
        # Where the end cannot be foreseen, expect as much work again as has been done.
        foreseen = settings.target is None and planned < math.inf and not settings.method.grows
        expected = min(work * planned if foreseen else self.work, FORESIGHT * self.work)
        if min(expected, SHARE_OF_TIME * (settings.max_time or math.inf)) >= COMPILING_PAYS:
            self.compiling |= self.may_compile and task.model.is_vectorised
        self.work += work

    def run_compiled(self, stage: Stage, state: Any, task: Task) -> Any:
        try:
            state, self.compiled = run_compiled(stage, state, task, self.settings.method), True
        except Exception as error:
            state = call(stage.update, state, task)  # an error of the user's own surfaces here, with its traceback
            cause = first_line(error)
            if self.settings.compile is True:
                raise RuntimeError(f"compile=True, but compilation failed ({cause}); pass compile=False") from error
            self.compiling = self.may_compile = False
            warn(f"torchmica runs eagerly, because compilation failed ({cause})", RuntimeWarning)
        return state


class TensorRunner(Runner):
    def __init__(self, engine: TensorEngine, piece: Piece, log: RunLog) -> None:
        self.engine, self.piece, self.log = engine, piece, log

    def start(self) -> Batch:
        piece, task, standings = self.piece, self.piece.task, self.log.standings
        check_generator(task.low.device)
        state, nfev, njev = self.first_state(Key.start(piece.seed, piece.numbers))
        apply(Tensor.copy_, standings.archive, state.archive)
        standings.status.copy_(judge(task, state.archive, None, piece.limits.target))
        standings.counts[:, NFEV], standings.counts[:, NJEV] = nfev, njev
        self.log.history.rows[0] = standings.summary()
        return self.resume(piece.all_rows(), state)

    def first_state(self, key: Key) -> tuple[Any, int, int]:
        """The state, with the `nfev` and `njev` that it has cost."""
        method, task = self.piece.method, self.piece.task
        return method.start(key, task), method.init_cost(task), 0

    def resume(self, rows: Tensor, state: Any) -> Batch:
        return TensorBatch(self.engine, self.piece, self.log, rows, state)


class TensorBatch(Batch):
    def __init__(self, engine: TensorEngine, piece: Piece, log: RunLog, rows: Tensor, state: Any) -> None:
        self.engine, self.piece, self.log = engine, piece, log
        self._rows, self._state, self.task = rows, tidy(state), select(piece.task, rows)
        self.far, self.on_cpu = horizon(piece.task), rows.is_cpu
        self.graphs = Graphs(self.task) if engine.may_capture else None
        self.unentered = (0, 0, 0)  # the cycles, nfev and njev that the standings still lack

    @property
    def rows(self) -> Tensor:
        return self._rows

    def state(self) -> Any:
        return self._state

    def select(self, index: Tensor) -> Batch:
        return type(self)(self.engine, self.piece, self.log, self._rows[index], select(self._state, index))

    def without_finished(self, every_one: bool) -> Batch | None:
        going = self.log.standings.status[self._rows] == Status.RUNNING
        count, size = int(going.sum()), len(going)
        # `torch.compile` treats a batch of 1 as a new case, and a GPU must capture its graphs again.
        keep = max(count, 2 if self.engine.compiling else 1)
        if count and keep < size and (self.on_cpu or 2 * keep <= size):
            return self.select((~going).long().argsort(stable=True)[:keep])
        return self if count else None

    def span(self, cycle: int) -> int:
        return 1 if self.on_cpu else BLOCK - cycle % BLOCK

    def advance(self, cycles: list[Cycle]) -> None:
        """The standings are written only when a run may have ended, for the history, and at the end."""
        standings, limits, pending = self.log.standings, self.piece.limits, self.task.model.pending
        was_running = None if self.far is None else standings.status[self._rows] == Status.RUNNING
        try:
            for planned in cycles:
                stop_if_cancelled()
                cycle = self._take(planned)
                self._count(1, cycle.nfev, cycle.njev)
                if pending:
                    pending.entries.clear()
                converged = self.piece.method.stopped_runs(self._state, self.task) if limits.own_rule else None
                if cycle.record >= 0 or converged is not None or limits.target > -math.inf:
                    self._enter(converged, cycle.record)
        finally:
            if any(self.unentered):
                self._enter(converged=None, record=-1)
        if self.far is not None:  # it waits for the device, so it comes once for all the cycles
            judge_far_runs(standings, self._rows[was_running], self.piece.task, self.far, self.piece.limits.max_evals)

    def _take(self, cycle: Cycle) -> Cycle:
        """Take the state through the cycle, and return that with what it has cost."""
        self.engine.weigh(cycle, self.task)
        state = self._state
        for stage in cycle.stages:
            state = self._run(stage, state)
        self._state = state
        return cycle

    def _count(self, cycles: int, nfev: int, njev: int) -> None:
        self.unentered = (self.unentered[0] + cycles, self.unentered[1] + nfev, self.unentered[2] + njev)

    def _run(self, stage: Stage, state: Any) -> Any:
        if not stage.keeps_shapes:
            return call(stage.update, state, self.task)
        compiling = self.engine.compiling and not stage.long
        update: Update = functools.partial(call, stage.update)
        if compiling:
            update = functools.partial(self.engine.run_compiled, stage)
        if not (self.graphs and self.engine.may_capture):
            return update(state, self.task)
        try:
            return self.graphs.run((stage.name, compiling), update, state)
        except CaptureError as error:
            self.engine.may_capture = False
            warn(f"torchmica runs without CUDA graphs, because {error}", RuntimeWarning)
            return error.state

    def _enter(self, converged: Tensor | None, record: int) -> None:
        standings, archive = self.log.standings, self._state.archive
        cost = torch.stack([standings.counts.new_full((), count) for count in self.unentered])  # a copy would wait
        status = judge(self.task, archive, converged, self.piece.limits.target)
        entered = enter(select(standings, self._rows), archive, status, cost)
        apply(lambda whole, part: whole.index_copy_(0, self._rows, part), standings, entered)
        self.unentered = (0, 0, 0)
        if record >= 0:
            self.log.history.rows[record].index_copy_(0, self._rows, entered.summary())
