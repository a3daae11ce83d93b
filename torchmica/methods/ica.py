"""The original imperialist competitive algorithm, the paper's OICA.

E. Atashpaz-Gargari and C. Lucas (2007). Imperialist competitive algorithm: an algorithm for
optimization inspired by imperialistic competition. IEEE Congress on Evolutionary Computation.
"""

import math
from dataclasses import dataclass

from ..model.task import Task
from ..operators.assimilation import Draws, assimilate_originally
from ..operators.competition import compete
from ..operators.exchange import exchange
from .base import Stage
from .imperial import CONTEST, Imperial, World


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

    def step(self, state: World, task: Task) -> World:
        key, countries, empires = state.key, state.countries, state.empires
        draws = Draws.make(key, countries.x)
        countries = task.evaluate(assimilate_originally(countries.x, empires, draws, self.beta, self.gamma))
        empires = exchange(countries, empires)
        contest = key.uniform(CONTEST, task.low, self.empires + 1)
        empires = compete(countries, empires, contest, self.sigma, weakest=True)
        return state.next(countries, empires)

    def stages(self, task: Task, cycle: int) -> list[Stage]:
        return [Stage("Ica.step", self.step, nfev=self.countries)]
