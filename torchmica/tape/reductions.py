"""torch's reductions, scans and matrix products on nodes, under their names in torch."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .elementwise import (
    Rule,
    absolute,
    by_name,
    detach,
    equal,
    exp,
    is_infinite,
    less,
    log,
    logaddexp,
    maximum,
    minimum,
    sqrt,
    truth,
    where,
    with_slope_of,
)
from .nodes import Node, Nodes, NotRecordableError, as_array, tape_of
from .products import matmul

Axes = int | Sequence[int] | None


def reduction(along_last: Rule) -> Rule:
    """Give torch's `dim` and `keepdim` to a function that reduces the last axis of an array."""

    def rule(x: Nodes, dim: Axes = None, keepdim: bool = False, **more: Any) -> Nodes:
        x, dim, keepdim = as_array(x), more.pop("axis", dim), more.pop("keepdims", keepdim)
        chosen = [dim] if isinstance(dim, int) else dim or range(x.ndim)
        axes = [axis % x.ndim for axis in chosen] if x.ndim else []
        kept = [axis for axis in range(x.ndim) if axis not in axes]
        rows = x.transpose(*kept, *axes).reshape(math.prod(x.shape[axis] for axis in kept), -1)
        shape = [1 if axis in axes else size for axis, size in enumerate(x.shape) if keepdim or axis in kept]
        found = along_last(rows, **more)
        return tuple(part.reshape(shape) for part in found) if isinstance(found, tuple) else found.reshape(shape)

    return rule


total = reduction(lambda rows: rows.sum(-1))
mean = reduction(lambda rows: rows.sum(-1) / rows.shape[-1])


def _extreme(rows: Any, choose: Any) -> Nodes:
    """Entries that tie share the slope."""
    value = choose.reduce(rows, -1)
    ties = equal(rows, value[:, None])
    return with_slope_of(value, where(ties, rows, 0.0).sum(-1) / ties.sum(-1))


def _first_extreme(rows: Any, sense: int) -> tuple[Nodes, Nodes]:
    """The value and the index of the first entry that is greatest, if `sense` is 1, or least."""
    value, index = rows[:, 0], 0.0 * truth(rows[:, 0])
    for place, entry in enumerate(rows.T[1:], 1):
        beyond = less(value, entry) if sense > 0 else less(entry, value)
        wins = where(equal(entry, entry), beyond, equal(value, value))  # the first NaN wins too
        value, index = where(wins, entry, value), where(wins, place, index)
    return with_slope_of((maximum if sense > 0 else minimum).reduce(rows, -1), value), index


def _max_or_min(choose: Any, sense: int) -> Rule:
    """`torch.max` compares two tensors, or reduces all entries, or reduces one axis and gives indices too."""

    def rule(x: Nodes, *args: Any, **kwargs: Any) -> Nodes:
        other = kwargs.get("other", args[0] if args else None)
        if isinstance(other, Node | np.ndarray):
            return choose(x, other)
        if not args and not kwargs:
            return reduction(_extreme)(x, choose=choose)
        return reduction(_first_extreme)(x, *args, sense=sense, **kwargs)

    return rule


def safe_root(x: Nodes, power: float = 0.5) -> Nodes:
    """A root whose slope is 0 at 0, as that of a norm is."""
    vanishes = equal(x, 0.0)
    return where(vanishes, 0.0, where(vanishes, 1.0, x) ** power)


def variance(x: Nodes, dim: Any = None, unbiased: bool = True, keepdim: bool = False, **more: Any) -> Nodes:
    def of_rows(rows: Any) -> Nodes:
        count = rows.shape[-1]
        return ((rows - rows.sum(-1, keepdims=True) / count) ** 2).sum(-1) / max(count - correction, 0)

    dim, unbiased = (None, dim) if isinstance(dim, bool) else (dim, unbiased)
    correction = more.pop("correction", None)
    correction = int(unbiased) if correction is None else correction
    return reduction(of_rows)(x, dim, keepdim, **more)


def _norm(rows: Any, order: float) -> Nodes:
    if math.isinf(order):
        return _extreme(absolute(rows), maximum if order > 0 else minimum)
    if order in (0, 1):
        return (absolute(rows) if order else truth(rows)).sum(-1)
    if order < 1:
        raise NotRecordableError(f"a norm of order {order}")
    return safe_root(((rows if order == 2 else absolute(rows)) ** order).sum(-1), 1 / order)


def vector_norm(x: Nodes, ord: Any = 2, dim: Axes = None, keepdim: bool = False) -> Nodes:
    return reduction(_norm)(x, dim, keepdim, order=2.0 if ord in (None, "fro") else float(ord))


def linalg_norm(x: Nodes, ord: Any = None, dim: Axes = None, keepdim: bool = False, **more: Any) -> Nodes:
    dim = more.pop("axis", dim)
    if ord not in (None, "fro") and (np.ndim(x) if dim is None else np.size(dim)) > 1:
        raise NotRecordableError(f"a matrix norm of order {ord}")
    return vector_norm(x, ord, dim, keepdim, **more)


def norm(x: Nodes, p: Any = "fro", dim: Axes = None, keepdim: bool = False) -> Nodes:
    return vector_norm(x, p, dim, keepdim)


def _logsumexp(rows: Any) -> Nodes:
    top = detach(maximum.reduce(rows, -1))
    top = where(is_infinite(top), 0.0, top)
    return log(exp(rows - top[:, None]).sum(-1)) + top


def log_softmax(x: Nodes, dim: int, *, _stacklevel: int = 3) -> Nodes:
    shifted = x - reduction(lambda rows: detach(maximum.reduce(rows, -1)))(x, int(dim), True)
    return shifted - log(total(exp(shifted), dim, True))


def scan(combine: Any) -> Rule:
    return lambda x, dim: combine.accumulate(np.atleast_1d(as_array(x)), dim).reshape(np.shape(x))


def diff(x: Nodes, n: int = 1, dim: int = -1, prepend: Nodes = None, append: Nodes = None) -> Nodes:
    return np.diff(np.concatenate([part for part in (prepend, x, append) if part is not None], dim), n, dim)


def trapezoid(y: Nodes, x: Nodes = None, *, dx: float = 1.0, dim: int = -1) -> Nodes:
    if np.ndim(x) > 1:
        x = np.moveaxis(x, dim, -1)
    y = np.moveaxis(y, dim, -1)
    return total((y[..., 1:] + y[..., :-1]) * (dx if x is None else np.diff(x)), -1) / 2


def torch_trapezoid(y: Nodes, x: Nodes = None, *, dx: float = 1.0, dim: int = -1) -> Nodes:
    """Without `x`, torch takes half of each end off the sum, which gives NaN if an end is infinite."""
    if x is not None:
        return trapezoid(y, x, dim=dim)
    y = np.moveaxis(y, dim, -1)
    return (total(y, -1) - (y[..., 0] + y[..., -1]) * 0.5) * dx


def linear(x: Nodes, weight: Any, bias: Nodes = None) -> Nodes:
    return matmul(x, weight.T) if bias is None else matmul(x, weight.T) + bias


def inner(a: Any, b: Any) -> Nodes:
    if np.ndim(a) * np.ndim(b) == 0:
        return a * b
    return matmul(a, b.reshape(-1, b.shape[-1]).T).reshape(a.shape[:-1] + b.shape[:-1])


def add_product(x: Nodes, a: Any, b: Any, *, beta: float = 1, alpha: float = 1) -> Nodes:
    """If `beta` is 0, a NaN in x does not count."""
    return beta * x + alpha * matmul(a, b) if beta else alpha * matmul(a, b)


def einsum(equation: str, *operands: Any) -> Nodes:
    operands = tuple(operands[0]) if isinstance(operands[0], list | tuple) else operands
    terms = equation.replace(" ", "").partition("->")[0].split(",")
    if "." in equation:
        raise NotRecordableError("einsum with an ellipsis")
    shapes = zip(terms, map(np.shape, operands), strict=True)
    sizes = {axis: size for term, shape in shapes for axis, size in zip(term, shape, strict=True)}
    count = math.prod(sizes.values())
    tape_of(operands[0]).check_room(len(operands) * count, products=count)
    return np.einsum(equation, *map(as_array, operands))


def cdist(a: Any, b: Any, p: float = 2.0, compute_mode: Any = None) -> Nodes:
    tape_of(a).check_room(4 * math.prod(np.broadcast_shapes(a[..., None, :].shape, b[..., None, :, :].shape)))
    return vector_norm(a[..., None, :] - b[..., None, :, :], p, -1)


def pdist(x: Any, p: float = 2.0) -> Nodes:
    first, second = np.triu_indices(len(x), 1)
    tape_of(x).check_room(4 * len(first) * x.shape[1])
    return vector_norm(x[first] - x[second], p, -1)


def cross(a: Any, b: Any, dim: int | None = -1) -> Nodes:
    axis = a.shape.index(3) if dim is None else dim
    turned = functools.partial(np.roll, axis=axis)
    return turned(a, -1) * turned(b, 1) - turned(a, 1) * turned(b, -1)


def batch_norm(
    x: Any,
    running_mean: Any,
    running_var: Any,
    weight: Any = None,
    bias: Any = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Nodes:
    if training:
        raise NotRecordableError("batch_norm in training mode")
    scaled = (np.moveaxis(x, 1, -1) - running_mean) / sqrt(running_var + eps)
    return np.moveaxis(_affine(scaled, weight, bias), -1, 1)


def layer_norm(
    x: Any, normalized_shape: Sequence[int], weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Nodes:
    axes = range(-len(normalized_shape), 0)
    return _affine((x - mean(x, axes, True)) / sqrt(variance(x, axes, False, True) + eps), weight, bias)


def concatenate(parts: Sequence[Any], dim: int = 0) -> Nodes:
    """torch skips an empty vector, whatever the shapes of the others."""
    return np.concatenate([part for part in parts if part.shape != (0,)], dim)


def _affine(x: Nodes, weight: Nodes, bias: Nodes) -> Nodes:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _loss(error: Rule) -> Rule:
    def rule(x: Nodes, target: Nodes, reduction: str = "mean", **unset: Any) -> Nodes:
        if any(value is not None for value in unset.values()):
            raise NotRecordableError(f"a loss with {', '.join(unset)}")
        return {"mean": mean, "sum": total, "none": as_array}[reduction](error(x - target))

    return rule


REDUCTIONS = by_name(
    {
        "sum": total,
        "mean": mean,
        "prod": reduction(lambda rows: rows.prod(-1)),
        "amax": functools.partial(reduction(_extreme), choose=maximum),
        "amin": functools.partial(reduction(_extreme), choose=minimum),
        "max": _max_or_min(maximum, 1),
        "min": _max_or_min(minimum, -1),
        "argmax": reduction(lambda rows: _first_extreme(rows, 1)[1]),
        "argmin": reduction(lambda rows: _first_extreme(rows, -1)[1]),
        "all": reduction(lambda rows: truth(rows).prod(-1)),
        "any": reduction(lambda rows: truth(rows).sum(-1)),
        "var": variance,
        "std": lambda *args, **kwargs: safe_root(variance(*args, **kwargs)),
        "norm": norm,
        "linalg_norm": linalg_norm,
        "linalg_vector_norm": vector_norm,
        "dist": lambda a, b, p=2: vector_norm(a - b, p),
        "logsumexp": reduction(_logsumexp),
        "log_softmax": log_softmax,
        "softmax": lambda *args, **kwargs: exp(log_softmax(*args, **kwargs)),
        "cumsum": scan(np.add),
        "cumprod": scan(np.multiply),
        "logcumsumexp": scan(np.frompyfunc(logaddexp, 2, 1)),
        "diff": diff,
        "trapezoid trapz": torch_trapezoid,
        "trace": lambda x: total(np.diagonal(x)),
        "matmul linalg_matmul mm mv bmm dot vdot": matmul,
        "rmatmul": lambda a, b: matmul(b, a),
        "inner": inner,
        "linalg_vecdot": lambda a, b, dim=-1: total(a * b, dim),
        "outer ger": lambda a, b: matmul(a[:, None], b[None]),
        "addmm addmv": add_product,
        "linear": linear,
        "einsum": einsum,
        "cdist": cdist,
        "pdist": pdist,
        "cross": lambda a, b, dim=None: cross(a, b, dim),
        "linalg_cross": cross,
        "batch_norm": batch_norm,
        "layer_norm": layer_norm,
        "mse_loss": _loss(lambda error: error**2),
        "l1_loss": _loss(absolute),
        "stack": lambda parts, dim=0: np.stack([as_array(part) for part in parts], dim),
        "cat concat concatenate": concatenate,
    }
)
