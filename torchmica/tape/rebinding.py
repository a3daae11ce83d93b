"""Recording a NumPy function, also where NumPy has no hook.

`np.zeros(3)`, `np.array([a, b])` and Python's `max(a, b)` never ask their arguments what to do. A function that needs
them is called once more, while those names in its own modules lead to versions that know the stand-ins.
"""

import builtins
import contextlib
import functools
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from ..base.outputs import parts_of
from .arrays import Traced, holds_traced, nodes_of
from .nodes import Node, NotRecordableError, Refused, Tape, as_array, place_of
from .reach import global_names

CREATORS = {"zeros", "ones", "empty", "full", "zeros_like", "ones_like", "empty_like", "full_like", "eye"}
CONVERTERS = {"array", "asarray", "asanyarray", "ascontiguousarray", "asfarray"}
_ONE_AT_A_TIME = threading.RLock()  # as two recordings may share a module


def record_arrays(
    function: Callable[..., Any], inputs: list[Any], args: Sequence[Any], tape: Tape, reached: Sequence[FunctionType]
) -> list[Node]:
    """The nodes of what `function` returns. `inputs` are arrays of nodes; `reached`, the user's functions behind it."""
    try:
        return _trace(function, inputs, args, tape)
    except NotRecordableError:
        with _ONE_AT_A_TIME, _rebound(reached, _Names(tape)):
            return _trace(function, inputs, args, tape)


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
    """What the names lead to meanwhile. On any other thread, they do what they always do."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.thread = tape, threading.get_ident()

    def replacement(self, item: Any) -> Any:
        if isinstance(item, ModuleType):
            return _Module(item, self) if item.__name__ in ("numpy", "numpy.linalg") else item
        if item is builtins.max or item is builtins.min:
            return functools.partial(self._extreme, item)
        is_numpy = str(getattr(item, "__module__", "")).startswith("numpy") or isinstance(item, np.ufunc)
        return _Function(item, self) if is_numpy and callable(item) and not isinstance(item, type) else item

    def call(self, function: Any, args: Any, keywords: dict[str, Any]) -> Any:
        name = getattr(function, "__name__", "")
        if threading.get_ident() != self.thread:
            return function(*args, **keywords)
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


class _Module:
    def __init__(self, module: ModuleType, names: _Names) -> None:
        self._module, self._names = module, names

    def __getattr__(self, name: str) -> Any:
        return self._names.replacement(getattr(self._module, name))


@contextlib.contextmanager
def _rebound(functions: Sequence[FunctionType], names: _Names) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        for function in functions:
            space = function.__globals__
            for name in global_names(function.__code__):
                item = space.get(name, getattr(builtins, name, None))
                if not isinstance(item, (_Function, _Module)) and (new := names.replacement(item)) is not item:
                    undo.callback(*((space.__setitem__, name, item) if name in space else (space.pop, name)))
                    space[name] = new
            for cell in function.__closure__ or ():
                with contextlib.suppress(ValueError):  # it is empty
                    if isinstance(item := cell.cell_contents, ModuleType):
                        undo.callback(setattr, cell, "cell_contents", item)
                        cell.cell_contents = names.replacement(item)
        yield
