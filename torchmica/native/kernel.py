"""A function of records with a run axis, compiled for any number of runs."""

import ctypes
from array import array
from collections.abc import Callable, Sequence
from typing import Any, Generic

import torch

from ..records import Record, apply, leaves
from .build import build
from .fusion import fuse
from .source import write
from .tracer import trace


class Kernel(Generic[Record]):
    """Runs must be independent. Raises `UnsupportedError` where the function cannot be compiled."""

    def __init__(self, function: Callable[..., Record], arguments: Sequence[Any]) -> None:
        program, self.example, self.sources = trace(function, arguments)
        self.source = write(fuse(program))
        self.tables = array("Q", [table.data_ptr() for table in self.source.tables])
        self.outputs = [(tensor.shape[1:], tensor.dtype) for tensor in leaves(self.example)]
        library = build(self.source.text)
        library.memory_bytes.restype = ctypes.c_long
        self.memory, self.run = library.memory_bytes(), library.run
        self.run.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_long] * 2

    def __call__(self, inputs: list[torch.Tensor]) -> Record:
        """`inputs` are the tensors of the arguments. One with k times fewer rows repeats each k times."""
        inputs = [tensor.contiguous() for tensor in inputs]
        rows = [tensor.shape[0] for tensor in inputs]
        runs, ports, outputs = max(rows), array("Q"), []
        for tensor, count in zip(inputs, rows, strict=True):
            ports.extend((tensor.data_ptr(), runs // count))
        for source, (shape, dtype) in zip(self.sources, self.outputs, strict=True):
            if source is None:
                outputs.append(torch.empty((runs, *shape), dtype=dtype, device="cpu"))
                ports.extend((outputs[-1].data_ptr(), 1))
            else:
                outputs.append(inputs[source])
        memory = torch.empty(self.memory, dtype=torch.uint8, device="cpu")  # torch aligns it to 64 bytes
        self.run(memory.data_ptr(), ports.buffer_info()[0], self.tables.buffer_info()[0], 0, runs)
        made = iter(outputs)
        return apply(lambda _: next(made), self.example)
