"""The problem as `init` and `step` see it. It counts what they evaluate, and keeps the best of it."""

import math
from typing import Any

import torch
from torch import Tensor

from ..base.points import Points
from ..base.records import apply
from ..base.rng import KeyStream, purpose
from ..base.system.compiler import across
from ..model.task import Task
from .archive import best_of, blank_archive, update_archive

SAMPLE = purpose("sample")


class OutOfBudget(BaseException):
    """The evaluations that were asked for would pass `max_evals`. No `except Exception` of the user's swallows this."""


class CountingTask:
    """The `task` that a method is given, for one call of `init` or `step`.

    Attributes:
        runs, n: The runs in this batch, and the variables.
        low, high: Finite bounds [runs, 1, n]. An open side ends 100 from 0 or from the other bound, or at `x0`.
        is_integer: A mask [runs, 1, n].
    """

    def __init__(self, task: Task, archive: Points | None, allowance: float = math.inf) -> None:
        """With no `archive` the run is new. The `allowance` is for nfev + n * njev."""
        self.runs, self.n, self.is_integer = task.low.shape[0], task.n, task.is_integer
        self.uncounted, self.archive, self.allowance = task, archive, allowance
        self.nfev = self.njev = self.refused = 0
        self.nan_masks: list[Tensor] = []  # of what it was given, which only the driver may wait for

    @property
    def low(self) -> Tensor:
        return torch.cat([self.uncounted.box()[0], self.uncounted.x0], dim=1).amin(1, keepdim=True)

    @property
    def high(self) -> Tensor:
        return torch.cat([self.uncounted.box()[1], self.uncounted.x0], dim=1).amax(1, keepdim=True)

    @property
    def best(self) -> Points:
        """The best point [runs, 1] that each run has evaluated."""
        return apply(torch.clone, best_of(self.archive or blank_archive(self.uncounted)))

    def sample(self, key: KeyStream, count: int) -> Tensor:
        """Uniform points [runs, count, n] of the box, in which each value of an integer is equally likely."""
        return self.uncounted.sample(key.uniform(self.n, count, use=SAMPLE).mT)

    def evaluate(self, x: Tensor) -> Points:
        """The points at `x` [runs, points, n], once that is confined to the bounds and its integers are rounded.

        In a run's first call, the user's starting points take the place of the first ones.
        """
        return self._evaluate(self._admit(x), with_values=False)[0]

    def measure(self, x: Tensor) -> tuple[Points, Tensor]:
        """As `evaluate`, with how far [runs, points, m] each constraint is beyond its tolerance.

        That is infinite at a point which has any value that is not finite.
        """
        points, values = self._evaluate(self._admit(x), with_values=True)
        return points, torch.where(points.f[..., None] < torch.inf, self.uncounted.excess(values), torch.inf)

    def jacobian(self, x: Tensor) -> Tensor:
        """The slopes [runs, points, 1 + m, n] of f, g and h at `x` [runs, points, n], confined as in `evaluate`."""
        task, x = self.uncounted, self._checked(x, "jacobian")
        if task.model.gradient == "none":
            raise ValueError("the method asks for task.jacobian, but the problem has gradient='none'")
        self.spend(*task.linearise_cost(x.shape[1]))
        values, slopes = task.linearise(confined := task.confine(x), self.high - self.low)
        is_nan = x.isnan().any(-1, keepdim=True)
        self.keep(task.grade(confined, values.masked_fill(is_nan, torch.nan)))
        return slopes.masked_fill(is_nan[..., None], torch.nan)

    def spend(self, nfev: int, njev: int = 0) -> None:
        """Count evaluations, before they are made."""
        if (total := self.nfev + nfev + self.n * (self.njev + njev)) > self.allowance:
            self.refused = total
            raise OutOfBudget
        self.nfev, self.njev = self.nfev + nfev, self.njev + njev

    def keep(self, points: Points) -> None:
        """Offer evaluated points to the archive."""
        self.archive = update_archive(self.archive, points)

    def _evaluate(self, x: Tensor, with_values: bool) -> tuple[Points, Tensor]:
        """The points, and their values [runs, points, 1 + m]. The core leaves those out unless they are wanted."""
        task, is_nan = self.uncounted, x.isnan()
        values = task.values(confined := across(task.confine(x)))
        # The functions get 0 for NaN, which is often the optimum, so the values there must not count.
        values = values.masked_fill(is_nan.any(-1, keepdim=True), torch.nan)
        self.keep(points := task.grade(confined, values))
        self.nan_masks.append(is_nan)
        return points._replace(x=confined.masked_fill(is_nan, torch.nan)), values

    def _admit(self, x: Tensor) -> Tensor:
        x = self._checked(x, "evaluate")
        self.spend(x.shape[1])
        return self.uncounted.with_x0(x) if self.archive is None else x

    def _checked(self, x: Any, caller: str) -> Tensor:
        if not (isinstance(x, Tensor) and x.ndim == 3 and x.shape[::2] == (self.runs, self.n) and x.shape[1]):
            wanted = f"task.{caller} needs a tensor of shape [runs, points, n], here [{self.runs}, points, {self.n}]"
            if not isinstance(x, Tensor):
                raise TypeError(f"{wanted}, but got {type(x).__name__}{'; pass their .x' * isinstance(x, Points)}")
            advice = ": the run axis or the points axis is missing" * (x.ndim < 3)
            raise ValueError(f"{wanted}, but got {list(x.shape)}{advice}")
        return x.detach().to(self.uncounted.low)
