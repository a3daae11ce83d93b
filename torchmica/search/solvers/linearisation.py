"""The linearised problem, which the SQP and the integer moves share."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...model.task import Task

NORM_POWER = 128  # this norm is smooth, and within 2% of the largest of ten violations
FLOAT32_POWER = 0.2  # a margin of a million roundings becomes 16, which float32 can afford


class Linearisation(NamedTuple):
    """An objective and rows c <= 0, linearised in the user's units, in the widest dtype of the device."""

    f: Tensor  # [runs, searches]
    gradient: Tensor  # [runs, searches, n]
    c: Tensor  # [runs, searches, rows]
    jacobian: Tensor  # [runs, searches, rows, n]

    def rows_after(self, step: Tensor) -> Tensor:
        """The predicted rows [runs, searches, rows] after `step` [runs, searches, n]."""
        return self.c + (self.jacobian * step[:, :, None]).sum(-1)

    def lagrangian_gradient(self, multipliers: Tensor) -> Tensor:
        """The gradient [runs, searches, n] for `multipliers` [runs, searches, rows]."""
        return self.gradient + (multipliers[..., None] * self.jacobian).sum(2)


def to_float64(tensor: Tensor) -> Tensor:
    """The Newton systems need float64 even where the functions are float32. MPS has none."""
    return tensor if tensor.device.type == "mps" else tensor.double()


def roundings(like: Tensor, count: float) -> float:
    """A safety margin of `count` roundings in float64. float32 has fewer digits to spare."""
    return count if like.dtype == torch.float64 else count**FLOAT32_POWER


def sides(task: Task, values: Tensor) -> Tensor:
    """Rows [runs, points, rows] that are <= 0 when feasible: g, then both sides of the band about h = 0."""
    split = 1 + task.model.n_ineq
    if not task.model.n_eq:
        return to_float64(values[..., 1:]).contiguous()
    h, band = values[..., split:], task.tolerance[..., split - 1 :]
    return to_float64(torch.cat([values[..., 1:split], h - band, -h - band], dim=-1))


def side_count(task: Task) -> int:
    return task.model.n_ineq + 2 * task.model.n_eq


def largest(rows: Tensor) -> Tensor:
    """The largest of 0 and `rows` [..., rows], of which there may be none."""
    return rows.amax(-1).clamp(min=0.0) if rows.shape[-1] else rows.sum(-1)


def smooth_violation(c: Tensor) -> Tensor:
    """A smooth stand-in for the largest violation among the rows `c` [..., rows]."""
    excess = c.clamp(min=0)
    top = excess.amax(-1).clamp(min=torch.finfo(c.dtype).tiny)
    return top * (excess / top[..., None]).pow(NORM_POWER).sum(-1).pow(1 / NORM_POWER)


def linear_model(task: Task, values: Tensor, jacobian: Tensor) -> Linearisation:
    """What is not finite is left out."""
    split = 1 + task.model.n_ineq
    values, jacobian = values.nan_to_num(0.0, 0.0, 0.0), to_float64(jacobian).nan_to_num(0.0, 0.0, 0.0)
    rows = torch.cat([jacobian[:, :, 1:], -jacobian[:, :, split:]], dim=2)
    return Linearisation(to_float64(values[..., 0]), jacobian[:, :, 0], sides(task, values), rows)


def restoration(model: Linearisation, restoring: Tensor) -> Linearisation:
    """Where `restoring` [runs, searches] holds, seek the least violation and nothing else."""
    if not model.c.shape[-1]:
        return model
    size = smooth_violation(model.c)
    share = (model.c.clamp(min=0) / size[..., None]).nan_to_num(0.0).pow(NORM_POWER - 1)
    mask = restoring[..., None]
    return Linearisation(
        f=torch.where(restoring, size, model.f),
        gradient=torch.where(mask, (share[..., None] * model.jacobian).sum(2), model.gradient),
        c=torch.where(mask, -1.0, model.c),
        jacobian=torch.where(mask[..., None], 0.0, model.jacobian),
    )
