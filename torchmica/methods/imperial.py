"""What ICA and MICA share: their start, their cycle and their common settings."""

from dataclasses import dataclass

from torch import Tensor

from ..base.points import Points
from ..base.rng import KeyStream, purpose
from ..core.twins import twin
from ..model.task import Task
from ..operators.archive import SLOTS
from ..operators.counting import CountingTask
from ..operators.empires import Empires, World, form_empires
from ..operators.exchange import exchange
from .base import Method
from .mistakes import checked_countries, checked_empires

OPERATORS = ("assimilate", "exchange", "local_search", "compete")
DEAL, CONTEST = purpose("deal"), purpose("contest")
PAPER_CYCLES = 1500
POINT_COPIES, VALUE_COPIES = 9, 5  # of a country's x and values, at the tensor engine's peak


@dataclass(frozen=True, kw_only=True)
class Imperial(Method):
    """A subclass may replace any of the `OPERATORS`. On a CPU, the others still run in the core."""

    countries: int = 500
    empires: int = 25
    sigma: float = 0.1

    def __post_init__(self) -> None:
        self.require_count("empires", 1)
        self.require_count("countries", self.empires + 1)
        self.require_range("sigma", 0, 1)

    def init(self, task: CountingTask, key: KeyStream) -> World:
        """Steps 1 and 2."""
        countries = task.evaluate(task.sample(key, self.countries))
        return World(countries, form_empires(countries, self.empires, key.uniform(self.countries, use=DEAL)))

    def step(self, world: World, task: CountingTask, key: KeyStream) -> World:
        """Steps 3 and 4. The task keeps the archive of Step 5."""
        world = world._replace(countries=checked_countries(self.assimilate, world, task, key))
        world = world._replace(empires=checked_empires(self.exchange, world, task, key))
        world = world._replace(countries=checked_countries(self.local_search, world, task, key))
        return world._replace(empires=checked_empires(self.compete, world, task, key))

    def assimilate(self, world: World, task: CountingTask, key: KeyStream) -> Tensor | Points:
        """The countries' new x [runs, countries, n], or their new points if it has evaluated them."""
        raise NotImplementedError

    @twin("exchange")
    def exchange(self, world: World, task: CountingTask, key: KeyStream) -> Empires:
        """The empires, each led by its best member."""
        return exchange(world.countries, world.empires)

    def local_search(self, world: World, task: CountingTask, key: KeyStream) -> Tensor | Points:
        """The countries after the imperialists' search, in either form that `assimilate` may give."""
        return world.countries

    def compete(self, world: World, task: CountingTask, key: KeyStream) -> Empires:
        """The empires after the competition, and after any collapse."""
        raise NotImplementedError

    def init_cost(self, task: Task) -> int:
        return self.countries

    def default_cycles(self, task: Task) -> int:
        return PAPER_CYCLES

    def footprint(self, task: Task) -> int:
        return self.countries * (POINT_COPIES * task.n + VALUE_COPIES * task.model.rows + self.empires + SLOTS)
