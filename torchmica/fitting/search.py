"""One global search. It works on a sample of the rows if there are many, and on a tape if there is one.

Plain calls on all the rows judge what it finds.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .descent import Descent
from .draws import Draws
from .equivalents import nearest_equivalent
from .residuals import Effort, Fit, OutOfCallsError, Residuals
from .rounds import PROGRESS, STEPS, Rounds, ceiling, leaves_noise
from .structure import Structure, find_structure

LEAST_ROWS, ROWS_PER_PARAMETER = 300, 25  # of the first sample
GROWTH = 8  # of each later one
LAST_SAMPLE = 20_000  # no search is made on more rows, unless they cannot be thinned
NEIGHBOURS = 9  # rows over which noise is averaged out
NEARLY_EXACT = 1e-12  # of the cost at the start


class Found(NamedTuple):
    x: Array | None  # [n], if it is clearly better than the local fit
    cost: float
    doubt: str  # why a better fit may well exist, if that is so


class Search:
    def __init__(self, fit: Fit, local: Array | None, effort: Effort, on_round: Callable[[Array], None]) -> None:
        """`local` [n] is where a local method ended, if it did. `on_round` is shown the best point after each round."""
        self.fit, self.local, self.effort, self.on_round = fit, local, effort, on_round
        self.random = np.random.default_rng(0)
        self.draws, self.plain = Draws(fit, self.random), Residuals(fit, effort)
        self.best, self.cost = fit.start, np.inf  # by plain calls on all the rows
        self.local_cost, self.floor = np.inf, 0.0  # the floor is what rounding adds to a cost
        self.rounds: Rounds | None = None
        self.doubt, self.is_noise = "", False

    def run(self) -> Found:
        try:
            self._search()
        except OutOfCallsError:
            rounds = self.rounds
            if rounds:
                self.is_noise = leaves_noise(self.draws.axes, rounds.residuals, rounds.kept.residuals[0])
            self.doubt = "" if self.is_noise else "the limit on evaluations cut the search short"
            return self.so_far()
        return self._found()

    def so_far(self) -> Found:
        """The result of a search that was interrupted."""
        if self.rounds:
            self.effort.most_calls += 1
            self._judge(self.rounds.kept.x[0])
        return self._found()

    def _found(self) -> Found:
        return Found(self.best if ceiling(self.cost, self.floor) < self.local_cost else None, self.cost, self.doubt)

    def _search(self) -> None:
        known = self._first_point()
        if self.local_cost == 0 and not callable(self.fit.loss.rho):
            return
        probes = np.vstack([known, self.draws.probes()])
        size, structure, is_first = max(LEAST_ROWS, ROWS_PER_PARAMETER * self.plain.n), None, True
        while True:
            residuals = self._sample(size, probes)
            residuals.is_cautious = is_first and np.array_equal(known[0], self.fit.start)
            structure = structure or find_structure(residuals, probes)
            rounds, before = self._checked_rounds(residuals, structure, known), self.cost
            is_last = self._conclude(rounds) or len(rounds.residuals.rows) == self.fit.m or size * GROWTH > LAST_SAMPLE
            if is_last or not (is_first or self.cost < before * (1 - PROGRESS)):  # more rows have shown nothing new
                break
            size, known, is_first = size * GROWTH, np.vstack([self.best, rounds.kept.x[:2]]), False
        if self.local is None:
            return
        if self.local_cost < self.cost - PROGRESS * abs(self.local_cost) - self.floor:  # so it is worth a search too
            rounds.residuals.measure(self.local)
            self._conclude(self._checked_rounds(rounds.residuals, rounds.descent.structure, self.local[None]))
        elif ceiling(self.cost, self.floor) < self.local_cost < 1.01 * self.cost + 1e14 * self.floor:
            # It may only have stopped early, in a basin that is as good.
            end = Descent(self.plain, rounds.descent.structure).descend(self.local[None], STEPS, tolerance=1e-9)
            self._judge(end.x[0], ceiling(self.cost, self.floor))

    def _first_point(self) -> Array:
        """[1, n]: the local fit if that looks right, and else the start.

        Where MINPACK ends after a bad start differs from call to call, so a search from there would not repeat.
        """
        self.plain.measure(self.fit.start)
        self._judge(self.fit.start)
        if self.local is None:
            return self.fit.start[None]
        at_start = self.plain.frames
        self.plain.measure(self.local)
        values = self.plain.values(self.local[None])
        self.local_cost = self.fit.loss.cost(values)[0]
        is_exact = self.local_cost < NEARLY_EXACT * self.cost < np.inf
        self.is_noise = is_exact or leaves_noise(self.draws.axes, self.plain, values[0])
        if self.is_noise:
            return self.local[None]
        self.plain.frames = at_start
        return self.fit.start[None]

    def _sample(self, size: int, probes: Array) -> Residuals:
        """The quickest way to about so many rows. They are uneven, since an even sample has aliases of its own."""
        residuals = None
        if self.fit.m > 2 * size and not callable(self.fit.loss.rho):  # such a loss may have a weight for each row
            edges = np.linspace(0, self.fit.m, size + 1).astype(int)
            rows = self.random.integers(edges[:-1], edges[1:])
            if self.rounds:  # an earlier sample may have missed a narrow feature, so add the rows that fit worst
                misfit = np.convolve(self.plain.values(self.best[None])[0], np.ones(NEIGHBOURS), "same")
                rows = np.union1d(rows, np.argsort(-abs(misfit), kind="stable")[: size // 16])
            residuals = self.plain.thinned(rows, probes)
        residuals = residuals or self.plain.whole()
        residuals.record(probes)
        return residuals

    def _checked_rounds(self, residuals: Residuals, structure: Structure, known: Array) -> Rounds:
        """Search again without any shortcut that turns out to be false at the best points."""
        rounds = self._rounds(residuals, structure, known)
        if (residuals.tape or len(residuals.rows) < self.fit.m) and not residuals.agrees(rounds.kept.x[:2]):
            rounds = self._rounds(residuals := self.plain.whole(), structure, known)
        if len(structure.linear):
            promised, cost = rounds.kept.cost[0], self.fit.loss.cost(residuals.values(rounds.kept.x[:1]))[0]
            if not np.isfinite(cost) or cost > promised + PROGRESS * abs(promised) + rounds.floor():
                rounds = self._rounds(residuals, Structure.unknown(residuals.n), np.vstack([known, rounds.kept.x]))
        return rounds

    def _rounds(self, residuals: Residuals, structure: Structure, known: Array) -> Rounds:
        self.rounds = Rounds(residuals, structure, self.draws, known)
        is_finished = self.rounds.run(self.on_round)
        self.plain.frames = max(self.plain.frames, residuals.frames)
        self.doubt = ""
        if not is_finished and (self.rounds.idle < 3 or self.rounds.finds < 2):
            self.doubt = "the search reached its limit on work before it could confirm this fit"
        return self.rounds

    def _conclude(self, rounds: Rounds) -> bool:
        """Take the best fit of the rounds to all the rows, and tell whether it leaves only noise there."""
        descent, best, rows = rounds.descent, rounds.best, len(rounds.residuals.rows)
        if not np.isfinite(best.cost[0]):
            return False
        self.floor = rounds.floor() * self.fit.m / rows
        if rows < self.fit.m:  # fits that the sample cannot tell apart are all tried
            descent, is_close = Descent(self.plain, descent.structure), rounds.kept.cost <= best.cost * (1 + 12 / rows)
            ends = descent.descend(rounds.kept.x[is_close][:3], STEPS, rival=self.cost, tolerance=1e-8)
            best = ends.take(ends.cost.argmin(0, keepdims=True))
        if self._judge(best.x[0]) and ceiling(self.cost, self.floor) < self.local_cost:
            with contextlib.suppress(OutOfCallsError):
                self._prefer_nearer(rounds, descent)
        is_noise = rounds.is_exact() or leaves_noise(self.draws.axes, self.plain, best.residuals[0])
        if not is_noise and rounds.finds < 2 and len(rounds.others):
            self.doubt = "only one search reached this fit, and its residuals do not look like noise"
        return is_noise

    def _prefer_nearer(self, rounds: Rounds, on_all_rows: Descent) -> None:
        own = rounds.descent.project(self.best[None])
        near = nearest_equivalent(rounds.descent, own, ceiling(own.cost[0], rounds.floor()), self.draws.axes)
        if near is not own:
            if on_all_rows is not rounds.descent:
                near = on_all_rows.descend(near.x, STEPS, tolerance=1e-8)
            self._judge(near.x[0], ceiling(self.cost, self.floor))

    def _judge(self, x: Array, to_beat: float | None = None) -> bool:
        """Take `x` [n] as the best point if a plain call shows it to be better, or below the cost `to_beat`."""
        cost = self.fit.loss.cost(self.plain.values(x[None]))[0]
        if is_better := bool(cost < (self.cost if to_beat is None else to_beat)):
            self.best, self.cost = x, cost
        return is_better
