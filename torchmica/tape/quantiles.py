"""Medians and quantiles, which are taken from sorted nodes."""

import functools
import math
from typing import Any

import numpy as np

from .complex_numbers import as_numbers_if_constant
from .elementwise import Rule, is_nan, lerp, where
from .finite import surely_finite
from .nodes import Nodes, NotRecordableError
from .order import ascending
from .reductions import Axes, reduction

ROUNDINGS: dict[str, Rule] = {"lower": math.floor, "higher": math.ceil, "nearest": round}


def quantile(
    x: Nodes, q: Any, axis: Axes = None, keepdims: bool = False, method: str = "linear", *, as_torch: bool = False
) -> Nodes:
    """The axes of `q` come first."""
    shares = as_numbers_if_constant(q)
    if shares.dtype == object:
        raise NotRecordableError("a quantile that depends on x")
    if method not in (*ROUNDINGS, "linear", "midpoint"):
        raise NotRecordableError(f"a quantile by {method}")

    def at_share(share: float, ordered: Any) -> Nodes:
        last = ordered.shape[1] - 1
        below, weight = int(share * last), share * last % 1
        if method in ROUNDINGS:
            return ordered[:, ROUNDINGS[method](share * last)]
        if not weight and (surely_finite(ordered).all() or (type(share) is int and not as_torch)):
            return ordered[:, below]
        # The libraries interpolate even with a weight of 0, which gives NaN beside infinity. NumPy looks ahead too.
        above = below if not weight and (as_torch or method == "midpoint") else min(below + 1, last)
        return lerp(ordered[:, below], ordered[:, above], 0.5 if weight and method == "midpoint" else weight)

    found = _from_sorted(x, axis, keepdims, [functools.partial(at_share, share) for share in shares.ravel().tolist()])
    return found.reshape(shares.shape + found.shape[1:])


def median(x: Nodes, axis: Axes = None, *, keepdims: bool = False) -> Nodes:
    """NumPy's, which is the mean of the middle two if their number is even."""

    def middle(ordered: Any) -> Nodes:
        half, is_odd = divmod(ordered.shape[1], 2)
        return ordered[:, half] if is_odd else (ordered[:, half - 1] + ordered[:, half]) / 2

    return _from_sorted(x, axis, keepdims, [middle])[0]


def _from_sorted(x: Nodes, axis: Axes, keepdims: bool, statistics: list[Rule]) -> Any:
    """A stack of the `statistics` of sorted rows. A NaN in a row makes them all NaN."""

    def of_rows(rows: Any) -> tuple[Nodes, ...]:
        ordered = ascending(rows)
        found = tuple(statistic(ordered) for statistic in statistics)
        if surely_finite(rows).all():
            return found
        flaw = where(is_nan(rows).sum(-1), math.nan, 0.0)  # as a term of its own, it hides no kink
        return tuple(part + flaw for part in found)

    return np.stack(reduction(of_rows)(x, axis, keepdims))


def descending(x: Nodes, axis: int = -1) -> Nodes:
    return np.flip(ascending(x, axis), axis)
