"""A genetic algorithm with the self-adaptive fitness formulation, the paper's SAEA.

R. Farmani and J. A. Wright (2003). Self-adaptive fitness formulation for constrained optimization.
IEEE Transactions on Evolutionary Computation 7(5), 445-455.
"""

import math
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
from .strategy import index_below, join

BREED, FLIP = purpose("breed"), purpose("flip")
GENERATIONS, STEEPNESS = 20_000, 2  # the published budget, and the exponent of the second penalty
MOST_BITS = 52  # that float64 can tell apart
SPARE_DEVIATIONS = 6  # of the number of flips, so that the draws all but never run out
POINT_COPIES, VALUE_COPIES, FLIP_COPIES = 12, 6, 6  # that are held at the peak


class Generation(NamedTuple):
    countries: Points
    excess: Tensor  # [runs, countries, m]
    genes: Tensor  # [runs, countries, n]: each variable's Gray code, as an integer
    low: Tensor  # [runs, 1, n]: with `high`, the box that the codes span
    high: Tensor


@dataclass(frozen=True, kw_only=True)
class Saff(Method):
    """The settings of "saff": a Gray-coded genetic algorithm whose two penalties are scaled by the population itself.

    Args:
        countries: The size of the population.
        bits: The length of each variable's code.
        crossover, mutation: The chance of a crossover for each child, and of a flip for each bit.

    Returns:
        An object to pass to `minimize` as `method`.

    >>> import torchmica
    >>> method = torchmica.Saff(bits=20)
    >>> round(torchmica.minimize(torchmica.get_problem("g12"), method=method, max_cycles=200, seed=0).fun, 2)
    -1.0
    """

    name = "saff"

    countries: int = 70
    bits: int = 25
    crossover: float = 0.9
    mutation: float = 0.004

    def __post_init__(self) -> None:
        self.require_count("countries", 2)
        self.require_count("bits", 1)
        self.require_range("bits", 1, MOST_BITS)
        self.require_range("crossover", 0, 1)
        self.require_range("mutation", 0, 0.5)

    def init(self, task: CountingTask, key: KeyStream) -> Generation:
        countries, excess = task.measure(task.sample(key, self.countries))
        low, high = task.low, task.high
        low, high = low - 0.5 * task.is_integer, high + 0.5 * task.is_integer  # an integer's ends get a full share
        genes = encode(((countries.x - low) / (high - low)).nan_to_num(), self.bits)
        return Generation(countries=countries, excess=excess, genes=genes, low=low, high=high)

    def step(self, state: Generation, task: CountingTask, key: KeyStream) -> Generation:
        countries, genes, low, high = state.countries, state.genes, state.low, state.high
        count, length = self.countries - 1, task.n * self.bits
        cost, best = penalise(countries.f, infeasibility(state.excess))
        draws = key.uniform(4, count, use=BREED)
        # A roulette wheel whose slots narrow linearly with rank.
        rank = index_below(self.countries, 1 - draws[:, :2].flatten(1).sqrt())
        first, second = take(genes, cost.argsort(dim=1, stable=True).gather(1, rank)).chunk(2, dim=1)
        cut = torch.where(draws[:, 2] < self.crossover, 1 + index_below(length - 1, draws[:, 3]), length)
        codes = cross(first, second, cut, self.bits)
        if self.mutation:
            codes = codes ^ flips(key, count, task.n, self.bits, self.mutation)
        children, more = task.measure(torch.lerp(low, high, decode(codes, self.bits, low.dtype)))
        return state._replace(
            countries=countries.take(best).join(children),
            excess=join(take(state.excess, best), more),
            genes=join(take(genes, best), codes),
        )

    def init_cost(self, task: Task) -> int:
        return self.countries

    def default_cycles(self, task: Task) -> int:
        return GENERATIONS

    def footprint(self, task: Task) -> int:
        genome = task.n * (POINT_COPIES + math.ceil(FLIP_COPIES * self.bits * self.mutation))
        return self.countries * (genome + VALUE_COPIES * task.model.rows + SLOTS)


def infeasibility(excess: Tensor) -> Tensor:
    """The sum [runs, points] of each `excess` [runs, points, m] over the population's largest."""
    largest = excess.nan_to_num(posinf=0.0).amax(1, keepdim=True)
    return (excess / largest.clamp(min=torch.finfo(excess.dtype).tiny)).sum(-1)


def penalise(f: Tensor, miss: Tensor) -> tuple[Tensor, Tensor]:
    """The penalised objective [runs, points] for infeasibilities `miss`, and the best index [runs, 1].

    The first penalty lifts the worst infeasible point to the best point's f. The second, which is
    exponential in the infeasibility, lifts it on to the highest f.
    """
    finite, best = f < torch.inf, first_best(f, miss)
    f_best, miss_best = f.gather(1, best), miss.gather(1, best)
    tempting = f < f_best  # only an infeasible point can be
    tempted = tempting.any(1, keepdim=True)
    suspect = torch.where(tempted, tempting, finite)
    worst = first_best(torch.where(tempted, f, -f), torch.where(suspect, -miss, torch.inf))
    f_worst, span = f.gather(1, worst), miss.gather(1, worst) - miss_best
    scaled = torch.where(span > 0, (miss - miss_best) / span, 0.0)

    lifted = f + scaled * (f_best - f_worst).clamp(min=0)
    level, highest = f_best.maximum(f_worst), f.nan_to_num(posinf=-torch.inf).amax(1, keepdim=True)
    ratio = torch.where(level == 0, 1.0, (lifted / level).abs())  # gamma has no value at level 0
    second = (highest - level) * ratio * (STEEPNESS * scaled).expm1() / math.expm1(STEEPNESS)
    return torch.where(finite, lifted + second.nan_to_num(), torch.inf), best


def encode(share: Tensor, bits: int) -> Tensor:
    """The Gray code of the nearest of 2^bits levels in [0, 1]."""
    level: Tensor = (share * (2**bits - 1)).round().long().clamp(0, 2**bits - 1)
    return level ^ (level >> 1)


def decode(code: Tensor, bits: int, dtype: torch.dtype) -> Tensor:
    """The level in [0, 1] that a Gray code stands for."""
    for doubling in range((bits - 1).bit_length()):
        code = code ^ (code >> (1 << doubling))
    return code.to(dtype).div(2**bits - 1)


def cross(first: Tensor, second: Tensor, cut: Tensor, bits: int) -> Tensor:
    """Strings [runs, k, n] with `cut` [runs, k] leading bits from `first` and the rest from `second`."""
    ends = bits * torch.arange(1, first.shape[2] + 1, device=cut.device)
    tail = (ends[:, None] - cut[:, None]).clamp(0, bits).mT
    return first ^ ((first ^ second) & ((torch.ones_like(tail) << tail) - 1))


def flips(key: KeyStream, count: int, n: int, bits: int, chance: float) -> Tensor:
    """Masks [runs, count, n] with each bit set by `chance`.

    Drawing the geometric gaps between set bits takes far fewer draws than one a bit.
    """
    words = n * count
    expected = chance * words * bits
    draws = key.uniform(math.ceil(expected + SPARE_DEVIATIONS * math.sqrt(expected)) + SPARE_DEVIATIONS, use=FLIP)
    gaps = (draws.log() / math.log1p(-chance)).clamp(max=2 * words * bits).long() + 1
    position = gaps.cumsum(1) - 1
    word = position // bits
    bit = torch.ones_like(word) << (position - word * bits)
    masks = word.new_zeros(len(word), words + 1).scatter_add(1, word.clamp(max=words), bit)
    return masks[:, :words].reshape(-1, n, count).mT
