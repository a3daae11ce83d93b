"""The core's calls back to Python: for functions that have no tape, and to ask whether time is up."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.task import Task
from ..operators.local_search import steepest_slope
from .library import Address

VALUES, JACOBIANS, STEEPEST_SLOPES = range(3)  # `Wanted` in host/block.h
_POLL = ctypes.CFUNCTYPE(ctypes.c_int)
_EVALUATE = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 3)


class Callbacks:
    """For one call of the core. No exception can pass through it, so the first is kept in `error`."""

    def __init__(self, task: Task, is_late: Callable[[], bool]) -> None:
        """`task` has the runs whose points will be asked for."""
        self.task = task
        self.error: BaseException | None = None
        self._functions = {"poll": _POLL(self._guard(is_late)), "callback": _EVALUATE(self._guard(self._evaluate))}

    def addresses(self) -> dict[str, Address]:
        return {name: Address(ctypes.c_size_t.from_buffer(function).value) for name, function in self._functions.items()}

    def _guard(self, function: Callable[..., Any]) -> Callable[..., int]:
        def guarded(*arguments: Any) -> int:
            try:
                return bool(function(*arguments))
            except BaseException as error:
                self.error = self.error or error
                return True

        return guarded

    def _evaluate(self, wanted: int, count: int, stride: int, x_at: int, values_at: int, slopes_at: int) -> None:
        task, functions = self.task, self.task.functions
        runs, n, rows = len(task.low), task.n, functions.rows
        # The points are copied, since the functions may keep them, and the core's memory does not last.
        x = _view(x_at, n, stride)[:, :count].to(task.low.dtype, copy=True).T.unflatten(0, (runs, -1))
        values = _view(values_at, rows, stride)[:, :count].T.unflatten(0, (runs, -1))
        if wanted == VALUES:
            values.copy_(task.values(x))
        elif wanted == JACOBIANS:
            found, jacobians = functions.jacobian(x.contiguous(), task.params)
            values.copy_(found)
            _view(slopes_at, *jacobians.shape).copy_(jacobians)
        else:
            _view(slopes_at, *x.shape).copy_(steepest_slope(task, x, feasible=values[..., 0] != 0))


def _view(address: int, *shape: int) -> Tensor:
    memory = (ctypes.c_double * math.prod(shape)).from_address(address)
    return torch.from_numpy(np.frombuffer(memory).reshape(shape))
