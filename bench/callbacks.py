"""Networks and Gaussian processes, which are called back: the time to SLSQP's value, and the solver's share.

python bench/callbacks.py [--seed K] [NAME ...]
"""

import argparse
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from common import report
from scipy import optimize
from torch import Tensor, nn

import torchmica

STARTS, CYCLES, MOST_SECONDS = 10, 20, 20
ACCURACY = 1e-5  # of the target, relatively


class Job(NamedTuple):
    fun: Callable[[Tensor], Tensor]
    n: int  # variables, each in [-1, 1]
    ineq: Callable[[Tensor], Tensor] | None = None
    dtype: torch.dtype = torch.float64


def response(x: Tensor) -> Tensor:
    return ((x - 0.2).square() + 0.3 * (4 * x + x.roll(1, -1)).cos()).sum(-1)


def network(sizes: list[int], activation: type[nn.Module], dtype: torch.dtype = torch.float64) -> Job:
    """A surrogate of the response, within a ball."""
    layers = [part for pair in itertools.pairwise(sizes) for part in (nn.Linear(*pair), activation())]
    net, x = nn.Sequential(*layers, nn.Linear(sizes[-1], 1)), 2 * torch.rand(256, sizes[0]) - 1
    adam = torch.optim.Adam(net.parameters(), 3e-3)
    for _ in range(100):
        adam.zero_grad()
        (net(x)[:, 0] - response(x)).square().mean().backward()
        adam.step()
    net.to(dtype).eval()
    return Job(lambda x: net(x)[0], sizes[0], lambda x: (x + 0.1).square().sum() - 0.1 * len(x), dtype)


def matern(a: Tensor, b: Tensor) -> Tensor:
    distance = (5 * (a[:, None] - b).square().sum(-1) + 1e-12).sqrt()
    return (1 + distance + distance**2 / 3) * (-distance).exp()


def improvement(count: int, n: int) -> Job:
    """The expected improvement on so many observations."""
    seen = 2 * torch.rand(count, n, dtype=torch.float64) - 1
    y = response(seen) - response(seen).mean()
    root = torch.linalg.cholesky(matern(seen, seen) + 1e-4 * torch.eye(count))
    weights = torch.cholesky_solve(y[:, None], root)[:, 0]

    def loss(x: Tensor) -> Tensor:
        k = matern(seen, x[None])
        spread = (1 - torch.linalg.solve_triangular(root, k, upper=False).square().sum()).sqrt()
        z = (y.min() - k[:, 0] @ weights) / spread
        return -spread * (z * torch.special.ndtr(z) + (-0.5 * z * z).exp() / (2 * torch.pi) ** 0.5)

    return Job(loss, n)


def likelihood(count: int, n: int) -> Job:
    """The lengths, the height and the noise of a Gaussian process, by their logarithms."""
    seen = 2 * torch.rand(count, n, dtype=torch.float64) - 1
    y = response(seen) - response(seen).mean() + 0.1 * torch.randn(count)

    def loss(p: Tensor) -> Tensor:
        z, noise = seen * (2 * p[:n]).exp(), (4 * p[-1] - 4).exp() * torch.eye(count, dtype=p.dtype)
        root = torch.linalg.cholesky((3 * p[n]).exp() * matern(z, z) + noise)
        return 0.5 * y @ torch.cholesky_solve(y[:, None], root)[:, 0] + root.diagonal().log().sum()

    return Job(loss, n + 2)


JOBS: dict[str, Callable[[], Job]] = {
    "relu": lambda: network([8, 192, 192], nn.ReLU),
    "relu_float32": lambda: network([8, 192, 192], nn.ReLU, torch.float32),
    "relu_30": lambda: network([30, 128, 128, 128], nn.LeakyReLU),
    "wide_gelu": lambda: network([12, 1024, 1024], nn.GELU, torch.float32),
    "improvement": lambda: improvement(300, 5),
    "likelihood": lambda: likelihood(150, 4),
}


def by_slsqp(job: Job) -> float:
    """The least feasible value that it meets from random starts, with autograd's derivatives."""

    def with_slope(function: Callable[[Tensor], Tensor], x: Any) -> tuple[float, Any]:
        value = function(point := torch.tensor(x, dtype=job.dtype, requires_grad=True))
        return value.item(), torch.autograd.grad(value, point)[0].double().numpy()

    ineq = job.ineq or (lambda x: 0 * x[0] - 1)
    room = {
        "type": "ineq",
        "fun": lambda x: -ineq(torch.tensor(x)).item(),
        "jac": lambda x: -with_slope(ineq, x)[1],
    }
    options = {"jac": True, "bounds": [(-1, 1)] * job.n, "constraints": [room] if job.ineq else [], "tol": 1e-10}
    starts = np.random.default_rng(0).uniform(-1, 1, (STARTS, job.n))
    seen: list[tuple[float, Any]] = []

    def objective(x: Any) -> tuple[float, Any]:
        value, slope = with_slope(job.fun, x)
        seen.append((value, x.copy()))
        return value, slope

    for x in starts:
        optimize.minimize(objective, x, method="SLSQP", **options)
    return next(f for f, x in sorted(seen, key=lambda each: each[0]) if ineq(torch.tensor(x)) < 1e-7)


def measure(job: Job) -> list[str]:
    start = time.process_time()
    best = by_slsqp(job)
    theirs, start = time.process_time() - start, time.process_time()
    problem = torchmica.Problem(job.fun, [(-1, 1)] * job.n, ineq=job.ineq)
    result = torchmica.minimize(problem, seed=0, target=best + ACCURACY * abs(best), max_time=MOST_SECONDS)
    ours = time.process_time() - start
    ratio = f"{theirs / ours:.1f}x" if result.status == torchmica.Status.TARGET else "missed"
    longer = torchmica.minimize(problem, seed=0, max_cycles=CYCLES)
    return [f"{theirs:.2f}", f"{ours:.2f}", ratio, *(f"{each.info['solver_share']:.0%}" for each in (result, longer))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(JOBS), help=" ".join(JOBS))
    parser.add_argument("--seed", type=int, default=0, help="of the data")
    args, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    for name in args.names:
        torch.manual_seed(args.seed)
        rows.append([name, *measure(JOBS[name]())])
    header = ["job", "SLSQP's seconds", "torchmica's", "ratio", "solver's share", f"in {CYCLES} cycles"]
    report("Functions that are called back", header, rows, f"CPU seconds to the best of {STARTS} starts of SLSQP.")


if __name__ == "__main__":
    main()
