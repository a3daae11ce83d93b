"""The core as an engine: Python plans the cycles, and the core takes the runs through many of them in one call."""

import functools
import math
import time
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...base.points import Points
from ...base.records import flatten, rebuild
from ...base.rng import seed_words
from ...base.status import Status
from ...core.callbacks import Callbacks, answer_by_task
from ...core.library import Address, Core, Packed, pack
from ...core.recording import Recording
from ...core.state import (
    Arrays,
    Sizes,
    blank_standings,
    from_tensors,
    new_countries,
    new_searches,
    new_state,
    task_arguments,
    to_tensors,
)
from ...methods.base import Method, Stage
from ...methods.default.mica_sqp import MicaSqp
from ...methods.default.population import EMPIRES
from ...methods.ica import Ica
from ...methods.imperial import Imperial
from ...methods.mica import Mica
from ..engine import Batch, Cycle, Engine, Piece, RunLog, Runner
from ..runs.history import FIRST_ROOM, History
from ..runs.standings import CYCLES, Standings, horizon, judge_far_runs

SLICE = 0.05  # seconds in the core, between looks at the limits, the bar and the checkpoint
# Before any call has been timed, its cycles times the numbers that its runs hold are kept to this.
FIRST_WORK, FIRST_SPAN = 10**8, 16
TICK = 1e-6  # seconds that a call is taken to last at least
SPAN_GROWTH = 4  # the most that one call may multiply the cycles by
PAUSED = -1  # the core gives a run with a point far out the status PAUSED - status, until it has been probed


def has_twin(method: Method) -> bool:
    """A subclass may have changed any operator."""
    return type(method) in (MicaSqp, Mica, Ica)


class CoreEngine(Engine):
    name, compiled = "core", True

    def __init__(self, core: Core, recording: Recording | None, threads: int) -> None:
        """With no `recording`, the functions are called back."""
        self.core, self.recording, self.threads = core, recording, threads

    def open(self, piece: Piece, stored: RunLog | None = None) -> Runner:
        if stored:
            history = History(stored.history.rows.double().contiguous())
            return self.runner_type()(self, piece, from_tensors(flatten(stored.standings)), history)
        history = History(torch.from_numpy(np.empty((FIRST_ROOM, len(piece.numbers), 3))))
        return self.runner_type()(self, piece, blank_standings(piece.task), history)

    def runner_type(self) -> type["CoreRunner"]:
        return CoreRunner


def _first_sizes(piece: Piece) -> Sizes:
    method, task = piece.method, piece.task
    task.check_x0(method.init_cost(task))
    if isinstance(method, Imperial):
        return Sizes.of(task, len(piece.numbers), method.countries, method.empires, searches=0)
    assert isinstance(method, MicaSqp)
    return Sizes.of(task, len(piece.numbers), method.init_cost(task), EMPIRES, method.first_search_count(task))


class CoreRunner(Runner):
    """What the batches of a piece share. The log is in float64, whatever the dtype of the solve."""

    def __init__(self, engine: CoreEngine, piece: Piece, standings: Arrays, history: History) -> None:
        self.engine, self.piece, self.status, self.counts = engine, piece, standings["status"], standings["counts"]
        tensors = to_tensors(standings, torch.float64)
        self.log = RunLog(Standings(rebuild(Points, tensors, "archive"), tensors["status"], tensors["counts"]), history)
        self.span = max(1, min(FIRST_SPAN, FIRST_WORK // (len(self.status) * piece.method.footprint(piece.task))))
        # Probes beyond the horizon count towards `max_evals`, so later cycles cannot be planned ahead.
        may_overspend = piece.limits.max_evals < math.inf and horizon(piece.task) is not None
        self.goes_one_by_one = may_overspend or not engine.recording
        self.arguments = pack(
            self._problem() | self._settings() | {f"standings.{name}": standings[name] for name in standings}
        )

    def start(self) -> Batch:
        sizes = _first_sizes(self.piece)
        batch = self.batch(np.arange(sizes.runs), new_state(sizes))
        name = "Imperial.init" if isinstance(self.piece.method, Imperial) else "MicaSqp.init"
        first = Cycle([Stage(name, None)], nfev=sizes.countries, njev=0, record=0)
        batch.run_and_judge([first], counted=0, seed=np.array(seed_words(self.piece.seed), np.int64))
        return batch

    def resume(self, rows: Tensor, state: Any) -> "CoreBatch":
        return self.batch(rows.numpy(), from_tensors(flatten(state)))

    def batch(self, rows: NDArray[np.int64], arrays: Arrays) -> "CoreBatch":
        return CoreBatch(self, rows, arrays)

    def _problem(self) -> dict[str, Any]:
        model, recording = self.piece.task.model, self.engine.recording
        return task_arguments(self.piece.task, with_params=recording is not None) | {
            "numbers": np.ascontiguousarray(self.piece.numbers.numpy()),
            "has_gradient": model.gradient != "none",
            "by_differences": model.gradient == "finite",
            "recording": recording.address if recording else Address(0),
        }

    def _settings(self) -> dict[str, Any]:
        method, limits = self.piece.method, self.piece.limits
        widest = method.widest(self.piece.task) if limits.own_rule and isinstance(method, MicaSqp) else 0
        return vars(method) | {"threads": self.engine.threads, "widest": widest} | limits._asdict()


class CoreBatch(Batch):
    def __init__(self, runner: CoreRunner, rows: NDArray[np.int64], arrays: Arrays) -> None:
        self.runner, self._rows, self.arrays = runner, rows, arrays
        self.packed: Packed | None = None

    @property
    def rows(self) -> Tensor:
        return torch.from_numpy(self._rows)

    def state(self) -> Any:
        piece = self.runner.piece
        return rebuild(piece.method.state_type(), to_tensors(self.arrays, piece.task.low.dtype))

    def search_points(self) -> NDArray[Any]:
        first = self.arrays["searches.x"][0] if "searches.x" in self.arrays else self.arrays["countries.x"][0].T
        return first.cpu().numpy() if isinstance(first, Tensor) else first

    def select(self, index: Tensor | NDArray[Any]) -> "CoreBatch":
        chosen = np.asarray(index.numpy() if isinstance(index, Tensor) else index)
        return self.runner.batch(self._rows[chosen], {name: array[chosen] for name, array in self.arrays.items()})

    def without_finished(self, every_one: bool) -> Batch | None:
        """The core skips finished runs at no cost, but a call back is for the whole batch."""
        going = np.flatnonzero(self.runner.status[self._rows] == int(Status.RUNNING))
        if 0 < len(going) < len(self._rows) and (every_one or not self.runner.engine.recording):
            return self.select(going)
        return self if len(going) else None

    def span(self, cycle: int) -> int:
        return 1 if self.runner.goes_one_by_one else self.runner.span

    def advance(self, cycles: list[Cycle]) -> None:
        """The clock decides only where the cycles are cut into calls, which changes no result."""
        start = time.monotonic()
        first = self.runner.counts[self._rows, CYCLES]
        if self.run_and_judge(cycles, **self._reshape(cycles[0].stages)):
            for done, cycle in enumerate(cycles[1:], 1):
                self._catch_up(np.flatnonzero(self.runner.counts[self._rows, CYCLES] == first + done), cycle)
        fitting = len(cycles) * SLICE / max(time.monotonic() - start, TICK)
        self.runner.span = max(1, int(min(fitting, SPAN_GROWTH * max(self.runner.span, len(cycles)))))

    def run_and_judge(self, cycles: list[Cycle], **more: Any) -> bool:
        """The core pauses a run whose point is far out, so that it can be probed. Tells whether it has paused any."""
        runner, piece = self.runner, self.runner.piece
        try:
            self.run(cycles, **more)
        finally:
            paused = np.flatnonzero(runner.status < 0)
            runner.status[paused] = PAUSED - runner.status[paused]
        if len(paused) and (far := horizon(piece.task)) is not None:
            if pending := piece.task.model.pending:
                pending.entries.clear()  # the log has them
            standings = runner.log.standings.in_dtype(piece.task.low.dtype)
            judge_far_runs(standings, torch.from_numpy(paused), piece.task, far, piece.limits.max_evals)
        return len(paused) > 0

    def _catch_up(self, index: NDArray[np.int64], cycle: Cycle) -> None:
        """Take the runs at `index` through a cycle that they have missed in a pause."""
        if len(index := index[self.runner.status[self._rows[index]] == int(Status.RUNNING)]):
            part = self.select(index)
            part.run_and_judge([cycle])
            for name, array in part.arrays.items():
                self.arrays[name][index] = array

    def run(self, cycles: list[Cycle], counted: int = 1, **more: Any) -> None:
        """`counted` is what each adds to a run's cycles."""
        runner, engine, task = self.runner, self.runner.engine, self.runner.piece.task
        history = runner.log.history.rows.numpy()
        callbacks = Callbacks(None if engine.recording else functools.partial(answer_by_task, task.of_runs(self._rows)))
        more |= self._encode(cycles, counted) | {"history": history, "records": len(history)}
        self.packed = self.packed or pack(self.arrays | self._counts() | {"rows": self._rows})
        callbacks.call(engine.core, "advance", pack(more), self.packed, runner.arguments)

    def _encode(self, cycles: list[Cycle], counted: int) -> dict[str, Any]:
        codes = [self.runner.engine.core.stages[stage.name] for cycle in cycles for stage in cycle.stages]
        rows = [(len(cycle.stages), counted, cycle.nfev, cycle.njev, cycle.record) for cycle in cycles]
        return {"stages": np.array(codes, np.int64), "cycles": np.array(rows, np.int64)}

    def _counts(self) -> dict[str, int]:
        sizes = self._sizes()
        return {"country_count": sizes.countries, "empire_count": sizes.empires, "search_count": sizes.searches}

    def _sizes(self) -> Sizes:
        arrays = self.arrays
        searches = arrays["roles.idle"].shape[1] if "roles.idle" in arrays else 0
        countries, empires = arrays["countries.f"].shape[1], arrays["empires.alive"].shape[1]
        return Sizes.of(self.runner.piece.task, len(self._rows), countries, empires, searches)

    def _reshape(self, stages: list[Stage]) -> dict[str, Any]:
        """Make the arrays that `stages` will fill. Returns the old searches, under the names that the core reads."""
        old: dict[str, Any] = {}
        for stage in stages:
            if "searches" in stage.sizes:
                searches = new_searches(self._sizes()._replace(**stage.sizes))
                old = {f"old.{name}": self.arrays[name] for name in searches} | {
                    "old.search_count": self._sizes().searches
                }
                self.arrays, self.packed = self.arrays | searches, None
            if "countries" in stage.sizes:
                self.arrays, self.packed = self.arrays | new_countries(self._sizes()._replace(**stage.sizes)), None
        return old
