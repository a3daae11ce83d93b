"""The parts that a plan can give the default method. `driver/plan.py` chooses among them."""

import enum


class LocalSolver(enum.Enum):
    """What the searches are run by. Each value is its part of a printed plan."""

    NONE = "no local search"
    SQP = "searches by dense SQP"
    SQP_AND_INTERIOR_POINT = "searches by dense SQP, which an interior-point method finishes"
    TRUST_REGION = "searches by dense SQP in a trust region"
    INTERIOR_POINT = "searches by a sparse interior-point method"
    AUGMENTED_LAGRANGIAN = "searches by an augmented Lagrangian with L-BFGS"

    @property
    def is_dense(self) -> bool:
        """Whether each search keeps an n by n matrix, and goes on over many cycles. The others run to their end."""
        return self not in (LocalSolver.INTERIOR_POINT, LocalSolver.AUGMENTED_LAGRANGIAN)


class IntegerStrategy(enum.Flag):
    """What moves the integers, beside the rounding of countries."""

    NONE = 0
    DIVES = enum.auto()  # on the linearised problem
    NEIGHBOURS = enum.auto()  # of the best point, where all variables are integers
    BRANCHING = enum.auto()  # on a tape's values between whole numbers
