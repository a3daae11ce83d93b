"""Helpers for records: nested named tuples of tensors that share a leading run axis."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")
NO_NAMES: Mapping[str, str] = {}


def apply(function: Callable[..., Tensor], record: Record, *others: Record) -> Record:
    """Map a function over the matching tensors of records of one type."""
    if not isinstance(record, tuple):
        return function(record, *others) if isinstance(record, Tensor) else record  # type: ignore[return-value]
    parts = [apply(function, *parts) for parts in zip(record, *others, strict=True)]
    return tuple.__new__(type(record), parts)


def moved(holder: Record, device: torch.device | None) -> Record:
    """A dataclass whose tensors and records are on `device`, if one is given. They stay differentiable."""
    if device is None:
        return holder
    with torch.enable_grad():
        return type(holder)(
            **{name: apply(lambda tensor: tensor.to(device), part) for name, part in vars(holder).items()}
        )


def choose(mask: Tensor, chosen: Record, otherwise: Record) -> Record:
    """`torch.where` on records; `mask` covers the leading axes of every field."""

    def where(a: Tensor, b: Tensor) -> Tensor:
        extra = a.ndim - mask.ndim
        return torch.where(mask[(..., *[None] * extra)] if extra else mask, a, b)

    return apply(where, chosen, otherwise)


def select(record: Record, rows: Tensor) -> Record:
    """Keep some runs."""
    return apply(lambda tensor: tensor.index_select(0, rows), record)


def flatten(record: object, prefix: str = "", renamed: Mapping[str, str] = NO_NAMES) -> dict[str, Tensor]:
    """Name each tensor by its dotted path, in which some fields may be `renamed`."""
    if isinstance(record, Tensor):
        return {prefix: record}
    named: dict[str, Tensor] = {}
    for name in getattr(record, "_fields", ()):
        named |= flatten(getattr(record, name), _path(prefix, renamed.get(name, name)), renamed)
    return named


def rebuild(kind: Any, named: Mapping[str, Tensor], prefix: str = "", renamed: Mapping[str, str] = NO_NAMES) -> Any:
    """Undo `flatten` for a record of type `kind`."""
    if kind is Tensor:
        return named[prefix]
    parts = kind.__annotations__.items()
    return kind(**{name: rebuild(part, named, _path(prefix, renamed.get(name, name)), renamed) for name, part in parts})


def _path(prefix: str, name: str) -> str:
    return f"{prefix}.{name}" if prefix else name
