"""torchmica beside its peers, on one thread each: python bench/peers.py {solves,moves,example}."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import math
import statistics
import sys
import time
from pathlib import Path

import cyclopts
from cold import first_call
from common import PAPER, geometric_mean, report
from matplotlib.figure import Figure
from peer_solvers import PEERS, Evox

import torchmica
from torchmica.studies.sample import SUCCESS
from torchmica.studies.throughput import timed

app = cyclopts.App(default_parameter=cyclopts.Parameter(consume_multiple=True))


def ours(name: str, runs: int, processes: int) -> float:
    """Seconds an optimum. Each process makes one call, with a seed of its own."""
    before = f"problem = torchmica.get_problem({name!r}); target = problem.optimum + {SUCCESS}"
    solved = "int((result.runs.feasible & (result.runs.fun <= target)).sum())"
    calls = [
        f"result = torchmica.minimize(problem, runs={runs}, seed={seed}, target=target)" for seed in range(processes)
    ]
    seconds, counts = zip(*[first_call(call, before, solved) for call in calls], strict=True)
    return sum(seconds) / sum(counts)


def milliseconds(seconds: float) -> str:
    return f"{float(f'{1e3 * seconds:.2g}'):,g}" if seconds < math.inf else "-"


@app.default
def solves(
    problems: tuple[str, ...] = tuple(PAPER),
    runs: tuple[int, ...] = (30, 1024),
    seconds: float = 2.0,
    processes: int = 3,
    skip: tuple[str, ...] = (),
    plot: Path | None = None,
) -> None:
    """Milliseconds for each optimum reached. A peer has `seconds` on each problem, and more if all do badly."""
    times: dict[str, dict[str, float]] = {}
    fastest = {}
    for name in problems:
        peers, limit = {label: peer for label, peer in PEERS.items() if label not in skip}, seconds
        found = {label: peer(name, limit) for label, peer in peers.items()}
        if max(count for count, _ in found.values()) < 5:
            limit = 6 * seconds
            found = {label: peer(name, limit) for label, peer in peers.items()}
        row = {label: spent / count if count else math.inf for label, (count, spent) in found.items()}
        fastest[name] = min(limit, *row.values())  # where no peer succeeds, they are credited with one success
        times[name] = row | {f"torchmica, {count} runs": ours(name, count, processes) for count in runs}
        print(name, {label: f"{1e3 * value:.3g}" for label, value in times[name].items()}, file=sys.stderr)
    labels = list(times[problems[0]])
    gains = [
        f"{label}: {geometric_mean(fastest[name] / times[name][label] for name in times):.1f}x"
        for label in labels[len(peers) :]
    ]
    rows = [[name, *map(milliseconds, row.values())] for name, row in times.items()]
    note = f"Speed against the fastest peer on each problem, in the geometric mean. {'; '.join(gains)}."
    report("Milliseconds an optimum", ["problem", *labels], rows, note)
    if plot:
        axes = Figure((9, 4), layout="constrained", dpi=110).subplots()
        for label in labels:
            style = "o-" if label.startswith("torchmica") else "x"
            axes.plot(list(times), [1e3 * row[label] for row in times.values()], style, label=label)
        axes.set(yscale="log", ylabel="milliseconds an optimum (lower is better)")
        axes.figure.legend(frameon=False, loc="outside right upper")
        axes.figure.savefig(plot)


def rate(work) -> float:
    start = time.perf_counter()
    return work() / (time.perf_counter() - start)


@app.command
def moves(problems: tuple[str, ...] = ("g02", "g07", "g10"), cycles: int = 100) -> None:
    """Countries moved a second by a whole `mica` cycle, at 30 x 500."""
    report(
        "Millions of countries a second",
        ["problem", "mica", "EvoX DE", "ratio", "EvoX compiling, s"],
        [moves_on(name, cycles) for name in problems],
    )


def moves_on(name: str, cycles: int) -> list[str]:
    problem, size = torchmica.get_problem(name), 30 * 500 * cycles / 1e6
    search, settings = Evox(name, 30, 500), {"method": "mica", "runs": 30, "seed": 0, "device": "cpu"}
    theirs = mica = 0.0
    for _ in range(3):  # by turns, so that both meet the same machine
        theirs = max(theirs, rate(lambda: search.advance(cycles) or size))
        mica = max(mica, rate(lambda: timed(problem, max_cycles=cycles, **settings) and size))
    return [name, f"{mica:.2g}", f"{theirs:.2g}", f"{mica / theirs:.1f}x", f"{search.compile_seconds:.0f}"]


@app.command
def example(processes: int = 5) -> None:
    """The README's example as a first call, by the core and by the tensor engine."""
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    call = readme.partition("```python\n")[2].partition("print(")[0]
    calls = {"core": call, "tensor engine": call.replace("seed=0", "seed=0, compile=False")}
    seconds = [[first_call(text)[0] for text in calls.values()] for _ in range(processes)]
    core, tensors = (statistics.median(column) for column in zip(*seconds, strict=True))
    row = [f"{1e3 * core:,.0f}", f"{1e3 * tensors:,.0f}", f"{tensors / core:.0f}x"]
    report("The README's example, in milliseconds", [*calls, "ratio"], [row], f"Medians of {processes} processes.")


if __name__ == "__main__":
    app()
