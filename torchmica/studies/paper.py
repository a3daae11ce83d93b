"""The paper's study: a comparison that also measures what its Tables 1 and 2 show."""

import contextlib
import functools
import json
import statistics
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..base.system.storage import replace_file
from ..driver.ranks import current_ranks
from ..driver.watch import Progress
from ..methods.base import Method
from ..methods.imperial import PAPER_CYCLES
from ..methods.registry import METHODS
from ..problem import Problem
from ..report.published import published
from ..result import Result
from ..solve import minimize
from .compare import Comparison
from .sample import SUCCESS
from .study import Study

MEASURED_CYCLES = 10  # the columns of Table 2
SAMPLES, SAMPLES_AT_ONCE = 200_000, 20_000  # for formula (19)


class PaperComparison(Comparison):
    def __init__(self, problems: Any, methods: Any, keywords: dict[str, Any], built_in: Collection[Problem]) -> None:
        """Only the `built_in` problems are set beside the paper's figures, and are cheap enough for formula (19)."""
        super().__init__(problems, methods, keywords)
        self.built_in = built_in

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"command": "reproduce"}

    def solve(self, problem: Problem, method: Method, checkpoint: Path | None) -> Result:
        last = self.keywords["max_cycles"] or PAPER_CYCLES
        cycles = sorted({max(1, last * k // MEASURED_CYCLES) for k in range(1, MEASURED_CYCLES + 1)})
        observer = Observer(cycles, checkpoint and Path(f"{checkpoint}.observed{current_ranks().rank}"))
        observer.load()
        try:
            result = minimize(problem, method=method, checkpoint=checkpoint, callback=observer, **self.keywords)
        finally:
            observer.save()
        is_built_in = problem in self.built_in
        # A subclass, or a method with other settings, is not the one whose figures were printed.
        is_as_published = is_built_in and method.name in METHODS and method == METHODS[method.name]()
        share, distances = _pooled(observer)
        result.info["paper"] = {
            "feasible_countries": share,
            "feasible_ratio": feasible_ratio(problem, result.seed) if is_built_in else None,
            "distances": distances,
            "published": published(str(problem.name), method.name) if is_as_published else {},
        }
        return result

    def summary(self, study: Study) -> dict[str, Any]:
        """The study's, with the paper's measures and each run's outcome in its rows."""
        summary, keywords = study.summary(), self.keywords
        summary["settings"] |= {"device": keywords["device"], "cycles": keywords["max_cycles"]}
        for row, sample in zip(summary["rows"], study.samples.values(), strict=True):
            per_run = {name: getattr(sample.runs, name).tolist() for name in ("fun", "violation", "feasible")}
            row |= sample.info["paper"] | {"per_run": per_run | {"solved_at": sample.solved_at(SUCCESS)}}
        return summary


@dataclass
class Observer:
    """A callback that measures the paper's Tables 1 and 2.

    A resumed solve shows it only the later cycles, so it keeps in a file what those cannot show it again.
    """

    cycles: list[int]  # after which the distance is wanted
    path: Path | None
    distances: list[float] = field(default_factory=list)
    distance: float = torch.nan  # the latest
    shares: dict[int, float] = field(default_factory=dict)  # of each run's countries that are feasible
    phase: object = None  # the file is written whenever this changes

    def __call__(self, progress: Progress) -> None:
        live, shares = progress.live.tolist(), progress.countries_feasible.float().mean(1)
        self.shares |= zip(live, shares.tolist(), strict=True)
        self.distance = float(progress.f2.sqrt().mean())
        due = sum(cycle <= progress.cycle for cycle in self.cycles)
        self.distances += [self.distance] * (due - len(self.distances))
        if self.path and self.phase != (phase := (due, live, int(progress.finished.sum()))):
            self.phase = phase
            self.save()

    def save(self) -> None:
        if self.path and self.shares:
            with contextlib.suppress(OSError):  # of which the solve's own checkpoint warns
                replace_file(self.path, json.dumps([self.distances, self.distance, [*self.shares.items()]]).encode())

    def load(self) -> None:
        if self.path and self.path.exists():
            self.distances, self.distance, shares = json.loads(self.path.read_bytes())
            self.shares = dict(shares)


def _pooled(observer: Observer) -> tuple[float | None, dict[str, float]]:
    """The mean share of feasible countries, and the distance by cycle. Under torchrun each rank saw its own runs."""
    seen = [part for part in current_ranks().gather(observer) if part.shares]
    if not seen:
        return None, dict.fromkeys(map(str, observer.cycles), torch.nan)
    weights = [len(part.shares) for part in seen]
    columns = zip(observer.cycles, *[part.distances + [part.distance] * MEASURED_CYCLES for part in seen], strict=False)
    distances = {str(cycle): statistics.fmean(column, weights) for cycle, *column in columns}
    return statistics.fmean(share for part in seen for share in part.shares.values()), distances


def successes(problem: Problem, result: Result) -> Tensor:
    """A mask [runs] of the runs that reached the best known value."""
    optimum = -torch.inf if problem.optimum is None else problem.optimum
    return result.runs.feasible & (result.runs.fun <= optimum + SUCCESS)


@functools.lru_cache(1)  # the methods of a study take their turns on one problem
def feasible_ratio(problem: Problem, seed: int) -> float:
    """Formula (19): the share of uniform points in the box that are feasible."""
    generator, (low, high), feasible = torch.Generator().manual_seed(seed % 2**63), problem.bounds.T, 0
    for _ in range(SAMPLES // SAMPLES_AT_ONCE):
        x = low + (high - low) * torch.rand(SAMPLES_AT_ONCE, problem.n, generator=generator, dtype=low.dtype)
        f, g, h = problem.evaluate(torch.where(problem.integrality, x.round(), x))
        feasible += int((f.isfinite() & (g <= problem.ineq_tol).all(1) & (h.abs() <= problem.eq_tol).all(1)).sum())
    return feasible / SAMPLES
