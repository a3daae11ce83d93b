"""Countries drawn from a normal distribution that learns its shape: CMA-ES, as in Hansen (2016), with its constants.

Eras with ever more countries alternate with small ones near the best point, as in Hansen (2009). An integer's spread
has a floor, and its mutations are centred, as in Marty and others (2024).
"""

import math

import numpy as np

from .evolution import Evolution
from .record import Array, Graded

FIRST_SPREAD = 0.25  # of the sizes
NARROW_DECADES = 2.0  # by which a small era's spread may be less
INTEGER_SPREAD = 0.2
MOST_CONDITION, MOST_DOUBLINGS = 1e14, 8


class Covariance(Evolution):
    large_eras = 0
    balance = 0  # the calls of the large eras, less those of the small ones
    is_large = True
    spent_before = 0

    def begin(self) -> Graded:
        record, n = self.record, self.record.task.n
        self.is_large = self.balance <= 0 and self.eras > 0
        self.large_eras += self.is_large
        self.size = self.filled((4 + 3 * math.log(n)) * 2 ** (min(self.large_eras, MOST_DOUBLINGS) * self.is_large))
        is_local = not self.is_large or self.large_eras % 2 == 0
        self.mean = (record.best.x if is_local else self.sampler.filling(1)[0]).astype(np.float64)
        narrowing = 10 ** (-NARROW_DECADES * self.random.random()) if self.eras and not self.is_large else 1.0
        self.sigma, self.scales = FIRST_SPREAD * narrowing, self.sampler.sizes(self.mean)
        self.covariance, self.axes, self.lengths = np.eye(n), np.eye(n), np.ones(n)
        self.path, self.sigma_path = np.zeros(n), np.zeros(n)
        self.lenient_generations = 20 + 5 * n
        self._set_rates(n)
        return self._draw()

    def breed(self, members: Graded) -> Graded | None:
        n, order = self.record.task.n, members.order(self.lenience)
        steps = self.steps[order]
        shift = np.maximum(self.weights, 0) @ steps
        self.mean = self.mean + self.sigma * self.scales * shift
        whitened = steps @ self.axes / self.lengths
        self.sigma_path *= 1 - self.sigma_rate
        self.sigma_path += self._gain(self.sigma_rate) * (self.axes @ (np.maximum(self.weights, 0) @ whitened))
        growth = np.linalg.norm(self.sigma_path) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n)))
        is_steady = growth / math.sqrt(1 - (1 - self.sigma_rate) ** (2 * len(self.history) + 2)) < 1.4 + 2 / (n + 1)
        self.path = (1 - self.path_rate) * self.path + is_steady * self._gain(self.path_rate) * shift
        weights = np.where(self.weights < 0, self.weights * n / (np.square(whitened).sum(1) + 1e-30), self.weights)
        self.covariance *= 1 - self.rank_one - self.rank_mu * self.weights.sum()
        self.covariance += self.rank_one * np.outer(self.path, self.path) + self.rank_mu * (steps.T * weights) @ steps
        self.sigma *= math.exp(min(self.sigma_rate / self.damping * (growth - 1), 1.0))
        if members.f[order[0]] == members.f[order[len(order) * 3 // 4]] and not self.record.task.model.integers:
            self.sigma *= 1.3 if len(self.history) - self.last_gain < 10 else 1.0  # a plateau says nothing of the way
        return self._draw() if self._decompose() else None

    def _set_rates(self, n: int) -> None:
        raw = math.log((self.size + 1) / 2) - np.log(np.arange(1, self.size + 1))
        good, bad = raw[raw > 0], raw[raw <= 0]
        self.mass = mass = good.sum() ** 2 / np.square(good).sum()
        self.rank_one = 2 / ((n + 1.3) ** 2 + mass)
        self.rank_mu = min(1 - self.rank_one, 2 * (0.25 + mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))
        limits = (1 + self.rank_one / self.rank_mu, 1 + 2 * bad.sum() ** 2 / np.square(bad).sum() / (mass + 2))
        against = min(*limits, (1 - self.rank_one - self.rank_mu) / (n * self.rank_mu))
        self.weights = np.concatenate([good / good.sum(), against * bad / -bad.sum()])
        self.path_rate, self.sigma_rate = (4 + mass / n) / (n + 4 + 2 * mass / n), (mass + 2) / (n + mass + 3)
        self.damping = 1 + 2 * max(0.0, math.sqrt((mass - 1) / (n + 1)) - 1) + self.sigma_rate

    def _gain(self, rate: float) -> float:
        return math.sqrt(rate * (2 - rate) * self.mass)

    def _decompose(self) -> bool:
        """Tells whether the distribution is still of use."""
        n = self.record.task.n
        if len(self.history) % max(1, int(0.1 / ((self.rank_one + self.rank_mu) * n))):
            return True
        if not np.isfinite(self.covariance).all() or not 1e-20 < self.sigma < 1e20:
            return False
        squares, self.axes = np.linalg.eigh(self.covariance)
        self.lengths = np.sqrt(np.maximum(squares, 0.0))
        return bool(squares[0] * MOST_CONDITION > squares[-1])

    def _draw(self) -> Graded:
        record = self.record
        spreads = self.sigma * np.sqrt(self.covariance.diagonal())
        floor = np.where(
            record.is_integer & (record.high > record.low), min(INTEGER_SPREAD, self.mass / record.task.n), 0.0
        )
        self.scales = np.clip(self.scales, floor / spreads, np.maximum(self.sampler.width + 1, floor) / spreads)
        self.steps = self.random.standard_normal((self.size, record.task.n)) * self.lengths @ self.axes.T
        moves = self.sigma * self.scales
        x = self.mean + moves * self.steps
        is_mutated = record.is_integer & (x.round() != self.mean.round())
        self.steps = np.where(is_mutated, (x.round() - self.mean) / np.where(moves > 0, moves, 1.0), self.steps)
        self.balance += self.size if self.is_large else -2 * self.size
        return record.evaluate(self._reflected(x))

    def _reflected(self, x: Array) -> Array:
        """The box is mirrored in its walls, so that the distribution never meets them."""
        half = self.record.is_integer / 2
        low, high = self.record.low - half, self.record.high + half
        for _ in range(3):
            x = np.where(x < low, 2 * low - x, np.where(x > high, 2 * high - x, x))
        return x
