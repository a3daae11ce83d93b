"""Every point that one run has paid for, so that none is evaluated twice."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ...base.task import Task
from ...model.user_model import UserModel

Array = NDArray[Any]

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


class Record:
    def __init__(self, task: Task, most_calls: float, probed: dict[bytes, Array]) -> None:
        """`task` has this one run. The points that were `probed` are not counted again."""
        assert isinstance(task.model, UserModel)
        self.task, self.model, self.most_calls, self.free = task, task.model, most_calls, len(probed)
        self.params = None if task.params is None else task.params[0].numpy()
        parts = (task.low, task.high, task.is_integer, task.tolerance)
        self.low, self.high, self.is_integer, self.tolerance = (part.numpy()[0, 0] for part in parts)
        self.paid: dict[bytes, Array] = dict(probed)  # the values, also those from a checkpoint
        self.jacobians = 0  # from the user's own `jac`
        # A plan reads only what it has asked for, so that after a checkpoint it goes the same way again.
        self.asked: dict[bytes, None] = {}
        self.units, self.spread = np.ones(len(self.tolerance)), 1.0
        self.best = self.grade(np.clip(0.0, self.low, self.high)[None], np.full((1, task.model.rows), np.nan)).take(0)

    @property
    def spent(self) -> int:
        return len(self.asked) + self.task.n * self.jacobians

    @property
    def calls(self) -> int:
        return len(self.paid) - self.free

    @property
    def left(self) -> float:
        return max(self.most_calls - self.calls - self.task.n * self.jacobians, 0)

    def confine(self, x: Array) -> Array:
        x = np.clip(np.nan_to_num(x), self.low, self.high)
        confined: Array = np.where(self.is_integer, x.round(), x).astype(self.low.dtype) + 0.0  # so that -0 is 0
        return confined

    def pay_for(self, x: Array) -> Array:
        """Values [k, 1 + m] at `x` [k, n], which is confined. The plan does not see them."""
        keys = [point.tobytes() for point in x]
        new = {key: place for place, key in enumerate(keys) if key not in self.paid}
        affordable = list(new)[: int(min(len(new), self.left))]
        fresh: dict[int, Array] = {}
        try:
            fresh.update(self.model.at_points(x[[new[key] for key in affordable]], self.params))
        finally:  # in the order of asking, so that nothing depends on which worker was first
            self.paid.update((affordable[place], fresh[place]) for place in sorted(fresh))
        if len(affordable) < len(new):
            raise OutOfCallsError
        return np.array([self.paid[key] for key in keys])

    def values(self, x: Array) -> Array:
        """The same for the plan."""
        found = self.pay_for(x)
        self.asked.update(dict.fromkeys(point.tobytes() for point in x))
        graded = self.grade(x, found)
        first = graded.take(np.lexsort((graded.f, graded.violation))[0])
        if (first.violation, first.f) < (self.best.violation, self.best.f):
            self.best = first
        return found

    def slopes(self, x: Array) -> Array:
        """The user's own Jacobians [k, 1 + m, n]."""
        if self.left < x.size:
            raise OutOfCallsError
        self.jacobians += len(x)
        return self.model.slopes_by_jac(torch.from_numpy(x)).numpy()

    def evaluate(self, x: Array) -> Graded:
        x = self.confine(x)
        return self.grade(x, self.values(x))

    def grade(self, x: Array, values: Array) -> Graded:
        residuals, split = values[:, 1:].copy(), self.task.model.n_ineq
        residuals[:, split:] = abs(residuals[:, split:])
        excess, is_finite = np.maximum(residuals - self.tolerance, 0.0), np.isfinite(values).all(1)
        violation = np.where(excess.any(1), residuals.max(1, initial=0.0), 0.0)
        return Graded(
            x, *(np.where(is_finite, part, np.inf) for part in (values[:, 0], violation, excess @ (1 / self.units)))
        )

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
        return x, np.array([self.paid[key] for key in keys]).reshape(len(x), self.task.model.rows)
