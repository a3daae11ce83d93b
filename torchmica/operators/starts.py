"""Where the default method starts its countries and its searches."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..points import pick, take
from ..rng import Key, purpose
from ..task import Task
from .empires import Empires

SCATTER, LAUNCH = purpose("scatter"), purpose("launch")
VERY_WIDE = 1e8  # such a bound often stands for infinity


def scatter(task: Task, key: Key, count: int) -> tuple[Tensor, Tensor]:
    """Points [runs, count, n], and the reach of the region that each was drawn from.

    Most fill the box. An open side ends between 0.1 and 1,000 away, and so does a very wide one in
    half of the points. One point in five zooms in on the point of the box that is nearest to 0.
    """
    draws = key.uniform(SCATTER, task.low, task.n + 3, count).mT
    kind, far, zoom = draws[..., :1], draws[..., 1:2], draws[..., 2:3]
    width = task.high - task.low
    anchor = torch.zeros_like(width).clamp(task.low, task.high)
    loose = 10 ** (4 * far - 1) * (1 + 0.01 * anchor.abs())
    reach = torch.where(width.isinf() | ((width > VERY_WIDE) & (kind < 0.5)), loose, width)
    reach = reach * torch.where(kind > 0.8, 10 ** (-6 * zoom.square()), 1.0)
    reach = torch.where(task.whole, reach.clamp(min=1), reach)
    box = (torch.maximum(task.low, anchor - reach), torch.minimum(task.high, anchor + reach))
    return task.sample(draws[..., 3:], box), reach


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
    if task.functions.integers:
        independent, seen = kind < 0.25, (kind >= 0.25) & (kind < 0.9)
        guided = torch.where(seen, torch.where(kind < 0.7, best, last), imperialist)
    else:
        independent, seen = kind < 0.6, torch.zeros_like(kind, dtype=torch.bool)
        hop = torch.where((mix < 0.6 * share) | (mix == mix.amin(-1, keepdim=True)), random, best)
        guided = torch.where(kind < 0.87, hop, imperialist)
    return Starts(
        torch.where(independent, random, guided).contiguous(), random, reach, independent[..., 0], seen[..., 0]
    )
