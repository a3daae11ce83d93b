"""Which nodes are finite at every point, unless a sum or a product overflows.

Libraries have special cases for NaN and infinity. A tape leaves them out where they cannot arise, because a test on
a value hides its kinks and its linearity from the Newton search.
"""

import math
from typing import Any

import numpy as np

from .nodes import Compound, Node, Nodes, Op, Tape

ALWAYS = {Op.VARIABLE, Op.SIGN, Op.LESS, Op.LESS_EQUAL, Op.EQUAL}
# These are finite if their first operand is, or if their first two are.
OF_ONE = {Op.NEGATE, Op.ABS, Op.SIN, Op.COS, Op.ATAN, Op.TANH, Op.ASINH, Op.ERF, Op.ERFC, Op.FLOOR, Op.ROUND}
OF_ONE |= {Op.WITH_SLOPE_OF}
OF_TWO = {Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.ATAN2, Op.MAXIMUM, Op.MINIMUM}


def surely_finite(nodes: Nodes) -> Any:
    """An array of booleans, one for each node or number."""
    array = np.asarray(nodes)
    if array.dtype != object:
        return np.isfinite(array)
    return np.fromiter(map(_is_sure, array.flat), bool, array.size).reshape(array.shape)


def constant_value(node: Node) -> float:
    """The node's value, or NaN if it is no constant."""
    return _constant(node.tape, node.index)


def _constant(tape: Tape, index: int) -> float:
    return tape.constants[tape.nodes[4 * index + 1]] if tape.nodes[4 * index] == Op.CONSTANT else math.nan


def _is_sure(node: Any) -> bool:
    if not isinstance(node, Node):
        return _is_sure(node.real) and _is_sure(node.imag) if isinstance(node, Compound) else math.isfinite(node)
    if len(node.tape.finite) < len(node.tape):
        _look_at_new_nodes(node.tape)
    return bool(node.tape.finite[node.index])


def _look_at_new_nodes(tape: Tape) -> None:
    finite = tape.finite
    numbers = iter(tape.nodes[4 * len(finite) :])
    for op, a, b, c in zip(numbers, numbers, numbers, numbers, strict=True):
        if op in OF_TWO:
            finite.append(finite[a] and finite[b])
        elif op == Op.CONSTANT:
            finite.append(math.isfinite(tape.constants[a]))
        elif op in OF_ONE:
            finite.append(finite[a])
        elif op == Op.WHERE:
            finite.append(finite[b] and finite[c])
        elif op == Op.DIVIDE:
            finite.append(finite[a] and abs(_constant(tape, b)) > 0)
        elif op == Op.POWER:
            exponent = _constant(tape, b)
            finite.append(finite[a] and exponent >= 0 and exponent.is_integer())
        else:
            finite.append(op in ALWAYS)
