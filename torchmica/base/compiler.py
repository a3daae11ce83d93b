"""How functions are compiled, and hints on memory that change no value and do nothing in eager mode."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


@functools.cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """One whole graph, static but for the axes that the caller marks."""
    # Checking every gathered index and every stride takes as long as the work on small tensors.
    options: dict[str, Any] = {"assert_indirect_indexing": False, "size_asserts": False}
    return torch.compile(function, fullgraph=True, dynamic=False, options=options)


def dynamic(tensor: Tensor, *axes: int) -> Tensor:
    """Mark axes whose size may change without a new compilation."""
    torch._dynamo.maybe_mark_dynamic(tensor, list(axes))
    return tensor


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
