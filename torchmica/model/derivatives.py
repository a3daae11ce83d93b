"""Derivatives of a batched map from x [runs, points, n] to values [runs, points, rows].

Points are independent, so one pass serves them all. Only `torch.func` compiles, and only it takes
inference tensors; but in eager mode plain autograd is faster, and needs no seconds of imports.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .calling.stopwatch import in_functions

Map = Callable[[Tensor], Tensor]
FEW_ROWS = 2  # so few backward passes are quicker one by one than through `vmap`
TALL_ROWS, TALL_RATIO = 64, 4  # forward mode takes two passes of autograd, so it pays only for very many rows


def is_tall(rows: int, n: int) -> bool:
    """Whether a pass for each variable is much cheaper than a pass for each row."""
    return rows > max(TALL_ROWS, TALL_RATIO * n)


def vjp(function: Map, x: Tensor, functional: bool) -> tuple[Tensor, Map]:
    """The values, and the map from weights on them to the gradient of their weighted sum."""
    if functional or torch.compiler.is_compiling():
        values, backward = torch.func.vjp(function, x)[:2]
        return values, lambda weights: backward(weights)[0]
    with torch.enable_grad():
        at = x.detach().requires_grad_()
        values = function(at)
        return values.detach(), _backward(values, at)


def jacobian(function: Map, x: Tensor, rows: int, functional: bool) -> tuple[Tensor, Tensor]:
    """The values, and their Jacobians [runs, points, rows, n]."""
    runs, points, n = x.shape
    if torch.compiler.is_compiling():  # vmap over a backward pass would fix the batch size in the graph
        values, backward = vjp(function, x[:, :, None].expand(-1, -1, rows, -1).flatten(1, 2), functional)
        basis = torch.eye(rows, dtype=x.dtype, device=x.device).repeat(runs, points, 1)
        return values[:, ::rows], backward(basis).reshape(runs, points, rows, n)
    if functional or not is_tall(rows, n):
        values, backward = vjp(function, x, functional)
        return values, _each_axis(backward, values).movedim(0, 2)
    with torch.enable_grad():  # the backward pass is linear in its weights, so its own backward pass goes forward
        at = x.detach().requires_grad_()
        values = function(at)
        weights = torch.ones_like(values, requires_grad=True)
        total = (values * weights).sum() + 0.0 * at.sum()
        forward = _backward(torch.autograd.grad(total, at, create_graph=True)[0], weights)
    return values.detach(), _each_axis(forward, x).movedim(0, 3)


def jacobian_of_few_rows(function: Map, x: Tensor) -> tuple[Tensor, Tensor]:
    """The outputs [points, rows] at `x` [points, n], and their Jacobians [points, rows, n], by a pass for each row."""
    with torch.enable_grad():
        at = x.detach().requires_grad_()
        values = function(at)
        totals = values.sum(0).unbind() if values.shape[1] > 1 else [values.sum()]
    slopes: list[Tensor | None] = [None] * len(totals)
    for row, total in enumerate(totals if values.requires_grad else ()):
        with in_functions():
            (slopes[row],) = torch.autograd.grad(total, at, retain_graph=row + 1 < len(totals), allow_unused=True)
    return values.detach(), torch.stack([torch.zeros_like(x) if each is None else each for each in slopes], dim=1)


def _each_axis(linear: Map, like: Tensor) -> Tensor:
    basis = torch.eye(like.shape[2], dtype=like.dtype, device=like.device)
    images: Tensor = torch.vmap(linear)(basis[:, None, None].expand(-1, *like.shape))
    return images


def _backward(output: Tensor, leaf: Tensor) -> Map:
    total = output.sum()

    def backward(weights: Tensor) -> Tensor:
        gradient = None
        if output.requires_grad:
            # Passing the weights as `grad_outputs` would import SymPy.
            with output.register_hook(lambda _: weights), in_functions():
                (gradient,) = torch.autograd.grad(total, leaf, allow_unused=True)
        return torch.zeros_like(leaf) * weights[..., :1] if gradient is None else gradient

    return backward
