"""The default method: MICA's empires, with SQP searches and effort that grows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..base.points import Points
from ..base.records import choose
from ..base.rng import Key, purpose
from ..base.task import Task
from ..operators.archive import SLOTS, best_of, update_archive
from ..operators.competition import compete
from ..operators.empires import Empires, form_empires
from ..operators.exchange import exchange
from ..search.effort import has_many_basins
from ..search.exploration import explore, grade_countries, spreads
from ..search.integers import dive, neighbour_count, neighbours
from ..search.launch import first_searches, launch, regroup
from ..search.model import side_count
from ..search.review import Evidence, Roles, by_violation, review
from ..search.searches import Searches
from ..search.sqp import EVALUATIONS, evaluate_only, sqp_step
from ..search.starts import Starts, choose_starts, scatter
from ..search.stopping import has_converged
from .base import Method, Stage
from .eras import MOST_COUNTRIES, Era, eras, eras_from, most_searches
from .imperial import CONTEST, DEAL

RATES = purpose("rates")
EMPIRES, SIGMA = 5, 0.1
INTEGERS_EVERY = 4  # cycles between integer moves, in which the continuous variables catch up
NEIGHBOUR_ROUNDS = 4  # in a cycle, where all variables are integers
INTEGER_COUNTRIES = 5  # times as many start where there are integers
LEAST_WIDEST = 4  # searches that the own rule reckons with, however large the problem


class State(NamedTuple):
    key: Key
    countries: Points  # whose f2 is in `units`
    empires: Empires
    rates: Tensor  # [runs, countries, 2]
    units: Tensor  # [runs, 1, m]: the spread of each constraint
    searches: Searches
    roles: Roles
    evidence: Evidence
    archive: Points  # whose f2 is the square of the largest violation


@dataclass(frozen=True, kw_only=True)
class MicaSqp(Method):
    """Starts with `countries` countries and `searches` local searches, and grows from there."""

    name = "mica-sqp"
    growing = ("countries", "empires.owner", "rates", "searches", "roles")

    countries: int = 20
    searches: int = 2

    def __post_init__(self) -> None:
        self.require_count("countries", EMPIRES + 1)
        self.require_count("searches", 1)

    def plan(self, task: Task, course: int) -> Iterator[Era]:
        return eras(task, self.init_cost(task), self.first_search_count(task), countries_first=bool(course))

    def stages(self, task: Task, cycle: int) -> list[Stage]:
        return next(self.schedule(task, cycle, course=0))

    def schedule(self, task: Task, cycle: int, course: int) -> Iterator[list[Stage]]:
        for first, era, last in eras_from(self.plan(task, course), cycle):
            with_integers = self.cycle_of(task, era, moves_integers=task.functions.integers > 0)
            plain = with_integers if task.functions.integers in (0, task.n) else self.cycle_of(task, era, False)
            for number in range(max(first, cycle), first + era.cycles):
                stages = plain if number % INTEGERS_EVERY else with_integers
                yield self.change_of_era(last, era) + stages if last and number == first else stages

    def cycle_of(self, task: Task, era: Era, moves_integers: bool) -> list[Stage]:
        stages = [Stage(self.assimilate, era.countries)] * era.generations
        if task.functions.gradient == "none":
            return [*stages, Stage(self.step_without_gradient)]
        nfev, njev = task.linearise_cost(era.searches)
        step = Stage(self.step, nfev + EVALUATIONS * era.searches, njev, long=True, searches=era.searches)
        if task.functions.integers == task.n:
            stages += [Stage(self.try_neighbours, neighbour_count(task))] * NEIGHBOUR_ROUNDS
            step = step._replace(nfev=era.searches, njev=0)
        return [*stages, *[Stage(self.move_integers, nfev, njev, long=True)] * moves_integers, step]

    def change_of_era(self, last: Era, era: Era) -> list[Stage]:
        stages = [Stage(partial(self.regroup, searches=era.searches), steady=False)]
        if last.long:
            stages.append(Stage(self.count_long_era, steady=False))
        if era.long:
            stages.append(Stage(partial(self.restart, countries=era.countries), era.countries, steady=False))
        return stages

    def forks(self, task: Task, cycle: int, course: int) -> bool:
        first, _, last = next(eras_from(self.plan(task, course), cycle))
        return not course and cycle == first and last is not None and last.forks

    def choose_courses(self, state: State, task: Task) -> list[int]:
        return [int(many) for many in has_many_basins(task, state.searches, state.countries, best_of(state.archive))]

    def init(self, key: Key, task: Task) -> State:
        x, reach = scatter(task, key, self.init_cost(task))
        countries, empires, rates, units = create_empires(key, task, task.with_x0(x))
        searches, roles = first_searches(task, countries, reach, self.first_search_count(task))
        evidence, archive = Evidence.none(countries.f[:, :1]), update_archive(None, by_violation(countries))
        return State(key.next(), countries, empires, rates, units, searches, roles, evidence, archive)

    def assimilate(self, state: State, task: Task) -> State:
        """One generation of the countries, and the exchange."""
        x, rates = explore(task, state.key, state.countries.x, state.empires, state.rates)
        trials = grade_countries(task, x, task.values(x), state.units)
        stays = state.countries.beats(trials)
        countries, rates = choose(stays, state.countries, trials), choose(stays, state.rates, rates)
        empires = exchange(countries, state.empires)
        return state._replace(key=state.key.next(), countries=countries, empires=empires, rates=rates)

    def step(self, state: State, task: Task) -> State:
        """The local search, the competition and the archive."""
        if not task.functions.integers:
            state = self.launch(state, task, self.starts(state, task), state.roles.idle)
        searches, report = (evaluate_only if task.functions.integers == task.n else sqp_step)(task, state.searches)
        roles, evidence, archive = review(
            task, searches, report, state.roles, state.evidence, state.archive, state.countries
        )
        state = state._replace(empires=self.compete(state), searches=searches, roles=roles, evidence=evidence)
        return state._replace(key=state.key.next(), archive=archive)

    def step_without_gradient(self, state: State, task: Task) -> State:
        """The competition and the archive."""
        return offer(state._replace(empires=self.compete(state)), state.countries)

    def move_integers(self, state: State, task: Task) -> State:
        """Move the integers of every search that has ended, or that they leave with no feasible point."""
        free, starts = state.roles.idle | (state.roles.blocked & ~state.roles.leading), self.starts(state, task)
        state = self.launch(state, task, starts, free)
        searches = state.searches
        dived = dive(task, state.key, searches.x, searches.scale(task), starts.seen)
        x = choose(free & ~state.roles.leading, dived, searches.x)
        return state._replace(key=state.key.next(), searches=searches._replace(x=x))

    def try_neighbours(self, state: State, task: Task) -> State:
        """With integers alone, the last steps to the optimum are too fine for a linear model."""
        return offer(state, task.evaluate(neighbours(task, state.key, best_of(state.archive).x)))

    def restart(self, state: State, task: Task, countries: int) -> State:
        """Start new empires."""
        new, empires, rates, units = create_empires(state.key, task, scatter(task, state.key, countries)[0])
        return state._replace(key=state.key.next(), countries=new, empires=empires, rates=rates, units=units)

    def regroup(self, state: State, task: Task, searches: int) -> State:
        """Change the number of searches."""
        kept, roles = regroup(state.searches, state.roles, searches)
        return state._replace(searches=kept, roles=roles)

    def count_long_era(self, state: State, task: Task) -> State:
        """Any real gain sets the count back."""
        return state._replace(evidence=state.evidence._replace(eras_without_gain=state.evidence.eras_without_gain + 1))

    def compete(self, state: State) -> Empires:
        return compete(state.countries, state.empires, state.key.uniform(CONTEST, state.rates, EMPIRES + 1), SIGMA)

    def starts(self, state: State, task: Task) -> Starts:
        best = best_of(state.archive).x
        return choose_starts(task, state.key, state.countries.x, state.empires, best, state.searches.x)

    def launch(self, state: State, task: Task, starts: Starts, free: Tensor) -> State:
        best = best_of(state.archive)
        searches, roles, evidence = launch(task, state.searches, state.roles, state.evidence, best, starts, free)
        return state._replace(searches=searches, roles=roles, evidence=evidence)

    def converged(self, state: State, task: Task) -> Tensor:
        return has_converged(state.archive, state.roles, state.evidence, self.widest(task))

    def widest(self, task: Task) -> int:
        return max(LEAST_WIDEST, most_searches(task))

    def first_search_count(self, task: Task) -> int:
        return max(self.searches, min(task.x0.shape[1], most_searches(task)))

    def init_cost(self, task: Task) -> int:
        return max(self.countries * (INTEGER_COUNTRIES if task.functions.integers else 1), task.x0.shape[1])

    def default_cycles(self, task: Task) -> int:
        return 2000 + 20 * task.n

    def footprint(self, task: Task) -> int:
        n, rows, searches = task.n, side_count(task) + 1, max(self.searches, most_searches(task))
        search = 12 * n * n + rows * (12 * n + 200) + 40 * (rows + 2 * n)
        return searches * search + max(self.init_cost(task), MOST_COUNTRIES) * (8 * n + 4 * rows + SLOTS)


def create_empires(key: Key, task: Task, x: Tensor) -> tuple[Points, Empires, Tensor, Tensor]:
    """New countries at `x`, with their empires, their rates and the units of the constraints."""
    values = task.values(x)
    units = spreads(task, values)
    countries = grade_countries(task, x, values, units)
    empires = form_empires(countries, EMPIRES, key.uniform(DEAL, x, x.shape[1]))
    return countries, empires, key.uniform(RATES, x, 2, x.shape[1]).mT, units


def offer(state: State, points: Points) -> State:
    """Offer `points` to the archive, and end the stage."""
    archive = update_archive(state.archive, by_violation(points))
    evidence = state.evidence.after(best_of(state.archive), best_of(archive))
    return state._replace(key=state.key.next(), evidence=evidence, archive=archive)
