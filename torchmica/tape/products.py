"""Matrix products. They make most of a long tape, so their nodes are written all at once."""

import math
from typing import Any

import numpy as np

from .elementwise import equal, is_finite, where
from .finite import surely_finite
from .nodes import Node, Nodes, Op, Tape, as_array

FEW = 200  # so few products are quicker to write one by one
MANY = 5000  # from so many products with a constant matrix on, each sum is one node


def matmul(a: Any, b: Any, is_sparse: bool = False) -> Nodes:
    """One of them may be an array of numbers, or a sparse matrix of SciPy's.

    If that `is_sparse`, its zeros give 0 even times infinity or NaN.
    """
    is_sparse |= hasattr(a, "tocsr") or hasattr(b, "tocsr")
    a, b = (part if hasattr(part, "tocsr") and part.ndim == 2 else np.asarray(part) for part in (a, b))
    if a.dtype != object and _has_many_products(a, b):
        return _weighted_sums(a, b, is_sparse)
    if b.dtype != object and _has_many_products(b.T, transposed := a.swapaxes(-1, -2) if a.ndim > 1 else a):
        found = _weighted_sums(b.T, transposed, is_sparse)
        return found.swapaxes(-1, -2) if a.ndim > 1 < b.ndim else found
    a, b = (part.toarray() if hasattr(part, "tocsr") else part for part in (a, b))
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


def _has_many_products(matrix: Any, columns: Any) -> bool:
    """Whether `matrix @ columns` is large. Writing it out would visit a sparse matrix's zeros too."""
    return matrix.ndim <= 2 and bool(columns.size * (matrix.shape[0] if matrix.ndim == 2 else 1) >= MANY)


def _weighted_sums(matrix: Any, columns: Any, is_sparse: bool) -> Nodes:
    """`matrix @ columns`, with a DOT for each entry. The rows of a full matrix share one list."""
    tape: Tape = next(node.tape for node in columns.flat if type(node) is Node)
    vectors = columns[None] if columns.ndim == 1 else columns.swapaxes(-1, -2)
    rows = matrix if matrix.ndim == 2 else matrix[None]
    if rows.shape[1] != vectors.shape[-1]:
        raise ValueError("the shapes do not fit")
    weights, places, counts = _compressed(rows)
    copies, starts = vectors.size // vectors.shape[-1], counts.cumsum() - counts
    tape.check_room(copies * len(counts), weights=copies * len(weights))
    sums, indices = np.empty((*vectors.shape[:-1], len(counts)), object), _places(tape, vectors)
    is_sure = bool(np.isfinite(weights).all() and surely_finite(vectors).all())
    nodes = np.stack([np.full_like(counts, Op.DOT), starts, counts, len(tape.constants) + starts], axis=1)
    tape.constants.frombytes(weights.view(np.uint8).data)
    for place in np.ndindex(vectors.shape[:-1]):
        nodes[:, 1] = (
            tape.add_list(indices[place]) if places is None else tape.add_list(indices[place][places]) + starts
        )
        sums[place] = tape.add_rows(nodes, is_sure)
    sums = sums.swapaxes(-1, -2)
    if not (is_sure or is_sparse or places is None):
        sums = sums + _skipped_terms(rows, vectors.swapaxes(-1, -2))
    return sums.squeeze((-2,) * (matrix.ndim == 1) + (-1,) * (columns.ndim == 1))[()]


def _compressed(matrix: Any) -> tuple[Any, Any, Any]:
    """The entries that are not 0, row by row; their columns, or None if that is all of them; and each row's count."""
    if hasattr(matrix, "tocsr"):
        rows = matrix.tocsr()
        return np.ascontiguousarray(rows.data, float), rows.indices, np.diff(rows.indptr).astype(np.int64)
    if (is_used := matrix != 0).all():
        return np.ascontiguousarray(matrix, float).ravel(), None, np.full(len(matrix), matrix.shape[1])
    return matrix[is_used].astype(float), is_used.nonzero()[1], is_used.sum(1)


def _skipped_terms(rows: Any, columns: Any) -> Nodes:
    """The sums of the products with the number 0: NaN if one of them has a factor that is not finite, and else 0.

    Such factors are counted, in all and where they are used, so that a sparse matrix still gives a sparse tape.
    """
    if rows.dtype == object:
        return np.swapaxes(_skipped_terms(columns.swapaxes(-1, -2), rows.swapaxes(-1, -2)), -1, -2)
    unbounded = 1 - is_finite(columns)
    used = matmul((rows != 0).astype(float), unbounded, is_sparse=True)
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
