"""Hints on memory for `torch.compile`. They change no value, and do nothing in eager mode."""

import torch
from torch import Tensor


def stored(tensor: Tensor) -> Tensor:
    """Compute `tensor` once, contiguously.

    The compiler otherwise repeats its whole expression, hashes and gathers included, for every
    element that it is broadcast to. A view by strides can only be taken of real memory.
    """
    if not torch.compiler.is_compiling():
        return tensor
    tensor = tensor.contiguous()
    return tensor.as_strided(tensor.shape, tensor.stride())


def across(x: Tensor) -> Tensor:
    """`stored`, for points [runs, points, n], with the points axis last in memory.

    A CPU's vector lanes then run across points, however small n is.
    """
    return stored(x.mT).mT if torch.compiler.is_compiling() else x
