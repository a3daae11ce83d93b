"""Points at which a plain call raises, as for a singular matrix. A tape cannot raise, so it gives NaN there."""

import inspect
import math

from .elementwise import where
from .nodes import Node, Nodes, NotRecordableError, Tape, as_array, tape_of
from .reach import is_users_frame


def fail_where(condition: Nodes, name: str) -> None:
    """The function of that `name` raises where any entry of the `condition` is not 0."""
    if as_array(condition).size:
        if (tape := tape_of(condition)).may_catch and _is_within_a_handler():
            check_uncaught(tape, name)
        tape.failures.extend(as_array(condition).flat)


def check_uncaught(tape: Tape, name: str) -> None:
    """An `except` would turn the error into a value, which the recording has not seen."""
    if tape.may_catch:
        advice = "take out the `try`; on a tape, a point at which the call would raise counts as failed"
        tape.refuse(NotRecordableError(f"{name} in a function that may catch its error", advice))


def _is_within_a_handler() -> bool:
    """Whether a function of the user's that is now running, within the recorded call, has a `try` or a `with`."""
    frame = inspect.currentframe()
    while frame and not str(frame.f_globals.get("__name__")).startswith("torchmica.model"):
        if frame.f_code.co_exceptiontable and is_users_frame(frame):
            return True
        frame = frame.f_back
    return False


def with_failures(tape: Tape, outputs: list[Node]) -> list[Node]:
    """The first output becomes NaN where the call raises, even if nothing has used what failed."""
    if not (tape.failures and outputs):
        return outputs
    return [outputs[0] + where(as_array(tape.failures).sum(), math.nan, 0.0), *outputs[1:]]
