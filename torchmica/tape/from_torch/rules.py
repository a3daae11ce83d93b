"""All rules for torch's functions, by name. Here those that NumPy shares get torch's arguments and results.

A part of a result that a tape cannot follow is given as an error, which is raised if the part is used.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.names import words
from ..complex_numbers import (
    COMPLEX_FUNCTIONS,
    angle,
    as_numbers_if_constant,
    from_parts,
    is_constant,
    polar,
    product,
    where,
)
from ..elementwise import (
    BITWISE,
    FUNCTIONS,
    TESTS,
    Rule,
    absolute,
    by_name,
    equal,
    is_finite,
    less,
    less_equal,
    maximum,
)
from ..linalg import elimination, norms, rotations
from ..linalg.batches import on_columns, tape_among, transposed
from ..nodes import Nodes, NotRecordableError, as_array, tape_of
from ..order import ascending
from ..quantiles import descending, quantile
from ..reductions import REDUCTIONS, mean
from ..signals import TRANSFORMS, padded, windows
from ..special import SPECIAL, bessel_j, multivariate_log_gamma, polygamma

Sizes = int | Sequence[int]


def numbers_in(tensor: Tensor) -> Any:
    """A constant as an array in double precision, or as a sparse matrix of SciPy's."""
    tensor = tensor.detach().to(torch.complex128 if tensor.is_complex() else torch.float64)
    if tensor.layout == torch.strided:
        return tensor.numpy(force=True)
    from scipy.sparse import csr_array  # only here, as it is slow to import and may be missing

    entries = tensor.to_sparse_coo().coalesce()
    return csr_array((entries.values().numpy(), tuple(entries.indices().numpy())), tuple(tensor.shape))


def _solve(a: Any, b: Any, *, left: bool = True) -> Nodes:
    if not left:
        return transposed(_solve(transposed(a), transposed(b)))
    if b.shape == a.shape[:-1]:  # a stack of vectors
        return on_columns(elimination.solve, a, b[..., None])[..., 0]
    return on_columns(elimination.solve, a, b)


def _solve_triangular(a: Any, b: Any, *, upper: bool, left: bool = True, unitriangular: bool = False) -> Nodes:
    if not left:
        return transposed(elimination.solve_triangular(transposed(a), transposed(b), lower=upper, unit=unitriangular))
    return elimination.solve_triangular(a, b, lower=not upper, unit=unitriangular)


def _cholesky_ex(a: Any, *, upper: bool = False) -> tuple[Nodes, Nodes]:
    """It does not raise, but counts up to the first pivot that is not positive. The factor is then undefined."""
    factor, pivots = elimination.cholesky_with_pivots(elimination.adjoint(a) if upper else a)
    info: Nodes = 0.0
    for k in reversed(range(a.shape[-1])):
        info = where(less(0.0, pivots[..., k]), info, k + 1.0)
    return elimination.adjoint(factor) if upper else factor, info


def _log_determinant(a: Any) -> Nodes:
    sign, size = elimination.signed_log_determinant(a)
    return size + where(less(sign, 0.0), math.nan, 0.0)


def _least_squares(a: Any, b: Any, rcond: float | None = None, *, driver: str | None = None) -> tuple[Any, ...]:
    cutoff = rotations.usual_cutoff(a) if rcond is None else rcond
    is_vectors = b.shape == a.shape[:-1]
    found = on_columns(rotations.least_squares, a, b[..., None] if is_vectors else b, cutoff=cutoff)
    return found[..., 0] if is_vectors else found, *[NotRecordableError("more of lstsq than its solution")] * 3


def _eigenvalues(a: Any, UPLO: str = "L") -> Nodes:
    return rotations.eigenvalues(a, lower=UPLO.upper() == "L")


def _sort(x: Nodes, dim: int = -1, descending: bool = False, *, stable: bool = False) -> tuple[Nodes, Any]:
    found = ascending(x, dim)
    return np.flip(found, dim) if descending else found, NotRecordableError("the indices of sort")


def _topk(x: Nodes, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> tuple[Nodes, Any]:
    found = (descending if largest else ascending)(x, dim).take(range(k), dim)
    return found, NotRecordableError("the indices of topk")


def _kthvalue(x: Nodes, k: int, dim: int = -1, keepdim: bool = False) -> tuple[Nodes, Any]:
    return ascending(x, dim).take([k - 1] if keepdim else k - 1, dim), NotRecordableError("the indices of kthvalue")


def _median(x: Nodes, dim: int | None = None, keepdim: bool = False) -> Any:
    found = quantile(x, 0.5, dim, keepdim, "lower")
    return found if dim is None else (found, NotRecordableError("the indices of median"))


def _each(sizes: Sizes, count: int) -> list[int]:
    return [int(size) for size in np.broadcast_to(sizes, count)]


def _convolution(
    x: Any, weight: Any, bias: Any = None, stride: Sizes = 1, padding: Any = 0, dilation: Sizes = 1, groups: int = 1
) -> Nodes:
    if x.ndim < weight.ndim:
        return _convolution(x[None], weight, bias, stride, padding, dilation, groups)[0]
    shape, count = weight.shape[2:], weight.ndim - 2
    widths = [(size, size) for size in _each(0 if isinstance(padding, str) else padding, count)]
    if padding == "same":
        spans = [step * (size - 1) for size, step in zip(shape, _each(dilation, count), strict=True)]
        widths = [(span // 2, span - span // 2) for span in spans]
    seen = windows(padded(x, widths), shape, _each(stride, count), _each(dilation, count))
    seen = np.moveaxis(seen, 1, count + 1)  # [batch, *places, channels, *shape]
    tape_among(x, weight, bias).check_room(seen.size // 4)
    parts = zip(np.split(seen, groups, count + 1), np.split(weight, groups), strict=True)
    sums = [product(part.reshape(-1, kernels[0].size), kernels.reshape(len(kernels), -1).T) for part, kernels in parts]
    found = np.concatenate(sums, 1).reshape(*seen.shape[: count + 1], -1)
    return np.moveaxis(found if bias is None else found + bias, -1, 1)


def _pooling(count: int, reduce: Rule, fill: float) -> Rule:
    def rule(x: Any, kernel_size: Sizes, stride: Any = None, padding: Sizes = 0, *more: Any, **named: Any) -> Nodes:
        is_max = math.isinf(fill)
        usual: dict[str, Any] = {"dilation": 1, "ceil_mode": False, "return_indices": False}
        usual = usual if is_max else {"ceil_mode": False, "count_include_pad": True, "divisor_override": None}
        if any(value != usual[key] for key, value in (dict(zip(usual, more, strict=False)) | named).items()):
            raise NotRecordableError("pooling with settings other than its size, stride and padding")
        x = padded(x, [(size, size) for size in _each(padding, count)], fill)
        seen = windows(x, _each(kernel_size, count), _each(stride or kernel_size, count), [1] * count)
        tape_of(x).check_room(4 * seen.size)
        return reduce(seen, range(-count, 0))

    return rule


def _is_close(a: Nodes, b: Nodes, rtol: float = 1e-5, atol: float = 1e-8) -> Nodes:
    return maximum(equal(a, b), is_finite(a - b) * less_equal(absolute(a - b), atol + rtol * absolute(b)))


def _cross_entropy_of_logits(x: Nodes, target: Nodes, reduction: str = "mean", **unset: Any) -> Nodes:
    if any(value is not None for value in unset.values()):
        raise NotRecordableError("a loss with weights")
    losses = (1 - target) * x - FUNCTIONS["log_sigmoid"](x)
    return losses if reduction == "none" else REDUCTIONS[reduction](losses)


def _places(index: Any) -> Any:
    places = as_numbers_if_constant(index)
    if places.dtype == object:
        raise NotRecordableError("a write at an index that depends on x")
    return places.astype(int)


def _added_at(x: Any, index: Sequence[Any], values: Any) -> Nodes:
    x = x.copy()
    np.add.at(x, tuple(index), as_array(values))
    return x


def _index_put(x: Any, indices: Sequence[Any], values: Any, accumulate: bool = False) -> Nodes:
    if not accumulate:
        raise NotRecordableError("index_put without accumulate; an assignment is recorded")
    return _added_at(x, [*map(_places, indices)], values)


def _scatter_add(x: Any, dim: int, index: Any, src: Any) -> Nodes:
    places = list(np.indices(index.shape))
    values, places[dim] = src[tuple(places)], _places(index)
    return _added_at(x, places, values)


def _block_diagonal(*blocks: Any) -> Nodes:
    blocks = tuple(np.atleast_2d(as_array(block)) for block in blocks)
    ends = np.cumsum([block.shape[1] for block in blocks])
    rows = [padded(block, [(end - block.shape[1], ends[-1] - end)]) for block, end in zip(blocks, ends, strict=True)]
    return np.concatenate(rows)


def _linear(x: Any, weight: Any, bias: Any = None) -> Nodes:
    return product(x, weight.T) if bias is None else product(x, weight.T) + bias


# Their constant tensors are passed as numbers, which need no node each. They all take complex numbers too.
_WITH_MATRICES = by_name(
    {
        "matmul linalg_matmul mm mv bmm dot sparse_mm": product,
        "rmatmul": lambda a, b: product(b, a),
        "linear": _linear,
        "conv1d conv2d conv3d": _convolution,
        "linalg_solve": _solve,
        "linalg_solve_triangular": _solve_triangular,
        "cholesky_solve": lambda b, factor, upper=False: elimination.cholesky_solve(factor, b, upper=upper),
        "linalg_lstsq": _least_squares,
    }
)
_REAL_OR_COMPLEX = _WITH_MATRICES | by_name(
    {
        "linalg_inv inverse": elimination.inverse,
        "linalg_cholesky cholesky": lambda a, upper=False: elimination.cholesky(a, upper=upper),
        "linalg_cholesky_ex": _cholesky_ex,
        "cholesky_inverse": lambda a, upper=False: elimination.cholesky_solve(a, np.eye(a.shape[-1]), upper=upper),
        "linalg_det det": elimination.determinant,
        "linalg_slogdet slogdet": elimination.signed_log_determinant,
        "linalg_matrix_power matrix_power": elimination.matrix_power,
        "linalg_multi_dot": lambda parts: functools.reduce(product, parts),
        "linalg_norm": norms.norm,
        "linalg_matrix_norm": lambda a, ord="fro", dim=(-2, -1), keepdim=False: norms.norm(a, ord, dim, keepdim),
        "linalg_vector_norm": norms.entrywise_norm,
        "norm": lambda x, p="fro", dim=None, keepdim=False: norms.entrywise_norm(x, p, dim, keepdim),
        "kron": np.kron,
        "block_diag": _block_diagonal,
        "index_put": _index_put,
        "index_add": lambda x, dim, index, source: _added_at(
            x, [*[slice(None)] * (dim % x.ndim), _places(index)], source
        ),
        "scatter_add": _scatter_add,
        **{f"fft_{name}": rule for name, rule in TRANSFORMS.items()},
    }
)
_REAL = by_name(
    {
        "logdet": _log_determinant,
        "linalg_eigvalsh": _eigenvalues,
        "linalg_eigh": lambda *args, **named: (_eigenvalues(*args, **named), NotRecordableError("eigenvectors")),
        "linalg_svdvals": rotations.singular_values,
        "linalg_pinv": lambda a: rotations.least_squares(a, np.eye(a.shape[-2]), cutoff=rotations.usual_cutoff(a)),
        "sort": _sort,
        "msort": lambda x: ascending(x, 0),
        "topk": _topk,
        "kthvalue": _kthvalue,
        "median": _median,
        "quantile": lambda x, q, dim=None, keepdim=False, *, interpolation="linear": quantile(
            x, q, dim, keepdim, interpolation, as_torch=True
        ),
        **{f"avg_pool{count}d": _pooling(count, mean, 0.0) for count in (1, 2)},
        **{f"max_pool{count}d": _pooling(count, REDUCTIONS["amax"], -math.inf) for count in (1, 2)},
        "complex": from_parts,
        "polar": polar,
        "angle": lambda x: where(equal(x, x), less(x, 0.0) * math.pi, x),
        "conj_physical": lambda x: x,
        "bessel_j0": functools.partial(bessel_j, 0),
        "bessel_j1": functools.partial(bessel_j, 1),
        "polygamma": lambda a, b: polygamma(a, b) if is_constant(a) else polygamma(b, a),  # the method swaps them
        "mvlgamma multigammaln": multivariate_log_gamma,
        "isclose": _is_close,
        "is_all_true": lambda x: as_array(x).prod(),
        "binary_cross_entropy_with_logits": _cross_entropy_of_logits,
    }
)
TAKE_NUMBERS = set(_WITH_MATRICES)
RULES = FUNCTIONS | TESTS | BITWISE | REDUCTIONS | SPECIAL | _REAL_OR_COMPLEX | _REAL

# These only add, multiply and move entries.
_FOR_COMPLEX_TOO = words(
    "radd sub rsub mul rmul div truediv true_divide rdiv rtruediv neg sum mean prod cumsum cumprod diff trapezoid "
    "trapz trace einsum stack cat concat concatenate"
)
COMPLEX_RULES = COMPLEX_FUNCTIONS | _REAL_OR_COMPLEX | {name: RULES[name] for name in _FOR_COMPLEX_TOO}
COMPLEX_RULES |= {"angle": angle, "rpow": lambda a, b: COMPLEX_FUNCTIONS["pow"](b, a)}
