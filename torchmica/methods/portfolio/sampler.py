"""Random points for one run, drawn by the rule of "mica-sqp", or as a Latin hypercube."""

from typing import Any

import numpy as np
import torch

from ...base.arrays import Array
from ...base.rng import Key
from ...model.task import VERY_WIDE
from ...search.starts import MANY_DECADES, scatter
from .paid_points import PaidPoints

AT_ONCE = 256  # points that are drawn ahead


class Sampler:
    STATE = ("key", "random_state", "x", "reach")

    def __init__(self, paid: PaidPoints, key: Key, random: np.random.Generator) -> None:
        self.paid, self.key, self.random = paid, tuple(part.numpy() for part in key), random
        self.x = self.reach = np.empty((0, paid.task.n))
        with np.errstate(over="ignore"):
            self.width = paid.high.astype(np.float64) - paid.low

    @property
    def random_state(self) -> Any:
        return self.random.bit_generator.state

    @random_state.setter
    def random_state(self, state: Any) -> None:
        self.random.bit_generator.state = state

    def draw(self, count: int) -> tuple[Array, Array]:
        """Points [count, n], and the reach of the region that each was drawn from."""
        while len(self.x) < count:
            key = Key._make(map(torch.from_numpy, self.key))
            x, reach = (part[0].numpy() for part in scatter(self.paid.task, key, AT_ONCE))
            self.x, self.reach = np.concatenate([self.x, x]), np.concatenate([self.reach, reach])
            self.key = tuple(part.numpy() for part in key.next())
        drawn = self.x[:count], self.reach[:count]
        self.x, self.reach = self.x[count:], self.reach[count:]
        return drawn

    def filling(self, count: int) -> Array:
        """A Latin hypercube [count, n] along the variables whose bounds tell their size, and `draw` elsewhere."""
        cells = self.random.permuted(np.tile(np.arange(count), (len(self.width), 1)), axis=1).T
        shares, half = (cells + self.random.random(cells.shape)) / count, self.paid.is_integer / 2
        with np.errstate(invalid="ignore"):
            even = self.paid.low - half + shares * (self.width + 2 * half)
        return np.where(self.is_boxed, even, self.draw(count)[0])

    @property
    def is_boxed(self) -> Array:
        spans_decades = (self.paid.low > 0) & (self.paid.high > MANY_DECADES * self.paid.low)
        boxed: Array = (self.width <= VERY_WIDE) & (self.paid.is_integer | ~spans_decades)
        return boxed

    def sizes(self, x: Array) -> Array:
        """The size [n] of a long move from `x`."""
        loose = np.minimum(self.width, abs(x) + np.where(self.paid.low > 0, 0.0, self.paid.task.units.numpy()[0, 0]))
        sizes: Array = np.where(self.is_boxed, self.width + self.paid.is_integer, loose)
        return sizes
