"""Rounds of local searches. Each starts afresh, or from a good fit of which one term is drawn again."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from .descent import Descent, Trials
from .draws import Axis, Draws
from .residuals import Residuals
from .structure import Structure

KEPT = 6  # distinct fits from which searches may start
SAME = 1e-6  # costs within this share of each other are those of one fit
PROGRESS = 1e-3  # a smaller gain does not prolong the search
STEPS = 30
NUDGE = 1e-4
PENALTY = 1e-4
ROUND_WORK = 25e3  # what the searches of one round should cost
TOTAL_WORK, WORK_PER_PARAMETER = 1e6, 3.5e5  # their sum ends a search
LEAST_CALLS = 400  # however costly calls are, so many may be made for each parameter


def ceiling(cost: float, floor: float) -> float:
    """The highest cost that counts as equal to this one, if rounding adds the `floor`."""
    return float(cost + SAME * abs(cost) + floor)


class Rounds:
    def __init__(self, residuals: Residuals, structure: Structure, draws: Draws, known: Array) -> None:
        """The fit from the first of the `known` points [count, n] stays the best unless another is clearly better."""
        # Terms that are far off can cancel each other at huge sizes, and no search gets away from there. So until the
        # fit is nearly right, a small penalty keeps them in proportion.
        self.descent = descent = Descent(residuals, structure, PENALTY * (len(structure.groups) > 2))
        self.draws, self.random, self.residuals = draws, draws.random, residuals
        self.groups, self.others = descent.structure.groups, descent.structure.others
        self.kept = descent.descend(known[:1], 2 * STEPS, tolerance=1e-9)
        self._floors: dict[bytes, float] = {}
        self.finds = 1  # how many searches have ended at the best cost
        self.idle = 0  # rounds since the last progress
        if len(known) > 1:
            self._enter(descent.descend(known[1:], STEPS))
        each = self.residuals.work_per_point * (self.residuals.n + 1)
        least, most = (4, 4) if residuals.is_costly else (8, 24 if residuals.tape else 12)
        self.searches = int(np.clip(ROUND_WORK / (10 * each), least, most))
        self.samples = int(np.clip(8 * len(self.others), 8, 16 if residuals.is_costly else 64))

    @property
    def best(self) -> Trials:
        return self.kept.take(slice(1))

    def floor(self) -> float:
        """A cost that is negligible at the best point: a tiny share of what a small change of the parameters costs."""
        x, residuals = self.kept.x[:1], self.residuals
        if x.tobytes() not in self._floors:
            linear, moved = self.descent.structure.linear, x * [[1 - NUDGE], [1 + NUDGE], [1]]
            moved[2, linear] *= 1 - NUDGE  # this one stays small where the others unbalance huge terms
            moved = np.clip(moved, self.descent.low, self.descent.high)
            change = self.descent.loss.cost(residuals.values(moved) - self.kept.residuals[0])
            change = change[np.isfinite(change) & (change > 0)]
            share = max(1e-14, (10 * residuals.rounding / NUDGE) ** 2)
            self._floors[x.tobytes()] = share * float(change.min()) if len(change) else 0.0
        return self._floors[x.tobytes()]

    def run(self, on_round: Callable[[Array], None]) -> bool:
        """Search until more rounds seem useless, and tell whether that came before the limit on work."""
        residuals, n = self.residuals, self.residuals.n
        effort, is_simulation = residuals.effort, residuals.is_simulation
        work, calls = effort.work, effort.calls
        while True:
            spent = (effort.work - work) / (TOTAL_WORK + n * WORK_PER_PARAMETER)
            if not residuals.tape:
                spent = min(spent, (effort.calls - calls) / (n * LEAST_CALLS))
            is_spent = spent > (1 if self.idle >= 3 else 2)  # a search that is gaining gets longer
            if self.descent.penalty.any() and (is_spent or self._is_penalty_done()):
                self.descent = Descent(residuals, self.descent.structure)
                others, self.kept = self.kept.x[1:], self.descent.descend(self.kept.x[:1], 2 * STEPS, tolerance=1e-9)
                if len(others):
                    self._enter(self.descent.descend(others, STEPS, rival=self.kept.cost[0]))
            if not len(self.others) or self.idle >= self._patience():
                return True
            if is_spent:
                return False
            before = self.kept.cost[0]
            self._enter(self.descent.descend(self._starts(), STEPS, rival=before))
            self.idle = 0 if self.kept.cost[0] < before - PROGRESS * abs(self.kept.cost[0]) else self.idle + 1
            # The best point sets how long a call may take. A start that has merely not been beaten yet does not.
            if is_simulation and self.idle in (0, 3) and np.isfinite(self.kept.cost[0]):
                residuals.measure(self.kept.x[0])
            on_round(self.kept.x[0])

    def _is_penalty_done(self) -> bool:
        penalty = self.kept.cost[0] - self.descent.loss.cost(self.kept.residuals[:1])[0]
        return bool(penalty > 0.3 * self.kept.cost[0] or 3 * self.idle >= 2 * self._patience())

    def is_exact(self) -> bool:
        return bool(0 <= self.kept.cost[0] <= self.floor())

    def _patience(self) -> int:
        """How many rounds in a row may bring nothing. A fit that leaves only noise is unlikely to be beaten."""
        if self.is_exact():
            return 0
        size = len(self.others)
        if np.isfinite(self.kept.cost[0]) and leaves_noise(self.draws.axes, self.residuals, self.kept.residuals[0]):
            return min(1 + size // 2, 3) if self.finds >= 4 else 3 + size // 2
        return 4 + 2 * size if self.finds >= 12 and size <= 2 else 8 + 2 * size

    def _enter(self, found: Trials) -> None:
        leader = found.cost.argmin(0, keepdims=True)
        if found.cost[leader[0]] < self.kept.cost[0]:
            found.put(leader, self.descent.descend(found.x[leader], 2 * STEPS, tolerance=1e-9))
        both, best = self.kept.join(found), found.cost.min()
        order = np.argsort(both.cost, kind="stable")
        if ceiling(best, self.floor()) < self.kept.cost[0]:
            self.finds *= bool(best + PROGRESS * abs(best) > self.kept.cost[0])
        else:
            order = np.append(0, order[order != 0])
        costs = both.cost[order]
        self.finds += int(np.sum(found.cost <= costs[0] + PROGRESS * abs(costs[0])))
        is_distinct = np.append(True, np.diff(costs) > PROGRESS * abs(costs[:-1])) & np.isfinite(costs)
        is_distinct[0] = True
        self.kept = both.take(order[is_distinct][:KEPT])

    def _starts(self) -> Array:
        """[searches, n]. Each is the best of several samples that make the same kind of move."""
        weights = self.descent.loss.weights(self.kept.residuals[:1])
        self.draws.aim_at(self.kept.residuals[0] * (1.0 if weights is None else weights[0]), self.residuals.rows)
        shape = (self.searches, self.samples, self.residuals.n)
        drawn, kinds = (part.reshape(shape) for part in self.draws.points(self.searches * self.samples))
        is_from_best = self.random.random(self.searches) < 0.7
        parents = np.where(is_from_best, 0, self.random.integers(len(self.kept.x), size=self.searches))
        x, is_drawn = np.empty(shape), np.zeros(shape[::2], bool)
        weakest = self._weakest()
        for search, parent in enumerate(parents):
            x[search], is_drawn[search] = self._move(self.kept.x[parent], None if parent else weakest)
        x = self.draws.confined(np.where(is_drawn[:, None], drawn, x))
        costs = np.empty(shape[:2])
        for parent in np.unique(parents):
            own = parents == parent
            costs[own] = self.descent.screen(x[own].reshape(-1, shape[2]), self.kept.x[parent]).reshape(-1, shape[1])
        winners = np.arange(self.searches), costs.argmin(1)
        self.draws.reward(kinds[winners], is_drawn / np.maximum(1, is_drawn.sum(1, keepdims=True) / 2))
        starts: Array = x[winners]
        return starts

    def _weakest(self) -> Array | None:
        """The parameters of the term whose removal would cost least: a^2 / inverse(C C')[l, l] for the column l."""
        linear, _, shapes = self.descent.structure
        columns, has_shape = self.kept.columns[0], shapes[:, 1:].any(0)
        if len(self.groups) < 2 or not has_shape.any() or not np.isfinite(self.kept.cost[0]):
            return None
        norms = np.linalg.norm(columns, axis=1)
        unit = np.nan_to_num(columns / norms[:, None], posinf=0.0, neginf=0.0)
        inverse = np.linalg.inv(unit @ unit.T + 1e-10 * np.eye(len(linear)))
        worth = (self.kept.x[0, linear] * norms) ** 2 / inverse.diagonal()
        order = np.argsort(np.where(has_shape, np.nan_to_num(worth), np.inf), kind="stable")
        rank = min(self.random.geometric(0.7), has_shape.sum()) - 1
        return min(self.groups, key=lambda group: (not shapes[group, 1 + order[rank]].all(), shapes[group].sum()))

    def _move(self, parent: Array, weakest: Array | None) -> tuple[Array, Array]:
        """Samples [samples, n] that are made from the `parent`, and a mask [n] of the entries to draw anew."""
        random, groups = self.random, self.groups
        x, is_drawn = np.tile(parent, (self.samples, 1)), np.zeros(len(parent), bool)
        group = weakest if weakest is not None and random.random() < 0.7 else groups[random.integers(len(groups))]
        twins = [other for other in groups if len(other) == len(group) and other[0] != group[0]]
        choice = random.random()
        if choice < 0.6 / max(2, len(groups)) or not np.isfinite(self.kept.cost[0]):
            is_drawn[self.others] = True
        elif choice < 0.35 and len(groups) > 1:
            is_drawn[group] = is_drawn[groups[random.integers(len(groups))]] = True
        elif choice < 0.7 and twins:
            # Copy a term of the same form, and move the copy. That finds a similar peak, or splits one in two.
            x[:, group] = parent[np.array(twins)[random.integers(len(twins), size=self.samples)]]
            if len(group) > 1 and choice < 0.6:
                is_drawn[random.choice(group)] = True
            else:
                x[:, group] = self.draws.nudged(x[:, group])
        elif choice < 0.6 or (choice < 0.95 and len(group) <= 2 < len(self.others)):
            size = len(group) if len(group) <= 3 else random.integers(2, 5)  # neighbours tend to belong together
            is_drawn[group[random.integers(len(group) - size + 1) :][:size]] = True
        elif choice < 0.9:
            is_drawn[random.choice(group, random.integers(1, 3))] = True
        else:  # all samples are alike, or the one that moves least would win
            x[:, self.others] = self.draws.nudged(parent[self.others])
        return x, is_drawn


def leaves_noise(axes: list[Axis], residuals: Residuals, values: Array) -> bool:
    """Whether the `values` [rows] look like noise: neighbours do not correlate, and no frequency stands out."""
    rows, weights = residuals.rows, residuals.fit.loss.weights(values[None])
    left = values if weights is None else values * weights[0]
    if len(rows) < 8 + residuals.n or not 0 < left @ left < np.inf:
        return False
    axes = [axis for axis in axes if len(axis.values) == residuals.fit.m]
    for order in [np.arange(len(rows)), *(np.argsort(axis.values[rows], kind="stable") for axis in axes)]:
        # For noise, this correlation is about normal, with a variance of 1 / rows.
        if left[order[1:]] @ left[order[:-1]] / (left @ left) > 2.3 / np.sqrt(len(rows)):
            return False
    # For noise, each ordinate of the periodogram is exponential, with a mean of 1.
    return all(axis.spectrum(left, rows)[1].max(initial=0.0) < np.log(len(axis.values)) + 5 for axis in axes)
