"""Limited-memory BFGS within bounds, for many searches at once. Each iteration tries one point of each."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.records import choose

PAIRS = 8  # of a step and its change of gradient, that stand for the Hessian
SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
NOISE = 16  # roundings in a merit
LEAST_CUT, MOST_CUT = 0.1, 0.5  # of a step that failed
LEAST_COSINE = 1e-8  # between a step and its change of gradient, for the pair to count
FIRST_STEP = 0.01  # of the scale
GROWTH = 4.0  # of steps along which there is no curvature


class Iterate(NamedTuple):
    x: Tensor  # [runs, searches, n]
    values: Tensor  # [runs, searches, 1 + m]
    merit: Tensor  # [runs, searches]
    gradient: Tensor  # [runs, searches, n]: of the merit


class Memory(NamedTuple):
    steps: Tensor  # [runs, searches, PAIRS, n], oldest first
    changes: Tensor


def descend(
    measure: Callable[[Tensor], Iterate], at: Iterate, box: tuple[Tensor, Tensor], scale: Tensor, iterations: int
) -> tuple[Iterate, Iterate]:
    """The middle and the last iterate. `scale` [runs, searches, n] is the size of a long move."""
    (low, high), length = box, torch.ones_like(at.merit)
    size = (FIRST_STEP / (at.gradient * scale).abs().amax(-1)).nan_to_num(1.0, 1.0)  # of the inverse Hessian
    memory = Memory(*at.gradient.new_zeros(2, *size.shape, PAIRS, at.x.shape[2]))
    for number in range(iterations):
        if number == iterations // 2:
            middle = at
        is_free = ~(((at.x <= low) & (at.gradient >= 0)) | ((at.x >= high) & (at.gradient <= 0)))
        move = direction(memory, at.gradient * scale, is_free, size)
        move = move * length[..., None] / move.abs().amax(-1, keepdim=True).clamp(min=1)
        trial = measure((at.x + scale * move).nan_to_num().clamp(low, high).to(at.x.dtype))
        slope, rise = _dot(at.gradient, trial.x - at.x), trial.merit - at.merit
        step, change = (trial.x - at.x) / scale, (trial.gradient - at.gradient) * scale
        curvature = _dot(step, change)
        is_taken = _has_gained(at, slope, rise, curvature)

        longer = Memory(
            *(torch.cat([old[:, :, 1:], new[:, :, None]], 2) for old, new in zip(memory, (step, change), strict=True))
        )
        memory, at = choose(is_taken, longer, memory), choose(is_taken, trial, at)
        measured = curvature / _dot(change * is_free, change)
        size = torch.where(is_taken, torch.where((measured > 0) & measured.isfinite(), measured, GROWTH * size), size)
        cut = (slope / (2 * (slope - rise))).nan_to_num(0.0).clamp(LEAST_CUT, MOST_CUT)
        length = torch.where(is_taken, (GROWTH * length).clamp(max=1), length * cut)
    return middle, at


def _has_gained(at: Iterate, slope: Tensor, rise: Tensor, curvature: Tensor) -> Tensor:
    """Where rounding hides the gain, the slopes at both ends tell it, as in Hager and Zhang (2005)."""
    noise = NOISE * torch.finfo(at.values.dtype).eps * at.merit.abs()
    gain = torch.where(rise.abs() <= noise, slope + curvature / 2, rise)
    return (gain <= SUFFICIENT * slope) & (slope < 0) & curvature.isfinite()


def direction(memory: Memory, gradient: Tensor, is_free: Tensor, size: Tensor) -> Tensor:
    """The quasi-Newton step in the free variables, by the compact form of Byrd, Nocedal and Schnabel (1994)."""
    steps, changes = (part * is_free[:, :, None] for part in memory)
    gradient, size = (gradient * is_free)[..., None], size[..., None, None]
    products, squares = steps @ changes.mT, changes @ changes.mT
    curvatures = products.diagonal(dim1=2, dim2=3)
    counts = curvatures > LEAST_COSINE * steps.norm(dim=-1) * squares.diagonal(dim1=2, dim2=3).sqrt()
    mask = counts[..., None]
    upper = (products * mask * mask.mT).triu() + torch.diag_embed(~counts)
    first = torch.linalg.solve_triangular(upper, mask * (steps @ gradient), upper=True)
    pull = mask * (curvatures[..., None] * first + size * (squares @ first - changes @ gradient))
    second = torch.linalg.solve_triangular(upper.mT, pull, upper=False)
    step: Tensor = size * (changes.mT @ first - gradient) - steps.mT @ second
    return step[..., 0]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)
