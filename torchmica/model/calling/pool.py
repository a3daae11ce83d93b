"""The processes that a solve starts for itself."""

import contextlib
import functools
import os
import signal
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

from ...base.names import first_line
from . import worker
from .calls import Call


class Pool:
    def __init__(self, count: int, calls: Sequence[Call]) -> None:
        import cloudpickle
        import loky

        try:
            pickled = cloudpickle.dumps([call.portable() for call in calls])
        except Exception as error:
            raise TypeError(
                f"the functions cannot be sent to workers ({first_line(error)}); open files and connections inside "
                "them, or pass a ThreadPoolExecutor as workers"
            ) from error
        threads = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(max(loky.cpu_count() // count, 1)))}
        setup = (os.getpid(), pickled)
        self.executor = loky.ProcessPoolExecutor(count, initializer=worker.prepare, initargs=setup, env=threads)

    def submit(self, *arguments: Any) -> Future[worker.Outcome]:
        """The `arguments` are those of `worker.prepared_outcome_at`."""
        future: Future[worker.Outcome] = self.executor.submit(worker.prepared_outcome_at, *arguments)
        if hasattr(os, "killpg") and (manager := self.executor._executor_manager_thread):
            # loky's own way to end workers hangs on a machine that has neither psutil nor pgrep.
            manager.kill_workers = functools.partial(_kill, manager.processes)
        return future

    def close(self) -> None:
        self.executor.shutdown(kill_workers=True)


def _kill(processes: dict[int, Any], reason: str = "") -> None:
    """Kill each worker's process group, which includes any simulator that it has started."""
    while processes:
        pid, process = processes.popitem()
        for kill in (os.killpg, os.kill):  # one that is still starting has no group yet
            with contextlib.suppress(ProcessLookupError, PermissionError):
                kill(pid, signal.SIGKILL)
        process.join()
