"""What the user's functions have returned since the last whole cycle, so that a stop within one loses no point."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor


class Entry(NamedTuple):
    x: Tensor  # [runs, points, n]
    values: Tensor  # [runs, points, 1 + m]
    done: int  # how many of the points, run after run, were evaluated; the others have NaN
    differentiated: bool = False


@dataclass
class Journal:
    entries: list[Entry] = field(default_factory=list)
    is_waiting: bool = False  # on a call that may be long, and that a signal may cut short
