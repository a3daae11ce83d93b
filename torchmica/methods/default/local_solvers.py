"""The local solvers behind one interface: the stage in which each advances the searches, and the memory it needs."""

from collections.abc import Callable
from typing import NamedTuple

from ...base.ingredients import LocalSolver
from ...model.task import Task
from ...search.solvers.lagrangian import ITERATIONS, PROBES
from ...search.solvers.lbfgs import PAIRS
from ...search.solvers.linearisation import side_count
from ...search.solvers.sqp import EVALUATIONS
from ...search.solvers.trust_region import ROUNDS
from ..staged import Stage
from . import population, searching

MATRIX_COPIES, PAIR_COPIES = 12, 10 * PAIRS  # that the tensor engine holds at its peak


class Solver(NamedTuple):
    stage: Callable[[Task, int], Stage]  # one cycle of so many searches
    footprint: Callable[[Task], int]  # the numbers that one search holds, beside its rows


def without_search(task: Task, searches: int) -> Stage:
    return Stage("step_without_gradient", population.step_without_gradient)


def sqp(task: Task, searches: int) -> Stage:
    """With integers alone there is nothing to iterate on, and each search only evaluates its point."""
    nfev, njev = task.linearise_cost(searches)
    nfev, njev = (searches, 0) if task.model.integers == task.n else (nfev + EVALUATIONS * searches, njev)
    return Stage("step", searching.sqp_cycle, nfev=nfev, njev=njev, long=True, searches=searches)


def sqp_and_interior_point(task: Task, searches: int) -> Stage:
    """The second finishes the searches that meet a kink or are slow. It needs a tape, so only the core has it."""
    return sqp(task, searches)._replace(name="step_and_finish", update=None, has_variable_cost=True)


def trust_region(task: Task, searches: int) -> Stage:
    points = ROUNDS * searches
    return Stage("trust_region", searching.trust_region_cycle, nfev=points, njev=points, long=True, searches=points)


def interior_point(task: Task, searches: int) -> Stage:
    """With integers it runs at the nodes of the tree of branch and bound instead."""
    return without_search(task, searches) if task.model.integers else Stage("newton_step", None, has_variable_cost=True)


def augmented_lagrangian(task: Task, searches: int) -> Stage:
    njev = (1 + ITERATIONS) * searches
    return Stage("lagrangian", searching.lagrangian_cycle, nfev=njev + (1 + PROBES) * searches, njev=njev, long=True)


def matrices(task: Task) -> int:
    return MATRIX_COPIES * task.n * (task.n + side_count(task) + 1)


SOLVERS = {
    LocalSolver.NONE: Solver(without_search, matrices),
    LocalSolver.SQP: Solver(sqp, matrices),
    LocalSolver.SQP_AND_INTERIOR_POINT: Solver(sqp_and_interior_point, matrices),
    LocalSolver.TRUST_REGION: Solver(trust_region, matrices),
    LocalSolver.INTERIOR_POINT: Solver(interior_point, lambda task: 0),
    LocalSolver.AUGMENTED_LAGRANGIAN: Solver(augmented_lagrangian, lambda task: PAIR_COPIES * task.n),
}
