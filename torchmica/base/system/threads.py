"""Torch's number of CPU threads, for the calling thread alone."""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    if count != before:
        _set_threads(count)
    try:
        yield
    finally:
        if torch.get_num_threads() != before:
            _set_threads(before)


@contextlib.contextmanager
def own_modes(threads: int) -> Iterator[None]:
    """Solve the same way whatever mode the caller is in. One thread is also what lets a forked child go on."""
    with torch_threads(threads), torch.inference_mode(False), torch.no_grad():
        yield


def _set_threads(count: int) -> None:
    """`torch.set_num_threads` would also set the number for every thread that is yet to use torch."""
    for setter in _local_setters():
        setter(count)
    if torch.get_num_threads() != count:  # this torch is built without OpenMP
        torch.set_num_threads(count)


@functools.cache
def _local_setters() -> list[Callable[[int], object]]:
    return list(filter(None, map(torch_symbol, ("omp_set_num_threads", "MKL_Set_Num_Threads_Local"))))


def torch_symbol(name: str) -> Any:
    """A C function of torch's or of a library that it links, or None."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name, None)
    except OSError:
        return None
