"""Functions that give NaN where they would raise an arithmetic or domain error.

Workers import it, so it does without torch.
"""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .names import first_line
from .outputs import OutputError, Values, parts_of

Function = Callable[..., Any]


def is_domain_error(error: Exception) -> bool:
    """`math`, NumPy's `LinAlgError` and SciPy's root finders all raise a ValueError. torch has a class of its own."""
    is_numerical = isinstance(error, ArithmeticError | ValueError) or type(error).__name__.endswith("LinAlgError")
    return is_numerical and not isinstance(error, OutputError)


class FirstError:
    """The first error that was skipped. A worker has only a copy of this object, so it also writes to a `file`."""

    def __init__(self, file: Path | None) -> None:
        self.file, self.text = file, ""

    def note(self, name: str, x: NDArray[Any], error: Exception) -> None:
        if self.text:
            return
        point = np.array2string(x, threshold=8, precision=6, separator=", ")
        self.text = f"{name} raised {type(error).__name__} ({first_line(error)}) at x = {point}"
        if self.file:
            with contextlib.suppress(OSError), self.file.open("x", encoding="utf-8") as stream:
                stream.write(self.text)

    def read(self) -> str:
        return self.file.read_text(encoding="utf-8") if self.file and self.file.exists() else self.text


def each_part(change: Function, output: Any) -> Any:
    """What a function returned, with `change` applied to each number or array in it."""
    if isinstance(output, Values):
        return Values._make(None if part is None else each_part(change, part) for part in output)
    return [change(part) for part in output] if isinstance(output, list | tuple) else change(output)


def guarded(name: str, function: Function, example: Any, first: FirstError, x0: bytes, at_x0: Any = None) -> Function:
    """A `function` of one point that gives NaN, in the shape of its `example` output, for a domain error.

    An error at `x0` is raised. If the output `at_x0` is known, that call is not paid for again. It is a closure
    because the recorder looks into those, and must see all that `function` can reach.
    """

    def call(x: Any, *args: Any) -> Any:
        if not _is_plain(x):
            return function(x, *args)
        point = x.copy()  # the function may write to x
        is_x0 = point.tobytes() == x0
        if is_x0 and at_x0 is not None:
            return each_part(np.copy, at_x0)
        try:
            output = function(x, *args)
            if type(output) is complex:  # Python's own answer to (-1.0) ** 0.5
                raise ValueError("the value is not a real number")
        except Exception as error:
            if is_x0 or not is_domain_error(error):
                raise
            first.note(name, point, error)
            return each_part(lambda part: np.full(np.shape(part), np.nan), example)
        return output

    return call


def guarded_batch(name: str, function: Function, size: int, first: FirstError) -> Function:
    """The same for a `function` of [points, n] with `size` values at each. A failed batch is tried point by point."""

    def call(x: Any, *args: Any) -> Any:
        if not _is_plain(x):
            return function(x, *args)
        try:
            return function(x.copy(), *args)
        except Exception as error:
            if not is_domain_error(error):
                raise
            if len(x) == 1:
                first.note(name, x[0], error)
                return np.full((1, size), np.nan)
            rows = np.array([np.concatenate(parts_of(call(point[None], *args)), axis=None) for point in x])
            if np.isfinite(rows).all():  # no point is at fault, so the function is not truly vectorized
                raise
            return rows

    return call


def _is_plain(x: Any) -> bool:
    """The errors of a stand-in tell the recorder what a tape cannot hold, so they must pass."""
    return type(x) is np.ndarray and x.dtype.kind == "f"
