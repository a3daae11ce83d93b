"""Every point that one run has paid for, so that none is evaluated twice."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from ...base.arrays import Array
from ...base.grades import grade
from ...base.points import Points
from ...model.task import Task
from ...model.tasks import with_model
from ...operators.archive import update_archive
from ...search.review import by_violation

# Two values of f count as one optimum within this share of their size, plus that share of their usual spread or of 1.
SAME_LEVEL, NEAR_ZERO = 1e-5, 1e-7


class OutOfCallsError(Exception):
    """The run has spent `max_evals`."""


class Graded(NamedTuple):
    """Points [k, n] and their grades [k]. One that is not finite has infinite ones."""

    x: Array
    f: Array
    violation: Array  # the largest in the user's units, or 0 if the point is feasible
    distance: Array  # from feasibility, with each constraint in its own unit

    def take(self, index: Any) -> "Graded":
        return Graded._make(part[index] for part in self)

    def join(self, other: "Graded") -> "Graded":
        return Graded._make(map(np.concatenate, zip(self, other, strict=True)))

    def order(self, lenience: float = 0.0) -> Array:
        """Feasible first, by f. A distance within the `lenience` counts as none."""
        return np.lexsort((self.f, np.maximum(self.distance, lenience)))

    def beats(self, other: "Graded", lenience: float = 0.0) -> Array:
        mine, theirs = np.maximum(self.distance, lenience), np.maximum(other.distance, lenience)
        better: Array = (mine < theirs) | ((mine == theirs) & (self.f < other.f))
        return better


class PaidPoints:
    STATE = ("asked_count", "jacobians", "units", "spread", "best", "archive", "archived")

    def __init__(self, task: Task, most_calls: float, probed: dict[bytes, Array]) -> None:
        """`task` has this one run. The points that were `probed` are not counted again."""
        self.task, self.model, self.most_calls, self.free = task, task.model, most_calls, len(probed)
        self.batched = with_model(task, pending=None)  # the loop need not note these calls, as they are kept here
        self.params = None if task.params is None else task.params[0].numpy()
        parts = (task.low, task.high, task.is_integer, task.tolerance)
        self.low, self.high, self.is_integer, self.tolerance = (part.numpy()[0, 0] for part in parts)
        self.known: dict[bytes, Array] = dict(probed)  # the values, also those from a checkpoint
        self.jacobians = 0  # that were not found by differences
        # A run reads only the points that it has asked for, so that a step which is taken again goes the same way.
        self.asked: dict[bytes, None] = {}
        self.units, self.spread = np.ones(len(self.tolerance)), 1.0
        self.best = self.grade(np.clip(0.0, self.low, self.high)[None], np.full((1, task.model.rows), np.nan)).take(0)
        self.archive: tuple[Array, ...] = ()  # the fields of `Points`, as they were after the last cycle
        self.archived = 0  # how many of the known points it has been offered

    @property
    def asked_count(self) -> int:
        """Setting it forgets that the later points were asked for."""
        return len(self.asked)

    @asked_count.setter
    def asked_count(self, count: int) -> None:
        while len(self.asked) > count:
            self.asked.popitem()

    @property
    def spent(self) -> int:
        return len(self.asked) + self.task.n * self.jacobians

    @property
    def calls(self) -> int:
        return len(self.known) - self.free

    @property
    def left(self) -> float:
        return max(self.most_calls - self.calls - self.task.n * self.jacobians, 0)

    def confine(self, x: Array) -> Array:
        x = np.minimum(np.maximum(x if np.isfinite(x).all() else np.nan_to_num(x), self.low), self.high)
        confined: Array = np.where(self.is_integer, x.round(), x).astype(self.low.dtype) + 0.0  # so that -0 is 0
        return confined

    def pay_for(self, x: Array) -> Array:
        """Values [k, 1 + m] at `x` [k, n], which is confined. The run's searches do not see them."""
        keys = [point.tobytes() for point in x]
        new = {key: place for place, key in enumerate(keys) if key not in self.known}
        affordable = list(new)[: int(min(len(new), self.left))]
        fresh: dict[int, Array] = {}
        try:
            if affordable:
                fresh.update(self._call(x[[new[key] for key in affordable]]))
        finally:  # in the order of asking, so that nothing depends on which worker was first
            self.known.update((affordable[place], fresh[place]) for place in sorted(fresh))
        if len(affordable) < len(new):
            raise OutOfCallsError
        return np.array([self.known[key] for key in keys])

    def _call(self, x: Array) -> Iterator[tuple[int, Array]]:
        """The place of each of `x` [k, n] as it is finished, with its values [1 + m]."""
        if self.model.by_point:
            return self.model.at_points(x, self.params)
        return enumerate(self.batched.values(torch.from_numpy(x)[None])[0].numpy().copy())

    def values(self, x: Array) -> Array:
        """As `pay_for`, but the points count as asked for, and one may become the best."""
        return self._ask(x)[0]

    def _ask(self, x: Array) -> tuple[Array, Graded]:
        found = self.pay_for(x)
        self.asked.update(dict.fromkeys(point.tobytes() for point in x))
        graded = self.grade(x, found)
        first = np.lexsort((graded.f, graded.violation))[0]
        if (graded.violation[first], graded.f[first]) < (self.best.violation, self.best.f):
            self.best = graded.take(first)
        return found, graded

    def slopes(self, x: Array) -> Array:
        """The Jacobians [k, 1 + m, n] at `x` [k, n]."""
        if self.left < x.size:
            raise OutOfCallsError
        self.jacobians += len(x)
        if self.model.supplied and not self.model.tape:
            return self.model.slopes_by_jac(torch.from_numpy(x)).numpy()
        return self.batched.model.jacobian(torch.from_numpy(x)[None], self.task.params)[1][0].numpy()

    def evaluate(self, x: Array) -> Graded:
        return self._ask(self.confine(x))[1]

    def grade(self, x: Array, values: Array) -> Graded:
        f, violation, feasible, excess = grade(values, self.model.n_ineq, self.tolerance)
        distance = np.where(f < np.inf, excess @ (1 / self.units), np.inf)
        return Graded(x, f, np.where(feasible, 0.0, violation), distance)

    def front(self) -> tuple[Array, ...]:
        """The `archive` with the points since the last cycle. It stays as it is, so that a stop leaves no trace."""
        if not (fresh := list(itertools.islice(reversed(self.known), len(self.known) - self.archived))[::-1]):
            return self.archive
        table, archive = self.table(fresh), Points._make(map(torch.from_numpy, self.archive)) if self.archive else None
        if archive:  # mostly the best point dominates all the new ones, which NumPy sees sooner than torch
            with np.errstate(all="ignore"):
                new, (_, f, infeasibility, _) = self.grade(*table), self.archive
                if not ((new.f < f[0, 0]) | (np.square(new.violation) < infeasibility[0, 0])).any():
                    return self.archive
        x, values = (torch.from_numpy(part[None].copy()) for part in table)
        return tuple(part.numpy() for part in update_archive(archive, by_violation(self.task.grade(x, values))))

    def measure(self, values: Array) -> None:
        """Take the units from the `values` [k, 1 + m] of the first sample."""
        if len(values := values[np.isfinite(values).all(1)]):
            sizes = np.median(abs(values - np.median(values, axis=0)), axis=0)
            sizes = np.where(sizes > 0, sizes, 1.0)
            self.spread, self.units = float(sizes[0]), sizes[1:]

    def has_reached(self, target: float) -> bool:
        return bool(self.best.violation == 0 and self.best.f <= target)

    def same_level(self, f: float) -> float:
        return SAME_LEVEL * abs(f) + NEAR_ZERO * min(self.spread, 1.0) if np.isfinite(f) else 0.0

    def table(self, keys: list[bytes]) -> tuple[Array, Array]:
        """The points [k, n] with those `keys`, and their values."""
        x = np.frombuffer(b"".join(keys), self.low.dtype).reshape(-1, self.task.n)
        return x, np.array([self.known[key] for key in keys]).reshape(len(x), self.task.model.rows)
