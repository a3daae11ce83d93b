"""How time and memory grow, and what a busy machine does to them: python bench/scaling.py COMMAND."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cyclopts
import numpy as np
import scipy.optimize as so
import torch
from common import report
from torch.utils._python_dispatch import TorchDispatchMode

from torchmica import Mica, Problem, Status, get_problem
from torchmica.base.records import apply
from torchmica.base.rng import Key
from torchmica.driver.plan import with_searches
from torchmica.methods.registry import get_method
from torchmica.model.probing.probe import probe
from torchmica.studies.throughput import timed

app = cyclopts.App()
ENGINES = {False: "tensor", "auto": "core"}


def megabytes(peak: float | None) -> str:
    return "-" if peak is None else f"{peak / 1e6:,.0f}"


@app.command
def batch() -> None:
    """`mica` on g02, over runs and countries."""
    rows, problem = [], get_problem("g02")
    for runs, countries in ((30, 500), (300, 500), (30, 5000)):
        rows.append([f"{runs:,}", f"{countries:,}"])
        for compiled in ENGINES:
            settings = {"method": Mica(countries=countries), "compile": compiled, "seed": 0, "threads": 1}
            timed(problem, max_cycles=1, **settings)
            solves = [timed(problem, runs=runs, max_cycles=10, **settings) for _ in range(5 if compiled else 1)]
            _, seconds, peak = min(solves, key=lambda solve: solve[1])
            rows[-1] += [f"{seconds:.2g}", megabytes(peak)]
    header = ["runs", "countries", "tensor engine: seconds", "peak MB", "core: seconds", "peak MB"]
    report("Ten cycles of mica on g02", header, rows)


@app.command
def variables(seeds: int = 3) -> None:
    """The default method on the hanging chain, to within 1e-6 of its optimum."""
    rows = []
    for n in (200, 2000, 20_000):
        problem = get_problem("hanging_chain", n=n)
        solves = [timed(problem, seed=seed, target=problem.optimum + 1e-6, max_time=60) for seed in range(seeds)]
        results, seconds, peaks = zip(*solves, strict=True)
        reached = sum(result.status == Status.TARGET for result in results)
        rows.append([f"{n:,}", f"{reached}/{seeds}", f"{statistics.median(seconds):.2g}", megabytes(peaks[-1])])
    report("The hanging chain", ["n", "optimal", "seconds", "peak MB"], rows, "The median time.")


@app.command
def busy() -> None:
    """The slowdown when another process holds a core."""
    rows = []
    for method, cycles in (("mica", 100), ("mica-sqp", 60)):
        settings = {"method": method, "runs": 30, "seed": 0, "max_cycles": cycles}
        one = statistics.median(timed(get_problem("g07"), threads=1, **settings)[1] for _ in range(5))
        alone = statistics.median(timed(get_problem("g07"), **settings)[1] for _ in range(5))
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as hog:
            try:
                beside = statistics.median(timed(get_problem("g07"), **settings)[1] for _ in range(5))
            finally:
                hog.kill()
        rows.append([method, str(torch.get_num_threads()), f"{one / alone:.1f}x", f"{beside / alone:.1f}x"])
    report("Threads, and a busy process", ["method", "threads", "gain over one", "slowdown beside it"], rows)


def unrecordable(problem: Problem) -> Problem:
    """The same problem, with an objective that counts its calls."""
    (fun, ineq), calls = (statement.function for statement in problem.statements), []
    return Problem(lambda x: calls.append(None) or fun(x), problem.bounds, ineq=ineq)


@app.command
def callbacks() -> None:
    """Functions that have no tape: the core calling them back, against the tensor engine."""
    torch.manual_seed(0)
    layers = [torch.nn.Linear(10, 256), torch.nn.Tanh(), torch.nn.Linear(256, 256), torch.nn.Tanh()]
    network = torch.nn.Sequential(*layers, torch.nn.Linear(256, 1))
    cases = {
        "g07, 1 run": (unrecordable(get_problem("g07")), "mica-sqp", 1, 30),
        "g07, 300 runs": (unrecordable(get_problem("g07")), "mica-sqp", 300, 12),
        "g07 by mica, 1 run": (unrecordable(get_problem("g07")), "mica", 1, 30),
        "g07 by mica, 30 runs": (unrecordable(get_problem("g07")), "mica", 30, 10),
        "a network of 69,000 weights": (Problem(network, [(-1, 1)] * 10, batched=True), "mica-sqp", 1, 30),
        "a chain of 200 variables": (unrecordable(get_problem("hanging_chain", n=200)), "mica-sqp", 1, 20),
        "a chain of 1,000 variables": (unrecordable(get_problem("hanging_chain", n=1000)), "mica-sqp", 1, 2),
    }
    rows = []
    for label, (problem, method, runs, cycles) in cases.items():
        settings = {"method": method, "runs": runs, "max_cycles": cycles, "seed": 0}
        tensors, core = (min(timed(problem, compile=mode, **settings)[1] for _ in range(2)) for mode in ENGINES)
        rows.append([label, f"{tensors:.2g}", f"{core:.2g}", f"{tensors / core:.1f}x"])
    report("Seconds for the same cycles", ["problem", "tensor engine", "core", "ratio"], rows)


@app.command
def ranks(runs: int = 512) -> None:
    """One rank against two, on the default method."""
    solve = f"t.minimize(t.get_problem('g07'), runs={runs}, seed=0, max_cycles=18, distributed=True, compile=False)"
    script = f"import torchmica as t\nfor _ in range(2): r = {solve}\nprint(r.info['seconds'])\n"
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.py").write_text(script)
        for count in (1, 2):
            launch = ["-m", "torch.distributed.run", "--master-addr=127.0.0.1", f"--nproc-per-node={count}", "job.py"]
            output = subprocess.check_output([sys.executable, *launch], cwd=folder, text=True)
            rows.append([str(count), f"{max(map(float, output.split())):.1f}"])
    report(f"{runs} runs of g07", ["ranks", "seconds"], rows)


@app.command
def launches(name: str = "g07") -> None:
    """What a GPU would launch in a cycle: the operations that are not views, and the bytes that they move for a run."""
    rows = []
    for label in ("mica", "mica-sqp"):
        method, task = (
            get_method(label),
            with_searches(probe(get_problem(name), torch.float64, torch.device("cpu")).task),
        )
        state = method.start(Key.start(0, torch.arange(1)), task)
        state, task = (apply(lambda tensor: tensor.to("meta"), record) for record in (state, task))
        with torch.no_grad(), Count() as count:
            for stage in method.stages(task, 0):
                state = stage.update(state, task)
        rows.append([label, f"{count.operations:,}", f"{count.bytes / 1e6:.2g}"])
    report(f"One cycle on {name}", ["method", "operations", "MB"], rows)


class Count(TorchDispatchMode):
    operations = bytes = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if not operation.is_view:
            self.operations += 1
            self.bytes += sum(part.nbytes for part in (*args, result) if isinstance(part, torch.Tensor))
        return result


def wells(x, p):
    """Four wells, tilted by p."""
    return (x[0] ** 2 - 1) ** 2 + (x[1] ** 2 - 1) ** 2 + p[0] * x[0] + p[1] * x[1]


def disc(x, p):
    return x[0] ** 2 + x[1] ** 2 - p[2]


@app.command
def family(instances: int = 10_000, sample: int = 400, cycles: int = 18) -> None:
    """One call on a family, against a loop of SLSQP with exact gradients and enough starts to be right as often."""
    random = np.random.default_rng(0)
    params = random.uniform([-0.5, -0.5, 1.2], [0.5, 0.5, 2.5], (instances, 3))
    # By symmetry the optimum lies in the quadrant opposite to the tilt.
    optima = np.array([descend(-0.7 * np.sign(p[:2]), p) for p in params[:sample]])
    rows, statement = [], {"ineq": disc, "seed": 0, "max_cycles": cycles, "params": torch.tensor(params)}
    result, seconds, _ = timed(wells, [(-2, 2)] * 2, threads=1, **statement)
    share = np.mean(result.success[:sample].numpy() & (result.fun[:sample].numpy() <= optima + 1e-6))
    rows.append(["torchmica", f"{share:.1%}", f"{seconds:.1f}"])

    best, start, starts = np.full(sample, np.inf), time.perf_counter(), 0
    while np.mean(best <= optima + 1e-6) < share:
        best, starts = (np.minimum(best, [descend(random.uniform(-2, 2, 2), p) for p in params[:sample]]), starts + 1)
    theirs = (time.perf_counter() - start) * instances / sample
    rows.append([f"SLSQP, {starts} starts", f"{np.mean(best <= optima + 1e-6):.1%}", f"{theirs:.1f}"])
    note = f"{theirs / seconds:.0f}x faster. Shares and the loop's time are of {sample} instances."
    report(f"{instances:,} instances", ["solver", "optima found", "seconds"], rows, note)


def descend(start: np.ndarray, p: np.ndarray) -> float:
    rule = {"type": "ineq", "fun": lambda x: -disc(x, p), "jac": lambda x: -2 * x}
    slope = lambda x, p: 4 * x * (x**2 - 1) + p[:2]  # noqa: E731
    found = so.minimize(wells, start, (p,), "SLSQP", slope, bounds=[(-2, 2)] * 2, constraints=rule, tol=1e-9)
    return found.fun if disc(found.x, p) <= 1e-8 else np.inf


if __name__ == "__main__":
    app()
