"""Matrix products. They make most of a long tape, so their nodes are written all at once."""

import math
from typing import Any

import numpy as np

from .elementwise import equal, is_finite, where
from .finite import surely_finite
from .nodes import Node, Nodes, Op, Tape, as_array

FEW = 200  # so few products are quicker to write one by one


def matmul(a: Any, b: Any, is_sparse: bool = False) -> Nodes:
    """One of them may be an array of numbers. If that `is_sparse`, its zeros give 0 even times infinity or NaN."""
    is_sparse |= hasattr(a, "toarray") or hasattr(b, "toarray")
    a, b = (np.asarray(part.toarray() if hasattr(part, "toarray") else part) for part in (a, b))
    tape: Tape = next(part.flat[0].tape for part in (a, b) if part.dtype == object)
    rows, columns = np.atleast_2d(a), b[:, None] if b.ndim == 1 else b
    if rows.shape[-1] != columns.shape[-2]:
        raise ValueError("the shapes do not fit")
    shape = (*np.broadcast_shapes(rows.shape[:-2], columns.shape[:-2]), rows.shape[-2], columns.shape[-1])
    count = math.prod(shape) * rows.shape[-1]
    if count <= FEW and not is_sparse:
        tape.check_room(2 * count, products=count)
        return as_array(a) @ as_array(b)
    for part in (rows, columns):
        count = count if part.dtype == object else count * np.count_nonzero(part) // part.size
    tape.check_room(3 * count, products=count)
    is_sure, first = bool(surely_finite(rows).all() & surely_finite(columns).all()), len(tape)
    left, right = _places(tape, rows)[..., None, :], _places(tape, columns).swapaxes(-1, -2)[..., None, :, :]
    sums = _sums_of_products(tape, *(np.broadcast_to(side, (*shape, rows.shape[-1])) for side in (left, right)))
    if len(tape.finite) == first:  # this spares finite.py a look at each new node
        tape.finite.extend(bytes([is_sure]) * (len(tape) - first))
    found = np.fromiter((Node(tape, index) for index in sums.tolist()), object, len(sums)).reshape(shape)
    if not (is_sure or is_sparse) and (left.min() < 0 or right.min() < 0):
        found = found + _skipped_terms(rows, columns)
    return found.squeeze((-2,) * (a.ndim == 1) + (-1,) * (b.ndim == 1))[()]


def _skipped_terms(rows: Any, columns: Any) -> Nodes:
    """The sums of the products with the number 0: NaN if one of them has a factor that is not finite, and else 0.

    Such factors are counted, in all and where they are used, so that a sparse matrix still gives a sparse tape.
    """
    if rows.dtype == object:
        return np.swapaxes(_skipped_terms(columns.swapaxes(-1, -2), rows.swapaxes(-1, -2)), -1, -2)
    unbounded = 1 - is_finite(columns)
    used = matmul((rows != 0).astype(float), unbounded)
    return where(equal(used, unbounded.sum(-2, keepdims=True)), 0.0, math.nan)


def _places(tape: Tape, array: Any) -> Any:
    """The places of its nodes on the tape. The number 0 gets -1, so that a sparse matrix gives a sparse tape."""
    if array.dtype == object:
        return np.array([tape.node(node).index for node in array.flat]).reshape(array.shape)
    places, is_used = np.full(array.shape, -1), array != 0
    places[is_used] = tape.add_constants(array[is_used])
    return places


def _sums_of_products(tape: Tape, left: Any, right: Any) -> Any:
    """The places [sums] of the sums along the last axis. Each product is followed by its running sum."""
    is_used, zero = (left >= 0) & (right >= 0), tape.node(0.0).index
    counts = is_used.sum(-1).ravel()
    ends = counts.cumsum()
    products = len(tape) + 2 * np.arange(ends[-1])
    nodes = np.zeros((len(products), 2, 4), np.int64)
    nodes[:, 0, 0], nodes[:, 0, 1], nodes[:, 0, 2] = Op.MULTIPLY, left[is_used], right[is_used]
    nodes[:, 1, 0], nodes[:, 1, 1], nodes[:, 1, 2] = Op.ADD, products - 1, products
    nodes[(ends - counts)[counts > 0], 1, 1] = zero
    sums = np.where(counts > 0, len(tape) + 2 * ends - 1, zero)
    tape.nodes.frombytes(nodes.tobytes())
    return sums
