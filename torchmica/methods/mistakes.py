"""Messages for the usual mistakes in a method of one's own."""

import contextlib
import difflib
import inspect
import itertools
import random
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.points import Points
from ..base.records import fields, flatten
from ..base.rng import KeyStream
from ..base.system.warning import warn
from ..operators.counting import CountingTask
from ..operators.empires import Empires, World
from .base import Method

Operator = Callable[[World, CountingTask, KeyStream], Any]
STATE_IS = "a state is a tensor or Points, or a tuple, named tuple or dict of them"
NEARLY = 0.7  # the likeness of two names from which one is taken for a slip of the pen


def check_definition(method: Method, operators: Collection[str]) -> None:
    """That it has a name, `init`, `step` and any `operators`, which take the right arguments; and its settings."""
    kind = type(method)
    if not (isinstance(method.name, str) and method.name):
        raise TypeError(f"{kind.__name__}.name must be a text, but is {method.name!r}")
    wanted = {"init": "task, key", "step": "state, task, key"} | dict.fromkeys(operators, "world, task, key")
    wanted |= {"converged": "state, task", "default_cycles": "task", "footprint": "task"}
    for name, arguments in wanted.items():
        function = getattr(method, name)
        if getattr(function, "__func__", None) in (Method.init, Method.step):
            raise TypeError(f"{kind.__name__} has no {name}; write `def {name}(self, {arguments})`")
        try:
            inspect.signature(function).bind(*arguments.split())
        except TypeError:
            raise TypeError(f"{kind.__name__}.{name} must be a function of (self, {arguments})") from None
    for base, name in itertools.product(kind.__mro__, getattr(kind, "__dataclass_fields__", {}).keys() - {"name"}):
        is_field = "__dataclass_fields__" in vars(base) and name in inspect.get_annotations(base)
        if name in vars(base) and not is_field and vars(base)[name] is not getattr(method, name):
            needs = f"a type, as in `{name}: int = ...`, and @dataclass(frozen=True, kw_only=True) on the class"
            warn(f"{base.__name__}.{name} is ignored; a setting needs both {needs}", UserWarning)


def warn_of_near_names(method: Method, operators: Collection[str]) -> None:
    """For a subclass that replaces none of the `operators`."""
    for name, value in vars(type(method)).items():
        if callable(value) and (near := difflib.get_close_matches(name, operators, 1, NEARLY)):
            warn(f"{type(method).__name__}.{name} is never called; did you mean {near[0]}?", UserWarning)


def check_state(state: Any, runs: int, source: str, path: str = "state") -> None:
    """`source` names the function that returned it."""
    if isinstance(state, Tensor):
        if state.shape[:1] != (runs,):
            raise ValueError(
                f"{source} returned {path} with shape {list(state.shape)}, which lacks the run axis: "
                f"its first size must be task.runs, here {runs}"
            )
    elif not isinstance(state, tuple | dict):
        advice = "; keep a number as torch.full((task.runs,), value)" * isinstance(state, int | float)
        found = "None" if state is None else f"a {type(state).__name__}"
        raise TypeError(f"{source} returned {found} as {path}, but {STATE_IS}{advice}")
    for name, part in fields(state).items():
        check_state(part, runs, source, f"{path}.{name}" if hasattr(state, "_fields") else f"{path}[{name!r}]")


def shapes_of(state: Any) -> dict[str, torch.Size]:
    return {path: part.shape for path, part in flatten(state, "state").items()}


def check_same_shapes(before: dict[str, torch.Size], state: Any, runs: int, source: str) -> None:
    check_state(state, runs, source)
    if (after := shapes_of(state)) == before:
        return
    if after.keys() != before.keys():
        changed = f"the parts of the state, from {', '.join(before)} to {', '.join(after)}"
    else:
        path = next(path for path in before if before[path] != after[path])
        changed = f"the shape of {path}, from {list(before[path])} to {list(after[path])}"
    raise ValueError(f"{source} changed {changed}; a state keeps those that init gave it, so mask what is not in use")


@contextlib.contextmanager
def warning_of_hidden_state(method: Method, name: str, sees_draws: bool) -> Iterator[None]:
    """Around a call of its function `name`. It `sees_draws` if a tape stands for the problem, which may draw."""

    def generators() -> tuple[Any, ...]:
        numpy_state: Any = np.random.get_state()
        return torch.get_rng_state().numpy().tobytes(), numpy_state[1].tobytes(), numpy_state[2], random.getstate()

    source, before, drawn = f"{type(method).__name__}.{name}", method.describe(), generators()
    yield
    lost = "so its runs depend on their batch, and a seed or a checkpoint does not repeat them"
    if sees_draws and generators() != drawn:
        warn(f"{source} draws from a global generator, {lost}; use key.uniform or key.normal", UserWarning)
    for each, value in method.describe().items():
        old = before.get(each, Ellipsis)
        is_log = isinstance(getattr(method, each), list) and isinstance(old, list) and value[: len(old)] == old
        if value != old and not is_log:
            warn(f"{source} changes self.{each}, {lost}; keep it in the state", UserWarning)


def checked_countries(operator: Operator, world: World, task: CountingTask, key: KeyStream) -> Points:
    """The countries that an `operator` gives. If it gives their x, that is evaluated."""
    found, shape = operator(world, task, key), world.countries.x.shape
    x = found.x if isinstance(found, Points) else found
    if not isinstance(x, Tensor) or x.shape != shape:
        raise TypeError(
            f"{operator.__name__} must return the countries' x of shape [runs, countries, n], here {list(shape)}, "
            f"or their Points; but it returned {list(x.shape) if isinstance(x, Tensor) else type(found).__name__}"
        )
    return found if isinstance(found, Points) else task.evaluate(found)


def checked_empires(operator: Operator, world: World, task: CountingTask, key: KeyStream) -> Empires:
    if not isinstance(found := operator(world, task, key), Empires):
        raise TypeError(
            f"{operator.__name__} must return Empires, such as world.empires, but returned {type(found).__name__}"
        )
    return found
