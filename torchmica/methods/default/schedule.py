"""From a sequence of eras to the stages of each cycle, with their costs."""

from collections.abc import Iterator
from functools import partial

from ...base.ingredients import IntegerStrategy
from ...model.task import Task
from ...search.integers import neighbour_count
from ..staged import Stage
from . import population, searching
from .eras import Era, eras_from
from .local_solvers import SOLVERS

DIVE_EVERY = 4  # cycles between dives, in which the continuous variables catch up
BRANCH_EVERY, FIRST_BRANCH = 8, 3  # cycles between trees, and before the first, in which most easy problems end
BRANCH = Stage("branch", None, has_variable_cost=True)  # one tree of branch and bound, which needs a tape
NEIGHBOUR_ROUNDS = 4  # in each cycle, as they are far cheaper than a dive


def schedule(task: Task, eras: Iterator[Era], cycle: int) -> Iterator[list[Stage]]:
    """The stages of that cycle and of all later ones."""
    strategy = task.integer_strategy
    may_dive, may_branch = IntegerStrategy.DIVES in strategy, IntegerStrategy.BRANCHING in strategy
    always_dives = IntegerStrategy.NEIGHBOURS in strategy  # there are no continuous variables to wait for
    for first, era, last in eras_from(eras, cycle):
        with_dive = cycle_of(task, era, dives=may_dive)
        usual = cycle_of(task, era, dives=False) if may_dive and not always_dives else with_dive
        for number in range(max(first, cycle), first + era.cycles):
            stages = usual if number % DIVE_EVERY else with_dive
            if may_branch and (not may_dive or number % BRANCH_EVERY == FIRST_BRANCH):
                stages = [*stages, BRANCH]
            yield change_of_era(last, era) + stages if last and number == first else stages


def cycle_of(task: Task, era: Era, dives: bool) -> list[Stage]:
    stages = [Stage("assimilate", population.assimilate, nfev=era.countries)] * era.generations
    if IntegerStrategy.NEIGHBOURS in task.integer_strategy:
        stages += [Stage("try_neighbours", searching.try_neighbours, nfev=neighbour_count(task))] * NEIGHBOUR_ROUNDS
    if dives:
        nfev, njev = task.linearise_cost(era.searches)
        stages.append(Stage("move_integers", searching.move_integers, nfev=nfev, njev=njev, long=True))
    return [*stages, SOLVERS[task.local_solver].stage(task, era.searches)]


def change_of_era(last: Era, era: Era) -> list[Stage]:
    searches, countries = {"searches": era.searches}, {"countries": era.countries}
    stages = [Stage("regroup", partial(searching.regroup, searches=era.searches), keeps_shapes=False, sizes=searches)]
    if last.long:
        stages.append(Stage("count_long_era", population.count_long_era, keeps_shapes=False))
    if era.long:
        restart = partial(population.restart, countries=era.countries)
        stages.append(Stage("restart", restart, nfev=era.countries, keeps_shapes=False, sizes=countries))
    return stages
