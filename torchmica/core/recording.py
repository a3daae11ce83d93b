"""A tape that the core has made ready to replay."""

import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.task import LARGEST_DENSE, Task
from ..tape.nodes import Node, Tape
from .blas import matrix_product
from .callbacks import Callbacks
from .library import Address, Core, pack

Array = NDArray[np.float64]

LARGEST_DIVING = 100  # variables with integers, up to which the dense moves still add to branch and bound


class Program(NamedTuple):
    steps: NDArray[np.uint8]  # the bytes of its instructions
    slots: int


class Recording:
    def __init__(self, core: Core, tape: Tape, outputs: Sequence[Node], task: Task) -> None:
        """The `outputs` are the rows of the `task`. Raises `TooLongError`."""
        self.core, self.n, self.rows = core, task.n, len(outputs)
        handle, is_sparse = np.zeros(1, np.uint64), np.zeros(1, np.bool_)
        given = {
            "nodes": np.frombuffer(tape.nodes, np.int64),
            "constants": np.frombuffer(tape.constants, np.float64),
            "lists": np.frombuffer(tape.lists, np.int64),
            **matrix_product(),
            "outputs": np.array([node.index for node in outputs], np.int64),
            "positive": (task.low.numpy() >= 0).all((0, 1)),
            "n": task.n,
            "integers": task.model.integers,
            "n_ineq": task.model.n_ineq,
            "param_count": 0 if task.params is None else math.prod(task.params.shape[1:]),
            "differentiate": task.model.gradient == "autograd",
            "may_be_sparse": task.n > (LARGEST_DIVING if task.model.integers else LARGEST_DENSE),
        }
        Callbacks().call(core, "compile", pack(given | {"handle": handle, "is_sparse": is_sparse}))
        self.is_sparse = bool(is_sparse[0])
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

    def second_derivatives(self, x: Array, params: Array, weights: Array) -> tuple[Array, Array]:
        """The Newton search's gradients [rows, n] at `x` [n], and its Hessian [n, n] of the rows times `weights`."""
        gradients, hessian = np.empty((self.rows, self.n)), np.empty((self.n, self.n))
        given = {"x": x, "params": params, "weights": weights, "gradients": gradients, "hessian": hessian}
        self.core.call("second_derivatives", self._own, pack(given))
        return gradients, hessian

    def program(self, with_slopes: bool) -> Program:
        """For a GPU to replay. Raises `TooLongError`."""
        size, slots = map(int, self.core.call("program", self._own, pack({"with_slopes": with_slopes})).split())
        steps = np.empty(size, np.uint8)
        self.core.call("program", self._own, pack({"with_slopes": with_slopes, "steps": steps}))
        return Program(steps, slots)

    def _evaluate(self, x: Array, params: Array, **more: Array) -> Array:
        values = np.empty((len(x), self.rows))
        inputs = {"x": np.ascontiguousarray(x, np.float64), "params": np.ascontiguousarray(params, np.float64)}
        self.core.call("evaluate", self._own, pack(inputs | more | {"values": values}))
        return values
