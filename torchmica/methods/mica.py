"""MICA as published.

C. Liu and H. Jia (2018). Multiobjective imperialist competitive algorithm for solving nonlinear
constrained optimization problems.
"""

import math
from dataclasses import dataclass

from ..base.rng import purpose
from ..base.task import Task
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
    """The paper's algorithm, at the paper's settings."""

    name = "mica"

    phi: float = 0.75  # the widest angle in Case 3; the paper asks for less than pi/4
    tau: float = 0.45  # the longest move in Case 3, as a share of the distance; less than 1/2
    reform: bool = False  # read Step 6 literally, and form the empires anew in each cycle
    keep_feasible: bool = False  # depart from formula (13), and let no imperialist leave the feasible set

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_range("phi", 0, math.pi)
        self.require_range("tau", 0, 1)

    def step(self, state: World, task: Task) -> World:
        """Steps 3 to 5."""
        key, countries, empires, archive = state
        draws = Draws.make(key, countries.x)
        countries = task.evaluate(assimilate(countries, empires, best_of(archive), draws, self.phi, self.tau))
        empires = exchange(countries, empires)
        if task.functions.gradient != "none":
            if not self.keep_feasible:  # the search may take the best point out of the feasible set
                archive = update_archive(archive, countries.take(empires.imperialist))
            shifts = key.uniform(LADDER, task.low, self.empires)
            countries = local_search(task, countries, empires, shifts, self.keep_feasible)
        empires = compete(countries, empires, key.uniform(CONTEST, task.low, self.empires + 1), self.sigma)
        if self.reform:
            empires = form_empires(countries, self.empires, key.uniform(DEAL, task.low, self.countries))
        return World(key.next(), countries, empires, update_archive(archive, countries))

    def stages(self, task: Task, cycle: int) -> list[Stage]:
        searches = 0 if task.functions.gradient == "none" else self.empires
        nfev, njev = task.linearise_cost(searches)
        return [Stage(self.step, self.countries + nfev + search_cost(self.keep_feasible) * searches, njev)]
