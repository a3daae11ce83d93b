"""`np.linalg`, `np.fft` and NumPy's other functions that always give floats, under their names in NumPy."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..complex_numbers import product
from ..elementwise import Rule
from ..linalg import elimination, rotations
from ..linalg.batches import on_columns
from ..nodes import Nodes, NotRecordableError
from ..signals import TRANSFORMS
from .floating import as_linear


class SlogdetResult(NamedTuple):
    sign: Nodes
    logabsdet: Nodes


class EighResult(NamedTuple):
    eigenvalues: Nodes
    eigenvectors: Any


def _solve(a: Any, b: Any) -> Nodes:
    if np.__version__ < "2" and b.ndim == a.ndim - 1:  # a stack of vectors
        return on_columns(elimination.solve, a, b[..., None])[..., 0]
    return on_columns(elimination.solve, a, b)


def least_squares(a: Any, b: Any, rcond: float | None = None) -> tuple[Any, ...]:
    cutoff = rotations.usual_cutoff(a) if rcond is None else rotations.EPSILON if rcond < 0 else rcond
    found = on_columns(rotations.least_squares, a, b, cutoff=cutoff)
    return found, *[NotRecordableError("more of lstsq than its solution")] * 3


def _eigenvalues(a: Any, UPLO: str = "L") -> Nodes:
    return rotations.eigenvalues(a, lower=UPLO.upper() == "L")


def singular_values(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    values, vectors = rotations.singular_values(a), NotRecordableError("singular vectors")
    return (vectors, values, vectors) if compute_uv else values


def _condition_number(a: Any) -> Nodes:
    values = rotations.singular_values(a)
    return values[..., 0] / values[..., -1]


def _covariance(m: Any, *, rowvar: bool = True, bias: bool = False, ddof: int | None = None) -> Nodes:
    rows = np.atleast_2d(m if rowvar else m.T)
    apart = rows - rows.sum(1, keepdims=True) / rows.shape[1]
    count = rows.shape[1] - ((0 if bias else 1) if ddof is None else ddof)
    return (product(apart, elimination.adjoint(apart)) / max(count, 0)).squeeze()


def _vandermonde(x: Any, N: int | None = None, increasing: bool = False) -> Nodes:
    powers = x[:, None] ** np.arange(len(x) if N is None else N)
    return powers if increasing else powers[:, ::-1]


MATRIX_FUNCTIONS: dict[str, Rule] = {
    "solve": _solve,
    "inv": elimination.inverse,
    "cholesky": elimination.cholesky,
    "det": elimination.determinant,
    "slogdet": lambda a: SlogdetResult(*elimination.signed_log_determinant(a)),
    "lstsq": least_squares,
    "pinv": lambda a, rcond=1e-15: rotations.least_squares(a, np.eye(a.shape[-2]), cutoff=rcond),
    "eigvalsh": _eigenvalues,
    "eigh": lambda a, UPLO="L": EighResult(_eigenvalues(a, UPLO), NotRecordableError("eigenvectors")),
    "svd": singular_values,
    "svdvals": rotations.singular_values,
    "cond": _condition_number,
    "matrix_power": elimination.matrix_power,
    "multi_dot": lambda parts: functools.reduce(product, parts),
    "cov": _covariance,
    "vander": _vandermonde,
    "gradient": as_linear(np.gradient),
    "polyfit": as_linear(np.polyfit),
    **TRANSFORMS,
}
