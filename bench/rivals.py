"""The rival methods against other implementations, and against their own papers: python bench/rivals.py COMMAND."""

import functools
import statistics
import sys
from collections.abc import Callable
from typing import Any

import cyclopts
import pygmo
from common import PAPER, report
from pymoo.algorithms.soo.nonconvex.sres import SRES
from pymoo.optimize import minimize as pymoo_minimize
from pymoo.problems import get_problem as pymoo_problem

import torchmica
from torchmica.report.published import published as printed

app = cyclopts.App()

# Given a problem's name, runs and evaluations, a solver returns the best f of each feasible run.
Solver = Callable[[str, int, int], list[float]]

# The peers' own copies of these problems agree with ours, and no equality tolerance is involved.
PROBLEMS = ["g04", "g06", "g07", "g09"]


def ours(method: str, name: str, runs: int, evals: int) -> list[float]:
    problem = torchmica.get_problem(name)
    found = torchmica.minimize(
        problem, method=method, runs=runs, seed=0, max_evals=evals, device="cpu", compile=False
    ).runs
    return [float(f) for f in found.fun[found.feasible]]


def with_pymoo(name: str, runs: int, evals: int) -> list[float]:
    problem, found = pymoo_problem(f"g{int(name[1:])}"), []
    for seed in range(runs):
        # gamma=None turns off a differential move that the method of 2000 does not have.
        method = SRES(n_offsprings=200, pop_size=30, gamma=None)
        result = pymoo_minimize(problem, method, ("n_eval", evals), seed=seed)
        if result.F is not None:
            found.append(float(result.F[0]))
    return found


def with_pygmo(inner: Callable[..., Any], name: str, runs: int, evals: int) -> list[float]:
    found, size = [], torchmica.Saff().countries
    for seed in range(runs):
        population = pygmo.population(pygmo.cec2006(int(name[1:])), size, seed=seed)
        method = pygmo.algorithm(pygmo.cstrs_self_adaptive(1, inner(gen=1, seed=seed), seed))
        # pygmo does not count repeated points, so a population that has collapsed needs another limit.
        for _ in range(10 * evals // size):
            if population.problem.get_fevals() + size > evals:
                break
            population = method.evolve(population)
        if population.problem.feasibility_f(population.champion_f):
            found.append(float(population.champion_f[0]))
    return found


SOLVERS: dict[str, Solver] = {
    "sres": functools.partial(ours, "sres"),
    "pymoo SRES": with_pymoo,
    "saff": functools.partial(ours, "saff"),
    "pygmo, GA inside": functools.partial(with_pygmo, pygmo.sga),
    "pygmo, DE inside": functools.partial(with_pygmo, pygmo.de),
}


@app.command
def libraries(runs: int = 5, evals: int = 20_000) -> None:
    """`sres` beside pymoo's SRES, and `saff` beside pygmo's `cstrs_self_adaptive`, on equal budgets."""
    rows = []
    for name in PROBLEMS:
        found = [solver(name, runs, evals) for solver in SOLVERS.values()]
        cells = [summary(values, runs, statistics.median) for values in found]
        rows.append([name, f"{torchmica.get_problem(name).optimum:.6g}", *cells])
    report(f"Median f of the feasible runs among {runs}", ["problem", "optimum", *SOLVERS], rows)


# Mezura-Montes and Coello gave two problems settings of their own.
SMES_SETTINGS = {"g03": {"first_step": 0.05}, "g13": {"first_step": 0.025, "band": 3.0, "band_decay": 1.0145}}
SMES_GENERATIONS = 800


@app.command
def published(runs: int = 10, seed: int = 8) -> None:
    """Each rival's mean at its own budget and tolerance, and in round brackets its column of Table 3."""
    rows, names = [], ["sres", "smes", "saff", "ispaes"]
    for name in PAPER:
        rows.append([name])
        for label in names:
            problem, method = torchmica.get_problem(name), label
            if label == "smes":  # it is judged by the band with which it ends
                method = torchmica.Smes(**SMES_SETTINGS.get(name, {}))
                problem.given_eq_tol = method.band / method.band_decay**SMES_GENERATIONS
            found = torchmica.minimize(problem, method=method, runs=runs, seed=seed, compile=False).runs
            ours = summary(found.fun[found.feasible].tolist(), runs, statistics.fmean)
            rows[-1].append(f"{ours} ({printed(name, label)['mean']})")
        print(*rows[-1], sep=" | ", file=sys.stderr)
    report(f"Mean f of the feasible runs among {runs}", ["problem", *names], rows)


def summary(values: list[float], runs: int, statistic: Callable[[list[float]], float]) -> str:
    """With the number of feasible runs in square brackets, if some were not."""
    return f"{statistic(values):.5g}{f' [{len(values)}]' * (len(values) < runs)}" if values else "-"


if __name__ == "__main__":
    app()
