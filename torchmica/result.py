"""What a solve returns, and its file."""

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, get_type_hints

import torch
from torch import Tensor

from .base.records import flatten, rebuild
from .base.status import Status
from .base.system.storage import Contents, read_file, reading, write_file
from .optimality.answer import Answer
from .report.export import export_runs, run_records
from .report.summary import describe

_SCALARS = {"fun": float, "violation": float, "success": bool, "status": Status, "differentiable": bool}


@dataclass(frozen=True, repr=False, eq=False)
class Result(Answer):
    """What `minimize` returns: the best feasible point of all runs, or else the least violating one.

    For a family every field gains a leading axis P; the numbers become tensors, and `message` a list.

    Attributes:
        x, fun, violation: The point, its objective, and the largest of g and |h| there, at least 0.
        success: Whether the point is feasible and finite. That is no proof of a global optimum.
        status, message: Why the solve stopped, as a `Status` and in words.
        runs: Each run's `x`, `fun`, `violation`, `feasible`, `status`, `cycles`, `nfev` and `njev`.
        multipliers: Those of `ineq`, `eq`, and the `lower` and `upper` bounds.
        constraints: The `values` of g and then h at `x`, and masks of the `active` and the `violated`.
        history: Each run's `fun`, `violation` and `evaluations` after the listed `cycles`.
        archive: Each run's trade-off between `fun` and `violation`.
        differentiable: Whether `x` and `fun` carry a derivative with respect to `params`.
        info: The settings, the engine, the versions and the seconds taken.

    >>> import torchmica
    >>> result = torchmica.minimize(lambda x: (x[0] - 3) ** 2, [(1, 2)], runs=4, seed=0)
    >>> result.x.tolist(), result.fun, result.multipliers.upper.round(decimals=9).tolist(), result.runs.fun.shape
    ([2.0], 1.0, [2.0], torch.Size([4]))
    """

    def records(self) -> list[dict[str, Any]]:
        """One plain dict for each run, as `pandas.DataFrame` takes them."""
        return run_records(self)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write `records` to `path`, which names a .csv or .json file."""
        export_runs(self, Path(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to `path`, as a file that `torchmica.load` opens."""
        tensors: dict[str, Tensor] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in _SCALARS and not isinstance(value, Tensor):
                value = torch.tensor(value, dtype=torch.float64 if isinstance(value, float) else None)
            tensors |= flatten(value, field.name)
        write_file(Path(path), "result", Contents(tensors, {"message": self.message, "info": self.info}))

    def __repr__(self) -> str:
        return describe(self)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a saved result.

    Args:
        path: A file that `Result.save` or `torchmica solve --out` wrote, with this or any earlier release.

    Returns:
        The `Result`, on the CPU. A file that is damaged or of another kind raises `ValueError`.

    >>> import tempfile, torchmica
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     torchmica.minimize(lambda x: x[0], [(1, 2)]).save(f"{folder}/result")
    ...     torchmica.load(f"{folder}/result").fun
    1.0
    """
    tensors, header = read_file(Path(path), "result")
    kinds = get_type_hints(Result) | dict.fromkeys(_SCALARS, Tensor)
    with reading(Path(path)):
        parts = {name: header[name] if name in header else rebuild(kind, tensors, name) for name, kind in kinds.items()}
        plain: dict[str, Any] = {
            name: kind(parts[name].item()) for name, kind in _SCALARS.items() if parts[name].ndim == 0
        }
        result = Result(**parts | plain)
        describe(result)  # which reads most of the metadata
    return result
