"""Values for a parameter whose meaning is unknown. Each kind of draw guesses a meaning, and the data gives a size."""

from enum import IntEnum

import numpy as np

from ..base.arrays import Array
from .residuals import Fit

MOST_GRID = 2**14  # points of the grid on which a spectrum is taken, beyond one for each row
PEAKS = 6


class Kind(IntEnum):
    NEAR_START = 0
    ABOUT_ONE = 1
    ANY_SIZE = 2
    IN_BOUNDS = 3
    HEIGHT = 4
    PLACE = 5  # this and the later ones need a predictor
    WIDTH = 6
    RATE = 7
    FREQUENCY = 8


class Axis:
    """A predictor, such as time or wavelength."""

    def __init__(self, values: Array) -> None:
        self.values, self.distinct = values, np.unique(values)
        self.span, gaps = self.distinct[-1] - self.distinct[0], np.diff(self.distinct)
        self.gap, self.least_gap = np.median(gaps), np.quantile(gaps, 0.05)
        self.is_even = bool(np.all(abs(gaps / self.gap - np.round(gaps / self.gap)) < 1e-6))

    def spectrum(self, residuals: Array, rows: Array) -> tuple[Array, Array]:
        """Angular frequencies, and Schuster's periodogram of the `residuals` of those `rows`. Noise gives about 1."""
        cell = self.gap if self.is_even else self.span / len(self.distinct) / 8
        cell = max(cell, self.span / (MOST_GRID + len(self.values)))
        grid = np.bincount(np.rint((self.values[rows] - self.distinct[0]) / cell).astype(int), residuals)
        size = 1 << int(np.ceil(np.log2(4 * len(grid))))
        power = abs(np.fft.rfft(grid, size)[1 : size // 2 if self.is_even else size // 4]) ** 2
        return 2 * np.pi * np.arange(1, len(power) + 1) / (size * cell), power / (residuals @ residuals)


def axes_of(vectors: list[Array]) -> list[Axis]:
    finite = (vector for vector in vectors if np.isfinite(vector).all())
    return [Axis(vector) for vector in finite if len(vector) > 1 and vector.min() < vector.max()]


class Draws:
    """Draws points, and learns which kinds suit each parameter."""

    def __init__(self, fit: Fit, random: np.random.Generator) -> None:
        self.fit, self.random, self.axes = fit, random, axes_of(fit.predictors)
        self.heights = axes_of(fit.responses)
        self.prior = np.ones((len(fit.start), len(Kind)))
        self.prior[:, Kind.PLACE :] *= bool(self.axes)
        self.prior[:, Kind.HEIGHT] = 0.5 * bool(self.heights)
        self.prior[:, Kind.IN_BOUNDS] = np.where(np.isfinite(fit.high - fit.low), 3.0, 0.0)
        self.prior /= self.prior.sum(1, keepdims=True)
        self.wins = 4 * self.prior
        self.places, self.frequencies = np.zeros(1), np.ones(1)

    def probes(self) -> Array:
        """A few points [count, n] of different sizes, so that every term of the function shows at one of them."""
        sizes: list[Array | float] = [np.where(self.fit.start == 0, 1.0, self.fit.start), 1.0]
        for axis in self.axes[:2]:
            middle = axis.distinct[len(axis.distinct) * 2 // 3]
            sizes += [size for size in (middle, 1 / abs(axis.distinct).max()) if not 0.3 < abs(size) < 3]
        x = np.array([size * self.random.uniform(0.7, 1.1, len(self.fit.start)) for size in sizes])
        return self.confined(x)

    def aim_at(self, residuals: Array, rows: Array) -> None:
        """Draw places and frequencies from what the best fit leaves unexplained in those `rows`."""
        places, frequencies = [], []
        chances = residuals**2 / (residuals @ residuals)
        for axis in self.axes:
            places.append(self.random.choice(axis.values, 64))
            frequencies.append(self.random.uniform(0, np.pi / axis.gap, 8))
            if len(axis.values) == self.fit.m and np.isfinite(chances).all() and chances.any():
                places.append(self.random.choice(axis.values[rows], 192, p=chances / chances.sum()))
                angular, power = axis.spectrum(residuals - residuals.mean(), rows)
                peaks = np.flatnonzero((power > np.append(0, power[:-1])) & (power >= np.append(power[1:], 0)))
                peaks = peaks[np.argsort(-power[peaks], kind="stable")[:PEAKS]]
                frequencies.append(np.repeat(angular[peaks], 24 // np.arange(1, len(peaks) + 1)))
        if places:
            self.places, self.frequencies = np.concatenate(places), np.concatenate(frequencies)

    def points(self, count: int) -> tuple[Array, Array]:
        """Points [count, n] inside the bounds, and the kind of each entry."""
        chances = 0.3 * self.prior + 0.7 * self.wins / self.wins.sum(1, keepdims=True)
        kinds = (self.random.random((count, len(chances), 1)) > chances.cumsum(1)[:, :-1]).sum(2)
        x = np.empty(kinds.shape)
        for kind in Kind:
            if len(index := np.nonzero(kinds == kind)[1]):
                x[kinds == kind] = self._values(kind, index)
        return self.confined(x), kinds

    def reward(self, kinds: Array, counts: Array) -> None:
        """Those `kinds` [points, n] gave good points, and each entry `counts` so much."""
        self.wins = 0.8 * self.wins + (counts[..., None] * (kinds[..., None] == np.arange(len(Kind)))).sum(0)

    def nudged(self, x: Array) -> Array:
        """Points near `x` [..., n]. Each moves by its own share, from a hundredth to several times its size."""
        spread = self._log_uniform(0.01, 2.0, (*x.shape[:-1], 1)) * self.random.standard_normal(x.shape)
        return np.where(x == 0, spread, x * np.exp(spread))

    def confined(self, x: Array) -> Array:
        """An entry outside its bounds changes its sign if that helps, and is otherwise drawn again."""
        low, high = self.fit.low, self.fit.high
        x = np.where((x >= low) & (x <= high), x, -x)
        is_outside = ~((x >= low) & (x <= high) & np.isfinite(x))
        if is_outside.any():
            x[is_outside] = self._values(Kind.IN_BOUNDS, np.nonzero(is_outside)[-1])
        return np.clip(x, low, high)

    def _values(self, kind: Kind, index: Array) -> Array:
        """One value for each of the parameters at `index`."""
        random, count, start = self.random, len(index), self.fit.start[index]
        sign = np.where(random.random(count) < 0.75, 1.0, -1.0)
        if kind == Kind.NEAR_START:
            return self.nudged(start[:, None])[:, 0]
        if kind == Kind.ABOUT_ONE:
            return sign * self._log_uniform(0.1, 10.0, count)
        if kind == Kind.ANY_SIZE:
            return np.asarray(sign * 10 ** (random.choice([2.0, 6.0], count) * random.standard_normal(count)))
        if kind == Kind.IN_BOUNDS:
            return self._in_bounds(self.fit.low[index], self.fit.high[index], sign)
        if kind == Kind.HEIGHT:
            heights = random.choice(self.heights[random.integers(len(self.heights))].values, count)
            return np.asarray(heights * np.where(random.random(count) < 0.5, 1.0, self._log_uniform(0.1, 10.0, count)))
        if kind == Kind.FREQUENCY:  # in radians, in cycles, or as a period in either
            angular, form = random.choice(self.frequencies, count), random.choice([0, 0, 0, 1, 1, 1, 2, 2, 3], count)
            return np.choose(form, [angular, angular / (2 * np.pi), 2 * np.pi / angular, 1 / angular])
        sizes = np.array([[axis.least_gap, axis.span, abs(axis.distinct).max()] for axis in self.axes])
        gap, span, reach = sizes[random.integers(len(sizes), size=count)].T
        if kind == Kind.PLACE:
            return np.asarray(random.choice(self.places, count) + gap * random.uniform(-0.5, 0.5, count))
        width = self._log_uniform(gap, np.where(random.random(count) < 0.8, span, 30 * reach), count)
        return width if kind == Kind.WIDTH else sign / width

    def _in_bounds(self, low: Array, high: Array, sign: Array) -> Array:
        """Half are uniform. The others are spread over the decades between the bounds, or beyond the only one."""
        count = len(low)
        largest, least = np.maximum(abs(low), abs(high)), abs(np.clip(0.0, low, high))
        side = np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, sign))
        by_decades = side * self._log_uniform(np.where(least > 0, least, 1e-6 * largest), largest, count)
        is_uniform = (self.random.random(count) < 0.5) | (by_decades < low) | (by_decades > high)
        between = np.where(is_uniform, low + (high - low) * self.random.random(count), by_decades)
        bound = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
        away = np.where(bound == 0, 1.0, abs(bound)) * 10 ** (2 * self.random.standard_normal(count))
        return np.where(np.isfinite(high - low), between, bound + np.where(np.isfinite(high), -away, away))

    def _log_uniform(self, low: Array | float, high: Array | float, shape: int | tuple[int, ...]) -> Array:
        values: Array = low * (high / low) ** self.random.random(shape)
        return values
