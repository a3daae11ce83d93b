"""AMPL's `round`, `trunc` and `precision`, as nodes of a tape.

AMPL rounds the exact value of a number to decimal digits, as Python's `round` does. So 1.115, which is stored as a
little less, becomes 1.11, although 1.115 * 100 is 111.5 in floating point.
"""

import math

from ..tape.elementwise import absolute, equal, floor, less, log, maximum, minimum, nearest, sign, trunc, where
from ..tape.nodes import Nodes

MOST_PLACES = 308.0  # a higher power of ten overflows
ALL_WHOLE = 2.0**52  # no larger number has a fraction
SPLITTER = 2.0**27 + 1  # splits a number into two halves whose products are exact


def round_to_places(x: Nodes, places: Nodes) -> Nodes:
    up, down = _scales(places)
    return _unscaled(_nearest_count(x, up, down), x, up, down)


def trunc_to_places(x: Nodes, places: Nodes) -> Nodes:
    """A number that rounds to itself stays, although 0.29 * 100 is less than 29."""
    up, down = _scales(places)
    count = _nearest_count(x, up, down)
    return _unscaled(count - sign(x) * less(absolute(x), absolute(count * down / up)), x, up, down)


def precision(x: Nodes, digits: Nodes) -> Nodes:
    """Round to so many significant digits. With 0 digits nothing is rounded."""
    exponent = floor(log(absolute(x) + equal(x, 0.0)) / math.log(10))
    return where(equal(trunc(digits), 0.0), x, round_to_places(x, maximum(trunc(digits), 1.0) - 1 - exponent))


def _scales(places: Nodes) -> tuple[Nodes, Nodes]:
    """A factor and a divisor, of which one is 1. Unlike 0.01, they are exact."""
    whole = trunc(places)
    scale = nearest(10.0 ** minimum(absolute(whole), MOST_PLACES))
    return where(less(whole, 0.0), 1.0, scale), where(less(whole, 0.0), scale, 1.0)


def _nearest_count(x: Nodes, up: Nodes, down: Nodes) -> Nodes:
    """The whole number nearest to the exact x * up / down. The rounding error settles an apparent tie."""
    scaled = x * up / down
    lost = _product_error(x, up) + (x * up - scaled * down) - _product_error(scaled, down)
    below = floor(scaled)
    is_false_tie = equal(scaled - below, 0.5) * less(0.0, absolute(lost))
    return where(is_false_tie, below + less(0.0, lost), nearest(scaled))


def _unscaled(count: Nodes, x: Nodes, up: Nodes, down: Nodes) -> Nodes:
    return where(less(absolute(count), ALL_WHOLE), count * down / up, x)


def _product_error(a: Nodes, b: Nodes) -> Nodes:
    """The exact a * b less the rounded one, after Dekker (1971)."""
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    return a_high * b_high - a * b + a_high * b_low + a_low * b_high + a_low * b_low


def _halves(x: Nodes) -> tuple[Nodes, Nodes]:
    spread = SPLITTER * x
    high = spread - (spread - x)
    return high, x - high
