"""The kernels of one problem, found again by what its functions do and not by who they are."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from ..records import Record, leaves
from .kernel import Kernel
from .program import UnsupportedError
from .recorder import LARGEST
from .tracer import Watcher, tracing

PROBLEMS = 32  # whose kernels stay in memory


class Kernels:
    def __init__(self) -> None:
        self.known: dict[Hashable, Kernel[Any] | str] = {}  # or why there is none

    @property
    def any(self) -> bool:
        return not all(isinstance(kernel, str) for kernel in self.known.values())

    def run(self, function: Callable[..., Record], *arguments: Any) -> Record:
        """Compile at the first call with these shapes. Raises `UnsupportedError` where that cannot be done."""
        if tracing():
            return function(*arguments)
        inputs = leaves(arguments)
        # Equal settings are one method, though their bound functions differ.
        owner = getattr(function, "__self__", None), getattr(function, "__func__", function)
        key = owner, tuple((tensor.shape[1:], tensor.dtype) for tensor in inputs)
        if key not in self.known:
            try:
                self.known[key] = Kernel(function, arguments)
            except UnsupportedError as error:
                self.known[key] = str(error)
        kernel = self.known[key]
        if isinstance(kernel, str):
            raise UnsupportedError(kernel)
        result: Record = kernel(inputs)
        return result


@functools.lru_cache(PROBLEMS)
def kernels_for(identity: Hashable) -> Kernels:
    return Kernels()


def fingerprint(function: Callable[..., Tensor], *inputs: Tensor | None) -> Hashable:
    """Every operation of a call, with its constants. A kernel freezes those, so it must not outlive a change."""
    with _Log(leaves(inputs)) as log:
        result = function(*inputs)
    return *log.entries, log.name(result)


class _Log(Watcher):
    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.entries: list[Hashable] = []
        self.made = {id(tensor): ((0, place), tensor) for place, tensor in enumerate(inputs)}

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.entries.append((operation, self.name((*args, *(kwargs or {}).items()))))
        out = operation(*args, **(kwargs or {}))
        for place, tensor in enumerate(leaves(out)):
            self.made[id(tensor)] = (len(self.entries), place), tensor
        return out

    def name(self, value: Any) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(map(self.name, value))
        if not isinstance(value, Tensor):
            return repr(value)
        if id(value) in self.made:
            return self.made[id(value)][0]
        if value.numel() > LARGEST or value.layout != torch.strided:
            raise UnsupportedError("it holds a large or sparse tensor")
        return value.dtype, value.shape, hash(value.detach().contiguous().flatten().view(torch.uint8).numpy().tobytes())
