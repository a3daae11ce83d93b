"""Each run's best point after the cycles that have at most two significant digits: 461 of the first million."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .results import PieceResults, RunResults
from .standings import CYCLES, NFEV, NJEV, Standings

FIRST_ROOM = 32  # records
LEADING, A_DECADE = 10, 90  # each further decade has the leading digits 10 to 99


def record_of(cycle: int) -> int:
    """The number of the cycle's record, or -1 if it has none."""
    decades = max(len(str(cycle)) - 2, 0)
    leading, rest = divmod(cycle, 10**decades)
    return -1 if rest else A_DECADE * decades + leading


def cycle_of(record: int) -> int:
    decades = max(record - LEADING, 0) // A_DECADE
    return int((record - A_DECADE * decades) * 10**decades)


class History:
    """The engines write the live runs' part of `rows` [room, runs, 3]. The rest is filled in from the standings."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows

    def make_room(self, record: int) -> None:
        if record >= len(self.rows):
            old, self.rows = self.rows, self.rows.new_empty(2 * record, *self.rows.shape[1:])
            self.rows[: len(old)] = old

    def results(self, standings: Standings, dtype: torch.dtype) -> PieceResults:
        """The `standings` with their history, and its cycles. The last is there whether it has a record or not."""
        real = np.float64 if dtype == torch.float64 else np.float32
        archive = {name: _on_host(part).astype(real, copy=False) for name, part in standings.archive._asdict().items()}
        f, violation, n = archive["f"], archive["violation"], archive["x"].shape[2]
        counts, cycles = _on_host(standings.counts), list[int]()
        last = int(counts[:, CYCLES].max())
        while (cycle := cycle_of(len(cycles))) < last:
            cycles.append(cycle)
        rows, recorded = np.empty((len(f), len(cycles) + 1, 3), real), np.array([*cycles, last])
        rows[:] = np.array([f[:, 0], violation[:, 0], counts[:, NFEV] + n * counts[:, NJEV]]).T[:, None]
        earlier = _on_host(self.rows)[: len(cycles)].swapaxes(0, 1)
        np.copyto(rows[:, :-1], earlier, where=(recorded[:-1] < counts[:, [CYCLES]])[..., None])
        return PieceResults(
            RunResults(**archive, status=_on_host(standings.status).copy(), counts=counts, history=rows), recorded
        )


def _on_host(tensor: Tensor) -> NDArray[Any]:
    return (tensor if tensor.is_cpu else tensor.cpu()).numpy()
