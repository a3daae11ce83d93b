"""Tensor helpers that keep a problem's functions from waiting on the device."""

import functools
import operator
from collections.abc import Sequence

import torch
from torch import Tensor


class Table:
    """A vector or matrix of constants, copied to each device and dtype only once."""

    def __init__(self, values: Sequence[float | Sequence[float]]) -> None:
        self._values = values
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, x: Tensor) -> Tensor:
        """The constants on the device of `x`, in its dtype. The result is shared: do not write to it."""
        if torch.compiler.is_compiling():
            # The graph stores the constant itself. Reading the cache would recompile as it fills.
            return torch.tensor(self._values, dtype=x.dtype, device=x.device)
        key = (x.device, x.dtype)
        return self._copies[key] if key in self._copies else self._copy(x)

    def _copy(self, x: Tensor) -> Tensor:
        # The copy outlives this call, so it must belong to neither inference mode nor a torch.func level.
        with torch.inference_mode(False), torch._C._DisableFuncTorch():
            copy = torch.tensor(self._values, dtype=x.dtype, device=x.device)
        if type(copy) is Tensor:  # a tracer's fake tensor holds no data
            self._copies[x.device, x.dtype] = copy
        return copy


def product(x: Tensor) -> Tensor:
    """The product of a vector [n]. `torch.prod` would wait for the device in its backward pass."""
    while x.shape[0] % 2 == 0:
        left, right = x.chunk(2)
        x = left * right
    return functools.reduce(operator.mul, x.unbind())
