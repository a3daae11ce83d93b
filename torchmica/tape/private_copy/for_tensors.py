"""Recording torch code that makes Python's numbers of x, as `math.exp(x[0])` and `table[int(x[1])]` do.

In the private copy, tensors without axes stand for those numbers.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...base.names import words
from ..elementwise import is_finite
from ..failures import check_uncaught, fail_where
from ..finite import surely_finite
from ..from_torch.recorder import Arguments, Keywords, Recorder
from ..nodes import Tape
from .copies import Copier, ModuleCopy
from .python_rules import SAME_IN_TORCH, number_type

FUNCTIONS: dict[Any, Callable[..., Tensor]] = {getattr(math, name): getattr(torch, name) for name in SAME_IN_TORCH} | {
    math.log: lambda x, base=None: x.log() if base is None else x.log() / base.log(),
    math.hypot: torch.hypot,
    math.fabs: torch.abs,
    math.radians: torch.deg2rad,
    math.degrees: torch.rad2deg,
    math.floor: lambda x: x.floor().long(),
    math.ceil: lambda x: x.ceil().long(),
    int: lambda x: x.long(),
}
IN_PLACE = {f"{name}_": getattr(torch, name) for name in words("add sub mul div pow remainder floor_divide")}


class NumberRecorder(Recorder):
    def __init__(self, tape: Tape) -> None:
        super().__init__(tape)
        self.numbers: dict[int, Tensor] = {}  # the tensors that stand for Python's numbers, by their identities
        self.copy = Copier(self._replacement)

    def _replacement(self, item: Any) -> Any:
        if item is math:
            return ModuleCopy(item, self._replacement)
        if any(item is original for original in FUNCTIONS):
            call = self._on_tensors(item)
            return number_type(item, call) if item is int else call
        if type(item) in (list, tuple) and item and all(type(entry) in (int, float) for entry in item):
            return self._table(item)
        return item

    def _on_tensors(self, original: Any) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            if not self._varies(args):
                return original(*args)
            given = [torch.as_tensor(part, dtype=torch.float64).reshape(()) for part in args]
            found = FUNCTIONS[original](*given).clone()
            with self.watch.paused(), torch._C.DisableTorchFunction():
                self._note_failure(original.__name__, given, found)
            return self._as_number(found)

        return call

    def _varies(self, value: Any) -> bool:
        with torch._C.DisableTorchFunction():
            return self.shadow.holds(value)

    def _note_failure(self, name: str, given: list[Tensor], found: Tensor) -> None:
        """`math` raises rather than make a number that is not finite, and no such number becomes an integer."""
        check_uncaught(self.tape, name)
        value = self.shadow.read(found if found.is_floating_point() else given[0])
        if not surely_finite(value).all():
            were_finite = math.prod(map(is_finite, self.shadow.read(given))) if found.is_floating_point() else 1.0
            fail_where(were_finite * (1 - is_finite(value)), name)

    def _table(self, entries: Any) -> Any:
        """A list or a tuple of numbers that also takes an index which depends on x."""

        def entry(_: Any, index: Any) -> Any:
            if not (isinstance(index, Tensor) and self._varies(index)):
                return type(entries).__getitem__(table, index)
            dtype = torch.float64 if float in map(type, table) else torch.int64
            return self._as_number(torch.tensor(list(table), dtype=dtype)[index.reshape(())].clone())

        table = type("Table", (type(entries),), {"__getitem__": entry})(entries)
        return table

    def _as_number(self, tensor: Tensor) -> Tensor:
        return self.numbers.setdefault(id(tensor), tensor)

    def _call(self, func: Any, name: str, args: Arguments, kwargs: Keywords) -> Any:
        """Python's numbers are never changed in place, and all their arithmetic is in double precision."""
        if not any(id(part) in self.numbers for part in args):
            return super()._call(func, name, args, kwargs)
        if id(args[0]) in self.numbers and func.__name__ in IN_PLACE:
            func = IN_PLACE[func.__name__]
        elif id(args[0]) in self.numbers and func.__name__.startswith("__i") and name in ("pow", "mod", "floordiv"):
            func = getattr(Tensor, f"__{name}__")
        is_python = all(id(part) in self.numbers for part in args if isinstance(part, Tensor))
        if is_python and (name in ("div", "rdiv") or float in map(type, args)):
            args = tuple(self._in_double(part) if isinstance(part, Tensor) else part for part in args)
        found = super()._call(func, name, args, kwargs)
        is_operator = not isinstance(func, type(torch.add)) or func in IN_PLACE.values()
        return self._as_number(found) if is_python and is_operator and isinstance(found, Tensor) else found

    def _in_double(self, tensor: Tensor) -> Any:
        return super()._call(Tensor.double, "double", (tensor,), {})
