"""MICA as published.

C. Liu and H. Jia (2018). Multiobjective imperialist competitive algorithm for solving nonlinear
constrained optimization problems.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from ..base.points import Points
from ..base.rng import KeyStream, purpose
from ..core.twins import twin
from ..operators import CountingTask, Draws, Empires, World, assimilate, compete, form_empires, local_search
from .imperial import CONTEST, DEAL, Imperial

LADDER = purpose("ladder")


@dataclass(frozen=True, kw_only=True)
class Mica(Imperial):
    """The settings of "mica": the algorithm as published, by default at the paper's settings.

    Args:
        countries, empires: The size of the population, and the empires that it starts in.
        sigma: The colonies' weight in an empire's total cost, formula (15).
        phi: The widest angle in Case 3. The paper asks for less than pi/4.
        tau: The longest move in Case 3, as a share of the distance. The paper asks for less than 1/2.
        reform: Read Step 6 literally, and form the empires anew in each cycle.
        keep_feasible: Depart from formula (13), and let no imperialist leave the feasible set.

    Returns:
        An object to pass to `minimize` as `method`.

    >>> import torchmica
    >>> method = torchmica.Mica(countries=100, empires=5)
    >>> round(torchmica.minimize(torchmica.get_problem("g12"), method=method, max_cycles=50, seed=0).fun, 2)
    -1.0
    """

    name = "mica"

    phi: float = 0.75
    tau: float = 0.45
    reform: bool = False
    keep_feasible: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_range("phi", 0, math.pi)
        self.require_range("tau", 0, 1)

    @twin("Mica.assimilate")
    def assimilate(self, world: World, task: CountingTask, key: KeyStream) -> Tensor | Points:
        """Formulas (9) to (11)."""
        draws = Draws.make(key, world.countries.x)
        return assimilate(world.countries, world.empires, task.best, draws, self.phi, self.tau)

    @twin("local_search")
    def local_search(self, world: World, task: CountingTask, key: KeyStream) -> Tensor | Points:
        """Formulas (12) to (14)."""
        shifts = key.uniform(self.empires, use=LADDER)
        return local_search(task, world.countries, world.empires, shifts, self.keep_feasible)

    @twin("Mica.compete")
    def compete(self, world: World, task: CountingTask, key: KeyStream) -> Empires:
        """Formulas (15) to (18)."""
        if self.reform:  # new empires leave nothing of the competition's outcome
            return form_empires(world.countries, self.empires, key.uniform(self.countries, use=DEAL))
        return compete(world.countries, world.empires, key.uniform(self.empires + 1, use=CONTEST), self.sigma)
