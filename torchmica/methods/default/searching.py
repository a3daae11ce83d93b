"""The stages in which the local searches act."""

from torch import Tensor

from ...base.records import choose
from ...model.task import Task
from ...operators.archive import best_of
from ...search import launch
from ...search.integers import dive, neighbours
from ...search.review import review
from ...search.solvers.lagrangian import lagrangian_step
from ...search.solvers.searches import Searches, StepReport
from ...search.solvers.sqp import evaluate_only, sqp_step
from ...search.solvers.trust_region import ROUNDS, Known, trust_region_step
from ...search.starts import Starts, choose_starts
from . import population
from .state import State


def sqp_cycle(state: State, task: Task) -> State:
    """One iteration of each search, and then the competition and the archive."""
    if not task.model.integers:
        state = start_again(state, task, next_starts(state, task), state.roles.idle)
    advance = evaluate_only if task.model.integers == task.n else sqp_step
    return after_searching(state, task, *advance(task, state.searches))


def trust_region_cycle(state: State, task: Task) -> State:
    """As `sqp_cycle`, with several iterations. A search that ends starts again at once, so no call has an idle one."""
    known = Known.nothing(task, state.searches)
    for number in range(1, ROUNDS + 1):
        known = known._replace(is_current=known.is_current & ~state.roles.idle)
        state = start_again(state, task, next_starts(state, task), state.roles.idle)
        searches, report, known = trust_region_step(task, state.searches, known)
        state = after_searching(state, task, searches, report, competes=number == ROUNDS)
    return state


def lagrangian_cycle(state: State, task: Task) -> State:
    """As `sqp_cycle`, with many iterations of L-BFGS in place of one of the SQP."""
    state = start_again(state, task, next_starts(state, task), state.roles.idle)
    return after_searching(state, task, *lagrangian_step(task, state.key, state.searches))


def after_searching(state: State, task: Task, searches: Searches, report: StepReport, competes: bool = True) -> State:
    roles, evidence, archive = review(
        task, searches, report, state.roles, state.evidence, state.archive, state.countries
    )
    state = state._replace(searches=searches, roles=roles, evidence=evidence, archive=archive)
    return (population.compete(state) if competes else state).ticked()


def move_integers(state: State, task: Task) -> State:
    """Move the integers of every search that has ended, or that they leave with no feasible point."""
    free, starts = state.roles.idle | (state.roles.blocked & ~state.roles.leading), next_starts(state, task)
    state = start_again(state, task, starts, free)
    searches = state.searches
    dived = dive(task, state.key, searches.x, searches.scale(task), starts.seen)
    return state._replace(searches=searches._replace(x=choose(free & ~state.roles.leading, dived, searches.x))).ticked()


def try_neighbours(state: State, task: Task) -> State:
    """With integers alone, the last steps to the optimum are too fine for a linear model."""
    return state.offered(task.evaluate(neighbours(task, state.key, best_of(state.archive).x))).ticked()


def regroup(state: State, task: Task, searches: int) -> State:
    """Change the number of searches."""
    kept, roles = launch.regroup(state.searches, state.roles, searches)
    return state._replace(searches=kept, roles=roles)


def next_starts(state: State, task: Task) -> Starts:
    return choose_starts(task, state.key, state.countries.x, state.empires, best_of(state.archive).x, state.searches.x)


def start_again(state: State, task: Task, starts: Starts, free: Tensor) -> State:
    best = best_of(state.archive)
    searches, roles, evidence = launch.launch(task, state.searches, state.roles, state.evidence, best, starts, free)
    return state._replace(searches=searches, roles=roles, evidence=evidence)
