"""A solve on a thread of its own, which waits whenever it needs values. Only one of the two threads runs at a time."""

import queue
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Known = Mapping[bytes, Array]  # the outputs at each point
T = TypeVar("T")


class _Line:
    """What the solve takes for an executor."""

    def __init__(self, workers: int, known: Known) -> None:
        self._max_workers, self.known, self.used = workers, known, set[bytes]()
        self.to_caller, self.to_solve = queue.SimpleQueue[Any](), queue.SimpleQueue[Known | None]()
        self.is_open = True

    def map(self, _: Any, points: list[Array]) -> Iterator[list[Array]]:
        keys = {point.tobytes(): point for point in points}
        self.used.update(key for key in keys if key in self.known)
        for point in points:
            if point.tobytes() not in self.known:
                self._ask(np.array([each for key, each in keys.items() if key not in self.known]))
            yield [self.known[point.tobytes()]]

    def _ask(self, points: Array) -> None:
        if self.is_open:
            self.to_caller.put(points)
        if not self.is_open or (known := self.to_solve.get()) is None:
            self.is_open = False
            raise KeyboardInterrupt  # which ends the solve with its result
        self.known = known

    def run(self, solve: Callable[[Any], Any]) -> None:
        try:
            self.to_caller.put(solve(self))
        except BaseException as error:
            self.to_caller.put(error)


class Conversation(Generic[T]):
    def __init__(self, solve: Callable[[Any], T], workers: int, known: Known) -> None:
        """`solve` takes an executor. It runs until it needs a point that is not `known`."""
        self._line = line = _Line(workers, known)
        thread = threading.Thread(target=line.run, args=(solve,), daemon=True)
        self._hang_up = weakref.finalize(self, _hang_up, line, thread)
        self._last: Any = None
        thread.start()
        self._latest()

    @property
    def used(self) -> set[bytes]:
        """The known points that it has asked for."""
        return self._line.used

    @property
    def has_ended(self) -> bool:
        return not isinstance(self._latest(), np.ndarray)

    @property
    def question(self) -> Array:
        """The points [k, n] that it waits for."""
        return np.asarray(self._latest())

    def go_on(self, known: Known) -> None:
        if not self.has_ended:
            self._last = None
            self._line.to_solve.put(known)
            self._latest()

    def conclude(self) -> T:
        """End the solve, if it has not ended."""
        if not self.has_ended:
            self._last = None
            self._hang_up()
        result: T = self._latest()
        return result

    def _latest(self) -> Any:
        if self._last is None:
            self._last = self._line.to_caller.get()
        if isinstance(self._last, BaseException):
            raise self._last
        return self._last


def _hang_up(line: _Line, thread: threading.Thread) -> None:
    line.to_solve.put(None)
    if thread is not threading.current_thread():
        thread.join()
