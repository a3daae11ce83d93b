"""The core's help for a method whose steps run in Python: its draws, its evaluations, and the paper's operators."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..base.points import Points
from ..base.rng import Key, KeyStream, purpose
from ..base.system.cancellation import stop_if_cancelled
from ..model.task import Task
from ..operators.archive import blank_archive
from ..operators.counting import CountingTask
from ..operators.empires import Empires, World
from ..operators.local_search import search_cost
from .callbacks import Callbacks, answer_by_task
from .library import Core, pack
from .recording import Recording
from .state import Arrays, blank_standings, function_arguments, task_arguments

Operator = TypeVar("Operator", bound=Callable[..., Any])

SETTINGS = {  # that each twin reads from its method
    "Mica.assimilate": ("phi", "tau"),
    "Ica.assimilate": ("beta", "gamma"),
    "exchange": (),
    "local_search": ("keep_feasible",),
    "Mica.compete": ("sigma", "reform"),
    "Ica.compete": ("sigma",),
}
NUMBERS_A_THREAD = 100_000  # of points and values; for fewer, starting a thread takes longer than it saves


def twin(name: str) -> Callable[[Operator], Operator]:
    """Let the core's stage of that `name` stand in for an operator, in a solve that has the core."""

    def decorate(operator: Operator) -> Any:
        @functools.wraps(operator)
        def either(method: Any, world: World, task: CountingTask, key: KeyStream) -> Any:
            if isinstance(task, CoreTask):
                return task.run_twin(name, {each: getattr(method, each) for each in SETTINGS[name]}, world, key)
            return operator(method, world, task, key)

        return either

    return decorate


class CoreHelp:
    """What the core needs to know of one batch."""

    def __init__(self, core: Core, task: Task, threads: int) -> None:
        self.core, self.task, self.most_threads, runs = core, task, threads, len(task.low)
        self.recording = task.model.tape if isinstance(task.model.tape, Recording) else None
        given = task_arguments(task, with_params=self.recording is not None) | function_arguments(task, self.recording)
        self.problem = pack(given | {"rows": np.arange(runs)})
        # An assimilation leaves it to the caller to confine its points, as its torch form does.
        infinite = np.full((runs, task.n), np.inf)
        self.unbounded = pack({"low": -infinite, "high": infinite, "is_integer": infinite == 0})
        # The core runs an operator as a cycle, whose log is of no use here.
        log = {f"standings.{name}": array for name, array in blank_standings(task).items()}
        self.status, limits = log["standings.status"], {"target": -math.inf, "max_evals": math.inf, "widest": 0}
        log |= {"numbers": np.arange(runs), "history": np.empty(0), "cycles": np.array([1, 0, 0, 0, -1])}
        self.cycle = pack(log | limits | {"records": 0, "search_count": 0})

    def threads(self, points: int) -> int:
        numbers = len(self.status) * points * (self.task.n + self.task.model.rows)
        return max(1, min(self.most_threads, numbers // NUMBERS_A_THREAD))


class CoreKeyStream(KeyStream):
    def __init__(self, key: Key, like: Tensor, core: Core) -> None:
        super().__init__(key, like)
        self._core = core

    def _draw(self, key: Key, use: int, shape: tuple[int, ...]) -> Tensor:
        draws, dtype = np.empty((len(key.stream), *shape)), self._like.dtype
        given = {"stream": key.stream.numpy(), "draws": draws, "count": math.prod(shape), "use": np.array([use])}
        self._core.call("uniform", pack(given | {"single": dtype == torch.float32}))
        return torch.from_numpy(draws).to(dtype)


class CoreTask(CountingTask):
    def __init__(self, batch: CoreHelp, archive: Points | None, allowance: float) -> None:
        super().__init__(batch.task, archive, allowance)
        self._batch = batch

    def _evaluate(self, x: Tensor, with_values: bool) -> tuple[Points, Tensor]:
        batch, count = self._batch, x.shape[1]
        if batch.recording is None or np.isnan(x.numpy()).any():
            return super()._evaluate(x, with_values)
        stop_if_cancelled()
        arrays = _arrays("archive", self.archive or blank_archive(batch.task), copy=True)
        arrays |= dict(zip(_NAMES["points"], [_array(x.mT, copy=True), *np.empty((3, self.runs, count))], strict=True))
        values = np.empty((self.runs, batch.task.model.rows * with_values, count))
        given: dict[str, Any] = {"count": count, "is_new": self.archive is None, "threads": batch.threads(count)}
        given |= {"values": values} if with_values else {}
        batch.core.call("evaluate_points", pack(arrays | given), batch.problem)
        self.archive = self._points("archive", arrays)
        return self._points("points", arrays), torch.from_numpy(values.swapaxes(1, 2)).to(x.dtype)

    def run_twin(self, name: str, settings: dict[str, Any], world: World, keys: KeyStream) -> Tensor | Points | Empires:
        """What the operator's torch form would return."""
        batch, moves, searches = self._batch, name.endswith("assimilate"), name == "local_search"
        count, empires = world.countries.f.shape[1], world.empires.alive.shape[1]
        if searches and batch.task.model.gradient != "none":
            self.spend(*search_cost(batch.task, empires, settings["keep_feasible"]))
        arrays = _arrays("countries", world.countries, copy=moves or searches)
        arrays |= _arrays("archive", self.archive or blank_archive(batch.task), copy=searches)
        arrays |= {
            f"empires.{field}": np.array(part.numpy(), order="C") for field, part in world.empires._asdict().items()
        }
        arrays |= {f"key.{field}": part.numpy() for field, part in keys.key_for(purpose(name))._asdict().items()}
        given = {"stages": np.array([batch.core.stages[name]]), "threads": batch.threads(count)}
        given |= {"country_count": count, "empire_count": empires}
        batch.status[:] = 0
        callbacks = Callbacks(None if batch.recording else functools.partial(answer_by_task, batch.task))
        given |= {f"method.{each}": value for each, value in settings.items()}
        # Of two arguments with one name, the core takes the first.
        parts = [pack(arrays | given), *[batch.unbounded] * moves, batch.problem, batch.cycle]
        callbacks.call(batch.core, "advance", *parts)
        if searches:
            self.archive = self._points("archive", arrays)
        if moves or searches:
            countries = self._points("countries", arrays)
            return countries.x if moves else countries
        return Empires._make(torch.from_numpy(arrays[f"empires.{field}"]) for field in Empires._fields)

    def _points(self, name: str, arrays: Arrays) -> Points:
        x, *grades = [arrays[each] for each in _NAMES[name]]
        points = Points(torch.from_numpy(x.swapaxes(1, 2)), *map(torch.from_numpy, grades))
        return points if self.uncounted.low.dtype == torch.float64 else Points._make(map(Tensor.float, points))


_NAMES = {name: [f"{name}.{field}" for field in Points._fields] for name in ("points", "countries", "archive")}


def _arrays(name: str, points: Points, copy: bool) -> Arrays:
    """As the core holds points. A `copy` is needed if it will write to them."""
    return {each: _array(part, copy) for each, part in zip(_NAMES[name], [points.x.mT, *points[1:]], strict=True)}


def _array(tensor: Tensor, copy: bool) -> Any:
    return (np.array if copy else np.asarray)(tensor.numpy(), np.float64, order="C")
