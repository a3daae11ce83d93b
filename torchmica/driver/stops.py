"""What ends a solve from outside: the deadline, Ctrl-C, SIGTERM and exceptions."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ..base.pending import PendingCalls
from ..base.status import Status
from ..base.system.cancellation import Cancelled

SIGNAL_EXIT = 128  # a shell adds the number of the signal that ended a process
GRACE = 0.25  # seconds in which a quick cycle may still end whole
DEFAULT_HANDLERS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


@dataclass
class Stops:
    deadline: float = math.inf  # of the work at hand
    halt: Status | None = None  # set when the whole solve must end
    error: BaseException | None = None  # which the user gets, with the result attached
    signal: int = 0  # the number of the first that came
    pending: PendingCalls = field(default_factory=PendingCalls)

    def is_due(self) -> bool:
        """Whether to begin no further cycle."""
        return time.monotonic() >= self.deadline

    def is_overdue(self) -> bool:
        """Whether to abandon the cycle at hand."""
        return time.monotonic() >= self.deadline + GRACE

    def set_deadline(self, deadline: float) -> None:
        self.deadline = self.deadline if self.signal else deadline

    def caught(self, stop: BaseException) -> Status:
        """Take note of what was raised, and tell the status of the runs that it has cut short."""
        if isinstance(stop, Cancelled):
            return self.halt or Status.MAX_TIME
        self.halt = Status.INTERRUPTED if isinstance(stop, KeyboardInterrupt) else Status.ERROR
        if self.halt == Status.ERROR or self.signal:  # a second Ctrl-C is raised as usual
            self.error = self.error or stop
        return self.halt

    def usual_exception(self) -> BaseException:
        """What Python would have raised for the signal. It is for one that came before any work was done."""
        return KeyboardInterrupt() if self.signal == signal.SIGINT else SystemExit(SIGNAL_EXIT + self.signal)

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Turn Ctrl-C and SIGTERM into a stop, unless the user has handlers for them."""
        is_main = threading.current_thread() is threading.main_thread()
        ours = [number for number, usual in DEFAULT_HANDLERS.items() if is_main and signal.getsignal(number) is usual]
        try:
            for number in ours:
                signal.signal(number, self._on_signal)
            yield
        finally:
            for number in ours:
                signal.signal(number, DEFAULT_HANDLERS[number])

    def _on_signal(self, number: int, _: Any) -> None:
        """Schedulers repeat SIGTERM, so only a second Ctrl-C insists."""
        if self.signal and number == signal.SIGINT:
            raise KeyboardInterrupt
        if not self.signal:
            self.signal, self.deadline, self.halt = number, time.monotonic(), self.halt or Status.INTERRUPTED
            if self.pending.is_waiting:
                raise Cancelled
