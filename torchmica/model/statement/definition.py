"""A problem's statement, once its arguments have been checked."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .constraints import Statement
from .keep_feasible import KeptRegion


class Tolerances(NamedTuple):
    eq: float
    ineq: float


# Where the problem gives none: about the square root of a rounding in float64, and what float32 can still resolve.
TOLERANCES = {torch.float64: Tolerances(eq=1e-8, ineq=1e-8), torch.float32: Tolerances(eq=1e-4, ineq=1e-5)}


@dataclass(kw_only=True, eq=False, repr=False)
class Definition:
    statements: list[Statement]  # the objective, and then the constraints
    bounds: Tensor  # [n, 2], or [instances, n, 2]
    integrality: Tensor  # [n]
    x0: Tensor  # [1, k, n], or [instances, k, n]
    params: Tensor | None  # [instances, ...]
    batched: bool
    gradient: Literal["auto", "autograd", "finite", "none"]
    maximize: bool
    shape: tuple[int, ...] | None  # in which the functions take x, if not as a vector
    kept_region: KeptRegion | None  # the objective may be called only inside it
    given_eq_tol: float | None
    given_ineq_tol: float | None
    variable_names: list[str] | None = None

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.bounds.shape[-2]

    def tolerances(self, dtype: torch.dtype) -> Tolerances:
        """`eq_tol` and `ineq_tol` in a solve of that dtype."""
        default = TOLERANCES.get(dtype, TOLERANCES[torch.float32])
        return Tolerances(
            eq=default.eq if self.given_eq_tol is None else self.given_eq_tol,
            ineq=default.ineq if self.given_ineq_tol is None else self.given_ineq_tol,
        )
