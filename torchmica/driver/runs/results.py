"""The log of a piece once it has ended, as NumPy arrays, and joining those of several pieces."""

from typing import NamedTuple

import numpy as np
import torch

from ...base.arrays import Array
from ...base.status import Status
from ...model.task import Task
from ...operators.archive import SLOTS


class RunResults(NamedTuple):
    x: Array  # [runs, slots, n]: the archive
    f: Array  # [runs, slots]
    infeasibility: Array
    violation: Array
    status: Array  # [runs]
    counts: Array  # [runs, 3]: as in the standings
    history: Array  # [runs, records, 3]: as in `Standings.summary`


class SearchEnds(NamedTuple):
    """A few points at which searches of one run ended."""

    run: int
    x: Array  # [k, n]


class PieceResults(NamedTuple):
    results: RunResults
    cycles: Array  # [records]: of their history
    ends: SearchEnds | None = None


def unstarted(task: Task, instances: Array, status: Status) -> PieceResults:
    """Runs of those `instances` [runs] that never began. There may be millions, so its arrays are views."""
    runs, real = len(instances), np.float64 if task.low.dtype == torch.float64 else np.float32
    anchors, unknown = task.anchor().cpu().numpy()[instances], np.broadcast_to(real(np.inf), (runs, SLOTS))
    results = RunResults(
        x=np.broadcast_to(anchors, (runs, SLOTS, task.n)),
        f=unknown,
        infeasibility=unknown,
        violation=unknown,
        status=np.full(runs, int(status)),
        counts=np.zeros((runs, 3), np.int64),
        history=np.broadcast_to(np.array([np.inf, np.inf, 0], real), (runs, 1, 3)),
    )
    return PieceResults(results, cycles=np.zeros(1, np.int64))


def join(parts: list[PieceResults]) -> PieceResults:
    """Parts that ended early repeat their last record."""
    if len(parts) == 1 and parts[0].results.x.flags.writeable:
        return parts[0]
    cycles = max((part.cycles for part in parts), key=lambda recorded: int(recorded[-1]))
    padded = [part.results._replace(history=_at_cycles(part, cycles)) for part in parts]
    return PieceResults(RunResults._make(map(_end_to_end, zip(*padded, strict=True))), cycles, parts[0].ends)


def _end_to_end(arrays: tuple[Array, ...]) -> Array:
    """In C's order, which the result would otherwise need another copy for."""
    return np.concatenate(arrays, out=np.empty((sum(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype))


def _at_cycles(part: PieceResults, cycles: Array) -> Array:
    history = part.results.history
    if len(part.cycles) == 1:
        return np.broadcast_to(history, (len(history), len(cycles), history.shape[2]))
    return history[:, np.minimum(np.searchsorted(part.cycles, cycles), len(part.cycles) - 1)]
