"""Linear solves with a constant matrix under `vmap`, as in the prediction of a Gaussian process.

`vmap` copies the matrix for each point, and may factorise each copy. Here the points become columns of one solve.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# The places of the matrix and of the right side among each function's arguments.
PLACES: dict[Any, tuple[int, int]] = {
    torch.linalg.solve: (0, 1),
    torch.linalg.solve_triangular: (0, 1),
    torch.cholesky_solve: (1, 0),
    Tensor.cholesky_solve: (1, 0),
}


class SharedSolves(TorchFunctionMode):
    """A mode belongs to one thread, so no other notices it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in PLACES or len(args) < 2 or not kwargs.get("left", True) or "out" in kwargs:
            return func(*args, **kwargs)
        matrix, right = (args[place] for place in PLACES[func])
        functorch = torch._C._functorch
        if matrix.ndim != 2 or functorch.is_functorch_wrapped_tensor(matrix) or not functorch.is_batchedtensor(right):
            return func(*args, **kwargs)

        def solve(columns: Tensor) -> Any:
            return func(*((matrix, columns)[place] for place in PLACES[func]), *args[2:], **kwargs)

        return _ByColumns.apply(solve, right)  # type: ignore[no-untyped-call]


class _ByColumns(torch.autograd.Function):
    """Only its rule for `vmap` runs, and autograd follows the operations in that."""

    @staticmethod
    def forward(solve: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
        return solve(right)

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def vmap(_: Any, axes: tuple[None, int], solve: Callable[[Tensor], Tensor], right: Tensor) -> tuple[Tensor, int]:
        right = right.movedim(axes[1], -1)  # [n, points] or [..., n, columns, points]
        return solve(right.flatten(-2) if right.ndim > 2 else right).reshape(right.shape), right.ndim - 1
