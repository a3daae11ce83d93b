"""Which parameters enter the residuals linearly, and which of the others shape the term of each.

With the linear ones a and the others q, the residuals are offset(q) + sum of a[l] column[l](q). So the best a for any q
is a linear least-squares solution: variable projection (Golub and Pereyra, 1973).
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .residuals import Residuals

FAR = 1e24  # a step so long shows a linear parameter's column beside data of any size, without cancellation
TOLERANCE = 1e6  # in roundings


class Structure(NamedTuple):
    linear: Array  # the indices of the linear parameters
    others: Array  # and of the rest
    shapes: Array  # [n, 1 + linear]: whether each parameter changes the offset, and each column

    @staticmethod
    def unknown(n: int) -> "Structure":
        return Structure(np.arange(0), np.arange(n), np.ones((n, 1), bool))

    @property
    def groups(self) -> list[Array]:
        """The parameters that shape each term, such as the centre and width of a peak. Shared ones stand apart."""
        masks = np.unique(self.shapes.T[self.shapes.any(0)], axis=0)
        is_shared = (masks.sum(0) > 1) & (masks.sum(0) >= len(masks) - 1)
        groups = {tuple(np.flatnonzero(mask & ~is_shared)) for mask in masks}
        groups.add(tuple(self.others[(is_shared | ~masks.any(0))[self.others]]))
        return [np.array(group) for group in sorted(groups) if group]


def ends(residuals: Residuals) -> tuple[Array, Array]:
    """For each parameter, the value nearest to 0 that its bounds allow, and one far from that."""
    low, high = residuals.fit.low, residuals.fit.high
    near = np.clip(0.0, low, high)
    up, down = np.minimum(near + FAR, high), np.maximum(near - FAR, low)
    return near, np.where(up - near >= near - down, up, down)


def terms(residuals: Residuals, linear: Array, x: Array, wanted: Array | None = None) -> Array:
    """[points, 1 + linear, rows]: the residuals with every linear parameter at its near end, and then the columns.

    With a mask `wanted` [points, 1 + linear], the others are left undefined.
    """
    (near, far), count = ends(residuals), len(linear)
    probes = np.repeat(x[:, None], 1 + count, 1)
    probes[:, :, linear] = near[linear]
    probes[:, 1 + np.arange(count), linear] = far[linear]
    if wanted is None:
        found = residuals.values(probes.reshape(-1, residuals.n)).reshape(len(x), 1 + count, len(residuals.rows))
    else:
        found = np.zeros((len(x), 1 + count, len(residuals.rows)))
        found[wanted] = residuals.values(probes[wanted])
    found[:, 1:] -= found[:, :1]
    found[:, 1:] /= (far - near)[linear, None]
    return found


def find_structure(residuals: Residuals, points: Array) -> Structure:
    """Try the function around `points` [count, n]. A mistake costs only time, as plain residuals judge every result."""
    straight = _straight(residuals, points)
    linear = _jointly_linear(residuals, points, straight)
    if len(linear) < len(straight) - 1:  # the first may be a factor of all the others
        linear = max(linear, _jointly_linear(residuals, points, np.roll(straight, -1)), key=len)
    others = np.setdiff1d(np.arange(residuals.n), linear)
    shapes = np.zeros((residuals.n, 1 + len(linear)), bool)
    if len(linear) < 2 or len(others) < 2:
        shapes[others] = True
        return Structure(linear, others, shapes)
    low, high = residuals.fit.low[others], residuals.fit.high[others]
    for x in points:
        moved = np.repeat(x[None], 1 + len(others), 0)
        moved[1 + np.arange(len(others)), others] = _nudged(x[others], low, high, 0.03)
        found = terms(residuals, linear, moved)
        change, size = abs(found[1:] - found[0]).max(2), abs(found[0]).max(1)
        # A column is a difference, which keeps the rounding of the offset.
        size[1:] += size[0] / abs(np.subtract(*ends(residuals)))[linear]
        shapes[others] |= change > TOLERANCE * residuals.rounding * size
        if shapes[others].any(1).all() and (size > 0).all() and x is not points[0] and residuals.n > 12:
            break
    return Structure(linear, others, shapes)


def _nudged(x: Array, low: Array, high: Array, share: float) -> Array:
    step = np.minimum(share * np.where(x == 0, 1.0, abs(x)), (high - low) / 2)
    return np.asarray(np.where(x + step > high, x - step, x + step))


def _straight(residuals: Residuals, points: Array) -> Array:
    """The parameters that have an effect, and in which no bend shows."""
    fit, (near, far) = residuals.fit, ends(residuals)
    is_straight, has_effect = np.ones(residuals.n, bool), np.zeros(residuals.n, bool)
    opposite = np.clip(near - 0.3 * (far - near), fit.low, fit.high)
    # Short steps come first, so that only what already looks linear is given a huge value.
    for is_long in (False, True):
        for x in points:
            short = [_nudged(x, fit.low, fit.high, 0.5), x, _nudged(x, fit.low, fit.high, 0.2)]
            stops = np.array([far, x, near, (near + far) / 2, opposite] if is_long else short).T
            which = np.flatnonzero(is_straight)
            moved = np.tile(x, (len(which), stops.shape[1], 1))
            moved[np.arange(len(which)), :, which] = stops = stops[which]
            found = residuals.values(moved.reshape(-1, residuals.n)).reshape(*stops.shape, len(residuals.rows))
            rise = found[:, :1] - found[:, 1:2]
            along = (stops - stops[:, 1:2]) / (stops[:, :1] - stops[:, 1:2])
            bend = abs(found - found[:, 1:2] - along[..., None] * rise).max(2)
            size = abs(found).max(2)
            room = min(TOLERANCE * residuals.rounding, 1e-4) * (size + size[:, 1:2])
            is_defined = np.isfinite(size[:, 1]) & (size[:, 1] < 1e100)  # beyond that, a long step may overflow
            is_straight[which] &= ~is_defined | ~((bend > room) | ~np.isfinite(size)).any(1)
            has_effect[which] |= is_long & is_defined & (abs(rise).max((1, 2)) > room[:, 0])
    return np.flatnonzero(is_straight & has_effect)


def _jointly_linear(residuals: Residuals, points: Array, straight: Array) -> Array:
    """Leave out any that multiplies an earlier one, as b does in a (1 + b x)."""
    near, far = ends(residuals)
    chosen = list(straight[:1])
    for index in straight[1:]:
        corners = np.repeat(points[:, None], 4, 1)
        corners[:, :, chosen] = np.array([near, near, far, far])[:, chosen]
        corners[:, :, index] = np.array([near, far, near, far])[:, index]
        found = residuals.values(corners.reshape(-1, residuals.n)).reshape(len(points), 4, -1)
        twist = abs(found[:, 0] - found[:, 1] - found[:, 2] + found[:, 3]).max(1)
        if not (twist > min(TOLERANCE * residuals.rounding, 1e-4) * abs(found).max((1, 2))).any():
            chosen.append(index)
    return np.array(chosen, int)
