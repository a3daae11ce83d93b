"""The default method's local search: one iteration of many SQP searches at once.

Each has a damped BFGS Hessian, an elastic subproblem in a trust region, a second-order correction,
and a ladder of step lengths on an l1 merit function (Nocedal and Wright, 2006, chapter 18).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...base.records import choose
from ...model.task import Task
from .bfgs import bfgs, diagonal_hessian
from .line_search import RUNGS, Landing, Merit, Region, search_arc
from .linearisation import Linearisation, largest, linear_model, restoration, sides, to_float64
from .rounding import MERIT_NOISE, Magnitudes
from .searches import FIRST_PENALTY, Searches, StepReport
from .subproblem import Direction, find_direction

EVALUATIONS = 1 + RUNGS  # of a search in one iteration, beside its linearisation
RESET_STALLS, MOST_STALLS = 2, 5  # failures in a row that reset a search's Hessian, and that end it
WEIGHT_MEMORY = 0.3  # Powell's rule: a weight falls only part of the way, so that the merit function settles
EDGE_BACK = 1e-3  # the share of the way to the last point that a search goes where it has no gradient

UNMET = 1e-9  # a linearised row is unmet when it exceeds this share of its magnitude
AT_PENALTY = 0.9  # a multiplier at this share of the penalty has been capped by it
NO_HEADWAY = 0.97  # a blocked step that leaves this share of the violation is a failure
NEGLIGIBLE = 0.1  # a predicted decrease below this share of the merit's noise
FINISHING = 1e-5  # a search is in its last steps once it predicts less than this share of f

# The penalty grows while it blocks, and otherwise sinks towards its first multiple of the multipliers.
PENALTY_GROWTH, PENALTY_SHRINK, MOST_PENALTY = 10.0, 0.3, 1e7
# The radius is a few steps long. After a full step it shrinks slowly, and after a failure fast.
RADIUS_STEPS, RADIUS_SHRINK, RADIUS_FAILURE, MOST_RADIUS = 3.0, 30.0, 1e-3, 10.0
LEAST_RADIUS, SPENT_RADIUS = 100.0, 1e5  # in roundings: the floor, and where an infeasible search may end
FAR_FROM_FEASIBLE = 1e-3  # as a share of the radius


class Forecast(NamedTuple):
    """What the model says of a step; all are [runs, searches]."""

    decrease: Tensor  # in merit
    distance: Tensor  # to the farthest violated row before the step, in units of the scale
    blocked: Tensor  # the linearised constraints cannot be met
    stuck: Tensor  # and the step brings them no nearer


class Proposal(NamedTuple):
    """A step that has yet to be tried, with all that it was made from."""

    model: Linearisation
    hessian: Tensor  # [runs, searches, n, n]
    magnitudes: Magnitudes
    region: Region
    direction: Direction
    merit: Merit
    free: Tensor  # [runs, searches, n]: the variables that may move
    smooth: Tensor  # [runs, searches]: their slopes are finite


def sqp_step(task: Task, searches: Searches) -> tuple[Searches, StepReport]:
    """One iteration of every search, with its integers held."""
    values, jacobian = (
        part.contiguous() for part in task.linearise(searches.x, searches.scale(task).to(searches.x.dtype))
    )
    proposal = propose(task, searches, values, jacobian)
    landing = search_arc(task, proposal.region, values, proposal.model, proposal.direction, proposal.merit)
    return conclude(task, searches, values, proposal, landing, landing.taken == 0, RADIUS_FAILURE)


def propose(
    task: Task, searches: Searches, values: Tensor, jacobian: Tensor, rescales: Tensor | None = None
) -> Proposal:
    """From the `values` and the `jacobian` at each search's point. `rescales` is as in `bfgs`."""
    x, scale = searches.x, searches.scale(task)
    free = (task.high > task.low) & ~task.is_integer & ~is_pinned(task, x, jacobian)
    jacobian = torch.where(free[:, :, None], jacobian, 0.0)
    smooth = (jacobian * 0.0).sum((2, 3)) == 0
    model = restoration(linear_model(task, values, jacobian), searches.restoring)
    hessian, magnitudes = next_hessian(searches, model, scale, rescales), Magnitudes.at(x, scale, model)

    region, margin = Region.about(task, x, free, searches.avoids_bounds), magnitudes.margin(task)
    aimed, bounds = model._replace(c=model.c + margin), region.step_bounds(scale, searches.radius)
    direction = find_direction(task, aimed, hessian, bounds, searches.penalty, searches.objective_scale)
    weights = torch.maximum(direction.weights, torch.lerp(direction.weights, searches.weights, WEIGHT_MEMORY))
    merit = Merit(weights, margin, magnitudes.merit_noise(weights), searches.restoring)
    return Proposal(model, hessian, magnitudes, region, direction, merit, free, smooth)


def conclude(
    task: Task,
    searches: Searches,
    values: Tensor,
    proposal: Proposal,
    landing: Landing,
    has_failed: Tensor,
    least_share: float,
) -> tuple[Searches, StepReport]:
    """Move to the `landing`. The radius keeps at least `least_share` of a few such steps."""
    model, hessian, magnitudes, _, direction, merit, free, smooth = proposal
    x, weights = searches.x, merit.weights
    forecast = forecast_step(model, direction, weights, magnitudes)
    stalls = torch.where(has_failed | forecast.stuck | ~smooth, searches.stalls + 1, 0)
    still = magnitudes.is_still(x, direction.step) | (forecast.decrease <= NEGLIGIBLE * merit.noise)
    ended = (still & smooth & may_end(task, searches, landing)) | (stalls >= MOST_STALLS)
    ended = ended | ((values * 0.0).sum(-1) != 0)

    # A blocked search's multipliers are only the penalty, and would swell its Hessian for long after.
    trust = torch.where(forecast.blocked, FIRST_PENALTY / searches.penalty, 1.0)[..., None]
    advanced = searches._replace(
        x=landing.x,
        previous=x,
        hessian=hessian,
        slope=model.lagrangian_gradient(direction.multipliers * trust),
        multipliers=direction.multipliers * trust,
        weights=weights * trust,
        objective_scale=direction.objective_scale,
        radius=next_radius(searches.radius, direction, landing.taken, forecast.distance, magnitudes, least_share),
        penalty=next_penalty(searches.penalty, direction, forecast.blocked),
        age=searches.age + 1,
        stalls=stalls,
    )
    # With no finite gradient, as at the root of x log x, edge back towards the last point.
    edged = task.confine(torch.lerp(x, torch.where(free, searches.previous, x), EDGE_BACK))
    report = StepReport(
        found=magnitudes.grade(task, landing.x, landing.values, ended, ~(forecast.decrease > FINISHING * magnitudes.f)),
        predicted_decrease=torch.where(smooth, forecast.decrease, torch.inf),
        resolution=magnitudes.resolution(hessian, free),
        blocked=forecast.blocked,
        ended=ended,
    )
    return choose(smooth, advanced, searches._replace(x=edged, stalls=stalls, avoids_bounds=~smooth)), report


def evaluate_only(task: Task, searches: Searches) -> tuple[Searches, StepReport]:
    """What is left of `sqp_step` when all variables are integers."""
    found, zero = task.evaluate(searches.x), torch.zeros_like(searches.radius)
    resolution = MERIT_NOISE * torch.finfo(found.f.dtype).eps * to_float64(found.f).abs().nan_to_num(0.0, 0.0)
    return searches, StepReport(found, zero, resolution, blocked=~found.feasible, ended=zero == 0)


def is_pinned(task: Task, x: Tensor, jacobian: Tensor) -> Tensor:
    """The variables on a bound that f or g rises from with infinite slope, as sqrt(x) does from 0."""
    rising = jacobian[:, :, : 1 + task.model.n_ineq]
    return ((x == task.low) & rising.isposinf().any(2)) | ((x == task.high) & rising.isneginf().any(2))


def next_hessian(searches: Searches, model: Linearisation, scale: Tensor, rescales: Tensor | None) -> Tensor:
    """A search that is new, or keeps failing, starts from a diagonal matrix."""
    step = to_float64(searches.x - searches.previous)
    change = model.lagrangian_gradient(searches.multipliers) - searches.slope
    updated = bfgs(searches.hessian, step, change, searches.age == 1, rescales)
    anew = (searches.age == 0) | (searches.stalls == RESET_STALLS)
    return choose(anew, diagonal_hessian(model.gradient, scale), updated)


def forecast_step(model: Linearisation, direction: Direction, weights: Tensor, magnitudes: Magnitudes) -> Forecast:
    before, after = model.c.clamp(min=0.0), model.rows_after(direction.step).clamp(min=0.0)
    decrease = ((weights * (before - after)).sum(-1) - (model.gradient * direction.step).sum(-1)).abs()
    unmet = ((after - UNMET * magnitudes.rows).clamp(min=0.0) / direction.row_scale).sum(-1)
    blocked, distances = (direction.penalty_share > AT_PENALTY) & (unmet > 0), before / direction.row_scale
    return Forecast(decrease, largest(distances), blocked, blocked & (unmet > NO_HEADWAY * distances.sum(-1)))


def may_end(task: Task, searches: Searches, landing: Landing) -> Tensor:
    """A search that has come to rest outside the constraints goes on while it has room to."""
    spent = searches.radius < SPENT_RADIUS * torch.finfo(searches.x.dtype).eps
    return (largest(sides(task, landing.values)) == 0) | searches.restoring | spent


def next_radius(
    radius: Tensor, direction: Direction, taken: Tensor, distance: Tensor, magnitudes: Magnitudes, least_share: float
) -> Tensor:
    """The radius follows the steps, since the subproblem's accuracy is relative to it.

    A shortened step does not shrink it while the constraints are a `distance` away, or they could not be reached.
    """
    steps, far = RADIUS_STEPS * direction.length, (distance > FAR_FROM_FEASIBLE * radius) & (taken > 0)
    shortened = steps * torch.where(far, 1.0, taken.clamp(min=least_share))
    radius = torch.where(taken == 1, torch.maximum(steps, radius / RADIUS_SHRINK), shortened).clamp(max=MOST_RADIUS)
    return radius.maximum(LEAST_RADIUS * magnitudes.eps * (magnitudes.x / direction.scale).amax(-1))


def next_penalty(penalty: Tensor, direction: Direction, blocked: Tensor) -> Tensor:
    factor = torch.where(blocked, PENALTY_GROWTH, (FIRST_PENALTY * direction.penalty_share).clamp(PENALTY_SHRINK, 1.0))
    return (penalty * factor).clamp(FIRST_PENALTY, MOST_PENALTY)
