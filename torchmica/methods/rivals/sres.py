"""The stochastic ranking evolution strategy, the paper's RCEA.

T. P. Runarsson and X. Yao (2000). Stochastic ranking for constrained evolutionary optimization.
IEEE Transactions on Evolutionary Computation 4(3), 284-294.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.points import Points, take
from ...base.rng import KeyStream, purpose
from ...model.task import Task
from ...operators.archive import SLOTS
from ...operators.counting import CountingTask
from ..base import Method
from .strategy import adapt, mutate, places, widest_step

COIN, WINDOW, MATE = purpose("coin"), purpose("window"), purpose("mate")

# One int32 holds a point's two ranks. In the difference of two such words, the bit above a rank's
# 14 tells which is the less, so a mask chooses what a comparison goes by; mask 0 never swaps.
BY_VIOLATION, BY_F = 1 << 14, 1 << 30
POOL = 2048  # coins tossed for one ranking
GENERATIONS = 1750  # the published budget
POINT_COPIES, VALUE_COPIES, POOL_COPIES = 12, 5, 4  # that are held at the peak


class Brood(NamedTuple):
    countries: Points  # [runs, offspring]
    sigma: Tensor  # [runs, offspring, n]


@dataclass(frozen=True, kw_only=True)
class Sres(Method):
    """The settings of "sres": an evolution strategy whose ranking sometimes overlooks the constraints.

    Args:
        parents, offspring: The sizes of the (parents, offspring) strategy.
        pf: The chance that a pair with an infeasible point is compared by f.
        rate: The expected rate of convergence, which scales the step sizes' mutation.

    Returns:
        An object to pass to `minimize` as `method`.

    >>> import torchmica
    >>> method = torchmica.Sres(pf=0.4)
    >>> round(torchmica.minimize(torchmica.get_problem("g12"), method=method, max_cycles=60, seed=0).fun, 1)
    -1.0
    """

    name = "sres"
    _is_too_long_to_compile = True  # the sort has hundreds of waves

    parents: int = 30
    offspring: int = 200
    pf: float = 0.45
    rate: float = 1.0

    def __post_init__(self) -> None:
        self.require_count("parents", 1)
        self.require_count("offspring", max(self.parents, 2))
        self.require_range("offspring", 2, BY_VIOLATION)
        self.require_range("pf", 0, 1)
        self.require_range("rate", 0)

    def init(self, task: CountingTask, key: KeyStream) -> Brood:
        countries = task.evaluate(task.sample(key, self.offspring))
        sigma = widest_step(task.low, task.high).expand_as(countries.x).clone()
        return Brood(countries=countries, sigma=sigma)

    def step(self, state: Brood, task: CountingTask, key: KeyStream) -> Brood:
        countries, sigma, problem = state.countries, state.sigma, task.uncounted
        if problem.model.rows == 1:
            chosen = countries.order()[:, : self.parents]
        else:
            masks = toss(key, self.offspring, self.parents, self.pf)
            chosen = bubble_sort(countries, masks, self.parents)
        parent = chosen[:, torch.arange(self.offspring, device=chosen.device) % self.parents]
        # Global intermediate recombination: each step size is averaged with that of a new mate.
        sigma = take(sigma, parent)
        mate = key.integers(self.offspring, task.n, self.offspring, use=MATE)
        sigma = adapt(key, (sigma + sigma.mT.gather(2, mate).mT) / 2, self.rate)
        sigma = sigma.minimum(widest_step(task.low, task.high))
        countries = task.evaluate(mutate(key, take(countries.x, parent), sigma, problem.low, problem.high))
        return Brood(countries=countries, sigma=sigma)

    def init_cost(self, task: Task) -> int:
        return self.offspring

    def default_cycles(self, task: Task) -> int:
        return GENERATIONS - 1  # the first is the sample

    def footprint(self, task: Task) -> int:
        each = POINT_COPIES * task.n + VALUE_COPIES * task.model.rows + SLOTS + self.offspring
        return self.offspring * each + POOL_COPIES * POOL


def toss(key: KeyStream, count: int, top: int, pf: float) -> Tensor:
    """The masks [waves, runs, pairs] of `count` sweeps over `count` points, for `bubble_sort`.

    Each wave reads its coins from a random window of one pool, since a draw for each
    comparison would cost more than all the rest of a generation.
    """
    waves, pairs = 2 * (count - 1) + top, (count + 1) // 2
    heads = key.uniform(POOL + pairs - 1, use=COIN) < pf
    pool, device = heads.int() * (BY_F - BY_VIOLATION) + BY_VIOLATION, heads.device
    first = torch.arange(pool.shape[0], device=device) * pool.shape[1]
    start = key.integers(POOL, waves, use=WINDOW).T + first
    masks = pool.flatten().unfold(0, pairs, 1).index_select(0, start.flatten()).view(waves, -1, pairs)
    wave = torch.arange(waves, device=device)[:, None]
    place = 2 * torch.arange(pairs, device=device) + wave % 2
    due = (place <= wave) & (wave - place < 2 * count) & (place < count - 1)
    return masks.mul_(due.int()[:, None])


def bubble_sort(points: Points, masks: Tensor, top: int) -> Tensor:
    """The indices [runs, top] of the points that the stochastic bubble sort puts first.

    Sweep s compares places j and j + 1 in wave j + 2s, under `masks[j + 2s, :, j // 2]`. Each sweep
    trails the one before by two places, so a wave's pairs are disjoint, and the outcome is that
    of one sweep after another.
    """
    runs, count = points.f.shape
    order = points.order()
    words = (places(points.f.argsort(dim=1, stable=True)) * (2 * BY_VIOLATION) + places(order)).int()
    words = torch.nn.functional.pad(words, (0, count % 2))
    # All runs lie end to end, which makes each wave contiguous; the pair across two runs has mask 0.
    even, odd = words.reshape(-1, 2).T.contiguous()
    masks = masks.flatten(1)
    sides = (even, odd), (odd[:-1], even[1:])
    schedule = masks[0::2].unbind(), masks[1::2, :-1].unbind()
    for wave in range(len(masks)):
        left, right = sides[wave % 2]
        gap = right - left
        gap *= (gap & schedule[wave % 2][wave // 2]).sign_()
        left += gap
        right -= gap
    words = torch.stack([even, odd], dim=1).view(runs, -1)[:, :top]
    return order.gather(1, (words & (BY_VIOLATION - 1)).long())
