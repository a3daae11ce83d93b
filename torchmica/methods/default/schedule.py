"""From a plan of eras to the stages of each cycle, with their costs."""

from collections.abc import Iterator
from functools import partial

from ...base.task import Task
from ...search.integers import neighbour_count
from ...search.solvers.lagrangian import ITERATIONS, PROBES
from ...search.solvers.sqp import EVALUATIONS
from ..base import Stage
from . import population, searching
from .eras import Era, eras_from

INTEGERS_EVERY = 4  # cycles between integer moves, in which the continuous variables catch up
BRANCH_EVERY, FIRST_BRANCH = 8, 3  # cycles between trees, and before the first, in which most easy problems end
BRANCH = Stage(searching.branch, varies=True)
NEIGHBOUR_ROUNDS = 4  # in a cycle where all variables are integers, as they are far cheaper than a dive


def schedule(task: Task, plan: Iterator[Era], cycle: int) -> Iterator[list[Stage]]:
    """The stages of that cycle and of all later ones."""
    model = task.model
    branches = model.integers and model.tape and model.gradient == "autograd" and not model.is_sparse
    for first, era, last in eras_from(plan, cycle):
        with_integers = cycle_of(task, era, moves_integers=task.model.integers > 0)
        plain = with_integers if task.model.integers in (0, task.n) else cycle_of(task, era, moves_integers=False)
        for number in range(max(first, cycle), first + era.cycles):
            stages = plain if number % INTEGERS_EVERY else with_integers
            stages = [*stages, BRANCH] if branches and number % BRANCH_EVERY == FIRST_BRANCH else stages
            yield change_of_era(last, era) + stages if last and number == first else stages


def cycle_of(task: Task, era: Era, moves_integers: bool) -> list[Stage]:
    stages = [Stage(population.assimilate, nfev=era.countries)] * era.generations
    if task.model.gradient == "none":
        return [*stages, Stage(population.step_without_gradient)]
    if task.model.is_sparse and task.model.integers:
        return [*stages, Stage(population.step_without_gradient), BRANCH]
    if task.model.is_sparse:
        return [*stages, Stage(searching.newton_step, varies=True)]
    if task.has_limited_memory:
        njev = (1 + ITERATIONS) * era.searches
        return [*stages, Stage(searching.step, nfev=njev + (1 + PROBES) * era.searches, njev=njev, long=True)]
    nfev, njev = task.linearise_cost(era.searches)
    step = Stage(searching.step, nfev=nfev + EVALUATIONS * era.searches, njev=njev, long=True, searches=era.searches)
    if task.model.integers == task.n:
        stages += [Stage(searching.try_neighbours, nfev=neighbour_count(task))] * NEIGHBOUR_ROUNDS
        step = step._replace(nfev=era.searches, njev=0)
    elif task.model.tape and task.model.gradient == "autograd":
        step = step._replace(update=searching.step_and_finish, varies=True)
    return [*stages, *[Stage(searching.move_integers, nfev=nfev, njev=njev, long=True)] * moves_integers, step]


def change_of_era(last: Era, era: Era) -> list[Stage]:
    stages = [Stage(partial(searching.regroup, searches=era.searches), steady=False)]
    if last.long:
        stages.append(Stage(population.count_long_era, steady=False))
    if era.long:
        stages.append(Stage(partial(population.restart, countries=era.countries), nfev=era.countries, steady=False))
    return stages
