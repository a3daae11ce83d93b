"""What the driver asks of a method."""

import abc
import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Protocol

from torch import Tensor

from ..base.points import Points
from ..base.rng import Key
from ..model.task import Task


class State(Protocol):
    """A named tuple of fixed-shape tensors, or of such tuples, each with a leading run axis."""

    @property
    def countries(self) -> Points: ...

    @property
    def archive(self) -> Points: ...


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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """Frozen settings with a first state and the stages that update it."""

    name: ClassVar[str]
    grows: ClassVar[bool] = False  # its cycles cost more as it goes on

    @abc.abstractmethod
    def init(self, key: Key, task: Task) -> Any:
        """The first state. The return annotation names its type, for checkpoints."""

    @abc.abstractmethod
    def init_cost(self, task: Task) -> int:
        """The points that `init` evaluates in each run."""

    @abc.abstractmethod
    def stages(self, task: Task, cycle: int) -> list[Stage]:
        """What cycle number `cycle`, counted from 0, consists of. No stage may read from the device."""

    @abc.abstractmethod
    def footprint(self, task: Task) -> int:
        """About how many floating numbers one run holds at its peak."""

    @abc.abstractmethod
    def default_cycles(self, task: Task) -> int:
        """Where a run ends if the user sets no limit."""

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

    def state_type(self) -> Any:
        return self.init.__annotations__["return"]

    def converged(self, state: Any, task: Task) -> Tensor | None:
        """A mask [runs] of the runs that the method's own rule stops, if it has one."""
        return None

    def describe(self) -> dict[str, Any]:
        """The name and the settings, as JSON takes them."""
        settings = vars(self).items()
        return {"name": self.name} | {name: getattr(value, "item", lambda v=value: v)() for name, value in settings}

    def require_count(self, field: str, least: int) -> None:
        check_count(getattr(self, field), f"{type(self).__name__}.{field}", least)

    def require_range(self, field: str, low: float, high: float = math.inf) -> None:
        value = getattr(self, field)
        if not (isinstance(value, numbers.Real) and low <= float(value) <= high and math.isfinite(value)):
            raise ValueError(f"{type(self).__name__}.{field} must lie in [{low:g}, {high:g}], but got {value!r}")


def check_count(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number >= {least}, but got {value!r}")
    return int(value)
