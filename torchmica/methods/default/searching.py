"""The stages in which the local searches act."""

from torch import Tensor

from ...base.records import choose
from ...base.task import Task
from ...operators.archive import best_of
from ...search import launch
from ...search.integers import dive, neighbours
from ...search.review import review
from ...search.solvers.lagrangian import lagrangian_step
from ...search.solvers.sqp import evaluate_only, sqp_step
from ...search.starts import Starts, choose_starts
from . import population
from .state import State


def step(state: State, task: Task) -> State:
    """The local search, the competition and the archive."""
    if not task.model.integers:
        state = start_again(state, task, next_starts(state, task), state.roles.idle)
    if task.has_limited_memory:
        searches, report = lagrangian_step(task, state.key, state.searches)
    else:
        searches, report = (evaluate_only if task.model.integers == task.n else sqp_step)(task, state.searches)
    roles, evidence, archive = review(
        task, searches, report, state.roles, state.evidence, state.archive, state.countries
    )
    state = state._replace(searches=searches, roles=roles, evidence=evidence, archive=archive)
    return population.compete(state).ticked()


def step_and_finish(state: State, task: Task) -> State:
    """`step`, after which Newton's method finishes the searches that meet a kink or are slow."""
    raise NotImplementedError("it needs a tape's second derivatives, so only the core has it")


def newton_step(state: State, task: Task) -> State:
    """In place of `step` for a large problem: each search goes all the way, by Newton's method."""
    raise NotImplementedError("it needs a tape's sparse derivatives, so only the core has it")


def branch(state: State, task: Task) -> State:
    """One tree of branch and bound on the integers."""
    raise NotImplementedError("it needs a tape's values between whole numbers, so only the core has it")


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
