"""The search for large problems that have no tape: an augmented Lagrangian, minimised by limited-memory BFGS.

It needs one backward pass an iteration, and no matrix. A cycle is one round of the method of multipliers.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.rng import Key, purpose
from ...model.task import Task
from ..horizon import horizon_of
from .lbfgs import Iterate, descend
from .linearisation import largest, roundings, to_float64
from .searches import Searches, StepReport

ITERATIONS = 100  # in a cycle
PROBING = purpose("probing")
PROBES, PROBE = 4, 1e-3  # the random moves by which the rows' slopes are estimated, and their share of the scale
ALIKE = 100.0  # rows whose slopes are within this factor of the usual one count as being in the same unit
SCALE_MEMORY = 0.5  # of the objective's scale is kept from cycle to cycle, as its slope vanishes at an optimum
SOLVED = 0.3  # a round is solved if its last half gained under this share of what the multipliers' update changes
SLOW = 0.6  # the penalty grows if a solved round leaves this share of the error
PENALTY_GROWTH, MOST_PENALTY = 2.0, 1e12
INSIDE = 1e6  # roundings of x by which an inequality is aimed inside
SETTLED, RESOLUTION = 1e5, 1e2  # roundings of f: the gain of a cycle that ends a search, and the resolution it claims
MOST_STALLS = 2


class Lagrangian(NamedTuple):
    """All but the first are [runs, searches, m]."""

    restoring: Tensor  # [runs, searches]: the objective is left out
    multipliers: Tensor
    stiffness: Tensor
    margin: Tensor
    floor: Tensor  # of a multiplier: 0, or minus infinity for an equality

    @staticmethod
    def of(task: Task, searches: Searches, units: Tensor) -> "Lagrangian":
        """`units` [runs, searches, m] are the rows' slopes."""
        is_ineq = torch.arange(units.shape[2], device=units.device) < task.model.n_ineq
        rounding = torch.finfo(task.low.dtype).eps * (searches.x.abs() / searches.scale(task)).amax(-1, keepdim=True)
        return Lagrangian(
            restoring=searches.restoring,
            multipliers=searches.multipliers[..., : units.shape[2]],
            stiffness=(searches.penalty * searches.objective_scale)[..., None] / units.square(),
            margin=is_ineq * roundings(task.low, INSIDE) * rounding * units,
            floor=torch.zeros_like(units).masked_fill(~is_ineq, -torch.inf),
        )

    def error(self, values: Tensor) -> Tensor:
        """How far each row is from being met, or slack with no multiplier."""
        return torch.maximum(
            to_float64(values[..., 1:]) + self.margin, (self.floor - self.multipliers) / self.stiffness
        )

    def prices(self, values: Tensor) -> Tensor:
        """The next multipliers."""
        return self.multipliers + self.stiffness * self.error(values)

    def merit(self, values: Tensor) -> Tensor:
        error, f = self.error(values), values[..., 0] * ~self.restoring
        return f + (error * (self.multipliers + self.stiffness * error / 2)).sum(-1)

    def measure(self, task: Task, x: Tensor) -> Iterate:
        seen = []

        def weights(values: Tensor) -> Tensor:
            seen.append(values)
            return torch.cat([~self.restoring[..., None], self.prices(values)], -1).to(values.dtype)

        gradient = to_float64(task.model.pullback(x, task.params, weights))
        return Iterate(x, seen[0], self.merit(seen[0]), gradient)


def lagrangian_step(task: Task, key: Key, searches: Searches) -> tuple[Searches, StepReport]:
    scale, m = searches.scale(task), task.model.rows - 1
    slopes = estimate_slopes(task, key, searches.x, scale)
    objective_scale = torch.maximum(slopes[..., 0], SCALE_MEMORY * searches.objective_scale.nan_to_num(posinf=0.0))
    searches, units = searches._replace(objective_scale=objective_scale), in_common_units(slopes[..., 1:])
    lagrangian = Lagrangian.of(task, searches, units)
    start = lagrangian.measure(task, searches.x)
    middle, end = descend(functools.partial(lagrangian.measure, task), start, (task.low, task.high), scale, ITERATIONS)

    eps, found, prices = torch.finfo(task.low.dtype).eps, task.grade(end.x, end.values), lagrangian.prices(end.values)
    noise = eps * (end.merit.abs() + (end.gradient * end.x).abs().sum(-1) + eps * objective_scale)
    before, after, settled = (
        lagrangian.error(start.values),
        lagrangian.error(end.values),
        roundings(end.x, SETTLED) * noise,
    )
    is_solved = middle.merit - end.merit <= SOLVED * (lagrangian.stiffness * after.square()).sum(-1) + settled
    is_slow = (largest((after / units).abs()) > SLOW * largest((before / units).abs())) & ~found.feasible
    predicted = (start.merit - end.merit + (prices * after).abs().sum(-1)).nan_to_num(torch.inf)
    blocked = (searches.penalty >= MOST_PENALTY) & ~found.feasible
    is_stalled = ((predicted <= settled) & found.feasible) | blocked | ~end.merit.isfinite()

    kept = torch.where(is_solved[..., None], prices.nan_to_num(0.0, 0.0, 0.0), lagrangian.multipliers)
    moved = searches._replace(
        x=end.x,
        multipliers=torch.cat([kept, searches.multipliers[..., m:]], -1),
        penalty=(searches.penalty * torch.where(is_solved & is_slow, PENALTY_GROWTH, 1.0)).clamp(max=MOST_PENALTY),
        age=searches.age + 1,
        stalls=torch.where(is_stalled, searches.stalls + 1, 0),
    )
    return mend_runaways(task, moved, found.feasible), StepReport(
        found, predicted, roundings(end.x, RESOLUTION) * noise, blocked, moved.stalls >= MOST_STALLS
    )


def mend_runaways(task: Task, searches: Searches, is_feasible: Tensor) -> Searches:
    """No penalty holds a search whose f falls without end, but a verdict needs points that meet the constraints.

    So one that has run off meets them alone: first where it is, and then near 0, where rounding lets it.
    """
    is_far = (searches.x.abs() > horizon_of(task)[:, None]) & ~is_feasible[..., None]
    has_run_off = is_far.any(-1)
    return searches._replace(
        x=torch.where(is_far & searches.restoring[..., None], task.anchor(), searches.x),
        multipliers=searches.multipliers * ~has_run_off[..., None],
        restoring=searches.restoring | has_run_off,
    )


def in_common_units(slopes: Tensor) -> Tensor:
    """Rows [runs, searches, m] of about the usual slope share it, or a far violated one would be held most weakly."""
    if not slopes.shape[-1]:
        return slopes
    return slopes / (slopes / slopes.log().mean(-1, keepdim=True).exp()).clamp(1 / ALIKE, ALIKE)


def estimate_slopes(task: Task, key: Key, x: Tensor, scale: Tensor) -> Tensor:
    """The lengths [runs, searches, 1 + m] of the rows' gradients in units of the `scale`, or 1 where they are 0."""
    signs = (key.uniform(PROBING, x, x.shape[1], PROBES, task.n) - 0.5).sign()
    points = torch.cat([x[:, :, None], (x[:, :, None] + PROBE * scale[:, :, None] * signs).to(x.dtype)], 2)
    values = to_float64(task.values(task.confine(points.flatten(1, 2)))).unflatten(1, points.shape[1:3])
    slopes = (values[:, :, 1:] - values[:, :, :1]).square().mean(2).sqrt() / PROBE
    return torch.where((slopes > 0) & slopes.isfinite(), slopes, 1.0)
