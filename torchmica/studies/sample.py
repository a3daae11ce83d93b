"""The runs of one method on one problem, and their statistics."""

import math
import statistics
from typing import Any, NamedTuple

import numpy as np
import torch

from ..base.arrays import Array
from ..base.records import apply
from ..optimality.answer import History, Runs, is_family
from ..result import Result

SUCCESS = 1e-4  # CEC 2006: feasible, and this close to the best known value


class Sample(NamedTuple):
    """What a study keeps of a `Result`, on the CPU."""

    runs: Runs
    history: History
    info: dict[str, Any]  # the result's, and the number of "equalities"

    @staticmethod
    def of(result: Result, instance: int = 0) -> "Sample":
        def own(tensor: torch.Tensor) -> torch.Tensor:
            return (tensor[instance] if is_family(result) else tensor).detach().cpu()

        info = result.info | {"equalities": result.multipliers.eq.shape[-1]}
        return Sample(apply(own, result.runs), apply(own, result.history), info)

    @property
    def sign(self) -> float:
        """The factor by which less is better."""
        return -1.0 if self.info["maximize"] else 1.0

    @property
    def evaluations(self) -> list[int]:
        return (self.runs.nfev + self.runs.x.shape[1] * self.runs.njev).tolist()

    def costs(self) -> Array:
        """Each run's f [runs], signed so that less is better. It is infinite where the run is not feasible."""
        f = self.sign * self.runs.fun.double().numpy()
        return np.where(self.runs.feasible.numpy() & np.isfinite(f), f, np.inf)

    def cost_history(self) -> Array:
        """Likewise at each record [runs, records].

        The history has only the largest violation, which does not tell whether each row was within its own tolerance.
        But once a run's best point is feasible its f never rises, so a record before a rise was not feasible.
        """
        f, info = self.sign * self.history.fun.double().numpy(), self.info
        tolerance = max(info["ineq_tol"], info["eq_tol"] if info["equalities"] else 0.0)
        inside = (self.history.violation.numpy() <= tolerance) & np.isfinite(f)
        inside[:, :-1] &= f[:, :-1] >= f[:, 1:]
        inside[:, -1] = np.isfinite(self.costs())
        return np.where(np.logical_and.accumulate(inside[:, ::-1], axis=1)[:, ::-1], f, np.inf)

    def is_optimal(self, costs: Array, tolerance: float) -> Array:
        """Where `costs` reach the best known value. If none is known, they nowhere do."""
        optimum = self.info["optimum"]
        return costs <= (-math.inf if optimum is None else self.sign * optimum + tolerance)

    def solved_at(self, tolerance: float) -> list[int | None]:
        """For each optimal run, its evaluations at the first record at which it was optimal."""
        reached = self.is_optimal(self.cost_history(), tolerance)
        reached[:, -1] = True
        spent = np.take_along_axis(self.history.evaluations.numpy(), reached.argmax(1)[:, None], axis=1)[:, 0]
        optimal = self.is_optimal(self.costs(), tolerance)
        return [int(count) if is_optimal else None for count, is_optimal in zip(spent, optimal, strict=True)]

    def row(self, tolerance: float) -> dict[str, Any]:
        """The statistics, in plain values. Those of f cover the feasible runs."""
        costs, info = self.costs(), self.info
        values = (self.sign * np.sort(costs[np.isfinite(costs)])).tolist()  # the best first
        return {
            "optimum": info["optimum"],
            "runs": len(costs),
            "feasible": len(values),
            "successful": None if info["optimum"] is None else int(self.is_optimal(costs, tolerance).sum()),
            "best": values[0] if values else None,
            "mean": statistics.mean(values) if values else None,
            "worst": values[-1] if values else None,
            "deviation": statistics.stdev(values) if len(values) > 1 else None,
            "evaluations": statistics.fmean(self.evaluations),
            "seconds": info["seconds"],
            "compiled": info["compiled"],
            "maximize": info["maximize"],
        }
