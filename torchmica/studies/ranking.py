"""Which method is better: Mann-Whitney tests with Holm's correction, and Friedman's ranks."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .sample import Sample

LEVEL = 0.05
DIGITS = 12  # values that agree to so many differ only by rounding, and tie


class Score(NamedTuple):
    """How good a run is. Less is better, and any feasible run is better than any other."""

    is_infeasible: bool
    value: float  # the signed f, or the violation if the run is not feasible


def scores(sample: Sample, tolerance: float) -> list[Score]:
    """All optimal runs score the optimum, so that they tie. A run that found no finite f comes last."""
    costs, runs = sample.costs(), sample.runs
    costs[sample.is_optimal(costs, tolerance)] = sample.sign * (sample.info["optimum"] or 0.0)
    violations = runs.violation.where(runs.fun.isfinite() & runs.violation.isfinite(), math.inf).tolist()
    return [
        Score(False, _rounded(cost)) if math.isfinite(cost) else Score(True, _rounded(violation))
        for cost, violation in zip(costs.tolist(), violations, strict=True)
    ]


def rank_tests(scored: Mapping[str, Mapping[str, list[Score]]]) -> list[dict[str, Any]]:
    """Each method against the first, on each problem. `scored` is by problem, and then by method."""
    tests: list[dict[str, Any]] = []
    for problem, by_method in scored.items():
        first, *others = by_method
        for method in others:
            p, is_better = _mann_whitney(by_method[method], by_method[first])
            verdict = "better" if is_better else "worse"
            tests.append({"problem": problem, "method": method, "against": first, "p": p, "verdict": verdict})
    adjusted = 0.0
    for place, test in enumerate(sorted(tests, key=lambda test: test["p"])):  # Holm's correction
        test["p_holm"] = adjusted = min(1.0, max(adjusted, (len(tests) - place) * test["p"]))
        test["verdict"] = test["verdict"] if adjusted < LEVEL else "level"
    return tests


def friedman(scored: Mapping[str, Mapping[str, list[Score]]], methods: Sequence[str]) -> dict[str, Any] | None:
    """The methods' mean ranks on the problems that all of them have run, and the test of whether those differ."""
    blocks = [by_method for by_method in scored.values() if len(by_method) == len(methods)]
    if len(methods) < 2 or not blocks:
        return None
    from scipy.stats import chi2, rankdata

    ranks = rankdata([_places([_standing(block[method]) for method in methods]) for block in blocks], axis=1)
    statistic = p = None
    if len(blocks) > 1:
        # This form of the statistic allows for ties, and unlike SciPy's function it takes two methods.
        centred = ranks - (len(methods) + 1) / 2
        spread = np.sum(centred**2)
        statistic = float((len(methods) - 1) * np.sum(centred.sum(0) ** 2) / spread) if spread else 0.0
        p = float(chi2.sf(statistic, len(methods) - 1))
    mean_ranks = dict(zip(methods, ranks.mean(0).tolist(), strict=True))
    return {"problems": len(blocks), "mean_ranks": mean_ranks, "statistic": statistic, "p": p}


def _mann_whitney(ours: list[Score], theirs: list[Score]) -> tuple[float, bool]:
    """The two-sided p, and whether ours tend to be the better."""
    from scipy.stats import mannwhitneyu

    places = _places([*ours, *theirs])
    if not any(places):
        return 1.0, False
    u, p = mannwhitneyu(places[: len(ours)], places[len(ours) :])
    return float(p), bool(u < len(ours) * len(theirs) / 2)


def _standing(runs: list[Score]) -> tuple[float, ...]:
    """By this a method is ranked on a problem: its infeasible runs, then the others' mean, then its mean violation."""
    feasible, infeasible = ([run.value for run in runs if run.is_infeasible == kind] for kind in (False, True))
    return len(infeasible), *(_rounded(statistics.mean(values or [0.0])) for values in (feasible, infeasible))


def _places(keys: Sequence[tuple[float, ...]]) -> list[int]:
    """Numbers from 0 that are ordered, and tied, as the keys are."""
    place = {key: number for number, key in enumerate(sorted(set(keys)))}
    return [place[key] for key in keys]


def _rounded(value: float) -> float:
    return float(f"{value:.{DIGITS}g}")
