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
    less,
    less_equal,
    log,
    log1p,
    normal_quantile,
    sqrt,
    where,
)
from ..nodes import Nodes
from ..special import SPECIAL, bessel_j, gamma, gamma_sign, log_gamma, polynomial


def log_beta(a: Nodes, b: Nodes) -> Nodes:
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b)


def _beta(a: Nodes, b: Nodes) -> Nodes:
    size = exp(log_beta(a, b))
    return where(equal(size, 0.0), 0.0, gamma_sign(a) * gamma_sign(b) * gamma_sign(a + b) * size)


def _relative_exponential(x: Nodes) -> Nodes:
    """(exp(x) - 1) / x. Near 0 it is a series, as the quotient's slope would cancel."""
    series = polynomial([1 / math.factorial(k) for k in range(1, 9)], x)
    return where(less(absolute(x), 0.03), series, expm1(x) / x)


def _box_cox(logarithm: Nodes, power: Nodes) -> Nodes:
    exponent = power * logarithm
    near = logarithm * _relative_exponential(exponent)
    return where(equal(power, 0.0), logarithm, where(less(absolute(exponent), 1.0), near, expm1(exponent) / power))


def _huber(delta: Nodes, r: Nodes) -> Nodes:
    value = where(less_equal(absolute(r), delta), 0.5 * r**2, delta * (absolute(r) - 0.5 * delta))
    return value + where(less(delta, 0.0), math.inf, 0.0)


def _pseudo_huber(delta: Nodes, r: Nodes) -> Nodes:
    value = r**2 / (sqrt(1 + (r / delta) ** 2) + 1)
    return where(less(0.0, delta), value, where(equal(delta, 0.0), 0.0, math.inf))


SPECIAL_UFUNCS: dict[str, Rule] = SPECIAL | {
    "gamma": gamma,
    "beta": _beta,
    "betaln": log_beta,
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
