"""Derivatives of the answer with respect to `params`, from the KKT conditions.

With the active set fixed, (x, y) solves  grad_x L(x, y, p) = 0,  c_active(x, p) = 0.  The backward
pass solves one linear system with the Jacobian of those equations; nothing is kept from the search.
"""

import abc
from typing import Any

import torch
from torch import Tensor

from ..base.system.warning import warn
from ..core.library import pack
from ..core.recording import Recording
from ..core.state import task_arguments
from ..model.calling.networks import evaluation_mode
from ..model.task import Task
from ..search.solvers.linearisation import to_float64
from .kkt import Kkt, LinearisedKkt

# The implicit function theorem's conditions are tested against eps to these powers, with the problem scaled to order 1.
# A search ends about eps^0.5 from the optimum. So a multiplier's force must exceed that, and the slope left may too.
LEAST_FORCE, MOST_SLOPE, LEAST_INDEPENDENCE, LEAST_CURVATURE = 0.45, 0.33, 0.7, 0.6
STIFFENING = 1e4  # the weight of the active rows, so that only the curvature in their null space decides


class Sensitivity(abc.ABC):
    defined: Tensor  # [instances]

    def __init__(self, task: Task, x: Tensor, multipliers: Tensor) -> None:
        """`x` is [instances, 1, n]."""
        self.task, self.x, rows = task, x, multipliers[:, : task.model.rows - 1].nan_to_num(0.0)
        self.weights = torch.nn.functional.pad(rows, (1, 0), value=1.0).to(x.dtype)

    @abc.abstractmethod
    def solve(self, grad_x: Tensor) -> tuple[Tensor, Tensor]:
        """The solution of the KKT system for that gradient, in x [instances, n] and in the rows [instances, m]."""

    def _slope(self, x: Tensor, params: Tensor | None) -> Tensor:
        slope: Tensor = torch.func.grad(lambda at: self._weighted(at, params, self.weights))(x)
        return slope

    def _weighted(self, x: Tensor, params: Tensor | None, weights: Tensor) -> Tensor:
        return (self.task.model.values(x, params)[:, 0] * weights).sum()

    def pull_back(self, grad_x: Tensor, grad_f: Tensor) -> Tensor:
        """The gradient [instances, ...] for `params`, given those for x [instances, n] and f [instances]."""
        along, across = (part.to(self.x.dtype) for part in self.solve(grad_x))
        across = torch.nn.functional.pad(across, (1, 0))

        def total(params: Tensor | None) -> Tensor:
            slope = torch.where(along != 0, self._slope(self.x, params)[:, 0], 0.0)
            # The envelope theorem gives the objective's part: df/dp is the Lagrangian's partial derivative.
            weighted = self._weighted(self.x, params, grad_f[:, None] * self.weights - across)
            return weighted - (slope * along).sum()

        gradient: Tensor = torch.func.grad(total)(self.task.params)
        used = (grad_x != 0).any(1) | (grad_f != 0)
        if (lost := int((used & ~self.defined).sum())) > 0:
            warn(
                f"{lost} of {len(used)} instances are infeasible or degenerate, so their gradient is NaN; "
                "keep them out of the loss with result.differentiable",
                RuntimeWarning,
            )
        shape = (-1, *[1] * (gradient.ndim - 1))
        return torch.where(used.view(shape), torch.where(self.defined.view(shape), gradient, torch.nan), 0.0)


class DenseSensitivity(Sensitivity):
    """The KKT system of each instance, in units in which its entries are of order 1."""

    def __init__(self, task: Task, x: Tensor, kkt: LinearisedKkt, success: Tensor) -> None:
        """`x` is [instances, 1, n] and `success` is [instances]."""
        n, m, eps = task.n, task.model.rows - 1, torch.finfo(x.dtype).eps
        super().__init__(task, x, kkt.multipliers)
        self.kkt = kkt._replace(multipliers=kkt.multipliers.nan_to_num(0.0))
        active, at_low, at_high = kkt.active.split([m, n, n], dim=1)
        self.free = ~(at_low | at_high | task.is_integer[:, 0])
        self.scale = kkt.scale * self.free

        hessian, slopes = self._hessian(), kkt.jacobian * kkt.scale[:, None]
        size = slopes[:, 0].abs().amax(1) + hessian.abs().amax((1, 2))
        self.objective_scale = torch.where(size > 0, size, 1.0)[:, None]
        rows = slopes[:, 1:] * (self.free[:, None] & active[..., None])
        self.length = torch.where(active, rows.norm(dim=-1), torch.inf)
        rows = (rows / self.length[..., None]).nan_to_num(0.0)
        hessian = hessian / self.objective_scale[..., None] + torch.diag_embed(~self.free).to(rows.dtype)
        idle = torch.diag_embed(~active).to(rows.dtype)
        self.matrix = torch.cat([torch.cat([hessian, rows.mT], 2), torch.cat([rows, idle], 2)], 1)

        independent = _definite(rows @ rows.mT + idle, eps**LEAST_INDEPENDENCE)
        curved = _definite(hessian + STIFFENING * rows.mT @ rows, eps**LEAST_CURVATURE)
        regular = self._is_stationary(eps) & self._is_strictly_complementary(slopes, eps) & independent & curved
        self.defined = success & kkt.residual.isfinite() & regular

    def _hessian(self) -> Tensor:
        """The Lagrangian's Hessian [instances, n, n], scaled, in the free variables."""
        hessian = torch.func.jacrev(lambda at: self._slope(at, self.task.params).sum((0, 1)))(self.x)
        free, wide = self.free[:, None] & self.free[..., None], to_float64(hessian[:, :, 0].movedim(0, 1))
        scaled: Tensor = torch.where(free, wide, 0.0) * self.scale[:, None] * self.scale[..., None]
        return scaled

    def _is_stationary(self, eps: float) -> Tensor:
        slope = to_float64(self._slope(self.x, self.task.params))[:, 0] * self.kkt.scale
        stationary: Tensor = torch.where(self.free, slope, 0.0).abs() <= eps**MOST_SLOPE * self.objective_scale
        return stationary.all(1)

    def _is_strictly_complementary(self, slopes: Tensor, eps: float) -> Tensor:
        """Every active inequality or bound must push back. `slopes` is the scaled Jacobian."""
        task, kkt, m = self.task, self.kkt, self.task.model.rows - 1
        force = kkt.multipliers * torch.cat([slopes[:, 1:].norm(dim=-1), kkt.scale, kkt.scale], 1)
        one_sided = kkt.active.clone()
        one_sided[:, task.model.n_ineq : m] = False
        one_sided[:, m:] &= (task.low < task.high)[:, 0].repeat(1, 2)
        weak: Tensor = one_sided & (force < eps**LEAST_FORCE * self.objective_scale)
        return ~weak.any(1)

    def solve(self, grad_x: Tensor) -> tuple[Tensor, Tensor]:
        n = self.task.n
        right = torch.cat([to_float64(grad_x) * self.scale, torch.zeros_like(self.length)], dim=1)
        adjoint = torch.linalg.solve_ex(self.matrix, right[..., None])[0][..., 0]
        return adjoint[:, :n] * self.scale / self.objective_scale, adjoint[:, n:] / self.length


class SparseSensitivity(Sensitivity):
    """The core solves the same system, on the tape's patterns."""

    def __init__(self, task: Task, x: Tensor, kkt: Kkt, success: Tensor) -> None:
        super().__init__(task, x, torch.from_numpy(kkt.multipliers))
        self.defined = success & self._by_core(torch.zeros_like(x[:, 0]))[1]

    def solve(self, grad_x: Tensor) -> tuple[Tensor, Tensor]:
        adjoint = self._by_core(grad_x)[0]
        return adjoint[:, : self.task.n], adjoint[:, self.task.n :]

    def _by_core(self, grad_x: Tensor) -> tuple[Tensor, Tensor]:
        recording = self.task.model.tape
        assert isinstance(recording, Recording)
        adjoint = torch.nn.functional.pad(grad_x.double(), (0, recording.rows - 1)).contiguous()
        is_regular, x = torch.zeros(len(adjoint), dtype=torch.bool), self.x[:, 0].double().contiguous()
        arrays = {"x": x.numpy(), "adjoint": adjoint.numpy(), "is_regular": is_regular.numpy()}
        arguments = task_arguments(self.task, with_params=True) | arrays | {"recording": recording.address}
        recording.core.call("sparse_kkt", pack(arguments))
        return adjoint, is_regular


def _definite(matrix: Tensor, floor: float) -> Tensor:
    """Whether each matrix [instances, k, k] has all its eigenvalues above `floor`."""
    shifted = matrix - floor * torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    definite: Tensor = (torch.linalg.cholesky_ex(shifted)[1] == 0) & matrix.isfinite().flatten(1).all(1)
    return definite


class TiedToParams(torch.autograd.Function):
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
