"""Derivatives of the answer with respect to `params`, from the KKT conditions.

With the active set fixed, (x, y) solves  grad_x L(x, y, p) = 0,  c_active(x, p) = 0.  The backward
pass solves one linear system with the Jacobian of those equations; nothing is kept from the search.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..adapt.networks import evaluation_mode
from ..base.task import Task
from ..search.model import to_float64
from .kkt import LinearisedKkt


class Sensitivity:
    """The KKT system of each instance, in units in which its entries are of order 1."""

    def __init__(self, task: Task, x: Tensor, kkt: LinearisedKkt, success: Tensor) -> None:
        """`x` is [instances, 1, n] and `success` is [instances]."""
        n, m, eps = task.n, task.functions.rows - 1, torch.finfo(x.dtype).eps
        self.task, self.x = task, x
        multipliers = kkt.multipliers.nan_to_num(0.0)
        self.weights = torch.cat([torch.ones_like(multipliers[:, :1]), multipliers[:, :m]], 1).to(x.dtype)
        active, at_low, at_high = kkt.active.split([m, n, n], dim=1)
        free = ~(at_low | at_high | task.is_integer[:, 0])
        self.scale = kkt.scale * free

        hessian = torch.func.jacrev(lambda at: self._slope(at, task.params).sum((0, 1)))(x)[:, :, 0].movedim(0, 1)
        hessian = torch.where(free[:, None] & free[..., None], to_float64(hessian), 0.0)
        hessian = hessian * self.scale[:, None] * self.scale[..., None]
        slopes = kkt.jacobian * kkt.scale[:, None]
        height = slopes[:, 0].abs().amax(1) + hessian.abs().amax((1, 2))
        self.height = torch.where(height > 0, height, 1.0)[:, None]
        rows = slopes[:, 1:] * (free[:, None] & active[..., None])
        self.length = torch.where(active, rows.norm(dim=-1), torch.inf)
        rows = (rows / self.length[..., None]).nan_to_num(0.0)
        hessian = hessian / self.height[..., None] + torch.diag_embed(~free).to(rows.dtype)
        idle = torch.diag_embed(~active).to(rows.dtype)
        self.matrix = torch.cat([torch.cat([hessian, rows.mT], 2), torch.cat([rows, idle], 2)], 1)

        # The implicit function theorem needs: stationarity, strict complementarity,
        # independent active constraints, and positive curvature along them.
        force = torch.cat(
            [multipliers[:, :m] * slopes[:, 1:].norm(dim=-1), multipliers[:, m:] * kkt.scale.repeat(1, 2)], 1
        )
        one_sided = kkt.active & ~torch.cat([torch.zeros_like(active), *[(task.low == task.high)[:, 0]] * 2], 1)
        one_sided[:, task.functions.n_ineq : m] = False
        strict = ~(one_sided & (force < eps**0.45 * self.height)).any(1)
        slope = to_float64(self._slope(x, task.params))[:, 0]
        stationary = torch.where(free, slope * kkt.scale, 0.0).abs().amax(1) <= eps**0.33 * self.height[:, 0]
        independent = _definite(rows @ rows.mT + idle, eps**0.7)
        curved = _definite(hessian + 1e4 * rows.mT @ rows, eps**0.6)
        self.defined = success & kkt.residual.isfinite() & stationary & strict & independent & curved

    def _slope(self, x: Tensor, params: Tensor | None) -> Tensor:
        slope: Tensor = torch.func.grad(lambda at: self._weighted(at, params, self.weights))(x)
        return slope

    def _weighted(self, x: Tensor, params: Tensor | None, weights: Tensor) -> Tensor:
        return (self.task.functions.raw_values(x, params)[:, 0] * weights).sum()

    def pull_back(self, grad_x: Tensor, grad_f: Tensor) -> Tensor:
        """The gradient [instances, ...] for `params`, given those for x [instances, n] and f [instances]."""
        n, dtype = self.task.n, self.x.dtype
        right = torch.cat([to_float64(grad_x) * self.scale, torch.zeros_like(self.length)], dim=1)
        adjoint = torch.linalg.solve_ex(self.matrix, right[..., None])[0][..., 0]
        along = (adjoint[:, :n] * self.scale / self.height).to(dtype)
        across = torch.nn.functional.pad(adjoint[:, n:] / self.length, (1, 0)).to(dtype)

        def total(params: Tensor | None) -> Tensor:
            slope = torch.where(self.scale > 0, self._slope(self.x, params)[:, 0], 0.0)
            # The envelope theorem gives the objective's part: df/dp is the Lagrangian's partial derivative.
            value: Tensor = (
                self._weighted(self.x, params, grad_f[:, None] * self.weights - across) - (slope * along).sum()
            )
            return value

        gradient: Tensor = torch.func.grad(total)(self.task.params)
        used = (grad_x != 0).any(1) | (grad_f != 0)
        if (lost := int((used & ~self.defined).sum())) > 0:
            warnings.warn(
                f"{lost} of {len(used)} instances are infeasible or degenerate, so their gradient is NaN; "
                "keep them out of the loss with result.differentiable",
                RuntimeWarning,
                stacklevel=2,
            )
        shape = (-1, *[1] * (gradient.ndim - 1))
        return torch.where(used.view(shape), torch.where(self.defined.view(shape), gradient, torch.nan), 0.0)


def _definite(matrix: Tensor, floor: float) -> Tensor:
    """Whether each matrix [instances, k, k] has all its eigenvalues above `floor`."""
    shifted = matrix - floor * torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    definite: Tensor = (torch.linalg.cholesky_ex(shifted)[1] == 0) & matrix.isfinite().flatten(1).all(1)
    return definite


class Answer(torch.autograd.Function):
    """Ties x [instances, n] and f [instances], the minimised objective, to `params`."""

    @staticmethod
    def forward(ctx: Any, params: Tensor, x: Tensor, f: Tensor, sensitivity: Sensitivity) -> tuple[Tensor, Tensor]:
        ctx.sensitivity, ctx.dtype, ctx.device = sensitivity, params.dtype, params.device
        return x.clone(), f.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad_x: Tensor, grad_f: Tensor) -> tuple[Tensor, None, None, None]:
        with evaluation_mode():
            gradient = ctx.sensitivity.pull_back(grad_x, grad_f)
        return gradient.to(ctx.device, ctx.dtype), None, None, None
