"""After each SQP iteration: which searches end, what enters the archive, and how sure a run is of its best."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.points import Points
from ..model.task import Task
from ..operators.archive import best_of, update_archive
from .solvers.linearisation import roundings, to_float64
from .solvers.searches import Searches, StepReport

SAME_LEVEL = 2**20.8  # roundings between two values of f at one optimum: about 1e-8, relatively
PETTY_GAIN = 100.0  # roundings that a point must gain to replace a feasible best one
REAL_APPROACH = 0.98  # a smaller fall in the squared violation is no gain
HOPELESS, FIRST_JUDGED = 1e-6, 2  # past that age, a search ends if it predicts under this share of its lag
SAME_CONFLICT = 4.0  # times the least violation may be left where a search is blocked by the same constraints
# A search ends after so many iterations, and so many more for each variable. The leading one gets more.
AGE, AGE_PER_VARIABLE, LEADER_LONGEVITY = 40, 4, 5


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
    hits: Tensor  # those of them that ended at this level, or at this conflict
    eras_without_gain: Tensor  # long eras that have ended since the last real gain

    @staticmethod
    def none(f: Tensor) -> "Evidence":
        """No evidence, for runs with the shape and device of `f` [runs, 1]."""
        tried, hits, eras = (torch.zeros_like(f, dtype=torch.long) for _ in range(3))
        level, resolution = to_float64(torch.full_like(f, torch.inf)), to_float64(torch.zeros_like(f))
        return Evidence(level, resolution, claimed=tried == 0, tried=tried, hits=hits, eras_without_gain=eras)

    def after(self, old: Points, new: Points) -> "Evidence":
        """Once the best point [runs, 1] has gone from `old` to `new`. A real gain voids the evidence."""
        lower = new.f < self.level - same_level(new, self.resolution)
        gained = torch.where(new.feasible, lower, new.infeasibility < REAL_APPROACH * old.infeasibility)
        return self._replace(
            level=torch.where(gained & new.feasible, new.f, self.level),
            claimed=self.claimed & ~gained,
            hits=self.hits * ~gained,
            eras_without_gain=self.eras_without_gain * ~gained,
        )


class Comparison(NamedTuple):
    """Each search's point against the run's best."""

    lag: Tensor  # [runs, searches]: in f; minus infinity while the run has no feasible point
    near: Tensor  # [runs, 1]: a smaller lag is the same optimum
    known: Tensor  # [runs, searches]: it is converging to the best level


def same_level(points: Points, resolution: Tensor) -> Tensor:
    """How far apart two values of f may be and still count as one optimum."""
    eps = torch.finfo(points.f.dtype).eps
    near = resolution.maximum(eps * points.f.abs().nan_to_num(0.0, 0.0)) * roundings(points.f, SAME_LEVEL)
    # exp(-x) gains many times its own size at each step, and would never settle.
    return torch.where(points.f >= 0, near.clamp(min=eps**5), near)


def by_violation(points: Points) -> Points:
    """Graded by the square of the largest violation, so that the archive ranks in the user's units."""
    limits = torch.finfo(points.f.dtype)
    square = points.violation.square().clamp(limits.tiny, limits.max)
    return points._replace(
        infeasibility=torch.where(points.feasible | points.infeasibility.isinf(), points.infeasibility, square)
    )


def review(
    task: Task,
    searches: Searches,
    report: StepReport,
    roles: Roles,
    evidence: Evidence,
    archive: Points,
    countries: Points,
) -> tuple[Roles, Evidence, Points]:
    found, best = by_violation(report.found), best_of(archive)
    comparison = compare_with_best(report, best, evidence)
    ended = report.ended | is_needless(task, searches, report, roles, comparison)
    # The leader holds back its last steps, and its final point is always taken.
    held_back, final = roles.leading & (report.predicted_decrease <= comparison.near), roles.leading & ended
    offers = without_petty_gains(by_violation(countries), best, evidence)
    archive = update_archive(archive, offers.join(without_petty_gains(found, best, evidence, held_back, final)))

    # The search that brought the best point leads from now on.
    new = best_of(archive)
    source = (
        new.beats(best)
        & (found.f == new.f)
        & (found.infeasibility == new.infeasibility)
        & (found.feasible | searches.restoring)
    )
    source = source & (source.cumsum(1) == 1)
    by_search, restored = source.any(1, keepdim=True), searches.restoring & found.feasible
    leading = torch.where(by_search, source, roles.leading)
    ended = torch.where(source, report.ended, ended) | restored

    evidence = count_searches(task, evidence, ended & roles.independent & ~roles.idle, report, best, comparison)
    evidence = evidence.after(best, new)
    measured = leading & ~searches.restoring & (comparison.lag <= comparison.near) & found.feasible & ~report.blocked
    resolution = torch.where(measured, report.resolution, 0.0).sum(1, keepdim=True).nan_to_num(0.0, 0.0)
    evidence = evidence._replace(
        resolution=torch.where(measured.any(1, keepdim=True), resolution, evidence.resolution),
        claimed=torch.where(by_search, ~(source & restored).any(1, keepdim=True), evidence.claimed),
    )
    return roles._replace(idle=ended | roles.idle, leading=leading & ~ended, blocked=report.blocked), evidence, archive


def compare_with_best(report: StepReport, best: Points, evidence: Evidence) -> Comparison:
    lag = to_float64(report.found.f) - torch.where(best.feasible, best.f, torch.inf)
    near = same_level(best, evidence.resolution)
    return Comparison(lag, near, known=(lag.abs() <= near) & (report.predicted_decrease <= near) & ~report.blocked)


def is_needless(task: Task, searches: Searches, report: StepReport, roles: Roles, comparison: Comparison) -> Tensor:
    """Do not polish one optimum twice, nor one that cannot win, nor for ever."""
    beaten = (report.predicted_decrease < HOPELESS * comparison.lag) & (searches.age > FIRST_JUDGED)
    oldest = AGE + AGE_PER_VARIABLE * task.n
    needless = comparison.known | beaten | (searches.age > oldest)
    return (needless & ~roles.leading) | (searches.age > LEADER_LONGEVITY * oldest)


def without_petty_gains(
    points: Points, best: Points, evidence: Evidence, held_back: Tensor | None = None, final: Tensor | None = None
) -> Points:
    """A gain within rounding would swap a polished point for a lucky one, so such points are withdrawn."""
    petty = points.f > best.f - roundings(best.f, PETTY_GAIN) * evidence.resolution
    if held_back is not None and final is not None:
        petty = (petty | held_back) & ~final
    return points.withdrawn(petty & points.feasible & best.feasible)


def count_searches(
    task: Task, evidence: Evidence, counted: Tensor, report: StepReport, best: Points, comparison: Comparison
) -> Evidence:
    """With the independent searches [runs, searches] that have just ended. One that never saw a number says nothing."""
    found, counted = report.found, counted & (report.found.f.isfinite() | ~best.f.isfinite())
    hit = comparison.known | (found.feasible & (comparison.lag.abs() <= comparison.near))
    if not task.model.integers:  # integers block searches all the time, which shows no conflict
        hit = hit | (~best.feasible & report.blocked & (found.violation <= SAME_CONFLICT * best.violation))
    tried, hits = counted.sum(1, keepdim=True), (counted & hit).sum(1, keepdim=True)
    return evidence._replace(tried=evidence.tried + tried, hits=evidence.hits + hits)
