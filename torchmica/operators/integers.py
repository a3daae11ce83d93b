"""Integer moves that follow the constraints: a dive on the linearised problem.

The user's functions are only ever called at whole values. Their linearisation there is relaxed,
solved, partly rounded and solved again, so that the other variables make up for each rounding.
"""

import torch
from torch import Tensor

from ..rng import Key, purpose
from ..task import Task
from .model import Leeway, linear_model, programme, wide
from .qp import solve_qp

DIVE, NUDGE = purpose("dive"), purpose("nudge")
ROUNDS = 6


def dive(task: Task, key: Key, x: Tensor, scale: Tensor, kick: Tensor) -> Tensor:
    """New points [runs, searches, n] near `x`. Where `kick` [runs, searches] holds, one integer must change."""
    batch, n, whole = x.shape[:2], task.n, task.whole & (task.high > task.low)
    values, jacobian = task.linearise(x, scale.to(x.dtype))
    model = linear_model(task, values, jacobian)
    draws = wide(key.uniform(DIVE, x, batch[1], 4 * n + 4))
    priority, threshold, hold, jitter, rest = draws.split([n, n, n, n, 4], dim=-1)
    far, stiff, share, upward = rest.split(1, dim=-1)

    # The neighbourhood is random: how far the integers may go, and which of them stay.
    below, above = wide(task.low - x), wide(task.high - x)
    radius = torch.where(whole, scale.pow(far.square()).round().clamp(min=1), scale)
    radius = radius * ~(whole & kick[..., None] & (hold < 1.6 * share - 0.8))
    lower, upper = below.clamp(min=-radius), above.clamp(max=radius)
    kicked = whole & kick[..., None] & (hold == (hold * whole).amax(-1, keepdim=True))
    forced = torch.where(((upward < 0.5) | (below == 0)) & (above > 0), 1.0, -1.0)
    lower, upper = torch.where(kicked, forced, lower), torch.where(kicked, forced, upper)

    # Curvature is unknown, so each dive guesses its own.
    gradient = model.gradient * (0.8 + 0.4 * jitter)
    height = (gradient * scale).abs().amax(-1, keepdim=True)
    hessian = torch.diag_embed(torch.where(height > 0, height, 1.0) * 10 ** (4 * stiff - 3) / scale.square())
    penalty = torch.full_like(height[..., 0], 1e3)
    model = model._replace(gradient=gradient)
    qp = programme(model, hessian, Leeway(lower, upper, scale), penalty, torch.inf * penalty)[0]

    for left in range(min(ROUNDS, 1 + (task.functions.integers + 1) // 2), 0, -1):
        qp = qp._replace(lower=(lower / scale).flatten(0, 1), upper=(upper / scale).flatten(0, 1))
        step = solve_qp(qp, 1e-4, task.functions.clock.overdue).step.unflatten(0, batch) * scale
        fractional = whole & ((step - step.round()).abs() > 0.02)
        rank = torch.where(fractional, priority, 2.0).argsort(-1).argsort(-1)
        now = fractional & (rank * left < fractional.sum(-1, keepdim=True))
        rounded = (step + 0.5 + (threshold - 0.5) * (left > 1)).floor().clamp(lower, upper)
        lower, upper = torch.where(now, rounded, lower), torch.where(now, rounded, upper)
    return task.confine((x + torch.where(now, rounded, step)).to(x.dtype))


def nudge_count(task: Task) -> int:
    return min(2 * task.n**2, 1000)


def nudges(task: Task, key: Key, best: Tensor) -> Tensor:
    """Neighbours [runs, count, n] of `best` [runs, 1, n], made by up to four steps of 1 along random axes."""
    draws = key.uniform(NUDGE, best, nudge_count(task), 4, 2)
    axis = (draws[..., :1] * task.n).floor() == torch.arange(task.n, device=best.device)
    step = (3 * draws[..., 1:]).floor() - 1
    return task.confine(best + (axis * step).sum(2))
