"""Special functions that are made of other operations, under the names that torch.special and scipy.special share.

The series are those of the NIST Digital Library of Mathematical Functions (DLMF).
"""

import math
from typing import Any

import numpy as np

from .elementwise import (
    FUNCTIONS,
    by_name,
    equal,
    erfc,
    exp,
    floor,
    is_nan,
    less,
    less_equal,
    log,
    log1p,
    normal_cdf,
    sin,
    sqrt,
    where,
)
from .nodes import Nodes, NotRecordableError, Op, primitive

log_gamma, cos = FUNCTIONS["lgamma"], FUNCTIONS["cos"]
FAR = 25.0  # beyond this, the asymptotic series below are exact to rounding
ANGLES = (np.arange(32) + 0.5) * math.pi / 32  # the midpoint rule on these is exact to rounding up to there


def polynomial(coefficients: list[float], x: Nodes) -> Nodes:
    """The constant term comes first."""
    value: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _side(x: Nodes) -> Nodes:
    """1 or -1. Times x, it gives |x| without a kink, for a function that is smooth at 0."""
    return where(less(x, 0.0), -1.0, 1.0)


def erfcx(x: Nodes) -> Nodes:
    """exp(x^2) erfc(x), and DLMF 7.12.1 where that would overflow."""
    series = [(-0.5) ** k * math.prod(range(1, 2 * k, 2)) for k in range(8)]
    return where(less(FAR, x), polynomial(series, x**-2) / (x * math.sqrt(math.pi)), exp(x**2) * erfc(x))


def log_normal_cdf(x: Nodes) -> Nodes:
    tail = log(0.5 * erfcx(x * -math.sqrt(0.5))) - 0.5 * x**2
    return where(less(x, -1.0), tail, log1p(-normal_cdf(-x)))


def xlog1py(x: Nodes, y: Nodes) -> Nodes:
    value = x * log1p(y)
    return where(is_nan(value) * (x == 0 if isinstance(x, int | float) else equal(x, 0.0)) * _is_number(y), 0.0, value)


def _is_number(x: Nodes) -> Nodes:
    return x == x if isinstance(x, int | float) else equal(x, x)


def gamma_sign(x: Nodes) -> Nodes:
    """It is NaN at the negative poles."""
    whole = floor(x)
    return where(less(x, 0.0), where(equal(x, whole), math.nan, 1 - 2 * (whole - 2 * floor(whole / 2))), 1.0)


def gamma(x: Nodes) -> Nodes:
    return gamma_sign(x) * exp(log_gamma(x))


def _hankel(order: int) -> list[float]:
    """The coefficients of DLMF 10.17.1."""
    factors = [(4 * order**2 - (2 * k - 1) ** 2) / (8 * k) for k in range(1, 18)]
    return [1.0, *np.cumprod(factors).tolist()]


def scaled_bessel_i(order: int, x: Nodes) -> Nodes:
    """exp(-|x|) I(x) of order 0 or 1, from its power series (DLMF 10.25.2) and its asymptotic one (10.40.1)."""
    size = _side(x) * x
    series = [1 / (math.factorial(k) * math.factorial(k + order)) for k in range(44)]
    near = polynomial(series, (x / 2) ** 2) * (x / 2) ** order * exp(-FUNCTIONS["abs"](x))
    far = polynomial(_hankel(order), -1 / size) / sqrt(2 * math.pi * size) * _side(x) ** order
    return where(less(FAR, size), far, near)


def bessel_i(order: int, x: Nodes) -> Nodes:
    return scaled_bessel_i(order, x) * exp(FUNCTIONS["abs"](x))


def bessel_j(order: int, x: Nodes) -> Nodes:
    """Of order 0 or 1, from Bessel's integral (DLMF 10.9.2) and Hankel's series (10.17.3)."""
    size, series, sines = _side(x) * x, _hankel(order), np.sin(ANGLES[:16]).tolist()
    near = sum(sin(x * sine) * sine if order else cos(x * sine) for sine in sines) / len(sines)
    phase, step = size - (2 * order + 1) * math.pi / 4, -(size**-2)
    far = cos(phase) * polynomial(series[::2], step) - sin(phase) * polynomial(series[1::2], step) / size
    return where(less(FAR, size), far * sqrt(2 / math.pi / size) * _side(x) ** order, near)


def polygamma(n: int, x: Nodes) -> Nodes:
    if n not in (0, 1):
        raise NotRecordableError("polygamma beyond the first derivative")
    return primitive(Op.TRIGAMMA if n else Op.DIGAMMA)(x)


def multivariate_log_gamma(x: Nodes, p: int) -> Nodes:
    value = sum(log_gamma(x - k / 2) for k in range(p)) + p * (p - 1) / 4 * math.log(math.pi)
    return where(less_equal(x, (p - 1) / 2), math.nan, value)


SPECIAL = by_name(
    {
        "erfcx": erfcx,
        "log_ndtr": log_normal_cdf,
        "xlog1py": xlog1py,
        "i0": lambda x: bessel_i(0, x),
        "i1": lambda x: bessel_i(1, x),
        "i0e": lambda x: scaled_bessel_i(0, x),
        "i1e": lambda x: scaled_bessel_i(1, x),
    }
)
