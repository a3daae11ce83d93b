"""torch's elementwise functions on nodes, under their names in torch.

Where a function has a kink or a pole, its formula is chosen so that the derivative there is autograd's.
The first operand of `with_slope_of` is what the Newton search differentiates, so it is never detached.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .finite import surely_finite
from .nodes import Nodes, NotRecordableError, Op, primitive

Rule = Callable[..., Any]

absolute, sqrt, exp, log, sin = map(primitive, (Op.ABS, Op.SQRT, Op.EXP, Op.LOG, Op.SIN))
tanh, expm1, log1p, erf, erfc = map(primitive, (Op.TANH, Op.EXPM1, Op.LOG1P, Op.ERF, Op.ERFC))
floor, nearest, sign, to_float32 = map(primitive, (Op.FLOOR, Op.ROUND, Op.SIGN, Op.TO_FLOAT32))
less, less_equal, equal = map(primitive, (Op.LESS, Op.LESS_EQUAL, Op.EQUAL))
maximum, minimum, fmod = map(primitive, (Op.MAXIMUM, Op.MINIMUM, Op.FMOD))
with_slope_of, where = map(primitive, (Op.WITH_SLOPE_OF, Op.WHERE))


def detach(x: Nodes) -> Nodes:
    return with_slope_of(x, 0.0)


def truth(x: Nodes) -> Nodes:
    return 1 - equal(x, 0.0)


def trunc(x: Nodes) -> Nodes:
    return sign(x) * floor(absolute(x))


def wrapped(whole: Nodes, bits: int) -> Nodes:
    """Wrap whole numbers around as integers of that size do, and turn -0 into 0. It is exact up to 2^53."""
    if bits < 64:
        whole = whole - 2.0**bits * floor(whole / 2.0**bits + 0.5)
    return where(equal(whole, 0.0), 0.0, whole)


def to_integer(x: Nodes, bits: int) -> Nodes:
    """Cast to an integer. For NaN and for numbers that do not fit, the result is the one that this CPU gives."""
    with np.errstate(invalid="ignore"):
        low, high, nan = np.array([-math.inf, math.inf, math.nan]).astype(f"int{bits}").tolist()
    misfit = where(is_nan(x), nan, where(less(x, 0.0), low, high))
    return where(less(absolute(x), 2.0 ** (bits - 1)), wrapped(trunc(x), 64), misfit)


def is_nan(x: Nodes) -> Nodes:
    return 1 - equal(x, x)


def is_infinite(x: Nodes) -> Nodes:
    return equal(absolute(x), math.inf)


def is_finite(x: Nodes) -> Nodes:
    return less(absolute(x), math.inf)


def clamp(x: Nodes, min: Nodes = None, max: Nodes = None) -> Nodes:
    """At a limit, the slope is that of x."""
    if min is not None:
        x = with_slope_of(maximum(x, min), where(less_equal(min, x), x, min))
    if max is not None:
        x = with_slope_of(minimum(x, max), where(less_equal(x, max), x, max))
    return x


def hardtanh(x: Nodes, min_val: float = -1.0, max_val: float = 1.0, inplace: bool = False) -> Nodes:
    inside = where(less_equal(x, min_val), min_val, where(less_equal(max_val, x), max_val, x))
    return with_slope_of(minimum(maximum(x, min_val), max_val), inside)


def relu(x: Nodes, inplace: bool = False) -> Nodes:
    return where(less_equal(x, 0.0), 0.0, x)


def elu(x: Nodes, alpha: float = 1.0, inplace: bool = False) -> Nodes:
    return where(less_equal(x, 0.0), alpha * expm1(clamp(x, max=0.0)), x)


def sigmoid(x: Nodes) -> Nodes:
    """It is not written as 1 / (1 + exp(-x)), whose derivative is NaN where exp overflows."""
    value = 1 / (1 + exp(-x))
    return with_slope_of(value, x * detach(value * (1 - value)))


def softplus(x: Nodes, beta: float = 1.0, threshold: float = 20.0) -> Nodes:
    return where(less(threshold, x * beta), x, log1p(exp(clamp(x * beta, max=threshold))) / beta)


def logaddexp(a: Nodes, b: Nodes) -> Nodes:
    apart = where(equal(a, b) * is_nan(a - b), 0.0, a - b)
    value = where(less(apart, 0.0), b + log1p(exp(apart)), a + log1p(exp(-apart)))
    return with_slope_of(value, a * detach(sigmoid(a - b)) + b * detach(sigmoid(b - a)))


def normal_cdf(x: Nodes) -> Nodes:
    return 0.5 * erfc(x * -math.sqrt(0.5))


def coarse_normal_cdf(x: Nodes) -> Nodes:
    """torch's formula, which is 0 below about -8.3."""
    return 0.5 * (1 + erf(x * math.sqrt(0.5)))


def normal_quantile(p: Nodes) -> Nodes:
    """2 p - 1 loses the digits of a small p. There, Newton's method solves log cdf(z) = log p from its asymptote."""
    is_small = less(0.0, p) * less(p, 1e-4)
    target, root_of_two_pi = log(where(is_small, p, 1e-4)), math.sqrt(2 * math.pi)
    size = sqrt(-2 * target)
    z = log(size * root_of_two_pi) / size - size
    for _ in range(3):
        cdf = normal_cdf(z)
        z = z - (log(cdf) - target) * exp(log(cdf) + 0.5 * z**2) * root_of_two_pi
    return where(is_small, z, math.sqrt(2) * primitive(Op.ERFINV)(2 * where(is_small, 0.5, p) - 1))


def gelu(x: Nodes, approximate: str = "none") -> Nodes:
    if approximate == "tanh":  # Hendrycks and Gimpel (2016)
        return 0.5 * x * (1 + tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)))
    return x * coarse_normal_cdf(x)


def xlogy(x: Nodes, y: Nodes) -> Nodes:
    """0 at x = 0, where the slope in x is still log y if y is positive."""
    x, y = _both_nodes(x, y)
    vanishes = equal(x, 0.0)
    value = where(vanishes * equal(y, y), 0.0, x * log(y))
    in_x = x * detach(where(vanishes * less_equal(y, 0.0), 0.0, log(y)))
    return with_slope_of(value, in_x + y * detach(x / y))


def hypot(a: Nodes, b: Nodes) -> Nodes:
    """Scaled, so that no square overflows."""
    a, b = _both_nodes(a, b)
    size = detach(maximum(absolute(a), absolute(b)))
    size = where(less(0.0, size) * less(size, math.inf), size, 1.0)
    length = size * sqrt((a / size) ** 2 + (b / size) ** 2)
    if surely_finite(a).all() and surely_finite(b).all():
        return length
    return where(is_infinite(a) + is_infinite(b), math.inf, length)  # even if the other is NaN


def sinc(x: Nodes) -> Nodes:
    angle = where(equal(x, 0.0), 1.0, x * math.pi)
    return where(equal(x, 0.0), 1.0, sin(angle) / angle)


def remainder(a: Nodes, b: Nodes) -> Nodes:
    """The remainder that has the sign of b."""
    a, b = _both_nodes(a, b)
    rest = fmod(a, b)
    return where(less(sign(rest) * sign(b), 0.0), rest + b, rest)


def floor_divide(a: Nodes, b: Nodes) -> Nodes:
    a, b = _both_nodes(a, b)
    return detach(where(equal(b, 0.0), a / b, nearest((a - fmod(a, b)) / b) - less(sign(fmod(a, b)) * sign(b), 0.0)))


def divide(a: Nodes, b: Nodes, rounding_mode: str | None = None) -> Nodes:
    if rounding_mode is None:
        return a / b
    return trunc(a / b) if rounding_mode == "trunc" else floor_divide(a, b)


def round_to(x: Nodes, decimals: int = 0) -> Nodes:
    if decimals < 0:
        return nearest(x / 10.0**-decimals) * 10.0**-decimals
    return nearest(x * 10.0**decimals) / 10.0**decimals if decimals else nearest(x)


def lerp(start: Nodes, end: Nodes, weight: Nodes) -> Nodes:
    """Interpolate from the nearer end, so that both ends are exact."""
    from_start, from_end = start + weight * (end - start), end - (end - start) * (1 - weight)
    if isinstance(weight, int | float):
        return from_start if abs(weight) < 0.5 else from_end
    return where(less(absolute(weight), 0.5), from_start, from_end)


def nan_to_num(x: Nodes, nan: float | None = 0.0, posinf: float | None = None, neginf: float | None = None) -> Nodes:
    if posinf is None or neginf is None:
        raise NotRecordableError("nan_to_num without posinf and neginf")
    return where(is_nan(x), nan or 0.0, where(equal(x, math.inf), posinf, where(equal(x, -math.inf), neginf, x)))


def dropout(x: Nodes, p: float = 0.5, training: bool = True, inplace: bool = False) -> Nodes:
    if training and p:
        raise NotRecordableError("random numbers")
    return x


def _both_nodes(a: Nodes, b: Nodes) -> tuple[Nodes, Nodes]:
    """A plain number takes the shape and the tape of the other."""
    first = with_slope_of(a, detach(b)) if isinstance(a, int | float) else a
    return first, with_slope_of(b, detach(a)) if isinstance(b, int | float) else b


def by_name(rules: dict[str, Rule]) -> dict[str, Rule]:
    """A key lists all the names of one function."""
    return {name: rule for names, rule in rules.items() for name in names.split()}


# These give 0 or 1, so their results need no cast.
TESTS = by_name(
    {
        "lt less": less,
        "le less_equal": less_equal,
        "gt greater": lambda a, b: less(b, a),
        "ge greater_equal": lambda a, b: less_equal(b, a),
        "eq": equal,
        "ne not_equal": lambda a, b: 1 - equal(a, b),
        "isnan": is_nan,
        "isinf": is_infinite,
        "isfinite": is_finite,
        "logical_not": lambda x: equal(x, 0.0),
        "logical_and": lambda a, b: where(a, truth(b), 0.0),
        "logical_or": lambda a, b: where(a, 1.0, truth(b)),
        "logical_xor": lambda a, b: 1 - equal(truth(a), truth(b)),
    }
)

# These are recorded only where they give booleans.
BITWISE = by_name(
    {
        "invert bitwise_not": TESTS["logical_not"],
        "and bitwise_and": lambda a, b: a * b,
        "or ror bitwise_or": maximum,
        "xor rxor bitwise_xor": lambda a, b: 1 - equal(a, b),
    }
)

# These operations have the same names in torch. The inverse functions have a second name, with "arc".
_SAME_NAME = [Op.FLOOR, Op.FMOD, Op.MAXIMUM, Op.MINIMUM, Op.SQRT, Op.EXP, Op.EXPM1, Op.LOG, Op.LOG1P]
_SAME_NAME += [Op.SIN, Op.COS, Op.TAN, Op.SINH, Op.COSH, Op.TANH, Op.ERF, Op.ERFC, Op.ERFINV, Op.DIGAMMA]
_INVERSE = (Op.ASIN, Op.ACOS, Op.ATAN, Op.ASINH, Op.ACOSH, Op.ATANH)

FUNCTIONS = by_name(
    {
        "add radd": lambda a, b, *, alpha=1: a + (b if alpha == 1 else alpha * b),
        "sub subtract": lambda a, b, *, alpha=1: a - (b if alpha == 1 else alpha * b),
        "rsub": lambda a, b: b - a,
        "mul rmul multiply": lambda a, b: a * b,
        "div truediv divide true_divide": divide,
        "rdiv rtruediv": lambda a, b: (1 / a) * b,  # as torch rounds it
        "pow float_power": lambda a, exponent: a**exponent,
        "rpow": lambda a, b: b**a,
        "floordiv floor_divide": floor_divide,
        "rfloordiv": lambda a, b: floor_divide(b, a),
        "mod remainder": remainder,
        "rmod": lambda a, b: remainder(b, a),
        "neg negative": lambda x: -x,
        "abs absolute": absolute,
        "sign sgn": sign,
        "square": lambda x: x**2,
        "reciprocal": lambda x: 1 / x,
        "rsqrt": lambda x: x**-0.5,
        "exp2": lambda x: 2.0**x,
        "log2": lambda x: log(x) / math.log(2),
        "log10": lambda x: log(x) * math.log10(math.e),  # which is exact at 10, 100, ..., 1e14
        **{op.name.lower(): primitive(op) for op in _SAME_NAME},
        **{f"{op.name.lower()} arc{op.name.lower()[1:]}": primitive(op) for op in _INVERSE},
        "atan2 arctan2": primitive(Op.ATAN2),
        "lgamma gammaln": primitive(Op.LGAMMA),
        "psi": primitive(Op.DIGAMMA),
        "ndtr": coarse_normal_cdf,
        "ndtri": normal_quantile,
        "logit": lambda p: log(p / (1 - p)),
        "entr": lambda x: where(less(x, 0.0), -math.inf, with_slope_of(-xlogy(x, x), x * detach(-1 - log(x)))),
        "xlogy": xlogy,
        "sinc": sinc,
        "hypot": hypot,
        "logaddexp": logaddexp,
        "deg2rad": lambda x: x * (math.pi / 180),
        "rad2deg": lambda x: x * (180 / math.pi),
        "ceil": lambda x: -floor(-x),
        "round": round_to,
        "trunc fix": trunc,
        "frac": lambda x: x - trunc(x),
        "heaviside": lambda x, values: detach(where(equal(x, 0.0), values, less(0.0, x))),
        "clamp clip": clamp,
        "clamp_min": lambda x, min: clamp(x, min=min),
        "clamp_max": lambda x, max: clamp(x, max=max),
        "where": lambda condition, input, other: where(condition, input, other),
        "masked_fill": lambda x, mask, value: where(mask, value, x),
        "nan_to_num": nan_to_num,
        "lerp": lerp,
        "addcmul": lambda x, a, b, *, value=1: x + value * a * b,
        "addcdiv": lambda x, a, b, *, value=1: x + value * a / b,
        "relu": relu,
        "relu6": lambda x, inplace=False: hardtanh(x, 0.0, 6.0),
        "hardtanh": hardtanh,
        "leaky_relu": lambda x, negative_slope=0.01, inplace=False: where(less(0.0, x), x, x * negative_slope),
        "elu": elu,
        "sigmoid expit": sigmoid,
        "log_sigmoid": lambda x: -logaddexp(-x, detach(sign(x) * 0)),
        "silu": lambda x, inplace=False: x * sigmoid(x),
        "softplus": softplus,
        "softsign": lambda x: x / (absolute(x) + 1),
        "mish": lambda x, inplace=False: x * tanh(softplus(x, threshold=40.0)),
        "gelu": gelu,
        "dropout": dropout,
    }
)


@functools.cache
def plain_name(given: str) -> str:
    """The name that a function shares with its method, its operator and its forms that work in place."""
    name = given.removeprefix("special_").strip("_")
    if not given.startswith("__"):
        return name
    if name in ("bool", "float", "int", "complex"):  # the functions of those names give tensors
        return name + "_"
    return name[1:] if name[0] == "i" and name[1:] in FUNCTIONS | BITWISE else name
