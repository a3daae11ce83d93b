"""The default method on functions that give only their values: python bench/black_boxes.py calls | coco | workers."""

import contextlib
import functools
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cyclopts
import numpy as np
import torch
from common import PAPER, report, stated

import torchmica

app = cyclopts.App(help=__doc__)

BUDGETS = (1000, 10_000)  # calls for each variable
TARGETS = 10.0 ** np.linspace(2, -8, 51)  # COCO's own, above the optimum
CHECKPOINTS = np.geomspace(1, BUDGETS[-1], 41).round()
SUITES = {"bbob-constrained": (2, 5, 10), "bbob-mixint": (5, 10)}  # with their dimensions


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


class Spent(BaseException):
    """The budget is spent, or the last target is reached."""


class Meter:
    """A COCO problem that counts its points, and notes the best feasible f after each. A point is paid for once."""

    def __init__(self, problem, optimum: float) -> None:
        self.problem, self.optimum, self.n = problem, optimum, problem.dimension
        self.low, self.high = np.array(problem.lower_bounds), np.array(problem.upper_bounds)
        self.is_integer = np.arange(self.n) < problem.number_of_integer_variables
        self.m, self.x0 = problem.number_of_constraints, np.array(problem.initial_solution, float)
        self.seen, self.gaps, self.asked = {}, [np.inf], 0

    def __call__(self, x) -> tuple[float, np.ndarray]:
        x = np.clip(np.asarray(x, float), self.low, self.high)
        x, self.asked = np.where(self.is_integer, x.round(), x), self.asked + 1
        if len(self.seen) >= BUDGETS[-1] * self.n or self.gaps[-1] <= TARGETS[-1] or self.asked > 10 * BUDGETS[-1] * self.n:
            raise Spent
        if (key := x.tobytes()) not in self.seen:
            f, g = self.seen[key] = float(self.problem(x)), np.array(self.problem.constraint(x) if self.m else [])
            self.gaps.append(min(self.gaps[-1], f - self.optimum if (g <= 0).all() else np.inf))
        return self.seen[key]

    def shares(self) -> np.ndarray:
        """Of the targets, at the checkpoints."""
        gaps = np.array(self.gaps)[np.minimum(CHECKPOINTS * self.n, len(self.gaps) - 1).astype(int)]
        return (gaps[:, None] <= TARGETS).mean(1)


def by_torchmica(meter: Meter, x0: np.ndarray, seed: int) -> None:
    bounds, budget = np.stack([meter.low, meter.high], 1), 2 * BUDGETS[-1] * meter.n
    statement = {"x0": x0, "integrality": meter.is_integer, "ineq_tol": 0.0}
    torchmica.minimize(lambda x: torchmica.Values(*meter(np.asarray(x))), bounds, **statement, seed=seed, max_evals=budget)


def by_pycma(meter: Meter, x0: np.ndarray, seed: int) -> None:
    """With growing populations, its own handling of integers, and its augmented Lagrangian."""
    import cma

    half = meter.is_integer / 2
    options = {"seed": seed + 1, "verbose": -9, "bounds": [meter.low - half, meter.high + half], "tolstagnation": 0}
    options |= {"CMA_stds": meter.high - meter.low + 2 * half, "integer_variables": np.flatnonzero(half).tolist()}
    options |= {"popsize": int((4 + 3 * np.log(meter.n)) * 2 ** min(seed % 1000, 9))}
    fun = lambda x: meter(x)[0]  # noqa: E731
    if meter.m:
        fun = cma.ConstrainedFitnessAL(fun, lambda x: meter(x)[1], logging=0)
    cma.fmin2(fun, x0, 0.2, options, callback=fun.update if meter.m else None)


def by_scipy_de(meter: Meter, x0: np.ndarray, seed: int) -> None:
    from scipy.optimize import NonlinearConstraint, differential_evolution

    rules = [NonlinearConstraint(lambda x: meter(x)[1], -np.inf, 0)] * (meter.m > 0)
    bounds, options = np.stack([meter.low, meter.high], 1), {"tol": 1e-12, "maxiter": 10**6, "polish": False}
    differential_evolution(lambda x: meter(x)[0], bounds, constraints=rules, integrality=meter.is_integer, x0=x0, rng=seed, **options)


def by_pymoo(meter: Meter, x0: np.ndarray, seed: int) -> None:
    """Its differential evolution, which does better here than its genetic algorithm."""
    from pymoo.algorithms.soo.nonconvex.de import DE
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, points, out, *_, **__):
            f, g = zip(*map(meter, points), strict=True)
            out.update({"F": np.array(f)} | ({"G": np.array(g)} if meter.m else {}))

    half = 0.499 * meter.is_integer
    problem = Wrapped(n_var=meter.n, n_ieq_constr=meter.m, xl=meter.low - half, xu=meter.high + half)
    minimize(problem, DE(pop_size=max(10 * meter.n, 40), CR=0.9), ("n_gen", 1000), seed=seed, copy_algorithm=False)


def by_cobyqa(meter: Meter, x0: np.ndarray, seed: int) -> None:
    from scipy.optimize import NonlinearConstraint, minimize

    rules = [NonlinearConstraint(lambda x: meter(x)[1], -np.inf, -1e-12)] * (meter.m > 0)
    options = {"final_tr_radius": 1e-11, "feasibility_tol": 1e-12, "scale": True, "initial_tr_radius": 0.4}
    bounds = np.stack([meter.low, meter.high], 1)
    minimize(lambda x: meter(x)[0], x0, method="cobyqa", bounds=bounds, constraints=rules, options=options)


SOLVERS = {"torchmica": by_torchmica, "pycma": by_pycma, "scipy-de": by_scipy_de, "pymoo": by_pymoo, "cobyqa": by_cobyqa}


def _shares(solver: str, suite: str, function: int, n: int, instance: int) -> np.ndarray:
    """A solver that stops begins again, from a random point."""
    import cocoex

    problem = cocoex.Suite(suite, f"instances:{instance}", f"dimensions:{n} function_indices:{function}")[0]
    meter, random = Meter(problem, _optimum(problem)), np.random.default_rng(instance)
    with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
        for restart in range(1000):
            x0 = random.uniform(meter.low, meter.high) if restart else meter.x0
            SOLVERS[solver](meter, x0, 1000 * instance + restart)
    return meter.shares()


def _optimum(problem) -> float:
    """COCO tells it only by writing the best point to a file in the working folder."""
    import tempfile

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        return float(problem(np.loadtxt("._bbob_problem_best_parameter.txt")))


@app.command
def coco(*solvers: str, instance: int = 1, every: int = 1, plot: Path | None = None) -> None:
    """The share of COCO's targets that each solver reaches, on one in `every` of the problems."""
    import cocoex

    curves = {}
    with ProcessPoolExecutor() as pool:
        for suite, dimensions in SUITES.items():
            count = len(cocoex.Suite(suite, "instances:1", "dimensions:5"))
            problems = [(function + 1, n, instance) for n in dimensions for function in range(count)][::every]
            for solver in solvers or SOLVERS:
                found = pool.map(functools.partial(_shares, solver, suite), *zip(*problems, strict=True))
                curves[suite, solver] = np.mean(list(found), axis=0)
    places = np.searchsorted(CHECKPOINTS, BUDGETS)
    rows = [[name, *(f"{share:.0%}" for suite in SUITES for share in curves[suite, name][places])] for name in solvers or SOLVERS]
    header = ["solver", *(f"{suite}, {budget:,} n" for suite in SUITES for budget in BUDGETS)]
    report("Targets reached", header, rows, f"Instance {instance}; dimensions {SUITES}.")
    if plot:
        _draw(curves, plot)


def _draw(curves: dict[tuple[str, str], np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = dict(zip(SUITES, figure.subplots(1, len(SUITES), sharey=True), strict=True))
    for (suite, solver), curve in curves.items():
        axes[suite].semilogx(CHECKPOINTS, curve, label=solver, linewidth=2.5 if solver == "torchmica" else 1.2)
        axes[suite].set(title=suite, xlabel="calls for each variable", ylim=(0, 1))
    axes["bbob-constrained"].set(ylabel="share of targets reached")
    axes["bbob-constrained"].legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    app()
