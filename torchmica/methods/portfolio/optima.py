"""The optima that a run's searches have ended at, and the evidence that no better one is left."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .paid_points import Graded, PaidPoints

# Boender and Rinnooy Kan (1987): after N searches that found w optima, the basins not yet seen are expected to fill
# w (w + 1) / (N (N - 1)) of the box. With one optimum, this share takes six searches.
UNSEEN, LEAST_HITS = 0.07, 3
MANY_HITS, MANY_TRIES = 8, 24  # settle it too, however many worse optima there are
SAME_PLACE = 0.02  # in each variable, of its scale


class Optimum(NamedTuple):
    x: Array
    f: float
    error: float  # by which f may be off
    hits: int = 0  # of independent searches


class Optima:
    STATE = ("found", "tried", "conflicts")

    def __init__(self, paid: PaidPoints) -> None:
        self.paid = paid
        self.found: tuple[Optimum, ...] = ()
        self.tried = 0  # independent searches that have ended at an optimum or at a conflict
        self.conflicts = 0  # those that could not meet the constraints

    def at_level(self, f: float, error: float = 0.0) -> Optimum | None:
        near = self.paid.same_level(f) + error
        return min(
            (each for each in self.found if abs(each.f - f) <= near + each.error),
            key=lambda each: abs(each.f - f),
            default=None,
        )

    def nearby(self, point: Graded, sizes: Array) -> Optimum | None:
        """One that a search at that `point` is about to reach."""
        return next((each for each in self.found if (abs(each.x - point.x) <= SAME_PLACE * sizes).all()), None)

    def add(self, point: Graded, error: float) -> Optimum:
        known = self.at_level(float(point.f), error)
        if known is None or point.f < known.f - known.error - self.paid.same_level(known.f):
            known = Optimum(point.x, float(point.f), error)
            self.found += (known,)
        return known

    def count(self, optimum: Optimum | None) -> None:
        """An independent search has ended at that `optimum`, or else at a conflict."""
        self.tried += 1
        self.conflicts += optimum is None
        self.found = tuple(each._replace(hits=each.hits + 1) if each is optimum else each for each in self.found)

    @property
    def hits(self) -> int:
        """The independent searches that ended at the best level, or at a conflict while no point is feasible."""
        best = self.paid.best
        if best.violation > 0:
            return self.conflicts
        return sum(
            each.hits for each in self.found if each.f - each.error <= best.f + self.paid.same_level(float(best.f))
        )

    def are_convincing(self) -> bool:
        kinds = sum(each.hits > 0 for each in self.found) + (self.conflicts > 0)
        few_unseen = kinds * (kinds + 1) <= UNSEEN * self.tried * (self.tried - 1) and self.hits >= LEAST_HITS
        many_hits = self.hits >= MANY_HITS and self.tried >= MANY_TRIES
        return bool(np.isfinite(self.paid.best.f)) and (many_hits or (few_unseen and self.paid.best.violation == 0))
