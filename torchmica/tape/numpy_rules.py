"""NumPy's functions on arrays of nodes, with NumPy's meanings, under their names in NumPy."""

from typing import Any

import numpy as np

from ..base.names import words
from .elementwise import (
    FUNCTIONS,
    TESTS,
    Rule,
    absolute,
    by_name,
    clamp,
    less,
    log,
    maximum,
    minimum,
    nan_to_num,
    nearest,
    round_to,
    sign,
    sinc,
    where,
    xlogy,
)
from .nodes import Nodes, NotRecordableError, as_array
from .products import matmul
from .reductions import REDUCTIONS, Axes, linalg_norm, mean, safe_root, total, trapezoid, variance

# Those of torch that mean the same, also as SciPy's special functions have them.
_SHARED = words(
    "add subtract multiply divide true_divide floor_divide remainder fmod negative absolute sign square reciprocal "
    "sqrt exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh "
    "arctanh arctan2 hypot logaddexp deg2rad rad2deg floor ceil trunc heaviside maximum minimum clip float_power "
    "erf erfc erfinv gammaln psi ndtr ndtri logit expit entr xlogy"
)
UFUNCS = {name: FUNCTIONS[name] for name in _SHARED} | by_name(
    {
        "power": FUNCTIONS["pow"],
        "positive conjugate": lambda x: x,
        "fabs": absolute,
        "rint": nearest,
        "cbrt": lambda x: sign(x) * absolute(x) ** (1 / 3),
        "radians": FUNCTIONS["deg2rad"],
        "degrees": FUNCTIONS["rad2deg"],
        "log_expit": FUNCTIONS["log_sigmoid"],
        "rel_entr": lambda x, y: xlogy(x, x) - x * log(y),
        "matmul": matmul,
    }
)
COMPARISONS = TESTS | {"equal": TESTS["eq"]}
LOGIC = {
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}

# NumPy itself applies these to arrays of objects: they only move, add and multiply.
AS_THEY_STAND = words(
    "reshape ravel transpose swapaxes moveaxis squeeze expand_dims broadcast_to broadcast_arrays atleast_1d atleast_2d "
    "atleast_3d concatenate stack hstack vstack dstack column_stack block append insert delete split array_split "
    "hsplit vsplit flip flipud fliplr roll tile repeat take compress diag diagonal diagflat tril triu meshgrid copy "
    "real diff ediff1d trace kron convolve correlate tensordot shape ndim size"
)


def _reducing(name: str) -> Rule:
    def rule(x: Nodes, axis: Axes = None, *, keepdims: bool = False, dtype: Any = None) -> Nodes:
        return REDUCTIONS[name](x, axis, keepdims)

    return rule


def _scanning(name: str) -> Rule:
    return lambda x, axis=None: REDUCTIONS[name](x.ravel(), 0) if axis is None else REDUCTIONS[name](x, axis)


def var(x: Nodes, axis: Axes = None, *, ddof: float = 0, keepdims: bool = False, dtype: Any = None) -> Nodes:
    return variance(x, axis, keepdim=keepdims, correction=ddof)


def average(x: Nodes, axis: Axes = None, weights: Nodes = None) -> Nodes:
    if weights is None:
        return mean(x, axis)
    if np.shape(weights) != np.shape(x):
        x, axis = np.moveaxis(x, axis, -1), -1  # type: ignore[arg-type]
    return total(x * weights, axis) / total(weights, axis)


def dot(a: Any, b: Any) -> Nodes:
    if np.ndim(a) * np.ndim(b) == 0:
        return a * b
    return matmul(a, b) if np.ndim(b) <= 2 else np.dot(a, b)


def polyval(coefficients: Any, x: Nodes) -> Nodes:
    value = coefficients[0] + 0.0 * x if len(coefficients) == 1 else coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def interp(x: Nodes, knots: Any, heights: Any) -> Nodes:
    """As a sum of ramps, so that its kinks can be seen."""
    ramps = clamp(as_array(x)[..., None], knots[:-1], knots[1:]) - knots[:-1]
    return heights[0] + total(ramps * (np.diff(heights) / np.diff(knots)), -1)


def select(conditions: Any, choices: Any, default: Nodes = 0.0) -> Nodes:
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = where(condition, choice, default)
    return default


def choose(condition: Nodes, *branches: Nodes) -> Nodes:
    if not branches:
        raise NotRecordableError("an index that depends on x")
    return where(condition, *branches)


def _filled(number: float) -> Rule:
    return lambda x, dtype=None: np.full(np.shape(x), number, object)


LARGEST = float(np.finfo(np.float64).max)
ARRAY_FUNCTIONS = by_name(
    {
        **{name: _reducing(name) for name in ("sum", "mean", "prod", "argmax", "argmin")},
        **{name: _scanning(name) for name in ("cumsum", "cumprod")},
        "max amax": _reducing("amax"),
        "min amin": _reducing("amin"),
        "ptp": lambda *args, **kwargs: _reducing("amax")(*args, **kwargs) - _reducing("amin")(*args, **kwargs),
        "any": lambda *args, **kwargs: less(0.0, _reducing("any")(*args, **kwargs)),
        "all": _reducing("all"),
        "var": var,
        "std": lambda *args, **kwargs: safe_root(var(*args, **kwargs)),
        "average": average,
        "norm": lambda x, ord=None, axis=None, keepdims=False: linalg_norm(x, ord, axis, keepdims),
        "dot": dot,
        "vdot": lambda a, b: matmul(np.ravel(a), np.ravel(b)),
        "inner": REDUCTIONS["inner"],
        "outer": lambda a, b: REDUCTIONS["outer"](np.ravel(a), np.ravel(b)),
        "einsum": REDUCTIONS["einsum"],
        "cross": lambda a, b: REDUCTIONS["linalg_cross"](a, b),
        "trapezoid trapz": lambda y, x=None, dx=1.0, axis=-1: trapezoid(y, x, dx=dx, dim=axis),
        "polyval": polyval,
        "interp": interp,
        "where": choose,
        "select": select,
        "clip": lambda x, a_min=None, a_max=None, *, min=None, max=None: clamp(clamp(x, a_min, a_max), min, max),
        "round around": round_to,
        "sinc": sinc,
        "nan_to_num": lambda x, *, nan=0.0, posinf=LARGEST, neginf=-LARGEST: nan_to_num(x, nan, posinf, neginf),
        "zeros_like empty_like": _filled(0.0),
        "ones_like": _filled(1.0),
        "full_like": lambda x, fill_value, dtype=None: np.full(np.shape(x), fill_value, object),
    }
)
REDUCED_UFUNCS = {"add": np.add, "multiply": np.multiply, "maximum": maximum, "minimum": minimum}
