"""Where the default method starts its countries and its searches."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.points import pick, take
from ..base.rng import Key, purpose
from ..model.task import VERY_WIDE, Task
from ..operators.empires import Empires

SCATTER, LAUNCH = purpose("scatter"), purpose("launch")
OPEN_SHARE = 0.5  # of the points take very wide bounds for open sides
PLAIN_SHARE = 0.1  # of the points ignore the variables' units, in case those mislead
# Bounds of one sign that are so many times apart are sampled by decades, in this share of the points.
MANY_DECADES, BY_DECADES = 1e5, 0.7
NEAREST_DECADE, OPEN_DECADES = -1.0, 4.0  # an open side ends between 0.1 and 1,000 away
UNZOOMED, ZOOM_DECADES = 0.8, 6.0  # the other points zoom in on the point of the box that is nearest to 0
# The kinds of start, as running totals of their shares; imperialists have the rest.
RANDOM, HOP = 0.6, 0.87
INTEGER_RANDOM, INTEGER_BEST, INTEGER_OWN = 0.25, 0.7, 0.9
MOST_REDRAWN = 0.6  # the share of the best point's coordinates that a hop may draw anew


def scatter(task: Task, key: Key, count: int) -> tuple[Tensor, Tensor]:
    """Points [runs, count, n], and the reach of the region that each was drawn from. Most fill the box."""
    draws = key.uniform(SCATTER, task.low, task.n + 3, count).mT
    kind, far, zoom = draws[..., :1], draws[..., 1:2], draws[..., 2:3]
    width, anchor = task.high - task.low, task.anchor()
    loose = task.open_span(
        10 ** (OPEN_DECADES * far + NEAREST_DECADE), torch.where(kind < PLAIN_SHARE, 1.0, task.units)
    )
    reach = torch.where(width.isinf() | ((width > VERY_WIDE) & (kind < OPEN_SHARE)), loose, width)
    reach = reach * torch.where(kind > UNZOOMED, 10 ** (-ZOOM_DECADES * zoom.square()), 1.0)
    reach = torch.where(task.is_integer, reach.clamp(min=1), reach)
    box = (torch.maximum(task.low, anchor - reach), torch.minimum(task.high, anchor + reach))
    by_decades = (task.low > 0) & (task.high > MANY_DECADES * task.low) & width.isfinite() & ~task.is_integer
    by_decades = by_decades & (far < BY_DECADES)
    spread = task.confine(task.low * (task.high / task.low) ** draws[..., 3:])
    return torch.where(by_decades, spread, task.sample(draws[..., 3:], box)), torch.where(by_decades, spread, reach)


class Starts(NamedTuple):
    x: Tensor  # [runs, searches, n]
    random: Tensor  # [runs, searches, n]: a random point for each search
    reach: Tensor  # [runs, searches, n]
    independent: Tensor  # [runs, searches]: `x` is that random point
    seen: Tensor  # [runs, searches]: `x` has been searched from, so its integers must change


def choose_starts(task: Task, key: Key, countries: Tensor, empires: Empires, best: Tensor, last: Tensor) -> Starts:
    """A start for each search: a random point, a hop from the `best` [runs, 1, n], or an imperialist.

    With integers, most go on from the best point, or from their own `last` [runs, searches, n].
    """
    random, reach = scatter(task, key, last.shape[1])
    kind, share, mix = key.uniform(LAUNCH, random, last.shape[1], task.n + 2).split([1, 1, task.n], dim=-1)
    imperialist = take(countries, empires.imperialist.gather(1, pick(empires.alive, share[..., 0])))
    if task.model.integers:
        independent, seen = kind < INTEGER_RANDOM, (kind >= INTEGER_RANDOM) & (kind < INTEGER_OWN)
        guided = torch.where(seen, torch.where(kind < INTEGER_BEST, best, last), imperialist)
    else:
        independent, seen = kind < RANDOM, torch.zeros_like(kind, dtype=torch.bool)
        hop = torch.where((mix < MOST_REDRAWN * share) | (mix == mix.amin(-1, keepdim=True)), random, best)
        guided = torch.where(kind < HOP, hop, imperialist)
    x = torch.where(independent, random, guided).contiguous()
    return Starts(x, random, reach, independent[..., 0], seen[..., 0])
