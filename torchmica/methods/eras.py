"""How the default method's effort grows.

The plan depends on the cycle and the problem's shape alone. All live runs therefore have
the same shapes, no point is evaluated only to be masked, and a run is the same in any batch.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from ..task import Task

GENERATIONS = 16  # in each cycle of a long era
DISTINCT = 12  # no era after so many has a new shape


class Era(NamedTuple):
    cycles: int
    countries: int
    generations: int  # of the countries, in each cycle
    searches: int
    long: bool = False  # new empires, with time to converge


def most_searches(task: Task) -> int:
    """A search costs n^3 an iteration, so large problems get fewer."""
    return max(2, min(64, int(64 * (40 / task.n) ** 1.7)))


def eras(task: Task, countries: int, searches: int) -> Iterator[Era]:
    """Multiply the searches, then alternate between many generations and many searches, without end."""
    most, searching = max(searches, most_searches(task)), task.functions.gradient != "none"
    if not searching:
        yield Era(20, countries, 2, searches)
    elif task.functions.integers:  # no single search is likely to succeed
        yield Era(0, countries, 1, searches)
        yield Era(60, countries, 1, most)
    else:
        yield Era(10, countries, 1, searches)
        while (searches := 4 * searches) < most:
            yield Era(max(8, task.n // 2), countries, 1, searches)
        yield Era(max(32, task.n), countries, 1, most)

    first, length = max(countries, min(max(5 * task.n, 40), 120)), min(max(2 * task.n, 16), 200)
    # Two sizes only, since each is compiled by itself.
    for size in itertools.chain([first] * 2, itertools.repeat(max(countries, min(first * 5 // 2, 200)))):
        if searching and task.functions.n_eq:  # countries rarely land on an equality
            yield Era(length, size, 2, most, long=True)
        else:
            yield Era(length, size, GENERATIONS, min(most, 4), long=True)
        if searching:
            yield Era(32, size, 1, max(2, most // 2))


def era_at(plan: Iterator[Era], cycle: int) -> tuple[Era, Era | None]:
    """The era of a cycle, and the one before it if the cycle is its first."""
    last, era = None, next(plan)
    while cycle >= era.cycles:
        cycle, last, era = cycle - era.cycles, era, next(plan)
    return era, last if cycle == 0 else None
