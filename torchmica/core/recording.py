"""A tape that the core has made ready to replay."""

import weakref
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..tape.nodes import Node, Tape
from .library import Address, Core, pack

Array = NDArray[np.float64]


class Recording:
    def __init__(
        self, core: Core, tape: Tape, outputs: Sequence[Node], n: int, params: int, differentiate: bool
    ) -> None:
        """`params` is how many numbers each instance has. Raises `TooLongError`."""
        self.core, self.n, self.rows = core, n, len(outputs)
        handle = np.zeros(1, np.uint64)
        arrays = {
            "nodes": np.fromiter(tape.nodes, np.int64, len(tape.nodes)),
            "constants": np.array(tape.constants, np.float64),
            "outputs": np.array([node.index for node in outputs], np.int64),
        }
        core.call(
            "compile", pack(arrays | {"n": n, "param_count": params, "differentiate": differentiate, "handle": handle})
        )
        self.address = Address(handle[0])
        self._own = pack({"recording": self.address})
        weakref.finalize(self, core.call, "release", self._own)

    def values(self, x: Array, params: Array) -> Array:
        """Values [points, rows] at `x` [points, n], for `params` [points, ...]."""
        return self._evaluate(x, params)

    def linearise(self, x: Array, params: Array) -> tuple[Array, Array]:
        """The values, and their Jacobians [points, rows, n]."""
        jacobians = np.empty((len(x), self.rows, self.n))
        return self._evaluate(x, params, jacobians=jacobians), jacobians

    def _evaluate(self, x: Array, params: Array, **more: Array) -> Array:
        values = np.empty((len(x), self.rows))
        inputs = {"x": np.ascontiguousarray(x, np.float64), "params": np.ascontiguousarray(params, np.float64)}
        self.core.call("evaluate", self._own, pack(inputs | more | {"values": values}))
        return values
