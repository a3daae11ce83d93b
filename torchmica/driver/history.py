"""Each run's best point after the cycles that have at most two significant digits: 461 of the first million."""

from typing import NamedTuple

import torch
from torch import Tensor

from .ledger import Ledger

FIRST_ROOM = 32  # records


class Trace(NamedTuple):
    cycles: Tensor  # [records]
    rows: Tensor  # [runs, records, 3]: as `Ledger.summary` gives them


def record_of(cycle: int) -> int:
    """The number of the cycle's record, or -1 if it has none."""
    decades = max(len(str(cycle)) - 2, 0)
    leading, rest = divmod(cycle, 10**decades)
    return -1 if rest else 90 * decades + leading


def cycle_of(record: int) -> int:
    decades = max(record - 10, 0) // 90
    return (record - 90 * decades) * 10**decades


class History:
    """The engines write the live runs' part of `rows` [room, runs, 3]. The rest is filled in from the ledger."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows

    @staticmethod
    def empty(runs: int, like: Tensor) -> "History":
        return History(like.new_empty(FIRST_ROOM, runs, 3))

    def make_room(self, record: int) -> None:
        if record >= len(self.rows):
            old, self.rows = self.rows, self.rows.new_empty(2 * record, *self.rows.shape[1:])
            self.rows[: len(old)] = old

    def trace(self, ledger: Ledger) -> Trace:
        """Up to the last cycle in the `ledger`, whether that has a record or not."""
        ends = ledger.counts[:, :1]
        last, cycles = int(ends.max()), list[int]()
        while (cycle := cycle_of(len(cycles))) < last:
            cycles.append(cycle)
        final, earlier = ledger.summary()[:, None], self.rows[: len(cycles)].transpose(0, 1)
        recorded = torch.tensor([*cycles, last])
        going = recorded[:-1].to(ends.device) < ends
        return Trace(recorded, torch.cat([torch.where(going[..., None], earlier, final), final], dim=1))
