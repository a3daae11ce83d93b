"""Each engine on each device that is present, against the tensor engine on the CPU and against known optima."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from ..base.names import first_line
from ..methods.base import Method
from ..methods.default.mica_sqp import MicaSqp
from ..methods.ica import Ica
from ..methods.mica import Mica
from ..solve import minimize
from ..suites import get_problem

RUNS, CYCLES = 8, 2  # over more cycles, rounding would part the engines
METHODS = (MicaSqp(), Mica(countries=70, empires=5), Ica(countries=70, empires=5))
COMPARED = "g09"
SOLVED = ("g02", "g05", "g07", "pressure_vessel")  # many basins, equalities, a convex one, and integers
SOLVE_CYCLES = 400
AGREEMENT, NEAR = {"float64": 1e-5, "float32": 1e-2}, {"float64": 1e-6, "float32": 1e-3}  # both relative


class Finding(NamedTuple):
    device: str
    engine: str
    subject: str
    passed: bool
    detail: str


def devices() -> list[str]:
    return ["cpu", *[f"cuda:{k}" for k in range(torch.cuda.device_count())], *["mps"] * torch.mps.is_available()]


def check_all() -> Iterator[Finding]:
    """A warning or an error is a finding too, since a fallback shows as one."""
    for device in devices():
        dtype = "float32" if device == "mps" else "float64"
        for engine in ("tensor",) if device == "mps" else ("tensor", "core"):
            settings = {"device": device, "dtype": dtype, "compile": engine == "core"}
            subjects: list[Any] = [*METHODS] * ((device, engine) != ("cpu", "tensor"))
            for subject in [*subjects, *(SOLVED if engine == "core" else SOLVED[1:3])]:
                name = f"{subject.name} agrees" if isinstance(subject, Method) else f"{subject} is solved"
                try:
                    with warnings.catch_warnings(action="error", category=RuntimeWarning):
                        passed, detail = (_agrees if isinstance(subject, Method) else _solves)(subject, settings)
                except Exception as error:
                    passed, detail = False, f"{type(error).__name__}: {first_line(error, longest=1000)}"
                yield Finding(device, engine, name, passed, detail)


def _agrees(method: Method, settings: dict[str, Any]) -> tuple[bool, str]:
    """Whether the median run agrees. Rounding may break a tie in another run."""

    def last_countries(**chosen: Any) -> torch.Tensor:
        frames: list[Any] = []
        minimize(get_problem(COMPARED), method=method, max_cycles=CYCLES, callback=frames.append, **common | chosen)
        return torch.cat([frames[-1].countries, frames[-1].x[:, None]], dim=1).cpu().flatten(1)

    common: dict[str, Any] = {"runs": RUNS, "seed": 0, "progress": False} | settings
    found, expected = last_countries(), last_countries(device="cpu", compile=False)
    error = float(((found - expected).abs().amax(1) / expected.abs().amax(1)).median())
    return error <= AGREEMENT[settings["dtype"]], f"differs by {error:.0e}"


def _solves(name: str, settings: dict[str, Any]) -> tuple[bool, str]:
    problem = get_problem(name)
    assert problem.optimum is not None
    target = problem.optimum + NEAR[settings["dtype"]] * abs(problem.optimum)
    result = minimize(problem, runs=RUNS, seed=0, target=target, max_cycles=SOLVE_CYCLES, progress=False, **settings)
    reached = int((result.runs.feasible & (result.runs.fun <= target)).sum())
    return 2 * reached > RUNS, f"by {reached} of {RUNS} runs, in {result.info['seconds']:.2g} s"
