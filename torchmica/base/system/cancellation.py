"""Places at which long work may be abandoned. Whoever started the work says when, so operators know of no clock."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import torch

_condition: ContextVar[Callable[[], bool]] = ContextVar("condition", default=lambda: False)


class Cancelled(BaseException):
    """The work is to be abandoned. No `except Exception` of the user's swallows this."""


@contextlib.contextmanager
def cancelled_when(condition: Callable[[], bool]) -> Iterator[None]:
    token = _condition.set(condition)
    try:
        yield
    finally:
        _condition.reset(token)


def never_cancelled() -> contextlib.AbstractContextManager[None]:
    return cancelled_when(lambda: False)


def stop_if_cancelled() -> None:
    if not torch.compiler.is_compiling() and _condition.get()():
        raise Cancelled
