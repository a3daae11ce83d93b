"""Which kind of x a function is given: tensors or NumPy arrays."""

from ...tape.reach import Reachable
from ..statement.constraints import Statement

ARRAY_LIBRARIES = {"numpy", "scipy", "pandas"}
# Tensors and arrays both have these methods, but they give different results.
DIFFERENT_METHODS = {"std", "var", "sort", "repeat", "nonzero", "transpose"}
NUMBER_TESTS = {"isinstance", "isscalar"}  # an entry of an array is a float, and that of a tensor is not
TYPE_TESTS = NUMBER_TESTS | {"type", "is_tensor", "hasattr", "__class__"}


def reach_of_all(statements: list[Statement]) -> Reachable:
    return Reachable([(each.function, each.args) for each in statements])


def is_for_arrays(statement: Statement, reach: Reachable, by_point: bool = False) -> bool:
    """Whether a function that works on both kinds gets arrays. They are much quicker if it is called `by_point`."""
    if statement.written_for == "numpy" or "torch" in reach.libraries:
        return statement.written_for == "numpy"
    suits_arrays = by_point or reach.libraries & ARRAY_LIBRARIES or reach.names & NUMBER_TESTS
    return statement.written_for == "scipy" or bool(suits_arrays and is_same_on_both_kinds(reach))


def may_take_the_other_kind(statement: Statement, reach: Reachable, takes_arrays: bool) -> bool:
    """Whether a fast path may use another kind than plain calls do. Code that uses SciPy always gets arrays."""
    if reach.names & TYPE_TESTS:
        return False
    if takes_arrays:
        return statement.written_for != "numpy" and "scipy" not in reach.libraries and is_same_on_both_kinds(reach)
    return "torch" not in reach.libraries and is_same_on_both_kinds(reach)


def is_same_on_both_kinds(reach: Reachable) -> bool:
    return not reach.names & DIFFERENT_METHODS
