"""What the methods ask of a problem's functions."""

import abc
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .pending import PendingCalls

Gradient = Literal["autograd", "finite", "none"]
Array = NDArray[np.float64]


class CompiledTape(Protocol):
    """A tape of the values, at `x` [points, n] and `params` [points, ...]."""

    is_sparse: bool  # its derivatives are kept as sparse matrices, and there is no dense Jacobian

    def values(self, x: Array, params: Array) -> Array: ...

    def linearise(self, x: Array, params: Array) -> tuple[Array, Array]: ...


@dataclass(frozen=True, kw_only=True)
class Model(abc.ABC):
    """One batched map from points to rows [f, g..., h...] of a minimisation, with g <= 0 and h = 0."""

    integers: int  # how many variables are integers
    gradient: Gradient
    names: tuple[str, ...] = ()  # of the rows of g, then of h
    n_ineq: int = 0
    n_eq: int = 0
    tape: CompiledTape | None = None  # if there is one, it gives the Jacobians
    pending: PendingCalls | None = None  # where each call is noted, if anywhere

    @property
    def rows(self) -> int:
        return 1 + self.n_ineq + self.n_eq

    @property
    def is_sparse(self) -> bool:
        return self.tape is not None and self.tape.is_sparse and self.gradient == "autograd"

    @property
    @abc.abstractmethod
    def is_vectorised(self) -> bool:
        """Whether the functions run as torch operations on whole batches."""

    @property
    @abc.abstractmethod
    def takes_tensors(self) -> bool:
        """Whether all the functions are given tensors, so that autograd can follow them."""

    @property
    @abc.abstractmethod
    def by_point(self) -> bool:
        """Whether the functions are called point by point."""

    @property
    @abc.abstractmethod
    def identity(self) -> Hashable:
        """A key that is the same in two solves of the same code, by which compiled stages are found again."""

    @abc.abstractmethod
    def values(self, x: Tensor, params: Tensor | None) -> Tensor:
        """Values [runs, points, 1 + m] at `x` [runs, points, n], for `params` [runs, ...]."""

    @abc.abstractmethod
    def jacobian(self, x: Tensor, params: Tensor | None) -> tuple[Tensor, Tensor]:
        """The values, and their Jacobians [runs, points, 1 + m, n] by autograd, or by the tape."""

    @abc.abstractmethod
    def pullback(self, x: Tensor, params: Tensor | None, weights: Callable[[Tensor], Tensor]) -> Tensor:
        """The gradient [runs, points, n] of a weighted sum of the values, in one backward pass."""
