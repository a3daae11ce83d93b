"""Order statistics, of which `sort`, `topk`, `median` and `quantile` are made."""

import numpy as np

from .elementwise import maximum, minimum
from .nodes import Nodes, as_array


def ascending(x: Nodes, axis: int = -1) -> Nodes:
    """The nodes of `x`, sorted along an axis. Those that nothing uses cost a replay nothing."""
    x = np.moveaxis(as_array(x), axis, 0).copy()
    for sweep in range(len(x)):
        left, right = x[sweep % 2 : -1 : 2], x[sweep % 2 + 1 :: 2]
        left[...], right[...] = minimum(left, right), maximum(left, right)
    return np.moveaxis(x, 0, axis)
