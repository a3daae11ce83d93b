"""The typical size of each variable whose bounds are too wide to tell it. It is 1 unless x0 or a tape differs."""

import numpy as np
import torch

from ...base.arrays import Array
from ..model import CompiledTape
from ..task import LARGEST_DENSE, VERY_WIDE, Task
from ..tasks import GOLDEN

DECADES = 10.0 ** np.arange(-16, 17)
SHRINKING = DECADES[DECADES <= 1][::-1]
NOTICEABLE = 0.1  # a variable's unit is the least move that changes a function by this share of its value
USUAL_RANGE = 1e3  # a size within this factor of 1 counts as 1, so that a problem in usual units is left alone
PASSES = 3  # as a variable's effect shows only once the others have about their right sizes


def with_units(task: Task, most_points: float = np.inf) -> tuple[Task, int]:
    """The task with its units, and the points that a tape evaluated to find them. Other functions only have x0."""
    low, high, x0 = (part.cpu().numpy()[0].astype(np.float64) for part in (task.low, task.high, task.x0))
    width = np.minimum(high / 2 - low / 2, np.finfo(np.float64).max / 2)[0] * 2
    is_loose = (width > VERY_WIDE) & ~task.is_integer.cpu().numpy()[0, 0]
    is_small = task.n <= LARGEST_DENSE  # else measuring each variable costs too much, and Newton's method copes
    if not is_loose.any() or (len(x0) and not is_small):
        return task, 0
    anchor, sense = np.clip(0.0, low, high)[0], np.where(high > 0, 1.0, -1.0)[0]
    units, count = _unless_usual(abs(x0[0] - anchor) if len(x0) else np.ones(task.n)), 0
    replay, params = task.model.tape, np.zeros(0) if task.params is None else task.params[0].numpy().ravel()
    uneven = (1 + (1 + np.arange(task.n)) * GOLDEN % 1) / 2  # so that no terms cancel by chance

    def inside(sizes: Array) -> Array:
        point: Array = anchor + sense * np.where(is_loose, sizes, np.minimum(width, 1)) * uneven
        return point

    if replay and not len(x0) and len(SHRINKING) <= most_points:
        # Where the functions overflow at the usual size, the variables share the largest at which they do not.
        values = replay.values(inside(SHRINKING[:, None]), np.tile(params, (len(SHRINKING), 1)))
        units, count = _unless_usual(units * SHRINKING[np.isfinite(values).all(1).argmax()]), len(SHRINKING)
    ladder = np.concatenate([anchor[None], anchor + sense * DECADES[:, None]])
    each_pass = int(is_loose.sum()) * len(ladder)
    if replay and is_small and count + PASSES * each_pass <= most_points:
        for _ in range(PASSES):
            found = _noticeable_moves(replay, inside(units), np.flatnonzero(is_loose), ladder, params)
            count += each_pass
            before, units = units, np.where(np.isnan(found), units, _unless_usual(found))
            if (units == before).all():
                break
    units = np.where(is_loose, np.minimum(units, width), 1.0)
    return task._replace(units=torch.from_numpy(units).to(task.low).expand_as(task.low)), count


def _unless_usual(sizes: Array) -> Array:
    return np.where((sizes > 0) & ((sizes < 1 / USUAL_RANGE) | (sizes > USUAL_RANGE)), sizes, 1.0)


def _noticeable_moves(replay: CompiledTape, base: Array, axes: Array, ladder: Array, params: Array) -> Array:
    """For each variable among the `axes`, the least of the `DECADES` by which it must move to change the functions.

    The `ladder` [1 + decades, n] has the anchor, and then those moves from it. The other variables stay at `base`.
    The result is the median over the functions that change, and NaN if none does.
    """
    x = np.tile(base, (len(axes), len(ladder), 1))
    x[np.arange(len(axes)), :, axes] = ladder[:, axes].T
    points = x.reshape(-1, len(base))
    values = replay.values(points, np.tile(params, (len(points), 1))).reshape(*x.shape[:2], -1)
    with np.errstate(invalid="ignore", over="ignore"):
        changes = abs(values[:, 1:] - values[:, :1]) > NOTICEABLE * abs(values[:, :1])
    # A function that changes even with the smallest move shows no scale, and counts as one that never changes.
    first = np.where(changes.any(1) & ~changes[:, 0], changes.argmax(1), len(DECADES))
    counts, found = (first < len(DECADES)).sum(1), np.full(len(base), np.nan)
    middle = np.sort(first, axis=1)[np.arange(len(axes)), np.maximum(counts - 1, 0) // 2]
    found[axes[counts > 0]] = DECADES[middle[counts > 0]]
    return found
