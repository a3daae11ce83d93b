"""Linear systems, determinants and Cholesky factors.

The algorithms are the usual ones, as in LAPACK. Rows are exchanged by `where`, so the pivots are chosen anew at each
point. Entries that are always 0 are skipped, so a banded matrix gives a short tape.
"""

import functools
from typing import Any

import numpy as np

from .. import elementwise as real
from ..complex_numbers import (
    as_complex,
    as_nodes,
    by_squaring,
    conjugate,
    imaginary_part,
    is_complex,
    is_constant,
    modulus,
    number_in,
    partwise,
    product,
    real_part,
    where,
)
from ..elementwise import absolute, detach, equal, less, with_slope_of
from ..failures import fail_where
from ..nodes import Nodes, as_array, tape_of
from .batches import check_work, for_each_matrix, tape_among, transposed

WELL_CONDITIONED = 1e6  # up to this condition number, a product with the inverse is as good as a solve
LARGEST_EXPANDED = 4  # rows of a determinant whose slopes are its cofactors


def _is_filled(a: Any) -> Any:
    """A mask of the entries that are not always 0."""
    return a != 0 if is_constant(a) else np.array([number_in(entry) != 0 for entry in a.flat]).reshape(a.shape)


def _size(z: Nodes) -> Nodes:
    """LAPACK's measure of a pivot."""
    return absolute(real_part(z)) + absolute(imaginary_part(z)) if is_complex(z) else absolute(z)


def _pattern(a: Any) -> list[tuple[Any, Any]]:
    """For each pivot, the rows below it and the columns beside it that may be filled, whichever rows are exchanged."""
    if a.shape[0] != a.shape[1]:
        raise ValueError("the matrix is not square")
    filled, steps = _is_filled(a), []
    for k in range(len(a)):
        rows = k + 1 + np.flatnonzero(filled[k + 1 :, k])
        columns = k + 1 + np.flatnonzero(filled[[k, *rows], k + 1 :].any(0))
        filled[np.ix_(rows, columns)] = True
        steps.append((rows, columns))
    return steps


def _exchange(a: Any, k: int, row: int, columns: Any, test: Nodes) -> None:
    upper, lower = a[k, columns], a[row, columns]
    a[k, columns], a[row, columns] = where(test, lower, upper), where(test, upper, lower)


class _Elimination:
    """Gaussian elimination with partial pivoting."""

    def __init__(self, a: Any) -> None:
        self.pattern, self.tests, a = _pattern(a), [], a.copy()
        check_work(a, sum(len(rows) * len(columns) for rows, columns in self.pattern), 4)
        for k, (rows, columns) in enumerate(self.pattern):
            self.tests.append(tests := list[Nodes]())
            for row in rows:
                tests.append(less(_size(a[k, k]), _size(a[row, k])))
                _exchange(a, k, row, [k, *columns], tests[-1])
            if len(rows):
                a[rows, k] /= where(equal(_size(a[k, k]), 0.0), 1.0, a[k, k])
                a[np.ix_(rows, columns)] -= a[rows, k, None] * a[k, columns]
        self.factors = a  # U, and below it the multipliers

    def sign(self) -> Nodes:
        return functools.reduce(lambda sign, test: sign * (1 - 2 * test), (t for row in self.tests for t in row), 1.0)

    def solve(self, b: Any, factors: Any) -> Any:
        b = as_complex(b) if is_complex(factors) else b.copy()
        check_work(b, b.shape[1] * sum(len(rows) + len(columns) for rows, columns in self.pattern), 3)
        for k, (rows, _) in enumerate(self.pattern):
            for row, test in zip(rows, self.tests[k], strict=True):
                _exchange(b, k, row, slice(None), test)
            b[rows] -= factors[rows, k, None] * b[k]
        for k, (_, columns) in reversed(list(enumerate(self.pattern))):
            b[k] = (b[k] - factors[k, columns] @ b[columns] if len(columns) else b[k]) / factors[k, k]
        return b


def _good_inverse(a: Any) -> Any:
    """The inverse of plain numbers, or None if a product with it would lose too many digits."""
    inverse = np.linalg.inv(a.T).T  # so that it is the left inverse whose residual is small
    return inverse if np.linalg.norm(abs(inverse) @ abs(a).sum(1), np.inf) <= WELL_CONDITIONED else None


@for_each_matrix
def solve(a: Any, b: Any) -> Any:
    if len(a) != len(b):
        raise ValueError("the shapes do not fit")
    if is_constant(a):
        if (inverse := _good_inverse(a)) is not None:
            return product(inverse, b)
        scale = 1 / abs(a).max(1, keepdims=True)  # unlike elimination, QR suffers from rows of unequal sizes
        q, r = np.linalg.qr(scale * a)
        return solve_triangular(r, product(q.conj().T * scale.T, b), lower=False)
    b, elimination = as_nodes(b, tape_of(a)), _Elimination(a)
    fail_where(equal(_size(elimination.factors.diagonal()), 0.0), "a linear solve")
    x = elimination.solve(b, elimination.factors)
    if 2 * b.shape[1] >= len(a):
        return x
    # dx = inverse(A) (db - dA x), which is far shorter than the derivative of the elimination.
    held, filled = partwise(detach, x), _is_filled(a)
    residual = np.stack([b[k] - a[k, row] @ held[row] for k, row in enumerate(filled)])
    factors, used = elimination.factors.copy(), _is_filled(elimination.factors)
    factors[used] = partwise(detach, factors[used])
    return partwise(with_slope_of, x, elimination.solve(residual, factors))


def inverse(a: Any) -> Any:
    return solve(a, np.eye(a.shape[-1]))


@for_each_matrix
def solve_triangular(a: Any, b: Any, *, lower: bool, unit: bool = False, raises: bool = False) -> Any:
    """Only one triangle is read. If its diagonal has a 0, SciPy `raises`, and torch divides by it."""
    if not lower:
        return solve_triangular(a[::-1, ::-1], b[::-1], lower=True, unit=unit, raises=raises)[::-1]
    if a.shape != (len(b), len(b)):
        raise ValueError("the shapes do not fit")
    if is_constant(a):
        a = np.tril(a, -1) + np.eye(len(a)) if unit else np.tril(a)
        if a.diagonal().all() and (inverse := _good_inverse(a)) is not None:
            return product(np.tril(inverse), b)
    elif raises and not unit:
        fail_where(equal(_size(a.diagonal()), 0.0), "a triangular solve")
    x, filled = as_nodes(b, tape_among(a, b)), np.tril(_is_filled(a), -1)
    x = as_complex(x) if is_complex(a) else x.copy()
    tape_of(x).check_room(2 * int(filled.sum()) * x.shape[1])
    for k, used in enumerate(filled):
        rest = x[k] - product(a[k, used], x[used]) if used.any() else x[k]
        x[k] = rest if unit else rest / a[k, k : k + 1]
    return x


@for_each_matrix
def cholesky_with_pivots(a: Any) -> tuple[Any, Any]:
    """The lower factor from the lower triangle, and the squares of its diagonal. They must all be positive."""
    zero = as_nodes(0j if is_complex(a) else 0.0, tape_of(a))
    a, pivots = np.where(np.tri(len(a), dtype=bool), a, zero), []
    filled, pattern = _is_filled(a), []
    for k in range(len(a)):
        pattern.append(rows := k + 1 + np.flatnonzero(filled[k + 1 :, k]))
        filled[np.ix_(rows, rows)] = True
    check_work(a, sum(len(rows) * (len(rows) + 1) // 2 for rows in pattern), 2)
    for k, rows in enumerate(pattern):
        pivots.append(real_part(a[k, k]))
        root = real.sqrt(pivots[-1])
        a[k, k] = as_complex(root) if is_complex(zero) else root
        a[rows, k] /= root
        down, across = (rows[places] for places in np.tril_indices(len(rows)))
        a[down, across] -= a[down, k] * conjugate(a[across, k])
    return a, as_array(pivots)


def adjoint(a: Any) -> Any:
    return conjugate(transposed(a))


def cholesky(a: Any, *, upper: bool = False) -> Any:
    if is_constant(a):
        return adjoint(np.linalg.cholesky(adjoint(a))) if upper else np.linalg.cholesky(a)
    factor, pivots = cholesky_with_pivots(adjoint(a) if upper else a)
    fail_where(1 - less(0.0, pivots), "a Cholesky factorisation")
    return adjoint(factor) if upper else factor


def cholesky_solve(factor: Any, b: Any, *, upper: bool = False) -> Any:
    lower = adjoint(factor) if upper else factor
    return solve_triangular(adjoint(lower), solve_triangular(lower, b, lower=True), lower=False)


def _by_cofactors(a: Any) -> Nodes:
    if len(a) == 1:
        return a[0, 0]
    return sum((-1) ** k * a[k, 0] * _by_cofactors(np.delete(a[:, 1:], k, 0)) for k in range(len(a)))


@for_each_matrix
def determinant(a: Any) -> Nodes:
    """Elimination loses slopes where a column vanishes, and the expansion in cofactors does not."""
    elimination = _Elimination(a)
    value = elimination.factors.diagonal().prod() * elimination.sign()
    return partwise(with_slope_of, value, _by_cofactors(a)) if len(a) <= LARGEST_EXPANDED else value


@for_each_matrix
def signed_log_determinant(a: Any) -> tuple[Nodes, Nodes]:
    elimination = _Elimination(a)
    pivots = elimination.factors.diagonal()
    if is_complex(a):
        sizes = modulus(pivots)
        signs = pivots / real.where(equal(sizes, 0.0), 1.0, sizes)
    else:
        signs = real.sign(pivots)
        sizes = signs * pivots  # `absolute` would show the Newton search a kink that the logarithm never reaches
    return signs.prod() * elimination.sign(), real.log(sizes).sum()


def matrix_power(a: Any, n: int) -> Any:
    if n == 0:
        return as_nodes(
            np.broadcast_to(np.eye(a.shape[-1], dtype=complex if is_complex(a) else float), a.shape), tape_of(a)
        )
    return by_squaring(inverse(a) if n < 0 else a, abs(n), product)
