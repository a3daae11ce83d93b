"""A function of records with a run axis, compiled for any number of runs."""

import ctypes
import math
from array import array
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic

import torch
from torch import Tensor

from ..records import Record, apply, leaves
from .build import build
from .fusion import fuse
from .source import write
from .tracer import Find, trace

WIDEST = 64  # bytes in a vector, and the alignment of torch's memory


class Kernel(Generic[Record]):
    """Runs must be independent. Raises `UnsupportedError` where the function cannot be compiled."""

    def __init__(self, function: Callable[..., Record], arguments: tuple[Any, ...], find: Find) -> None:
        first = apply(lambda tensor: tensor[:1].clone(memory_format=torch.contiguous_format), arguments)
        program, self.example, self.sources = trace(function, first, find)
        text, self.constants, self.memory = write(fuse(program))
        self.tables = array("Q", map(Tensor.data_ptr, self.constants))
        self.written = [
            (tensor.new_empty, tuple(tensor.shape))
            for tensor, source in zip(leaves(self.example), self.sources, strict=True)
            if source is None
        ]
        self.run = build(text).run
        self.run.argtypes, self.run.restype = [ctypes.c_void_p] * 3 + [ctypes.c_long] * 4, None
        self.addresses = ctypes.cast(self.run, ctypes.c_void_p).value, self.tables.buffer_info()[0]

    def __call__(self, inputs: list[Tensor], batch: tuple[int, ...], shared: int = 0) -> Record:
        """`inputs` are the tensors of the arguments, and `batch` their leading axes, which go into the lanes.

        The first `shared` inputs have only the first of those axes.
        """
        dense = list(map(Tensor.contiguous, inputs))
        written = [empty(batch + shape[len(batch) :]) for empty, shape in self.written]
        ports = array("Q", map(Tensor.data_ptr, dense + written))

        def run(rows: range) -> None:
            memory = torch.empty(self.memory * WIDEST, dtype=torch.uint8, device="cpu")
            addresses = memory.data_ptr(), ports.buffer_info()[0], self.addresses[1]
            self.run(*addresses, rows.start, rows.stop, shared, math.prod(batch[1:]))

        _share_out(run, math.prod(batch))
        fresh = iter(written)
        outputs = iter([next(fresh) if source is None else inputs[source] for source in self.sources])
        return apply(lambda _: next(outputs), self.example)


def _share_out(run: Callable[[range], None], rows: int) -> None:
    """Whole blocks go to each of torch's threads. Python's lock is released while they run."""
    size = WIDEST // 8 * math.ceil(rows / (WIDEST // 8 * torch.get_num_threads()))
    if size >= rows:
        run(range(rows))
        return
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(run, [range(rows)[first : first + size] for first in range(0, rows, size)]))
