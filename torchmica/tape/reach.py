"""All that the user's functions can reach by name, and whether any of it has changed.

It runs none of the user's code: no property, no `__getattr__` and no `__iter__`.
"""

import collections
import contextlib
import dis
import functools
import operator
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FrameType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

LIBRARIES = {"torch", "torchmica", "numpy", "pandas", "scipy"}
MOST_OBJECTS = 20_000  # so many are compared, the nearest first
MOST_BYTES = 2**22  # of a larger array, only the size is compared
ATOMS = {int, float, complex, bool, str, bytes, type(None), CodeType}
SEQUENCES = (list, set, collections.deque)
GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, np.random.BitGenerator)
MISSING = object()
HANDLER, HANDLER_OF_WITH = dis.opmap["PUSH_EXC_INFO"], dis.opmap["WITH_EXCEPT_START"]


def is_users_frame(frame: FrameType) -> bool:
    return is_users(frame.f_globals.get("__name__"))


def is_users(module: object) -> bool:
    return _is_users_package(module if isinstance(module, str) else "")


@functools.cache
def _is_users_package(module: str) -> bool:
    package = module.partition(".")[0]
    return package not in LIBRARIES and package not in sys.stdlib_module_names


class Snapshot(NamedTuple):
    """The parts that an object had, with the means to read them again and to put them back."""

    item: Any
    read: Callable[[Any], dict[Any, Any]]
    write: Callable[[Any, Any, Any], None]  # sets the part with a key, or removes it if the value is `MISSING`
    parts: dict[Any, Any]  # as they were first read

    def has_changed(self) -> bool:
        now = self.read(self.item)
        return len(now) != len(self.parts) or any(map(operator.is_not, now.values(), self.parts.values()))


class Reachable:
    """The state of everything that some functions can reach by name."""

    def __init__(self, roots: list[Any], stand_in: Callable[[Any], bool] = lambda _: False) -> None:
        """It does not look into an object that is a `stand_in`."""
        self.snapshots: list[Snapshot] = []
        self.arrays: list[tuple[Any, int]] = []  # with their checksums
        self.generators: list[tuple[Any, Any]] = []  # with their states
        self.has_iterator = False  # an iterator's state cannot be seen, so it counts as changed
        self.has_stand_in = False
        self.catches = False  # some of the code may swallow an error
        self.unreadable = ""  # the class of an object that could not be looked into
        self.names: set[str] = set()  # of the globals and attributes in the user's code
        self.libraries: set[str] = set()  # the packages whose modules, functions or tensors are reached
        seen, queue = dict[int, Any](), collections.deque(roots)
        while queue and len(seen) < MOST_OBJECTS:
            item = queue.popleft()
            if id(item) in seen:
                continue
            seen[id(item)] = item
            if stand_in(item):
                self.has_stand_in = True
                continue
            try:
                queue += [part for part in self._visit(item) if type(part) not in ATOMS]
            except Exception:
                self.unreadable = type(item).__name__

    def has_drawn(self) -> bool:
        return any(state_of(generator) != state for generator, state in self.generators)

    def has_changed(self) -> bool:
        if self.has_iterator or any(snapshot.has_changed() for snapshot in self.snapshots):
            return True
        return any(_checksum(array) != before for array, before in self.arrays)

    def remove(self, stand_in: Callable[[Any], bool]) -> bool:
        """Undo each change that has left a `stand_in` behind, and tell whether there was one."""
        changes = list(self.changes_that_hold(stand_in))
        for snapshot, key in changes:
            snapshot.write(snapshot.item, key, snapshot.parts.get(key, MISSING))
        return bool(changes)

    def changes_that_hold(self, is_wanted: Callable[[Any], bool]) -> Iterator[tuple[Snapshot, Any]]:
        """The snapshot and the key of each part that has changed, and now leads to such an object."""
        for snapshot in filter(Snapshot.has_changed, self.snapshots):
            for key, part in reversed(snapshot.read(snapshot.item).items()):
                if part is not snapshot.parts.get(key, MISSING) and Reachable([part], is_wanted).has_stand_in:
                    yield snapshot, key

    def _snapshot(self, item: Any, read: Callable[[Any], dict[Any, Any]], write: Callable[..., None]) -> list[Any]:
        self.snapshots.append(snapshot := Snapshot(item, read, write, read(item)))
        return list(snapshot.parts.values())

    def _visit(self, item: Any) -> Iterable[Any]:
        """Note the item's state, and return the objects that it leads to."""
        kind = type(item)
        if issubclass(kind, ModuleType):
            return self._visit_module(vars(item))
        if not issubclass(kind, np.ndarray):  # an array is no sign of NumPy, as torch's code takes such constants too
            home = item.__module__ if kind is FunctionType or kind is BuiltinMethodType else kind.__module__
            self.libraries.add("numpy" if kind is np.ufunc else str(home).partition(".")[0])
        if kind is FunctionType:
            return self._visit_function(item)
        if kind is CellType:
            return self._snapshot(item, _contents, _set_attribute)
        if kind is MethodType:
            return item.__self__, item.__func__
        if kind is BuiltinMethodType or kind is MethodWrapperType:
            return () if type(item.__self__) is ModuleType else [item.__self__]
        if kind is staticmethod or kind is classmethod or kind is property:
            return [item.fget if kind is property else item.__func__]
        if issubclass(kind, functools.partial):
            return item.func, item.args, item.keywords
        if issubclass(kind, type):
            own = is_users(item.__module__)
            return (*self._snapshot(item, _class_attributes, _set_attribute), *item.__bases__) if own else ()
        if issubclass(kind, (Tensor, np.ndarray)) or hasattr(kind, "iloc"):
            self.arrays.append((item, _checksum(item)))
            return ()
        return [*self._visit_container(item), *self._visit_instance(item)]

    def _visit_container(self, item: Any) -> Iterable[Any]:
        kind = type(item)
        if issubclass(kind, (tuple, frozenset)):
            return (tuple if issubclass(kind, tuple) else frozenset).__iter__(item)
        if issubclass(kind, SEQUENCES):
            return self._snapshot(item, _entries, _set_entry)
        return self._snapshot(item, _items, _set_item) if issubclass(kind, dict) else ()

    def _visit_function(self, function: FunctionType) -> list[Any]:
        parts = [function.__defaults__, function.__kwdefaults__, vars(function), *(function.__closure__ or ())]
        if not is_users(function.__globals__.get("__name__")):
            return parts
        names = global_names(function.__code__)
        self.names |= names
        self.catches |= has_handler(function.__code__)
        return parts + self._snapshot(function.__globals__, functools.partial(_named, names), _set_item)

    def _visit_module(self, space: dict[str, Any]) -> list[Any]:
        name = str(space.get("__name__"))
        self.libraries.add(name.partition(".")[0])
        if is_users(name):
            return self._snapshot(space, functools.partial(_named, frozenset(self.names)), _set_item)
        draws = name == "numpy.random" or (name == "numpy" and "random" in self.names) or "rvs" in self.names
        return [np.random.get_bit_generator()] if draws else []  # type: ignore[attr-defined]

    def _visit_instance(self, item: Any) -> list[Any]:
        kind = type(item)
        if is_users(kind.__module__) or issubclass(kind, (torch.nn.Module, SimpleNamespace)):
            return [kind, *self._snapshot(item, attributes_of, _set_attribute)]
        if issubclass(kind, GENERATORS):
            self.generators.append((item, state_of(item)))
        self.has_iterator |= hasattr(kind, "__next__") and not hasattr(kind, "write")
        return []


def global_names(code: CodeType) -> set[str]:
    """The names of the globals and attributes that the code uses. Unlike its source, they are always at hand."""
    return set(code.co_names).union(*[global_names(inner) for inner in code.co_consts if type(inner) is CodeType])


def has_handler(code: CodeType) -> bool:
    """Whether the code may swallow an error: by a `try`, by `suppress`, or as the `__exit__` of a `with`.

    Only the bytecode tells a `try` from a harmless `with`, such as `torch.no_grad()`, which would be traced in vain.
    """
    steps = code.co_code[::2] if code.co_exceptiontable else b""
    has_try = steps.count(HANDLER) > steps.count(HANDLER_OF_WITH)
    inner = [each for each in code.co_consts if type(each) is CodeType]
    return has_try or code.co_name == "__exit__" or "suppress" in code.co_names or any(map(has_handler, inner))


def attributes_of(item: Any) -> dict[str, Any]:
    """The attributes in its `__dict__` and in its slots."""
    found = dict(object.__getattribute__(item, "__dict__")) if type(item).__dictoffset__ else {}
    for base in type(item).__mro__:
        for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
            if type(slot) is MemberDescriptorType:
                with contextlib.suppress(AttributeError):  # it is empty
                    found[name] = slot.__get__(item)
    return found


def _class_attributes(kind: type) -> dict[str, Any]:
    return dict(vars(kind))


def _contents(cell: CellType) -> dict[str, Any]:
    try:
        return {"cell_contents": cell.cell_contents}
    except ValueError:  # it is empty
        return {}


def _items(mapping: dict[Any, Any]) -> dict[Any, Any]:
    return dict(dict.items(mapping))


def _named(names: Iterable[str], space: dict[str, Any]) -> dict[str, Any]:
    return {name: dict.get(space, name, MISSING) for name in names}


def _entries(sequence: Any) -> dict[int, Any]:
    """The entries of a sequence by their places, or those of a set by their identities."""
    base: Any = next(base for base in SEQUENCES if issubclass(type(sequence), base))
    entries = list(base.__iter__(sequence))
    return dict(zip(map(id, entries), entries, strict=True) if base is set else enumerate(entries))


def _set_entry(sequence: Any, key: int, value: Any) -> None:
    if isinstance(sequence, set):
        sequence.discard(_entries(sequence)[key])
    else:
        _set_item(sequence, key, value)


def _set_item(container: Any, key: Any, value: Any) -> None:
    if value is MISSING:
        del container[key]
    else:
        container[key] = value


def _set_attribute(item: Any, name: str, value: Any) -> None:
    base: Any = type if isinstance(item, type) else object
    if value is MISSING:
        base.__delattr__(item, name)
    else:
        base.__setattr__(item, name, value)


def _checksum(array: Any) -> int:
    """The checksum of a tensor, an array or a table. It is weak for one that is huge or that NumPy cannot read."""
    try:
        array = array.detach().numpy() if isinstance(array, Tensor) else np.asarray(array)
    except (RuntimeError, TypeError):
        return 0
    if array.dtype == object or array.nbytes > MOST_BYTES:
        return int(array.size)
    return zlib.crc32(array.tobytes())


def state_of(generator: Any) -> Any:
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy().tobytes()
    if isinstance(generator, np.random.RandomState):
        return _frozen(generator.get_state(legacy=False))
    return _frozen(getattr(generator, "bit_generator", generator).state)


def _frozen(state: Any) -> Any:
    """A generator's state, in a form that `==` can compare."""
    if isinstance(state, dict):
        return [_frozen(part) for part in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state
