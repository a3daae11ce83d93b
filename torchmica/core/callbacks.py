"""The core's calls back to Python: for functions that have no tape, and to ask whether the work is cancelled."""

import ctypes
import enum
import functools
import math
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..base.system.cancellation import stop_if_cancelled
from ..model.task import Task
from ..operators.local_search import steepest_slope
from .library import Address, CallbackError, Core, Packed, pack

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)  # it returns 0, unless it has failed


class Wanted(enum.IntEnum):
    """What a call back asks for."""

    VALUES = 0
    JACOBIANS = 1
    STEEPEST_SLOPES = 2


VALUES, JACOBIANS, STEEPEST_SLOPES = Wanted


class Request(ctypes.Structure):
    """As in host/block.h."""

    _fields_ = (
        *[(name, ctypes.c_int64) for name in ("wanted", "count", "stride")],
        *[(name, ctypes.c_void_p) for name in ("x", "values", "slopes")],
    )


class Callbacks:
    """No exception can pass through the core, so the first is kept, and ends that call and any later one."""

    def __init__(self, answer: Callable[[Request], None] | None = None) -> None:
        self._errors: list[BaseException] = []
        self._functions = {
            "poll": self._guard(lambda _: stop_if_cancelled()),
            "callback": self._guard(lambda address: answer(Request.from_address(address))) if answer else _CALLBACK(),
        }
        places = {name: ctypes.c_size_t.from_buffer(function).value for name, function in self._functions.items()}
        self._addresses = pack({name: Address(place) for name, place in places.items()})

    def call(self, core: Core, entry: str, *parts: Packed) -> None:
        try:
            core.call(entry, self._addresses, *parts)
        except CallbackError:
            assert self._errors
        if self._errors:
            raise self._errors[0]

    def _guard(self, function: Callable[[int], None]) -> Any:
        calls = _guarded(self._errors, function)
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


def answer_by_task(task: Task, request: Request) -> None:
    """`task` has the runs whose points are asked for."""
    count, stride = request.count, request.stride
    runs, n, rows = len(task.low), task.n, task.model.rows
    # The points are copied, since the functions may keep them, and the core's memory does not last.
    # NumPy does that in a fraction of torch's time.
    real = np.float64 if task.low.dtype == torch.float64 else np.float32
    points = view(request.x, n, stride)[:, :count].T.astype(real, order="C" if request.wanted == JACOBIANS else "F")
    x = torch.from_numpy(points.reshape(runs, -1, n))
    values = view(request.values, rows, stride)[:, :count].T.reshape(runs, -1, rows)
    if request.wanted == VALUES:
        values[:] = task.values(x).numpy(force=True)
        return
    if request.wanted == JACOBIANS:
        found, slopes = task.model.jacobian(x, task.params)
        values[:] = found.numpy(force=True)
    else:
        slopes = steepest_slope(task, x, feasible=torch.from_numpy(values[..., 0] != 0))
    view(request.slopes, *slopes.shape)[:] = slopes.numpy(force=True)


def view(address: int, *shape: int) -> NDArray[np.float64]:
    return np.frombuffer(_doubles(math.prod(shape)).from_address(address)).reshape(shape)


@functools.lru_cache
def _doubles(count: int) -> Any:
    """ctypes forgets an array's type once it is out of use, and making it again is slow."""
    return ctypes.c_double * count
