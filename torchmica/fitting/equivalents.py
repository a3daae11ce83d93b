"""Among the points that give the same fit, find one near the user's start."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array
from .descent import Descent, Trials
from .draws import Axis

MOST_MOVES = 60


def distance(x: Array, start: Array) -> Array:
    """[points]. It is relative for large changes, and a change of sign counts as a large one."""
    size = np.where(start == 0, 1.0, abs(start))
    return np.asarray(np.sum((np.arcsinh(x / size) - np.arcsinh(start / size)) ** 2, -1))


def nearest_equivalent(descent: Descent, best: Trials, ceiling: float, axes: list[Axis]) -> Trials:
    """Try the usual symmetries on the `best` point, for as long as one leads nearer at a cost within the `ceiling`."""
    start, groups = descent.residuals.fit.start, descent.structure.groups
    for _ in range(MOST_MOVES):
        x = best.x[0]
        found = best
        if len(exact := _nearer(descent, x, _symmetries(x, start, groups), allowance=12.0)):
            found = found.join(descent.project(exact[descent.screen(exact, x) <= ceiling]))
        if len(aliases := _nearer(descent, x, _aliases(x, descent.structure.others, axes), allowance=0.0)):
            # An alias is the same curve in another phase, so it costs little once that has been fitted again.
            found = found.join(descent.descend(aliases, steps=12, rival=ceiling, tolerance=1e-10))
        far = np.where(found.cost <= ceiling, distance(found.x, start), np.inf)
        if not far.min() < distance(x, start) - 1e-3:
            break
        # Moves that change different parameters can be made together.
        together = x.copy()
        for index in np.argsort(far, kind="stable")[: np.sum(far < distance(x, start))]:
            is_changed = ~np.isclose(found.x[index], x, rtol=1e-3, atol=0)
            if np.array_equal(together[is_changed], x[is_changed]):
                together[is_changed] = found.x[index, is_changed]
        best, joint = found.take(far.argmin(0, keepdims=True)), descent.project(together[None])
        if joint.cost[0] <= ceiling and distance(joint.x, start)[0] < far.min():
            best = joint
    return best


def _nearer(descent: Descent, x: Array, moves: Iterator[dict[int, float]], allowance: float) -> Array:
    """The points that the `moves` lead to. The linear parameters may still make up for an `allowance` of distance."""
    points = []
    for move in moves:
        points.append(x.copy())
        points[-1][list(move)] = list(move.values())
    moved, start = np.reshape(points, (-1, len(x))), descent.residuals.fit.start
    is_inside = ((moved >= descent.low) & (moved <= descent.high) & (moved != 0) | (moved == x)).all(1)
    allowance *= not descent.residuals.is_costly
    return np.asarray(
        moved[is_inside & (distance(moved, start) < distance(x, start) + allowance) & (moved != x).any(1)]
    )


def _symmetries(x: Array, start: Array, groups: list[Array]) -> Iterator[dict[int, float]]:
    """Changes of sign, whole and half turns of a phase, and exchanges of two terms."""
    for group in groups:
        for j in group:
            yield {j: -x[j]}
            for turn in (np.pi, 180.0, 0.5):
                turns = np.round((x[j] - start[j]) / turn)
                for more in (-1, 0, 1) if turns or turn == np.pi else ():
                    yield {j: x[j] - turn * (turns + more)}
        for j, k in itertools.combinations(group, 2):
            if k - j <= 3:
                yield {j: -x[j], k: -x[k]}
        if len(group) <= 4:
            for j, k in itertools.permutations(group, 2):  # a shift by whole or half periods of a frequency
                for half in (np.pi / x[k], 0.5 / x[k], x[k] / 2):
                    turns = np.round((x[j] - start[j]) / half)
                    yield from ({j: x[j] - half * (turns + more)} for more in (-1, 0, 1) if turns)
            yield from ({j: x[k], k: x[j]} for j, k in itertools.combinations(group, 2))
    for one, other in itertools.combinations(groups, 2):
        if len(one) == len(other):
            yield dict(zip([*one, *other], [*x[other], *x[one]], strict=True))


def _aliases(x: Array, others: Array, axes: list[Axis]) -> Iterator[dict[int, float]]:
    """On an even grid, frequencies that differ by the rate of sampling give the same values."""
    for axis, j in itertools.product([axis for axis in axes if axis.is_even], others):
        for rate in (2 * np.pi / axis.gap, 1 / axis.gap):
            if abs(x[j]) > rate / 2:
                yield {j: abs(x[j] - rate * np.round(x[j] / rate))}
        if 0 < abs(x[j]) < 2 * axis.gap:  # it may be a period
            yield {j: 1 / abs(1 / x[j] - np.round(axis.gap / x[j]) / axis.gap)}
