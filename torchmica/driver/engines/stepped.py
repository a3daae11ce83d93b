"""The tensor engine for a method of `init` and `step`: it counts what each step spends, and keeps the budget."""

import contextlib
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ...base.points import Points
from ...base.records import apply, fields
from ...base.rng import Key, KeyStream
from ...base.status import Status
from ...base.system.warning import warn
from ...core.library import Core
from ...core.twins import CoreHelp, CoreKeyStream, CoreTask
from ...methods.mistakes import check_same_shapes, shapes_of, warning_of_hidden_state
from ...methods.stepped import Stepped, SteppedState
from ...model.task import Task
from ...operators.archive import best_of
from ...operators.counting import CountingTask, OutOfBudget
from ...operators.empires import Empires
from ..engine import Batch, Cycle, Piece, RunLog, Runner
from ..runs.standings import NFEV, NJEV
from ..settings import Settings
from .graphs import tidy
from .tensor import BLOCK, TensorBatch, TensorEngine, TensorRunner

MOST_IDLE = 1000  # steps in a row that evaluate nothing, after which max_evals would never be reached


class SteppedEngine(TensorEngine):
    def __init__(self, settings: Settings, core: Core | None, threads: int, may_capture: bool) -> None:
        """With the `core` and its `threads` to help, `torch.compile` would gain little."""
        super().__init__(settings, may_compile=core is None, may_capture=may_capture)
        self.core, self.core_threads = core, threads

    def open(self, piece: Piece, stored: RunLog | None = None) -> Runner:
        return SteppedRunner(self, piece, stored or RunLog.blank(piece.task))


class Arguments:
    """Makes the `task` and the `key` for each call of a method on one batch."""

    def __init__(self, engine: SteppedEngine, task: Task) -> None:
        self.task, self.help = task, engine.core and CoreHelp(engine.core, task, engine.core_threads)

    def __call__(self, key: Key, state: SteppedState | None, allowance: float) -> tuple[CountingTask, KeyStream]:
        archive = state and state.archive
        if self.help:
            return CoreTask(self.help, archive, allowance), CoreKeyStream(key, self.task.low, self.help.core)
        return CountingTask(self.task, archive, allowance), KeyStream(key, self.task.low)


class SteppedRunner(TensorRunner):
    engine: SteppedEngine

    def first_state(self, key: Key) -> tuple[Any, int, int]:
        method, most = self.piece.method, self.piece.limits.max_evals
        assert isinstance(method, Stepped)
        task, keys = Arguments(self.engine, self.piece.task)(key, None, most)
        try:
            with warning_of_hidden_state(method.method, "init", sees_draws=task.uncounted.model.tape is not None):
                state = method.start_with(task, keys)
        except OutOfBudget:
            given = self.engine.settings.max_evals or 0
            raise ValueError(
                f"max_evals={given} is too small for {method.name}'s init, which was stopped when it had asked for "
                f"{task.refused} evaluations; the checks take {given - most:.0f} more"
            ) from None
        _warn_of_nan(task, f"{method.name}'s init")
        return state, task.nfev, task.njev

    def resume(self, rows: Tensor, state: Any) -> Batch:
        # A step may change its state in place, and whoever stored this one may need it again.
        return SteppedBatch(self.engine, self.piece, self.log, rows, apply(torch.clone, state))


class SteppedBatch(TensorBatch):
    engine: SteppedEngine

    def __init__(self, engine: SteppedEngine, piece: Piece, log: RunLog, rows: Tensor, state: SteppedState) -> None:
        super().__init__(engine, piece, log, rows, state)
        assert isinstance(piece.method, Stepped)
        self.method, self.arguments, self.shapes = piece.method, Arguments(engine, self.task), shapes_of(state.own)
        self.nfev, self.njev = state.cost[0].tolist()
        self.allowance, self.idle = piece.limits.max_evals, 0

    def view(self) -> Any:
        """The state's `countries` or else its first points, and any `empires`."""
        own, archive = self._state.own, self._state.archive
        empires = {"empires": own.empires} if isinstance(getattr(own, "empires", None), Empires) else {}
        return SimpleNamespace(
            countries=_first_points((getattr(own, "countries", ()), own, best_of(archive))), **empires
        )

    def span(self, cycle: int) -> int:
        """A run that has finished goes on until the block ends, so on a CPU that is only for a formula in a box."""
        is_cheap = (self.task.model.tape or self.engine.compiling) and self.far is None
        return BLOCK - cycle % BLOCK if is_cheap else super().span(cycle)

    def advance(self, cycles: list[Cycle]) -> None:
        if (most := self.piece.limits.max_evals) < torch.inf:
            standings = self.log.standings
            counts = standings.counts[self._rows][standings.status[self._rows] == Status.RUNNING]
            self.allowance = most - int((counts[:, NFEV] + self.task.n * counts[:, NJEV]).max())
        super().advance(cycles)

    def _take(self, cycle: Cycle) -> Cycle:
        """Raises `OutOfBudget`, before the step if it is expected not to fit."""
        if self.nfev + self.task.n * self.njev > self.allowance:
            raise OutOfBudget
        (stage,) = cycle.stages
        if not self.nfev:  # compiled code cannot count, so the first step is eager
            self._state = tidy(self._step(self._state, self.task))
        else:
            self.engine.weigh(cycle._replace(nfev=self.nfev, njev=self.njev), self.task)
            is_compiled = self.engine.compiling and not stage.long
            self._state = self._run(stage if is_compiled else stage._replace(update=self._step), self._state)
        self.allowance -= self.nfev + self.task.n * self.njev
        self.idle = 0 if self.nfev else self.idle + 1
        if self.idle >= MOST_IDLE:
            raise ValueError(f"{stage.name} has evaluated no point in {MOST_IDLE} cycles; it must call task.evaluate")
        return cycle._replace(nfev=self.nfev, njev=self.njev)

    def _step(self, state: SteppedState, _: Task) -> SteppedState:
        (task, key), own = self.arguments(state.key, state, self.allowance), self.method.method
        is_first, sees_draws = not (self.nfev or self.idle), self.task.model.tape is not None
        try:
            with warning_of_hidden_state(own, "step", sees_draws) if is_first else contextlib.nullcontext():
                state = self.method.advance_with(state, task, key)
        except OutOfBudget:  # the step is abandoned, but what it has paid for is kept
            self._state = state._replace(archive=task.archive or state.archive)
            self._count(0, task.nfev, task.njev)
            raise
        check_same_shapes(self.shapes, state.own, task.runs, f"{type(own).__name__}.step")
        if not self.graphs:
            _warn_of_nan(task, f"{own.name}'s step")
        if (task.nfev, task.njev) != (self.nfev, self.njev):
            self.nfev, self.njev = task.nfev, task.njev
            state = state._replace(cost=state.cost.new_tensor([self.nfev, self.njev]).expand_as(state.cost))
        return state


def _warn_of_nan(task: CountingTask, source: str) -> None:
    if any(mask.is_cpu and mask.any() for mask in task.nan_masks):
        warn(f"{source} has evaluated points with NaN in x, which count as not finite", RuntimeWarning)


def _first_points(record: Any) -> Points | None:
    if isinstance(record, Points):
        return record if record.x.ndim == 3 else None
    return next(filter(None, map(_first_points, fields(record).values())), None)
