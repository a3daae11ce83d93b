"""The names under which a checkpoint stores the fields of records.

They belong to the format, and never change. A field is stored under its own name only until it is renamed; it is
then listed here. tests/test_files.py holds every method's keys to those of the sample files.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ...base.records import flatten, rebuild

STORED_AS = {
    "infeasibility": "f2",
    "objective_scale": "height",
    "avoids_bounds": "shy",
    "eras_without_gain": "barren",
}


def to_keys(record: object, prefix: str) -> dict[str, Tensor]:
    if len(keys := flatten(record, prefix, STORED_AS)) < len(flatten(record)):
        raise ValueError(f"two parts of the state would be stored under one key, since these are renamed: {STORED_AS}")
    return keys


def from_keys(like: Any, tensors: Mapping[str, Tensor], prefix: str) -> Any:
    return rebuild(like, tensors, prefix, STORED_AS)


def have_same_fields(record: object, tensors: Mapping[str, Tensor], prefix: str) -> bool:
    """Whether the `tensors` under that prefix have the names of the record's, and their shapes in each run."""
    stored = {name: part.shape[1:] for name, part in tensors.items() if name.startswith(f"{prefix}.")}
    return stored == {name: part.shape[1:] for name, part in to_keys(record, prefix).items()}
