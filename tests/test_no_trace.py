"""Looking at a function leaves no trace in the caller's objects, and none that another thread can see."""

import builtins
import dataclasses
import functools
import sys
import types

import numpy as np
import pytest

from torchmica import minimize

BOX = [(-2, 2)] * 2
LINE = np.poly1d([1.0, -1.0])


def gaps(x):
    return np.array([x[0] - 1, max(x[1], 0.25) - 0.5])


class Base:
    def cost(self, x):
        return np.sum(self.weights * gaps(x) ** 2)


class Plant(Base):
    __slots__ = ("scale",)

    def __init__(self):
        self.scale, self.parts = 2.0, {"gaps": [gaps]}

    @property
    def weights(self):
        return np.ones(2) * self.scale

    def __call__(self, x):
        return super().cost(x) + self.zero(self.parts["gaps"][0](x))

    @staticmethod
    def zero(rows):
        return 0 * max(rows)


@dataclasses.dataclass(frozen=True)
class Design:
    x: np.ndarray

    def cost(self):
        return np.sum(np.array([self.x[0] - 1, self.x[1] - 0.5]) ** 2)


def scaled(function):
    @functools.wraps(function)
    def wrapper(x, scale=3):
        return scale * function(x)

    return wrapper


HELPERS = types.ModuleType("helpers")
HELPERS.gaps = gaps
WAYS = {
    "helper": lambda x: np.sum(gaps(x) ** 2),
    "module": lambda x: np.sum(HELPERS.gaps(x) ** 2),
    "object": Plant(),
    "method": Plant().cost,
    "nested object": lambda x, plant=Plant(): plant(x),  # noqa: B008
    "class": lambda x: Design(x).cost(),
    "decorated": scaled(Plant()),
    "partial": functools.partial(Base.cost, Plant()),
    "poly1d": lambda x: LINE(x[0]) ** 2 + gaps(x)[1] ** 2,
}


@pytest.mark.parametrize("way", WAYS)
def test_numpy_is_recorded_however_it_is_reached_and_no_name_changes_meanwhile(way):
    before, seen = dict(globals()), []

    def look(frame, event, _):
        seen.append(all(globals().get(name) is before.get(name) for name in ("np", "max", "LINE", "gaps")))

    outer = sys.gettrace()
    sys.settrace(look)
    try:
        result = minimize(WAYS[way], BOX, seed=0, max_cycles=12)
    finally:
        sys.settrace(outer)
    assert (result.info["not_recorded"], result.x.tolist()) == (None, pytest.approx([1, 0.5], abs=1e-6))
    assert all(seen)
    assert type(builtins.max) is types.BuiltinFunctionType
