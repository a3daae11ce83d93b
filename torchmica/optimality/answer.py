"""The fields of a result."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor


class Runs(NamedTuple):
    """Each run's best point and its cost."""

    x: Tensor  # [runs, n]
    fun: Tensor  # [runs]
    violation: Tensor  # [runs]
    feasible: Tensor  # [runs]
    status: Tensor  # [runs]: codes of `Status`
    cycles: Tensor  # [runs]
    nfev: Tensor  # [runs]
    njev: Tensor  # [runs]


class Multipliers(NamedTuple):
    """For L = f + ineq.g + eq.h + lower.(low - x) + upper.(x - high), with -f when maximising.

    They are NaN where there is no gradient, or no time was left to find one.
    """

    ineq: Tensor  # [p]
    eq: Tensor  # [q]
    lower: Tensor  # [n]
    upper: Tensor  # [n]
    kkt_residual: Tensor  # []


class Constraints(NamedTuple):
    """The rows of g, then of h, at the result's x; `Result.info["constraints"]` names them."""

    values: Tensor  # [p + q]
    active: Tensor  # [p + q]
    violated: Tensor  # [p + q]


class History(NamedTuple):
    """Each run's best point after every cycle up to 100, every tenth up to 1,000, and so on."""

    cycles: Tensor  # [records]
    fun: Tensor  # [runs, records]
    violation: Tensor  # [runs, records]
    evaluations: Tensor  # [runs, records]: nfev + n * njev


class Archive(NamedTuple):
    """Each run's trade-off between f and violation, best point first."""

    x: Tensor  # [runs, slots, n]
    fun: Tensor  # [runs, slots]
    violation: Tensor  # [runs, slots]
    f2: Tensor  # [runs, slots]: the squared violation by which the method ranks
    mask: Tensor  # [runs, slots]: the slots that hold a point of their own


@dataclass(frozen=True, repr=False, eq=False)
class Answer:
    """The fields of a `Result`, whose docstring describes them."""

    x: Tensor  # [n]
    fun: Any  # float
    violation: Any  # float: the largest of g and |h|, at least 0
    success: Any  # bool: feasible and finite; no proof of a global optimum
    status: Any  # Status
    message: Any  # str
    differentiable: Any  # bool: x and fun carry a derivative with respect to params
    runs: Runs
    multipliers: Multipliers
    constraints: Constraints
    history: History
    archive: Archive
    info: dict[str, Any]  # the problem's name, settings, seed, versions and device

    @property
    def seed(self) -> int:
        """The seed that was given or drawn. Pass it again to repeat the solve."""
        return int(self.info["seed"])

    @property
    def kkt_residual(self) -> Any:
        """How far `x` and the multipliers are from meeting the KKT conditions."""
        residual = self.multipliers.kkt_residual
        return residual if residual.ndim else residual.item()

    @property
    def nfev(self) -> int:
        """The points evaluated, in all runs."""
        return int(self.runs.nfev.sum())

    @property
    def njev(self) -> int:
        """The Jacobians found by autograd, in all runs."""
        return int(self.runs.njev.sum())


def is_family(answer: Answer) -> bool:
    return isinstance(answer.fun, Tensor)
