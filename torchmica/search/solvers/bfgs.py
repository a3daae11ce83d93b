"""Quasi-Newton Hessians that stay positive definite on problems that are not convex."""

import torch
from torch import Tensor

FIRST_STEPS = 3.0  # so many steps like the first make one long move
DAMPING = 0.2  # Powell's: the least share of the expected curvature that an update keeps
# Limits on rescaling the whole matrix. The first guess may be far too flat; later changes are gentle.
FIRST_SHRINK, FIRST_GROWTH = 0.1, 1e6
SHRINK, GROWTH = 0.3, 100.0
GROWTH_SHARE = 0.5  # of the curvature seen, which the whole matrix grows to


def diagonal_hessian(gradient: Tensor, scale: Tensor, stiffness: Tensor | float = FIRST_STEPS) -> Tensor:
    """A matrix [runs, searches, n, n] with which a step is about `scale` / `stiffness`."""
    steepest = (gradient * scale).abs().amax(-1, keepdim=True)
    return torch.diag_embed(torch.where(steepest > 0, steepest, 1.0) * stiffness / scale.square())


def bfgs(hessian: Tensor, step: Tensor, change: Tensor, first: Tensor, rescales: Tensor | None = None) -> Tensor:
    """Powell's damped update, for the `change` of gradient over `step` [runs, searches, n].

    After its `first` update a matrix is rescaled as a whole only where `rescales` holds, if that is given.
    """
    image = (hessian * step[:, :, None]).sum(-1)
    expected, seen = (step * image).sum(-1, keepdim=True), (step * change).sum(-1, keepdim=True)
    # Self-scaling: BFGS learns one direction a step, which is slow when all the curvature is wrong.
    ratio = seen / expected
    later = ratio.clamp(SHRINK, 1.0) * (GROWTH_SHARE * ratio).clamp(1.0, GROWTH)
    later = later if rescales is None else torch.where(rescales[..., None], later, 1.0)
    factor = torch.where(first[..., None], ratio.clamp(FIRST_SHRINK, FIRST_GROWTH), later)
    image, expected, ratio = factor * image, factor * expected, ratio / factor
    damped = torch.lerp(image, change, (1.0 - DAMPING) / (1.0 - ratio.clamp(max=DAMPING)))
    # Damping a negative curvature inflates the other directions without end, so only flatten this one.
    change = torch.where(ratio > 0, damped, DAMPING * image)
    gained, lost = change * (step * change).sum(-1, keepdim=True).rsqrt(), image * expected.rsqrt()
    updated = torch.addcmul(factor[..., None] * hessian, gained[..., None], gained[:, :, None])
    updated = torch.addcmul(updated, lost[..., None], lost[:, :, None], value=-1.0)
    sound = updated.diagonal(dim1=2, dim2=3).log().sum(-1).abs() < torch.inf
    return torch.where(sound[..., None, None], updated, hessian)
