"""Jacobians from the user's own `jac` functions, where there is no tape to find them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.outputs import OutputError
from .calling.calls import Call
from .statement.constraints import Linear, Statement


class SuppliedJacobians(NamedTuple):
    """The user's own Jacobians. A function that has no `jac` gets forward differences."""

    statements: Sequence[Statement]
    low: Tensor  # [n]
    high: Tensor

    def slopes(self, calls: Sequence[Call], sizes: Sequence[int], x: Tensor) -> Tensor:
        """The slopes [outputs, n] of all the `calls` at one point."""
        return torch.cat([self._of_call(*each, x) for each in zip(self.statements, calls, sizes, strict=True)])

    def _of_call(self, statement: Statement, call: Call, size: int, x: Tensor) -> Tensor:
        if isinstance(call.function, Linear):
            return call.function.matrix
        if statement.jac is None:
            return self._differences(call, x, call.one(x))
        found = Call(call.name, statement.jac, call.args, call.takes_arrays, uses_autograd=True, adapts=True).raw(x)
        found = found[1] if statement.returns_jac else found
        slopes = x.new_tensor(np.asarray(found.toarray() if hasattr(found, "toarray") else found, np.float64))
        if slopes.numel() != size * len(x):
            wanted = [size, len(x)]
            raise OutputError(f"the jac of {call.name} has shape {list(slopes.shape)}, but should have {wanted}")
        return slopes.reshape(size, len(x))

    def _differences(self, call: Call, x: Tensor, values: Tensor) -> Tensor:
        size = torch.finfo(x.dtype).eps ** 0.5 * x.abs().maximum((self.high - self.low).clamp(max=1))
        moved = torch.where(x + size <= self.high, x + size, x - size).clamp(self.low, self.high)
        points = torch.where(torch.eye(len(x), dtype=torch.bool, device=x.device), moved, x)
        return torch.where(moved == x, 0.0, (call.many(points, None) - values).T / (moved - x))
