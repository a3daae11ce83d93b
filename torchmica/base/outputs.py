"""What the user's functions may return. Workers import it, so it does without torch."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class OutputError(ValueError):
    """A function returned something that cannot be read without guessing."""


class Values(NamedTuple):
    """What `fun` may return, so that one simulation gives the objective and the constraints.

    Args:
        fun: The objective, a number.
        ineq, eq: The values of g <= 0 and of h = 0: each a number, a vector or a list.

    Returns:
        A named tuple, for `fun` to return at every point.

    >>> import torchmica
    >>> def simulate(x):
    ...     area = x[0] * x[1]
    ...     return torchmica.Values(fun=x[0] + x[1], ineq=4 - area)
    >>> round(torchmica.minimize(simulate, [(0, 5), (0, 5)], seed=0).fun, 6)
    4.0
    """

    fun: Any
    ineq: Any = None
    eq: Any = None


def parts_of(output: Any) -> list[Any]:
    """The numbers and arrays in what a function returned."""
    if isinstance(output, Values):
        return [output.fun] + [part for group in output[1:] if group is not None for part in parts_of(group)]
    return list(output) if isinstance(output, (list, tuple)) else [output]


def as_numbers(name: str, part: Any) -> NDArray[Any]:
    """One part of what the function of that `name` returned."""
    array = np.array(part.detach().cpu().numpy() if hasattr(part, "requires_grad") else part)
    if array.dtype.kind not in "iuf":
        raise not_numbers(name, array.dtype.kind, part)
    return array


def not_numbers(name: str, kind: str, part: Any) -> OutputError:
    """The error for an output that holds no real numbers. `kind` is NumPy's letter for its dtype."""
    if kind == "b":
        return OutputError(
            f"{name} returned booleans, which give no distance to the boundary; "
            "return a number, such as `x[0] - 1` in place of `x[0] <= 1`"
        )
    if kind == "c":
        return OutputError(f"{name} returned complex numbers; return real ones")
    return OutputError(f"{name} returned {part!r:.100}; return a number or a tensor")
