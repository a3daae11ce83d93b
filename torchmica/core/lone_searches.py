"""A few SQP searches of one run, which the core advances by one iteration at a time."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..model.task import Task
from ..search.solvers.searches import FIRST_PENALTY
from .callbacks import VALUES, Callbacks, Request, view
from .library import Core, pack
from .state import Sizes, new_searches, task_arguments


class Report(NamedTuple):
    x: Array  # [n]
    scale: Array  # [n]
    predicted: float  # the decrease in merit
    blocked: bool
    ended: bool
    is_flat: bool  # the objective had no slope
    age: int
    stalls: int


class LoneSearches:
    STATE = ("arrays",)

    def __init__(
        self,
        core: Core,
        task: Task,
        count: int,
        values: Callable[[Array], Array],
        slopes: Callable[[Array], Array],
        is_parallel: bool,
    ) -> None:
        """`values` and `slopes` take points [k, n]. The second is not called where the gradient is "finite"."""
        self.core, self.values, self.slopes, self.n, self.rows = core, values, slopes, task.n, task.model.rows
        task = task._replace(model=dataclasses.replace(task.model, tape=None))  # so that the searches are dense
        arrays = new_searches(Sizes.of(task, runs=1, countries=0, empires=0, searches=count))
        self.state = {
            name.removeprefix("searches."): array[0] for name, array in arrays.items() if name.startswith("searches.")
        }
        self.results = {
            "found": np.empty((count, task.n)),
            "scales": np.empty((count, task.n)),
            "reports": np.empty((count, 4)),
        }
        settings = {"count": count, "is_parallel": is_parallel, "by_differences": task.model.gradient == "finite"}
        self.arguments = pack(task_arguments(task, with_params=False) | arrays | self.results | settings)
        self.callbacks = Callbacks(self._answer)

    @property
    def arrays(self) -> dict[str, Array]:
        """Copies, since the core writes in place."""
        return {name: array.copy() for name, array in self.state.items()}

    @arrays.setter
    def arrays(self, arrays: dict[str, Array]) -> None:
        for name, array in self.state.items():
            array[...] = arrays[name]
        self.callbacks = Callbacks(self._answer)  # the old ones keep the error that cut an iteration short

    def start(self, place: int, x: Array, reach: Array, previous: Array) -> None:
        """As `Searches.start`."""
        first = {
            "x": x,
            "previous": previous,
            "reach": reach,
            "radius": 1,
            "penalty": FIRST_PENALTY,
            "objective_scale": np.inf,
        }
        for name, array in self.state.items():
            array[place] = first.get(name, 0)

    def advance(self) -> list[Report]:
        self.callbacks.call(self.core, "advance_searches", self.arguments)
        found, scales, reports = (array.copy() for array in self.results.values())
        return [
            Report(x, scale, predicted, bool(blocked), bool(ended), bool(is_flat), int(age), int(stalls))
            for x, scale, (predicted, blocked, ended, is_flat), age, stalls in zip(
                found, scales, reports.tolist(), self.state["age"], self.state["stalls"], strict=True
            )
        ]

    def dive(self, x: Array, scale: Array, seed: int) -> Array:
        """A point near `x` with other integers, by a dive on the linearised problem."""
        own = {"x": np.array(x, np.float64), "scale": np.where(scale > 0, scale, 1.0)}
        key = {"counter": np.array([0, seed], np.int64), "stream": np.array([seed, 1], np.int64)}
        self.callbacks.call(self.core, "dive", pack(own | key), self.arguments)
        return own["x"]

    def _answer(self, request: Request) -> None:
        x = view(request.x, self.n, request.stride)[:, : request.count].T
        view(request.values, self.rows, request.stride)[:, : request.count] = self.values(x).T
        if request.wanted != VALUES:
            view(request.slopes, request.count, self.rows, self.n)[:] = self.slopes(x)
