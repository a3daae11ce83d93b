"""What ICA and MICA share: their state, their start and their common settings."""

from dataclasses import dataclass
from typing import NamedTuple

from ..base.points import Points
from ..base.rng import Key, purpose
from ..base.task import Task
from ..operators.archive import SLOTS, update_archive
from ..operators.empires import Empires, form_empires
from .base import Method

SAMPLE, DEAL, CONTEST = purpose("sample"), purpose("deal"), purpose("contest")


class World(NamedTuple):
    key: Key
    countries: Points
    empires: Empires
    archive: Points


@dataclass(frozen=True, kw_only=True)
class Imperial(Method):
    countries: int = 500
    empires: int = 25
    sigma: float = 0.1  # the colonies' weight in an empire's total cost, formula (15)

    def __post_init__(self) -> None:
        self.require_count("empires", 1)
        self.require_count("countries", self.empires + 1)
        self.require_range("sigma", 0, 1)

    def init(self, key: Key, task: Task) -> World:
        """Steps 1 and 2."""
        draws = key.uniform(SAMPLE, task.low, task.n, self.countries).mT
        countries = task.evaluate(task.with_x0(task.sample(draws)))
        empires = form_empires(countries, self.empires, key.uniform(DEAL, task.low, self.countries))
        return World(key.next(), countries, empires, update_archive(None, countries))

    def init_cost(self, task: Task) -> int:
        return self.countries

    def default_cycles(self, task: Task) -> int:
        return 1500

    def footprint(self, task: Task) -> int:
        return self.countries * (9 * task.n + 5 * task.functions.rows + self.empires + SLOTS)
