"""The paper's study: many runs of a method on a benchmark problem, summarised."""

import functools
import statistics
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..driver.ranks import current_ranks
from ..driver.watch import Progress
from ..methods.imperial import PAPER_CYCLES
from ..problem import Problem
from ..report.published import published
from ..result import Result
from ..solve import minimize

SUCCESS = 1e-4  # CEC 2006: feasible, and this close to the best known value
CHECKPOINTS = 10  # of Table 2
LEVEL = 0.05  # of the rank tests
SAMPLES, SAMPLES_AT_ONCE = 200_000, 20_000  # for formula (19)


@dataclass
class Observer:
    """A callback that measures the paper's Tables 1 and 2."""

    checkpoints: list[int]
    distances: list[float] = field(default_factory=list)
    distance: float = torch.nan
    shares: dict[int, float] = field(default_factory=dict)  # of each run's countries that are feasible

    def __call__(self, progress: Progress) -> None:
        shares = progress.countries_feasible.float().mean(1)
        self.shares |= zip(progress.live.tolist(), shares.tolist(), strict=True)
        self.distance = float(progress.f2.sqrt().mean())
        due = sum(checkpoint <= progress.cycle for checkpoint in self.checkpoints)
        self.distances += [self.distance] * (due - len(self.distances))


def measure(problem: Problem, method: str, cycles: int | None, **settings: Any) -> tuple[dict[str, Any], Result]:
    """One row of the study, in plain values. Statistics of f cover the feasible runs."""
    last = cycles or PAPER_CYCLES
    observer = Observer(sorted({max(1, last * k // CHECKPOINTS) for k in range(1, CHECKPOINTS + 1)}))
    result = minimize(problem, method=method, max_cycles=cycles, callback=observer, **settings)
    observer = _pooled(observer)
    runs = result.runs
    values = runs.fun[runs.feasible].tolist()
    solved = solved_at(problem, result)
    row = {
        "problem": problem.name,
        "method": result.info["method"]["name"],
        "optimum": problem.optimum,
        "runs": len(runs.fun),
        "feasible": len(values),
        "successful": sum(cost is not None for cost in solved),
        "best": min(values, default=None),
        "mean": statistics.fmean(values) if values else None,
        "worst": max(values, default=None),
        "deviation": statistics.stdev(values) if len(values) > 1 else None,
        "evaluations": statistics.fmean((runs.nfev + problem.n * runs.njev).tolist()),
        "seconds": result.info["seconds"],
        "compiled": result.info["compiled"],
        "feasible_countries": statistics.fmean(observer.shares.values()) if observer.shares else None,
        "feasible_ratio": feasible_ratio(problem, result.seed),
        "distances": dict(zip(observer.checkpoints, observer.distances or [torch.nan] * CHECKPOINTS, strict=False)),
        "published": published(str(problem.name), result.info["method"]["name"]),
        "per_run": {
            "fun": runs.fun.tolist(),
            "violation": runs.violation.tolist(),
            "feasible": runs.feasible.tolist(),
            "solved_at": solved,
        },
    }
    return row, result


def _pooled(observer: Observer) -> Observer:
    """Join what the ranks have observed, as under torchrun each saw only its own runs."""
    seen = [part for part in current_ranks().gather(observer) if part.shares]
    shares = dict(enumerate(share for part in seen for share in part.shares.values()))
    columns = zip(
        *[(part.distances + [part.distance] * CHECKPOINTS)[: len(part.checkpoints)] for part in seen], strict=True
    )
    distances = [statistics.fmean(column, [len(part.shares) for part in seen]) for column in columns]
    return Observer(observer.checkpoints, distances, shares=shares)


def successes(problem: Problem, result: Result) -> Tensor:
    """A mask [runs] of the runs that reached the best known value."""
    optimum = -torch.inf if problem.optimum is None else problem.optimum
    return result.runs.feasible & (result.runs.fun <= optimum + SUCCESS)


def solved_at(problem: Problem, result: Result) -> list[int | None]:
    """For each successful run, its evaluations at the first record from which it stayed a success."""
    history, solved = result.history, successes(problem, result)
    tolerance = max(result.info["eq_tol"], result.info["ineq_tol"])
    short = (history.fun > (problem.optimum or 0.0) + SUCCESS) | (history.violation > tolerance)
    first = (short * torch.arange(1, short.shape[1] + 1, device=short.device)).amax(1).clamp(max=short.shape[1] - 1)
    costs = history.evaluations.gather(1, first[:, None])[:, 0].tolist()
    return [cost if success else None for cost, success in zip(costs, solved.tolist(), strict=True)]


@functools.lru_cache(1)  # the methods of a study take their turns on one problem
def feasible_ratio(problem: Problem, seed: int) -> float:
    """Formula (19): the share of uniform points in the box that are feasible."""
    generator, (low, high), feasible = torch.Generator().manual_seed(seed % 2**63), problem.bounds.T, 0
    for _ in range(SAMPLES // SAMPLES_AT_ONCE):
        x = low + (high - low) * torch.rand(SAMPLES_AT_ONCE, problem.n, generator=generator, dtype=low.dtype)
        f, g, h = problem.evaluate(torch.where(problem.integrality, x.round(), x))
        feasible += int((f.isfinite() & (g <= problem.ineq_tol).all(1) & (h.abs() <= problem.eq_tol).all(1)).sum())
    return feasible / SAMPLES


def rank_tests(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each method against the first on each problem: two-sided Mann-Whitney tests, with Holm's correction."""
    from scipy.stats import mannwhitneyu

    tests: list[dict[str, Any]] = []
    reference: dict[str, dict[str, Any]] = {}
    for row in rows:
        first = reference.setdefault(row["problem"], row)
        if row is not first:
            ours, theirs = _scores(row), _scores(first)
            rank = {score: place for place, score in enumerate(sorted({*ours, *theirs}))}
            u, p = mannwhitneyu([rank[score] for score in ours], [rank[score] for score in theirs])
            verdict = "worse" if u > len(ours) * len(theirs) / 2 else "better"
            names = {"problem": row["problem"], "method": row["method"], "against": first["method"]}
            tests.append(names | {"p": float(p) if len(rank) > 1 else 1.0, "verdict": verdict})
    adjusted = 0.0
    for place, test in enumerate(sorted(tests, key=lambda test: test["p"])):
        test["p_holm"] = adjusted = min(1.0, max(adjusted, (len(tests) - place) * test["p"]))
        test["verdict"] = test["verdict"] if adjusted < LEVEL else "level"
    return tests


def _scores(row: dict[str, Any]) -> list[tuple[int, float]]:
    """Successes tie; then come the feasible runs by f, and the others by violation."""
    runs = row["per_run"]
    columns = zip(runs["solved_at"], runs["feasible"], runs["fun"], runs["violation"], strict=True)
    return [
        (0, 0.0) if cost is not None else (1, f) if feasible else (2, violation)
        for cost, feasible, f, violation in columns
    ]
