"""The ufuncs of scipy.special that torch does not have. NumPy's hook brings them here, by their names."""

import functools
import math

from ..elementwise import (
    FUNCTIONS,
    Rule,
    absolute,
    equal,
    exp,
    expm1,
    floor,
    fmod,
    less,
    less_equal,
    log,
    log1p,
    maximum,
    normal_quantile,
    where,
)
from ..nodes import Nodes
from ..special import SPECIAL, bessel_j, gamma, gamma_sign, log_gamma, polynomial


def log_beta(a: Nodes, b: Nodes) -> Nodes:
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b)


def _is_pole(x: Nodes) -> Nodes:
    return less_equal(x, 0.0) * equal(x, floor(x))


def _signed_log_beta(a: Nodes, b: Nodes) -> tuple[Nodes, Nodes]:
    """With SciPy's values at the poles of gamma, where those above and below the line may cancel."""
    is_swapped = where(_is_pole(a), 0.0, maximum(_is_pole(b), less(absolute(a), absolute(b))))
    a, b = where(is_swapped, b, a), where(is_swapped, a, b)
    cancels = _is_pole(a) * equal(b, floor(b)) * less(-math.inf, a + b) * less(a + b, 1.0)
    side, a = where(cancels, 1 - 2 * absolute(fmod(b, 2.0)), 1.0), where(cancels, 1 - a - b, a)
    # Where a is far larger, its two terms would cancel in rounding (DLMF 5.11.13).
    far = log_gamma(b) - b * log(a) + b * (1 - b) / (2 * a) * (1 + (1 - 2 * b) / (6 * a))
    size = where(less(1e6 * maximum(absolute(b), 1.0), a), far, log_beta(a, b))
    signs = gamma_sign(a) * gamma_sign(b) * where(_is_pole(a + b), 1.0, gamma_sign(a + b))
    is_infinite = _is_pole(a) + _is_pole(b)
    return side * where(is_infinite, 1.0, signs), where(is_infinite, math.inf, size)


def _beta(a: Nodes, b: Nodes) -> Nodes:
    side, size = _signed_log_beta(a, b)
    return side * exp(size)


def _relative_exponential(x: Nodes) -> Nodes:
    """(exp(x) - 1) / x. Near 0 it is a series, as the quotient's slope would cancel."""
    series = polynomial([1 / math.factorial(k) for k in range(1, 9)], x)
    return where(less(absolute(x), 0.03), series, expm1(x) / where(equal(x, math.inf), 1.0, x))


def _box_cox(logarithm: Nodes, power: Nodes) -> Nodes:
    exponent = power * logarithm
    near = logarithm * _relative_exponential(exponent)
    return where(equal(power, 0.0), logarithm, where(less(absolute(exponent), 1.0), near, expm1(exponent) / power))


def _huber(delta: Nodes, r: Nodes) -> Nodes:
    value = where(less_equal(absolute(r), delta), 0.5 * r**2, delta * (absolute(r) - 0.5 * delta))
    return where(less(delta, 0.0), math.inf, value)


def _pseudo_huber(delta: Nodes, r: Nodes) -> Nodes:
    is_zero = equal(delta, 0.0) + equal(r, 0.0) * (1 - less(delta, math.inf))
    value = where(is_zero, 0.0, delta**2 * expm1(0.5 * log1p((r / delta) ** 2)))
    return where(less(delta, 0.0), math.inf, value)


SPECIAL_UFUNCS: dict[str, Rule] = SPECIAL | {
    "gamma": gamma,
    "beta": _beta,
    "betaln": lambda a, b: _signed_log_beta(a, b)[1],
    "erfcinv": lambda x: normal_quantile(0.5 * x) * -math.sqrt(0.5),
    "exprel": _relative_exponential,
    "exp10": lambda x: FUNCTIONS["rpow"](x, 10.0),
    "boxcox": lambda x, power: _box_cox(log(x), power),
    "boxcox1p": lambda x, power: _box_cox(log1p(x), power),
    "huber": _huber,
    "pseudo_huber": _pseudo_huber,
    "j0": functools.partial(bessel_j, 0),
    "j1": functools.partial(bessel_j, 1),
}
