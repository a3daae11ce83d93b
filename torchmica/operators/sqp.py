"""The default method's local search: one iteration of many SQP searches at once.

Each has a damped BFGS Hessian, an elastic subproblem in a trust region, a second-order correction,
and a ladder of step lengths on an l1 merit function (Nocedal and Wright, 2006, chapter 18).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..points import Points
from ..records import choose
from ..task import Task
from .bfgs import bfgs, first_hessian
from .direction import find_direction
from .line_search import RUNGS, Merit, Region, search_arc
from .model import Leeway, Model, largest, linear_model, restoration, roundings, side_count, sides, wide

PENALTY, MOST_PENALTY = 30.0, 1e7
STALLS = 5  # failures in a row that end a search
EVALUATIONS = 1 + RUNGS  # of a search in one iteration, beside its linearisation


class Searches(NamedTuple):
    x: Tensor  # [runs, searches, n]
    previous: Tensor  # [runs, searches, n]
    reach: Tensor  # [runs, searches, n]: the scale of each variable near 0
    hessian: Tensor  # [runs, searches, n, n]: of the Lagrangian, in the user's units
    slope: Tensor  # [runs, searches, n]: the Lagrangian's gradient at `previous`
    multipliers: Tensor  # [runs, searches, rows]
    weights: Tensor  # [runs, searches, rows]: of the violations in the merit function
    radius: Tensor  # [runs, searches]
    penalty: Tensor  # [runs, searches]
    height: Tensor  # [runs, searches]: what the objective was last divided by
    age: Tensor  # [runs, searches]: the iterations that had a finite gradient
    stalls: Tensor  # [runs, searches]
    shy: Tensor  # [runs, searches]: it met a gradient that is not finite, and now keeps off the bounds
    restoring: Tensor  # [runs, searches]: it seeks the least violation only

    @staticmethod
    def start(task: Task, x: Tensor, elsewhere: Tensor, reach: Tensor, restoring: Tensor) -> "Searches":
        """Searches from `x`, which edge towards `elsewhere` if there is no gradient at `x`."""
        reach = wide(reach)
        rows = reach.new_zeros(*x.shape[:2], side_count(task))
        one, zero = torch.ones_like(reach[..., 0]), torch.zeros_like(restoring, dtype=torch.long)
        hessian = reach.new_zeros(()).expand(*x.shape, x.shape[2])
        slope, shy = torch.zeros_like(reach), torch.zeros_like(restoring)
        return Searches(
            x,
            elsewhere,
            reach,
            hessian,
            slope,
            rows,
            rows,
            one,
            PENALTY * one,
            torch.inf * one,
            zero,
            zero,
            shy,
            restoring,
        )

    def scale(self, task: Task) -> Tensor:
        """The size [runs, searches, n] of a long move in each variable."""
        scale = torch.minimum(wide(task.high - task.low), self.x.abs() + self.reach)
        return torch.where(scale > 0, scale, 1.0)


class Outcome(NamedTuple):
    """Where an iteration led. All but `found` are [runs, searches]."""

    found: Points  # feasible only with g <= 0, up to rounding
    promise: Tensor  # the decrease in merit that the model predicted
    resolution: Tensor  # differences in f below this are rounding
    blocked: Tensor  # the linearised constraints could not be met
    ended: Tensor


def sqp_step(task: Task, searches: Searches) -> tuple[Searches, Outcome]:
    """One iteration of every search, with its integers held."""
    x, scale, eps = searches.x, searches.scale(task), torch.finfo(searches.x.dtype).eps
    values, jacobian = (part.contiguous() for part in task.linearise(x, scale.to(x.dtype)))
    free = (task.high > task.low) & ~task.whole & ~_pinned(task, x, jacobian)
    jacobian = torch.where(free[:, :, None], jacobian, 0.0)
    smooth = (jacobian * 0.0).sum((2, 3)) == 0
    model = restoration(linear_model(task, values, jacobian), searches.restoring)
    hessian = _learn(searches, model, scale)

    # Aim a few roundings inside each constraint, so that the last point is feasible however it is summed.
    size = x.abs() + (1e-4 * scale).clamp(max=1.0)
    extent = (model.jacobian.abs() * size[:, :, None]).sum(-1)
    margin = _margin(task, 8 * eps * extent)
    region = Region.about(task, x, scale * searches.radius[..., None], free, searches.shy)
    aimed, leeway = model._replace(c=model.c + margin), Leeway(region.below, region.above, scale)
    way = find_direction(task, aimed, hessian, leeway, searches.penalty, searches.height)

    weights = torch.maximum(way.weights, torch.lerp(way.weights, searches.weights, 0.3))  # Powell's rule
    spread = model.f.abs() + (model.gradient.abs() * size).sum(-1)
    merit = Merit(weights, margin, 4 * eps * (spread + (weights * extent).sum(-1)), searches.restoring)
    moved, moved_values, taken = search_arc(task, region, values, model, way, merit)

    before = model.c.clamp(min=0.0)
    after = (model.c + (model.jacobian * way.step[:, :, None]).sum(-1)).clamp(min=0.0)
    promise = ((weights * (before - after)).sum(-1) - (model.gradient * way.step).sum(-1)).abs()
    unmet = ((after - 1e-9 * extent).clamp(min=0.0) / way.length).sum(-1)
    blocked = (way.strain > 0.9) & (unmet > 0)
    stuck = blocked & (unmet > 0.97 * (before / way.length).sum(-1))
    stalls = torch.where((taken == 0) | stuck | ~smooth, searches.stalls + 1, 0)
    still = (way.step.abs() <= eps * (roundings(x, 1e3) * x.abs() + 10.0 * size)).all(-1) | (
        promise <= 0.1 * merit.noise
    )
    inside = (largest(sides(task, moved_values)) == 0) | searches.restoring | (searches.radius < 1e5 * eps)
    ended = (still & inside & smooth) | (stalls >= STALLS) | ((values * 0.0).sum(-1) != 0)

    # A blocked search's multipliers are only the penalty, and would swell its Hessian for long after.
    trust = torch.where(blocked, PENALTY / searches.penalty, 1.0)[..., None]
    radius = _next_radius(searches.radius, way.stride, taken, largest(before / way.length))
    penalty = searches.penalty * torch.where(blocked, 10.0, (30.0 * way.strain).clamp(0.3, 1.0))
    advanced = searches._replace(
        x=moved,
        previous=x,
        hessian=hessian,
        slope=_slope(model, way.multipliers * trust),
        multipliers=way.multipliers * trust,
        weights=weights * trust,
        height=way.height[..., 0],
        radius=radius.maximum(100 * eps * (size / scale).amax(-1)),
        penalty=penalty.clamp(PENALTY, MOST_PENALTY),
        age=searches.age + 1,
        stalls=stalls,
    )
    # With no finite gradient, as at the root of x log x, edge back towards the last point.
    edged = task.confine(torch.lerp(x, torch.where(free, searches.previous, x), 1e-3))
    searches = choose(smooth, advanced, searches._replace(x=edged, stalls=stalls, shy=~smooth))

    # Where f and its slope vanish, the curvature sets the resolution. A swollen Hessian must not hide real gains.
    curve = (hessian.diagonal(dim1=2, dim2=3) * size.square() * free).sum(-1)
    resolution = 8 * eps * spread + torch.minimum(eps**1.7 * curve, eps * (spread + 1e-3))
    # In its last steps a search is forgiven nothing, or a point just outside would beat the polished one.
    found = _grade(task, moved, moved_values, ended, extent * (ended | (promise > 1e-5 * spread))[..., None])
    return searches, Outcome(found, torch.where(smooth, promise, torch.inf), resolution, blocked, ended)


def look(task: Task, searches: Searches) -> tuple[Searches, Outcome]:
    """What is left of `sqp_step` when all variables are integers: one evaluation."""
    found, zero = task.evaluate(searches.x), torch.zeros_like(searches.radius)
    resolution = 4 * torch.finfo(found.f.dtype).eps * wide(found.f).abs().nan_to_num(0.0, 0.0)
    return searches, Outcome(found, zero, resolution, ~found.feasible, zero == 0)


def _next_radius(radius: Tensor, stride: Tensor, taken: Tensor, distance: Tensor) -> Tensor:
    """The radius follows the steps, since the subproblem's accuracy is relative to it.

    A shortened step does not shrink it while the constraints are a `distance` away, or they could not be reached.
    """
    shortened = 3.0 * stride * torch.where((distance > 1e-3 * radius) & (taken > 0), 1.0, taken.clamp(min=1e-3))
    return torch.where(taken == 1, torch.maximum(3.0 * stride, radius / 30.0), shortened).clamp(max=10.0)


def _pinned(task: Task, x: Tensor, jacobian: Tensor) -> Tensor:
    """The variables on a bound that f or g rises from with infinite slope, as sqrt(x) does from 0."""
    rising = jacobian[:, :, : 1 + task.functions.n_ineq]
    return ((x == task.low) & rising.isposinf().any(2)) | ((x == task.high) & rising.isneginf().any(2))


def _slope(model: Model, multipliers: Tensor) -> Tensor:
    """The Lagrangian's gradient [runs, searches, n]."""
    return model.gradient + (multipliers[..., None] * model.jacobian).sum(2)


def _learn(searches: Searches, model: Model, scale: Tensor) -> Tensor:
    """The next Hessian. A search that is new, or has failed twice, starts from a diagonal one."""
    step, change = wide(searches.x - searches.previous), _slope(model, searches.multipliers) - searches.slope
    updated = bfgs(searches.hessian, step, change, searches.age == 1)
    anew = (searches.age == 0) | (searches.stalls == 2)
    return choose(anew, first_hessian(model.gradient, scale), updated)


def _margin(task: Task, margin: Tensor) -> Tensor:
    """No margin may close an equality's band."""
    split = task.functions.n_ineq
    if not task.functions.n_eq:
        return margin
    band = task.tolerance[..., split:]
    return torch.cat([margin[..., :split], torch.minimum(margin[..., split:], torch.cat([band, band], -1))], -1)


def _grade(task: Task, x: Tensor, values: Tensor, ended: Tensor, extent: Tensor) -> Points:
    """`ineq_tol` forgives only rounding, and a little more at the end of a search."""
    split = task.functions.n_ineq
    eps = torch.finfo(x.dtype).eps
    rounding = (extent[..., :split] * torch.where(ended[..., None], eps**0.5, roundings(x, 64) * eps)).to(x.dtype)
    forgiven = torch.minimum(task.tolerance[..., :split], rounding)
    tolerance = torch.cat([forgiven, task.tolerance[..., split:].expand(-1, x.shape[1], -1)], dim=-1)
    return task.grade(x, values, (task.residuals(values) - tolerance).clamp(min=0))
