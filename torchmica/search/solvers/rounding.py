"""What rounding does to a search: how far inside to aim, what to forgive, and what counts as no change."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...base.points import Points
from ...model.task import Task
from .linearisation import Linearisation, roundings

NEAR_ZERO = 1e-4  # the share of its scale that stands in for the size of a variable near 0
# These count roundings.
AIM_INSIDE = 8.0  # by which a step aims inside each constraint, so that its end is feasible however it is summed
MERIT_NOISE = 4.0
RESOLUTION = 8.0  # between two values of f that can be told apart
FORGIVEN = 64.0  # of a violation, while a search is on its way
STILL_OF_X, STILL_OF_SIZE = 1e3, 10.0  # in a step that changes nothing
# Where f and its slope vanish, eps ** this times the curvature sets the resolution, but f is taken to be small.
CURVATURE_POWER, SMALL_OBJECTIVE = 1.7, 1e-3


class Magnitudes(NamedTuple):
    """The sizes of the numbers that rounding acts on."""

    x: Tensor  # [runs, searches, n]
    rows: Tensor  # [runs, searches, rows]
    f: Tensor  # [runs, searches]
    eps: float

    @staticmethod
    def at(x: Tensor, scale: Tensor, model: Linearisation) -> "Magnitudes":
        size = x.abs() + (NEAR_ZERO * scale).clamp(max=1.0)
        rows = (model.jacobian.abs() * size[:, :, None]).sum(-1)
        return Magnitudes(size, rows, model.f.abs() + (model.gradient.abs() * size).sum(-1), torch.finfo(x.dtype).eps)

    def margin(self, task: Task) -> Tensor:
        """How far [runs, searches, rows] inside each row to aim. No margin may close an equality's band."""
        margin, split = AIM_INSIDE * self.eps * self.rows, task.model.n_ineq
        if not task.model.n_eq:
            return margin
        band = task.tolerance[..., split:]
        return torch.cat([margin[..., :split], torch.minimum(margin[..., split:], torch.cat([band, band], -1))], -1)

    def merit_noise(self, weights: Tensor) -> Tensor:
        return MERIT_NOISE * self.eps * (self.f + (weights * self.rows).sum(-1))

    def is_still(self, x: Tensor, step: Tensor) -> Tensor:
        return (step.abs() <= self.eps * (roundings(x, STILL_OF_X) * x.abs() + STILL_OF_SIZE * self.x)).all(-1)

    def resolution(self, hessian: Tensor, free: Tensor) -> Tensor:
        """Differences in f [runs, searches] below this are rounding. A swollen Hessian must not hide real gains."""
        curvature = (hessian.diagonal(dim1=2, dim2=3) * self.x.square() * free).sum(-1)
        floor = torch.minimum(self.eps**CURVATURE_POWER * curvature, self.eps * (self.f + SMALL_OBJECTIVE))
        return RESOLUTION * self.eps * self.f + floor

    def grade(self, task: Task, x: Tensor, values: Tensor, ended: Tensor, finishing: Tensor) -> Points:
        """`ineq_tol` forgives only rounding, and a little more once a search has `ended` [runs, searches].

        One that is `finishing` is forgiven nothing, or a point just outside would beat the polished one.
        """
        split = task.model.n_ineq
        share = torch.where(ended, self.eps**0.5, roundings(x, FORGIVEN) * self.eps) * (ended | ~finishing)
        forgiven = torch.minimum(task.tolerance[..., :split], (self.rows[..., :split] * share[..., None]).to(x.dtype))
        tolerance = torch.cat([forgiven, task.tolerance[..., split:].expand(-1, x.shape[1], -1)], dim=-1)
        return task.grade(x, values, (task.residuals(values) - tolerance).clamp(min=0))
