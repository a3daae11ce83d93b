"""Calls of functions that compute in float64 or complex128, whatever they are given, as those of `linalg` do."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..complex_numbers import ENTRIES, as_nodes, as_numbers_if_constant, is_complex, is_constant, product
from ..elementwise import Rule
from ..nodes import NotRecordableError, Tape, TapeFullError, as_array, tape_of
from .dtypes import COMPLEX, FLOAT
from .operands import Operand, holds_traced, nodes_of, numbers_of
from .pandas_rules import is_pandas

LARGEST_PROBED = 4_000_000  # entries in the matrix of a linear function


class Unknown(Operand):
    """A part of a result that a tape cannot follow. Using it ends the recording."""

    def __init__(self, tape: Tape, cause: NotRecordableError) -> None:
        self.tape, self.cause = tape, cause

    def __getattr__(self, name: Any, *_: Any, **__: Any) -> Any:
        self.tape.refuse(self.cause)

    __getitem__ = __array_ufunc__ = __array_function__ = __matmul__ = __mul__ = __rmul__ = __eq__ = __getattr__

    def __bool__(self) -> bool:
        self.tape.refuse(self.cause)


def call_floating(tape: Tape, new: Callable[..., Any], rule: Rule, args: Any, keywords: dict[str, Any]) -> Any:
    """The rule gets arrays of nodes or of numbers, and settings as they are. `new` makes a stand-in.

    It may return a tuple, with an error in place of each part that it cannot give.
    """

    def operand(value: Any) -> Any:
        if isinstance(value, tuple) or (isinstance(value, list) and len({np.shape(part) for part in value}) > 1):
            return tuple(map(operand, value))
        if holds_traced(value):
            if isinstance(value, Operand) and value.ndim and value.dtype not in (FLOAT, COMPLEX):
                raise NotRecordableError(f"an array of {value.dtype} where floats are usual")  # it may keep its dtype
            return as_array(nodes_of(value, tape))
        return numbers_of(value) if isinstance(value, (list, np.ndarray)) or is_pandas(value) else value

    def result(found: Any) -> Any:
        if isinstance(found, tuple):
            return getattr(found, "_make", tuple)(map(result, found))
        if isinstance(found, (NotRecordableError, bool)):
            return found if isinstance(found, bool) else Unknown(tape, found)
        nodes = as_array(as_nodes(found, tape)).copy()[()]
        return new(nodes, COMPLEX if is_complex(nodes) else FLOAT)

    found = result(rule(*map(operand, args), **{key: operand(value) for key, value in keywords.items()}))
    tape.check_room()
    return found


def as_linear(function: Callable[..., Any]) -> Rule:
    """The rule for a library's function that is linear in its data, such as a filter.

    The library itself gives the matrix, a column for each call, so all of its settings are followed.
    """

    def rule(*args: Any, **keywords: Any) -> Any:
        given = dict(enumerate(args)) | keywords
        varying = [key for key, value in given.items() if not is_constant(value)]
        given |= {key: as_numbers_if_constant(given[key])[()] for key in varying[:-1] + varying[1:]}
        varying = [key for key in varying if not is_constant(given[key])]
        if len(varying) != 1 or is_complex(given[varying[0]]) or type(given[varying[0]]) in ENTRIES:
            raise NotRecordableError(f"{function.__name__} of more than one real array that depends on x")
        x = given[varying[0]]

        def at(numbers: Any) -> Any:
            now = given | {varying[0]: numbers.reshape(x.shape)}
            return function(*(now[k] for k in range(len(args))), **{key: now[key] for key in keywords})

        offset = at(np.zeros(x.size))
        if not isinstance(offset, (np.ndarray, float)):
            raise NotRecordableError(f"{function.__name__} with several results")
        if x.size * np.size(offset) > LARGEST_PROBED:
            raise TapeFullError
        matrix = np.stack([np.ravel(at(np.eye(1, x.size, k)) - offset) for k in range(x.size)], 1)
        trial = 3 * np.sin(np.arange(1.0, x.size + 1) ** 2)
        if not np.allclose(np.ravel(at(trial.copy()) - offset), matrix @ trial, 1e-9, 1e-9 * abs(matrix).max()):
            raise NotRecordableError(f"a use of {function.__name__} that is not linear")
        found = product(matrix, x.ravel(), is_sparse=True).reshape(np.shape(offset))
        return found + as_nodes(offset, tape_of(x)) if np.any(offset) else found

    return rule
