"""The peers, each set up to do its best. A peer returns its successes and the seconds that they took."""

import time
import warnings
from collections.abc import Callable

import numpy as np
import pygmo
import scipy.optimize as so
import torch

import torchmica
from torchmica.studies.sample import SUCCESS

BAND = 1e-4


class Native:
    """A CEC 2006 problem through pygmo's C++ functions, evaluated once for each point."""

    def __init__(self, name: str) -> None:
        self.problem = pygmo.problem(pygmo.cec2006(int(name[1:])))
        self.n_eq, self.rows = self.problem.get_nec(), self.problem.get_nc()
        self.problem.c_tol = [BAND] * self.n_eq + [0.0] * (self.rows - self.n_eq)
        self.low, self.high = self.problem.get_bounds()
        self.target = torchmica.get_problem(name).optimum + SUCCESS

    def sides(self, values: np.ndarray) -> np.ndarray:
        """Rows that are <= 0 when feasible, from values [..., 1 + rows]."""
        h, g = values[..., 1 : 1 + self.n_eq], values[..., 1 + self.n_eq :]
        return np.concatenate([g, h - BAND, -h - BAND], axis=-1)

    def solved(self, x: np.ndarray) -> bool:
        values = self.problem.fitness(np.clip(x, self.low, self.high))
        return bool(values[0] <= self.target and (self.sides(values) <= 0).all())


def repeat(attempt: Callable[[int, float], bool], seconds: float) -> tuple[int, float]:
    """Start again with a new seed after each success or failure, until the time is up."""
    start, successes, seed = time.perf_counter(), 0, 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while time.perf_counter() < start + seconds:
            successes += attempt(seed := seed + 1, start + seconds)
    return successes, time.perf_counter() - start


def slsqp(name: str, seconds: float) -> tuple[int, float]:
    """From random starts on the unit box, with f scaled, and one set of differences for all rows."""
    native, random = Native(name), np.random.default_rng(0)
    width, fitness = native.high - native.low, native.problem.fitness
    steps = 1.5e-8 * np.eye(len(width))
    seen: dict[tuple[bool, bytes], np.ndarray] = {}

    def values(u: np.ndarray) -> np.ndarray:
        if (key := (False, u.tobytes())) not in seen:
            seen[key] = fitness(native.low + width * u)
        return seen[key]

    def slopes(u: np.ndarray) -> np.ndarray:
        if (key := (True, u.tobytes())) not in seen:
            seen[key] = np.array([fitness(x) for x in native.low + width * (u + steps)])
        return seen[key]

    def attempt(*_: object) -> bool:
        seen.clear()
        start = random.random(len(width))
        size = max(1.0, abs(np.nan_to_num(values(start)[0])))
        # The margin lets the last point be strictly feasible.
        rule = {
            "type": "ineq",
            "fun": lambda u: -native.sides(values(u)) - 1e-9,
            "jac": lambda u: (native.sides(values(u)) - native.sides(slopes(u))).T / 1.5e-8,
        }
        found = so.minimize(
            lambda u: values(u)[0] / size,
            start,
            jac=lambda u: (slopes(u)[:, 0] - values(u)[0]) / (1.5e-8 * size),
            method="SLSQP",
            bounds=so.Bounds(0 * width, 0 * width + 1),
            constraints=rule,
            options={"maxiter": 100, "ftol": min(1e-9, 1e-5 / size)},
        )
        return native.solved(native.low + width * found.x)

    return repeat(attempt, seconds)


def pygmo_sade(name: str, seconds: float) -> tuple[int, float]:
    """The better of exponential crossover, which is the default, and binomial, which g02 needs."""
    return max((sade(name, seconds, variant) for variant in (2, 7)), key=lambda found: found[0] / found[1])


def sade(name: str, seconds: float, variant: int) -> tuple[int, float]:
    """Self-adaptive DE with 50 members under Kuri's penalty, restarted when it stalls."""
    native = Native(name)
    free = pygmo.problem(pygmo.unconstrain(native.problem, "kuri"))

    def attempt(seed: int, end: float) -> bool:
        population, best, idle = pygmo.population(free, 50, seed=seed), np.inf, 0
        search = pygmo.algorithm(pygmo.sade(gen=10, variant=variant, ftol=0, xtol=0, memory=True, seed=seed))
        while idle < 30 and time.perf_counter() < end:
            population = search.evolve(population)
            if (f := population.champion_f[0]) <= native.target:
                return native.solved(population.champion_x)
            best, idle = (f, 0) if f < best - 1e-7 else (best, idle + 1)
        return False

    return repeat(attempt, seconds)


def scipy_de(name: str, seconds: float) -> tuple[int, float]:
    """Vectorised, on the C++ functions, stopping at the target."""
    native = Native(name)

    def values(x: np.ndarray) -> np.ndarray:
        return np.array([native.problem.fitness(point) for point in np.atleast_2d(x.T)]).reshape(-1, 1 + native.rows)

    def attempt(seed: int, end: float) -> bool:
        found = so.differential_evolution(
            lambda x: values(x)[:, 0],
            so.Bounds(native.low, native.high),
            constraints=so.NonlinearConstraint(lambda x: native.sides(values(x)).T, -np.inf, 0),
            callback=lambda x, convergence: native.solved(x) or time.perf_counter() > end,
            popsize=max(5, 50 // len(native.low)),
            vectorized=True,
            updating="deferred",
            polish=False,
            tol=1e-9,
            rng=seed,
        )
        return native.solved(found.x)

    return repeat(attempt, seconds)


def pymoo_problem(native: Native):
    from pymoo.core.problem import Problem

    class Stated(Problem):
        def _evaluate(self, x, out, *_, **__):
            values = np.array([native.problem.fitness(point) for point in x])
            out["F"], out["G"] = values[:, 0], native.sides(values)

    return Stated(n_var=len(native.low), n_ieq_constr=native.rows + native.n_eq, xl=native.low, xu=native.high)


def pymoo_de(name: str, seconds: float) -> tuple[int, float]:
    """DE with 50 members on the C++ functions, stopping at the target."""
    from pymoo.algorithms.soo.nonconvex.de import DE

    posed = pymoo_problem(native := Native(name))

    def attempt(seed: int, end: float) -> bool:
        search = DE(pop_size=50, CR=0.9).setup(posed, seed=seed)
        while search.has_next() and time.perf_counter() < end:
            search.next()
            if native.solved(search.opt[0].X):
                return True
        return False

    return repeat(attempt, seconds)


class Evox:
    """EvoX's DE, vmapped over runs and compiled, on the same torch functions with feasibility rules."""

    def __init__(self, name: str, runs: int, members: int, compiled: bool = True) -> None:
        import evox
        from evox.algorithms import DE
        from evox.workflows import StdWorkflow

        problem = torchmica.get_problem(name)

        functions = {each.name: each.function for each in problem.statements}

        def fitness(x: torch.Tensor) -> torch.Tensor:
            g, h = (functions[part](x) if part in functions else x[:0] for part in ("ineq", "eq"))
            g, h = (torch.stack(rows) if isinstance(rows, list) else rows for rows in (g, h))
            violation = torch.cat([g, h.abs() - BAND]).clamp(min=0).sum()
            return torch.where(violation > 0, 1e8 * (1 + violation), functions["fun"](x)).nan_to_num(1e300)

        class Stated(evox.core.Problem):
            def evaluate(self, population: torch.Tensor) -> torch.Tensor:
                return torch.vmap(fitness)(population)

        torch.manual_seed(0)
        torch.set_default_dtype(torch.float64)
        flows = [StdWorkflow(DE(members, *problem.bounds.T.contiguous()), Stated()) for _ in range(runs)]
        for flow in flows:
            flow.init_step()
        parameters, buffers = torch.func.stack_module_state(flows)
        self.state, self.target = parameters | buffers, problem.optimum + SUCCESS
        self.step = evox.vmap(evox.use_state(flows[0].step), randomness="different")
        # Without fullgraph, one graph break under vmap would leave the whole step eager, and say nothing.
        self.step = evox.compile(self.step, fullgraph=True) if compiled else self.step
        torch.compiler.reset()
        start = time.perf_counter()
        self.advance(3)
        self.compile_seconds = time.perf_counter() - start
        torch.set_default_dtype(torch.float32)

    @torch.no_grad()
    def advance(self, generations: int) -> None:
        before = torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        for _ in range(generations):
            self.state = self.step(self.state)
        torch.set_default_dtype(before)


def evox_de(name: str, seconds: float) -> tuple[int, float]:
    """30 runs of 50 members, stopped at the moment that is best for them. Compilation is not counted."""
    search, start, best = Evox(name, 30, 50), time.perf_counter(), (0, seconds)
    while (elapsed := time.perf_counter() - start) < seconds and best[0] < 30:
        search.advance(10)
        successes = int((search.state["algorithm.fit"].amin(1) <= search.target).sum())
        elapsed = time.perf_counter() - start
        best = max(best, (successes, elapsed), key=lambda pair: pair[0] / pair[1])
    return best


PEERS = {"SLSQP": slsqp, "pygmo sade": pygmo_sade, "SciPy DE": scipy_de, "pymoo DE": pymoo_de, "EvoX DE": evox_de}
