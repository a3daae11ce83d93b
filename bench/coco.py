"""Black boxes from COCO, beside four peers: python bench/coco.py [SOLVER ...] [--keep FOLDER] [--plot FILE].

All get the same start, and begin again from a random one whenever they stop. It takes about two hours on one core.
"""

import contextlib
import functools
import itertools
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cocoex
import cyclopts
import numpy as np
from common import report

import torchmica

BUDGETS = (1000, 10_000)  # calls for each variable
SLOW_BUDGETS = {"cobyqa": BUDGETS[0]}  # its own work is up to 10 ms a call, so the larger would take many hours
TARGETS = 10.0 ** np.linspace(2, -8, 51)  # COCO's own, above the optimum
CHECKPOINTS = np.geomspace(1, BUDGETS[-1], 41).round()
# Each function is solved in one of these dimensions, in turn.
SUITES = {"bbob-constrained": (54, (2, 3, 5, 10, 5)), "bbob-mixint": (24, (5, 10))}


class Spent(BaseException):
    """The budget is spent, or the last target is reached."""


class Meter:
    """A COCO problem that counts its points, and notes the best feasible f after each. A point is paid for once."""

    def __init__(self, problem, optimum: float, budget: int) -> None:
        self.problem, self.optimum, self.n = problem, optimum, problem.dimension
        self.low, self.high = np.array(problem.lower_bounds), np.array(problem.upper_bounds)
        self.is_integer = np.arange(self.n) < problem.number_of_integer_variables
        self.m, self.x0 = problem.number_of_constraints, np.array(problem.initial_solution, float)
        self.seen, self.gaps, self.asked, self.budget = {}, [np.inf], 0, budget

    def __call__(self, x) -> tuple[float, np.ndarray]:
        x = np.clip(np.asarray(x, float), self.low, self.high)
        x, self.asked = np.where(self.is_integer, x.round(), x), self.asked + 1
        if (
            len(self.seen) >= self.budget * self.n
            or self.gaps[-1] <= TARGETS[-1]
            or self.asked > 10 * self.budget * self.n
        ):
            raise Spent
        if (key := x.tobytes()) not in self.seen:
            f, g = self.seen[key] = float(self.problem(x)), np.array(self.problem.constraint(x) if self.m else [])
            self.gaps.append(min(self.gaps[-1], f - self.optimum if (g <= 0).all() else np.inf))
        return self.seen[key]

    def shares(self) -> np.ndarray:
        """Of the targets, at the checkpoints."""
        gaps = np.array(self.gaps)[np.minimum(CHECKPOINTS * self.n, len(self.gaps) - 1).astype(int)]
        return np.where(self.budget >= CHECKPOINTS, (gaps[:, None] <= TARGETS).mean(1), np.nan)


def by_torchmica(meter: Meter, x0: np.ndarray, seed: int) -> None:
    bounds, budget = np.stack([meter.low, meter.high], 1), 2 * BUDGETS[-1] * meter.n
    statement = {"x0": x0, "integrality": meter.is_integer, "ineq_tol": 0.0}
    torchmica.minimize(
        lambda x: torchmica.Values(*meter(np.asarray(x))), bounds, **statement, seed=seed, max_evals=budget
    )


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
    differential_evolution(
        lambda x: meter(x)[0], bounds, constraints=rules, integrality=meter.is_integer, x0=x0, rng=seed, **options
    )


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
    """On the unit cube, which does far better here than its own option for scaling."""
    from scipy.optimize import NonlinearConstraint, minimize

    width = meter.high - meter.low
    rules = [NonlinearConstraint(lambda u: meter(meter.low + width * u)[1], -np.inf, -1e-10)] * (meter.m > 0)
    options = {"initial_tr_radius": 0.2, "final_tr_radius": 1e-12, "feasibility_tol": 1e-12}
    start, cube = (x0 - meter.low) / width, [(0, 1)] * meter.n
    minimize(
        lambda u: meter(meter.low + width * u)[0],
        start,
        method="cobyqa",
        bounds=cube,
        constraints=rules,
        options=options,
    )


SOLVERS = {
    "torchmica": by_torchmica,
    "pycma": by_pycma,
    "scipy-de": by_scipy_de,
    "pymoo": by_pymoo,
    "cobyqa": by_cobyqa,
}


def _shares(solver: str, suite: str, function: int, n: int, instance: int) -> np.ndarray:
    """A solver that stops begins again, from a random point."""
    problem = cocoex.Suite(suite, f"instances:{instance}", f"dimensions:{n} function_indices:{function}")[0]
    meter = Meter(problem, _optimum(problem), SLOW_BUDGETS.get(solver, BUDGETS[-1]))
    random = np.random.default_rng(instance)
    with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
        for restart in range(1000):
            x0 = random.uniform(meter.low, meter.high) if restart else meter.x0
            SOLVERS[solver](meter, x0, 1000 * instance + restart)
    return meter.shares()


def _optimum(problem) -> float:
    """COCO tells it only by writing the best point to a file in the working folder."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        return float(problem(np.loadtxt("._bbob_problem_best_parameter.txt")))


def _kept_shares(keep: Path | None, *task) -> np.ndarray:
    file = keep / f"{'-'.join(map(str, task))}.npy" if keep else None
    if file and file.exists():
        return np.load(file)
    shares = _shares(*task)
    if file:
        np.save(file, shares)
    return shares


def main(
    *solvers: str, instance: int = 1, jobs: int | None = None, keep: Path | None = None, plot: Path | None = None
) -> None:
    """What is found in the folder `keep` is not run again."""
    curves = {}
    with ProcessPoolExecutor(jobs) as pool:
        for solver, (suite, (count, dimensions)) in itertools.product(solvers or SOLVERS, SUITES.items()):
            work = functools.partial(_kept_shares, keep, solver, suite)
            found = pool.map(work, range(1, count + 1), itertools.cycle(dimensions), itertools.repeat(instance))
            curves[suite, solver] = np.mean(list(found), axis=0)
    places = np.searchsorted(CHECKPOINTS, BUDGETS)
    rows = [
        [
            name,
            *("-" if np.isnan(share) else f"{share:.0%}" for suite in SUITES for share in curves[suite, name][places]),
        ]
        for name in solvers or SOLVERS
    ]
    header = ["solver", *(f"{suite}, {budget:,} n" for suite in SUITES for budget in BUDGETS)]
    report("Targets reached", header, rows, f"Instance {instance}.")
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
    cyclopts.run(main)
