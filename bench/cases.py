"""Problems as SciPy's users write them, beside SciPy: python bench/cases.py [CASE ...].

Each solver makes its first call in a new process, with defaults. SciPy's `minimize` starts at the same `x0`.
"""

import statistics
import time
import warnings
from pathlib import Path

import cyclopts
import numpy as np
import pandas as pd
import scipy.optimize as so
from cold import first_call
from common import report

import torchmica.scipy

CASES = {}


def case(optimum: float | None):
    """A case gives the arguments of `minimize`."""
    return lambda make: CASES.setdefault(make.__name__, (make, optimum))


@case(-2.0)
def numpys_std():
    rule = {"type": "ineq", "fun": lambda x: 1 - x.std()}
    return {"fun": lambda x: x[0] - x[1], "x0": [0.5, 1], "bounds": [(-5, 5)] * 2, "constraints": rule}


@case(-2.0)
def value_and_gradient():
    rule = {"type": "ineq", "fun": lambda x: 2 - x @ x, "jac": lambda x: -2 * x}
    return {"fun": lambda x: (-x[0] - x[1], -np.ones(2)), "jac": True, "x0": [0, 0], "constraints": rule}


@case(0.0)
def matrix():
    return {"fun": lambda x: ((x.reshape(2, 2) - np.eye(2)) ** 2).sum(), "x0": np.zeros(4)}


@case(0.0)
def one_bound_and_args():
    return {"fun": lambda x, a: np.sum((x - a) ** 2), "x0": [5, 6, 7], "args": (1,), "bounds": [(0, 10)]}


@case(-3 * np.log(1 / 3))
def keep_feasible():
    rule = so.LinearConstraint([[1, 1]], ub=1, keep_feasible=True)
    fun = lambda x: -np.log(1 - x.sum()) - np.log(x).sum()  # noqa: E731
    return {"fun": fun, "x0": [0.1, 0.2], "bounds": [(0, 1)] * 2, "constraints": rule, "method": "trust-constr"}


@case(4.51585e-5)
def minimax_fit():
    t = np.linspace(-1, 1, 101)
    return {"fun": lambda c: np.max(np.abs(np.polyval(c, t) - np.exp(t))), "x0": np.zeros(6), "bounds": [(-2, 2)] * 6}


@case(0.0)
def tiny_and_unbounded():
    table = pd.DataFrame({"t": np.linspace(1e-7, 9e-7, 8)})
    model = lambda p: (p[0] + p[1] * np.log10(table.t)) * (table.t - p[2]) / table.t  # noqa: E731
    table["y"] = model([1.5, 0.18, 4e-8])
    return {"fun": lambda p: ((model(p) - table.y) ** 2).sum(), "x0": [1, 2, 3]}


@case(0.0)
def bowl():
    return {"fun": lambda x: np.sum((x - 1) ** 2), "x0": np.zeros(4), "bounds": [(-2, 2)] * 4}


@case(None)
def portfolio():
    """The least variance of 200 assets for a given return, long only."""
    random = np.random.default_rng(0)
    returns = random.normal(size=(750, 5)) @ random.normal(0.6, 0.5, (5, 200)) / 2 + random.normal(size=(750, 200))
    returns = pd.DataFrame(0.01 * returns + random.normal(4e-4, 3e-4, 200))
    mean, covariance = 252 * returns.mean(), 252 * returns.cov()
    rules = [{"type": "eq", "fun": lambda w: np.sum(w) - 1}, {"type": "ineq", "fun": lambda w: np.dot(mean, w) - 0.25}]
    fun = lambda w: np.sqrt(np.dot(w.T, np.dot(covariance, w)))  # noqa: E731
    return {"fun": fun, "x0": np.full(200, 1 / 200), "bounds": [(0, 1)] * 200, "constraints": rules}


def solve(name: str, solver: str) -> tuple[float, float]:
    """The seconds and the value."""
    arguments, minimize = CASES[name][0](), {"scipy": so, "torchmica": torchmica.scipy}[solver].minimize
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        value = float(minimize(**arguments).fun)
        return time.perf_counter() - start, value


def main(*names: str, processes: int = 5) -> None:
    rows, before = [], f"import sys; sys.path.append({str(Path(__file__).resolve().parent)!r}); import cases"
    for name in names or CASES:
        optimum = CASES[name][1]
        rows.append([name.replace("_", " "), "" if optimum is None else f"{optimum:.6g}"])
        for solver in ("scipy", "torchmica"):
            found = [first_call("", before, f"cases.solve({name!r}, {solver!r})")[1] for _ in range(processes)]
            seconds, values = zip(*found, strict=True)
            rows[-1] += [f"{max(values):.6g}", f"{1e3 * statistics.median(seconds):,.0f}"]
    header = ["case", "optimum", "SciPy's f", "ms", "torchmica's f", "ms"]
    report("First calls", header, rows, f"The worst f and the median time of {processes} processes.")


if __name__ == "__main__":
    cyclopts.run(main)
