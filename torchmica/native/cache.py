"""The kernels of one problem, found again by what its functions do and not by who they are."""

import functools
from collections.abc import Callable, Hashable
from inspect import ismethod
from typing import Any

import torch
from torch import Tensor

from ..records import Record, leaves
from .kernel import Kernel
from .program import UnsupportedError
from .recorder import LARGEST
from .tracer import Watcher

PROBLEMS = 32  # whose kernels stay in memory


class Kernels:
    def __init__(self) -> None:
        self.known: dict[Hashable, Kernel[Any] | str] = {}  # or why there is none

    def run(self, function: Callable[..., Record], *arguments: Any) -> Record:
        """Compile at the first call with these shapes. Raises `UnsupportedError` where that cannot be done."""
        inputs = leaves(arguments)
        return self.find(function, arguments, inputs)(inputs, (inputs[0].shape[0],))

    def find(
        self, function: Callable[..., Record], arguments: tuple[Any, ...], inputs: list[Tensor] | None = None
    ) -> Kernel[Record]:
        key = identity(function), *[tuple(tensor.shape)[1:] for tensor in inputs or leaves(arguments)]
        kernel = self.known.get(key)
        if kernel is None:
            try:
                kernel = Kernel(function, arguments, self.find)
            except Exception as error:  # if it is the function's own, running it eagerly raises it again
                kernel = str(error)
            self.known[key] = kernel
        if isinstance(kernel, str):
            raise UnsupportedError(kernel)
        return kernel


def identity(function: Any) -> Hashable:
    """Equal settings are one method, though their bound functions differ. A callable object may say what it is."""
    return (function.__self__, function.__func__) if ismethod(function) else getattr(function, "identity", function)


@functools.lru_cache(PROBLEMS)
def kernels_for(problem: Hashable) -> Kernels:
    return Kernels()


def fingerprint(function: Callable[..., Tensor], *inputs: Tensor | None) -> Hashable:
    """Every operation of a call, with its constants. A kernel freezes those, so it must not outlive a change."""
    with _Log(leaves(inputs)) as log:
        result = function(*inputs)
    return *log.entries, log.name(result), *[tensor.dtype for tensor in leaves(inputs)]


class _Log(Watcher):
    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.entries: list[Hashable] = []
        self.made = {id(tensor): ((0, place), tensor) for place, tensor in enumerate(inputs)}

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.entries.append((operation, self.name((*args, *(kwargs or {}).items()))))
        if operation._schema.is_mutable and id(args[0]) not in self.made:
            raise UnsupportedError("it changes a tensor that outlives the call")
        out = operation(*args, **(kwargs or {}))
        for place, tensor in enumerate(leaves(out)):
            self.made[id(tensor)] = (len(self.entries), place), tensor
        return out

    def name(self, value: Any) -> Hashable:
        if made := self.made.get(id(value)):
            return made[0]
        if isinstance(value, (tuple, list)):
            return tuple(map(self.name, value))
        if not isinstance(value, Tensor):
            return repr(value)
        if value.numel() > LARGEST or value.layout != torch.strided or not value.is_cpu:
            raise UnsupportedError("it holds a tensor that is large, sparse or elsewhere")
        dense = value.detach().flatten().clone(memory_format=torch.contiguous_format)
        return value.dtype, value.shape, hash(dense.view(torch.uint8).numpy().tobytes())
