"""Looking at a function leaves no trace in the caller's objects, and none that another thread can see."""

import builtins
import dataclasses
import functools
import gc
import sys
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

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


def meanwhile(action):
    """An objective during whose every call another thread does the `action`."""
    results = []

    def function(x):
        (thread := threading.Thread(target=lambda: results.append(action()))).start()
        thread.join()
        return (x - 1).square().sum()

    return function, results


def test_another_thread_keeps_its_warnings_threads_and_hooks():
    def look():
        return list(warnings.filters), torch.get_num_threads(), sys.getprofile(), gc.isenabled()

    with ThreadPoolExecutor(1) as pool:
        before = pool.submit(look).result()
    function, seen = meanwhile(look)
    minimize(function, BOX, seed=0, max_cycles=1, threads=before[1] + 1)
    assert seen == [before] * len(seen)
    assert seen


def test_a_network_that_another_thread_trains_is_left_alone():
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout())
    function, seen = meanwhile(lambda: network(torch.ones(2)) is not None and network.training)
    assert minimize(function, BOX, seed=0, max_cycles=1).x.dtype == torch.float64
    assert all(seen)


def test_solves_on_several_threads_give_what_they_give_alone():
    functions = [*WAYS.values(), lambda x: (x - 1).square().sum(), lambda x: x[0] ** 2 + torch.sin(x[1])]

    def solve(function):
        result = minimize(function, BOX, seed=0, max_cycles=6)
        return result.x.tolist(), result.nfev, result.info["recorded"]

    alone, before = list(map(solve, functions)), (list(warnings.filters), torch.get_num_threads())
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(solve, functions * 3)) == alone * 3
    finally:
        sys.setswitchinterval(interval)
    assert (warnings.filters, torch.get_num_threads()) == before
