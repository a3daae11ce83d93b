"""Whether a function is given tensors or NumPy arrays."""

from ...tape.reach import Reachable
from ..statement.constraints import Statement

ARRAY_LIBRARIES = {"numpy", "scipy", "pandas"}
# Methods that work on both kinds, and give other numbers.
TWO_MEANINGS = {"std", "var", "sort", "repeat", "nonzero", "transpose"}
NUMBER_TESTS = {"isinstance", "isscalar"}  # an entry of an array is a float, and that of a tensor is not
TYPE_TESTS = NUMBER_TESTS | {"type", "is_tensor", "hasattr", "__class__"}


def reach_of_all(statements: list[Statement]) -> Reachable:
    return Reachable([(each.function, each.args) for each in statements])


def is_for_arrays(statement: Statement, reach: Reachable, by_point: bool = False) -> bool:
    """Whether a function that works on both kinds gets arrays. They are much quicker if it is called `by_point`."""
    if statement.written_for == "numpy" or "torch" in reach.libraries:
        return statement.written_for == "numpy"
    suits_arrays = by_point or reach.libraries & ARRAY_LIBRARIES or reach.names & NUMBER_TESTS
    return statement.written_for == "scipy" or bool(suits_arrays and means_one_thing(reach))


def may_take_the_other_kind(statement: Statement, reach: Reachable, takes_arrays: bool) -> bool:
    """Whether a fast path may try that. A simulator that is built on SciPy keeps its arrays."""
    if reach.names & TYPE_TESTS:
        return False
    if takes_arrays:
        return statement.written_for != "numpy" and "scipy" not in reach.libraries and means_one_thing(reach)
    return "torch" not in reach.libraries and means_one_thing(reach)


def means_one_thing(reach: Reachable) -> bool:
    return not reach.names & TWO_MEANINGS


def wants_arrays(error: BaseException) -> bool:
    """Whether it is the complaint about a tensor of NumPy, or of a compiler such as Numba."""
    signs = ("invalid combination of arguments", "unexpected keyword argument", "'Tensor'", "__array")
    is_of_types = isinstance(error, (TypeError, AttributeError, DeprecationWarning))
    return "'torch.Tensor'" in str(error) or (is_of_types and any(sign in str(error) for sign in signs))


def wants_tensors(error: BaseException) -> bool:
    """Whether it is the complaint of torch code about an array."""
    return isinstance(error, (TypeError, AttributeError)) and ("numpy." in str(error) or "Tensor" in str(error))
