"""Whose an exception is: the user's own, or that of a way of calling which does not suit the function."""

import dis

from ..tape.reach import is_users_frame

OF_THE_ARGUMENT = (TypeError, NotImplementedError, AssertionError)  # what a function raises for the wrong kind of x


def is_of_dtypes(error: Exception) -> bool:
    """Whether torch has met float32 constants. The solve then follows them, and must not turn to arrays."""
    return isinstance(error, RuntimeError) and "double" in str(error).lower()


def is_deliberate(error: Exception) -> bool:
    """Whether the user's code raised it by itself, and not on being given something that it cannot handle."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None or error.__context__ or isinstance(error, OF_THE_ARGUMENT) or not is_users_frame(last.tb_frame):
        return False
    raised = last.tb_frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]
    return raised or isinstance(error, ArithmeticError | OSError)
