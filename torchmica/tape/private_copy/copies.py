"""Private copies of the user's functions and objects, in which some names lead elsewhere.

The originals are never touched, so no other thread can tell. Arrays, and whatever a library defines, are shared.
"""

import abc
import collections
import contextlib
import functools
from collections.abc import Callable
from types import CellType, FunctionType, GetSetDescriptorType, MemberDescriptorType, MethodType, ModuleType
from types import SimpleNamespace as Namespace
from typing import Any, Generic

from ..reach import ATOMS, attributes_of, is_users

PLAIN_BASES = (object, abc.ABC, Generic)
# A copy must not close what the original has opened, nor register itself anywhere.
LEFT_OUT = {"__del__", "__init_subclass__", "__slots__", "_abc_impl", "__abstractmethods__"}


class Copier:
    def __init__(self, replacement: Callable[[Any], Any]) -> None:
        """`replacement` gives what stands for an object, or else that object itself."""
        self.replacement = replacement
        self._made: dict[int, tuple[Any, Any]] = {}  # each original is kept, so that its id is not used again

    def copies(self) -> list[Any]:
        return [copy for original, copy in self._made.values() if copy is not original]

    def __call__(self, item: Any) -> Any:
        if type(item) in ATOMS:
            return item
        if id(item) not in self._made:
            replaced = self.replacement(item)
            self._keep(item, self._copy(item) if replaced is item else replaced)
        return self._made[id(item)][1]

    def _keep(self, original: Any, copy: Any) -> Any:
        """A copy is kept before it is filled, since its parts may lead back to it."""
        return self._made.setdefault(id(original), (original, copy))[1]

    def _copy(self, item: Any) -> Any:
        kind = type(item)
        if kind is tuple:
            return tuple(map(self, item))
        if kind in (list, dict, collections.deque, collections.OrderedDict, collections.defaultdict):
            return self._copy_container(item)
        if kind is FunctionType:
            return self._copy_function(item)
        if kind is CellType:
            cell = self._keep(item, CellType())
            with contextlib.suppress(ValueError):  # it is empty
                cell.cell_contents = self(item.cell_contents)
            return cell
        if kind is MethodType:
            return MethodType(self(item.__func__), self(item.__self__))
        if kind is functools.partial:
            return functools.partial(self(item.func), *self(item.args), **self(item.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self(item.__func__))
        if kind is property:
            return property(self(item.fget), self(item.fset), self(item.fdel))
        if kind is ModuleType:
            return ModuleCopy(item, self) if is_users(item.__name__) else item
        if kind in (type, abc.ABCMeta):
            return self._copy_class(item) if _is_plain_class(item) else item
        return self._copy_instance(item) if kind is Namespace or _is_plain_class(kind) else item

    def _copy_container(self, container: Any) -> Any:
        copy = self._keep(container, container.copy())
        for key, value in list(copy.items() if isinstance(copy, dict) else enumerate(copy)):
            if type(value) not in ATOMS:
                copy[key] = self(value)
        return copy

    def _copy_function(self, function: Any) -> Any:
        """A library's function keeps its own names, but may be a decorator around one of the user's."""
        space, cells = function.__globals__, function.__closure__
        if is_users(space.get("__name__")):
            space = self._keep(space, _Globals(space, function.__builtins__, self))
        elif not cells:
            return function
        closure = cells and tuple(map(self, cells))
        copy: FunctionType = self._keep(function, FunctionType(function.__code__, space, closure=closure))
        copy.__defaults__, copy.__kwdefaults__ = self(function.__defaults__), self(function.__kwdefaults__)
        copy.__dict__ = self(function.__dict__)
        return copy

    def _copy_class(self, kind: type) -> type:
        bases = tuple(self(base) for base in kind.__bases__ if base not in PLAIN_BASES)
        copy: type = self._keep(kind, type(kind.__name__, bases, {}))
        for name, value in list(vars(kind).items()):
            if name not in LEFT_OUT and type(value) not in (GetSetDescriptorType, MemberDescriptorType):
                setattr(copy, name, self(value))
        return copy

    def _copy_instance(self, item: Any) -> Any:
        copy = self._keep(item, Namespace() if type(item) is Namespace else object.__new__(self(type(item))))
        parts = {name: self(value) for name, value in attributes_of(item).items()}
        object.__getattribute__(copy, "__dict__").update(parts)
        return copy


class _Globals(dict[str, Any]):
    """A module's names, each copied when it is first used."""

    def __init__(self, original: dict[str, Any], builtins: dict[str, Any], copy: Copier) -> None:
        super().__init__({name: original[name] for name in ("__name__", "__package__") if name in original})
        self["__builtins__"], self._names, self._copy = builtins, collections.ChainMap(original, builtins), copy

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._copy(self._names[name]))


class ModuleCopy:
    """A module whose attributes are copied when they are used."""

    def __init__(self, module: ModuleType, copy: Callable[[Any], Any]) -> None:
        self._module, self._copy = module, copy

    def __getattr__(self, name: str) -> Any:
        return self._copy(getattr(self._module, name))


def _is_plain_class(kind: Any) -> bool:
    """Whether the user wrote all of it, in Python."""
    own = [base for base in kind.__mro__ if base not in PLAIN_BASES]
    is_in_python = kind.__new__ is object.__new__ and type(kind) in (type, abc.ABCMeta)
    return bool(own) and is_in_python and all(is_users(base.__module__) for base in own)
