"""All that the user's functions can reach by name, and whether any of it has changed."""

import collections
import contextlib
import functools
import operator
import sys
import zlib
from collections.abc import Callable, Iterable
from types import CodeType, FrameType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

LIBRARIES = {"torch", "torchmica", "numpy", "pandas", "scipy"}
MOST_OBJECTS = 20_000  # that are compared, nearest first
MOST_BYTES = 2**22  # of one array that are compared
ATOMS = {int, float, complex, bool, str, bytes, type(None), CodeType}


def is_users_frame(frame: FrameType) -> bool:
    return is_users(frame.f_globals.get("__name__"))


@functools.cache
def is_users(module: str | None) -> bool:
    package = str(module).partition(".")[0]
    return package not in LIBRARIES and package not in sys.stdlib_module_names


class Reachable:
    """The state of everything that some functions can reach by name."""

    def __init__(self, roots: list[Any]) -> None:
        self.holders: list[tuple[Callable[[Any], list[Any]], Any, list[Any]]] = []  # with the parts that they had
        self.arrays: list[tuple[Any, int]] = []  # with their checksums
        self.generators: list[tuple[Any, Any]] = [(torch.default_generator, _state_of(torch.default_generator))]
        self.has_iterator = False  # whose state cannot be seen
        self.names: set[str] = set()  # that the code met so far uses
        self.functions: list[FunctionType] = []  # the user's own
        self.libraries: set[str] = set()  # whose modules, functions or tensors they name
        seen, queue = set[int](), collections.deque(roots)
        while queue and len(seen) < MOST_OBJECTS:
            item = queue.popleft()
            if id(item) not in seen:
                seen.add(id(item))
                queue += [part for part in self._visit(item) if type(part) not in ATOMS]

    def has_drawn(self) -> bool:
        return any(_state_of(generator) != state for generator, state in self.generators)

    def has_changed(self) -> bool:
        for parts_of, holder, before in self.holders:
            after = parts_of(holder)
            if len(after) != len(before) or any(map(operator.is_not, after, before)):
                return True
        return self.has_iterator or any(_checksum(array) != before for array, before in self.arrays)

    def _hold(self, parts_of: Callable[[Any], list[Any]], holder: Any) -> list[Any]:
        parts = parts_of(holder)
        self.holders.append((parts_of, holder, parts))
        return parts

    def _visit(self, item: Any) -> Iterable[Any]:
        """Note its state, and tell what it leads to."""
        if not isinstance(item, np.ndarray):  # torch's code takes such constants too
            home = (
                item.__name__
                if isinstance(item, ModuleType)
                else getattr(item if isinstance(item, FunctionType) else type(item), "__module__", None)
            )
            self.libraries.add("numpy" if isinstance(item, np.ufunc) else str(home).partition(".")[0])
        if isinstance(item, (tuple, frozenset)):
            return item
        if isinstance(item, (list, set, collections.deque)):
            return self._hold(list, item)
        if isinstance(item, dict):
            return self._hold(_values, item)
        if isinstance(item, FunctionType):
            return self._visit_function(item)
        if isinstance(item, MethodType):
            return item.__self__, item.__func__
        if isinstance(item, functools.partial):
            return item.func, item.args, item.keywords
        if isinstance(item, ModuleType):
            return self._visit_module(item)
        if isinstance(item, type):
            return (*self._hold(_values, vars(item)), *item.__bases__) if is_users(item.__module__) else ()
        if isinstance(item, (Tensor, np.ndarray)) or hasattr(type(item), "iloc"):
            self.arrays.append((item, _checksum(item)))
            return ()
        return self._visit_instance(item)

    def _visit_function(self, function: FunctionType) -> list[Any]:
        parts = self._hold(_function_parts, function)
        if not is_users(function.__globals__.get("__name__")):
            return parts
        names = global_names(function.__code__)
        self.names |= names
        self.functions.append(function)
        return parts + self._hold(functools.partial(_named, names), function.__globals__)

    def _visit_module(self, module: ModuleType) -> list[Any]:
        if is_users(module.__name__):
            return self._hold(functools.partial(_named, frozenset(self.names)), vars(module))
        draws = module.__name__ == "numpy.random" or (module is np and "random" in self.names) or "rvs" in self.names
        return [np.random.get_bit_generator()] if draws else []  # type: ignore[attr-defined]

    def _visit_instance(self, item: Any) -> list[Any]:
        kind, owner = type(item), getattr(item, "__self__", None) if callable(item) else None
        if is_users(kind.__module__) or isinstance(item, (torch.nn.Module, SimpleNamespace)):
            return [kind, owner, *self._hold(_attributes, item)]
        if isinstance(item, (torch.Generator, np.random.Generator, np.random.RandomState, np.random.BitGenerator)):
            self.generators.append((item, _state_of(item)))
        self.has_iterator |= hasattr(kind, "__next__") and not hasattr(kind, "write")
        return [owner]


def _values(mapping: Any) -> list[Any]:
    return list(mapping.values())


def _named(names: Iterable[str], namespace: dict[str, Any]) -> list[Any]:
    return list(map(namespace.get, names))


def _attributes(item: Any) -> list[Any]:
    slots = [getattr(item, name, None) for name in getattr(type(item), "__slots__", ())]
    return [*getattr(item, "__dict__", {}).values(), *slots]


def _function_parts(function: FunctionType) -> list[Any]:
    parts = [function.__defaults__, function.__kwdefaults__, *vars(function).values()]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is empty
            parts.append(cell.cell_contents)
    return parts


def global_names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*[global_names(inner) for inner in code.co_consts if type(inner) is CodeType])


def _checksum(array: Any) -> int:
    """Of a tensor, an array or a table. One that is too large, or that NumPy has no view of, gets a weak one."""
    try:
        array = array.detach().numpy() if isinstance(array, Tensor) else np.asarray(array)
    except (RuntimeError, TypeError):
        return 0
    if array.dtype == object or array.nbytes > MOST_BYTES:
        return int(array.size)
    return zlib.crc32(array.tobytes())


def _state_of(generator: Any) -> Any:
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy().tobytes()
    if isinstance(generator, np.random.RandomState):
        return _frozen(generator.get_state(legacy=False))
    return _frozen(getattr(generator, "bit_generator", generator).state)


def _frozen(state: Any) -> Any:
    """In a form that `==` can compare."""
    if isinstance(state, dict):
        return [_frozen(part) for part in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state
