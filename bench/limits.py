"""How nearly limits are kept, and what checkpoints cost: python bench/limits.py COMMAND."""

import statistics
import tempfile
import time
from pathlib import Path

import cyclopts
import torch
from common import report

from torchmica import Problem, get_problem, minimize
from torchmica.studies.throughput import timed

app = cyclopts.App()


@app.command
def deadline(seconds: float = 2.0) -> None:
    """By how much `max_time` is overrun."""
    matrix = torch.randn(5000, 200, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    tall = Problem(lambda x: (x - 1).square().sum(), [(-2, 2)] * 200, ineq=lambda x: (matrix @ x).square() - 1)
    slow = Problem(lambda x: time.sleep(0.2) or float(x @ x), [(-1, 1)] * 9, gradient="finite")
    cases = {
        "100,000 runs of g07": (get_problem("g07"), {"runs": 10**5}),
        "a million runs of g06": (get_problem("g06"), {"runs": 10**6}),
        "a million runs of g07": (get_problem("g07"), {"runs": 10**6}),
        "a million runs of g06 by mica": (get_problem("g06"), {"runs": 10**6, "method": "mica"}),
        "200 variables, 5,000 constraints": (tall, {}),
        "a chain of 2,000 variables": (get_problem("hanging_chain", n=2000), {}),
        "a function that takes 0.2 s": (slow, {}),
    }
    rows = []
    for label, (problem, settings) in cases.items():
        spent = [timed(problem, max_time=seconds, compile=mode, **settings)[1] for mode in ("auto", False)]
        rows.append([label, *[f"{each - seconds:+.1f}" for each in spent]])
    report(f"Seconds beyond max_time={seconds:g}", ["solve", "core", "tensor engine"], rows)


@app.command
def checkpoints(pairs: int = 5) -> None:
    """The time that a checkpoint adds to the same cycles, as the median of some pairs of solves."""
    cases = {
        "1 run of g07": ("g07", {"max_cycles": 20_000}),
        "30 runs of g02": ("g02", {"runs": 30, "max_cycles": 400}),
        "1,024 runs of g07": ("g07", {"runs": 1024, "max_cycles": 60}),
        "30 runs of g02 by mica": ("g02", {"runs": 30, "method": "mica", "max_cycles": 1000}),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        minimize(get_problem("g06"), checkpoint=Path(folder, "imports"))
        for label, (name, settings) in cases.items():
            times = [
                [
                    timed(get_problem(name), seed=0, checkpoint=path, **settings)[1]
                    for path in (None, Path(folder, f"{label} {pair}"))
                ]
                for pair in range(pairs)
            ]
            cost = statistics.median(saved / plain - 1 for plain, saved in times)
            rows.append([label, f"{statistics.median(plain for plain, _ in times):.0f}", f"{cost:+.0%}"])
    report("The cost of a checkpoint", ["solve", "seconds", "added"], rows)


if __name__ == "__main__":
    app()
