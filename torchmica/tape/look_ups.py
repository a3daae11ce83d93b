"""Indexing by whole numbers that depend on x. The tape holds every entry that may be meant, and chooses among them."""

import math
from typing import Any

import numpy as np

from .complex_numbers import is_constant, where
from .elementwise import less
from .failures import fail_where
from .nodes import Nodes, NotRecordableError, as_array, tape_of


def choose(place: Nodes, options: list[Any]) -> Nodes:
    """`options[place]`, for a place that is known to be in range."""
    found = options[0]
    for number, option in enumerate(options[1:], 1):
        found = where(less(place, number - 0.5), found, option)
    return found


def checked(place: Nodes, size: int) -> Nodes:
    """A negative place counts from the end, and one that is out of range raises."""
    fail_where(less(place, -size) + less(size - 1, place), "an index that depends on x")
    return place + size * less(place, 0.0)


def look_up(table: Any, index: tuple[Any, ...]) -> Nodes:
    """`table[index]` for an array of nodes. The parts of the `index` that vary are nodes, or arrays of them."""
    if any(np.asarray(part).dtype == bool for part in index if isinstance(part, (list, np.ndarray, bool))):
        raise NotRecordableError("a mask beside an index that depends on x")
    varying = [k for k, part in enumerate(index) if not is_constant(part)]
    first = [np.zeros(np.shape(part), int) if k in varying else part for k, part in enumerate(index)]
    axes = [_axis_of(index, k, table.ndim) for k in varying]
    tape_of(table).check_room(2 * np.size(table[tuple(first)]) * math.prod(table.shape[axis] for axis in axes))
    places = []
    for k, axis in zip(varying, axes, strict=True):
        # NumPy itself says where each entry of this part goes in the result, as it indexes an array that holds them.
        part = as_array(checked(index[k], table.shape[axis]))
        along = np.moveaxis(part.reshape(-1, *[1] * (table.ndim - 1)), 0, axis)
        spread = np.broadcast_to(along, (*table.shape[:axis], part.size, *table.shape[axis + 1 :]))
        places.append(spread[(*first[:k], np.arange(part.size).reshape(part.shape), *first[k + 1 :])])

    def among(fixed: list[Any], level: int) -> Nodes:
        if level == len(varying):
            return table[tuple(fixed)]
        k, numbers = varying[level], range(table.shape[axes[level]])
        options = [among([*fixed[:k], first[k] + number, *fixed[k + 1 :]], level + 1) for number in numbers]
        return choose(places[level], options)

    return among(first, 0)


def _axis_of(index: tuple[Any, ...], k: int, ndim: int) -> int:
    if any(part is ... for part in index[:k]):
        return ndim - sum(part is not None for part in index[k:])
    return sum(part is not None for part in index[:k])
