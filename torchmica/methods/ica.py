"""The original imperialist competitive algorithm, the paper's OICA.

E. Atashpaz-Gargari and C. Lucas (2007). Imperialist competitive algorithm: an algorithm for
optimization inspired by imperialistic competition. IEEE Congress on Evolutionary Computation.
"""

import math
from dataclasses import dataclass

from ..base.task import Task
from ..operators.archive import update_archive
from ..operators.assimilation import Draws, assimilate_originally
from ..operators.competition import compete
from ..operators.exchange import exchange
from .base import Stage
from .imperial import CONTEST, Imperial, World


@dataclass(frozen=True, kw_only=True)
class Ica(Imperial):
    """One kind of move and no local search, with MICA's ranking."""

    name = "ica"

    beta: float = 2.0  # the longest move, as a share of the distance to the imperialist
    gamma: float = math.pi / 4  # the widest deviation

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_range("beta", 0)
        self.require_range("gamma", 0, math.pi)

    def step(self, state: World, task: Task) -> World:
        key, countries, empires, archive = state
        draws = Draws.make(key, countries.x)
        countries = task.evaluate(assimilate_originally(countries.x, empires, draws, self.beta, self.gamma))
        empires = exchange(countries, empires)
        contest = key.uniform(CONTEST, task.low, self.empires + 1)
        empires = compete(countries, empires, contest, self.sigma, weakest=True)
        return World(key.next(), countries, empires, update_archive(archive, countries))

    def stages(self, task: Task, cycle: int) -> list[Stage]:
        return [Stage(self.step, self.countries)]
