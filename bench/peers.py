"""torchmica beside its peers, on one thread each: python bench/peers.py {solves,moves}."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import math
import sys
import time
from pathlib import Path

import cyclopts
import torch
from common import PAPER, geometric_mean, report
from matplotlib.figure import Figure
from peer_solvers import PEERS, Evox

import torchmica
from torchmica.adapt.probe import probe
from torchmica.base.records import select
from torchmica.studies.paper import SUCCESS, successes
from torchmica.studies.throughput import compile_seconds, empty_compiler_caches, timed

app = cyclopts.App(default_parameter=cyclopts.Parameter(consume_multiple=True))


def ours(name: str, runs: int, compiled: bool, seconds: float) -> float:
    """Seconds a success, over as many batches with new seeds as fit in `seconds`, and at least one."""
    problem, spent, solved, seed = torchmica.get_problem(name), 0.0, 0, 0
    settings = {"target": problem.optimum + SUCCESS, "compile": compiled, "device": "cpu"}
    while spent < seconds:
        result, took, _ = timed(problem, runs=runs, seed=(seed := seed + 1), **settings)
        spent, solved = spent + took, solved + int(successes(problem, result).sum())
    return spent / solved


def warm_up(name: str) -> float:
    """The seconds of compilation, from empty caches."""
    with empty_compiler_caches():
        return compile_seconds(torchmica.get_problem(name), seed=0, compile=True, device="cpu")


@app.default
def solves(
    problems: tuple[str, ...] = tuple(PAPER),
    runs: tuple[int, ...] = (30, 1024),
    seconds: float = 2.0,
    skip: tuple[str, ...] = (),
    plot: Path | None = None,
) -> None:
    """Milliseconds for each successful run. A peer has `seconds` on each problem, and more if all do badly."""
    times: dict[str, dict[str, float]] = {}
    fastest, compiling = {}, {}
    for name in problems:
        peers, limit = {label: peer for label, peer in PEERS.items() if label not in skip}, seconds
        found = {label: peer(name, limit) for label, peer in peers.items()}
        if max(count for count, _ in found.values()) < 5:
            limit = 6 * seconds
            found = {label: peer(name, limit) for label, peer in peers.items()}
        row = {label: spent / count if count else math.inf for label, (count, spent) in found.items()}
        fastest[name] = min(limit, *row.values())  # where no peer succeeds, they are credited with one success
        compiling[name] = warm_up(name)
        row |= {f"torchmica, {count} runs": ours(name, count, True, seconds) for count in runs}
        times[name] = row | {f"torchmica eager, {runs[0]} runs": ours(name, runs[0], False, seconds)}
        print(name, {label: f"{1e3 * value:.3g}" for label, value in times[name].items()}, file=sys.stderr)
    labels = list(times[problems[0]])
    gains = [
        f"{label}: {geometric_mean(fastest[name] / times[name][label] for name in times):.2f}x"
        for label in labels[len(peers) :]
    ]
    rows = [
        [name, *[f"{1e3 * t:,.2f}" if t < math.inf else "-" for t in row.values()], f"{compiling[name]:.0f}"]
        for name, row in times.items()
    ]
    note = f"Speed against the fastest peer on each problem, in the geometric mean. {'; '.join(gains)}."
    report("Milliseconds a success", ["problem", *labels, "compiling, s"], rows, note)
    if plot:
        axes = Figure((9, 4), layout="constrained", dpi=110).subplots()
        for label in labels:
            style = "o-" if label.startswith("torchmica") else "x"
            axes.plot(list(times), [1e3 * row[label] for row in times.values()], style, label=label)
        axes.set(yscale="log", ylabel="milliseconds a success (lower is better)")
        axes.figure.legend(frameon=False, loc="outside right upper")
        axes.figure.savefig(plot)


def best_rate(work, repeats: int = 3) -> float:
    def once() -> float:
        start = time.perf_counter()
        return work() / (time.perf_counter() - start)

    return max(once() for _ in range(repeats))


@app.command
def moves(problems: tuple[str, ...] = ("g02", "g07", "g10"), cycles: int = 100) -> None:
    """Countries moved a second by a whole compiled `mica` cycle, at 30 x 500."""
    report(
        "Millions of countries a second",
        ["problem", "mica", "EvoX DE", "ratio", "ceiling", "share of it", "first call of mica, s", "of EvoX, s"],
        [moves_on(name, cycles) for name in problems],
    )


def moves_on(name: str, cycles: int) -> list[str]:
    problem, size = torchmica.get_problem(name), 30 * 500 * cycles / 1e6
    search = Evox(name, 30, 500)
    theirs = best_rate(lambda: search.advance(cycles) or size)
    settings = {"method": "mica", "runs": 30, "seed": 0, "compile": True, "device": "cpu"}
    with empty_compiler_caches():
        first = timed(problem, max_cycles=1, **settings)[1]
    mica = best_rate(lambda: timed(problem, max_cycles=cycles, **settings) and size)
    task = select(probe(problem, torch.float64, torch.device("cpu")).task, torch.zeros(30, dtype=torch.long))
    x, alone = task.sample(torch.rand(30, problem.n, 500, dtype=torch.float64).mT), torch.compile(task.values)
    ceiling = best_rate(lambda: all(alone(x) is not None for _ in range(cycles)) and size)
    figures = [f"{mica:.2f}", f"{theirs:.2f}", f"{mica / theirs:.2f}x", f"{ceiling:.1f}", f"{mica / ceiling:.0%}"]
    return [name, *figures, f"{first:.0f}", f"{search.compile_seconds:.0f}"]


if __name__ == "__main__":
    app()
