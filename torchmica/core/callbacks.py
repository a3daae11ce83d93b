"""The core's calls back to Python: for functions that have no tape, and to ask whether time is up."""

import ctypes
import functools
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
    """For one call of the core. No exception can pass through it, so they are kept in `errors`."""

    def __init__(self, is_late: Callable[[], bool], task: Task | None) -> None:
        """`task` has the runs whose points will be asked for, if any will."""
        self.errors: list[BaseException] = []
        self._poll = _POLL(functools.partial(_guarded, self.errors, is_late))
        self._evaluate = _EVALUATE(functools.partial(_guarded, self.errors, _evaluate, task)) if task else _EVALUATE()

    def addresses(self) -> dict[str, Address]:
        functions = {"poll": self._poll, "callback": self._evaluate}
        return {name: Address(ctypes.c_size_t.from_buffer(function).value) for name, function in functions.items()}


def _guarded(errors: list[BaseException], function: Callable[..., Any], *arguments: Any) -> bool:
    try:
        return bool(function(*arguments))
    except BaseException as error:
        errors.append(error)
        return True


def _evaluate(task: Task, wanted: int, count: int, stride: int, x_at: int, values_at: int, slopes_at: int) -> None:
    runs, n, rows = len(task.low), task.n, task.functions.rows
    # The points are copied, since the functions may keep them, and the core's memory does not last.
    x = _view(x_at, n, stride)[:, :count].to(task.low.dtype, copy=True).T.unflatten(0, (runs, -1))
    values = _view(values_at, rows, stride)[:, :count].T.unflatten(0, (runs, -1))
    if wanted == VALUES:
        values.copy_(task.values(x))
    elif wanted == JACOBIANS:
        found, jacobians = task.functions.jacobian(x.contiguous(), task.params)
        values.copy_(found)
        _view(slopes_at, *jacobians.shape).copy_(jacobians)
    else:
        _view(slopes_at, *x.shape).copy_(steepest_slope(task, x, feasible=values[..., 0] != 0))


def _view(address: int, *shape: int) -> Tensor:
    memory = (ctypes.c_double * math.prod(shape)).from_address(address)
    return torch.from_numpy(np.frombuffer(memoryview(memory)).reshape(shape))
