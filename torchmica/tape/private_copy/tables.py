"""Constants with hooks that the plain ones lack, for the private copy of a function.

Arrays, lists, tuples and dicts take an index that depends on x, and a DataFrame takes a product with x.
"""

import functools
from typing import Any

import numpy as np

from ..failures import fail_where
from ..from_numpy.arrays import Traced, traced
from ..from_numpy.floating import Unknown
from ..from_numpy.operands import Constants, holds_traced, nodes_of, tape_in
from ..from_numpy.pandas_rules import is_pandas
from ..nodes import NotRecordableError

NUMBERS = (int, float, complex, np.number)


class _Array(Constants):
    def __getitem__(self, index: Any) -> Any:
        return traced(np.asarray(self), tape_in(index))[index] if holds_traced(index) else super().__getitem__(index)

    def take(self, *args: Any, **keywords: Any) -> Any:
        table = traced(np.asarray(self), tape_in(args)) if holds_traced(args) else np.asarray(self)
        return np.take(table, *args, **keywords)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """A sum is a scalar, as that of a plain array is."""
        return array.view(_Array) if array.ndim else array[()]


def _pick(items: list[Any], index: Any) -> Any:
    """`items[index]`. Rows that are lists, tuples or dicts give one of the same kind."""
    first = items[0]
    if isinstance(first, dict) and all(item.keys() == first.keys() for item in items):
        return {key: _pick([item[key] for item in items], index) for key in first}
    if isinstance(first, (list, tuple)):
        columns = [_pick(list(column), index) for column in zip(*items, strict=True)]
        return _List(columns) if isinstance(first, list) else _Tuple(columns)
    if isinstance(first, str):
        return Unknown(index.tape, NotRecordableError("a text that depends on x"))
    return traced(items, index.tape)[index]


class _List(list[Any]):
    def __getitem__(self, index: Any) -> Any:
        return _pick(list(self), index) if holds_traced(index) else super().__getitem__(index)


class _Tuple(tuple[Any, ...]):
    def __getitem__(self, index: Any) -> Any:
        return _pick(list(self), index) if holds_traced(index) else super().__getitem__(index)


class _Dict(dict[Any, Any]):
    def __getitem__(self, key: Any) -> Any:
        if not holds_traced(key):
            return super().__getitem__(key)
        matches = key == np.array(list(self), float)
        fail_where(1 - nodes_of(matches.any(), key.tape), "a key that depends on x")
        return _pick(list(self.values()), matches @ np.arange(len(self)))


def as_table(item: Any) -> Any:
    """The item as it is, unless it holds only data. What holds more is copied part by part."""
    if not _is_data(item):
        return item
    if type(item) is dict:
        return _Dict({key: as_table(value) for key, value in item.items()})
    if type(item) in (list, tuple):
        return (_List if type(item) is list else _Tuple)(map(as_table, item))
    return item.view(_Array) if type(item) is np.ndarray else item


def _is_data(item: Any, depth: int = 4) -> bool:
    if type(item) in (list, tuple, dict):
        parts = item.values() if type(item) is dict else item
        return bool(item) and depth > 0 and all(_is_data(part, depth - 1) for part in parts)
    return item.dtype.kind in "biufc" if type(item) is np.ndarray else isinstance(item, (*NUMBERS, str))


def is_data_frame(item: Any) -> bool:
    return is_pandas(item) and type(item).__name__ == "DataFrame"


def with_hook_for_products(frame: Any) -> Any:
    return _frame_class(frame.__class__)(frame)


@functools.cache
def _frame_class(data_frame: Any) -> Any:
    class Frame(data_frame):  # type: ignore[misc]
        _constructor = property(lambda self: Frame)  # so that what is computed from it has the hook too

        def dot(self, other: Any) -> Any:
            if type(other) is Traced:
                return other.__array_ufunc__(np.matmul, "__call__", self, other)
            return super().dot(other)

    return Frame
