"""How the default method's effort grows.

A course of eras depends on the problem's shape alone, and there are two. They share their first eras, after which
each run takes one by its own evidence. The runs of one course therefore have the same shapes, no point is evaluated
only to be masked, and a run is the same in any batch.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from ...base.ingredients import LocalSolver
from ...model.task import Task

MOST_SEARCHES, SMALL, COST_POWER = 64, 40, 1.7  # above SMALL variables, searches fall with this power of n
SEARCH_GROWTH = 4  # from one of the first eras to the next
FIRST_CYCLES, GROWING_CYCLES, SEARCHING_CYCLES = 10, 8, 32  # about one, then several, searches' lives
INTEGER_CYCLES, GRADIENT_FREE_CYCLES = 60, 20
GENERATIONS, FEW_GENERATIONS = 16, 2  # in each cycle of a long era, and where countries can do little
POLISHING_SEARCHES = 4  # in a long era
WHOLE_SEARCH = 8  # cycles that one stands for, if it takes each search to its end
# Long eras: countries and cycles for each variable, with their limits. Later ones have more countries.
COUNTRIES, COUNTRY_LIMITS, LATER_GROWTH, MOST_COUNTRIES = 5, (40, 120), 2.5, 200
CYCLES, CYCLE_LIMITS, SMALLER_ERAS = 2, (16, 200), 2


class Era(NamedTuple):
    cycles: int
    countries: int
    generations: int  # of the countries, in each cycle
    searches: int
    long: bool = False  # new empires, with time to converge
    forks: bool = False  # at its end, a run may leave for the course that puts the countries first


def most_searches(task: Task) -> int:
    """A search costs n^3 an iteration, so large problems get fewer."""
    return max(2, min(MOST_SEARCHES, int(MOST_SEARCHES * (SMALL / task.n) ** COST_POWER)))


def eras(task: Task, countries: int, searches: int, countries_first: bool) -> Iterator[Era]:
    """Multiply the searches, then alternate between many generations and many searches, without end."""
    most = max(searches, most_searches(task))
    if task.local_solver is LocalSolver.NONE:
        yield Era(GRADIENT_FREE_CYCLES, countries, FEW_GENERATIONS, searches)
    elif task.model.integers:  # no single search is likely to succeed
        yield Era(0, countries, 1, searches)
        yield Era(INTEGER_CYCLES, countries, 1, most)
    else:
        for era in searching_eras(task, countries, searches, most):
            yield era
            if era.forks and countries_first:
                break
    yield from long_eras(task, countries, most)


def searching_eras(task: Task, countries: int, searches: int, most: int) -> Iterator[Era]:
    yield Era(FIRST_CYCLES, countries, 1, searches)
    forks = not task.model.n_eq  # countries rarely land on an equality
    while (searches := SEARCH_GROWTH * searches) < most:
        yield Era(max(GROWING_CYCLES, task.n // 2), countries, 1, searches, forks=forks)
        forks = False
    yield Era(max(SEARCHING_CYCLES, task.n), countries, 1, most)


def long_eras(task: Task, countries: int, most: int) -> Iterator[Era]:
    searching = task.local_solver is not LocalSolver.NONE
    first, cycles = max(countries, _within(COUNTRIES * task.n, COUNTRY_LIMITS)), _within(CYCLES * task.n, CYCLE_LIMITS)
    later = max(countries, min(int(LATER_GROWTH * first), MOST_COUNTRIES))
    for size in itertools.chain([first] * SMALLER_ERAS, itertools.repeat(later)):
        if searching and task.model.n_eq:
            yield Era(cycles, size, FEW_GENERATIONS, most, long=True)
        else:
            yield Era(cycles, size, GENERATIONS, min(most, POLISHING_SEARCHES), long=True)
        if searching:
            yield Era(SEARCHING_CYCLES, size, 1, max(2, most // 2))


def with_whole_searches(era: Era) -> Era:
    """The same era where a cycle takes each search to its end."""
    return era._replace(cycles=math.ceil(era.cycles / WHOLE_SEARCH), forks=False)


def _within(value: int, limits: tuple[int, int]) -> int:
    return min(max(value, limits[0]), limits[1])


def eras_from(course: Iterator[Era], cycle: int) -> Iterator[tuple[int, Era, Era | None]]:
    """The era of `cycle` and all later ones, each with its first cycle and with the era before it."""
    first, last = 0, None
    for era in course:
        if first + era.cycles > cycle:
            yield first, era, last
        first, last = first + era.cycles, era
