"""Calling the functions point by point: here or in other processes, and with or without stopping at an error."""

import functools
import numbers
import os
from collections.abc import Iterator, Sequence
from typing import Any

from ..base.cancellation import stop_if_cancelled
from ..base.names import first_line
from . import worker
from .calls import Call
from .worker import Array, Outcome

USUAL_WORKERS = 8  # that are assumed behind a `map` or an executor that does not tell
PATIENCE = 0.1  # seconds that a worker is waited for, between looks at the limits


class Workers:
    """They live for one solve."""

    def __init__(self, given: Any = None, on_error: str = "raise") -> None:
        if on_error not in ("raise", "skip"):
            raise ValueError(f"on_error must be 'raise' or 'skip', but got {on_error!r}")
        self.given, self.skips_errors = _read_workers(given), on_error == "skip"
        self.errors, self.first_error = 0, ""
        self._pool: Any = None

    @property
    def count(self) -> int:
        """Of the points that can be evaluated at once."""
        if self.given is None or isinstance(self.given, int):
            return self.given or 1
        owner = getattr(self.given, "__self__", self.given)
        sizes = (getattr(owner, name, None) for name in ("_max_workers", "_processes"))
        return next((size for size in sizes if isinstance(size, int)), USUAL_WORKERS)

    @property
    def go_by_point(self) -> bool:
        """Whether they need the functions to be called so."""
        return self.given is not None or self.skips_errors

    def outputs(self, calls: Sequence[Call], x: Array, params: Array | None) -> Iterator[list[Array] | None]:
        """Those of each call, at each of `x` [k, n] in turn; or None where an error was skipped."""
        way = self._here if self.given is None else self._in_pool if isinstance(self.given, int) else self._by_map
        for outcome in way(calls, x, params) if len(x) else ():
            if isinstance(outcome, str):
                self.note_error(outcome)
            yield None if isinstance(outcome, str) else outcome

    def note_error(self, trace: str) -> None:
        self.errors, self.first_error = self.errors + 1, self.first_error or trace

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=True)

    def _here(self, calls: Sequence[Call], x: Array, params: Array | None) -> Iterator[Outcome]:
        own = [call.at_array for call in calls]
        for point in x:
            stop_if_cancelled()
            yield worker.outcome_at(own, self.skips_errors, params, point)

    def _by_map(self, calls: Sequence[Call], x: Array, params: Array | None) -> Iterator[Outcome]:
        from loky import wrap_non_picklable_objects

        work = functools.partial(worker.outcome_at, [call.portable() for call in calls], self.skips_errors, params)
        stop_if_cancelled()
        yield from getattr(self.given, "map", self.given)(wrap_non_picklable_objects(work, keep_wrapper=False), list(x))

    def _in_pool(self, calls: Sequence[Call], x: Array, params: Array | None) -> Iterator[Outcome]:
        from loky import BrokenProcessPool, wait

        self._pool = self._pool or self._start(calls)
        try:
            for future in [self._pool.submit(worker.prepared_outcome_at, self.skips_errors, params, at) for at in x]:
                while not wait([future], PATIENCE).done:
                    stop_if_cancelled()
                yield future.result()
                stop_if_cancelled()
        except BrokenProcessPool as error:
            raise RuntimeError(f"a worker died, as on a crash or for lack of memory: {first_line(error)}") from error

    def _start(self, calls: Sequence[Call]) -> Any:
        import cloudpickle
        import loky

        try:
            pickled = cloudpickle.dumps([call.portable() for call in calls])
        except Exception as error:
            raise TypeError(
                f"the functions cannot be sent to workers ({first_line(error)}); open files and connections inside "
                "them, or pass a ThreadPoolExecutor as workers"
            ) from error
        threads = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(max(loky.cpu_count() // self.count, 1)))}
        setup = (os.getpid(), pickled)
        return loky.ProcessPoolExecutor(self.count, initializer=worker.prepare, initargs=setup, env=threads)


def _read_workers(given: Any) -> Any:
    """None for this process alone."""
    if given is None or given is map or callable(given) or hasattr(given, "map"):
        return None if given is map else given
    if isinstance(given, bool) or not isinstance(given, numbers.Integral) or not (int(given) > 0 or given == -1):
        raise ValueError(
            f"workers must be a positive number, -1 for all cores, an executor or a map, but got {given!r}"
        )
    count = (os.cpu_count() or 1) if given == -1 else int(given)
    return count if count > 1 else None
