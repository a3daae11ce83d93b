"""Checks on the arrays that state a problem: bounds, integrality, starting points and parameters."""

import contextlib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...base.system.warning import warn


def as_float64(value: Any, name: str) -> Tensor:
    """A private copy of any array-like, on the CPU."""
    if isinstance(value, Tensor):
        return value.detach().cpu().to(torch.float64, copy=True)
    if isinstance(value, list | tuple):
        value = [item.tolist() if isinstance(item, Tensor) else item for item in value]
    try:
        return torch.from_numpy(np.array(value, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers, but got {value!r:.200}") from error


def read_params(params: Any) -> Tensor | None:
    if params is None:
        return None
    tensor = params if isinstance(params, Tensor) else as_float64(params, "params")
    if tensor.ndim == 0 or len(tensor) == 0:
        raise ValueError(f"params must have shape [P, ...] with P >= 1, but has shape {list(tensor.shape)}")
    return tensor


def read_shape(shape: Any) -> tuple[int, ...] | None:
    if shape is None:
        return None
    sizes = tuple(shape) if isinstance(shape, Iterable) else (shape,)
    if not sizes or not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
        raise ValueError(f"shape must be positive whole numbers, such as (2, 3), but got {shape!r}")
    return tuple(map(int, sizes))


def flattened(value: Any, name: str, shape: tuple[int, ...]) -> Tensor:
    """An array that ends in `shape`, or that broadcasts to it, with those axes as one. A flat one stays."""
    array, n = as_float64(value, name), math.prod(shape)
    if array.shape[-len(shape) :] == shape:
        return array.flatten(-len(shape))
    with contextlib.suppress(RuntimeError):
        return array.expand(shape).reshape(n)
    if array.shape[-1:] != (n,):
        raise ValueError(f"{name} has shape {list(array.shape)}, which does not fit shape={shape}")
    return array


def flat_bounds(bounds: Any, shape: tuple[int, ...]) -> Tensor:
    """Pairs that broadcast to `shape`, or one (low, high) of arrays that do, as [..., n, 2]."""
    if bounds is None or hasattr(bounds, "lb"):
        sides: Any = (-math.inf, math.inf) if bounds is None else (bounds.lb, bounds.ub)
    elif isinstance(bounds, tuple) and len(bounds) == 2 and any(hasattr(side, "shape") for side in bounds):
        sides = _open_sides(bounds, deep=False)
    else:
        pairs = as_float64(_open_sides(bounds), "bounds")
        if pairs.shape[-1:] != (2,):
            raise ValueError(f"bounds must end in (low, high) pairs, but has shape {list(pairs.shape)}")
        sides = pairs.unbind(-1)
    return torch.stack(torch.broadcast_tensors(*[flattened(side, "bounds", shape) for side in sides]), -1)


def warn_of_two_readings(x0: Tensor) -> None:
    """Without bounds, `x0` [1, k, n] could be k starting points or one matrix of variables."""
    _, count, n = x0.shape
    if count > 1:
        warn(
            f"x0 of shape [{count}, {n}] is read as {count} starting points of {n} variables. If it is one matrix of "
            f"variables, pass shape=({count}, {n}); if not, pass bounds or shape=({n},) to say so.",
            UserWarning,
        )


def read_bounds(bounds: Any, x0: Any, instances: int | None) -> Tensor:
    """Bounds of shape [n, 2], or [P, n, 2] where each instance has its own."""
    if isinstance(bounds, Tensor) and bounds.requires_grad:
        raise ValueError(
            "bounds requires a gradient, but derivatives flow through params alone; "
            "detach it, or write the moving bound as a constraint that reads params"
        )
    if bounds is None and x0 is None:
        raise ValueError("bounds is missing; give one (low, high) pair for each variable, or give x0")
    if hasattr(bounds, "lb"):
        sides = [as_float64(side, "bounds") for side in (bounds.lb, bounds.ub)]
        box = torch.atleast_2d(torch.stack(torch.broadcast_tensors(*sides), -1))
    else:
        box = as_float64(_open_sides([(None, None)] if bounds is None else bounds), "bounds")
    if x0 is not None and box.shape == (1, 2):  # as in SciPy, one pair stands for every variable of x0
        box = box.repeat(torch.atleast_1d(as_float64(x0, "x0")).shape[-1], 1)
    return _check_bounds(box, instances)


def _open_sides(bounds: Any, deep: bool = True) -> Any:
    """Replace None in (low, high) pairs by infinity."""
    if isinstance(bounds, Tensor | str) or not hasattr(bounds, "__iter__"):
        return bounds.tolist() if isinstance(bounds, Tensor) else bounds
    if isinstance(bounds, np.ndarray) and bounds.dtype != object:
        return bounds
    items = [_open_sides(item) if deep else item for item in bounds]
    if len(items) == 2:
        return [side if item is None else item for item, side in zip(items, (-math.inf, math.inf), strict=True)]
    return items


def _check_bounds(box: Tensor, instances: int | None) -> Tensor:
    own = box.ndim == 3 and len(box) == instances
    if not (box.ndim == 2 or own) or box.shape[-1] != 2 or box.numel() == 0:
        family = f" or [{instances}, n, 2]" if instances else ""
        raise ValueError(
            f"bounds must have shape [n, 2]{family}, but has shape {list(box.shape)}; "
            "write one (low, high) pair for each variable, such as [(0, 1), (0, None)]"
        )
    low, high = box.numpy()[..., 0], box.numpy()[..., 1]
    _reject(box, np.isnan(low) | np.isnan(high), "holds NaN; write None or infinity for an open side")
    _reject(box, low > high, "has low > high; write each pair as (low, high)")
    _reject(box, (low == math.inf) | (high == -math.inf), "holds no finite value")
    return box


def _reject(box: Tensor, wrong: NDArray[np.bool_], reason: str) -> None:
    if wrong.any():
        place = np.argwhere(wrong)[0].tolist()
        raise ValueError(f"bounds{place} = {tuple(box[tuple(place)].tolist())} {reason}")


def read_integrality(integrality: Any, box: Tensor) -> Tensor:
    """A mask [n] of the integer variables."""
    n = box.shape[-2]
    if integrality is None:
        return torch.from_numpy(np.zeros(n, np.bool_))
    mask = as_float64(integrality, "integrality")
    if mask.shape not in ((), (1,), (n,)) or not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            f"integrality must be a mask of {n} booleans, one for each variable, but got {integrality!r:.200}"
        )
    whole = mask.bool().expand(n).clone()
    _reject(box, (whole & (box[..., 0].ceil() > box[..., 1].floor())).numpy(), "holds no whole number")
    return whole


def read_x0(x0: Any, n: int, instances: int | None) -> Tensor:
    """Starting points of shape [1, k, n], or [P, k, n] where each instance has its own."""
    if x0 is None:
        return torch.zeros(1, 0, n, dtype=torch.float64, device="cpu")
    start: Tensor = torch.atleast_1d(as_float64(x0, "x0"))
    if start.shape[-1] != n or start.ndim > 3 or (start.ndim == 3 and len(start) != instances):
        family = f", [{instances}, {n}] or [{instances}, k, {n}]" if instances else f" or [k, {n}]"
        raise ValueError(f"x0 has shape {list(start.shape)}, but bounds has {n} variables; give it shape [{n}]{family}")
    if not start.isfinite().all():
        raise ValueError("x0 holds NaN or infinity; give finite starting points")
    if start.ndim == 2 and len(start) == instances:
        return start[:, None]
    return start if start.ndim == 3 else start.reshape(1, -1, n)


def read_tolerance(value: float | None, name: str) -> float | None:
    if value is not None and not (isinstance(value, int | float | np.number) and 0 <= value < math.inf):
        raise ValueError(f"{name} must be a finite number >= 0, but got {value!r}")
    return None if value is None else float(value)
