"""CMA-ES: countries are drawn from a normal distribution that learns its shape.

The numbers in brackets are the equations of Hansen (2016), "The CMA Evolution Strategy: A Tutorial".
Eras with ever more countries alternate with small ones near the best point, as in Hansen (2009). An integer's spread
has a floor, and its mutations are centred, as in Marty and others (2024).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .evolution import Evolution
from .paid_points import Graded

FIRST_SPREAD = 0.25  # of the sizes
NARROW_DECADES = 2.0  # by which a small era's spread may be less
INTEGER_SPREAD = 0.2
MOST_CONDITION, MOST_DOUBLINGS = 1e14, 8


class Rates(NamedTuple):
    weights: Array  # [size]: w
    mass: float  # mu_eff
    rank_one: float  # c_1
    rank_mu: float  # c_mu
    path: float  # c_c
    sigma: float  # c_sigma
    damping: float  # d_sigma

    def gain(self, rate: float) -> float:
        """The factor of the shift in (43) and (45), which keeps a path's variance."""
        return math.sqrt(rate * (2 - rate) * self.mass)


@functools.lru_cache
def rates_for(n: int, size: int) -> Rates:
    """For `size` countries in `n` variables."""
    raw = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))  # (49)
    good, bad = raw[raw > 0], raw[raw <= 0]
    mass = good.sum() ** 2 / np.square(good).sum()  # (8)
    rank_one = 2 / ((n + 1.3) ** 2 + mass)  # (57)
    rank_mu = min(1 - rank_one, 2 * (0.25 + mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))  # (58), with cma's 0.25
    against = min(
        1 + rank_one / rank_mu,  # (50)
        1 + 2 * bad.sum() ** 2 / np.square(bad).sum() / (mass + 2),  # (51)
        (1 - rank_one - rank_mu) / (n * rank_mu),  # (52)
    )
    weights = np.concatenate([good / good.sum(), against * bad / -bad.sum()])  # (53)
    path = (4 + mass / n) / (n + 4 + 2 * mass / n)  # (56)
    sigma = (mass + 2) / (n + mass + 3)  # (55), with cma's 3 in place of 5
    damping = 1 + 2 * max(0.0, math.sqrt((mass - 1) / (n + 1)) - 1) + sigma  # (55)
    return Rates(weights, mass, rank_one, rank_mu, path, sigma, damping)


class Covariance(Evolution):
    STATE = (
        *Evolution.STATE,
        *("large_eras", "balance", "is_large", "size", "mean", "sigma", "scales"),
        *("covariance", "axes", "lengths", "path", "sigma_path", "steps"),
    )

    large_eras = 0
    balance = 0  # the calls of the large eras, less those of the small ones
    is_large = True

    @property
    def rates(self) -> Rates:
        return rates_for(self.paid.task.n, self.size)

    def begin(self) -> Graded:
        paid, n = self.paid, self.paid.task.n
        self.is_large = self.balance <= 0 and self.eras > 0
        self.large_eras += self.is_large
        doublings = min(self.large_eras, MOST_DOUBLINGS) * self.is_large
        self.size = self.filled((4 + 3 * math.log(n)) * 2**doublings)  # (48), rounded up
        is_local = not self.is_large or self.large_eras % 2 == 0
        self.mean = (paid.best.x if is_local else self.sampler.filling(1)[0]).astype(np.float64)
        narrowing = 10 ** (-NARROW_DECADES * self.random.random()) if self.eras and not self.is_large else 1.0
        self.sigma, self.scales = FIRST_SPREAD * narrowing, self.sampler.sizes(self.mean)
        self.covariance, self.axes, self.lengths = np.eye(n), np.eye(n), np.ones(n)
        self.path, self.sigma_path = np.zeros(n), np.zeros(n)
        self.lenient_generations = 20 + 5 * n
        return self._draw()

    def breed(self, members: Graded) -> Graded | None:
        order = members.order(self.lenience)
        self.adapt(self.steps[order], generation=len(self.history))
        if members.f[order[0]] == members.f[order[len(order) * 3 // 4]] and not self.paid.task.model.integers:
            self.sigma *= 1.3 if len(self.history) - self.last_gain < 10 else 1.0  # look farther on a plateau
        return self._draw() if self._decompose() else None

    def adapt(self, steps: Array, generation: int) -> None:
        """Learn from the `steps` [size, n] of a generation, counted from 0. The best step comes first."""
        n, rates = steps.shape[1], self.rates
        shift = np.maximum(rates.weights, 0) @ steps  # (41)
        self.mean = self.mean + self.sigma * self.scales * shift  # (42)
        whitened = steps @ self.axes / self.lengths  # C^(-1/2) y in (43) and (46), before it is turned back
        white_shift = self.axes @ (np.maximum(rates.weights, 0) @ whitened)
        self.sigma_path = (1 - rates.sigma) * self.sigma_path + rates.gain(rates.sigma) * white_shift  # (43)
        growth = np.linalg.norm(self.sigma_path) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n)))  # in (44)
        is_steady = growth / math.sqrt(1 - (1 - rates.sigma) ** (2 * generation + 2)) < 1.4 + 2 / (n + 1)  # h in (45)
        self.path = (1 - rates.path) * self.path + is_steady * rates.gain(rates.path) * shift  # (45)
        squares = np.square(whitened).sum(1) + 1e-30
        weights = np.where(rates.weights < 0, rates.weights * n / squares, rates.weights)  # (46)
        kept = 1 - rates.rank_one - rates.rank_mu * rates.weights.sum()  # (47), without its small term delta(h)
        learnt = rates.rank_one * np.outer(self.path, self.path) + rates.rank_mu * (steps.T * weights) @ steps  # (47)
        self.covariance = kept * self.covariance + learnt  # (47)
        self.sigma *= math.exp(min(rates.sigma / rates.damping * (growth - 1), 1.0))  # (44), by a factor of e at most

    def _decompose(self) -> bool:
        """Renew the axes every few generations. Tells whether the distribution is still of use."""
        n = self.paid.task.n
        if len(self.history) % max(1, int(0.1 / ((self.rates.rank_one + self.rates.rank_mu) * n))):
            return True
        if not np.isfinite(self.covariance).all() or not 1e-20 < self.sigma < 1e20:
            return False
        squares, self.axes = np.linalg.eigh(self.covariance)  # D^2 and B in (39)
        self.lengths = np.sqrt(np.maximum(squares, 0.0))
        return bool(squares[0] * MOST_CONDITION > squares[-1])

    def _draw(self) -> Graded:
        paid = self.paid
        spreads = self.sigma * np.sqrt(self.covariance.diagonal())
        floor = np.where(
            paid.is_integer & (paid.high > paid.low), min(INTEGER_SPREAD, self.rates.mass / paid.task.n), 0.0
        )
        self.scales = np.clip(self.scales, floor / spreads, np.maximum(self.sampler.width + 1, floor) / spreads)
        self.steps = self.random.standard_normal((self.size, paid.task.n)) * self.lengths @ self.axes.T  # (38) and (39)
        moves = self.sigma * self.scales
        x = self.mean + moves * self.steps  # (40)
        is_mutated = paid.is_integer & (x.round() != self.mean.round())
        self.steps = np.where(is_mutated, (x.round() - self.mean) / np.where(moves > 0, moves, 1.0), self.steps)
        self.balance += self.size if self.is_large else -2 * self.size
        return paid.evaluate(self._reflected(x))

    def _reflected(self, x: Array) -> Array:
        """The box is mirrored in its walls, so that the distribution never meets them."""
        half = self.paid.is_integer / 2
        low, high = self.paid.low - half, self.paid.high + half
        for _ in range(3):
            x = np.where(x < low, 2 * low - x, np.where(x > high, 2 * high - x, x))
        return x
