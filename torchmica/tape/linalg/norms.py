"""Norms of vectors and matrices, real or complex."""

import math
from typing import Any

import numpy as np

from ..complex_numbers import imaginary_part, is_complex, modulus, real_part
from ..nodes import Nodes, as_array
from ..reductions import REDUCTIONS, Axes, safe_root, total, vector_norm
from .rotations import singular_values


def entrywise_norm(x: Nodes, ord: Any = 2, dim: Axes = None, keepdim: bool = False) -> Nodes:
    if not is_complex(x):
        return vector_norm(x, ord, dim, keepdim)
    if ord in (None, "fro", 2):
        return safe_root(total(real_part(x) ** 2 + imaginary_part(x) ** 2, dim, keepdim))
    return vector_norm(modulus(x), ord, dim, keepdim)


def norm(x: Nodes, ord: Any = None, axis: Any = None, keepdims: bool = False, **torch_names: Any) -> Nodes:
    """As `linalg.norm`: over two axes, it is a norm of matrices."""
    axis, keepdims = torch_names.pop("dim", axis), torch_names.pop("keepdim", keepdims)
    if torch_names:
        raise TypeError("unknown keywords")
    if ord in (None, "fro") or (np.ndim(x) if axis is None else np.size(axis)) < 2:
        return entrywise_norm(x, ord, axis, keepdims)
    axes = (0, 1) if axis is None else tuple(axis)
    found = as_array(_matrix_norm(np.moveaxis(x, axes, (-2, -1)), ord))
    return np.expand_dims(found, axes) if keepdims else found


def _matrix_norm(a: Any, order: Any) -> Nodes:
    if order in (2, -2, "nuc"):
        values = singular_values(a)
        return values.sum(-1) if order == "nuc" else values[..., 0 if order == 2 else -1]
    return REDUCTIONS["amax" if order > 0 else "amin"](modulus(a).sum({1: -2, math.inf: -1}[abs(order)]), -1)
