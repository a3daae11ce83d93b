"""The original imperialist competitive algorithm, the paper's OICA.

E. Atashpaz-Gargari and C. Lucas (2007). Imperialist competitive algorithm: an algorithm for
optimization inspired by imperialistic competition. IEEE Congress on Evolutionary Computation.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from ..base.points import Points
from ..base.rng import KeyStream
from ..core.twins import twin
from ..operators import CountingTask, Draws, Empires, World, assimilate_originally, compete
from .imperial import CONTEST, Imperial


@dataclass(frozen=True, kw_only=True)
class Ica(Imperial):
    """The settings of "ica": one kind of move and no local search, with MICA's ranking.

    Args:
        countries, empires: The size of the population, and the empires that it starts in.
        sigma: The colonies' weight in an empire's total cost, formula (15).
        beta: The longest move, as a share of the distance to the imperialist.
        gamma: The widest deviation from that direction.

    Returns:
        An object to pass to `minimize` as `method`.

    >>> import torchmica
    >>> method = torchmica.Ica(countries=100, empires=5)
    >>> round(torchmica.minimize(torchmica.get_problem("g12"), method=method, max_cycles=50, seed=0).fun, 2)
    -1.0
    """

    name = "ica"

    beta: float = 2.0
    gamma: float = math.pi / 4

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_range("beta", 0)
        self.require_range("gamma", 0, math.pi)

    @twin("Ica.assimilate")
    def assimilate(self, world: World, task: CountingTask, key: KeyStream) -> Tensor | Points:
        """Formula (8)."""
        x = world.countries.x
        return assimilate_originally(x, world.empires, Draws.make(key, x), self.beta, self.gamma)

    @twin("Ica.compete")
    def compete(self, world: World, task: CountingTask, key: KeyStream) -> Empires:
        """The weakest empire loses a colony."""
        draws = key.uniform(self.empires + 1, use=CONTEST)
        return compete(world.countries, world.empires, draws, self.sigma, weakest=True)
