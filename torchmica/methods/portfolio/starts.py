"""Random points for one run, drawn as the batched plan draws them."""

import numpy as np

from ...base.rng import Key
from ...base.task import VERY_WIDE
from ...search.starts import scatter
from .record import Array, Record

AT_ONCE = 256  # points that are drawn ahead


class Sampler:
    def __init__(self, record: Record, key: Key, random: np.random.Generator) -> None:
        self.record, self.key, self.random = record, key, random
        self.x = self.reach = np.empty((0, record.task.n))
        with np.errstate(over="ignore"):
            self.width = record.high.astype(np.float64) - record.low

    def draw(self, count: int) -> tuple[Array, Array]:
        """Points [count, n], and the reach of the region that each was drawn from."""
        while len(self.x) < count:
            x, reach = (part[0].numpy() for part in scatter(self.record.task, self.key, AT_ONCE))
            self.x, self.reach, self.key = (
                np.concatenate([self.x, x]),
                np.concatenate([self.reach, reach]),
                self.key.next(),
            )
        drawn = self.x[:count], self.reach[:count]
        self.x, self.reach = self.x[count:], self.reach[count:]
        return drawn

    def filling(self, count: int) -> Array:
        """A Latin hypercube [count, n] along the variables whose bounds tell their size, and `draw` elsewhere."""
        cells = self.random.permuted(np.tile(np.arange(count), (len(self.width), 1)), axis=1).T
        shares, half = (cells + self.random.random(cells.shape)) / count, self.record.is_integer / 2
        with np.errstate(invalid="ignore"):
            even = self.record.low - half + shares * (self.width + 2 * half)
        return np.where(self.is_boxed, even, self.draw(count)[0])

    @property
    def is_boxed(self) -> Array:
        spans_decades = (self.record.low > 0) & (self.record.high > VERY_WIDE**0.5 * self.record.low)
        boxed: Array = (self.width <= VERY_WIDE) & (self.record.is_integer | ~spans_decades)
        return boxed

    def sizes(self, x: Array) -> Array:
        """The size [n] of a long move from `x`."""
        loose = np.minimum(
            self.width, abs(x) + np.where(self.record.low > 0, 0.0, self.record.task.units.numpy()[0, 0])
        )
        sizes: Array = np.where(self.is_boxed, self.width + self.record.is_integer, loose)
        return sizes
