"""SciPy's `keep_feasible` for linear constraints: the objective is only called inside them.

A method still needs a value outside. So the objective is continued along the ray from a point well inside,
by the line through two of its values, which has the right slope at the region's edge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .constraints import Linear, Statement

ROUNDINGS = 64  # a point is kept so many roundings inside, so that the user's own sums find it inside too
DEPTHS = 0.1 ** np.arange(12)  # how deep inside the centre is sought, as shares of the variables' scale
PASSES = 60  # of least squares, at each depth
DEEPEST = 0.5  # share of the way back to the centre, at which the second value is taken


class KeptRegion(NamedTuple):
    """The points with `normals` [k, n] times x at most `limits` [k]."""

    normals: Array
    limits: Array
    centre: Array | None  # None where there are integers, which a ray would not keep whole

    def share(self, x: Array) -> float:
        """How much of the way from the centre to `x` lies inside; 1 if all."""
        if self.centre is None:
            return float((self.normals @ x <= self.limits).all())
        noise = ROUNDINGS * np.finfo(x.dtype).eps * (abs(self.normals) @ (abs(x) + abs(self.centre)))
        room, rise = self.limits - noise - self.normals @ self.centre, self.normals @ (x - self.centre)
        return float(np.divide(room, rise, out=np.ones_like(room), where=rise > room).clip(0).min())

    def inside(self, x: Array) -> Array:
        """`x`, or a point well inside on the way to it."""
        share = self.share(x)
        return x if share == 1 or self.centre is None else self.centre + DEEPEST * share * (x - self.centre)

    def continued(self, function: Callable[[Array], float], x: Array) -> float:
        """The value at an `x` that is outside."""
        if self.centre is None:
            return np.inf
        share = self.share(x)
        back = min(1 - share, DEEPEST * share)
        edge, within = (function(self.centre + part * (x - self.centre)) for part in (share, share - back))
        return edge + (edge - within) * (1 - share) / back if back else edge


def read_kept_region(statements: list[Statement], box: Array, has_integers: bool) -> KeptRegion | None:
    """For the `box` [n, 2] of the first instance. As in SciPy, `keep_feasible` is ignored for an equality."""
    normals, limits = [], []
    for statement in statements:
        if isinstance(statement.function, Linear) and np.any(statement.keep_feasible):
            matrix = statement.function.matrix.numpy()
            given = statement.low, statement.high, statement.keep_feasible
            low, high, kept = (np.broadcast_to(part, len(matrix)) for part in given)
            for sign, side in ((1, high), (-1, low)):
                used = kept & (low < high) & np.isfinite(side)
                normals += list(sign * matrix[used])
                limits += list(sign * side[used])
    if not normals:
        return None
    rows = np.array(normals), np.array(limits)
    return KeptRegion(*rows, centre=None if has_integers else _centre(*rows, box))


def _centre(normals: Array, limits: Array, box: Array) -> Array:
    """A point of the box that is strictly inside, and as deep as the Gauss-Newton method can find."""
    low, high = box.T
    start = np.clip(0.0, low, high)
    scale = np.where(np.isfinite(high - low), high - low, 1 + abs(start))
    axes = np.eye(len(box))
    rows = np.concatenate([normals, axes, -axes]) * scale
    room = np.concatenate([limits - normals @ start, high - start, start - low])
    lengths = np.linalg.norm(rows, axis=1)
    used = (lengths > 0) & np.isfinite(room)
    rows, room, y = rows[used] / lengths[used, None], room[used] / lengths[used], np.zeros(len(box))
    for depth in DEPTHS:
        for _ in range(PASSES):
            excess = rows @ y - room + depth
            if (excess < depth / 2).all():
                centre: Array = np.clip(start + y * scale, low, high)
                return centre
            y -= np.linalg.lstsq(rows[excess > 0], excess[excess > 0], rcond=None)[0]
    raise ValueError(
        "the linear constraints with keep_feasible=True leave no room inside the bounds; "
        "check that they do not conflict, and state an equality as one, with lb == ub"
    )
