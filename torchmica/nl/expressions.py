"""An .nl file's expressions, as nodes of a tape."""

import functools
import math
from collections.abc import Callable, Sequence

from ..tape.elementwise import FUNCTIONS, TESTS, Rule, clamp, equal, less, maximum, minimum, trunc, truth, where
from ..tape.nodes import Node, Tape
from .decimals import precision, round_to_places, trunc_to_places
from .tokens import Text, Tokens

UNARY = {13: "floor", 14: "ceil", 15: "abs", 16: "neg", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin"}
UNARY |= {42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "atanh", 49: "atan", 50: "asinh", 51: "asin"}
UNARY |= {52: "acosh", 53: "acos", 77: "square", 34: "logical_not", 79: "sigmoid"}
BINARY = {0: "add", 1: "sub", 2: "mul", 3: "div", 4: "fmod", 5: "pow", 48: "atan2", 76: "pow", 78: "pow"}
BINARY |= {20: "logical_or", 21: "logical_and", 22: "lt", 23: "le", 24: "eq", 28: "ge", 29: "gt", 30: "ne"}
BINARY |= {62: "le", 63: "ge", 66: "eq", 67: "gt", 68: "lt", 69: "ne"}  # atleast, atmost, exactly, and their negations
PIECEWISE_LINEAR = 64
UNSUPPORTED = {61: "a symbolic numberof", 65: "a symbolic if", 74: "alldiff", 75: "alldiff"}


def in_pairs(combine: Callable[[Node, Node], Node], *nodes: Node) -> Node:
    """Combine the terms in pairs. That gives a shallow tree, which torch can evaluate level by level."""
    while len(nodes) > 1:
        nodes = (*map(combine, nodes[::2], nodes[1::2]), *nodes[len(nodes) // 2 * 2 :])
    return nodes[0]


def signed_power(x: Node, exponent: Node) -> Node:
    """Its sign at 0 is 1, which gives the right slope there."""
    sign = 1 - 2 * less(x, 0.0)
    power: Node = sign * (sign * x) ** exponent
    return power


total = functools.partial(in_pairs, FUNCTIONS["add"])
# Each rule with the number of its operands, or None where the file gives that.
OPERATORS: dict[int, tuple[int | None, Rule]] = {
    **{code: (1, (FUNCTIONS | TESTS)[name]) for code, name in UNARY.items()},
    **{code: (2, (FUNCTIONS | TESTS)[name]) for code, name in BINARY.items()},
    6: (2, lambda a, b: maximum(a - b, 0.0)),
    11: (None, functools.partial(in_pairs, minimum)),
    12: (None, functools.partial(in_pairs, maximum)),
    35: (3, where),
    54: (None, total),
    55: (2, lambda a, b: trunc(a / b)),
    56: (2, precision),
    57: (2, round_to_places),
    58: (2, trunc_to_places),
    59: (None, lambda *tests: total(*map(truth, tests))),
    60: (None, lambda value, *items: total(value.tape.node(0.0), *[equal(value, item) for item in items])),
    70: (None, functools.partial(in_pairs, TESTS["logical_and"])),
    71: (None, functools.partial(in_pairs, TESTS["logical_or"])),
    72: (3, where),
    73: (2, lambda a, b: equal(truth(a), truth(b))),
    80: (2, signed_power),
}


def read_expression(tokens: Tokens, tape: Tape, variables: Sequence[Node | None]) -> Node:
    """Operators come before their operands. They wait on a stack, so any depth is safe."""
    waiting: list[tuple[int, Rule, list[Node]]] = []
    while True:
        key = tokens.key()
        if key == "o":
            waiting.append((*_read_operator(tokens), []))
            continue
        node = read_variable(tokens, variables) if key == "v" else tape.node(_read_constant(tokens, key))
        while waiting:
            count, rule, operands = waiting[-1]
            operands.append(node)
            if len(operands) < count:
                break
            node = rule(*waiting.pop()[2])
        else:
            return node


def read_variable(tokens: Tokens, variables: Sequence[Node | None]) -> Node:
    index = tokens.below(len(variables), "the variable")
    node = variables[index]
    return tokens.fail(f"the variable {index} is used before it is defined") if node is None else node


def _read_constant(tokens: Tokens, key: str) -> float:
    if key == "n" or (key in ("s", "l") and isinstance(tokens, Text)):
        return tokens.number()
    if key in ("s", "l"):
        return tokens.integer("h" if key == "s" else "i")
    if key in ("f", "h"):
        tokens.fail("torchmica does not support external functions or strings")
    tokens.fail(f"expected an expression, but found {key!r}" if key else "the file ends too early")


def _read_operator(tokens: Tokens) -> tuple[int, Rule]:
    code = tokens.integer()
    if code == PIECEWISE_LINEAR:
        numbers = [_read_constant(tokens, tokens.key()) for _ in range(2 * _read_count(tokens) - 1)]
        return 1, functools.partial(_piecewise_linear, numbers[::2], numbers[1::2])
    if code not in OPERATORS:
        tokens.fail(f"torchmica does not support {UNSUPPORTED.get(code, f'the operator {code}')}")
    count, rule = OPERATORS[code]
    return count or _read_count(tokens), rule


def _read_count(tokens: Tokens) -> int:
    return tokens.below(tokens.size, "the count") or tokens.fail("an operator has no operands")


def _piecewise_linear(slopes: list[float], breaks: list[float], x: Node) -> Node:
    """AMPL's piecewise linear term, which is 0 at 0."""
    changes = [(after - before, at) for before, after, at in zip(slopes, slopes[1:], breaks, strict=False)]
    ramps = [change * (clamp(x, min=at) - max(at, 0.0)) for change, at in changes if math.isfinite(at)]
    return total(slopes[0] * x, *ramps)
