"""Integer moves that follow the constraints: a dive on the linearised problem.

The user's functions are only ever called at whole values. Their linearisation there is relaxed,
solved, partly rounded and solved again, so that the other variables make up for each rounding.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.rng import Key, purpose
from ..model.task import Task
from .solvers.bfgs import diagonal_hessian
from .solvers.linearisation import linear_model, to_float64
from .solvers.qp import Programme, solve_qp
from .solvers.subproblem import StepBounds, scale_model

DIVE, NEIGHBOURS = purpose("dive"), purpose("nudge")
MOST_ROUNDS = 6
DIVE_PENALTY, DIVE_ACCURACY = 1e3, 1e-4  # feasibility comes first, and the step is rounded anyway
WHOLE_ENOUGH = 0.02  # a relaxed value this near a whole number needs no round of its own
MOST_HELD = 0.8  # half of the forced dives hold some integers, up to this share
JITTER = 0.2  # of each slope, so that ties break differently in each dive
FLATTEST_DECADE, CURVATURE_DECADES = -3.0, 4.0  # curvature is unknown, so each dive guesses its own
NEIGHBOUR_STEPS, MOST_NEIGHBOURS = 4, 1000


class DiveDraws(NamedTuple):
    """Uniform on (0, 1); the first four are [runs, searches, n], and the others [runs, searches, 1]."""

    priority: Tensor
    threshold: Tensor
    hold: Tensor
    jitter: Tensor
    far: Tensor
    stiff: Tensor
    share: Tensor
    upward: Tensor

    @staticmethod
    def make(key: Key, x: Tensor) -> "DiveDraws":
        searches, n = x.shape[1:]
        return DiveDraws(*to_float64(key.uniform(DIVE, x, searches, 4 * n + 4)).split([n] * 4 + [1] * 4, dim=-1))


def dive(task: Task, key: Key, x: Tensor, scale: Tensor, must_move: Tensor) -> Tensor:
    """New points [runs, searches, n] near `x`. Where `must_move` [runs, searches] holds, one integer changes."""
    draws, model = DiveDraws.make(key, x), linear_model(task, *task.linearise(x, scale.to(x.dtype)))
    model = model._replace(gradient=model.gradient * (1 - JITTER + 2 * JITTER * draws.jitter))
    hessian = diagonal_hessian(model.gradient, scale, 10 ** (CURVATURE_DECADES * draws.stiff + FLATTEST_DECADE))
    bounds, penalty = neighbourhood(task, x, scale, must_move, draws), torch.full_like(scale[..., 0], DIVE_PENALTY)
    programme = scale_model(model, hessian, bounds, penalty, torch.inf * penalty).programme
    return task.confine((x + round_by_turns(task, programme, bounds, draws)).to(x.dtype))


def neighbourhood(task: Task, x: Tensor, scale: Tensor, must_move: Tensor, draws: DiveDraws) -> StepBounds:
    """It is random: how far the integers may go, which of them stay, and which one is forced to move."""
    integer = task.is_integer & (task.high > task.low)
    below, above, moving = to_float64(task.low - x), to_float64(task.high - x), integer & must_move[..., None]
    radius = torch.where(integer, scale.pow(draws.far.square()).round().clamp(min=1), scale)
    radius = radius * ~(moving & (draws.hold < MOST_HELD * (2 * draws.share - 1)))
    forced = moving & (draws.hold == (draws.hold * integer).amax(-1, keepdim=True))
    way = torch.where(((draws.upward < 0.5) | (below == 0)) & (above > 0), 1.0, -1.0)
    lower, upper = below.clamp(min=-radius), above.clamp(max=radius)
    return StepBounds(torch.where(forced, way, lower), torch.where(forced, way, upper), scale)


def round_by_turns(task: Task, programme: Programme, bounds: StepBounds, draws: DiveDraws) -> Tensor:
    """The step [runs, searches, n], after solving, fixing a share of the fractional integers, and solving again."""
    lower, upper, scale = bounds.below, bounds.above, bounds.scale
    integer = task.is_integer & (task.high > task.low)
    for left in range(min(MOST_ROUNDS, 1 + (task.model.integers + 1) // 2), 0, -1):
        programme = programme._replace(lower=(lower / scale).flatten(0, 1), upper=(upper / scale).flatten(0, 1))
        step = solve_qp(programme, DIVE_ACCURACY).step.view_as(scale) * scale
        fractional = integer & ((step - step.round()).abs() > WHOLE_ENOUGH)
        rank = torch.where(fractional, draws.priority, 2.0).argsort(-1).argsort(-1)
        now = fractional & (rank * left < fractional.sum(-1, keepdim=True))
        rounded = (step + 0.5 + (draws.threshold - 0.5) * (left > 1)).floor().clamp(lower, upper)
        lower, upper = torch.where(now, rounded, lower), torch.where(now, rounded, upper)
    return torch.where(now, rounded, step)


def neighbour_count(task: Task) -> int:
    return min(2 * task.n**2, MOST_NEIGHBOURS)


def neighbours(task: Task, key: Key, best: Tensor) -> Tensor:
    """Points [runs, count, n] near `best` [runs, 1, n], made by a few steps of -1, 0 or 1 along random axes."""
    draws = key.uniform(NEIGHBOURS, best, neighbour_count(task), NEIGHBOUR_STEPS, 2)
    axis = (draws[..., :1] * task.n).floor() == torch.arange(task.n, device=best.device)
    step = (3 * draws[..., 1:]).floor() - 1
    return task.confine(best + (axis * step).sum(2))
