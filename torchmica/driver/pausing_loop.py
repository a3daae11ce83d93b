"""The loop for ask and tell, which pauses when it needs values that are not known yet."""

from typing import Any

import torch
from numpy.typing import NDArray

from ..base.records import apply
from ..base.status import Status
from ..model.external import UnknownPointsError
from .checkpoints.checkpoint import Snapshot, StoredGroup
from .drive import planner_for
from .loop import Job, Loop
from .partial_cycle import enter_evaluations
from .runs.results import PieceResults
from .watch import Watcher


class PausingLoop(Loop):
    """It has one run. The cycle that needs new values is abandoned, and taken again from a copy of its state.

    A batch that is always whole needs no copy: it goes back to the start of its own last step.
    """

    def __init__(self, job: Job, stored: Snapshot | None) -> None:
        super().__init__(job, Watcher(), planner_for(job, range(1), one_by_one=True), checkpoint=None)
        self.copy = stored  # of the state after the last whole cycle
        self.needed: NDArray[Any] | None = None  # the points [k, n] that it waits for, unless it has ended

    def go_on(self) -> None:
        """Until it needs new points, or ends."""
        self.stops.pending.entries.clear()
        self.needed = None
        try:
            if not self._can_store_mid_cycle():
                self._go_back()
            for group in self.groups:
                group.batch.begin()
            while self._advance() is None:
                self.copy = None if self._can_store_mid_cycle() else self._snapshot()
        except UnknownPointsError as error:
            self.needed = error.points

    def stored(self) -> Snapshot | None:
        """What a new loop can go on from, while this one is paused."""
        return self._snapshot() if self._can_store_mid_cycle() else self.copy

    def results(self) -> PieceResults:
        """With the points of an abandoned cycle. The loop stays as it is."""
        if self.needed is None:
            return self._close(Status.CONVERGED)
        standings, history = apply(torch.clone, self.runner.log.standings), self.runner.log.history
        if entries := self.stops.pending.entries:
            enter_evaluations(standings, self.piece, self.piece.all_rows(), entries)
        standings.status.fill_(Status.RUNNING)
        return history.results(standings, self.piece.task.low.dtype)

    def _can_store_mid_cycle(self) -> bool:
        return bool(self.groups) and self.groups[0].batch.can_store_mid_cycle

    def _go_back(self) -> None:
        """To the last whole cycle, or else to the first sample."""
        if self.copy:
            log = self.copy.log._replace(standings=apply(torch.clone, self.copy.log.standings))
            self.runner = self.engine.open(self.piece, log)
            self.groups = [stored.as_group(self.runner, self.piece) for stored in self.copy.stored_groups]
            return
        self.runner = self.engine.open(self.piece)
        self._start()
        self.stops.pending.entries.clear()
        self.copy = None if self._can_store_mid_cycle() else self._snapshot()

    def _snapshot(self) -> Snapshot:
        log = self.runner.log._replace(standings=apply(torch.clone, self.runner.log.standings))
        return Snapshot([StoredGroup.copy_of(group) for group in self.groups], log, self.engine.work)
