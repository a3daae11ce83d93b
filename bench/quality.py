"""How often the methods find the optimum: python bench/quality.py COMMAND."""

import sys

import cyclopts
import torch
from common import PAPER, evaluations, geometric_mean, report, stated

import torchmica
from torchmica.studies.paper import successes
from torchmica.studies.sample import SUCCESS

app = cyclopts.App()


@app.command
def cec(seed: int = 2006, runs: int = 25, budget: int = 500_000) -> None:
    """The CEC 2006 protocol: stop at the target, or at the budget."""
    rows, costs = [], []
    for name in torchmica.list_problems("cec2006"):
        problem = torchmica.get_problem(name)
        target = None if problem.optimum is None else problem.optimum + SUCCESS
        result = torchmica.minimize(problem, runs=runs, seed=seed, target=target, max_evals=budget)
        solved, spent = int(successes(problem, result).sum()), evaluations(problem, result)
        cost = float(spent.sum()) / solved if solved else None
        if name not in ("g20", "g22"):
            costs.append(cost or float("inf"))
        best = f"{result.fun:.10g}" if result.success else f"none; violation {result.violation:.3g}"
        counts = [f"{int(result.runs.feasible.sum())}/{runs}", f"{solved}/{runs}"]
        rows.append([name, *counts, f"{cost:,.0f}" if cost else "-", f"{spent.max():,.0f}", best])
        print(*rows[-1], file=sys.stderr)
    header = ["problem", "feasible", "optimal", "evaluations an optimum", "most in a run", "best f"]
    report("CEC 2006", header, rows, f"Geometric mean without g20 and g22: {geometric_mean(costs):,.0f}.")


def disguised(problem: torchmica.Problem, seed: int) -> tuple[torchmica.Problem, float]:
    """The problem with its variables shuffled, and each variable, constraint and f in other units; also f's unit."""
    generator = torch.Generator().manual_seed(seed)
    _, g, h = problem.evaluate(problem.solution)

    def units(count: int) -> torch.Tensor:
        return 10 ** (6 * torch.rand(count, generator=generator, dtype=torch.float64) - 3)

    order, of_x, of_g = torch.randperm(problem.n, generator=generator), units(problem.n), units(len(g))
    of_f, of_h = units(2).tolist()  # equalities share a unit, as they share eq_tol

    def rescale(name: str, unit: torch.Tensor | float):
        return lambda y: unit * stated(problem, name, (y / of_x)[order])

    bounds = problem.bounds[order.argsort()] * of_x[:, None]
    statement = {"ineq": rescale("ineq", of_g) if len(g) else None, "eq": rescale("eq", of_h) if len(h) else None}
    return torchmica.Problem(rescale("fun", of_f), bounds, **statement, eq_tol=of_h * problem.eq_tol, ineq_tol=0), of_f


@app.command
def rescaled(seed: int = 7, runs: int = 30) -> None:
    """g01 to g13 in other units and another order, stopped by the method's own rule."""
    rows = []
    for number, name in enumerate(PAPER):
        original = torchmica.get_problem(name)
        problem, unit = disguised(original, seed + number)
        result = torchmica.minimize(problem, runs=runs, seed=seed)
        solved = result.runs.feasible & (result.runs.fun / unit <= original.optimum + SUCCESS)
        rows.append([name, f"{int(solved.sum())}/{runs}", f"{evaluations(problem, result).mean():,.0f}"])
        print(*rows[-1], file=sys.stderr)
    report("Shuffled and rescaled", ["problem", "optimal", "evaluations a run"], rows)


@app.command
def engineering(seed: int = 7, runs: int = 30) -> None:
    """The engineering suite, stopped by the method's own rule."""
    rows = []
    for name in torchmica.list_problems("engineering"):
        problem = torchmica.get_problem(name)
        result = torchmica.minimize(problem, runs=runs, seed=seed)
        error = (result.runs.fun / problem.optimum - 1).abs().max()
        solved = int(successes(problem, result).sum())
        rows.append([name, f"{solved}/{runs}", f"{error:.0e}", f"{evaluations(problem, result).mean():,.0f}"])
        print(*rows[-1], file=sys.stderr)
    report("Engineering", ["problem", "optimal", "worst relative error", "evaluations a run"], rows)


@app.command
def float32(seed: int = 7, runs: int = 10) -> None:
    """g01 to g13 in float32, stopping within 1e-5 of the optimum, relatively."""
    rows = []
    for name in PAPER:
        problem = torchmica.get_problem(name)
        target = problem.optimum + 1e-5 * abs(problem.optimum)
        settings = {"runs": runs, "seed": seed, "target": target, "max_cycles": 200}
        single, double = (torchmica.minimize(problem, dtype=dtype, **settings) for dtype in ("float32", "float64"))
        error = ((single.runs.fun.double() - problem.optimum) / abs(problem.optimum)).max()
        ratio = single.info["seconds"] / double.info["seconds"]
        rows.append([name, f"{int(single.runs.feasible.sum())}/{runs}", f"{error:.0e}", f"{ratio:.1f}"])
        print(*rows[-1], file=sys.stderr)
    report("float32", ["problem", "feasible", "worst relative error", "time over float64's"], rows)


@app.command
def readings(seed: int = 7, runs: int = 10) -> None:
    """`mica` under other readings of the paper: of formula (13), and of Step 6."""
    methods = {
        "as published": torchmica.Mica(),
        "keep_feasible": torchmica.Mica(keep_feasible=True),
        "reform": torchmica.Mica(reform=True),
    }
    rows, totals = [], dict.fromkeys(methods, 0)
    for name in PAPER:
        problem = torchmica.get_problem(name)
        rows.append([name])
        for label, method in methods.items():
            result = torchmica.minimize(problem, method=method, runs=runs, seed=seed)
            values, solved = result.runs.fun[result.runs.feasible], int(successes(problem, result).sum())
            rows[-1].append(f"{solved} ({values.median():.6g})" if len(values) else "0")
            totals[label] += solved
    rows.append(["all", *map(str, totals.values())])
    report(f"Optimal runs of {runs} (median f of the feasible ones)", ["problem", *methods], rows)


if __name__ == "__main__":
    app()
