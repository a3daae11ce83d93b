"""Helpers for records: nested named tuples of tensors that share a leading run axis."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, get_type_hints

import torch
from torch import Tensor

Record = TypeVar("Record")


def apply(function: Callable[..., Tensor], record: Record, *others: Record) -> Record:
    """Map a function over the matching tensors of records of one type."""
    if not isinstance(record, tuple):
        return function(record, *others) if isinstance(record, Tensor) else record  # type: ignore[return-value]
    if others:
        parts = [apply(function, *parts) for parts in zip(record, *others, strict=True)]
    else:  # a compiled cycle spends much of its time here
        parts = [function(part) if type(part) is Tensor else apply(function, part) for part in record]
    return tuple.__new__(type(record), parts)


def leaves(record: object) -> list[Tensor]:
    """The tensors in nested tuples and lists, in order."""
    if not isinstance(record, (tuple, list)):
        return [record] if isinstance(record, Tensor) else []
    found = []
    for part in record:
        if type(part) is Tensor:  # the usual case, made quick
            found.append(part)
        else:
            found += leaves(part)
    return found


def choose(mask: Tensor, chosen: Record, otherwise: Record) -> Record:
    """`torch.where` on records; `mask` covers the leading axes of every field."""

    def where(a: Tensor, b: Tensor) -> Tensor:
        extra = a.ndim - mask.ndim
        return torch.where(mask[(..., *[None] * extra)] if extra else mask, a, b)

    return apply(where, chosen, otherwise)


def select(record: Record, rows: Tensor) -> Record:
    """Keep some runs."""
    return apply(lambda tensor: tensor.index_select(0, rows), record)


def flatten(record: object, prefix: str) -> dict[str, Tensor]:
    """Name each tensor by its dotted path."""
    if isinstance(record, Tensor):
        return {prefix: record}
    named: dict[str, Tensor] = {}
    for name in getattr(record, "_fields", ()):
        named |= flatten(getattr(record, name), f"{prefix}.{name}")
    return named


def rebuild(kind: Any, named: Mapping[str, Tensor], prefix: str) -> Any:
    """Undo `flatten` for a record of type `kind`."""
    if kind is Tensor:
        return named[prefix]
    return kind(*[rebuild(part, named, f"{prefix}.{name}") for name, part in get_type_hints(kind).items()])
