"""Calling the functions point by point: here or in other processes, and with or without stopping at an error."""

import functools
import numbers
import queue
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

from ...base.arrays import Array
from ...base.names import first_line
from ...base.system.cancellation import stop_if_cancelled
from . import worker
from .calls import Call
from .pool import Pool
from .worker import Outcome

USUAL_WORKERS = 8  # assumed for a `map` or an executor that does not give its size
POLL_SECONDS = 0.1  # while waiting for the workers, the limits are checked this often

Finished = tuple[int, Outcome]  # a point's index, and its outcome
Inbox = queue.SimpleQueue[tuple[int, Outcome | BaseException]]


class Workers:
    """Whatever evaluates the points of one solve: this process, a pool of processes, or the user's executor."""

    def __init__(self, given: Any = None, on_error: str = "raise", has_deadline: bool = False) -> None:
        if on_error not in ("raise", "skip"):
            raise ValueError(f"on_error must be 'raise' or 'skip', but got {on_error!r}")
        self.given, self.skips_errors = _read_workers(given), on_error == "skip"
        self.errors, self.first_error = 0, ""
        self.has_deadline = has_deadline
        self._pool: Pool | None = None

    @property
    def count(self) -> int:
        """How many points can be evaluated at once."""
        if self.given is None or isinstance(self.given, int):
            return self.given or 1
        owner = getattr(self.given, "__self__", self.given)
        sizes = (getattr(owner, name, None) for name in ("_max_workers", "_processes"))
        return next((size for size in sizes if isinstance(size, int)), USUAL_WORKERS)

    @property
    def go_by_point(self) -> bool:
        """Whether the functions must be called point by point, for workers or to skip errors."""
        return self.given is not None or self.skips_errors

    def outputs(
        self, calls: Sequence[Call], x: Array, params: Array | None
    ) -> Iterator[tuple[int, list[Array] | None]]:
        """Yield each finished point's index in `x` [k, n], with each call's outputs, or None for a skipped error."""
        way = self._here if self.given is None else self._in_pool if isinstance(self.given, int) else self._by_executor
        for place, outcome in way(calls, x, params) if len(x) else ():
            if isinstance(outcome, str):
                self.note_error(outcome)
            yield place, None if isinstance(outcome, str) else outcome

    def note_error(self, trace: str) -> None:
        self.errors, self.first_error = self.errors + 1, self.first_error or trace

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool:
            pool.close()

    def _here(self, calls: Sequence[Call], x: Array, params: Array | None) -> Iterator[Finished]:
        own = [call.at_array for call in calls]
        for place, point in enumerate(x):
            stop_if_cancelled()
            yield place, worker.outcome_at(own, self.skips_errors, params, point)

    def _in_pool(self, calls: Sequence[Call], x: Array, params: Array | None) -> Iterator[Finished]:
        stop_if_cancelled()
        self._pool, inbox = self._pool or Pool(self.count, calls), Inbox()
        try:
            for place, point in enumerate(x):
                _deliver(self._pool.submit(self.skips_errors, params, point), place, inbox)
            yield from _as_finished(inbox, len(x))
        except BaseException as error:
            self.close()  # so that no later call waits behind one that hangs
            if isinstance(error, BrokenExecutor):
                cause = first_line(error)
                raise RuntimeError(f"a worker died, as on a crash or for lack of memory: {cause}") from error
            raise

    def _by_executor(self, calls: Sequence[Call], x: Array, params: Array | None) -> Iterator[Finished]:
        from loky import wrap_non_picklable_objects

        work: Any = functools.partial(worker.outcome_at, [call.portable() for call in calls], self.skips_errors, params)
        work, inbox, futures = wrap_non_picklable_objects(work, keep_wrapper=False), Inbox(), []
        is_method = getattr(self.given, "__name__", "") in ("map", "imap", "imap_unordered")
        owner = getattr(self.given, "__self__", self.given) if is_method else self.given
        stop_if_cancelled()
        try:
            if hasattr(owner, "submit"):
                for place, point in enumerate(x):
                    futures.append(_deliver(owner.submit(work, point), place, inbox))
            elif hasattr(owner, "apply_async"):
                for place, point in enumerate(x):
                    put = functools.partial(lambda place, outcome: inbox.put((place, outcome)), place)
                    owner.apply_async(work, (point,), callback=put, error_callback=put)
            else:
                mapped = functools.partial(getattr(self.given, "map", self.given), work, list(x))
                if not self.has_deadline:
                    yield from enumerate(mapped())
                    return
                threading.Thread(target=_map_into, args=(inbox, mapped), daemon=True).start()
            yield from _as_finished(inbox, len(x))
        finally:
            for future in futures:
                future.cancel()


def _deliver(future: Any, place: int, inbox: Inbox) -> Any:
    def put(done: Any) -> None:
        try:
            inbox.put((place, done.result()))
        except BaseException as error:
            inbox.put((place, error))

    future.add_done_callback(put)
    return future


def _map_into(inbox: Inbox, mapped: Callable[[], Iterator[Outcome]]) -> None:
    """Run the `map` on a thread of its own, since waiting for a `map` has no timeout."""
    try:
        for finished in enumerate(mapped()):
            inbox.put(finished)
    except BaseException as error:
        inbox.put((-1, error))


def _as_finished(inbox: Inbox, count: int) -> Generator[Finished, None, None]:
    """Yield `count` outcomes. If an error or a stop ends the wait, first yield those that have already arrived."""
    try:
        while count:
            stop_if_cancelled()
            try:
                place, outcome = inbox.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            if isinstance(outcome, BaseException):
                raise outcome
            count -= 1
            yield place, outcome
    except GeneratorExit:
        raise
    except BaseException:
        while not inbox.empty():
            place, outcome = inbox.get()
            if not isinstance(outcome, BaseException):
                yield place, outcome
        raise


def _read_workers(given: Any) -> Any:
    """The `workers` argument, checked. None means this process alone."""
    if given is None or callable(given) or hasattr(given, "map"):
        return None if given is map else given
    if isinstance(given, bool) or not isinstance(given, numbers.Integral) or not (int(given) > 0 or given == -1):
        raise ValueError(
            f"workers must be a positive number, -1 for all cores, an executor or a map, but got {given!r}"
        )
    if given == -1:
        from loky import cpu_count  # which heeds the affinity, and a container's quota

        given = cpu_count()
    return int(given) if given > 1 else None
