"""Whose an exception is, the user's own or that of a way of calling, and whether the user's code swallowed one."""

import contextlib
import dis
import sys
from collections.abc import Collection, Iterator
from types import FrameType
from typing import Any

import torch

from ...tape.nodes import NotRecordableError
from ...tape.reach import is_users_frame
from ..statement.constraints import Function

Site = tuple[str, int, type]  # the file and the line that an exception passed, and its class

OF_THE_ARGUMENT = (TypeError, NotImplementedError, AssertionError)  # what a function raises for the wrong kind of x
ROUTINE = (StopIteration, GeneratorExit, ImportError, KeyError)  # which steer ordinary code, whatever x is


def is_of_dtypes(error: BaseException) -> bool:
    """Whether torch has met float32 constants. The solve then follows them, and must not turn to arrays."""
    text = str(error).lower()
    return isinstance(error, RuntimeError | ValueError) and ("double" in text or "torch.float64" in text)


def is_of_autograd(error: BaseException) -> bool:
    """Whether torch wants autograd to be on where it is off, or the other way round."""
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in ("require grad", "requires grad"))


def complains_of_inference_mode(error: BaseException) -> bool:
    """Whether autograd has met constants that were made under `torch.inference_mode`."""
    return "Inference tensors" in str(error)


def complains_of_cpu(error: BaseException | None) -> bool:
    """Whether torch has met tensors on the CPU and on another device."""
    return "device" in str(error).lower() and "cpu" in str(error).lower()


def is_deliberate(error: Exception) -> bool:
    """Whether the user's code raised it by itself, and not on being given something that it cannot handle."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None or error.__context__ or isinstance(error, OF_THE_ARGUMENT) or not is_users_frame(last.tb_frame):
        return False
    raised = last.tb_frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]
    return raised or isinstance(error, ArithmeticError | OSError)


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
    """The user's code caught an error, and so returned another value than a plain call would."""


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
