"""One global search: on a sample of the rows if there are many, on a tape if there is one, and judged by plain calls."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .descent import Descent
from .draws import Draws
from .equivalents import nearest_equivalent
from .residuals import Effort, Fit, OutOfCallsError, Residuals
from .rounds import PROGRESS, SAME, STEPS, Rounds, leaves_noise
from .structure import Structure, find_structure

LEAST_ROWS, ROWS_PER_PARAMETER = 300, 25  # of the first sample
GROWTH = 8  # of each later one
LAST_SAMPLE = 20_000  # no search is made on more rows, unless they cannot be thinned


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
        self.best = fit.start if local is None else local  # by plain calls on all the rows
        self.cost = self.local_cost = np.inf
        self.rounds: Rounds | None = None
        self.doubt = ""

    def run(self) -> Found:
        try:
            self._search()
        except OutOfCallsError:
            self.doubt = "the limit on evaluations cut the search short"
            return self.so_far()
        return self._found()

    def so_far(self) -> Found:
        """The result of a search that was interrupted."""
        if self.rounds:
            self.effort.most_calls += 1
            self._judge(self.rounds.kept.x[0])
        return self._found()

    def _found(self) -> Found:
        is_better = self.cost + SAME * abs(self.cost) < self.local_cost
        return Found(self.best if is_better else None, self.cost, self.doubt)

    def _search(self) -> None:
        self.plain.measure(self.best)
        self._judge(self.best)
        self.local_cost = np.inf if self.local is None else self.cost
        if self.local_cost == 0 and not callable(self.fit.loss.rho):
            return
        probes = self.draws.probes()
        probes = np.vstack([self.best, probes[: 2 if self.plain.is_slow else None]])
        size, known, structure = max(LEAST_ROWS, ROWS_PER_PARAMETER * self.plain.n), self.best[None], None
        while True:
            residuals = self._sample(size, probes)
            structure = structure or find_structure(residuals, probes)
            rounds = self._rounds(residuals, structure, known)
            if not residuals.agrees(rounds.kept.x[:2]) if self._is_fast(residuals) else False:
                residuals = Residuals(self.fit, self.effort)
                residuals.frames, residuals.rounding = self.plain.frames, self.plain.rounding
                rounds = self._rounds(residuals, structure, known)
            before, is_whole = self.cost, len(residuals.rows) == self.fit.m
            if self._conclude(rounds) or is_whole or size * GROWTH > LAST_SAMPLE:
                break
            if len(known) > 1 and self.cost > before * (1 - PROGRESS):  # more rows have shown nothing new
                break
            size, known = size * GROWTH, np.vstack([self.best, rounds.kept.x[:2]])
        if len(structure.linear) and not self._is_as_promised(rounds):
            # Some parameter is linear only at the points where it was tried.
            everything = np.arange(self.plain.n)
            structure = Structure(everything[:0], everything, np.ones((self.plain.n, 1), bool))
            self._conclude(self._rounds(residuals, structure, np.vstack([self.best, rounds.kept.x])))

    def _is_fast(self, residuals: Residuals) -> bool:
        return bool(residuals.tape) or len(residuals.rows) < self.fit.m

    def _is_as_promised(self, rounds: Rounds) -> bool:
        cost = self.fit.loss.cost(rounds.residuals.values(rounds.kept.x[:1]))[0]
        return bool(cost <= rounds.ceiling() + PROGRESS * abs(rounds.ceiling()))

    def _sample(self, size: int, probes: Array) -> Residuals:
        """The quickest way to about so many rows. They are uneven, since an even sample has aliases of its own."""
        residuals = None
        if self.fit.m > 2 * size and not self.plain.is_slow:
            edges = np.linspace(0, self.fit.m, size + 1).astype(int)
            residuals = self.plain.thinned(self.random.integers(edges[:-1], edges[1:]), probes[:3])
        if residuals is None:
            residuals = Residuals(self.fit, self.effort)
            residuals.frames, residuals.rounding = self.plain.frames, self.plain.rounding
        if not residuals.is_slow:
            residuals.record(probes)
        return residuals

    def _rounds(self, residuals: Residuals, structure: Structure, known: Array) -> Rounds:
        self.rounds = Rounds(Descent(residuals, structure), self.draws, known)
        is_finished = self.rounds.run(self.on_round)
        self.doubt = "" if is_finished or self.rounds.idle >= 3 else "the search was still gaining when it ended"
        return self.rounds

    def _conclude(self, rounds: Rounds) -> bool:
        """Take the best fit of the rounds to all the rows, and tell whether it leaves only noise there."""
        descent, best, floor = rounds.descent, rounds.best, rounds.floor()
        if not np.isfinite(best.cost[0]):
            return False
        if len(rounds.residuals.rows) < self.fit.m:
            # Fits that the sample cannot tell apart are all tried.
            is_close = rounds.kept.cost <= best.cost[0] * (1 + 12 / len(rounds.residuals.rows))
            descent, floor = Descent(self.plain, descent.structure), floor * self.fit.m / len(rounds.residuals.rows)
            ends = descent.descend(rounds.kept.x[is_close][:3], STEPS, rival=self.cost, tolerance=1e-8)
            best = ends.take(ends.cost.argmin(keepdims=True))
        if best.cost[0] + SAME * abs(best.cost[0]) + floor < self.cost:
            self._judge(best.x[0])
            with contextlib.suppress(OutOfCallsError):
                self._prefer_nearer(rounds, descent, best.x, best.cost[0] + SAME * abs(best.cost[0]) + floor)
        is_noise = rounds.is_exact() or leaves_noise(self.draws.axes, descent, best)
        if not is_noise and rounds.finds < 2 and len(rounds.others):
            self.doubt = "only one search reached this fit, and its residuals do not look like noise"
        return is_noise

    def _prefer_nearer(self, rounds: Rounds, whole: Descent, x: Array, ceiling: float) -> None:
        descent = rounds.descent
        own = descent.project(x)
        room = own.cost[0] + SAME * abs(own.cost[0]) + rounds.floor()
        near = nearest_equivalent(descent, own, room, self.draws.axes)
        if near is not own:
            if whole is not descent:
                near = whole.descend(near.x, STEPS, tolerance=1e-8)
            if (cost := self.fit.loss.cost(self.plain.values(near.x))[0]) <= ceiling:
                self.best, self.cost = near.x[0], cost

    def _judge(self, x: Array) -> None:
        if (cost := self.fit.loss.cost(self.plain.values(x[None]))[0]) < self.cost:
            self.best, self.cost = x, cost
