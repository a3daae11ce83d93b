"""Recording a NumPy function, also where NumPy has no hook.

`np.zeros(3)`, `np.array([a, b])`, Python's `max(a, b)` and `isinstance(a, float)` never ask their arguments what to do.
For a function that needs them, a private copy is called, in which those names lead to versions that know the stand-ins.
"""

import builtins
import contextlib
import functools
import traceback
from collections.abc import Callable, Sequence
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np

from ..base.outputs import parts_of
from .arrays import Traced, holds_traced, nodes_of
from .copies import Copier, ModuleCopy
from .nodes import Node, NotRecordableError, Refused, Tape, as_array, place_of
from .reach import Reachable

CREATORS = {"zeros", "ones", "empty", "full", "zeros_like", "ones_like", "empty_like", "full_like", "eye"}
CONVERTERS = {"array", "asarray", "asanyarray", "ascontiguousarray", "asfarray"}
NUMPY_FUNCTIONS = (FunctionType, BuiltinFunctionType, type(np.sum))  # the classes of those that are no ufuncs
TYPE_TESTS = (isinstance, np.isscalar)


def record_arrays(
    function: Callable[..., Any], inputs: list[Any], args: Sequence[Any], tape: Tape, tests_types: bool = False
) -> list[Node]:
    """The nodes of what `function` returns. `inputs` are arrays of nodes.

    A function that `tests_types` would take another branch for a stand-in, so only its copy is called.
    """
    if not tests_types:
        with contextlib.suppress(NotRecordableError):
            return _trace(function, inputs, args, tape)
    copy = Copier(_Names(tape).replacement)
    nodes = _trace(copy(function), inputs, copy(tuple(args)), tape)
    if Reachable(copy.copies(), stand_in=lambda item: type(item) is Traced).has_stand_in:
        raise NotRecordableError("a value that is kept beyond the call")
    return nodes


def _trace(function: Callable[..., Any], inputs: list[Any], args: Sequence[Any], tape: Tape) -> list[Node]:
    tape.obstacle = ""
    try:
        output = function(*[Traced(tape, as_array(part).copy()) for part in inputs], *args)
        nodes = [node for part in parts_of(output) for node in as_array(nodes_of(part, tape)).flat]
    except (Exception, Refused) as error:
        cause = str(error) if isinstance(error, NotRecordableError) else "a call that needs plain numbers"
        raise NotRecordableError(
            tape.obstacle or cause + place_of(reversed([*traceback.walk_tb(error.__traceback__)]))
        ) from None
    if tape.obstacle:
        raise NotRecordableError(tape.obstacle)
    return nodes


class _Names:
    """What the names lead to in the copy."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    def replacement(self, item: Any) -> Any:
        if item is np or item is np.linalg:
            return ModuleCopy(item, self.replacement)
        if item is builtins.max or item is builtins.min:
            return functools.partial(self._extreme, item)
        if item is builtins.type:
            return _Type
        if any(item is test for test in TYPE_TESTS):
            return lambda value, *more: item(_example(value), *more)
        is_numpy = type(item) is np.ufunc or (
            type(item) in NUMPY_FUNCTIONS and str(item.__module__).startswith("numpy")
        )
        return _Function(item, self) if is_numpy else item

    def call(self, function: Any, args: Any, keywords: dict[str, Any]) -> Any:
        name = getattr(function, "__name__", "")
        if name in CONVERTERS and args and holds_traced(args[0]):
            source = Traced(self.tape, nodes_of(args[0], self.tape))
            dtype = keywords.get("dtype", args[1] if args[1:] else None)
            is_same = name != "array" and type(args[0]) is Traced and np.dtype(dtype) == np.float64
            return args[0].values if is_same else source.astype(dtype)
        found = function(*map(self._joined, args), **keywords)
        is_fresh = name in CREATORS and isinstance(found, np.ndarray) and found.dtype == np.float64
        return (
            Traced(self.tape, nodes_of(np.zeros_like(found) if "empty" in name else found, self.tape))
            if is_fresh
            else found
        )

    def _joined(self, value: Any) -> Any:
        """A list of stand-ins becomes one, so that NumPy asks it, unless they differ in shape."""
        if type(value) is Traced or not holds_traced(value):
            return value
        try:
            return Traced(self.tape, nodes_of(value, self.tape))
        except ValueError:
            return type(value)(map(self._joined, value))

    def _extreme(self, builtin: Any, *args: Any, **keywords: Any) -> Any:
        items = list(args[0]) if len(args) == 1 else args
        if keywords or not holds_traced(items):
            return builtin(items, **keywords)
        return (np.max if builtin is builtins.max else np.min)(Traced(self.tape, nodes_of(items, self.tape)), axis=0)


class _Function:
    def __init__(self, function: Any, names: _Names) -> None:
        self._function, self._names = function, names

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self._names.call(self._function, args, keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)


def _example(value: Any) -> Any:
    """What a plain call would have in place of a stand-in."""
    return np.zeros(value.shape, value.dtype)[()] if type(value) is Traced else value


class _TypeOfExample(type):
    def __call__(cls, value: Any, *more: Any) -> Any:
        return type(_example(value), *more)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, type)


class _Type(metaclass=_TypeOfExample):
    """Stands for `type`, as a function and as a class."""
