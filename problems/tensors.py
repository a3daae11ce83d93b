"""Tensor helpers that keep a problem's functions from waiting on the device."""

import functools
import operator
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor


class Table:
    """A vector or matrix of constants, copied to each device and dtype only once."""

    def __init__(self, values: Sequence[float | Sequence[float]]) -> None:
        self._values = values
        with torch.inference_mode(False):
            copies = [torch.tensor(values, dtype=dtype, device="cpu") for dtype in (torch.float32, torch.float64)]
        self._copies = {(copy.device, copy.dtype): copy for copy in copies}

    def like(self, x: Tensor) -> Tensor:
        """The constants on the device of `x`, in its dtype. The result is shared: do not write to it."""
        if torch.compiler.is_compiling():
            # The graph stores the constant itself. Reading the cache would recompile as it fills.
            return torch.tensor(self._values, dtype=x.dtype, device=x.device)
        key = (x.device, x.dtype)
        if key not in self._copies:
            # The copy outlives this call. A new thread is in no inference mode and no torch.func transform.
            with ThreadPoolExecutor(1) as pool:
                self._copies[key] = pool.submit(torch.tensor, self._values, dtype=x.dtype, device=x.device).result()
        return self._copies[key]


def product(x: Tensor) -> Tensor:
    """The product of a vector [n]. `torch.prod` would wait for the device in its backward pass."""
    while x.shape[0] % 2 == 0:
        left, right = x.chunk(2)
        x = left * right
    return functools.reduce(operator.mul, x.unbind())
