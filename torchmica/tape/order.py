"""Order statistics, of which `sort`, `topk`, `median` and `quantile` are made."""

import numpy as np

from .finite import surely_finite
from .nodes import Node, Nodes, Op, as_array


def ascending(x: Nodes, axis: int = -1) -> Nodes:
    """The nodes of `x`, sorted along an axis, with NaN last. Those that nothing uses cost a replay nothing."""
    x = np.moveaxis(as_array(x), axis, -1)
    tape, found = next(node.tape for node in x.flat if type(node) is Node), np.empty_like(x)
    tape.check_room(2 * x.size)
    picks = np.zeros((x.shape[-1], 4), np.int64)
    picks[:, 0], picks[:, 2] = Op.PICK, tape.add_constants(np.arange(x.shape[-1], dtype=float))
    for place in np.ndindex(x.shape[:-1]):
        items = np.array([tape.node(node).index for node in x[place]], np.int64)
        is_finite = bool(surely_finite(x[place]).all())
        (whole,) = tape.add_rows(np.array([[Op.SORTED, tape.add_list(items), len(items), 0]], np.int64), is_finite)
        picks[:, 1] = whole.index
        found[place] = tape.add_rows(picks, is_finite)
    return np.moveaxis(found, -1, axis)
