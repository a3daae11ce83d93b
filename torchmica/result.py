"""What a solve returns, and its file."""

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple, get_type_hints

import torch
from torch import Tensor

from .base.records import flatten, rebuild
from .base.status import Status
from .base.storage import read_file, write_file
from .report.export import export_runs, run_records
from .report.summary import describe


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
class Result:
    """The best of all runs: the best feasible point, or else the least violating one.

    For a family every field gains a leading axis P; the numbers become tensors, and `message` a list.
    """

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
        return int(self.info["seed"])

    @property
    def kkt_residual(self) -> Any:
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

    def records(self) -> list[dict[str, Any]]:
        """One plain dict for each run, as `pandas.DataFrame` takes them."""
        return run_records(self)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write `records` to a .csv or .json file."""
        export_runs(self, Path(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a file that `torchmica.load` opens."""
        tensors: dict[str, Tensor] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in _SCALARS and not isinstance(value, Tensor):
                value = torch.tensor(value, dtype=torch.float64 if isinstance(value, float) else None)
            tensors |= flatten(value, field.name)
        write_file(Path(path), "result", tensors, {"message": self.message, "info": self.info})

    def __repr__(self) -> str:
        return describe(self)


_SCALARS = {"fun": float, "violation": float, "success": bool, "status": Status, "differentiable": bool}


def load(path: str | os.PathLike[str]) -> Result:
    """Open a file that `Result.save` wrote, on the CPU."""
    tensors, header = read_file(Path(path), "result")
    kinds = get_type_hints(Result) | dict.fromkeys(_SCALARS, Tensor)
    parts = {name: header[name] if name in header else rebuild(kind, tensors, name) for name, kind in kinds.items()}
    plain: dict[str, Any] = {name: kind(parts[name].item()) for name, kind in _SCALARS.items() if parts[name].ndim == 0}
    return Result(**parts | plain)
