"""Calls far from the start may warn, or take for ever. Both guards act on the calling thread alone."""

import contextlib
import inspect
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np

from ..base.arrays import Array


class TooSlowError(BaseException):
    """A call is abandoned. No `except Exception` of the user's swallows this."""


@contextlib.contextmanager
def quiet(*categories: type[Warning]) -> Iterator[None]:
    """Ignore this thread's warnings. `catch_warnings` would silence other threads, and could leave them silent."""
    threads = {threading.get_ident()}

    class InThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            return threading.get_ident() in threads and issubclass(category, categories or Warning)

    ignored: Any = InThisThread("Ignored", (Warning,), {})
    warnings.simplefilter("ignore", ignored)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        threads.clear()  # another thread may have copied the filter
        with contextlib.suppress(ValueError):
            warnings.filters.remove(("ignore", None, ignored, None, 0))  # type: ignore[attr-defined]


def counting_frames(function: Callable[[Array], Any], x: Array, most: float) -> tuple[Any, int]:
    """The function's output, and how many calls of Python functions it made. More than `most` raise `TooSlowError`.

    That count stands in for a clock, which would not let a fit repeat. It shows when an ODE has become stiff.
    """
    count, before = 0, sys.gettrace()

    def on_call(frame: FrameType, *_: Any) -> None:
        nonlocal count
        count += 1
        # Python prints and ignores an error in a finaliser, or in a generator that it is closing.
        if count > most and not (frame.f_code.co_flags & inspect.CO_GENERATOR or frame.f_code.co_name == "__del__"):
            raise TooSlowError

    sys.settrace(on_call)
    try:
        return function(x), count
    finally:
        sys.settrace(before)
