"""The core's calls back to Python: for functions that have no tape, and to ask whether the work is cancelled."""

import ctypes
import functools
import math
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.cancellation import stop_if_cancelled
from ..base.task import Task
from ..operators.local_search import steepest_slope
from .library import Address

VALUES, JACOBIANS, STEEPEST_SLOPES = range(3)  # `Wanted` in host/block.h
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)  # it returns 0, unless it has failed


class Request(ctypes.Structure):
    """As in host/block.h."""

    _fields_ = (
        *[(name, ctypes.c_int64) for name in ("wanted", "count", "stride")],
        *[(name, ctypes.c_void_p) for name in ("x", "values", "slopes")],
    )


class Callbacks:
    """For one call of the core. No exception can pass through it, so they are kept in `errors`."""

    def __init__(self, task: Task | None) -> None:
        """`task` has the runs whose points will be asked for, if any will."""
        self.errors: list[BaseException] = []
        self._poll = self._guard(lambda _: stop_if_cancelled())
        self._evaluate = self._guard(functools.partial(_evaluate, task)) if task else _CALLBACK()

    def addresses(self) -> dict[str, Address]:
        functions = {"poll": self._poll, "callback": self._evaluate}
        return {name: Address(ctypes.c_size_t.from_buffer(function).value) for name, function in functions.items()}

    def _guard(self, function: Callable[[int], None]) -> Any:
        calls = _guarded(self.errors, function)
        next(calls)
        return _CALLBACK(calls.send)


def _guarded(errors: list[BaseException], function: Callable[[int], None]) -> Generator[int, int, None]:
    """A generator wakes inside its `try`. A function would run a waiting signal's handler before it got there."""
    try:
        while True:
            function((yield 0))
    except GeneratorExit:
        return
    except BaseException as error:
        errors.append(error)
    while True:
        yield 1


def _evaluate(task: Task, address: int) -> None:
    request = Request.from_address(address)
    count, stride = request.count, request.stride
    runs, n, rows = len(task.low), task.n, task.functions.rows
    # The points are copied, since the functions may keep them, and the core's memory does not last.
    x = _view(request.x, n, stride)[:, :count].to(task.low.dtype, copy=True).T.unflatten(0, (runs, -1))
    values = _view(request.values, rows, stride)[:, :count].T.unflatten(0, (runs, -1))
    if request.wanted == VALUES:
        values.copy_(task.values(x))
    elif request.wanted == JACOBIANS:
        found, jacobians = task.functions.jacobian(x.contiguous(), task.params)
        values.copy_(found)
        _view(request.slopes, *jacobians.shape).copy_(jacobians)
    else:
        _view(request.slopes, *x.shape).copy_(steepest_slope(task, x, feasible=values[..., 0] != 0))


def _view(address: int, *shape: int) -> Tensor:
    memory = (ctypes.c_double * math.prod(shape)).from_address(address)
    return torch.from_numpy(np.frombuffer(memoryview(memory)).reshape(shape))
