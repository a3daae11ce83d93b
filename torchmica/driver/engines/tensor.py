"""The tensor engine: the masked torch operators, eagerly or by `torch.compile`, and on CUDA as replayed graphs."""

import functools
import math
from typing import Any

from torch import Tensor

from ...base.names import first_line
from ...base.records import apply, select
from ...base.rng import Key, check_generator
from ...base.status import Status
from ...base.system.cancellation import stop_if_cancelled
from ...base.system.warning import warn
from ...methods.base import Stage
from ...model.task import Task
from ..engine import Batch, Cycle, Engine, Piece, RunLog, Runner
from ..runs.standings import NFEV, enter, horizon, judge, judge_far_runs
from ..settings import Settings
from .capture import CaptureError, Graphs
from .graphs import Update, call, run_compiled, tidy

GPU_BLOCK = 10  # cycles between reads; on a CPU a read is free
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
        state = piece.method.init(Key.start(piece.seed, piece.numbers), task)
        apply(Tensor.copy_, standings.archive, state.archive)
        standings.status.copy_(judge(task, state.archive, None, piece.limits.target))
        standings.counts[:, NFEV] = piece.method.init_cost(task)
        self.log.history.rows[0] = standings.summary()
        return self.resume(piece.all_rows(), state)

    def resume(self, rows: Tensor, state: Any) -> Batch:
        return TensorBatch(self.engine, self.piece, self.log, rows, state)


class TensorBatch(Batch):
    def __init__(self, engine: TensorEngine, piece: Piece, log: RunLog, rows: Tensor, state: Any) -> None:
        self.engine, self.piece, self.log = engine, piece, log
        self._rows, self._state, self.task = rows, tidy(state), select(piece.task, rows)
        self.far, self.on_cpu = horizon(piece.task), rows.is_cpu
        self.graphs = Graphs(self.task) if engine.may_capture else None
        self.costs: dict[tuple[int, int], Tensor] = {}  # made once, as a copy to a GPU waits for it

    @property
    def rows(self) -> Tensor:
        return self._rows

    def state(self) -> Any:
        return self._state

    def select(self, index: Tensor) -> Batch:
        return TensorBatch(self.engine, self.piece, self.log, self._rows[index], select(self._state, index))

    def without_finished(self, every_one: bool) -> Batch | None:
        going = self.log.standings.status[self._rows] == Status.RUNNING
        count, size = int(going.sum()), len(going)
        # `torch.compile` treats a batch of 1 as a new case, and a GPU must capture its graphs again.
        keep = max(count, 2 if self.engine.compiling else 1)
        if count and keep < size and (self.on_cpu or 2 * keep <= size):
            return self.select((~going).long().argsort(stable=True)[:keep])
        return self if count else None

    def span(self, cycle: int) -> int:
        return 1 if self.on_cpu else GPU_BLOCK - cycle % GPU_BLOCK

    def advance(self, cycles: list[Cycle]) -> None:
        standings = self.log.standings
        was_running = standings.status[self._rows] == Status.RUNNING
        for cycle in cycles:
            stop_if_cancelled()
            self.engine.weigh(cycle, self.task)
            state = self._state
            for stage in cycle.stages:
                state = self._run(stage, state)
            self._state = state
            self._enter(cycle)
            if pending := self.task.model.pending:
                pending.entries.clear()
        if self.far is not None:  # it waits for the device, so it comes once for all the cycles
            judge_far_runs(standings, self._rows[was_running], self.piece.task, self.far, self.piece.limits.max_evals)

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

    def _enter(self, cycle: Cycle) -> None:
        standings, history = self.log.standings, self.log.history
        limits, archive = self.piece.limits, self._state.archive
        if (cycle.nfev, cycle.njev) not in self.costs:
            self.costs[cycle.nfev, cycle.njev] = standings.counts.new_tensor([1, cycle.nfev, cycle.njev])
        converged = self.piece.method.converged(self._state, self.task) if limits.own_rule else None
        status = judge(self.task, archive, converged, limits.target)
        entered = enter(select(standings, self._rows), archive, status, self.costs[cycle.nfev, cycle.njev])
        apply(lambda whole, part: whole.index_copy_(0, self._rows, part), standings, entered)
        if cycle.record >= 0:
            history.rows[cycle.record].index_copy_(0, self._rows, entered.summary())
