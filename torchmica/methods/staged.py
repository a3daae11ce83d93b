"""What the driver asks of a method: its cycles as stages, whose costs it can plan with."""

import abc
import itertools
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from ..base.points import Points
from ..base.rng import Key
from ..model.task import Task
from .base import Method


class Stage(NamedTuple):
    """One pure update of the state, with the `nfev` and `njev` that it costs each run."""

    name: str  # by which the core knows its twin
    update: Callable[[Any, Task], Any] | None  # None if only the core has it
    nfev: int = 0
    njev: int = 0
    keeps_shapes: bool = True  # it keeps all shapes and recurs, so it is worth compiling
    long: bool = False  # it has too many operations for `torch.compile`
    searches: int = 0  # the SQP searches that it advances in each run, which take most of the time
    has_variable_cost: bool = False  # it may spend more than `nfev`, up to what each run has left
    sizes: Mapping[str, int] = MappingProxyType({})  # the numbers of countries or searches that it changes to


class StagedMethod(Method, abc.ABC):
    """The default method and the portfolio change their shapes as they go, so they list their own stages.

    Any other method is given them by `stepped.py`. The state is a named tuple of tensors, or of such tuples, each with
    a leading run axis. It has an `archive`.
    """

    grows: ClassVar[bool] = False  # its cycles cost more as it goes on

    @abc.abstractmethod
    def start(self, key: Key, task: Task) -> Any:
        """The first state."""

    @abc.abstractmethod
    def state_like(self, task: Task) -> Any:
        """The type of its state, or a record with the same fields, by which a stored state is put together."""

    @abc.abstractmethod
    def stages(self, task: Task, cycle: int) -> list[Stage]:
        """What cycle number `cycle`, counted from 0, consists of. No stage may read from the device."""

    def schedule(self, task: Task, cycle: int, course: int) -> Iterator[list[Stage]]:
        """The stages of that cycle and of all later ones, for a run on `course`. Most methods have only course 0."""
        return (self.stages(task, number) for number in itertools.count(cycle))

    def forks(self, task: Task, cycle: int, course: int) -> bool:
        """Whether, before that cycle, each run on `course` chooses the course that it goes on with."""
        return False

    def choose_courses(self, state: Any, task: Task) -> list[int]:
        """Each run's course at a fork."""
        raise NotImplementedError

    def spends_unequally(self, task: Task) -> bool:
        """Whether some of its stages have a variable cost."""
        return False

    def resumed(self, state: Any, task: Task) -> Any:
        """A stored state, made fit for the `task` as this solve has it."""
        return state

    def for_archive(self, points: Points) -> Points:
        """`points` from `Task.grade`, graded as its archive is."""
        return points

    def stopped_runs(self, state: Any, task: Task) -> Tensor | None:
        """A mask [runs] of the runs that the method's own rule stops, if it has one."""
        return None
