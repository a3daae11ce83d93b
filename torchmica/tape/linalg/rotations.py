"""Eigenvalues, singular values and least squares, by Jacobi's rotations.

A tape has no loop, so it makes a fixed number of sweeps. Jacobi's method suits that: it converges quadratically, and
further sweeps do no harm. The rotation is that of Rutishauser (1966), "The Jacobi method for real symmetric matrices".
"""

import itertools
import math
from typing import Any

import numpy as np

from ..complex_numbers import as_nodes, is_complex, is_constant, product
from ..elementwise import absolute, detach, equal, floor, is_finite, less, log, maximum, sqrt, where, with_slope_of
from ..failures import fail_where
from ..finite import surely_finite
from ..nodes import Nodes, NotRecordableError, tape_of
from ..order import ascending
from ..reductions import safe_root
from .batches import check_work, for_each_matrix
from .elimination import solve_triangular

EPSILON = float(np.finfo(float).eps)
NEGLIGIBLE = 1e-200  # the square of a part of a matrix whose largest entry is about 1


def _pairs(a: Any, products_each: int, more_sweeps: int = 0) -> list[tuple[int, int]]:
    """The planes of all rotations. tests/test_linalg.py tries these sweeps on hard matrices."""
    n = a.shape[1]
    sweeps = 1 if n <= 2 else 2 + math.ceil(2 * math.log2(n)) + more_sweeps
    products = sweeps * math.comb(n, 2) * products_each
    check_work(a, products, nodes_each=2)
    return list(itertools.combinations(range(n), 2)) * sweeps


def _scale(a: Any, name: str) -> Nodes:
    """A power of 2 near the largest entry, which keeps squares in range. The libraries raise if it is not finite."""
    if is_complex(a):
        raise NotRecordableError(f"{name} of a complex matrix")
    largest = maximum.reduce(absolute(a).ravel())
    if not surely_finite(a).all():
        fail_where(1 - is_finite(largest), name)
    return 2.0 ** floor(log(maximum(largest, 1e-300)) / math.log(2))


def _tangent(first: Nodes, second: Nodes, between: Nodes) -> Nodes:
    """Of the smaller angle that makes the symmetric matrix [[first, between], [between, second]] diagonal."""
    half = 0.5 * (second - first)
    square = half**2 + between**2
    is_done = less(square, NEGLIGIBLE)
    radius = sqrt(where(is_done, 1.0, square))
    return between / (half + where(less(half, 0.0), -1.0, 1.0) * radius)


def _rotate(a: Any, rows: Any, p: int, q: int, tangent: Nodes) -> None:
    cosine = (1 + tangent**2) ** -0.5
    left, right, sine = a[rows, p], a[rows, q], tangent * cosine
    a[rows, p], a[rows, q] = left * cosine - right * sine, left * sine + right * cosine


@for_each_matrix
def eigenvalues(a: Any, *, lower: bool = True) -> Any:
    """Of a symmetric matrix, from one triangle, in rising order."""
    n, tape = len(a), tape_of(a)
    given = np.where(np.tri(n, dtype=bool) == lower, a, a.T)
    scale, zero = _scale(given, "eigenvalues"), tape.node(0.0)
    both = np.concatenate([given / scale, as_nodes(np.eye(n), tape)])  # the matrix, above its eigenvectors
    for p, q in _pairs(a, 8 * n):
        between, others = both[p, q], [k for k in range(2 * n) if k not in (p, q)]
        tangent = _tangent(both[p, p], both[q, q], between)
        _rotate(both, others, p, q, tangent)
        both[p, p], both[q, q] = both[p, p] - tangent * between, both[q, q] + tangent * between
        both[p, q] = both[q, p] = zero
        both[p], both[q] = both[:n, p], both[:n, q]
    vectors = detach(both[n:])  # the slope of an eigenvalue is v' dA v
    return _in_order(with_slope_of(both.diagonal() * scale, (vectors * (given @ vectors)).sum(0)), scale)


def _in_order(values: Any, scale: Nodes) -> Any:
    """Where a value ends up before sorting jumps with x. The `where` keeps the Newton search from following each."""
    return where(scale, ascending(values), 0.0)


def _reflected(a: Any, n: int) -> Any:
    """The first n rows, after Householder's reflections have made the first n columns triangular."""
    tape = tape_of(a)
    a = np.concatenate([a, as_nodes(np.zeros((max(n - len(a), 0), a.shape[1])), tape)])
    tape.check_room(2 * a.size * n, products=a.size * n)
    for k in range(min(n, len(a) - 1)):
        normal = a[k:, k].copy()
        length = where(less(normal[0], 0.0), -1.0, 1.0) * safe_root((normal**2).sum())
        normal[0] += length
        half_square = length * normal[0]
        a[k:, k + 1 :] -= normal[:, None] * (normal @ a[k:, k + 1 :] / where(equal(half_square, 0.0), 1.0, half_square))
        a[k, k], a[k + 1 :, k] = -length, tape.node(0.0)
    return a[:n]


def _orthogonalised(a: Any) -> tuple[Any, Any]:
    """A V and V, for the rotation V that makes the columns of a square matrix orthogonal."""
    n = len(a)
    both = np.concatenate([a, as_nodes(np.eye(n), tape_of(a))])
    for p, q in _pairs(a, 11 * n, more_sweeps=n // 2 + 1):  # a singular value of 0 converges more slowly
        left, right = both[:n, p], both[:n, q]
        _rotate(both, list(range(2 * n)), p, q, _tangent(left @ left, right @ right, left @ right))
    return both[:n], both[n:]


@for_each_matrix
def singular_values(a: Any) -> Any:
    """In falling order."""
    a, scale = a if a.shape[0] >= a.shape[1] else a.T, _scale(a, "singular values")
    columns, vectors = _orthogonalised(_reflected(a / scale, a.shape[1]))
    values = safe_root((columns**2).sum(0)) * scale
    slopes = safe_root(((a / scale @ detach(vectors)) ** 2).sum(0)) * scale  # u' dA v
    return _in_order(with_slope_of(values, slopes), scale)[::-1]


@for_each_matrix
def least_squares(a: Any, b: Any, *, cutoff: float) -> Any:
    """The shortest solution. Singular values up to `cutoff` times the largest count as 0."""
    if is_constant(a):
        return product(np.linalg.pinv(a, cutoff), b)
    if is_complex(b):
        raise NotRecordableError("least squares with complex numbers")
    n, scale = a.shape[1], _scale(a, "least squares")
    triangle, target = np.hsplit(_reflected(np.hstack([a / scale, as_nodes(b, tape_of(a))]), n), [n])
    columns, vectors = _orthogonalised(triangle)
    squares = (columns**2).sum(0)
    is_kept = less(cutoff**2 * maximum.reduce(squares), squares)
    shortest = vectors @ (columns.T @ target * (is_kept / where(is_kept, squares, 1.0))[:, None])
    # At full rank, substitution gives the same. Unlike rotations, it has good slopes where singular values are equal.
    return where(is_kept.prod(), solve_triangular(triangle, target, lower=False), shortest) / scale


def usual_cutoff(a: Any) -> float:
    """That of NumPy and torch."""
    return EPSILON * int(max(a.shape[-2:]))
