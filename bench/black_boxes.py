"""The default method on functions that give only their values: python bench/black_boxes.py calls | workers."""

import functools
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import cyclopts
import numpy as np
import torch
from common import PAPER, report, stated

import torchmica

app = cyclopts.App(help=__doc__)


@app.command
def calls(*, runs: int = 30, budget: int = 500) -> None:
    """The share of runs on g01 and g03 to g13 that come within 1e-4 of the optimum in `budget` calls."""
    names = [name for name in PAPER if name != "g02"]
    with ProcessPoolExecutor() as pool:
        shares = list(pool.map(functools.partial(_share_within, runs=runs, budget=budget), names))
    row = [f"{share:.0%}" for share in (*shares, np.mean(shares))]
    report(f"Runs within 1e-4 in {budget} calls", [*names, "all"], [row], f"{runs} runs each.")


def _share_within(name: str, runs: int, budget: int) -> float:
    problem = torchmica.get_problem(name)

    def black_box(x: np.ndarray) -> torchmica.Values:
        return torchmica.Values(*(stated(problem, part, torch.as_tensor(x)).numpy() for part in ("fun", "ineq", "eq")))

    tolerances = {"eq_tol": problem.eq_tol, "ineq_tol": problem.ineq_tol}
    settings = {"runs": runs, "seed": 0, "max_evals": budget, "target": problem.optimum + 1e-4, "on_error": "skip"}
    found = torchmica.minimize(black_box, problem.bounds, **tolerances, **settings).runs
    return float((found.feasible & (found.fun <= settings["target"])).double().mean())


@app.command
def workers(*, count: int = 8, sleep: float = 0.05) -> None:
    """The time with one worker and with `count`, on a function that sleeps. Start-up is included."""

    def slow(x: np.ndarray) -> torchmica.Values:
        time.sleep(sleep)
        return torchmica.Values(np.sum((x - 1) ** 2) + np.sum(x[1:] * x[:-1]) ** 2, ineq=1 - x[0] * x[1])

    rows = []
    for title, limits in (("800 calls", {"max_evals": 800}), ("the own rule", {})):
        with warnings.catch_warnings(action="ignore"):
            both = [torchmica.minimize(slow, [(-2, 2)] * 4, seed=0, workers=each, **limits) for each in (1, count)]
        seconds = [result.info["seconds"] for result in both]
        cells = [f"{result.info['seconds']:.1f} s, {result.nfev} calls" for result in both]
        rows.append([title, *cells, f"{seconds[0] / seconds[1]:.1f}x"])
    report("Workers", ["stopped by", "1 worker", f"{count} workers", "ratio"], rows, f"A call sleeps {sleep} s.")


if __name__ == "__main__":
    app()
