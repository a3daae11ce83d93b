"""Linear algebra on many small matrices [a, b, batch], for the quadratic programmes."""

import torch
from torch import Tensor

SMALL = 7  # up to this n, elementwise work across the batch beats a LAPACK call for each programme
RIDGE_ROUNDINGS = 16  # added to the diagonal, so that rounding cannot make a pivot negative
WIDEST_SUM = 32  # numbers that torch adds up at once on any CPU


def _is_small(matrix: Tensor) -> bool:
    """Large matrices keep the batch axis first in memory, as BLAS and LAPACK want it."""
    return matrix.stride(2) == 1


def dot(matrix: Tensor, vector: Tensor) -> Tensor:
    """[a, b, batch] times [b, batch]."""
    if _is_small(matrix):
        return (matrix * vector).sum(1)
    return torch.bmm(vector.T.contiguous()[:, None], matrix.permute(2, 1, 0))[:, 0].T


def scale(matrix: Tensor, factor: Tensor) -> Tensor:
    if _is_small(matrix):
        return matrix * factor
    return (matrix.permute(2, 0, 1) * factor.permute(2, 0, 1).contiguous()).permute(1, 2, 0)


def factorise(hessian: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """The Cholesky factor [n, n, batch] of the Newton system, inverted if n is SMALL.

    A failure spoils its own programme only.
    """
    m, n = rows.shape[:2]
    on_rows, upper, lower = weights.split([m, n, n])
    identity = torch.eye(n, dtype=rows.dtype, device=rows.device)
    weighted, ridge = scale(rows, on_rows[:, None]), RIDGE_ROUNDINGS * torch.finfo(rows.dtype).eps
    if n > SMALL:
        matrix = torch.baddbmm(hessian.permute(2, 0, 1), weighted.permute(2, 1, 0), rows.permute(2, 0, 1))
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal.add_(torch.add((upper + lower).T, diagonal, alpha=ridge))
        factor: Tensor = torch.linalg.cholesky_ex(matrix)[0]
        return factor.permute(1, 2, 0)
    identity = identity[..., None]
    matrix = hessian + (weighted[:, :, None] * rows[:, None]).sum(0)
    matrix = torch.addcmul(matrix, identity, torch.add(upper + lower, matrix, alpha=ridge))
    rest, done = torch.cat([matrix, identity.expand_as(matrix)], dim=1), []
    for left in range(n, 0, -1):
        row = rest[0, 1:] * rest[0, 0].rsqrt()
        done.append(row[left - 1 :])
        if left > 1:
            rest = torch.addcmul(rest[1:, 1:], row[: left - 1, None], row, value=-1.0)
    return torch.stack(done)


def solve(root: Tensor, right: Tensor) -> Tensor:
    if len(root) <= SMALL:
        return (root * (root * right).sum(1, keepdim=True)).sum(0)
    factor = root.permute(2, 0, 1)
    half = torch.linalg.solve_triangular(factor, right.T.contiguous()[..., None], upper=False)
    whole: Tensor = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return whole[..., 0].T.contiguous()


def keep(index: Tensor, part: Tensor) -> Tensor:
    if part.ndim == 3 and not _is_small(part):
        return part.permute(2, 0, 1)[index].permute(1, 2, 0)
    return part.index_select(-1, index)


def whole_vectors(index: Tensor) -> Tensor:
    """Repeat the last index up to a multiple of `WIDEST_SUM`.

    A CPU sums the remainder in another order, and a run would then depend on its place in the batch.
    """
    return torch.cat([index, index[-1:].expand(-len(index) % WIDEST_SUM)])
