"""The local model of a problem that the SQP and the integer moves share."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..task import Task
from .qp import Programme

POWER = 128  # the norm that stands in for the largest violation


class Model(NamedTuple):
    """An objective and rows c <= 0, linearised in the user's units, in the widest dtype of the device."""

    f: Tensor  # [runs, searches]
    gradient: Tensor  # [runs, searches, n]
    c: Tensor  # [runs, searches, rows]
    jacobian: Tensor  # [runs, searches, rows, n]


class Leeway(NamedTuple):
    """The steps that a subproblem allows; all are [runs, searches, n]."""

    below: Tensor
    above: Tensor
    scale: Tensor  # the size of a long move


def wide(tensor: Tensor) -> Tensor:
    """The Newton systems need float64 even where the functions are float32."""
    return tensor if tensor.device.type == "mps" else tensor.double()


def roundings(like: Tensor, count: float) -> float:
    """A safety margin of `count` roundings in float64. float32 has fewer digits to spare."""
    return count if like.dtype == torch.float64 else count**0.2


def sides(task: Task, values: Tensor) -> Tensor:
    """Rows [runs, points, rows] that are <= 0 when feasible: g, then both sides of the band about h = 0."""
    split = 1 + task.functions.n_ineq
    if not task.functions.n_eq:
        return wide(values[..., 1:]).contiguous()
    h, band = values[..., split:], task.tolerance[..., split - 1 :]
    return wide(torch.cat([values[..., 1:split], h - band, -h - band], dim=-1))


def side_count(task: Task) -> int:
    return task.functions.n_ineq + 2 * task.functions.n_eq


def net(task: Task, duals: Tensor) -> tuple[Tensor, Tensor]:
    """The two sides of a narrow band push against each other: the net multipliers, and the force on each row."""
    if not task.functions.n_eq:
        return duals, duals
    g, above, below = duals.split([task.functions.n_ineq, task.functions.n_eq, task.functions.n_eq], dim=-1)
    duals = torch.cat([g, above - below, below - above], dim=-1)
    return duals.clamp(min=0.0), duals.abs()


def largest(rows: Tensor) -> Tensor:
    """The largest of 0 and `rows` [..., rows], of which there may be none."""
    return rows.amax(-1).clamp(min=0.0) if rows.shape[-1] else rows.sum(-1)


def worst(c: Tensor) -> Tensor:
    """A smooth stand-in for the largest violation among the rows `c` [..., rows]."""
    excess = c.clamp(min=0)
    top = excess.amax(-1).clamp(min=torch.finfo(c.dtype).tiny)
    return top * (excess / top[..., None]).pow(POWER).sum(-1).pow(1 / POWER)


def linear_model(task: Task, values: Tensor, jacobian: Tensor) -> Model:
    """What is not finite is left out."""
    split = 1 + task.functions.n_ineq
    values, jacobian = values.nan_to_num(0.0, 0.0, 0.0), wide(jacobian).nan_to_num(0.0, 0.0, 0.0)
    rows = torch.cat([jacobian[:, :, 1:], -jacobian[:, :, split:]], dim=2)
    return Model(wide(values[..., 0]), jacobian[:, :, 0], sides(task, values), rows)


def restoration(model: Model, restoring: Tensor) -> Model:
    """Where `restoring` [runs, searches] holds, seek the least violation and nothing else."""
    if not model.c.shape[-1]:
        return model
    size = worst(model.c)
    share = (model.c.clamp(min=0) / size[..., None]).nan_to_num(0.0).pow(POWER - 1)
    mask = restoring[..., None]
    return Model(
        torch.where(restoring, size, model.f),
        torch.where(mask, (share[..., None] * model.jacobian).sum(2), model.gradient),
        torch.where(mask, -1.0, model.c),
        torch.where(mask[..., None], 0.0, model.jacobian),
    )


def programme(
    model: Model, hessian: Tensor, leeway: Leeway, penalty: Tensor, last_height: Tensor
) -> tuple[Programme, Tensor, Tensor]:
    """The model as a programme free of units.

    Also returns what the rows [runs, searches, rows] and the objective [runs, searches, 1] were divided by.
    """
    below, above, scale = leeway
    movable = above > below
    rows, gradient = model.jacobian * scale[:, :, None], model.gradient * scale
    hessian = hessian * (scale[..., None] * scale[:, :, None])
    # A row that no step can change is scaled by its value, and so neither helps nor harms.
    length = torch.maximum((rows * movable[:, :, None]).abs().amax(-1), 1e-6 * model.c.abs())
    length = torch.where(length > 0, length, 1.0)
    c = model.c / length
    # Near a stationary point the gradient vanishes, and the cost of reaching feasibility sets the scale.
    # That cost grows with the multipliers, and they with it, so it may not exceed the last height.
    away = largest(c).clamp(1e-9, 1.0)[..., None]
    curvature = (hessian.diagonal(dim1=2, dim2=3) * movable).mean(-1, keepdim=True)
    height = (gradient * movable).abs().amax(-1, keepdim=True) + (0.01 * away * curvature).minimum(
        last_height[..., None]
    )
    height = torch.where(height > 0, height, 1.0)
    objective, box = (hessian / height[..., None], gradient / height), (below / scale, above / scale)
    parts = (*objective, rows / length[..., None], c, *box, penalty[..., None])
    return Programme(*[part.flatten(0, 1) for part in parts]), length, height
