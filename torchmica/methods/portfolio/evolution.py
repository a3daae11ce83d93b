"""What the two kinds of population share: they go through eras, each of which ends when it stops gaining."""

import abc

import numpy as np

from ...base.arrays import Array
from .paid_points import Graded, PaidPoints
from .sampler import Sampler

WINDOW, WINDOW_PER_VARIABLE = 10, 30  # generations, and more for each variable and member, over which a gain is judged
STILL = 1e-7  # of the difference that counts as one level
BEATEN = 3e-3  # an era ends when its recent values span less than this share of its lag
STAGNANT = 4  # windows without a gain
LENIENT_SHARE, LENIENCE_POWER = 0.2, 5  # Takahama and Sakai (2006): the first lenience is this quantile's distance


class Evolution(abc.ABC):
    STATE: tuple[str, ...] = (
        "eras",
        "members",
        "best",
        "history",
        "last_gain",
        "first_lenience",
        "lenient_generations",
    )

    def __init__(self, paid: PaidPoints, sampler: Sampler, workers: int) -> None:
        self.paid, self.sampler, self.random, self.workers = paid, sampler, sampler.random, workers
        self.eras = 0  # that have ended
        self.members: Graded | None = None
        self.best: Graded | None = None  # of this era
        self.history: tuple[tuple[float, float], ...] = ()  # the best and the median f of its generations
        self.last_gain = 0
        self.first_lenience, self.lenient_generations = 0.0, 1

    @abc.abstractmethod
    def begin(self) -> Graded:
        """The first members of a new era."""

    @abc.abstractmethod
    def breed(self, members: Graded) -> Graded | None:
        """The next ones, or None if it has collapsed."""

    def step(self) -> Graded | None:
        """One generation. Returns the era's best point if that ends it."""
        if self.best is None:
            self.history, self.last_gain = (), 0
            self.members = members = self.begin()
            self.best = members.take(members.order()[0])
            distances = members.distance[np.isfinite(members.distance)]
            self.first_lenience = float(np.quantile(distances, LENIENT_SHARE)) if len(distances) else 0.0
            return None
        assert self.members is not None
        if (bred := self.breed(self.members)) is not None:
            self.members = bred
            if not self._is_spent(bred):
                return None
        best, self.best, self.eras = self.best, None, self.eras + 1
        return best

    @property
    def lenience(self) -> float:
        """The distance from feasibility that still counts as none. It shrinks to 0."""
        left = max(1 - len(self.history) / self.lenient_generations, 0.0)
        return float(self.first_lenience * left**LENIENCE_POWER)

    def filled(self, size: float) -> int:
        """A population of about that size, which leaves no worker idle."""
        return self.workers * int(np.ceil(size / self.workers))

    def _is_spent(self, members: Graded) -> bool:
        assert self.best is not None
        order, paid = members.order(), self.paid
        first, middle = members.take(order[0]), members.take(order[len(order) // 2])
        self.history += ((float(first.f), float(middle.f)),)
        if first.beats(self.best):
            is_real = first.distance < 0.98 * self.best.distance or first.f < self.best.f - STILL * paid.same_level(
                float(first.f)
            )
            self.best, self.last_gain = first, len(self.history) if is_real else self.last_gain
        window = WINDOW + WINDOW_PER_VARIABLE * paid.task.n // len(order)
        if len(self.history) < window or self.lenience > 0:
            return False
        recent: Array = np.array(self.history[-window:])
        span = np.ptp(recent if not paid.task.model.integers else recent[:, 0]) if np.isfinite(recent).all() else np.inf
        lag = self.best.f - paid.best.f if self.best.violation == 0 else 0.0
        return bool(
            span <= max(STILL * paid.same_level(float(self.best.f)), BEATEN * lag)
            or len(self.history) - self.last_gain > STAGNANT * window
        )
