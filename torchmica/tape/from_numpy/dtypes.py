"""NumPy's booleans and integers on a tape, whose numbers are all float64."""

from typing import Any

import numpy as np

from ..complex_numbers import as_complex
from ..elementwise import equal, to_integer, truth, where, wrapped
from ..finite import constant_value
from ..nodes import Node, Nodes, NotRecordableError

Dtype = np.dtype[Any]

FLOAT, COMPLEX, BOOL = np.dtype(float), np.dtype(complex), np.dtype(bool)
FOLLOWED = {FLOAT, COMPLEX, BOOL, np.dtype(np.int64), np.dtype(np.int32)}


def check_dtype(dtype: Dtype) -> None:
    if dtype not in FOLLOWED:
        raise NotRecordableError(f"arithmetic in {dtype}")


def cast(nodes: Nodes, source: Dtype, dtype: Dtype) -> Nodes:
    check_dtype(dtype)
    if dtype == COMPLEX:
        return as_complex(nodes)
    if source.kind == "c":
        raise NotRecordableError("a cast that drops an imaginary part")
    if dtype in (source, FLOAT) or source == BOOL:
        return nodes
    if dtype == BOOL:
        return truth(nodes)
    return (to_integer if source.kind == "f" else wrapped)(nodes, 8 * dtype.itemsize)


def as_result(name: str, nodes: Nodes, operands: list[Any], dtype: Dtype) -> Nodes:
    """What the function of that `name` gives in the `dtype`, where in float64 it gives the `nodes`.

    For booleans, a sum is `or`, and a product is `and`.
    """
    check_dtype(dtype)
    if dtype == FLOAT:
        return nodes
    if dtype == COMPLEX:
        return as_complex(nodes)
    if dtype == BOOL:
        return truth(nodes)
    if name in ("floor_divide", "remainder", "fmod"):
        nodes = where(equal(0.0 * operands[0] + operands[1], 0.0), 0.0, nodes)
    elif name == "reciprocal" or (name == "power" and not all(map(_is_natural, np.ravel(operands[1])))):
        raise NotRecordableError("an integer to a power that may be negative")
    return wrapped(nodes, 8 * dtype.itemsize)


def _is_natural(exponent: Any) -> bool:
    return bool((constant_value(exponent) if type(exponent) is Node else exponent) >= 0)
