"""What a method of one's own costs: subclasses of Mica against Mica, and a user's DE against pymoo's and EvoX's."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import cyclopts
import torch
from common import PAPER, geometric_mean, report
from peer_solvers import Evox, Native, pymoo_problem

import torchmica

RUNS, MEMBERS, GENERATIONS, REPEATS = 30, 100, 1000, 3
PYMOO_RUNS = 1  # a loop takes as long for each further run


class Empty(torchmica.Mica):
    pass


class Overshooting(torchmica.Mica):
    def assimilate(self, world, task, key):
        x, leaders = world.countries.x, world.countries.take(world.empires.leader()).x
        return x + 2 * key.uniform(self.countries, task.n) * (leaders - x)


@dataclass(frozen=True, kw_only=True)
class DifferentialEvolution(torchmica.Method):
    """DE/rand/1/bin, with the settings that EvoX's has by default."""

    size: int = MEMBERS
    weight: float = 0.5
    crossover: float = 0.9

    def init(self, task, key):
        return task.evaluate(task.sample(key, self.size))

    def step(self, points, task, key):
        a, b, c = (points.take(key.integers(self.size, self.size)).x for _ in range(3))
        is_forced = key.integers(task.n, self.size, 1) == torch.arange(task.n)
        crosses = is_forced | (key.uniform(self.size, task.n) < self.crossover)
        trials = task.evaluate(torch.where(crosses, a + self.weight * (b - c), points.x))
        return points.where(points.beats(trials), trials)


def least_seconds(*works: Callable[[], object]) -> list[float]:
    """Each work's least time, after a first call that is not counted. They take turns, so they share any noise."""
    seconds = [[] for _ in works]
    for _ in range(1 + REPEATS):
        for work, times in zip(works, seconds, strict=True):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
    return [min(times[1:]) for times in seconds]


def solving(name: str, method: torchmica.Method, **settings: object) -> Callable[[], object]:
    problem = torchmica.get_problem(name)
    return lambda: torchmica.minimize(problem, method=method, runs=RUNS, seed=0, threads=1, device="cpu", **settings)


def subclasses() -> None:
    methods = [torchmica.Mica(), Empty(), Overshooting()]
    seconds = least_seconds(*[solving("g07", method) for method in methods])
    rows = [[each.name, f"{took:.2f}", f"{took / seconds[0]:.2f}"] for each, took in zip(methods, seconds, strict=True)]
    report("Subclasses of Mica: 30 runs of 1,500 cycles on g07", ["method", "seconds", "times Mica's"], rows)


def pymoo_seconds(name: str) -> float:
    from pymoo.algorithms.soo.nonconvex.de import DE

    posed, start = pymoo_problem(Native(name)), time.perf_counter()
    for seed in range(PYMOO_RUNS):
        search = DE(pop_size=MEMBERS, variant="DE/rand/1/bin", F=0.5, CR=0.9)
        search.setup(posed, termination=("n_gen", GENERATIONS), seed=seed).run()
    return (time.perf_counter() - start) * RUNS / PYMOO_RUNS


def evolution(names: list[str]) -> None:
    rows, ratios = [], []
    for name in names:
        eager, compiled = Evox(name, RUNS, MEMBERS, compiled=False), Evox(name, RUNS, MEMBERS)
        ours, theirs, ours_compiled, theirs_compiled = least_seconds(
            solving(name, DifferentialEvolution(), max_cycles=GENERATIONS),
            lambda search=eager: search.advance(GENERATIONS),
            solving(name, DifferentialEvolution(), max_cycles=GENERATIONS, compile=True),
            lambda search=compiled: search.advance(GENERATIONS),
        )
        ratios.append([pymoo_seconds(name) / ours, theirs / ours, theirs_compiled / ours_compiled])
        rows.append([name, f"{ours:.2f}", f"{ours_compiled:.2f}", *[f"{ratio:.2f}" for ratio in ratios[-1]]])
    rows.append(["geometric mean", "", "", *[f"{geometric_mean(column):.2f}" for column in zip(*ratios, strict=True)]])
    header = ["problem", "seconds", "compiled", "pymoo / ours", "EvoX / ours", "both compiled"]
    note = "Ours is a whole call of minimize, and EvoX's only its steps. Compiling is not counted on either side."
    report(f"A user's DE: {RUNS} runs of {MEMBERS} members for {GENERATIONS:,} generations", header, rows, note)


def main(problems: list[str] = PAPER) -> None:
    """Print both tables. It needs the extra `peers`."""
    torch.set_num_threads(1)
    subclasses()
    evolution(problems)


if __name__ == "__main__":
    cyclopts.run(main)
