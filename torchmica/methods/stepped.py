"""A method's `init` and `step` as the stages that the driver runs."""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.points import Points
from ..base.records import select
from ..base.rng import Key, KeyStream
from ..model.task import Task
from ..model.tasks import with_zeros
from ..operators.archive import blank_archive
from ..operators.counting import CountingTask
from ..operators.empires import Empires, World
from ..operators.local_search import search_cost
from .base import Method
from .ica import Ica
from .imperial import OPERATORS, Imperial
from .mica import Mica
from .mistakes import check_definition, check_state, warn_of_near_names
from .staged import Stage, StagedMethod


class SteppedState(NamedTuple):
    key: Key
    archive: Points
    cost: Tensor  # [runs, 2]: the nfev and njev of the last step, which the next is expected to have too
    own: Any  # what `init` and `step` return


class Stepped(StagedMethod):
    """What a step costs is known only once it has been taken, so driver/engines/stepped.py keeps its budget."""

    def __init__(self, method: Method) -> None:
        self.method, self.name, self.settings = method, method.name, method.describe()

    def start(self, key: Key, task: Task) -> Any:
        return self.start_with(CountingTask(task, None), KeyStream(key, task.low))

    def start_with(self, task: CountingTask, key: KeyStream) -> SteppedState:
        with _on_device(task):
            own = self.method.init(task, key)
        check_state(own, task.runs, f"{type(self.method).__name__}.init")
        if task.archive is None and task.uncounted.x0.shape[1]:
            task.evaluate(task.uncounted.x0)
        cost = torch.zeros(task.runs, 2, dtype=torch.long, device=task.is_integer.device)
        return SteppedState(key.next_key(), task.archive or blank_archive(task.uncounted), cost, own)

    def advance(self, state: Any, task: Task) -> Any:
        return self.advance_with(state, CountingTask(task, state.archive), KeyStream(state.key, task.low))

    def advance_with(self, state: SteppedState, task: CountingTask, key: KeyStream) -> SteppedState:
        with _on_device(task):
            own = self.method.step(state.own, task, key)
        return SteppedState(key.next_key(), task.archive or state.archive, state.cost, own)

    def stages(self, task: Task, cycle: int) -> list[Stage]:
        return [Stage(f"{self.name}.step", self.advance, nfev=1, long=self.method._is_too_long_to_compile)]

    def spends_unequally(self, task: Task) -> bool:
        return True

    def state_like(self, task: Task) -> Any:
        """Only `init` can tell the fields, so it is called on functions that cost nothing."""
        first = torch.zeros(1, dtype=torch.long, device=task.low.device)
        return self.start(Key.start(0, first), with_zeros(select(task, first)))

    def stopped_runs(self, state: SteppedState, task: Task) -> Tensor | None:
        mask = self.method.converged(state.own, CountingTask(task, state.archive))
        if mask is None or (isinstance(mask, Tensor) and (mask.shape, mask.dtype) == ((len(task.low),), torch.bool)):
            return mask
        raise TypeError(f"{type(self.method).__name__}.converged must return None, or a tensor [runs] of bools")

    def default_cycles(self, task: Task) -> int:
        return self.method.default_cycles(task)

    def footprint(self, task: Task) -> int:
        return self.method.footprint(task)

    def init_cost(self, task: Task) -> int:
        return self.method.init_cost(task)

    def describe(self) -> dict[str, Any]:
        return dict(self.settings)


class PublishedState(NamedTuple):
    key: Key
    countries: Points
    empires: Empires
    archive: Points


class Published(Stepped):
    """`Mica` or `Ica` with the paper's operators. Their costs are known, and the core has their whole cycle."""

    method: Imperial

    def start(self, key: Key, task: Task) -> PublishedState:
        return _flat(super().start(key, task))

    def advance(self, state: PublishedState, task: Task) -> PublishedState:
        world = World(state.countries, state.empires)
        return _flat(super().advance(SteppedState(state.key, state.archive, state.key.counter, world), task))

    def stages(self, task: Task, cycle: int) -> list[Stage]:
        method = self.method
        if not isinstance(method, Mica):
            return [Stage("Ica.step", self.advance, nfev=method.countries)]
        nfev, njev = search_cost(task, method.empires * (task.model.gradient != "none"), method.keep_feasible)
        return [Stage("Mica.step", self.advance, nfev=method.countries + nfev, njev=njev)]

    def spends_unequally(self, task: Task) -> bool:
        return False

    def state_like(self, task: Task) -> Any:
        return PublishedState

    def stopped_runs(self, state: Any, task: Task) -> None:
        return None


def _flat(state: SteppedState) -> PublishedState:
    return PublishedState(state.key, state.own.countries, state.own.empires, state.archive)


def _on_device(task: CountingTask) -> contextlib.AbstractContextManager[Any]:
    """Tensors that the method makes, as by `torch.arange`, are on the device of the solve."""
    return contextlib.nullcontext() if task.is_integer.is_cpu else task.is_integer.device


def replaced(method: Method, base: type[Method]) -> list[str]:
    """The functions of its `base` that the class of a `method` has replaced."""
    names = ("init", *OPERATORS, "step", "converged")
    return [name for name in names if getattr(type(method), name, None) is not getattr(base, name, None)]


def staged(method: Method) -> StagedMethod:
    """Any method as the driver takes it."""
    if isinstance(method, StagedMethod):
        for name in replaced(method, StagedMethod):
            raise TypeError(
                f"{type(method).__name__}.{name} would never be called, as the operators of MicaSqp and Portfolio "
                "cannot be replaced; subclass Mica, Ica or Method"
            )
        return method
    if type(method) in (Mica, Ica):
        return Published(method)
    check_definition(method, OPERATORS if isinstance(method, Imperial) else ())
    if isinstance(method, Mica | Ica) and not replaced(method, Mica if isinstance(method, Mica) else Ica):
        warn_of_near_names(method, OPERATORS)
        return Published(method)
    return Stepped(method)
