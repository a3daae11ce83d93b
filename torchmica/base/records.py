"""Helpers for records: nested tuples, named tuples and dicts of tensors that share a leading run axis."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")
NO_NAMES: Mapping[str, str] = {}


def apply(function: Callable[..., Tensor], record: Record, *others: Record) -> Record:
    """Map a function over the matching tensors of records of one type."""
    if isinstance(record, dict):
        by_name = {name: apply(function, part, *[other[name] for other in others]) for name, part in record.items()}  # type: ignore[index]
        return by_name  # type: ignore[return-value]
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


def fields(record: Any) -> dict[Any, Any]:
    """Its parts by name, or by place in a plain tuple. What is no tuple or dict has none."""
    if isinstance(record, tuple):
        return dict(zip(getattr(record, "_fields", range(len(record))), record, strict=True))
    return record if isinstance(record, dict) else {}


def with_fields(record: Any, parts: dict[Any, Any]) -> Any:
    """Undo `fields`, with other `parts`."""
    if isinstance(record, tuple):
        return type(record)(*parts.values()) if hasattr(record, "_fields") else tuple(parts.values())
    return parts if isinstance(record, dict) else record


def flatten(record: object, prefix: str = "", renamed: Mapping[str, str] = NO_NAMES) -> dict[str, Tensor]:
    """Name each tensor by its dotted path, in which some fields may be `renamed`."""
    if isinstance(record, Tensor):
        return {prefix: record}
    named: dict[str, Tensor] = {}
    for name, part in fields(record).items():
        named |= flatten(part, _path(prefix, renamed.get(name, name)), renamed)
    return named


def rebuild(like: Any, named: Mapping[str, Tensor], prefix: str = "", renamed: Mapping[str, str] = NO_NAMES) -> Any:
    """Undo `flatten`, for a record `like` the given one, or of the given type."""
    if like is Tensor or isinstance(like, Tensor):
        return named[prefix]
    kinds = like.__annotations__ if isinstance(like, type) else fields(like)
    parts = {
        name: rebuild(kind, named, _path(prefix, renamed.get(name, name)), renamed) for name, kind in kinds.items()
    }
    return like(**parts) if isinstance(like, type) else with_fields(like, parts)


def _path(prefix: str, name: object) -> str:
    return f"{prefix}.{name}" if prefix else str(name)
