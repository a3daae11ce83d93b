"""What runs in a worker. It does without torch, which takes seconds to import."""

import functools
import os
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.outputs import OutputError, as_numbers, parts_of

PointCall = Callable[[Array, Array | None], Array]  # from a point and its params to one function's outputs
Outcome = list[Array] | str  # each call's outputs, or the traceback of an error that is skipped

WATCH_SECONDS = 0.2  # between checks that the solve's process is still alive
_pickled_calls = b""


def call_on_arrays(name: str, function: Callable[..., Any], args: Any, x: Array, params: Array | None) -> Array:
    """With its first three arguments bound, this is the `PointCall` of a function that takes arrays."""
    with np.errstate(all="ignore"):
        output = function(x.copy(), *(() if params is None else (params.copy(),)), *args)
    return flat_numbers(name, output)


def flat_numbers(name: str, output: Any) -> Array:
    parts = [as_numbers(name, part).ravel() for part in parts_of(output)]
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0), *parts])


def outcome_at(calls: Sequence[PointCall], skips_errors: bool, params: Array | None, x: Array) -> Outcome:
    try:
        return [call(x, params) for call in calls]
    except OutputError:
        raise
    except Exception:
        if not skips_errors:
            raise
        return traceback.format_exc()


def prepare(parent: int, pickled_calls: bytes) -> None:
    """Start a worker. The calls are sent only once, as they may hold much data. Ctrl-C is left to the solve."""
    global _pickled_calls
    _pickled_calls = pickled_calls
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "setsid"):  # so that what the functions start can be ended with the worker
        os.setsid()
    threading.Thread(target=_leave_with, args=(parent,), daemon=True).start()


def prepared_outcome_at(skips_errors: bool, params: Array | None, x: Array) -> Outcome:
    return outcome_at(_prepared_calls(), skips_errors, params, x)


@functools.cache
def _prepared_calls() -> Sequence[PointCall]:
    """They are unpickled at their first use, so that an error in doing so reaches the user."""
    calls: Sequence[PointCall] = pickle.loads(_pickled_calls)
    return calls


def _leave_with(parent: int) -> None:
    """End this worker when its parent has gone, since a solve that is killed cannot end its workers."""
    while os.getppid() == parent:
        time.sleep(WATCH_SECONDS)
    if hasattr(os, "killpg"):
        os.killpg(0, signal.SIGKILL)
    os._exit(1)
