"""After each SQP iteration: which searches end, what enters the archive, and how sure a run is of its best."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..points import Points
from ..task import Task
from .archive import best_of, update_archive
from .model import roundings, wide
from .sqp import Outcome, Searches


class Roles(NamedTuple):
    """Masks [runs, searches]."""

    idle: Tensor  # it has ended, and waits for a new start
    independent: Tensor  # it started from a random point
    leading: Tensor  # it is polishing the run's best point
    blocked: Tensor  # its linearised constraints could not be met


class Evidence(NamedTuple):
    """What a run knows about its best point; all are [runs, 1]."""

    level: Tensor  # f at the last real gain
    resolution: Tensor  # the rounding in f there
    claimed: Tensor  # a search has polished the point, or is doing so
    tried: Tensor  # independent searches that have ended
    hits: Tensor  # those of them that ended at this level
    barren: Tensor  # long eras that have ended since the last real gain

    @staticmethod
    def none(f: Tensor) -> "Evidence":
        """No evidence, for runs with the shape and device of `f` [runs, 1]."""
        counts = [torch.zeros_like(f, dtype=torch.long) for _ in range(3)]
        return Evidence(wide(torch.full_like(f, torch.inf)), wide(torch.zeros_like(f)), counts[0] == 0, *counts)

    def after(self, old: Points, new: Points) -> "Evidence":
        """Once the best point [runs, 1] has gone from `old` to `new`. A real gain voids the evidence."""
        gained = torch.where(
            new.feasible, new.f < self.level - same_level(new, self.resolution), new.f2 < 0.98 * old.f2
        )
        level = torch.where(gained & new.feasible, new.f, self.level)
        return Evidence(
            level, self.resolution, self.claimed & ~gained, self.tried, self.hits * ~gained, self.barren * ~gained
        )


def same_level(points: Points, resolution: Tensor) -> Tensor:
    """How far apart two values of f may be and still count as one optimum: about 1e-8, relatively."""
    eps = torch.finfo(points.f.dtype).eps
    return resolution.maximum(eps * points.f.abs().nan_to_num(0.0, 0.0)) * roundings(points.f, 2**20.8)


def by_violation(points: Points) -> Points:
    """With the square of the largest violation as f2, so that the archive ranks in the user's units."""
    limits = torch.finfo(points.f.dtype)
    square = points.violation.square().clamp(limits.tiny, limits.max)
    return points._replace(f2=torch.where(points.feasible | points.f2.isinf(), points.f2, square))


def review(
    task: Task,
    searches: Searches,
    outcome: Outcome,
    roles: Roles,
    evidence: Evidence,
    archive: Points,
    countries: Points,
) -> tuple[Roles, Evidence, Points]:
    found, best = by_violation(outcome.found), best_of(archive)
    gap = wide(found.f) - torch.where(best.feasible, best.f, torch.inf)
    near = same_level(best, evidence.resolution)
    # Do not polish one optimum twice, nor one that cannot win.
    known = (gap.abs() <= near) & (outcome.promise <= near) & ~outcome.blocked
    beaten = (outcome.promise < 1e-6 * gap) & (searches.age > 2)
    needless = known | beaten | (searches.age > 40 + 4 * task.n)
    ended = outcome.ended | (needless & ~roles.leading) | (searches.age > 200 + 20 * task.n)

    # A gain within rounding would swap a polished point for a lucky one, so the leader holds back its last steps.
    offers = by_violation(countries).join(found)
    no = torch.zeros_like(countries.feasible)
    final = torch.cat([no, roles.leading & ended], dim=1)
    finishing = torch.cat([no, roles.leading & (outcome.promise <= near)], dim=1)
    petty = (
        offers.feasible
        & best.feasible
        & ((offers.f > best.f - roundings(best.f, 100) * evidence.resolution) | finishing)
        & ~final
    )
    offers = Points(
        offers.x, offers.f.masked_fill(petty, torch.inf), offers.f2.masked_fill(petty, torch.inf), offers.violation
    )
    archive = update_archive(archive, offers)

    # The search that brought the best point leads from now on.
    new = best_of(archive)
    source = new.beats(best) & (found.f == new.f) & (found.f2 == new.f2) & (found.feasible | searches.restoring)
    source = source & (source.cumsum(1) == 1)
    by_search, restored = source.any(1, keepdim=True), searches.restoring & found.feasible
    leading = torch.where(by_search, source, roles.leading)
    ended = torch.where(source, outcome.ended, ended) | restored

    counted = ended & roles.independent & ~roles.idle
    hits = (counted & (known | (found.feasible & (gap.abs() <= near)))).sum(1, keepdim=True)
    measured = leading & ~searches.restoring & (gap <= near) & found.feasible & ~outcome.blocked
    resolution = torch.where(measured, outcome.resolution, 0.0).sum(1, keepdim=True).nan_to_num(0.0, 0.0)
    evidence = evidence._replace(tried=evidence.tried + counted.sum(1, keepdim=True), hits=evidence.hits + hits)
    evidence = evidence.after(best, new)
    evidence = evidence._replace(
        resolution=torch.where(measured.any(1, keepdim=True), resolution, evidence.resolution),
        claimed=torch.where(by_search, ~(source & restored).any(1, keepdim=True), evidence.claimed),
    )
    return Roles(ended | roles.idle, roles.independent, leading & ~ended, outcome.blocked), evidence, archive
