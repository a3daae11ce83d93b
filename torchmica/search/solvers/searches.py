"""The state of the default method's local searches, and what an iteration tells of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...base.points import Points
from ...model.task import Task
from .linearisation import side_count, to_float64

FIRST_PENALTY = 30.0  # well above the multipliers of a subproblem whose rows and gradient are of order 1


class Searches(NamedTuple):
    x: Tensor  # [runs, searches, n]
    previous: Tensor  # [runs, searches, n]
    reach: Tensor  # [runs, searches, n]: the scale of each variable near 0
    hessian: Tensor  # [runs, searches, n, n]: of the Lagrangian, in the user's units; empty unless the task is dense
    slope: Tensor  # [runs, searches, n]: the Lagrangian's gradient at `previous`
    multipliers: Tensor  # [runs, searches, rows]
    weights: Tensor  # [runs, searches, rows]: of the violations in the merit function
    radius: Tensor  # [runs, searches]
    penalty: Tensor  # [runs, searches]
    objective_scale: Tensor  # [runs, searches]: what the objective was last divided by
    age: Tensor  # [runs, searches]: the iterations that had a finite gradient
    stalls: Tensor  # [runs, searches]
    avoids_bounds: Tensor  # [runs, searches]: it has met a gradient that is not finite
    restoring: Tensor  # [runs, searches]: it seeks the least violation only

    @staticmethod
    def start(task: Task, x: Tensor, fallback: Tensor, reach: Tensor, restoring: Tensor) -> "Searches":
        """Searches from `x`, which edge towards `fallback` if there is no gradient at `x`."""
        reach, order = to_float64(reach), task.n * task.local_solver.is_dense
        rows = reach.new_zeros(*x.shape[:2], side_count(task))
        one, zero = torch.ones_like(reach[..., 0]), torch.zeros_like(restoring, dtype=torch.long)
        return Searches(
            x=x,
            previous=fallback,
            reach=reach,
            hessian=reach.new_zeros(()).expand(*x.shape[:2], order, order),
            slope=torch.zeros_like(reach),
            multipliers=rows,
            weights=rows,
            radius=one,
            penalty=FIRST_PENALTY * one,
            objective_scale=torch.inf * one,
            age=zero,
            stalls=zero,
            avoids_bounds=torch.zeros_like(restoring),
            restoring=restoring,
        )

    def scale(self, task: Task) -> Tensor:
        """The size [runs, searches, n] of a long move in each variable."""
        scale = torch.minimum(to_float64(task.high - task.low), self.x.abs() + self.reach)
        return torch.where(scale > 0, scale, 1.0)


class StepReport(NamedTuple):
    """Where an iteration led. All but `found` are [runs, searches]."""

    found: Points  # feasible only with g <= 0, up to rounding
    predicted_decrease: Tensor  # in merit
    resolution: Tensor  # differences in f below this are rounding
    blocked: Tensor  # the linearised constraints could not be met
    ended: Tensor
