"""A batch of elastic quadratic programmes, by Mehrotra's predictor-corrector method.

    minimise  g.d + d.H.d / 2 + penalty * sum(max(0, c + A d))   over  lower <= d <= upper

No such programme is infeasible, and redundant rows do no harm. Each row and each bound is
written c + a.d + s - t = 0, with slack s >= 0 and excess t >= 0, whose duals add up to the
penalty. Eliminating these leaves one n x n positive definite system.

Inside, the batch axis is last, so that a CPU's vector lanes run across programmes.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.records import apply, select
from ...base.system.cancellation import stop_if_cancelled
from .matrices import SMALL, dot, factorise, keep, scale, solve, whole_vectors

ITERATIONS = 15  # 8 or 9 are usual, and a GPU takes them all
BOUNDARY = 0.998  # the share of the way to a sign change that a step may go
BOUND_PENALTY = 1e4  # bounds are rows too, at this multiple of the penalty, which nothing can afford
FIRST_GAP = 0.03  # as a share of the box's size times the penalty
LEAST_SIZE = 1e-30  # of a box in which every variable is held
WEIGHT_CAP_ROUNDINGS = 1e3
CENTRING_POWER = 3  # Mehrotra's (1992)
SOLVED_SIDES, SOLVED_SHARE = 3000, 1 / 3  # leaving out the solved programmes pays once they come to both


class Programme(NamedTuple):
    """Scale it so that the gradient and each row are of order 1."""

    hessian: Tensor  # [batch, n, n]
    gradient: Tensor  # [batch, n]
    rows: Tensor  # [batch, m, n]
    values: Tensor  # [batch, m]
    lower: Tensor  # [batch, n]; where it equals `upper`, the variable is held there
    upper: Tensor  # [batch, n]
    penalty: Tensor  # [batch, 1]


class Solution(NamedTuple):
    step: Tensor  # [batch, n]
    multipliers: Tensor  # [batch, m]
    root: Tensor  # [n, n, batch]: the last Newton system, as `factorise` gives it
    pull: Tensor  # [m, n, batch]: the rows, weighted by huge numbers if active and by nearly 0 if not

    def correction(self, error: Tensor) -> Tensor:
        """The second-order correction [batch, n]: the move that cancels `error` [batch, m] in the active rows."""
        padded = torch.nn.functional.pad(error.T, (0, self.root.shape[2] - len(error))).contiguous()
        move = solve(self.root, dot(self.pull.transpose(0, 1), padded))
        return -move.T[: len(error)].contiguous().nan_to_num(0.0, 0.0, 0.0)


class _Iterate(NamedTuple):
    """Programmes and the progress on them. Sides are the m rows, then the upper and the lower bounds."""

    hessian: Tensor  # [n, n, batch]
    gradient: Tensor  # [n, batch]
    rows: Tensor  # [m, n, batch]
    values: Tensor  # [sides, batch]
    goal: Tensor  # [batch]: the gap at which to stop
    step: Tensor  # [n, batch]
    primal: Tensor  # [2, sides, batch]: s and t
    dual: Tensor  # [2, sides, batch]
    gap: Tensor  # [batch]: the mean complementarity


def solve_qp(qp: Programme, accuracy: float) -> Solution:
    """Close the duality gap to `accuracy` times the size of the box."""
    batch, small = len(qp.gradient), qp.gradient.shape[1] <= SMALL
    if small:
        qp = select(qp, whole_vectors(torch.arange(batch, device=qp.gradient.device)))
    qp = apply(lambda part: part.movedim(0, -1), qp)
    qp = apply(lambda part: part.contiguous() if small or part.ndim == 2 else part, qp)
    free = (qp.upper > qp.lower).to(qp.gradient.dtype)
    held = qp.lower * (1.0 - free)
    start = _start(qp, free, held, accuracy)
    with torch.inference_mode():  # it makes each small operation cheaper
        step, primal, dual = _converge(start, ITERATIONS)
    m = len(qp.values)
    step = torch.addcmul(held, step, free).nan_to_num(0.0).clamp(qp.lower, qp.upper)
    weights = _weights(primal / dual)
    root = factorise(start.hessian, start.rows, weights)
    pull = scale(start.rows, weights[:m, None])
    return Solution(step.T[:batch].contiguous(), dual[0, :m].T[:batch].contiguous().nan_to_num(0.0), root, pull)


def _start(qp: Programme, free: Tensor, held: Tensor, accuracy: float) -> _Iterate:
    """Take out the held variables, and start from the middle of the box with every pair centred."""
    m, n = qp.rows.shape[:2]
    hessian, rows = scale(scale(qp.hessian, free[None]), free[:, None]), scale(qp.rows, free[None])
    gradient = (qp.gradient + dot(qp.hessian, held)) * free
    size = (qp.upper - qp.lower).amax(0).clamp(min=LEAST_SIZE)
    upper, lower = torch.lerp(size, qp.upper, free), torch.lerp(-size, qp.lower, free)
    values = torch.cat([qp.values + dot(qp.rows, held), -upper, lower])
    penalty = torch.cat([qp.penalty.expand(m, -1), (BOUND_PENALTY * qp.penalty).expand(2 * n, -1)])

    step, gap = 0.5 * (lower + upper), FIRST_GAP * size * qp.penalty[0]
    level = values + _times(rows, step)
    # s and t solve t - s = level and gap / s + gap / t = penalty; this form has no cancellation.
    unit = gap / penalty
    small = unit + 2.0 * unit * unit / (torch.hypot(level, 2.0 * unit) + level.abs())
    primal = small + torch.stack([-level, level]).clamp(min=0.0)
    programme = {"hessian": hessian, "gradient": gradient, "rows": rows, "values": values}
    return _Iterate(**programme, goal=accuracy * size, step=step, primal=primal, dual=gap / primal, gap=gap)


def _times(rows: Tensor, step: Tensor) -> Tensor:
    return torch.cat([dot(rows, step), step, -step])


def _weights(ratio: Tensor) -> Tensor:
    """The cap keeps the Hessian from being lost to rounding beside the active rows."""
    return (ratio.sum(0) + WEIGHT_CAP_ROUNDINGS * torch.finfo(ratio.dtype).eps).reciprocal()


def _newton(at: _Iterate) -> _Iterate:
    """One predictor-corrector step.

    A programme that is solved, or whose step is not finite, stays where it is and gets a gap of 0.
    """
    hessian, rows, step, primal, dual, gap = at.hessian, at.rows, at.step, at.primal, at.dual, at.gap
    m, n = rows.shape[:2]
    per_primal, per_dual = primal.reciprocal(), dual.reciprocal()  # divisions are slow, so each is done once
    ratio = primal * per_dual
    weights = _weights(ratio)
    root = factorise(hessian, rows, weights)
    slope, level, multipliers = at.gradient + dot(hessian, step), at.values + _times(rows, step), dual[0]

    def direction(residual: Tensor, drift: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The changes of step, primal and dual, and minus the inverse of the longest length that keeps signs."""
        on_rows, upper, lower = torch.addcmul(multipliers, weights, residual).split([m, n, n])
        move = solve(root, lower - upper - slope - dot(rows.transpose(0, 1), on_rows))
        change = weights * (_times(rows, move) + residual)
        d_dual = torch.stack([change, -change])
        d_primal = torch.addcmul(drift, ratio, d_dual, value=-1.0)
        return move, d_primal, d_dual, torch.minimum(d_primal * per_primal, d_dual * per_dual).amin((0, 1))

    _, d_primal, d_dual, limit = direction(level, -primal)
    back = limit.clamp(max=-1.0).reciprocal()  # minus the predictor's length
    aim = torch.addcmul(gap * (back + 1.0) ** CENTRING_POWER, d_primal * back, d_dual) * per_dual
    move, d_primal, d_dual, limit = direction(level + aim[0] - aim[1], aim - primal)

    moving = (gap > at.goal) & (limit > -torch.inf)
    length = (limit.clamp(max=-BOUNDARY).reciprocal() * -BOUNDARY).nan_to_num(0.0) * moving
    step, primal, dual = (
        torch.addcmul(old, length, change.nan_to_num(0.0))
        for old, change in ((step, move), (primal, d_primal), (dual, d_dual))
    )
    products = (primal * dual).mean(0)
    gap = (products if n <= SMALL else products.T.contiguous().T).mean(0) * moving
    return at._replace(step=step, primal=primal, dual=dual, gap=gap)


def _converge(at: _Iterate, iterations: int) -> list[Tensor]:
    """The last step, primal and dual.

    A GPU takes every iteration. A CPU can look for free, and leaves out the solved programmes.
    """
    for left in reversed(range(iterations)):
        stop_if_cancelled()
        at = _newton(at)
        if not at.gap.is_cpu:
            continue
        going = at.gap > at.goal
        count = int(going.sum())
        if not count or not left:
            break
        if (solved := len(going) - count) * at.primal.shape[1] > SOLVED_SIDES and solved > SOLVED_SHARE * len(going):
            index = going.nonzero()[:, 0]
            index = whole_vectors(index) if len(at.step) <= SMALL else index
            rest = _converge(apply(functools.partial(keep, index), at), left)
            for whole, part in zip((at.step, at.primal, at.dual), rest, strict=True):
                whole[..., index] = part
            break
    return [at.step, at.primal, at.dual]
