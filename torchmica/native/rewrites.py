"""Operations that are written in terms of simpler ones. Each has the signature of its namesake in ATen.

One that returns None is simple enough as it stands. torch's own decompositions cover many more.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .program import UnsupportedError
from .recorder import LARGEST


def _power(x: Tensor | float, exponent: Tensor | float) -> Tensor | None:
    if isinstance(exponent, Tensor) or not isinstance(x, Tensor):
        return None
    if exponent in (0, 0.5, 1):
        return torch.ones_like(x) if exponent == 0 else x if exponent == 1 else x.sqrt()
    if exponent == -0.5 or exponent in range(-16, 0):
        return x.pow(-exponent).reciprocal()
    if exponent in range(129):
        half = x.pow(int(exponent) // 2)
        return half * half * x if exponent % 2 else half * half
    return None


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    for side, limit in ((torch.maximum, min), (torch.minimum, max)):
        if limit is not None:
            x = side(x, torch.as_tensor(limit, dtype=torch.result_type(x, limit)))
    return x


def _nan_to_num(x: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Tensor:
    if not x.is_floating_point():
        return x
    most = torch.finfo(x.dtype).max
    if nan == posinf == neginf is not None:
        return torch.where(x.abs() < math.inf, x, nan)
    y = torch.where(x == math.inf, most if posinf is None else posinf, x)
    return torch.where(x != x, nan or 0.0, torch.where(x == -math.inf, -most if neginf is None else neginf, y))


def _matmul(left: Tensor, right: Tensor) -> Tensor:
    if left.numel() * right.shape[-1] > LARGEST:
        raise UnsupportedError("its matrices are large")
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def _add_matmul(x: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    return torch.add(x if beta == 1 else beta * x if beta else torch.zeros_like(x), _matmul(left, right), alpha=alpha)


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = x.sum(dim, keepdim, dtype=dtype)
    return total / (x.numel() // total.numel())


def _extreme(name: str, x: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
    """`max` or `min`, of everything, along an axis, or of two tensors."""
    if isinstance(dim, Tensor):
        return getattr(torch, f"{name}imum")(x, dim)
    value = getattr(torch, f"a{name}")(x, () if dim is None else dim, keepdim)
    return value if dim is None else (value, getattr(torch, f"arg{name}")(x, dim, keepdim))


def _spread(index: Tensor, like: Tensor, dim: int) -> Tensor:
    """`index` [k] along the axis `dim` of a tensor that is otherwise shaped as `like`."""
    return index.reshape(-1).expand(*like.movedim(dim, -1).shape[:-1], -1).movedim(-1, dim)


def _joined(x: Tensor, indices: Sequence[Tensor | None]) -> tuple[Tensor, int, Tensor]:
    """`x` with the indexed axes made one, that axis, and the indices into it."""
    given = {axis: index for axis, index in enumerate(indices) if index is not None}
    first, last = min(given), max(given)
    if last - first >= len(given) or any(index.dtype == torch.bool for index in given.values()):
        raise UnsupportedError("it indexes with a mask, or along axes that lie apart")
    joint = torch.zeros((), dtype=torch.long)
    for axis, index in given.items():
        joint = joint * x.shape[axis] + torch.where(index < 0, index + x.shape[axis], index)
    return x.flatten(first, last), first, joint


def _index(x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    x, dim, index = _joined(x, indices)
    return x.index_select(dim, index.reshape(-1)).reshape(*x.shape[:dim], *index.shape, *x.shape[dim + 1 :])


def _index_put(x: Tensor, indices: Sequence[Tensor | None], values: Tensor, accumulate: bool = False) -> Tensor:
    flat, dim, index = _joined(x, indices)
    where = _spread(index, flat, dim)
    values = values.expand(*flat.shape[:dim], *index.shape, *flat.shape[dim + 1 :]).reshape(where.shape)
    return (flat.scatter_add if accumulate else flat.scatter)(dim, where, values).reshape(x.shape)


def _embedded(x: Tensor, shape: Sequence[int], part: Callable[[Tensor], Tensor], value: float = 0) -> Tensor:
    whole = x.new_full(shape, value)
    part(whole).copy_(x)
    return whole


def _pad(x: Tensor, pad: Sequence[int], value: float = 0) -> Tensor:
    for axis, (before, after) in enumerate(zip(pad[::2], pad[1::2], strict=True)):
        x = x.movedim(-1 - axis, 0)
        ends = [x.new_full((max(count, 0), *x.shape[1:]), value) for count in (before, after)]
        x = torch.cat([ends[0], x[max(-before, 0) : len(x) + min(after, 0)], ends[1]]).movedim(0, -1 - axis)
    return x


def _flip(x: Tensor, dims: Sequence[int]) -> Tensor:
    for dim in dims:
        x = x.index_select(dim, torch.arange(x.shape[dim] - 1, -1, -1))
    return x


REWRITES: dict[str, Callable[..., Any]] = {
    "add": lambda x, y, alpha=1: None if alpha == 1 else x + alpha * y,
    "sub": lambda x, y, alpha=1: None if alpha == 1 else x - alpha * y,
    "rsub": lambda x, y, alpha=1: -(x if alpha == 1 else alpha * x) + y,
    "div": lambda x, y, rounding_mode: torch.floor_divide(x, y) if rounding_mode == "floor" else None,
    "addcmul": lambda x, y, z, value=1: x + y * z if value == 1 else x - y * z if value == -1 else x + value * y * z,
    "reciprocal": lambda x: torch.ones((), dtype=x.dtype) / x,
    "rsqrt": lambda x: x.sqrt().reciprocal(),
    "pow": _power,
    "sgn": lambda x: x.sign(),
    "sigmoid": lambda x: (1 + (-x).exp()).reciprocal(),
    "xlogy": lambda x, y: torch.where((x == 0) & (y == y), 0.0, x * y.log()) if isinstance(y, Tensor) else None,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "nan_to_num": _nan_to_num,
    "masked_fill": lambda x, mask, value: torch.where(mask, torch.as_tensor(value, dtype=x.dtype), x),
    "fill": lambda x, value: torch.as_tensor(value, dtype=x.dtype).expand_as(x),
    "zero": lambda x: torch.zeros_like(x),
    "isnan": lambda x: x != x,
    "isinf": lambda x: x.abs() == math.inf,
    "isposinf": lambda x: x == math.inf,
    "isneginf": lambda x: x == -math.inf,
    "logical_not": lambda x: ~x.bool(),
    "logical_and": lambda x, y: x.bool() & y.bool(),
    "logical_or": lambda x, y: x.bool() | y.bool(),
    "mean": _mean,
    "max": lambda *arguments, **more: _extreme("max", *arguments, **more),
    "min": lambda *arguments, **more: _extreme("min", *arguments, **more),
    "mm": _matmul,
    "bmm": _matmul,
    "mv": lambda matrix, vector: (matrix * vector).sum(-1),
    "dot": lambda x, y: (x * y).sum(),
    "addmm": _add_matmul,
    "baddbmm": _add_matmul,
    "stack": lambda parts, dim=0: torch.cat([part.unsqueeze(dim) for part in parts], dim),
    "constant_pad_nd": _pad,
    "flip": _flip,
    "index_select": lambda x, dim, index: x.gather(dim, _spread(index, x, dim)),
    "index_add": lambda x, dim, index, source: x.scatter_add(dim, _spread(index, x, dim), source),
    "index": _index,
    "index_put": _index_put,
    "diag_embed": lambda x: _embedded(x, (*x.shape, x.shape[-1]), lambda whole: whole.diagonal(0, -2, -1)),
    "select_backward": lambda x, shape, dim, index: _embedded(x, shape, lambda whole: whole.select(dim, index)),
    "slice_backward": lambda x, shape, *cut: _embedded(x, shape, lambda whole: torch.ops.aten.slice(whole, *cut)),
}
