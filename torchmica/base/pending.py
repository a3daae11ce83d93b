"""What the user's functions have returned since the last whole cycle, so that a stop within one loses no point."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from .receipts import Receipts


class Evaluation(NamedTuple):
    x: Tensor  # [runs, points, n]
    values: Tensor  # [runs, points, 1 + m]
    done: Tensor | None = None  # [runs]: how many of their points were evaluated, if not all; the others have NaN
    differentiated: bool = False


@dataclass
class PendingCalls:
    entries: list[Evaluation] = field(default_factory=list)
    receipts: Receipts | None = None  # if a checkpoint wants them
    is_waiting: bool = False  # a call is under way that may be long, so a signal may cut it short
