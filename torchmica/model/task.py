"""A problem as the methods see it: one batched form, with a run axis."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..base.ingredients import IntegerStrategy, LocalSolver
from ..base.points import Points
from ..base.records import apply, select
from ..base.system.compiler import across, stored
from .model import Model

OPEN_REACH = 100.0  # how far along an open side the published methods sample
FAR_BOUND = 0.01  # a reach grows by this share of the distance from 0, so that a box far out keeps its digits
VERY_WIDE = 1e8  # such bounds often stand for infinity
LARGEST_DENSE = 40  # variables, above which a sparse Newton search beats the dense SQP


class Task(NamedTuple):
    """Values are rows [f, g..., h...] of a minimisation, with g <= 0 and h = 0."""

    model: Model
    low: Tensor  # [runs, 1, n]
    high: Tensor  # [runs, 1, n]
    is_integer: Tensor  # [runs, 1, n]
    units: Tensor  # [runs, 1, n]: the size of each variable near 0, which matters where its bounds are very wide
    tolerance: Tensor  # [runs, 1, m]
    x0: Tensor  # [runs, k, n], where k may be 0
    params: Tensor | None  # [runs, ...]
    local_solver: LocalSolver = LocalSolver.SQP  # this and the next are as the plan has them
    integer_strategy: IntegerStrategy = IntegerStrategy.NONE

    @property
    def n(self) -> int:
        return self.low.shape[2]

    def of_runs(self, rows: NDArray[np.int64]) -> "Task":
        """The task of some runs. On a CPU it uses NumPy, as the first call of a torch function slows a quick solve."""
        index = torch.from_numpy(rows).to(self.low.device)
        if not index.is_cpu:
            return select(self, index)
        params = None if self.params is None else self.params[index]
        arrays = apply(lambda tensor: torch.from_numpy(tensor.numpy()[rows]), self._replace(params=None))
        return arrays._replace(params=params)

    def has_open_side(self) -> bool:
        return not all(np.isfinite(side.cpu().numpy()).all() for side in (self.low, self.high))

    def confine(self, x: Tensor) -> Tensor:
        """The nearest points [runs, points, n] at which the user's functions may be called."""
        x = x.nan_to_num().clamp(self.low, self.high)
        return torch.where(self.is_integer, x.round(), x) if self.model.integers else x

    def anchor(self) -> Tensor:
        """The point [runs, 1, n] of the box that is nearest to 0."""
        return torch.zeros_like(self.low).clamp(self.low, self.high)

    def open_span(self, reach: Tensor | float, units: Tensor | float = 1.0) -> Tensor:
        """How far from the anchor an open side ends."""
        return reach * (units + FAR_BOUND * self.anchor().abs())

    def box(self, reach: float = OPEN_REACH) -> tuple[Tensor, Tensor]:
        """Finite bounds to sample from."""
        anchor, span = self.anchor(), self.open_span(reach)
        return (
            torch.where(self.low.isinf(), anchor - span, self.low),
            torch.where(self.high.isinf(), anchor + span, self.high),
        )

    def sample(self, draws: Tensor, box: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """Turn uniform `draws` [runs, points, n] into points of the box."""
        low, high = box or self.box()
        half = 0.5 * self.is_integer  # gives the end values of an integer their full share
        return self.confine((1 - draws) * (low - half) + draws * (high + half))

    def check_x0(self, room: int) -> None:
        if self.x0.shape[1] > room:
            raise ValueError(f"x0 has {self.x0.shape[1]} points, but the method starts from only {room}")

    def with_x0(self, x: Tensor) -> Tensor:
        """Put the user's starting points in place of the first of `x` [runs, points, n]."""
        self.check_x0(x.shape[1])
        given = self.x0.shape[1]
        return torch.cat([self.x0, x[:, given:]], dim=1) if given else x

    def values(self, x: Tensor) -> Tensor:
        """Values [runs, points, 1 + m] at `x` [runs, points, n]."""
        return self.model.values(x, self.params)

    def linearise(self, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Values and Jacobians [runs, points, 1 + m, n]; `scale` is the typical size of a move."""
        if self.model.gradient == "autograd":
            return self.model.jacobian(x, self.params)
        return self.differences(x, scale)

    def differences(self, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Formula (12): forward differences, turned round where they would leave the box."""
        size = (torch.finfo(x.dtype).eps * scale).sqrt() * torch.maximum(x.abs(), scale).sqrt()
        size = torch.where(self.is_integer, 1.0, size)
        forward = (x + size <= self.high) | (self.high - x >= x - self.low)
        moved = self.confine(torch.where(forward, x + size, x - size))
        axis = torch.eye(self.n, dtype=torch.bool, device=x.device)
        stencil = torch.cat([x[:, :, None], torch.where(axis, moved[:, :, None], x[:, :, None])], dim=2)
        values = self.values(stencil.flatten(1, 2)).unflatten(1, (-1, self.n + 1))
        step = (moved - x)[:, :, None]
        slopes = (values[:, :, 1:] - values[:, :, :1]).mT / step
        return values[:, :, 0], torch.where(step == 0, 0.0, slopes)

    def linearise_cost(self, points: int) -> tuple[int, int]:
        """What `linearise` adds to `nfev` and `njev`."""
        return (points, points) if self.model.gradient == "autograd" else (points * (self.n + 1), 0)

    def residuals(self, values: Tensor) -> Tensor:
        """g and |h|, of shape [..., m]."""
        split = 1 + self.model.n_ineq
        if not self.model.n_eq:
            return values[..., 1:]
        return torch.cat([values[..., 1:split], values[..., split:].abs()], dim=-1)

    def excess(self, values: Tensor) -> Tensor:
        """How far each constraint is beyond its tolerance, of shape [runs, points, m]."""
        return (self.residuals(values) - self.tolerance).clamp(min=0)

    def grade(self, x: Tensor, values: Tensor, excess: Tensor | None = None) -> Points:
        """Reduce values to the paper's two objectives, formula (4)."""
        f, limits = values[..., 0], torch.finfo(values.dtype)
        if values.shape[-1] == 1:
            f2 = violation = torch.zeros_like(f)
        else:
            excess = self.excess(values) if excess is None else excess
            # Feasibility is decided before squaring, which can underflow.
            f2 = torch.where(excess.amax(-1) > 0, excess.square().sum(-1).clamp(limits.tiny, limits.max), 0.0)
            violation = self.residuals(values).amax(-1).clamp(min=0)
        flaw = (values * 0).sum(-1).nan_to_num(nan=torch.inf)  # 0 if all values are finite
        f, f2, violation = (stored(torch.where(flaw == 0, part, flaw)) for part in (f, f2, violation))
        return Points(x=x, f=f, infeasibility=f2, violation=violation)

    def evaluate(self, x: Tensor) -> Points:
        """Confine `x` [runs, points, n] to the box and evaluate it."""
        x = across(self.confine(x))
        return self.grade(x, self.values(x))
