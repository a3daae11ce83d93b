"""A batch of elastic quadratic programmes, by Mehrotra's predictor-corrector method.

    minimise  g.d + d.H.d / 2 + penalty * sum(max(0, c + A d))   over  lower <= d <= upper

No such programme is infeasible, and redundant rows do no harm. Each row and each bound is
written c + a.d + s - t = 0, with slack s >= 0 and excess t >= 0, whose duals add up to the
penalty. Eliminating these leaves one n x n positive definite system.

Inside, the batch axis is last, so that a CPU's vector lanes run across programmes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..native.flow import repeat
from ..native.tracer import tracing
from ..records import apply, select

ITERATIONS = 15
BOUNDARY = 0.998  # the share of the way to a sign change that a step may go
SMALL = 7  # up to this n, elementwise work across the batch beats a LAPACK call for each programme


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
    root: Tensor  # [n, n, batch]: the last Newton system, as `_root` gives it
    pull: Tensor  # [m, n, batch]: the rows, weighted by huge numbers if active and by nearly 0 if not

    def correction(self, error: Tensor) -> Tensor:
        """The second-order correction [batch, n]: the move that cancels `error` [batch, m] in the active rows."""
        padded = torch.nn.functional.pad(error.T, (0, self.root.shape[2] - len(error))).contiguous()
        move = _solve(self.root, _dot(self.pull.transpose(0, 1), padded))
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


def solve_qp(qp: Programme, accuracy: float, halt: Callable[[], bool]) -> Solution:
    """Close the duality gap to `accuracy` times the size of the box. `halt` may end the work early."""
    batch, small = len(qp.gradient), qp.gradient.shape[1] <= SMALL
    if small and not tracing():
        qp = select(qp, _whole_vectors(torch.arange(batch, device=qp.gradient.device)))
    qp = apply(lambda part: part.movedim(0, -1), qp)
    qp = apply(lambda part: part.contiguous() if small or part.ndim == 2 else part, qp)
    free = (qp.upper > qp.lower).to(qp.gradient.dtype)
    held = qp.lower * (1.0 - free)
    start = _start(qp, free, held, accuracy)
    if tracing():
        step, primal, dual, _ = repeat(functools.partial(_turn, start), start[5:], ITERATIONS)
    else:
        with torch.inference_mode():  # it makes each small operation cheaper
            step, primal, dual = _converge(start, halt, ITERATIONS)
    m = len(qp.values)
    step = torch.addcmul(held, step, free).nan_to_num(0.0).clamp(qp.lower, qp.upper)
    weights = _weights(primal / dual)
    halted = not tracing() and halt()  # such a step is never tried
    root = start.hessian if halted else _root(start.hessian, start.rows, weights)
    pull = _scale(start.rows, weights[:m, None])
    return Solution(step.T[:batch].contiguous(), dual[0, :m].T[:batch].contiguous().nan_to_num(0.0), root, pull)


def _whole_vectors(index: Tensor) -> Tensor:
    """Repeat the last index up to a multiple of 32.

    A CPU sums the remainder in another order, and a run would then depend on its place in the batch.
    """
    return torch.cat([index, index[-1:].expand(-len(index) % 32)])


def _start(qp: Programme, free: Tensor, held: Tensor, accuracy: float) -> _Iterate:
    """Take out the held variables, and start from the middle of the box with every pair centred."""
    m, n = qp.rows.shape[:2]
    hessian, rows = _scale(_scale(qp.hessian, free[None]), free[:, None]), _scale(qp.rows, free[None])
    gradient = (qp.gradient + _dot(qp.hessian, held)) * free
    size = (qp.upper - qp.lower).amax(0).clamp(min=1e-30)
    upper, lower = torch.lerp(size, qp.upper, free), torch.lerp(-size, qp.lower, free)
    values = torch.cat([qp.values + _dot(qp.rows, held), -upper, lower])
    # Bounds are rows too, with a penalty that nothing can afford.
    penalty = torch.cat([qp.penalty.expand(m, -1), (1e4 * qp.penalty).expand(2 * n, -1)])

    step, gap = 0.5 * (lower + upper), 0.03 * size * qp.penalty[0]
    level = values + _times(rows, step)
    # s and t solve t - s = level and gap / s + gap / t = penalty; this form has no cancellation.
    unit = gap / penalty
    small = unit + 2.0 * unit * unit / (torch.hypot(level, 2.0 * unit) + level.abs())
    primal = small + torch.stack([-level, level]).clamp(min=0.0)
    return _Iterate(hessian, gradient, rows, values, accuracy * size, step, primal, gap / primal, gap)


def _is_small(matrix: Tensor) -> bool:
    """Large matrices keep the batch axis first in memory, as BLAS and LAPACK want it."""
    return matrix.stride(2) == 1


def _dot(matrix: Tensor, vector: Tensor) -> Tensor:
    """[a, b, batch] times [b, batch]."""
    if _is_small(matrix):
        return (matrix * vector).sum(1)
    return torch.bmm(vector.T.contiguous()[:, None], matrix.permute(2, 1, 0))[:, 0].T


def _scale(matrix: Tensor, factor: Tensor) -> Tensor:
    if _is_small(matrix):
        return matrix * factor
    return (matrix.permute(2, 0, 1) * factor.permute(2, 0, 1).contiguous()).permute(1, 2, 0)


def _times(rows: Tensor, step: Tensor) -> Tensor:
    return torch.cat([_dot(rows, step), step, -step])


def _weights(ratio: Tensor) -> Tensor:
    """The cap keeps the Hessian from being lost to rounding beside the active rows."""
    return (ratio.sum(0) + 1e3 * torch.finfo(ratio.dtype).eps).reciprocal()


def _root(hessian: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """The Cholesky factor [n, n, batch] of the Newton system, inverted if n is SMALL.

    A failure spoils its own programme only.
    """
    m, n = rows.shape[:2]
    on_rows, upper, lower = weights.split([m, n, n])
    identity = torch.eye(n, dtype=rows.dtype, device=rows.device)
    weighted, ridge = _scale(rows, on_rows[:, None]), 16 * torch.finfo(rows.dtype).eps
    if n > SMALL:
        matrix = torch.baddbmm(hessian.permute(2, 0, 1), weighted.permute(2, 1, 0), rows.permute(2, 0, 1))
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal.add_(torch.add((upper + lower).T, diagonal, alpha=ridge))
        factor: Tensor = torch.linalg.cholesky_ex(matrix)[0]
        return factor.permute(1, 2, 0)
    identity = identity[..., None]
    matrix = hessian + (weighted[:, :, None] * rows[:, None]).sum(0)
    matrix = torch.addcmul(matrix, identity, torch.add(upper + lower, matrix, alpha=ridge))
    rest, done = torch.cat([matrix, identity.expand_as(matrix)], dim=1), []
    for left in range(n, 0, -1):
        row = rest[0, 1:] * rest[0, 0].rsqrt()
        done.append(row[left - 1 :])
        if left > 1:
            rest = torch.addcmul(rest[1:, 1:], row[: left - 1, None], row, value=-1.0)
    return torch.stack(done)


def _solve(root: Tensor, right: Tensor) -> Tensor:
    if len(root) <= SMALL:
        return (root * (root * right).sum(1, keepdim=True)).sum(0)
    factor = root.permute(2, 0, 1)
    half = torch.linalg.solve_triangular(factor, right.T.contiguous()[..., None], upper=False)
    whole: Tensor = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return whole[..., 0].T.contiguous()


def _newton(at: _Iterate) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One predictor-corrector step: the new step, primal, dual and gap.

    A programme that is solved, or whose step is not finite, stays where it is and gets a gap of 0.
    """
    hessian, gradient, rows, values, goal, step, primal, dual, gap = at
    m, n = rows.shape[:2]
    per_primal, per_dual = primal.reciprocal(), dual.reciprocal()  # divisions are slow, so each is done once
    ratio = primal * per_dual
    weights = _weights(ratio)
    root = _root(hessian, rows, weights)
    slope, level, multipliers = gradient + _dot(hessian, step), values + _times(rows, step), dual[0]

    def direction(residual: Tensor, drift: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The changes of step, primal and dual, and minus the inverse of the longest length that keeps signs."""
        on_rows, upper, lower = torch.addcmul(multipliers, weights, residual).split([m, n, n])
        move = _solve(root, lower - upper - slope - _dot(rows.transpose(0, 1), on_rows))
        change = weights * (_times(rows, move) + residual)
        d_dual = torch.stack([change, -change])
        d_primal = torch.addcmul(drift, ratio, d_dual, value=-1.0)
        return move, d_primal, d_dual, torch.minimum(d_primal * per_primal, d_dual * per_dual).amin((0, 1))

    _, d_primal, d_dual, limit = direction(level, -primal)
    back = limit.clamp(max=-1.0).reciprocal()  # minus the predictor's length
    aim = torch.addcmul(gap * (back + 1.0) ** 3, d_primal * back, d_dual) * per_dual
    move, d_primal, d_dual, limit = direction(level + aim[0] - aim[1], aim - primal)

    moving = (gap > goal) & (limit > -torch.inf)
    length = (limit.clamp(max=-BOUNDARY).reciprocal() * -BOUNDARY).nan_to_num(0.0) * moving
    step, primal, dual = (
        torch.addcmul(old, length, change.nan_to_num(0.0))
        for old, change in ((step, move), (primal, d_primal), (dual, d_dual))
    )
    products = (primal * dual).mean(0)
    return step, primal, dual, (products if n <= SMALL else products.T.contiguous().T).mean(0) * moving


def _keep(index: Tensor, part: Tensor) -> Tensor:
    if part.ndim == 3 and not _is_small(part):
        return part.permute(2, 0, 1)[index].permute(1, 2, 0)
    return part.index_select(-1, index)


def _converge(at: _Iterate, halt: Callable[[], bool], iterations: int) -> list[Tensor]:
    """The last step, primal and dual.

    A GPU takes every iteration. A CPU can look for free, and leaves out the solved programmes.
    """
    step, primal, dual = at.step, at.primal, at.dual
    for left in reversed(range(iterations)):
        if halt():
            break
        step, primal, dual, gap = _newton(at)
        at = _Iterate(*at[:5], step, primal, dual, gap)
        if gap.device.type != "cpu":
            continue
        going = gap > at.goal
        count = int(going.sum())
        if not count or not left:
            break
        if (len(going) - count) * primal.shape[1] > 3000 and 3 * count < 2 * len(going):
            index = going.nonzero()[:, 0]
            index = _whole_vectors(index) if len(step) <= SMALL else index
            rest = _converge(apply(functools.partial(_keep, index), at), halt, left)
            for whole, part in zip((step, primal, dual), rest, strict=True):
                whole[..., index] = part
            break
    return [step, primal, dual]


def _turn(start: _Iterate, progress: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], Tensor]:
    """One turn of `_converge`'s loop, as the compiler takes it."""
    moved = _newton(_Iterate(*start[:5], *progress))
    return moved, moved[3] > start.goal
