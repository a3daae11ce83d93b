"""Whether the user's code has caught an error, and so returned another value than a plain call would."""

import contextlib
import sys
from collections.abc import Collection, Iterator
from types import FrameType
from typing import Any

import torch

from ...tape.nodes import NotRecordableError
from ...tape.reach import is_users_frame
from ..statement.constraints import Function

Site = tuple[str, int, type]  # the file and the line that an exception passed, and its class

ROUTINE = (StopIteration, GeneratorExit, ImportError, KeyError)  # ordinary code catches these, whatever x is


@contextlib.contextmanager
def noting_errors() -> Iterator[dict[Site, BaseException]]:
    """Gives the exceptions that reach the user's code on this thread, whether it catches them or not."""
    errors: dict[Site, BaseException] = {}

    def on_entry(frame: FrameType, *_: Any) -> Any:
        if not (frame.f_code.co_exceptiontable and is_users_frame(frame)):
            return None
        frame.f_trace_lines = False
        return on_event

    def on_event(frame: FrameType, event: str, raised: Any) -> Any:
        if event == "exception" and not issubclass(raised[0], ROUTINE):
            errors.setdefault((frame.f_code.co_filename, frame.f_lineno, raised[0]), raised[1])
        return on_event

    before = sys.gettrace()
    sys.settrace(on_entry)
    try:
        yield errors
    finally:
        sys.settrace(before)


class SwallowedError(NotRecordableError):
    """The user's code caught an error that a plain call does not meet."""


def without_swallowing(function: Function, usual: Collection[Site]) -> Function:
    """A `function` that raises if it has caught an error, unless that is `usual` in a plain call too."""

    def call(*inputs: Any) -> Any:
        if torch.compiler.is_compiling():
            return function(*inputs)
        with noting_errors() as errors:
            output = function(*inputs)
        for site in errors.keys() - usual:
            advice = "take out the `try`, as NaN already counts as a failed point"
            raise SwallowedError(f"an `except` that catches {type(errors[site]).__name__}", advice) from errors[site]
        return output

    return call
