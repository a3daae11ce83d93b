"""AMPL's solver protocol: `torchmica stub -AMPL` reads stub.nl and writes stub.sol."""

import math
import os
import shlex
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..adapt.constraints import read_rows
from ..base.names import unknown
from ..base.status import Status
from ..base.storage import replace_file
from ..base.version import VERSION
from ..driver.settings import AtMost
from ..nl.model import Model
from ..nl.solution import solution_text
from ..problem import Problem, problem_of_model
from ..report.text import printable
from ..result import Result
from ..solve import minimize

LIMITS = ("max_cycles", "max_evals", "max_time")  # which leave the own rule on, as AMPL's users expect
TOLERANCES = ("eq_tol", "ineq_tol")
OPTIONS = {"method": str, "checkpoint": str, "runs": int, "seed": int, "threads": int, "target": float}
OPTIONS |= dict.fromkeys([*LIMITS, *TOLERANCES], float)
# AMPL's solve_result_num.
SOLVED, INFEASIBLE, UNBOUNDED, LIMIT, LIMIT_WITHOUT_POINT, FAILURE = 0, 200, 300, 400, 470, 500
CODES = {Status.INFEASIBLE: INFEASIBLE, Status.UNBOUNDED: UNBOUNDED, Status.NOT_FINITE: FAILURE, Status.ERROR: FAILURE}


def answer(arguments: Sequence[str]) -> None:
    """The `arguments` are the stub and any options, which follow those in the variable `torchmica_options`."""
    if not arguments:
        raise ValueError("-AMPL needs a file: torchmica STUB -AMPL [OPTION=VALUE ...]")
    stub, started = arguments[0].removesuffix(".nl"), time.monotonic()
    settings = _read_options([*shlex.split(os.environ.get("torchmica_options", "")), *arguments[1:]])  # noqa: SIM112
    model = Model(Path(f"{stub}.nl"))
    if conflict := model.conflict():
        message, text = conflict, solution_text(model.header, f"torchmica {VERSION}: {conflict}", [], [], INFEASIBLE)
    else:
        problem = problem_of_model(model, **{name: settings.pop(name) for name in TOLERANCES if name in settings})
        if (seconds := settings.get("max_time", 0)) > 0:
            settings["max_time"] = AtMost(max(seconds - (time.monotonic() - started), seconds / 2))
        result = minimize(problem, **settings)
        message = f"{result.message} Objective {result.fun:.12g}."
        x = result.x.tolist() if math.isfinite(result.fun) else []
        text = solution_text(
            model.header, f"torchmica {VERSION}: {message}", _duals(problem, model, result), x, _code(result)
        )
    replace_file(Path(f"{stub}.sol"), text.encode("ascii", "backslashreplace"))
    print(f"torchmica {VERSION}: {printable(message)}")


def _read_options(words: list[str]) -> dict[str, Any]:
    """AMPL takes `name=value` and `name value` alike."""
    parts, settings = iter(part for word in words for part in word.split("=", 1) if part), dict[str, Any]()
    for name in parts:
        if name not in OPTIONS:
            raise ValueError(unknown("option", name, OPTIONS))
        value = next(parts, "").strip('"')
        try:
            settings[name] = AtMost(value) if name in LIMITS else OPTIONS[name](value)
        except ValueError:
            raise ValueError(f"the option {name} needs a number, but got {value!r}") from None
    return settings


def _code(result: Result) -> int:
    if result.status in (Status.CONVERGED, Status.TARGET):
        return SOLVED if result.success else FAILURE
    return CODES.get(result.status, LIMIT if result.success else LIMIT_WITHOUT_POINT)


def _duals(problem: Problem, model: Model, result: Result) -> list[float]:
    """In AMPL's signs: how the optimum changes with each constraint's limit."""
    duals, multipliers = (
        [0.0] * model.header.constraints,
        [*result.multipliers.ineq.tolist(), *result.multipliers.eq.tolist()],
    )
    ineq, eq = read_rows(problem.statements[1:], [len(duals)] if duals else [])
    for row, multiplier in zip([*ineq, *eq], multipliers, strict=True):
        duals[row.output - 1] += row.sign * multiplier * (1 if problem.maximize else -1)
    return duals if result.success and all(map(math.isfinite, duals)) else []
