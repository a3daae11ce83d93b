"""The core as an engine: Python plans the cycles, and the core takes the runs through many of them in one call."""

import time
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..base.points import Points
from ..base.records import flatten, rebuild
from ..base.rng import seed_words
from ..base.status import Status
from ..core.callbacks import Callbacks
from ..core.library import Address, CallbackError, Core, Packed, pack
from ..core.recording import Recording
from ..core.state import (
    Arrays,
    Sizes,
    from_tensors,
    new_countries,
    new_points,
    new_searches,
    new_state,
    task_arguments,
    to_tensors,
)
from ..methods.base import Method, Stage
from ..methods.ica import Ica
from ..methods.imperial import Imperial
from ..methods.mica import Mica
from ..methods.mica_sqp import EMPIRES, MicaSqp
from ..operators.archive import SLOTS
from ..search.model import side_count
from .engine import Batch, Books, Cycle, Engine, Piece
from .history import FIRST_ROOM, History
from .ledger import Ledger

SLICE = 0.05  # seconds in the core, between looks at the limits, the bar and the checkpoint
# Before any call has been timed, its cycles times the numbers that its runs hold are kept to this.
FIRST_WORK, FIRST_SPAN = 10**8, 16
SPAN_GROWTH = 4  # the most that one call may multiply the cycles by


def has_twin(method: Method) -> bool:
    """A subclass may have changed any operator."""
    return type(method) in (MicaSqp, Mica, Ica)


class CoreEngine(Engine):
    name, compiled = "core", True

    def __init__(self, core: Core, recording: Recording | None, threads: int) -> None:
        """With no `recording`, the functions are called back."""
        self.core, self.recording, self.threads = core, recording, threads

    def start(self, piece: Piece) -> tuple[Books, list[Batch]]:
        method, task, runs = piece.method, piece.task, len(piece.numbers)
        sizes = Sizes(runs, task.n, task.functions.rows - 1, side_count(task), *_populations(method, piece))
        ledger = new_points("archive", runs, SLOTS, task.n)
        ledger |= {"status": np.zeros(runs, np.int64), "counts": np.zeros((runs, 3), np.int64)}
        shared = Shared(self, piece, ledger, History(torch.from_numpy(np.empty((FIRST_ROOM, runs, 3)))))
        batch = CoreBatch(shared, np.arange(runs), new_state(sizes))
        seed = np.array(seed_words(piece.seed), np.int64)
        batch.run([Cycle([Stage(method.init)], sizes.countries, 0, record=0)], counted=0, seed=seed)
        return shared.books, [batch]

    def resume(self, piece: Piece, books: Books, states: list[tuple[Tensor, Any]]) -> tuple[Books, list[Batch]]:
        history = History(books.history.rows.double().contiguous())
        shared = Shared(self, piece, from_tensors(flatten(books.ledger)), history)
        return shared.books, [CoreBatch(shared, rows.numpy(), from_tensors(flatten(state))) for rows, state in states]


def _populations(method: Method, piece: Piece) -> tuple[int, int, int]:
    """The countries, empires and searches that a run starts with."""
    piece.task.check_x0(method.init_cost(piece.task))
    if isinstance(method, Imperial):
        return method.countries, method.empires, 0
    assert isinstance(method, MicaSqp)
    return method.init_cost(piece.task), EMPIRES, method.first_search_count(piece.task)


class Shared:
    """What the batches of a piece share. The books are in float64, whatever the dtype of the solve."""

    def __init__(self, engine: CoreEngine, piece: Piece, ledger: Arrays, history: History) -> None:
        self.engine, self.piece, self.status = engine, piece, ledger["status"]
        tensors = to_tensors(ledger, torch.float64)
        self.books = Books(Ledger(rebuild(Points, tensors, "archive"), tensors["status"], tensors["counts"]), history)
        self.span = max(1, min(FIRST_SPAN, FIRST_WORK // (len(self.status) * piece.method.footprint(piece.task))))
        self.arguments = pack(self._problem() | self._settings() | {f"ledger.{name}": ledger[name] for name in ledger})

    def _problem(self) -> dict[str, Any]:
        functions, recording = self.piece.task.functions, self.engine.recording
        return task_arguments(self.piece.task, with_params=recording is not None) | {
            "numbers": np.ascontiguousarray(self.piece.numbers.numpy()),
            "has_gradient": functions.gradient != "none",
            "by_differences": functions.gradient == "finite",
            "recording": recording.address if recording else Address(0),
        }

    def _settings(self) -> dict[str, Any]:
        method, limits = self.piece.method, self.piece.limits
        widest = method.widest(self.piece.task) if limits.own_rule and isinstance(method, MicaSqp) else 0
        return vars(method) | {"threads": self.engine.threads, "target": limits.target, "widest": widest}


class CoreBatch(Batch):
    def __init__(self, shared: Shared, rows: NDArray[np.int64], arrays: Arrays) -> None:
        self.shared, self._rows, self.arrays = shared, rows, arrays
        self.packed: Packed | None = None

    @property
    def rows(self) -> Tensor:
        return torch.from_numpy(self._rows)

    def state(self) -> Any:
        piece = self.shared.piece
        return rebuild(piece.method.state_type(), to_tensors(self.arrays, piece.task.low.dtype))

    def select(self, index: Tensor | NDArray[Any]) -> "CoreBatch":
        chosen = np.asarray(index.numpy() if isinstance(index, Tensor) else index)
        return CoreBatch(self.shared, self._rows[chosen], {name: array[chosen] for name, array in self.arrays.items()})

    def without_finished(self, every_one: bool) -> Batch | None:
        """The core skips finished runs for nothing, but a call back is for the whole batch."""
        going = np.flatnonzero(self.shared.status[self._rows] == int(Status.RUNNING))
        if 0 < len(going) < len(self._rows) and (every_one or not self.shared.engine.recording):
            return self.select(going)
        return self if len(going) else None

    def span(self, cycle: int) -> int:
        return self.shared.span if self.shared.engine.recording else 1

    def advance(self, cycles: list[Cycle]) -> int:
        """The clock decides only where the cycles are cut into calls, which changes no result."""
        start = time.monotonic()
        self.run(cycles, **self._reshape(cycles[0].stages))
        fitting = len(cycles) * SLICE / max(time.monotonic() - start, 1e-6)
        self.shared.span = max(1, int(min(fitting, SPAN_GROWTH * max(self.shared.span, len(cycles)))))
        return len(cycles)

    def run(self, cycles: list[Cycle], counted: int = 1, **more: Any) -> None:
        """`counted` is what each adds to a run's cycles."""
        shared, engine, task = self.shared, self.shared.engine, self.shared.piece.task
        codes = [engine.core.stages[stage.name] for cycle in cycles for stage in cycle.stages]
        plan = [(len(cycle.stages), counted, cycle.nfev, cycle.njev, cycle.record) for cycle in cycles]
        history = shared.books.history.rows.numpy()
        callbacks = Callbacks(task.functions.clock.overdue, None if engine.recording else task.of_runs(self._rows))
        more |= {"stages": np.array(codes, np.int64), "cycles": np.array(plan, np.int64)}
        more |= {"history": history, "records": len(history), **callbacks.addresses()}
        self.packed = self.packed or pack(self.arrays | self._counts() | {"rows": self._rows})
        try:
            engine.core.call("advance", pack(more), self.packed, shared.arguments)
        except CallbackError:
            assert callbacks.errors
        if callbacks.errors:
            raise callbacks.errors[0]

    def _counts(self) -> dict[str, int]:
        sizes = self._sizes()
        return {"country_count": sizes.countries, "empire_count": sizes.empires, "search_count": sizes.searches}

    def _sizes(self) -> Sizes:
        task, arrays = self.shared.piece.task, self.arrays
        searches = arrays["roles.idle"].shape[1] if "roles.idle" in arrays else 0
        populations = arrays["countries.f"].shape[1], arrays["empires.alive"].shape[1], searches
        return Sizes(len(self._rows), task.n, task.functions.rows - 1, side_count(task), *populations)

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
