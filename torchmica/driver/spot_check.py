"""The points of a search that plain calls are to look at, beside its answer."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..model.task import Task
from ..model.tasks import confine
from .engine import Batch
from .runs.results import RunResults, SearchEnds
from .runs.standings import Standings
from .settings import Settings

Differs = Callable[[Array, int], bool]  # whether a fast path and plain calls do, at points [k, n] of an instance

EARLY = 0.25  # the share of `max_time` after which a misled search still leaves time for another


@dataclass
class SpotCheck:
    """Picks the points that are compared. With its defaults it picks none."""

    differs: Differs | None = None
    ends: int = 0  # how many of the points at which searches ended are wanted
    due: float = math.inf

    @staticmethod
    def of(differs: Differs, ends: int, settings: Settings) -> "SpotCheck":
        now = time.monotonic()
        return SpotCheck(differs, ends, due=now + EARLY * (settings.deadline - now))

    def is_due(self) -> bool:
        return time.monotonic() >= self.due

    def finds_fault(self, standings: Standings) -> bool:
        """Whether the fast path is wrong at the best point of the first run. This is asked once in a solve."""
        self.due = math.inf
        return self.differs is not None and self.differs(standings.archive.x[0, :1].cpu().numpy(), 0)

    def search_ends(self, batch: Batch, results: RunResults, task: Task) -> SearchEnds:
        """The searches of the batch's first run that lie farthest from its best point, and from each other."""
        run, points = int(batch.rows.cpu().numpy()[0]), batch.search_points()
        low, high, is_integer = (part.cpu().numpy()[run] for part in (task.low, task.high, task.is_integer))
        best = results.x[run, 0]
        points = np.where(np.isfinite(points), points, best).astype(best.dtype)
        points, picked = confine(points, low, high, is_integer), list[int]()
        with np.errstate(over="ignore"):
            distances = abs(points - best).sum(1)
            for _ in range(self.ends):
                picked.append(int(distances.argmax()))
                distances = np.minimum(distances, abs(points - points[picked[-1]]).sum(1))
        return SearchEnds(run, points[picked])
