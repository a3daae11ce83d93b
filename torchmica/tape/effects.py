"""Whether a function does more than compute. A tape replays only arithmetic, and would drop the rest.

One call is watched in two ways. A profile hook sees it reach outside Python, to print, wait or read a clock. And all
that it can reach inside Python is compared before and after, which shows counters, logs and random generators.
"""

import collections
import contextlib
import functools
import gc
import operator
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from types import CodeType, FrameType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

LIBRARIES = {"torch", "torchmica", "numpy"}
CALM_MODULES = LIBRARIES | set(
    "abc builtins cmath collections contextlib copy dataclasses enum fractions functools itertools math numbers "
    "operator statistics types typing".split()
)
LOUD_BUILTINS = (print, input, open, breakpoint)
MOST_OBJECTS = 20_000  # that are compared, nearest first
MOST_BYTES = 2**22  # of one array that are compared
ATOMS = {int, float, complex, bool, str, bytes, type(None), CodeType}


@contextlib.contextmanager
def watching(functions: Iterable[Any]) -> Iterator[list[str]]:
    """Gives a list that afterwards names the effects, if any, of calling `functions` inside the block."""
    roots, effects = list(functions), list[str]()
    before = Reachable(roots)
    with _profile(functools.partial(_notice, effects), effects):
        yield effects
    after = Reachable(roots)
    if before.randomness != after.randomness:
        effects.append("random numbers")
    same = len(before.objects) == len(after.objects) and all(map(operator.is_, before.objects, after.objects))
    if not same or before.contents != after.contents or before.has_iterator:
        effects.append("a change to something that outlives the call")


@contextlib.contextmanager
def _profile(hook: Callable[[FrameType, str, Any], None], effects: list[str]) -> Iterator[None]:
    before, collecting = sys.getprofile(), gc.isenabled()
    resume = functools.partial(sys.setprofile, before) if before is None or callable(before) else getattr(before, "enable", None)
    if resume is None:
        effects.append("a profiler that could not be paused")
        yield
        return
    gc.disable()  # its callbacks and finalisers would pass for the user's code
    sys.setprofile(hook)
    try:
        yield
    finally:
        sys.setprofile(None)
        resume()
        if collecting:
            gc.enable()


def _notice(effects: list[str], frame: FrameType, event: str, callee: Any) -> None:
    """Note what the user's own code calls, unless it is known to be calm."""
    if event == "call":
        module = frame.f_globals.get("__name__")
        if not _is_users(module) and not _is_calm(module) and frame.f_back and _is_users_frame(frame.f_back):
            effects.append(f"a call of {module}.{frame.f_code.co_name}")
    elif event == "c_call" and not isinstance(owner := callee.__self__, Tensor) and _is_users_frame(frame):
        module = callee.__module__ or _home(owner)
        if not _is_calm(module) or callee in LOUD_BUILTINS:
            effects.append(f"a call of {callee.__name__}")


def _home(owner: Any) -> str:
    """The module of the first class of `owner` that the user did not write."""
    kind = owner if isinstance(owner, type) else type(owner)
    return next(base.__module__ for base in kind.__mro__ if not _is_users(base.__module__))


def _is_users_frame(frame: FrameType) -> bool:
    return _is_users(frame.f_globals.get("__name__"))


@functools.cache
def _is_users(module: str | None) -> bool:
    package = str(module).partition(".")[0]
    return package not in LIBRARIES and package not in sys.stdlib_module_names


@functools.cache
def _is_calm(module: str | None) -> bool:
    package = str(module).partition(".")[0].lstrip("_")
    return package in CALM_MODULES or package == "collections_abc" or package.startswith("namedtuple_")


class Reachable:
    """The state of everything that some functions can reach by name."""

    def __init__(self, roots: list[Any]) -> None:
        self.objects: list[Any] = []  # to be compared by identity, and so kept alive
        self.contents: list[int] = []  # checksums of arrays
        self.randomness: list[Any] = []
        self.has_iterator = False  # whose state cannot be seen
        self.names: set[str] = set()  # that the code met so far uses
        self._note_generator(torch.default_generator)
        seen, queue = set[int](), collections.deque(roots)
        while queue and len(seen) < MOST_OBJECTS:
            item = queue.popleft()
            if id(item) not in seen:
                seen.add(id(item))
                parts = self._parts(item)
                self.objects += parts
                queue += [part for part in parts if type(part) not in ATOMS]

    def _parts(self, item: Any) -> list[Any]:
        if isinstance(item, list | tuple | set | frozenset | collections.deque):
            return list(item)
        if isinstance(item, dict):
            return list(item.values())
        if isinstance(item, FunctionType):
            return self._function_parts(item)
        if isinstance(item, MethodType):
            return [item.__self__, item.__func__]
        if isinstance(item, functools.partial):
            return [item.func, item.args, item.keywords]
        if isinstance(item, ModuleType):
            if item.__name__.partition(".")[0] == "numpy" and "numpy.random" in sys.modules:
                self._note_generator(np.random.get_bit_generator())
            return _named(vars(item), self.names) if _is_users(item.__name__) else []
        if isinstance(item, type):
            return [*vars(item).values(), *item.__bases__] if _is_users(item.__module__) else []
        if isinstance(item, Tensor | np.ndarray):
            self._note_array(item)
            return []
        return self._instance_parts(item)

    def _function_parts(self, function: FunctionType) -> list[Any]:
        parts = [function.__defaults__, function.__kwdefaults__, vars(function)]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # it is empty
                parts.append(cell.cell_contents)
        if _is_users(function.__globals__.get("__name__")):
            names = _names(function.__code__)
            self.names |= names
            parts += _named(function.__globals__, names)
        return parts

    def _instance_parts(self, item: Any) -> list[Any]:
        kind = type(item)
        if _is_users(kind.__module__) or isinstance(item, torch.nn.Module | SimpleNamespace):
            slots = [getattr(item, name, None) for name in getattr(kind, "__slots__", ())]
            return [kind, *getattr(item, "__dict__", {}).values(), *slots]
        self.has_iterator |= hasattr(kind, "__next__") and not hasattr(kind, "write")
        self._note_generator(getattr(item, "__self__", item))
        return []

    def _note_array(self, item: Any) -> None:
        if isinstance(item, Tensor):
            with contextlib.suppress(RuntimeError, TypeError):  # NumPy has no view of some
                self._note_array(item.detach().numpy())
        elif item.dtype != object and item.nbytes <= MOST_BYTES:
            self.contents.append(zlib.crc32(item.tobytes()))

    def _note_generator(self, item: Any) -> None:
        if isinstance(item, torch.Generator):
            self.randomness.append(item.get_state().numpy().tobytes())
        elif type(item).__module__.startswith("numpy.random") and hasattr(item, "__getstate__"):
            self.randomness.append(_frozen(getattr(item, "bit_generator", item).__getstate__()))


def _frozen(state: Any) -> Any:
    """A generator's state, in a form that `==` can compare."""
    if isinstance(state, dict | tuple):
        return [_frozen(part) for part in (state.values() if isinstance(state, dict) else state)]
    return state.tobytes() if isinstance(state, np.ndarray) else state if type(state) in ATOMS else None


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*[_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)])


def _named(namespace: dict[str, Any], names: set[str]) -> list[Any]:
    return [namespace[name] for name in sorted(names) if name in namespace]
