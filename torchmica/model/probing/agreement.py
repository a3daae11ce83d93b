"""Whether a fast path gives the numbers that plain calls give."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ...base.arrays import Array
from ..model import Model

FastPath = Literal["tape", "batch"]

# Rounding may change a value by the first share of itself, and by the second share of its row's usual size.
# Batches get more room than tapes, since they may compute partly in float32 without our knowing.
SHARES = {"tape": (1e-8, 1e-11), "batch": (1e-5, 1e-6), "float32": (1e-3, 1e-4)}
NUDGE = 256  # x is moved by so many roundings, to see how much a function magnifies them


class Agreement(NamedTuple):
    """How far the rows [f, g..., h...] on a fast path may lie from those of plain calls."""

    path: FastPath
    names: Sequence[str]
    share: float  # the relative tolerance
    floor: Array  # [1 + m]: the absolute tolerance

    @staticmethod
    def of(path: FastPath, model: Model, plain: Array, has_float32: bool = False) -> "Agreement":
        """Take the usual size of each row from the rows [points, 1 + m] of `plain` calls."""
        offsets = model.layout.offset.cpu().numpy() if model.layout else np.zeros(model.rows)
        share, of_size = SHARES["float32" if has_float32 or plain.dtype == np.float32 else path]
        sizes = np.sort(np.where(np.isfinite(plain), abs(plain), 0.0), axis=0)[(len(plain) - 1) // 2]
        floor = share * (np.minimum(sizes, 1) + abs(offsets)) + of_size * sizes
        return Agreement(path, ("fun", *model.names), share, floor)

    def difference(self, x: Array, fast: Array, plain: Array, replay: Callable[[Array], Array] | None = None) -> str:
        """The first difference between `fast` and `plain` [points, 1 + m] at `x` [points, n], in words, if any.

        With a tape's `replay`, what a change in the last digits of x would explain does not count.
        """
        with np.errstate(all="ignore"):
            fast = fast.astype(plain.dtype, copy=False)
            gap, room = abs(fast - plain), self.share * abs(plain) + self.floor
            if (gap < room).all():
                return ""
            if replay:
                step = NUDGE * np.finfo(x.dtype).eps * x * np.where(np.arange(x.shape[1]) % 2, -1, 1)
                # Take the smaller change, so that a jump on one side does not pass for rounding.
                room = room + np.nan_to_num(np.minimum(abs(replay(x + step) - fast), abs(replay(x - step) - fast)))
        is_finite = np.isfinite(fast), np.isfinite(plain)
        both_fail: Any = ~is_finite[0].all(1) & ~is_finite[1].all(1)  # the solve ignores such a point anyway
        wrong = np.argwhere(((gap > room) | (is_finite[0] != is_finite[1])) & ~both_fail[:, None])
        if not len(wrong):
            return ""
        point, row = wrong[0]
        way = "its recording" if self.path == "tape" else "a call on many points at once"
        place = np.array2string(x[point], precision=6, threshold=6, separator=", ", max_line_width=10**3)
        return f"{self.names[row]} is {plain[point, row]:.9g} at {place}, but {way} gives {fast[point, row]:.9g}"
