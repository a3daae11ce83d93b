"""Why a run stopped."""

import enum


class Status(enum.IntEnum):
    """Why a solve or a run stopped. `result.runs.status` holds the codes, which are stored in files and never change.

    Attributes:
        CONVERGED, TARGET: The method's own rule, or the target, stopped it.
        MAX_CYCLES, MAX_EVALS, MAX_TIME: A limit did. The point may or may not be feasible.
        CALLBACK, INTERRUPTED, ERROR: The callback did; Ctrl-C or SIGTERM; or an exception.
        INFEASIBLE, NOT_FINITE: The own rule gave up with no feasible point, or with no finite one.
        UNBOUNDED: Feasible points keep improving without end.

    >>> import torchmica
    >>> torchmica.minimize(lambda x: x[0], [(0, 1)], max_cycles=3).status
    <Status.MAX_CYCLES: 3>
    """

    RUNNING = 0
    CONVERGED = 1
    TARGET = 2
    MAX_CYCLES = 3
    MAX_EVALS = 4
    MAX_TIME = 5
    CALLBACK = 6
    INTERRUPTED = 7
    ERROR = 8
    INFEASIBLE = 9
    NOT_FINITE = 10
    UNBOUNDED = 11

    def __str__(self) -> str:
        return self.name.lower()
