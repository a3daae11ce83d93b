"""Every way to state a constraint, reduced to low <= function(x) <= high."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.outputs import OutputError
from ...base.system.warning import warn
from .arguments import as_float64

Function = Callable[..., Any]


class Statement(NamedTuple):
    """One of the user's functions, under the name that messages give it."""

    name: str
    function: Function
    low: Any = -math.inf
    high: Any = 0.0
    args: tuple[Any, ...] = ()
    written_for: Literal["torch", "scipy", "numpy"] = "torch"  # in one of SciPy's forms, it may still use torch
    jac: Function | None = None  # its Jacobian, which takes the same arguments
    returns_jac: bool = False  # `jac` returns the values first
    keep_feasible: Any = False  # a mask of its rows
    names: list[str] | None = None  # of its rows


class Linear:
    """The function of a `LinearConstraint`, for one point or many."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def __call__(self, x: Tensor, params: Tensor | None = None) -> Tensor:
        return x @ self.matrix.T


def read_statements(fun: Any, ineq: Any, eq: Any, constraints: Any, n: int, args: tuple[Any, ...]) -> list[Statement]:
    """The objective, followed by all constraints. Those in SciPy's forms bring their own `args`."""
    statements = [Statement("fun", fun, args=args)]
    statements += [Statement(name, item, args=args) for name, item in _items("ineq", ineq)]
    statements += [Statement(name, item, 0.0, 0.0, args) for name, item in _items("eq", eq)]
    statements += [_from_scipy(name, item, n) for name, item in _items("constraints", constraints)]
    for statement in statements:
        if not callable(statement.function):
            raise TypeError(
                f"{statement.name} must be a function of x, but got {statement.function!r:.100}; "
                "write `lambda x: ...`, and pass SciPy's constraint objects as constraints="
            )
    return statements


def _items(name: str, given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, list | tuple):
        return [(f"{name}[{index}]", item) for index, item in enumerate(given)]
    return [] if given is None else [(name, given)]


def _from_scipy(name: str, item: Any, n: int) -> Statement:
    """SciPy's classes are recognised by their fields, so that SciPy need not be installed."""
    if isinstance(item, Mapping):
        kind = str(item.get("type")).lower()
        if kind not in ("ineq", "eq") or "fun" not in item:
            raise ValueError(f"{name} needs 'type' ('ineq' or 'eq') and 'fun', but got {item!r:.200}")
        args = _read_args(item["fun"], item.get("args", ()))
        statement = Statement(name, item["fun"], 0.0, math.inf if kind == "ineq" else 0.0, args, written_for="scipy")
        return with_jac(statement, item.get("jac"))
    if not (hasattr(item, "lb") and hasattr(item, "ub")):
        raise TypeError(
            f"{name} must be a NonlinearConstraint, a LinearConstraint or a dict, but got {item!r:.100}; "
            "pass plain functions as ineq= (g <= 0) or eq= (h = 0)"
        )
    if hasattr(item, "fun"):
        if np.any(getattr(item, "keep_feasible", False)):
            warn(f"torchmica ignores keep_feasible of {name}, as it is not linear", UserWarning)
        return with_jac(Statement(name, item.fun, item.lb, item.ub, written_for="scipy"), getattr(item, "jac", None))
    dense = getattr(item, "A", torch.eye(n))  # `Bounds` has no matrix
    matrix = torch.atleast_2d(as_float64(dense.toarray() if hasattr(dense, "toarray") else dense, name))
    if matrix.shape[1] != n:
        raise ValueError(f"{name} has a matrix with {matrix.shape[1]} columns, but there are {n} variables")
    return Statement(name, Linear(matrix), item.lb, item.ub, keep_feasible=getattr(item, "keep_feasible", False))


def _read_args(function: Any, args: Any) -> tuple[Any, ...]:
    """As in SciPy, any sequence of `args` is unpacked, unless the function can take it only as one argument."""
    if isinstance(args, list | tuple):
        return tuple(args)
    if args is not None and not np.iterable(args):
        return (args,)
    unpacked = () if args is None else tuple(args)
    try:
        inspect.signature(function).bind(None, *unpacked)
    except TypeError:
        return (args,)
    except ValueError:  # some built-in functions have no signature
        pass
    return unpacked


def with_jac(statement: Statement, jac: Any) -> Statement:
    """SciPy's `jac` is a function, or True if the function returns its Jacobian too, or names a kind of difference."""
    both = statement.function
    if jac is not True or not callable(both):
        return statement._replace(jac=jac if callable(jac) else None)

    def values(*inputs: Any) -> Any:
        pair = both(*inputs)
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise OutputError(f"{statement.name} has jac=True, so it must return (value, gradient)")
        return pair[0]

    return statement._replace(function=values, jac=both, returns_jac=True)


def with_shape(statement: Statement, shape: tuple[int, ...]) -> Statement:
    """Its functions get x in that `shape`. A linear constraint's matrix has a column for each entry, row by row."""

    def shaped(function: Function) -> Function:
        return lambda x, *more: function(x.reshape((*x.shape[:-1], *shape)), *more)

    if isinstance(statement.function, Linear):
        return statement
    return statement._replace(function=shaped(statement.function), jac=statement.jac and shaped(statement.jac))


class Row(NamedTuple):
    """One row of g or h: sign * (output - offset)."""

    name: str
    output: int
    sign: float
    offset: float


def read_rows(statements: list[Statement], sizes: list[int]) -> tuple[list[Row], list[Row]]:
    """The rows of g and of h, given how many values each of the constraints' `statements` returns."""
    ineq: list[Row] = []
    eq: list[Row] = []
    output = 1
    for statement, size in zip(statements, sizes, strict=True):
        sides = [_limits(side, statement.name) for side in (statement.low, statement.high)]
        if any(len(side) not in (1, size) for side in sides):
            raise ValueError(
                f"{statement.name} returns {size} values, but has {len(sides[0])} lower "
                f"and {len(sides[1])} upper limits; give one limit or {size}"
            )
        lows, highs = (side * size if len(side) == 1 else side for side in sides)
        for index, (low, high) in enumerate(zip(lows, highs, strict=True)):
            name = f"{statement.name}[{index}]" if size > 1 else statement.name
            name = statement.names[index] if statement.names else name
            if not low <= high:
                raise ValueError(f"{name} has the limits ({low}, {high}); write lb <= ub, without NaN")
            both = math.isfinite(high - low)
            if low == high:
                eq.append(Row(name, output, 1.0, low))
            if low < high and math.isfinite(low):
                ineq.append(Row(name + " lower" * both, output, -1.0, low))
            if low < high and math.isfinite(high):
                ineq.append(Row(name + " upper" * both, output, 1.0, high))
            output += 1
    return ineq, eq


def _limits(side: Any, name: str) -> list[float]:
    return [side] if isinstance(side, float) else as_float64(side, name).flatten().tolist()
