"""Whether a function is given tensors or NumPy arrays."""

from typing import Literal

from ..tape.reach import Reachable
from .constraints import Statement

Kind = Literal["tensors", "arrays"]

ARRAY_LIBRARIES = {"numpy", "scipy", "pandas"}
TWO_MEANINGS = {"std", "var", "sort"}  # methods that work on both kinds, and give other numbers


def reach_of_all(statements: list[Statement]) -> Reachable:
    return Reachable([(each.function, each.args) for each in statements])


def kinds_to_record(statement: Statement, reach: Reachable, by_point: bool, has_params: bool) -> tuple[Kind, ...]:
    """In the order to try them."""
    if statement.written_for == "numpy":
        return ("arrays",)
    if "torch" in reach.libraries and not reach.libraries & ARRAY_LIBRARIES:
        return ("tensors",)
    if is_for_arrays(statement, reach, by_point) and (statement.written_for == "scipy" or not has_params):
        return ("arrays", "tensors")
    return ("tensors", "arrays")  # only those give a derivative with respect to params


def is_for_arrays(statement: Statement, reach: Reachable, by_point: bool = False) -> bool:
    """Whether a function that works on both kinds, but only point by point, gets arrays."""
    if statement.written_for == "numpy" or "torch" in reach.libraries:
        return statement.written_for == "numpy"
    return statement.written_for == "scipy" or bool(
        (by_point or reach.libraries & ARRAY_LIBRARIES) and means_one_thing(reach)
    )


def may_take_the_other_kind(statement: Statement, reach: Reachable, takes_arrays: bool, obstacle: str) -> bool:
    """Whether to try that, once a tape has met the `obstacle`. A simulator that is built on SciPy keeps its arrays."""
    if takes_arrays:
        return statement.written_for == "torch" and means_one_thing(reach) and "scipy" not in reach.libraries
    return "torch" not in reach.libraries and (means_one_thing(reach) or "(array)" in obstacle)


def means_one_thing(reach: Reachable) -> bool:
    return not reach.names & TWO_MEANINGS


def wants_arrays(error: Exception) -> bool:
    """Whether it is NumPy's complaint about a tensor."""
    signs = ("invalid combination of arguments", "unexpected keyword argument", "'Tensor'", "__array")
    return isinstance(error, (TypeError, AttributeError, DeprecationWarning)) and any(s in str(error) for s in signs)


def wants_tensors(error: Exception) -> bool:
    """Whether it is the complaint of torch code about an array."""
    return isinstance(error, (TypeError, AttributeError)) and ("numpy." in str(error) or "Tensor" in str(error))
