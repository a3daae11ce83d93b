"""Medians and quantiles, which are taken from sorted nodes."""

import math
from typing import Any

import numpy as np

from .complex_numbers import as_numbers_if_constant
from .elementwise import is_nan, lerp, where
from .finite import surely_finite
from .nodes import Nodes, NotRecordableError
from .order import ascending
from .reductions import Axes, reduction

# Each turns a place among the sorted entries into the place that is used.
METHODS = {
    "linear": lambda place: place,
    "lower": math.floor,
    "higher": math.ceil,
    "nearest": round,
    "midpoint": lambda place: (math.floor(place) + math.ceil(place)) / 2,
}


def quantile(x: Nodes, q: Any, axis: Axes = None, keepdims: bool = False, method: str = "linear") -> Nodes:
    """The axes of `q` come first. A NaN among the entries makes all their quantiles NaN."""
    shares = as_numbers_if_constant(q)
    if shares.dtype == object or method not in METHODS:
        raise NotRecordableError("a quantile that depends on x" if method in METHODS else f"a quantile by {method}")

    def of_rows(rows: Any) -> tuple[Nodes, ...]:
        ordered = ascending(rows)
        found = [_at(ordered, METHODS[method](share * (rows.shape[1] - 1))) for share in shares.ravel().tolist()]
        if surely_finite(rows).all():
            return tuple(found)
        has_nan = is_nan(rows).sum(-1)
        return tuple(where(has_nan, math.nan, part) for part in found)

    found = np.stack(reduction(of_rows)(x, axis, keepdims))
    return found.reshape(shares.shape + found.shape[1:])


def _at(ordered: Any, place: float) -> Nodes:
    below, weight = math.floor(place), place % 1
    if weight == 0.5:  # which stays infinite beside an infinite entry, as a median does
        return (ordered[:, below] + ordered[:, below + 1]) / 2
    return lerp(ordered[:, below], ordered[:, below + 1], weight) if weight else ordered[:, below]


def descending(x: Nodes, axis: int = -1) -> Nodes:
    return np.flip(ascending(x, axis), axis)
