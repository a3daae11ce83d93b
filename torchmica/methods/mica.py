"""MICA as published.

C. Liu and H. Jia (2018). Multiobjective imperialist competitive algorithm for solving nonlinear
constrained optimization problems.
"""

import math
from dataclasses import dataclass

from ..base.rng import purpose
from ..model.task import Task
from ..operators.archive import best_of, update_archive
from ..operators.assimilation import Draws, assimilate
from ..operators.competition import compete
from ..operators.empires import form_empires
from ..operators.exchange import exchange
from ..operators.local_search import local_search, search_cost
from .base import Stage
from .imperial import CONTEST, DEAL, Imperial, World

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

    def step(self, state: World, task: Task) -> World:
        """Steps 3 to 5."""
        key, countries, empires = state.key, state.countries, state.empires
        draws = Draws.make(key, countries.x)
        countries = task.evaluate(assimilate(countries, empires, best_of(state.archive), draws, self.phi, self.tau))
        empires = exchange(countries, empires)
        if task.model.gradient != "none":
            if not self.keep_feasible:  # the search may take the best point out of the feasible set
                state = state._replace(archive=update_archive(state.archive, countries.take(empires.imperialist)))
            shifts = key.uniform(LADDER, task.low, self.empires)
            countries = local_search(task, countries, empires, shifts, self.keep_feasible)
        empires = compete(countries, empires, key.uniform(CONTEST, task.low, self.empires + 1), self.sigma)
        if self.reform:
            empires = form_empires(countries, self.empires, key.uniform(DEAL, task.low, self.countries))
        return state.next(countries, empires)

    def stages(self, task: Task, cycle: int) -> list[Stage]:
        searches = 0 if task.model.gradient == "none" else self.empires
        nfev, njev = task.linearise_cost(searches)
        return [
            Stage(
                "Mica.step",
                self.step,
                nfev=self.countries + nfev + search_cost(self.keep_feasible) * searches,
                njev=njev,
            )
        ]
