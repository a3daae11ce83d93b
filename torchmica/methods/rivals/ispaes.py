"""The inverted-shrinkable Pareto archived evolution strategy, the paper's ISEA.

A. Hernandez Aguirre, S. Botello Rionda, C. A. Coello Coello, G. Lizarraga Lizarraga and E. Mezura-Montes
(2004). Handling constraints using multiobjective optimization concepts. International Journal for
Numerical Methods in Engineering 59(15), 1989-2017.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.points import Points, pick, take
from ...base.records import choose
from ...base.rng import KeyStream, purpose
from ...model.task import Task
from ...operators.archive import SLOTS
from ...operators.counting import CountingTask
from ..base import Method
from .strategy import adapt, join, mutate, places, widest_step

PARENT = purpose("parent")
LARGEST = 10_000  # of the file and of a brood, so that ranks fit in int16
MULTIPLIER, PRIME = 48271, 2**31 - 1  # of a cell's hash: those of the generator MINSTD
EVALUATIONS = 350_000  # the published budget
COPIES = 10  # of a point's x and values that are held at the peak


class File(NamedTuple):
    """The method's own Pareto archive, whose objectives are f and each constraint's excess."""

    countries: Points  # [runs, size]
    objectives: Tensor  # [runs, size, 1 + m]
    sigma: Tensor  # [runs, size, n]
    held: Tensor  # [runs, size]: which slots are in use
    crowd: Tensor  # [runs, size]: how many points share each one's cell of the grid
    low: Tensor  # [runs, 1, n]: with `high`, the shrinking box
    high: Tensor
    age: Tensor  # [runs]: the cycles that have ended


@dataclass(frozen=True, kw_only=True)
class Ispaes(Method):
    """The settings of "ispaes", which mutates the members of a Pareto archive in a box that closes in on the best.

    Args:
        size: The points that the archive holds.
        offspring: The (1 + 1) steps that one cycle takes side by side.
        shrink_every: The cycles between shrinkings of the box.
        elite: The share of the archive that the box is fitted to.
        slack: The box's margin, as a share of their range.
        volume: The least share of its volume that the box keeps.
        divisions: Those of the grid, along each objective.

    Returns:
        An object to pass to `minimize` as `method`.

    >>> import torchmica
    >>> method = torchmica.Ispaes(size=100)
    >>> round(torchmica.minimize(torchmica.get_problem("g12"), method=method, max_cycles=40, seed=0).fun, 2)
    -1.0
    """

    name = "ispaes"

    size: int = 200
    offspring: int = 200
    shrink_every: int = 2
    elite: float = 0.15
    slack: float = 0.05
    volume: float = 0.9
    divisions: int = 32

    def __post_init__(self) -> None:
        for field in ("size", "offspring", "divisions"):
            self.require_count(field, 1)
            self.require_range(field, 1, LARGEST)
        self.require_count("shrink_every", 1)
        self.require_range("elite", 0, 1)
        self.require_range("slack", 0)
        self.require_range("volume", 0, 1)

    def init(self, task: CountingTask, key: KeyStream) -> File:
        countries, objectives = assess(task, task.sample(key, self.size))
        held = ~dominance(objectives, objectives)[0].any(1)
        _, crowd = occupancy(cells(objectives, held, self.divisions))
        low, high = task.low, task.high
        return File(
            countries=countries,
            objectives=objectives,
            sigma=widest_step(low, high).expand_as(countries.x).clone(),
            held=held,
            crowd=crowd,
            low=low,
            high=high,
            age=torch.zeros_like(crowd[:, 0]),
        )

    def step(self, state: File, task: CountingTask, key: KeyStream) -> File:
        countries, held, low, high = state.countries, state.held, state.low, state.high
        one, other = pick(held, key.uniform(2 * self.offspring, use=PARENT)).chunk(2, dim=1)
        parent = torch.where(state.crowd.gather(1, one) <= state.crowd.gather(1, other), one, other)
        steps = adapt(key, take(state.sigma, parent)).minimum(widest_step(low, high))
        children, scores = assess(task, mutate(key, take(countries.x, parent), steps, low, high))

        refuses, yields = dominance(state.objectives, scores)
        entered = ~(refuses & held[..., None]).any(1)
        held = torch.cat([entered, held & ~yields.any(2)], dim=1)
        # Children come first, so that a crowded cell loses its oldest points.
        pool, objectives = children.join(countries), join(scores, state.objectives)
        turn, crowd = occupancy(cells(objectives, held, self.divisions))
        turn = torch.where(held, turn, 2 * LARGEST).scatter(1, best_held(pool, held), -1)
        kept = turn.argsort(dim=1, stable=True)[:, : self.size]
        state = state._replace(
            countries=pool.take(kept),
            objectives=take(objectives, kept),
            sigma=take(join(steps, state.sigma), kept),
            held=held.gather(1, kept),
            crowd=crowd.gather(1, kept),
            age=state.age + 1,
        )
        return choose(state.age % self.shrink_every == 0, self.shrink(state, task.uncounted), state)

    def shrink(self, state: File, task: Task) -> File:
        """Fit the box to the file's best points, drop those left outside, and reset the step sizes."""
        x = state.countries.x
        chosen = elite(state.countries, state.objectives, state.held, math.ceil(self.elite * self.size))
        best = take(x, chosen)
        least, most = best.amin(1, keepdim=True), best.amax(1, keepdim=True)
        width = self.volume ** (1 / task.n) * (state.high - state.low)
        low, high = trim(least, most, width, self.slack, task.low, task.high)
        held = state.held & ((low <= x) & (x <= high)).all(-1)
        sigma = widest_step(low, high).expand_as(x).clone()
        return state._replace(sigma=sigma, held=held, low=low, high=high)

    def init_cost(self, task: Task) -> int:
        return self.size

    def default_cycles(self, task: Task) -> int:
        return (EVALUATIONS - self.size) // self.offspring

    def footprint(self, task: Task) -> int:
        pairs = self.size * max(self.size, self.offspring)
        return (self.size + self.offspring) * (COPIES * (task.n + task.model.rows) + SLOTS) + 2 * pairs


def assess(task: CountingTask, x: Tensor) -> tuple[Points, Tensor]:
    """The points at `x` [runs, points, n], and their objectives [runs, points, 1 + m]."""
    points, excess = task.measure(x)
    return points, torch.cat([points.f[:, None], excess.mT], dim=1).mT


def best_held(points: Points, held: Tensor) -> Tensor:
    """The index [runs, 1] of the best point among those `held` [runs, points]."""
    f, f2 = (torch.where(held, part.nan_to_num(), torch.inf) for part in (points.f, points.infeasibility))
    return points._replace(f=f, infeasibility=f2).best()


def dominance(old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """Masks [runs, old, new]: the old point dominates the new, and the new is nowhere worse than the old.

    The arguments are objectives [runs, points, 1 + m].
    """
    # Comparing all pairs is the method's main cost, and 16-bit ranks do it on a quarter of the bytes.
    values, order = torch.cat([old.mT, new.mT], dim=2).sort(dim=2)
    rank = (values != values.roll(1, 2)).cumsum(2, dtype=torch.int16)
    rank = rank.scatter(2, order, rank)
    before, after = rank[:, :, : old.shape[1], None], rank[:, :, None, old.shape[1] :]
    least = most = after[:, 0] - before[:, 0]
    for row in range(1, old.shape[2]):
        gap = after[:, row] - before[:, row]
        least, most = least.minimum(gap), most.maximum(gap)
    worse = most.clamp(min=0).bool()
    return worse & ~least.clamp(max=0).bool(), ~worse


def cells(objectives: Tensor, held: Tensor, divisions: int) -> Tensor:
    """Each point's cell [runs, points] in a grid that spans the held points; -1 for the others."""
    low = torch.where(held[..., None], objectives, torch.inf).amin(1, keepdim=True)
    high = torch.where(held[..., None], objectives, -torch.inf).amax(1, keepdim=True)
    index = ((objectives - low) / (high - low) * divisions).nan_to_num().clamp(0, divisions - 1).long()
    cell = index[..., 0]
    for row in range(1, objectives.shape[2]):
        cell = (cell * MULTIPLIER + index[..., row]) % PRIME  # a hash, since there are too many cells to number
    return torch.where(held, cell, -1)


def occupancy(cell: Tensor) -> tuple[Tensor, Tensor]:
    """For each of `cell` [runs, points], how many equal ones come before it, and how many there are."""
    ordered, order = cell.sort(dim=1, stable=True)
    group = torch.zeros_like(cell).scatter(1, order, (ordered != ordered.roll(1, 1)).cumsum(1))
    sizes = cell.new_zeros(cell.shape[0], cell.shape[1] + 1).scatter_add(1, group, torch.ones_like(group))
    return places(order) - (sizes.cumsum(1) - sizes).gather(1, group), sizes.gather(1, group)


def elite(points: Points, objectives: Tensor, held: Tensor, count: int) -> Tensor:
    """The indices [runs, count] of the held points left when each constraint casts out its worst violators.

    Feasible points go last, by f. The best point always stays, and stands in where too few are held.
    """
    size, best = held.shape[1], best_held(points, held)
    excess = torch.where(held[:, None], objectives.mT[:, 1:], 0.0)
    turn = torch.where(excess > 0, places(excess.argsort(dim=2, descending=True, stable=True)), 2 * size)
    by_f = 2 * size - places(points.f.argsort(dim=1, stable=True))
    lasts = torch.where(held, torch.cat([turn, by_f[:, None]], dim=1).amin(1), -1).scatter(1, best, 3 * size)
    chosen = lasts.argsort(dim=1, descending=True, stable=True)[:, : max(count, 1)]
    return torch.where(held.gather(1, chosen), chosen, best)


def trim(
    least: Tensor, most: Tensor, width: Tensor, slack: float, floor: Tensor, ceiling: Tensor
) -> tuple[Tensor, Tensor]:
    """A box around [least, most], at least `width` wide, slid into [floor, ceiling]; all [runs, 1, n]."""
    margin = torch.maximum(slack * (most - least), (width - (most - least)) / 2)
    low, high = least - margin, most + margin
    over, under = (high - ceiling).clamp(min=0), (floor - low).clamp(min=0)
    return (low - over).maximum(floor), (high + under).minimum(ceiling)
