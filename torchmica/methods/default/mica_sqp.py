"""The default method: MICA's empires, with SQP searches and effort that grows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...base.ingredients import IntegerStrategy
from ...base.points import Points
from ...base.rng import Key
from ...model.task import Task
from ...operators.archive import SLOTS, best_of, update_archive
from ...search.effort import has_many_basins
from ...search.launch import first_searches
from ...search.review import Evidence, by_violation
from ...search.solvers.linearisation import side_count
from ...search.starts import scatter
from ...search.stopping import has_converged
from ..staged import Stage, StagedMethod
from .eras import MOST_COUNTRIES, Era, eras, eras_from, most_searches, with_whole_searches
from .local_solvers import SOLVERS
from .population import EMPIRES, create_empires
from .schedule import schedule
from .state import State

INTEGER_COUNTRIES = 5  # times as many start where there are integers, as no single search is likely to succeed
LEAST_WIDEST = 4  # searches that the own rule reckons with, however large the problem
MOST_CYCLES, CYCLES_PER_VARIABLE = 2000, 20  # with a target alone; several times what the own rule would take
# The numbers held at the tensor engine's peak: copies of a search's rows and sides, and of a country's parts.
ROW_COPIES, SIDE_COPIES, POINT_COPIES, VALUE_COPIES = 200, 40, 8, 4


@dataclass(frozen=True, kw_only=True)
class MicaSqp(StagedMethod):
    """The settings of the default method, "mica-sqp": MICA's empires, with SQP as the local search.

    Args:
        countries: The size of the first population. Later ones are larger.
        searches: The local searches that a run starts with. Their number grows too. For a network, 2 becomes 8.

    Returns:
        An object to pass to `minimize` as `method`.

    >>> import torchmica
    >>> method = torchmica.MicaSqp(searches=8)
    >>> round(torchmica.minimize(torchmica.get_problem("g07"), method=method, seed=0).fun, 4)
    24.3062
    """

    name = "mica-sqp"
    grows = True

    countries: int = 20
    searches: int = 2

    def __post_init__(self) -> None:
        self.require_count("countries", EMPIRES + 1)
        self.require_count("searches", 1)

    def start(self, key: Key, task: Task) -> State:
        x, reach = scatter(task, key, self.init_cost(task))
        population = create_empires(key, task, task.with_x0(x))
        searches, roles = first_searches(task, population.countries, reach, self.first_search_count(task))
        return State(
            key=key.next(),
            **population._asdict(),
            searches=searches,
            roles=roles,
            evidence=Evidence.none(population.countries.f[:, :1]),
            archive=update_archive(None, by_violation(population.countries)),
        )

    def state_like(self, task: Task) -> Any:
        return State

    def eras(self, task: Task, course: int) -> Iterator[Era]:
        each = eras(task, self.init_cost(task), self.first_search_count(task), countries_first=bool(course))
        return each if task.local_solver.is_dense else map(with_whole_searches, each)

    def stages(self, task: Task, cycle: int) -> list[Stage]:
        return next(self.schedule(task, cycle, course=0))

    def schedule(self, task: Task, cycle: int, course: int) -> Iterator[list[Stage]]:
        return schedule(task, self.eras(task, course), cycle)

    def forks(self, task: Task, cycle: int, course: int) -> bool:
        first, _, last = next(eras_from(self.eras(task, course), cycle))
        return not course and cycle == first and last is not None and last.forks

    def choose_courses(self, state: State, task: Task) -> list[int]:
        many = has_many_basins(task, state.searches, state.countries, best_of(state.archive), state.evidence)
        return [int(each) for each in many]

    def spends_unequally(self, task: Task) -> bool:
        return (
            IntegerStrategy.BRANCHING in task.integer_strategy
            or SOLVERS[task.local_solver].stage(task, self.searches).has_variable_cost
        )

    def resumed(self, state: State, task: Task) -> State:
        """Only a dense search keeps a matrix, and the other engine may have had the other kind."""
        searches, order = state.searches, task.n * task.local_solver.is_dense
        if searches.hessian.shape[-1] == order:
            return state
        hessian = searches.hessian.new_zeros(*searches.age.shape, order, order)
        return state._replace(searches=searches._replace(hessian=hessian, age=0 * searches.age))

    def for_archive(self, points: Points) -> Points:
        return by_violation(points)

    def stopped_runs(self, state: State, task: Task) -> Tensor:
        return has_converged(state.archive, state.roles, state.evidence, self.widest(task))

    def widest(self, task: Task) -> int:
        return max(LEAST_WIDEST, most_searches(task))

    def first_search_count(self, task: Task) -> int:
        return max(self.searches, min(task.x0.shape[1], most_searches(task)))

    def init_cost(self, task: Task) -> int:
        return max(self.countries * (INTEGER_COUNTRIES if task.model.integers else 1), task.x0.shape[1])

    def default_cycles(self, task: Task) -> int:
        return MOST_CYCLES + CYCLES_PER_VARIABLE * task.n

    def footprint(self, task: Task) -> int:
        n, rows, searches = task.n, side_count(task) + 1, max(self.searches, most_searches(task))
        search = SOLVERS[task.local_solver].footprint(task) + ROW_COPIES * rows + SIDE_COPIES * (rows + 2 * n)
        country = POINT_COPIES * n + VALUE_COPIES * rows + SLOTS
        return searches * search + max(self.init_cost(task), MOST_COUNTRIES) * country
