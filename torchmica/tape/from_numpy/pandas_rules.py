"""What pandas does otherwise than NumPy: its operators match labels, and its reductions skip NaN."""

import math
from typing import Any

import numpy as np

from ...base.names import words
from ..elementwise import equal, is_nan, less, where
from ..finite import surely_finite
from ..nodes import Nodes, NotRecordableError, as_array
from ..reductions import safe_root, total
from .rules import ARRAY_FUNCTIONS

Labels = tuple[Any, ...]  # an Index for each axis; empty for what is not of pandas

# What a NaN counts as.
NEUTRAL = {"sum": 0.0, "mean": 0.0, "var": 0.0, "std": 0.0, "cumsum": 0.0, "prod": 1.0, "cumprod": 1.0}
NEUTRAL |= {"max": -math.inf, "amax": -math.inf, "min": math.inf, "amin": math.inf}
# NumPy takes the bare numbers for these, and gives no labels back.
UNLABELLED = words(
    "dot vdot inner outer einsum where select norm diff interp polyval average concatenate stack hstack vstack "
    "column_stack shape ndim size sort partition median quantile percentile convolve correlate solve inv cholesky det "
    "slogdet lstsq eigvalsh fft rfft"
)
# pandas has its own results for a divisor of 0, and its own logic.
OWN_OPERATORS = words("floor_divide remainder bitwise_and bitwise_or bitwise_xor")


def is_pandas(value: Any) -> bool:
    return hasattr(type(value), "__pandas_priority__") and hasattr(value, "to_numpy")


def labels_of_constant(value: Any) -> Labels:
    if not is_pandas(value):
        return ()
    if not hasattr(value, "iloc"):
        raise NotRecordableError(f"a pandas {type(value).__name__}")
    if not all(isinstance(dtype, np.dtype) for dtype in (value.dtypes if value.ndim == 2 else [value.dtype])):
        raise NotRecordableError("pandas data of a dtype that NumPy does not have")
    if value.to_numpy().dtype.kind == "f" and np.isnan(value.to_numpy()).any():
        raise NotRecordableError("pandas data with missing values")
    return tuple(value.axes)


def labels_of_result(name: str, operands: list[Labels], dtypes: list[Any], shape: tuple[int, ...]) -> Labels:
    """For a ufunc. Operands whose labels would have to be matched are refused."""
    if name == "matmul":
        left, right = operands
        _check_same(left[-1:], right[:1])
        labels = left[:-1] + right[1:]
    else:
        labels = max(operands, key=len)
        for other in operands:
            _check_same(labels[len(labels) - len(other) :], other)
    is_logic = name.startswith("bitwise") and all(dtype.kind == "b" for dtype in dtypes)
    if tuple(map(len, labels)) != shape or (name in OWN_OPERATORS and not is_logic):
        raise NotRecordableError(f"this use of {name} with pandas")
    return labels


def _check_same(ours: Labels, theirs: Labels) -> None:
    if not all(a.equals(b) for a, b in zip(ours, theirs, strict=False)):
        raise NotRecordableError("pandas data whose labels differ")


def skipping_nan(name: str, x: Any, axis: int, ddof: int = 0) -> Nodes:
    """The reduction or scan of that `name`."""
    settings = {"ddof": ddof} if name in ("var", "std") else {}
    if surely_finite(x).all() and x.shape[axis] > ddof:
        return ARRAY_FUNCTIONS[name](x, axis, **settings)
    is_present = equal(x, x)
    filled, count = where(is_present, x, NEUTRAL[name]), total(is_present, axis, True)
    if name in ("var", "std"):
        apart = where(is_present, filled - total(filled, axis, True) / count, 0.0)
        found = where(less(ddof, count), total(apart**2, axis, True) / (count - ddof), math.nan).squeeze(axis)
        return found if name == "var" else safe_root(found)
    if name == "mean":
        return total(filled, axis) / count.squeeze(axis)
    found = as_array(ARRAY_FUNCTIONS[name](filled, axis))
    if name.startswith("cum"):
        return where(is_nan(x), math.nan, found)
    return found if name in ("sum", "prod") else where(equal(count.squeeze(axis), 0.0), math.nan, found)
