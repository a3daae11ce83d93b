"""AMPL's solver protocol: `torchmica stub -AMPL` reads stub.nl and writes stub.sol."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..base.status import Status
from ..base.system.storage import replace_file
from ..base.version import VERSION
from ..driver.settings import AtMost
from ..model.statement.constraints import read_rows
from ..nl.header import open_file
from ..nl.model import Model
from ..nl.solution import solution_text
from ..problem import Problem, problem_of_model
from ..report.text import printable
from ..result import Result
from ..solve import minimize
from .ampl_options import LIMITS, SETTINGS, TOLERANCES, USAGE, Want, read_command, read_options

# AMPL's solve_result_num.
SOLVED, INFEASIBLE, UNBOUNDED, LIMIT, LIMIT_WITHOUT_POINT, FAILURE = 0, 200, 300, 400, 470, 500
CODES = {Status.INFEASIBLE: INFEASIBLE, Status.UNBOUNDED: UNBOUNDED, Status.NOT_FINITE: FAILURE, Status.ERROR: FAILURE}
# In the words of AMPL's own solvers. JuMP takes the point only if the message says "time limit, feasible solution".
LIMIT_NAMES = {
    Status.MAX_TIME: "time limit",
    Status.MAX_CYCLES: "iteration limit",
    Status.MAX_EVALS: "work limit",
    Status.INTERRUPTED: "interrupted",
}


class Reply(NamedTuple):
    message: str
    code: int
    x: Sequence[float] = ()
    duals: Sequence[float] = ()
    model: Model | None = None


def answer(arguments: Sequence[str]) -> None:
    """A client learns of a failure only from the .sol file, so it is written whenever the header can be read."""
    command, started = read_command(arguments), time.monotonic()
    if command.asks_for_help:
        print(USAGE)
        return
    options: dict[str, Any] = {}
    try:
        options = read_options(command.words)
        reply = _solve(command.model, options, started)
    except Exception as error:
        if Want.FILE not in command.wants:
            raise
        reply = Reply(f"failure: {str(error) or type(error).__name__}", FAILURE)
    message = f"torchmica {VERSION}: {reply.message}"
    if Want.FILE in command.wants:
        header = reply.model.header if reply.model else open_file(command.model)[0]
        objective = reply.model.chosen_objective if reply.model else 0
        text = solution_text(header, message, reply.duals, reply.x, reply.code, objective)
        replace_file(command.solution, text.encode("ascii", "backslashreplace"))
    if Want.SILENCE not in command.wants:
        print(printable(message))
    if reply.model and Want.VARIABLES in command.wants:
        _show("variable", "value", reply.model.variable_names, "_svar", reply.x)
    if reply.model and Want.DUALS in command.wants:
        _show("constraint", "dual value", reply.model.constraint_names, "_scon", reply.duals)
    if options.get("timing"):
        print(f"Total time: {time.monotonic() - started:.3f} s")


def _solve(path: Path, options: dict[str, Any], started: float) -> Reply:
    number = options.get("objno", 1)
    model = Model(path, objective=number - 1)
    if not 0 <= number <= max(model.header.objectives, 1):
        raise ValueError(f"objno must be between 0 and {model.header.objectives}, but got {number}")
    if conflict := model.conflict():
        return Reply(conflict, INFEASIBLE, model=model)
    problem = problem_of_model(model, **{name: options[name] for name in TOLERANCES if name in options})
    settings = {name: options[name] for name in SETTINGS if name in options}
    if (seconds := options.get("max_time", 0)) > 0:
        settings["max_time"] = max(seconds - (time.monotonic() - started), seconds / 2)
    # These limits leave the own rule on, as AMPL's users expect.
    settings |= {name: AtMost(settings[name]) if settings[name] != math.inf else None for name in LIMITS & {*settings}}
    result = minimize(problem, **settings)
    message = f"{result.message} Objective {result.fun:.12g}."
    if limit := LIMIT_NAMES.get(result.status):
        message = f"{limit}, {'feasible solution' if result.success else 'without a feasible solution'}. {message}"
    x = result.x.tolist() if math.isfinite(result.fun) else []
    return Reply(message, _code(result), x, _duals(problem, model, result), model)


def _show(kind: str, title: str, names: list[str] | None, generic: str, values: Sequence[float]) -> None:
    names = names or [f"{generic}[{index + 1}]" for index in range(len(values))]
    if values:
        width = max(map(len, [kind, *names]))
        print(f"\n{kind:{width}}  {title}")
        for name, value in zip(names, values, strict=True):
            print(f"{printable(name):{width}}  {value!r}")


def _code(result: Result) -> int:
    if result.status in (Status.CONVERGED, Status.TARGET):
        return SOLVED if result.success else FAILURE
    return CODES.get(result.status, LIMIT if result.success else LIMIT_WITHOUT_POINT)


def _duals(problem: Problem, model: Model, result: Result) -> list[float]:
    """The duals in AMPL's signs: how the optimum changes with each constraint's limit."""
    duals, multipliers = (
        [0.0] * model.header.constraints,
        [*result.multipliers.ineq.tolist(), *result.multipliers.eq.tolist()],
    )
    ineq, eq = read_rows(problem.statements[1:], [len(duals)] if duals else [])
    for row, multiplier in zip([*ineq, *eq], multipliers, strict=True):
        duals[row.output - 1] += row.sign * multiplier * (1 if problem.maximize else -1)
    return duals if result.success and all(map(math.isfinite, duals)) else []
