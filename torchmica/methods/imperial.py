"""What ICA and MICA share: their state, their start and their common settings."""

from dataclasses import dataclass
from typing import NamedTuple

from ..base.points import Points
from ..base.rng import Key, purpose
from ..model.task import Task
from ..operators.archive import SLOTS, update_archive
from ..operators.empires import Empires, form_empires
from .base import Method

SAMPLE, DEAL, CONTEST = purpose("sample"), purpose("deal"), purpose("contest")
PAPER_CYCLES = 1500
POINT_COPIES, VALUE_COPIES = 9, 5  # of a country's x and values, at the tensor engine's peak


class World(NamedTuple):
    key: Key
    countries: Points
    empires: Empires
    archive: Points

    def next(self, countries: Points, empires: Empires) -> "World":
        """Step 5: the world after a cycle that ends with these countries."""
        archive = update_archive(self.archive, countries)
        return World(key=self.key.next(), countries=countries, empires=empires, archive=archive)


@dataclass(frozen=True, kw_only=True)
class Imperial(Method):
    countries: int = 500
    empires: int = 25
    sigma: float = 0.1

    def __post_init__(self) -> None:
        self.require_count("empires", 1)
        self.require_count("countries", self.empires + 1)
        self.require_range("sigma", 0, 1)

    def init(self, key: Key, task: Task) -> World:
        """Steps 1 and 2."""
        draws = key.uniform(SAMPLE, task.low, task.n, self.countries).mT
        countries = task.evaluate(task.with_x0(task.sample(draws)))
        empires = form_empires(countries, self.empires, key.uniform(DEAL, task.low, self.countries))
        return World(key=key.next(), countries=countries, empires=empires, archive=update_archive(None, countries))

    def init_cost(self, task: Task) -> int:
        return self.countries

    def default_cycles(self, task: Task) -> int:
        return PAPER_CYCLES

    def footprint(self, task: Task) -> int:
        return self.countries * (POINT_COPIES * task.n + VALUE_COPIES * task.model.rows + self.empires + SLOTS)
