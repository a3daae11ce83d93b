"""The time that a solve spends in the user's functions and in their backward passes. It is only reported."""

import contextlib
import contextvars
import time
from collections.abc import Iterator

import torch


class Stopwatch:
    """It runs within a `with` block, and blocks may be nested."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._start = 0.0, 0, 0.0

    def __enter__(self) -> None:
        self._start = self._start if self._depth else time.monotonic()
        self._depth += 1

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        self.seconds += 0.0 if self._depth else time.monotonic() - self._start

    @contextlib.contextmanager
    def timing_functions(self) -> Iterator[None]:
        """Within the block, this thread's calls of the user's functions go on this stopwatch."""
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)


_CURRENT = contextvars.ContextVar[Stopwatch | None]("stopwatch", default=None)


def in_functions() -> contextlib.AbstractContextManager[None]:
    """Surrounds work that is the user's own."""
    return (None if torch.compiler.is_compiling() else _CURRENT.get()) or contextlib.nullcontext()
