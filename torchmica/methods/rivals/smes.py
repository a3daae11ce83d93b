"""The simple multimembered evolution strategy, the paper's SMEA.

E. Mezura-Montes and C. A. Coello Coello (2005). A simple multimembered evolution strategy to solve
constrained optimization problems. IEEE Transactions on Evolutionary Computation 9(1), 1-17.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.points import Points, first_best, take
from ...base.rng import KeyStream, purpose
from ...model.task import Task
from ...operators.archive import SLOTS
from ...operators.counting import CountingTask
from ..base import Method
from .strategy import adapt, index_below, join, mutate, widest_step

FIRST, SECOND, SURVIVE = purpose("first mate"), purpose("second mate"), purpose("survive")
GENERATIONS = 800  # the published budget
POINT_COPIES, VALUE_COPIES = 16, 6  # that are held at the peak


class Parents(NamedTuple):
    countries: Points  # [runs, parents]
    excess: Tensor  # [runs, parents, m]
    sigma: Tensor  # [runs, parents, n]
    band: Tensor  # [runs, 1, 1]: the present tolerance of the equalities


@dataclass(frozen=True, kw_only=True)
class Smes(Method):
    """The settings of "smes": an evolution strategy with feasibility rules, which keeps a few infeasible points.

    Args:
        parents, offspring: The sizes of the (parents + offspring) strategy.
        first_step: The first step sizes, as a share of width / sqrt(n).
        diversity: The chance that a place goes to the best infeasible point.
        band, band_decay: The first tolerance of the equalities in selection, and what each generation divides it by.

    Returns:
        An object to pass to `minimize` as `method`.

    >>> import torchmica
    >>> method = torchmica.Smes(diversity=0.05)
    >>> round(torchmica.minimize(torchmica.get_problem("g12"), method=method, max_cycles=60, seed=0).fun, 1)
    -1.0
    """

    name = "smes"

    parents: int = 100
    offspring: int = 300
    first_step: float = 0.4
    diversity: float = 0.03
    band: float = 1e-3
    band_decay: float = 1.00195

    def __post_init__(self) -> None:
        self.require_count("parents", 1)
        self.require_count("offspring", 1)
        self.require_range("first_step", 0)
        self.require_range("diversity", 0, 1)
        self.require_range("band", 0)
        self.require_range("band_decay", 1)

    def init(self, task: CountingTask, key: KeyStream) -> Parents:
        countries, excess = task.measure(task.sample(key, self.parents))
        sigma = self.first_step * widest_step(task.low, task.high).expand_as(countries.x)
        band = torch.full_like(task.low[..., :1], self.band)
        return Parents(countries=countries, excess=excess, sigma=sigma, band=band)

    def step(self, state: Parents, task: CountingTask, key: KeyStream) -> Parents:
        countries, sigma, band, problem = state.countries, state.sigma, state.band, task.uncounted
        first = key.integers(self.parents, self.offspring, use=FIRST)
        draws = key.uniform(2 * task.n, self.offspring, use=SECOND)
        x, steps = recombine(torch.cat([countries.x.mT, sigma.mT], dim=1).mT, first, draws).chunk(2, dim=2)
        steps = adapt(key, steps)
        children, more = task.measure(mutate(key, x, steps, problem.low, problem.high))

        pool, excess = countries.join(children), join(state.excess, more)
        equality = torch.arange(excess.shape[2], device=band.device) >= problem.model.n_ineq
        total = (excess - equality * (band - problem.tolerance).clamp(min=0)).clamp(min=0).sum(-1)
        kept = survivors(pool._replace(infeasibility=total), key.uniform(self.parents, use=SURVIVE), self.diversity)
        return Parents(
            countries=pool.take(kept),
            excess=take(excess, kept),
            sigma=take(join(sigma, steps), kept),
            band=band / self.band_decay,
        )

    def init_cost(self, task: Task) -> int:
        return self.parents

    def default_cycles(self, task: Task) -> int:
        return GENERATIONS

    def footprint(self, task: Task) -> int:
        return (self.parents + self.offspring) * (POINT_COPIES * task.n + VALUE_COPIES * task.model.rows + SLOTS)


def recombine(genes: Tensor, first: Tensor, draws: Tensor) -> Tensor:
    """Children [runs, k, genes] of the mates `first` [runs, k] and a new second mate for each gene.

    Half of the genes are the mates' mean, and a quarter come from each. One of `draws`
    [runs, genes, k] chooses both the second mate and which of those it is.
    """
    choice = index_below(4 * genes.shape[1], draws)
    second = genes.mT.gather(2, choice >> 2)
    share = ((choice & 1) + ((choice >> 1) & 1)).to(genes.dtype) / 2
    return torch.lerp(take(genes, first), second.mT, share.mT)


def survivors(pool: Points, draws: Tensor, diversity: float) -> Tensor:
    """The next parents' indices [runs, parents] in `pool`, which lists the parents first.

    A place takes the best point not yet taken. If its draw is below `diversity`, it takes a copy of
    the best infeasible parent or, as often, child, provided that there is one.
    """
    count = draws.shape[1]
    miss = torch.where(pool.feasible, torch.inf, pool.infeasibility)
    parent = first_best(pool.f[:, :count], miss[:, :count])
    child = first_best(pool.f[:, count:], miss[:, count:]) + count
    copy = torch.where(draws < diversity / 2, parent, child)
    copied = (draws < diversity) & (miss.gather(1, copy) < torch.inf)
    return torch.where(copied, copy, pool.order().gather(1, ((~copied).cumsum(1) - 1).clamp(min=0)))
