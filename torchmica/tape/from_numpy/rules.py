"""NumPy's functions on arrays of nodes, with NumPy's meanings, under their names in NumPy."""

import math
from typing import Any

import numpy as np

from ...base.names import words
from ..complex_numbers import COMPLEX_FUNCTIONS, angle, as_numbers_if_constant, conjugate, product
from ..elementwise import (
    FUNCTIONS,
    TESTS,
    Rule,
    absolute,
    by_name,
    clamp,
    equal,
    is_nan,
    less,
    less_equal,
    log,
    maximum,
    minimum,
    nan_to_num,
    nearest,
    normal_cdf,
    round_to,
    sign,
    sinc,
    where,
)
from ..finite import constant_value, surely_finite
from ..linalg.norms import norm
from ..nodes import Node, Nodes, NotRecordableError, as_array
from ..order import ascending
from ..products import matmul
from ..quantiles import median, quantile
from ..reductions import REDUCTIONS, Axes, mean, safe_root, total, trapezoid, variance
from ..signals import convolve
from .special_rules import SPECIAL_UFUNCS


def _or_nan(x: Nodes, value: Nodes) -> Nodes:
    """The `value`, or NaN where x is."""
    return value if surely_finite(x).all() else where(is_nan(x), math.nan, value)


def log_gamma(x: Nodes) -> Nodes:
    """SciPy's is -infinity at -infinity."""
    value = FUNCTIONS["gammaln"](x)
    return value if surely_finite(x).all() else where(equal(x, -math.inf), -math.inf, value)


def relative_entropy(x: Nodes, y: Nodes) -> Nodes:
    at_edge = where(equal(x, 0.0) * less_equal(0.0, y), 0.0, where(is_nan(x) + is_nan(y), math.nan, math.inf))
    return where(less(0.0, x) * less(0.0, y), x * (log(x) - log(y)), at_edge)


def divergence(x: Nodes, y: Nodes) -> Nodes:
    return relative_entropy(x, y) + where(less(0.0, x) * less(0.0, y), y - x, where(equal(x, 0.0), absolute(y), 0.0))


# These mean the same in NumPy, or in scipy.special, as in torch.
_SHARED = words(
    "add subtract multiply divide floor_divide remainder fmod negative absolute square reciprocal "
    "sqrt exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh "
    "arctanh arctan2 hypot logaddexp deg2rad rad2deg floor ceil trunc maximum minimum clip float_power "
    "erf erfc erfinv psi ndtri logit expit entr xlogy"
)
UFUNCS = (
    {name: FUNCTIONS[name] for name in _SHARED}
    | SPECIAL_UFUNCS
    | by_name(
        {
            "power": FUNCTIONS["pow"],
            "positive conjugate": lambda x: x,
            "fabs": absolute,
            "sign": lambda x: _or_nan(x, sign(x)),
            "heaviside": lambda x, at_zero: _or_nan(x, FUNCTIONS["heaviside"](x, at_zero)),
            "ndtr": normal_cdf,
            "gammaln": log_gamma,
            "rint": nearest,
            "cbrt": lambda x: sign(x) * absolute(x) ** (1 / 3),
            "radians": FUNCTIONS["deg2rad"],
            "degrees": FUNCTIONS["rad2deg"],
            "log_expit": FUNCTIONS["log_sigmoid"],
            "rel_entr": relative_entropy,
            "kl_div": divergence,
            "matmul": matmul,
        }
    )
)
COMPARISONS = {name: rule for name, rule in TESTS.items() if hasattr(np, name)} | {"equal": equal}
LOGIC = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor")} | {"invert": "logical_not"}

# NumPy itself applies these to arrays of objects: they only move entries.
MOVES = words(
    "reshape ravel transpose swapaxes moveaxis squeeze expand_dims broadcast_to broadcast_arrays atleast_1d atleast_2d "
    "atleast_3d concatenate stack hstack vstack dstack column_stack block append insert delete split array_split "
    "hsplit vsplit flip flipud fliplr roll tile repeat take compress diag diagonal diagflat tril triu meshgrid copy "
    "shape ndim size fftshift ifftshift rot90 pad"
)


def _reducing(name: str) -> Rule:
    def rule(x: Nodes, axis: Axes = None, *, keepdims: bool = False) -> Nodes:
        return REDUCTIONS[name](x, axis, keepdims)

    return rule


def _scanning(name: str) -> Rule:
    return lambda x, axis=None: REDUCTIONS[name](np.ravel(x), 0) if axis is None else REDUCTIONS[name](x, axis)


def var(x: Nodes, axis: Axes = None, *, ddof: float = 0, keepdims: bool = False) -> Nodes:
    return variance(x, axis, keepdim=keepdims, correction=ddof)


def average(x: Nodes, axis: Axes = None, weights: Nodes = None) -> Nodes:
    if weights is None:
        return mean(x, axis)
    if np.shape(weights) != np.shape(x):
        x, axis = np.moveaxis(x, axis, -1), -1  # type: ignore[arg-type]
    return total(x * weights, axis) / total(weights, axis)


def dot(a: Any, b: Any) -> Nodes:
    if np.ndim(a) * np.ndim(b) == 0:
        return _scaled(a, b)
    return product(a, b) if np.ndim(b) <= 2 else np.dot(a, b)


def _scaled(a: Any, b: Any) -> Nodes:
    """BLAS skips a factor of 0, even if it meets NaN."""
    if np.ndim(a) + np.ndim(b) and not (surely_finite(a).all() and surely_finite(b).all()):
        raise NotRecordableError("dot of a number and an array that may not be finite")
    return a * b


def polyval(coefficients: Any, x: Nodes) -> Nodes:
    """NumPy's first term includes 0 * x, which gives the shape of x, and NaN where x is not finite."""
    is_needed = len(coefficients) == 1 or not surely_finite(x).all()
    value = coefficients[0] + 0.0 * x if is_needed else coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def interp(x: Nodes, knots: Any, heights: Any) -> Nodes:
    """As a sum of ramps, so that its kinks can be seen."""
    places = [constant_value(knot) if isinstance(knot, Node) else knot for knot in knots]
    if len(places) < 2 or not (np.isfinite(places).all() and (np.diff(places) > 0).all()):
        raise NotRecordableError("interp with knots that are not rising constants")
    if not surely_finite(heights).all():
        raise NotRecordableError("interp with values that may not be finite")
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


def sort(x: Nodes, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Nodes:
    return ascending(np.ravel(x)) if axis is None else ascending(x, axis)


def convolution(a: Any, v: Any, mode: str = "full") -> Nodes:
    longer, shorter = sorted(np.atleast_1d(a, v), key=len, reverse=True)
    return convolve(longer, shorter, mode)


def correlation(a: Any, v: Any, mode: str = "valid") -> Nodes:
    return convolve(a, conjugate(v[::-1]), mode) if len(a) >= len(v) else conjugate(correlation(v, a, mode))[::-1]


def unwrap(x: Any, *, axis: int = -1, period: float = math.tau) -> Nodes:
    """Each step loses the whole periods that bring it nearest to 0. A step of just half a period stays."""
    x = np.moveaxis(x, axis, 0)
    steps = np.diff(x, axis=0) / period
    turns = np.cumsum(sign(steps) * FUNCTIONS["ceil"](absolute(steps) - 0.5), 0)
    if not surely_finite(x).all():  # a step that is not finite spoils all later entries
        turns = turns + 0.0 * turns
    return np.moveaxis(np.concatenate([x[:1], x[1:] - period * turns]), 0, axis)


LARGEST = float(np.finfo(np.float64).max)
ARRAY_FUNCTIONS = by_name(
    {
        **{name: _reducing(name) for name in ("sum", "mean", "prod", "argmax", "argmin", "any", "all")},
        **{name: _scanning(name) for name in ("cumsum", "cumprod")},
        # NumPy itself adds and multiplies the nodes.
        **{name: getattr(np, name) for name in ("diff", "trace", "kron", "tensordot")},
        "ediff1d": lambda x: np.ediff1d(x),
        "max amax": _reducing("amax"),
        "min amin": _reducing("amin"),
        "ptp": lambda *args, **kwargs: _reducing("amax")(*args, **kwargs) - _reducing("amin")(*args, **kwargs),
        "var": var,
        "std": lambda *args, **kwargs: safe_root(var(*args, **kwargs)),
        "average": average,
        "norm": norm,
        "sort": sort,
        "partition": lambda x, kth, axis=-1: sort(x, axis),  # which is one of the orders that NumPy may give
        "median": median,
        "quantile": lambda x, q, axis=None, **settings: quantile(x, q, axis, **settings),
        "percentile": lambda x, q, axis=None, **settings: quantile(
            x, as_numbers_if_constant(q) / 100, axis, **settings
        ),
        "convolve": convolution,
        "correlate": correlation,
        "angle": lambda z, deg=False: angle(z) * (180 / math.pi if deg else 1.0),
        "unwrap": unwrap,
        "i0": SPECIAL_UFUNCS["i0"],
        "dot": dot,
        "vdot": lambda a, b: matmul(np.ravel(a), np.ravel(b)),
        "inner": lambda a, b: REDUCTIONS["inner"](a, b) if np.ndim(a) * np.ndim(b) else _scaled(a, b),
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
        "zeros_like empty_like": lambda x: np.full(np.shape(x), 0.0, object),
        "ones_like": lambda x: np.full(np.shape(x), 1.0, object),
        "full_like": lambda x, fill_value: np.full(np.shape(x), fill_value, object),
    }
)
# These only add, multiply and move entries, or know about complex ones.
_FOR_COMPLEX_TOO = words(
    "sum mean prod cumsum cumprod diff ediff1d trace kron tensordot average dot einsum cross trapezoid trapz polyval "
    "norm convolve correlate angle zeros_like empty_like ones_like full_like"
)
COMPLEX_RULES = COMPLEX_FUNCTIONS | {name: ARRAY_FUNCTIONS[name] for name in _FOR_COMPLEX_TOO}
COMPLEX_RULES["positive"] = UFUNCS["positive"]
REDUCED_UFUNCS = {"add": np.add, "multiply": np.multiply, "maximum": maximum, "minimum": minimum}
