"""One run: three kinds of search compete for the calls, until the evidence is in."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...base.rng import Key
from ...core.library import Core
from ...search.review import REAL_APPROACH
from .covariance import Covariance
from .differential import Differential
from .evolution import Evolution
from .record import Graded, Record
from .searches import Searches
from .starts import Sampler
from .surrogate import SolveFormula, best_by_surrogate

HEAD_START, INTEGER_HEAD_START = 16, 2  # searches that end before the countries join in
ROUGH_START = 2  # searches that must find the function rough, before it counts as that
# Shares of the calls, beside 1 for covariance adaptation. They were tuned on COCO.
SEARCH_SHARE, INTEGER_SEARCH_SHARE, ROUGH_SEARCH_SHARE, DIFFERENTIAL_SHARE = 1.0, 0.5, 0.2, 0.5
REFIT_GROWTH, MOST_FITTED = 4, 5000  # of the points, between surrogates; later ones cost more than they save
VICTORY, FADING = 1.0, 0.7  # what a gain adds to a power, and what it leaves of the earlier ones
ERAS_WITHOUT_GAIN, SEARCHES_WITHOUT_GAIN, ERAS_AGREEING = 6, 40, 3
IDLE_STEPS = 200  # that find no new point, after which there is none
CYCLE_CALLS, CYCLE_CALLS_PER_VARIABLE, CYCLE_STEPS = 32, 2, 50  # as in the batched plan's first cycles
FULL_WORKERS = 4  # rounds of differences that the searches bring for each round of trial points


@dataclass
class Empire:
    """A kind of search."""

    kind: Searches | Evolution
    share: float  # of the calls, before any gains
    victories: float = 0.0
    debt: float = 0.0  # the calls that it has had, each over its power at the time


class Campaign:
    def __init__(self, record: Record, key: Key, seed: list[int], core: Core, solve: SolveFormula) -> None:
        workers = record.model.workers.count
        self.record, self.workers, self.solve = record, workers, solve
        self.sampler = Sampler(record, key, np.random.default_rng(seed))
        count = min(workers, -(-FULL_WORKERS * workers // record.task.n))
        self.searches = Searches(record, self.sampler, core, workers, count)
        self.has_slopes = record.task.model.gradient != "none"
        has_integers = record.task.model.integers > 0
        self.empires = [
            Empire(self.searches, (INTEGER_SEARCH_SHARE if has_integers else SEARCH_SHARE) * self.has_slopes),
            Empire(Covariance(record, self.sampler, workers), 1.0),
            Empire(Differential(record, self.sampler, workers), DIFFERENTIAL_SHARE),
        ]
        self.cycles = self.idle_steps = self.fitted = 0
        self.countries = record.best.take(None)
        self.level = record.best  # the best point at the last real gain, since which:
        self.eras_without_gain = self.eras_agreeing = self.searches_before = 0

    def begin(self) -> None:
        """The first sample, which is just enough to fit a square in each variable."""
        record, x0 = self.record, self.record.task.x0[0].numpy()
        count = self.workers * -(-max(2 * record.task.n + 3, len(x0)) // self.workers)
        x = record.confine(np.concatenate([x0, self.sampler.filling(count)])[:count])
        record.measure(record.values(x))
        self.countries = record.evaluate(x)
        for start in x0:
            self.searches.wait_at(start, is_independent=True)

    def cycle(self, is_over: Callable[[], bool]) -> None:
        enough = self.record.spent + CYCLE_CALLS + CYCLE_CALLS_PER_VARIABLE * self.record.task.n
        for _ in range(CYCLE_STEPS):
            if self.record.spent >= enough or is_over():
                break
            self._step()
        self.cycles += 1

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
        eras = sum(empire.kind.eras for empire in self.empires if isinstance(empire.kind, Evolution))
        return f"{optima.hits + self.eras_agreeing} of {optima.tried + eras} searches and populations agreed"

    def _is_rough(self) -> bool:
        return self.searches.rough >= ROUGH_START and 2 * self.searches.rough > self.searches.ended

    def _step(self) -> None:
        record, before = self.record, self.record.spent
        empire = self._next_empire()
        if empire.kind is self.searches:
            self._start_by_surrogate()
            self.searches.step()
        elif isinstance(empire.kind, Evolution):
            self._breed(empire.kind)
        is_rough = empire.kind is self.searches and self._is_rough()
        empire.debt += (1 + record.spent - before) / (
            empire.share * (1 + empire.victories) * (ROUGH_SEARCH_SHARE if is_rough else 1.0)
        )
        self.idle_steps = self.idle_steps + 1 if record.spent == before else 0
        if self._has_gained(record.best):
            self.level, self.searches_before = record.best, self.searches.ended
            self.eras_without_gain = self.eras_agreeing = 0
            for each in self.empires:
                each.victories = FADING * each.victories + VICTORY * (each is empire)

    def _next_empire(self) -> Empire:
        head_start = INTEGER_HEAD_START if self.record.task.model.integers else HEAD_START
        if self.has_slopes and ((self.searches.ended < head_start and not self._is_rough()) or self.searches.waiting):
            for empire in self.empires:
                empire.debt = max(empire.debt, min(each.debt for each in self.empires[1:]))
            self.empires[0].debt = min(each.debt for each in self.empires)
            return self.empires[0]
        return min((empire for empire in self.empires if empire.share), key=lambda empire: empire.debt)

    def _has_gained(self, best: Graded) -> bool:
        if self.level.violation > 0:
            return bool(best.violation < REAL_APPROACH * self.level.violation)
        return bool(best.f < self.level.f - self.record.same_level(float(best.f)))

    def _breed(self, evolution: Evolution) -> None:
        best, record = evolution.step(), self.record
        self.countries = evolution.members or self.countries
        if best is None:
            return
        self.eras_without_gain += 1
        near = record.same_level(float(best.f))
        self.eras_agreeing += bool(best.violation == 0 and best.f <= record.best.f + near)
        if self.has_slopes and not (self._is_rough() and best.violation == 0 and best.f > record.best.f + near):
            self.searches.wait_at(best.x)

    def _start_by_surrogate(self) -> None:
        """Whenever the points have grown enough, and a search is free."""
        record = self.record
        if len(record.asked) < REFIT_GROWTH * self.fitted or None not in self.searches.roles or self.searches.waiting:
            return
        is_first, self.fitted = not self.fitted, len(record.asked)
        guess = best_by_surrogate(record, list(record.asked), self.solve) if self.fitted < MOST_FITTED else None
        if guess is not None:
            record.evaluate(guess[None])
            self.searches.wait_at(guess)
        elif is_first:
            self.searches.wait_at(record.best.x, is_independent=True)
