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
    return flatten(record, prefix, STORED_AS)


def from_keys(kind: Any, tensors: Mapping[str, Tensor], prefix: str) -> Any:
    return rebuild(kind, tensors, prefix, STORED_AS)
