"""Countries that move by their differences, at rates that they learn: L-SHADE, by Tanabe and Fukunaga (2014)."""

import numpy as np

from ...base.arrays import Array
from .evolution import Evolution
from .paid_points import Graded

COUNTRIES, LEAST_COUNTRIES, MOST_DOUBLINGS = 5, 8, 5  # at first for each variable; at last; and from era to era
MEMORY, ELITE, RATE_SPREAD = 6, 0.15, 0.1
GENERATIONS, GENERATIONS_PER_VARIABLE = 60, 15  # over which the countries dwindle


class Differential(Evolution):
    STATE = (*Evolution.STATE, "size", "generations", "memory", "updates", "places", "losers")

    def begin(self) -> Graded:
        n = self.paid.task.n
        self.size = self.filled(max(COUNTRIES * n, 2 * LEAST_COUNTRIES) * 2 ** min(self.eras, MOST_DOUBLINGS))
        self.generations = GENERATIONS + GENERATIONS_PER_VARIABLE * n
        self.lenient_generations = self.generations // 2
        self.memory, self.updates = np.full((MEMORY, 2), 0.5), 0
        self.places = self.losers = self.sampler.filling(self.size)  # integers keep their fractions here
        return self.paid.evaluate(self.places)

    def breed(self, members: Graded) -> Graded | None:
        order, left = members.order(self.lenience), max(1 - len(self.history) / self.generations, 0.0)
        order = order[: self.filled(max(self.size * left, self.size / 8, LEAST_COUNTRIES))]
        members, x, random = members.take(order), self.places[order], self.random
        count, n = x.shape
        centres = self.memory[random.integers(MEMORY, size=count)]
        factor = np.minimum(abs(centres[:, 0] + RATE_SPREAD * random.standard_cauchy(count)), 1.0)
        crossover = random.normal(centres[:, 1], RATE_SPREAD).clip(0, 1)
        elite, other = x[random.integers(max(2, int(ELITE * count)), size=count)], x[random.permutation(count)]
        third = np.concatenate([x, self.losers])[random.integers(count + len(self.losers), size=count)]
        is_crossed = (random.random((count, n)) < crossover[:, None]) | (
            np.arange(n) == random.integers(n, size=(count, 1))
        )
        moved = self._inside(x, np.where(is_crossed, x + factor[:, None] * (elite - x + other - third), x))
        trials = self.paid.evaluate(moved)
        self._learn(trials.beats(members, self.lenience), factor, crossover, x)
        stays = members.beats(trials, self.lenience)
        self.places = np.where(stays[:, None], x, moved)
        return members.join(trials).take(np.arange(count) + count * ~stays)

    def _inside(self, x: Array, moved: Array) -> Array:
        """A move through a wall goes half of the way there."""
        half = self.paid.is_integer / 2
        low, high = self.paid.low - half, self.paid.high + half
        return np.where(moved < low, (x + low) / 2, np.where(moved > high, (x + high) / 2, moved))

    def _learn(self, wins: Array, factor: Array, crossover: Array, x: Array) -> None:
        if wins.any():
            self.memory = self.memory.copy()
            self.memory[self.updates % MEMORY] = (
                np.square(factor[wins]).sum() / factor[wins].sum(),
                crossover[wins].mean(),
            )
            self.updates += 1
            self.losers = self.random.permutation(np.concatenate([self.losers, x[wins]]))[: len(x)]
