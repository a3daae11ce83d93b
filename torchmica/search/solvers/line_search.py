"""The SQP's line search: a ladder of step lengths along a corrected arc, evaluated in one batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...model.task import Task
from .linearisation import Linearisation, sides, smooth_violation, to_float64
from .subproblem import Direction, StepBounds

RUNGS = 4  # of lengths 1, 1/2, 1/8 and 1/64
KEEP_OFF = 0.01  # the share of the way to a bound that is left by a search that avoids bounds
# Interior-point steps stop short of a bound, by about these shares of the whole step and of the variable's own.
SHORT_OF_STEP, SHORT_OF_MOVE = 1e-10, 1e-7


class Region(NamedTuple):
    """Where a search may go from `x`; all are [runs, searches, n]."""

    x: Tensor
    floor: Tensor
    ceiling: Tensor

    @staticmethod
    def about(task: Task, x: Tensor, free: Tensor, avoids_bounds: Tensor) -> "Region":
        """The box, along the `free` variables."""
        floor, ceiling = (
            torch.where(free, torch.where(avoids_bounds[..., None], (1 - KEEP_OFF) * side + KEEP_OFF * x, side), x)
            for side in (task.low, task.high)
        )
        return Region(x, floor, ceiling)

    def step_bounds(self, scale: Tensor, radius: Tensor) -> StepBounds:
        """Within the trust region of `radius` [runs, searches]."""
        reach = scale * radius[..., None]
        below, above = to_float64(self.floor - self.x), to_float64(self.ceiling - self.x)
        return StepBounds(below.maximum(-reach), above.minimum(reach), scale)

    def land(self, task: Task, steps: Tensor, direction: Direction) -> Tensor:
        """The points [runs, searches, k, n] after `steps`. Those that come near a bound land on it."""
        x, floor, ceiling = self.x[:, :, None], self.floor[:, :, None], self.ceiling[:, :, None]
        near = (SHORT_OF_STEP * direction.length[..., None] * direction.scale)[:, :, None] + SHORT_OF_MOVE * steps.abs()
        points = x + steps
        points = torch.where(points - near <= floor, floor, torch.where(points + near >= ceiling, ceiling, points))
        return task.confine(points.to(x.dtype).flatten(1, 2)).view_as(points)


class Merit(NamedTuple):
    """The l1 merit function, or the violation alone where a search is `restoring`."""

    weights: Tensor  # [runs, searches, rows]
    margin: Tensor  # [runs, searches, rows]
    noise: Tensor  # [runs, searches]: its rounding error
    restoring: Tensor  # [runs, searches]

    def of(self, task: Task, values: Tensor) -> Tensor:
        """The merit [runs, searches, trials] of `values` [runs, searches, trials, 1 + m]."""
        merit = to_float64(values[..., 0])
        if self.weights.shape[-1]:
            c = sides(task, values.flatten(1, 2)).unflatten(1, values.shape[1:3])
            merit = merit + (self.weights[:, :, None] * (c + 0.5 * self.margin[:, :, None]).clamp(min=0.0)).sum(-1)
            merit = torch.where(self.restoring[..., None], smooth_violation(c), merit)
        return (merit + (values * 0.0).sum(-1)).nan_to_num(torch.inf, torch.inf, torch.inf)


class Landing(NamedTuple):
    x: Tensor  # [runs, searches, n]
    values: Tensor  # [runs, searches, 1 + m]
    taken: Tensor  # [runs, searches]: the share of the step, which is 0 on failure


def search_arc(
    task: Task, region: Region, values: Tensor, model: Linearisation, direction: Direction, merit: Merit
) -> Landing:
    """The point of least merit. The plain step is tried first, and the model's error there bends the others."""
    step = direction.step[:, :, None]
    plain = region.land(task, step, direction)
    plain_values = task.values(plain[:, :, 0])
    error = sides(task, plain_values) - model.rows_after(plain[:, :, 0] - region.x)
    correction = direction.correction(error * ~merit.restoring[..., None])[:, :, None]

    rung = torch.arange(RUNGS, device=step.device, dtype=step.dtype)
    length = torch.exp2(-0.5 * rung * (rung + 1.0))
    arc = region.land(task, length[:, None] * (step + length[:, None] * correction), direction)
    arc_values = task.values(arc.flatten(1, 2)).unflatten(1, (-1, RUNGS))

    points = torch.cat([region.x[:, :, None], plain, arc], dim=2)
    seen = torch.cat([values[:, :, None], plain_values[:, :, None], arc_values], dim=2)
    taken = torch.cat([rung[:1], length[:1], length])
    # Within rounding, trust the model and take the longest step.
    choice = (merit.of(task, seen) - merit.noise[..., None] * taken).argmin(-1)
    index = choice[..., None, None]
    point, value = (part.gather(2, index.expand(-1, -1, 1, part.shape[3]))[:, :, 0] for part in (points, seen))
    return Landing(point, value, taken[choice])
