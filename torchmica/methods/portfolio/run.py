"""One run of the portfolio: three kinds of search compete for the calls, until enough of them agree.

Each part of a run names the attributes that change in its `STATE`. Their values are numbers, arrays and tuples, which
are replaced and never changed in place, so saving them after each step costs next to nothing. A step that is cut
short, by a limit or for lack of a value, is taken again from there. The names belong to the format of checkpoints.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...core.library import Core
from ...model.task import Task
from ...search.review import REAL_APPROACH
from .covariance import Covariance
from .differential import Differential
from .evolution import Evolution
from .paid_points import Graded
from .sampler import Sampler
from .searches import Searches
from .surrogate import SolveFormula, best_by_surrogate

HEAD_START, INTEGER_HEAD_START = 16, 2  # searches that end before the countries join in
ROUGH_START = 2  # searches that must find the function rough, before it counts as that
# Shares of the calls, beside 1 for covariance adaptation. They were tuned on COCO.
SEARCH_SHARE, INTEGER_SEARCH_SHARE, ROUGH_SEARCH_SHARE, DIFFERENTIAL_SHARE = 1.0, 0.5, 0.2, 0.5
REFIT_GROWTH, MOST_FITTED = 4, 5000  # of the points, between surrogates; later ones cost more than they save
VICTORY, FADING = 1.0, 0.7  # what a gain adds to a power, and what it leaves of the earlier ones
ERAS_WITHOUT_GAIN, SEARCHES_WITHOUT_GAIN, ERAS_AGREEING = 6, 40, 3
IDLE_STEPS = 200  # that find no new point, after which there is none
CYCLE_CALLS, CYCLE_CALLS_PER_VARIABLE, CYCLE_STEPS = 32, 2, 50  # as in the first cycles of "mica-sqp"
FULL_WORKERS = 4  # rounds of differences that the searches bring for each round of trial points
SEARCHES = 0  # their place among the kinds of search


def search_count(task: Task, given: int | None) -> int:
    """By default, as many as keep the workers busy."""
    workers = task.model.workers.count
    return given or min(workers, -(-FULL_WORKERS * workers // task.n))


class Run:
    STATE = (
        *("summary", "cycles", "steps", "spent_before", "idle_steps", "fitted", "countries", "victories", "debts"),
        *("level", "eras_without_gain", "eras_agreeing", "searches_before"),
    )

    def __init__(
        self, sampler: Sampler, core: Core, solve: SolveFormula, countries: int | None, searches: int | None
    ) -> None:
        """`countries` and `searches` are as in `Portfolio`."""
        paid, n, workers = sampler.paid, sampler.paid.task.n, sampler.paid.model.workers.count
        self.paid, self.sampler, self.solve, given = paid, sampler, solve, paid.task.x0.shape[1]
        # By default the first sample is just enough to fit a square in each variable.
        self.sample_size = max(countries, given) if countries else workers * -(-max(2 * n + 3, given) // workers)
        self.searches = Searches(paid, sampler, core, workers, search_count(paid.task, searches))
        self.evolutions = Covariance(paid, sampler, workers), Differential(paid, sampler, workers)
        self.has_slopes = paid.model.gradient != "none"
        search_share = (INTEGER_SEARCH_SHARE if paid.model.integers else SEARCH_SHARE) * self.has_slopes
        # These three have a number for the searches, and one for each evolution.
        self.shares = (search_share, 1.0, DIFFERENTIAL_SHARE)  # of the calls, before any gains
        self.victories: tuple[float, ...] = (0.0, 0.0, 0.0)
        self.debts: tuple[float, ...] = (0.0, 0.0, 0.0)  # the calls that it has had, each over its power at the time
        self.summary: Array | None = (
            None  # [3]: its row for the history, after the last whole cycle or the first sample
        )
        self.cycles = self.idle_steps = self.fitted = 0
        self.steps = self.spent_before = 0  # of the cycle at hand, and the calls before it
        self.countries = paid.best.take(None)
        self.level = paid.best  # the best point at the last real gain, since which:
        self.eras_without_gain = self.eras_agreeing = self.searches_before = 0
        self.guesses: dict[int, Array | None] = {}  # by `fitted`, so that a step taken again need not fit again
        self.save()

    def _parts(self) -> dict[str, Any]:
        searches = {"searches": self.searches, "sqp": self.searches.pool, "optima": self.searches.optima}
        evolutions = {"covariance": self.evolutions[0], "differential": self.evolutions[1]}
        return {"run": self, "paid": self.paid, "sampler": self.sampler} | searches | evolutions

    def save(self) -> None:
        """An evolution that has not begun lacks some of its attributes."""
        self.saved: dict[str, Any] = {
            title: {name: getattr(part, name, None) for name in part.STATE} for title, part in self._parts().items()
        }

    def restore(self) -> None:
        """Go back to the last `save`. The points that were paid for since stay known."""
        for title, part in self._parts().items():
            for name in part.STATE:
                setattr(part, name, self.saved[title][name])

    def take_first_sample(self) -> None:
        paid, x0 = self.paid, self.paid.task.x0[0].numpy()
        x = paid.confine(np.concatenate([x0, self.sampler.filling(self.sample_size)])[: self.sample_size])
        paid.measure(paid.values(x))
        self.countries, self.spent_before = paid.evaluate(x), paid.spent
        for start in x0:
            self.searches.wait_at(start, is_independent=True)
        self.save()

    def finish_cycle(self, is_over: Callable[[], bool]) -> None:
        paid = self.paid
        enough = self.spent_before + CYCLE_CALLS + CYCLE_CALLS_PER_VARIABLE * paid.task.n
        while self.steps < CYCLE_STEPS and paid.spent < enough and not is_over():
            self._step()
            self.steps += 1
            self.save()
        self.cycles, self.steps, self.spent_before = self.cycles + 1, 0, paid.spent
        paid.archive, paid.archived = paid.front(), len(paid.known)
        self.save()

    def has_converged(self) -> bool:
        if self.has_slopes and (self.searches.is_polishing or self.searches.waiting):
            return False
        searched = (
            self.searches.ended - self.searches_before >= SEARCHES_WITHOUT_GAIN
            or self._is_rough()
            or not self.has_slopes
        )
        by_eras = self.eras_agreeing >= ERAS_AGREEING or (self.eras_without_gain >= ERAS_WITHOUT_GAIN and searched)
        return by_eras or self.searches.optima.are_convincing()

    @property
    def is_exhausted(self) -> bool:
        return self.idle_steps >= IDLE_STEPS

    def evidence(self) -> str:
        optima = self.searches.optima
        if optima.are_convincing() or (optima.hits > 1 and not self.eras_agreeing):
            return f"{optima.hits} of {optima.tried} searches from random starts agreed"
        eras = sum(evolution.eras for evolution in self.evolutions)
        return f"{optima.hits + self.eras_agreeing} of {optima.tried + eras} searches and populations agreed"

    def _is_rough(self) -> bool:
        return self.searches.rough >= ROUGH_START and 2 * self.searches.rough > self.searches.ended

    def _step(self) -> None:
        paid, before = self.paid, self.paid.spent
        kind = self._next_kind()
        if kind == SEARCHES:
            self._start_by_surrogate()
            self.searches.step()
        else:
            self._breed(self.evolutions[kind - 1])
        is_rough = kind == SEARCHES and self._is_rough()
        power = self.shares[kind] * (1 + self.victories[kind]) * (ROUGH_SEARCH_SHARE if is_rough else 1.0)
        cost = (1 + paid.spent - before) / power
        self.debts = tuple(debt + cost * (each == kind) for each, debt in enumerate(self.debts))
        self.idle_steps = self.idle_steps + 1 if paid.spent == before else 0
        if self._has_gained(paid.best):
            self.level, self.searches_before = paid.best, self.searches.ended
            self.eras_without_gain = self.eras_agreeing = 0
            self.victories = tuple(FADING * won + VICTORY * (each == kind) for each, won in enumerate(self.victories))

    def _next_kind(self) -> int:
        """The one with the least debt. The searches go first while they have a head start or a start is waiting."""
        head_start = INTEGER_HEAD_START if self.paid.task.model.integers else HEAD_START
        if self.has_slopes and ((self.searches.ended < head_start and not self._is_rough()) or self.searches.waiting):
            self.debts = (min(self.debts[1:]), *self.debts[1:])
            return SEARCHES
        return min((kind for kind, share in enumerate(self.shares) if share), key=self.debts.__getitem__)

    def _has_gained(self, best: Graded) -> bool:
        if self.level.violation > 0:
            return bool(best.violation < REAL_APPROACH * self.level.violation)
        return bool(best.f < self.level.f - self.paid.same_level(float(best.f)))

    def _breed(self, evolution: Evolution) -> None:
        best, paid = evolution.step(), self.paid
        self.countries = evolution.members or self.countries
        if best is None:
            return
        self.eras_without_gain += 1
        near = paid.same_level(float(best.f))
        self.eras_agreeing += bool(best.violation == 0 and best.f <= paid.best.f + near)
        if self.has_slopes and not (self._is_rough() and best.violation == 0 and best.f > paid.best.f + near):
            self.searches.wait_at(best.x)

    def _start_by_surrogate(self) -> None:
        """Whenever the points have grown enough, and a search is free."""
        paid = self.paid
        if len(paid.asked) < REFIT_GROWTH * self.fitted or None not in self.searches.roles or self.searches.waiting:
            return
        is_first, self.fitted = not self.fitted, len(paid.asked)
        if self.fitted not in self.guesses and self.fitted < MOST_FITTED:
            self.guesses[self.fitted] = best_by_surrogate(paid, list(paid.asked), self.solve)
        if (guess := self.guesses.get(self.fitted)) is not None:
            paid.evaluate(guess[None])
            self.searches.wait_at(guess)
        elif is_first:
            self.searches.wait_at(paid.best.x, is_independent=True)
