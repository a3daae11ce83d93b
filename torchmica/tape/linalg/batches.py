"""Rules for one matrix, applied to a stack of them."""

import functools
from typing import Any

import numpy as np

from ..complex_numbers import as_numbers_if_constant, is_complex, is_constant
from ..elementwise import Rule
from ..nodes import Op, Tape, TapeFullError, tape_of

# Beyond so many products in one factorisation, LAPACK and finite differences are quicker than a tape. Those differences
# cost more with each variable, so the limit grows with them.
PRODUCTS_FOR_EACH_VARIABLE, FEWEST_VARIABLES = 5000, 8


def tape_among(*operands: Any) -> Tape:
    return tape_of(next(part for part in operands if not is_constant(part)))


def check_work(a: Any, products: int, nodes_each: int) -> None:
    """Raise unless a factorisation of `a` with so many `products` belongs on the tape."""
    tape, products = tape_of(a), products * (4 if is_complex(a) else 1)
    needed = products // PRODUCTS_FOR_EACH_VARIABLE
    if needed > FEWEST_VARIABLES and (needed > len(tape) or tape.nodes[4 * (needed - 1)] != Op.VARIABLE):
        raise TapeFullError  # the variables are a tape's first nodes, so it has fewer than are needed
    tape.check_room(nodes_each * products, products=products)


def for_each_matrix(rule: Rule) -> Rule:
    """The operands that are given by position broadcast in all but their last two axes."""

    @functools.wraps(rule)
    def batched(*operands: Any, **settings: Any) -> Any:
        shape = np.broadcast_shapes(*(part.shape[:-2] for part in operands))
        if not shape:
            return rule(*operands, **settings)
        stacks = [np.broadcast_to(part, shape + part.shape[-2:]) for part in operands]
        found = [rule(*(stack[place] for stack in stacks), **settings) for place in np.ndindex(shape)]
        if isinstance(found[0], tuple):
            return tuple(_stacked(parts, shape) for parts in zip(*found, strict=True))
        return _stacked(found, shape)

    return batched


def _stacked(parts: Any, shape: tuple[int, ...]) -> Any:
    return np.array(parts, object).reshape(shape + np.shape(parts[0]))


def on_columns(rule: Rule, a: Any, b: Any, **settings: Any) -> Any:
    """Apply a solver, whose right-hand sides are columns, to a `b` that may also be one vector."""
    a = a if is_constant(b) else as_numbers_if_constant(a)
    return rule(a, b[:, None], **settings)[..., 0] if b.ndim == 1 else rule(a, b, **settings)


def transposed(a: Any) -> Any:
    return a.swapaxes(-1, -2)
