"""The Lagrange multipliers at a point, and how nearly they meet the KKT conditions."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..base.ingredients import LocalSolver
from ..base.system.cancellation import stop_if_cancelled
from ..core.callbacks import Callbacks
from ..core.library import TooLongError, pack
from ..core.recording import Recording
from ..core.state import task_arguments
from ..model.task import Task
from ..search.solvers.linearisation import to_float64

WIDE_BOX, SHARE_OF_BOX = 1e3, 1e-3  # near 0, a variable's scale is that share of its width, capped at WIDE_BOX
NEAR_ROUNDINGS = 4  # a constraint or a bound counts as active within so many square roots of eps
MOST_SWEEPS, BLOCK_SWEEPS, REFINEMENTS = 30, 10, 4  # limits of the least squares, here and in the core
RIDGE_POWER = 0.75  # the ridge is eps to this power, well above the noise of the factorisation
NOISE_ROUNDINGS = 1e3  # a multiplier that is negative by fewer roundings counts as 0


class Kkt(NamedTuple):
    """Rows are the constraints, then the lower and the upper bounds."""

    multipliers: NDArray[Any]  # [instances, m + 2n]
    active: NDArray[Any]  # [instances, m + 2n]
    residual: NDArray[Any]  # [instances]
    gradient: NDArray[Any]  # [instances, n]: of f


class LinearisedKkt(NamedTuple):
    """The same on the solve's device, with what the derivatives of the answer need."""

    multipliers: Tensor
    active: Tensor
    residual: Tensor
    jacobian: Tensor  # [instances, 1 + m, n]
    scale: Tensor  # [instances, n]: the typical size of each variable

    def on_host(self) -> Kkt:
        parts = self.multipliers, self.active, self.residual, self.jacobian[:, 0]
        return Kkt._make(part.cpu().numpy() for part in parts)


def kkt_by_core(task: Task, x: NDArray[Any]) -> Kkt | None:
    """`kkt_at` for the points `x` [instances, n] by the core's sparse solver, if a tape gives their Jacobians."""
    recording = task.model.tape
    if not isinstance(recording, Recording) or task.model.gradient != "autograd":
        return None
    shape = (len(x), task.model.rows - 1 + 2 * task.n)
    kkt = Kkt(np.empty(shape), np.empty(shape, np.bool_), np.empty(len(x)), np.empty(x.shape))
    own = kkt._asdict() | {"x": x.astype(np.float64, order="C"), "recording": recording.address}
    try:
        Callbacks().call(recording.core, "sparse_kkt", pack(task_arguments(task, with_params=True) | own))
    except TooLongError:
        if recording.is_sparse:  # dense matrices would be larger still
            raise
        return None
    return kkt


def kkt_at(task: Task, x: Tensor) -> LinearisedKkt:
    """Costs one linearisation at `x` [instances, 1, n]. Integers are held, and get no multipliers."""
    n, m, split = task.n, task.model.rows - 1, task.model.n_ineq
    width = task.high - task.low
    scale = torch.minimum(width, x.abs() + width.clamp(max=WIDE_BOX) * SHARE_OF_BOX + (width > WIDE_BOX))
    scale = torch.where(scale > 0, scale, 1.0)
    values, jacobian = (to_float64(part[:, 0]) for part in task.linearise(x, scale))
    near = torch.finfo(x.dtype).eps ** 0.5 * NEAR_ROUNDINGS
    x, scale, low, high = (to_float64(part[:, 0]) for part in (x, scale, task.low, task.high))
    continuous = ~task.is_integer[:, 0]
    jacobian = torch.where(continuous[:, None], jacobian, 0.0)
    sound = (jacobian * 0).sum((1, 2)) + (values * 0).sum(1) == 0
    gradient, rows = jacobian.nan_to_num(0.0, 0.0, 0.0).split([1, m], dim=1)

    slack = torch.cat([values[:, 1:], low - x, x - high], dim=1)
    reach = torch.cat([(rows.abs() * (scale + x.abs())[:, None]).sum(-1), scale, scale], dim=1)
    place = torch.arange(m + 2 * n, device=x.device)
    signed = (place >= split) & (place < m)  # an equality's multiplier may have either sign
    may_be_active = torch.cat([torch.ones_like(rows[..., 0]) > 0, continuous, continuous], 1)
    active = ((slack >= -near * reach) | signed) & may_be_active

    solve = _by_free_variables if task.local_solver is LocalSolver.AUGMENTED_LAGRANGIAN else _by_active_rows
    multipliers = solve(rows * scale[:, None], gradient * scale[:, None], active, signed)
    of_rows, of_lower, of_upper = multipliers.split([m, n, n], dim=1)
    multipliers = torch.cat([of_rows, of_lower / scale, of_upper / scale], dim=1)

    stationarity = (gradient + of_rows[:, None] @ rows + ((of_upper - of_lower) / scale)[:, None]).abs().amax((1, 2))
    complementarity = torch.where(active & ~signed, multipliers * slack, 0.0).abs().amax(1)
    residual = torch.maximum(stationarity, complementarity) / gradient.abs().amax((1, 2)).clamp(min=1)
    if m:
        residual = torch.maximum(residual, task.excess(values[:, None])[:, 0].amax(1))
    blank = torch.where(sound, 0.0, torch.nan)
    return LinearisedKkt(
        multipliers=multipliers + blank[:, None],
        active=active,
        residual=residual + blank,
        jacobian=jacobian,
        scale=scale,
    )


def _by_active_rows(rows: Tensor, gradient: Tensor, active: Tensor, signed: Tensor) -> Tensor:
    """The multipliers [instances, m + 2n]. Only the active sides enter the least squares, however many there are."""
    (m, n), count = rows.shape[1:], max(1, int(active.sum(1).max()))
    index = (~active).long().argsort(dim=1, stable=True)[:, :count]
    axis, variable = (index - m)[..., None], torch.arange(n, device=rows.device)
    normals = (axis == variable + n).to(rows.dtype) - (axis == variable).to(rows.dtype)
    if m:
        normals = torch.where(axis < 0, rows.take_along_dim(index.clamp(max=m - 1)[..., None], dim=1), normals)
    found = _least_squares(normals, gradient, active.gather(1, index), signed[index])
    return torch.zeros_like(active, dtype=rows.dtype).scatter(1, index, found)


def _by_free_variables(rows: Tensor, gradient: Tensor, active: Tensor, signed: Tensor) -> Tensor:
    """The same for large n. The free variables fix the constraints' multipliers, and the bounds' take the rest."""
    m, n = rows.shape[1:]
    of_rows, at_low, at_high = active.split([m, n, n], dim=1)
    is_free = ~(at_low | at_high)[:, None]
    found = _least_squares(rows * is_free, gradient * is_free, of_rows, signed[:m]) if m else rows[..., 0]
    rest = (gradient + found[:, None] @ rows)[:, 0]
    return torch.cat([found, rest.clamp(min=0) * at_low, (-rest).clamp(min=0) * at_high], dim=1)


def _least_squares(normals: Tensor, gradient: Tensor, active: Tensor, signed: Tensor) -> Tensor:
    """The y [instances, k] that minimises |gradient + y normals|, with y >= 0 unless `signed`.

    Block pivoting; a small ridge shares the load among redundant rows, and refinement removes its bias.
    """
    length: Tensor = normals.norm(dim=-1).clamp(min=torch.finfo(normals.dtype).tiny ** 0.5)
    normals = normals / length[..., None]
    gram, pull = normals @ normals.mT, -normals @ gradient.mT
    ridge = torch.finfo(normals.dtype).eps ** RIDGE_POWER
    used, best, least = active, torch.zeros_like(length), torch.full_like(length[:, :1], torch.inf)
    for sweep in range(MOST_SWEEPS):
        stop_if_cancelled()
        mask = used[..., None].to(gram.dtype)
        system = gram * mask * mask.mT
        factor = torch.linalg.cholesky_ex(system + torch.diag_embed(ridge + 1 - mask[..., 0]))[0]
        y = torch.zeros_like(pull)
        for _ in range(REFINEMENTS):
            half = torch.linalg.solve_triangular(factor, pull * mask - system @ y, upper=False)
            y = y + torch.linalg.solve_triangular(factor.mT, half, upper=True)  # MPS may lack cholesky_solve
        proper = torch.where(signed, y[..., 0], y[..., 0].clamp(min=0))
        misfit = (gradient + proper[:, None] @ normals).norm(dim=-1)
        best, least = torch.where(misfit < least, proper, best), torch.fmin(misfit, least)
        noise = NOISE_ROUNDINGS * torch.finfo(normals.dtype).eps * gradient.norm(dim=-1)
        wrong = active & ~signed & torch.where(used, y[..., 0] < -noise, (pull - gram @ y)[..., 0] > noise)
        if not wrong.any():
            break
        # Changing one row at a time cannot cycle.
        used = used ^ (wrong if sweep < BLOCK_SWEEPS else wrong & (wrong.cumsum(1) == 1))
    return best / length
