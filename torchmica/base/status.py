"""Why a run stopped."""

import enum


class Status(enum.IntEnum):
    """The codes are stored in files, so they never change."""

    RUNNING = 0
    CONVERGED = 1  # by the method's own rule
    TARGET = 2
    MAX_CYCLES = 3
    MAX_EVALS = 4
    MAX_TIME = 5
    CALLBACK = 6
    INTERRUPTED = 7
    ERROR = 8  # the user's function raised
    INFEASIBLE = 9  # the method gave up without a feasible point
    NOT_FINITE = 10  # every point tried gave NaN or infinity
    UNBOUNDED = 11

    def __str__(self) -> str:
        return self.name.lower()
