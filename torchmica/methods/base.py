"""The base class of all methods, and of a user's own."""

import dataclasses
import inspect
import math
import numbers
import types
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..base.rng import KeyStream
from ..model.task import Task
from ..operators.counting import CountingTask

USUAL_CYCLES = 1000
DEEPEST = 3  # objects within objects that are described
USUAL_POINTS, USUAL_COPIES = 500, 10  # that a run is taken to hold, where its method does not say


class Method:
    """Write `init` and `step` in torch, for all runs at once, and pass an instance to `minimize` as `method`.

    The state is a tensor or `Points`, or a tuple, named tuple or dict of them, each with a leading run axis and a fixed
    shape. The solve counts the evaluations, keeps the limits and the best point, and saves and resumes the state.

    Attributes:
        name: What results and tables call it. By default it is the name of the class.

    >>> import torchmica
    >>> class Walk(torchmica.Method):
    ...     def init(self, task, key):
    ...         return task.evaluate(task.sample(key, 50))
    ...
    ...     def step(self, points, task, key):
    ...         trials = task.evaluate(points.x + 0.01 * (task.high - task.low) * key.normal(50, task.n))
    ...         return trials.where(trials.beats(points), points)
    >>> round(torchmica.minimize(torchmica.get_problem("g08"), method=Walk(), runs=3, seed=0).fun, 3)
    -0.096
    """

    name: str
    _is_too_long_to_compile = False

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def init(self, task: CountingTask, key: KeyStream) -> Any:
        """The first state."""
        raise NotImplementedError

    def step(self, state: Any, task: CountingTask, key: KeyStream) -> Any:
        """The state after one more cycle."""
        raise NotImplementedError

    def converged(self, state: Any, task: CountingTask) -> Tensor | None:
        """A mask [runs] of the runs that its own rule stops, if it has one. A limit or a target turns the rule off."""
        return None

    def default_cycles(self, task: Task) -> int:
        """Where a run ends if the user sets no limit."""
        return USUAL_CYCLES

    def footprint(self, task: Task) -> int:
        """About how many numbers one run holds at its peak. A solve that would not fit in memory runs in pieces."""
        return USUAL_POINTS * USUAL_COPIES * (task.n + task.model.rows)

    def init_cost(self, task: Task) -> int:
        """The least that `init` evaluates in each run, which the checks of a fast path must leave of `max_evals`."""
        return 1

    def describe(self) -> dict[str, Any]:
        """The name and the settings, as JSON takes them."""
        names: list[str] = [field.name for field in dataclasses.fields(self)] if dataclasses.is_dataclass(self) else []
        settings = {name: getattr(self, name) for name in names} | vars(self)
        return {"name": self.name} | {name: _plain(setting, DEEPEST) for name, setting in settings.items()}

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


def _plain(setting: Any, depth: int) -> Any:
    """A function or an object is known by its name and what it holds, which are the same in the next process."""
    setting = setting.tolist() if hasattr(setting, "tolist") and not isinstance(setting, type) else setting
    if isinstance(setting, Method):
        return setting.describe()
    if isinstance(setting, Mapping):
        return {str(name): _plain(part, depth) for name, part in setting.items()}
    if isinstance(setting, list | tuple):
        return [_plain(part, depth) for part in setting]
    if setting is None or type(setting) in (bool, int, str) or (isinstance(setting, float) and math.isfinite(setting)):
        return setting
    if " at 0x" not in (text := repr(setting)):
        return text
    name, held = getattr(setting, "__name__", type(setting).__name__), getattr(setting, "__dict__", {})
    if isinstance(setting, types.FunctionType):
        numbers = [each for each in setting.__code__.co_consts if isinstance(each, int | float)]
        held = [*numbers, *(setting.__defaults__ or ()), *inspect.getclosurevars(setting).nonlocals.values()]
    return {name: _plain(held, depth - 1)} if held and depth else name
