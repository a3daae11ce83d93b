"""The search goes where SciPy would not, so a domain error there must not end the solve."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..base.arrays import Array
from ..base.domain import FirstError, each_part, guarded, guarded_batch, is_domain_error
from ..base.outputs import as_numbers, parts_of
from ..base.system.warning import warn
from ..model.calling.calls import Call
from ..model.statement.constraints import Linear, Statement
from ..model.tasks import task_without_rows, trial_points
from ..problem import Problem

TRIALS = 32  # without an x0, a function's error is raised only if it fails at so many points all over the box


class FirstCalls(NamedTuple):
    sizes: list[int]  # how many values each constraint has
    nfev: int  # calls of the objective that the solve will not count


@contextlib.contextmanager
def skipping_domain_errors(problem: Problem, has_x0: bool, has_workers: bool) -> Iterator[FirstCalls]:
    """Call each of the problem's functions until it works, and then guard it. One warning tells of all errors."""
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory()) if has_workers else None
        first = FirstError(Path(folder, "error") if folder else None)
        task = task_without_rows(problem, torch.float64, torch.device("cpu"))
        points = (task.x0[0, :1] if has_x0 else trial_points(task, TRIALS)[0]).numpy()
        x0 = points[0].tobytes() if has_x0 else b""
        found = [_guard(problem, statement, points, x0, first) for statement in problem.statements]
        statements, sizes, calls = map(list, zip(*found, strict=True))
        problem.statements = statements
        yield FirstCalls(sizes[1:], calls[0])
        if text := first.read():
            warn(
                f"{text}, which torchmica chose, as it searches more widely than SciPy. Every such point counted as "
                "not finite. Give bounds within which the functions are defined, to spare those calls.",
                RuntimeWarning,
            )


def _guard(
    problem: Problem, statement: Statement, points: Array, x0: bytes, first: FirstError
) -> tuple[Statement, int, int]:
    """The guarded statement, the number of its values, and the calls that the solve will not count."""
    name, function, jac = statement.name, statement.function, statement.jac
    if isinstance(function, Linear):
        return statement, len(function.matrix), 0
    if name == "fun" and problem.kept_region:
        points = points[[problem.kept_region.share(x) == 1 for x in points]]
    output, calls = _first_output(statement, points, problem.batched, first) if len(points) else (np.nan, 0)
    size = sum(np.size(part) for part in parts_of(output))
    if problem.batched:
        return statement._replace(function=guarded_batch(name, function, size, first)), size, calls
    if jac:
        slopes = np.empty((size, problem.n))
        jac = guarded(f"the jac of {name}", jac, (output, slopes) if statement.returns_jac else slopes, first, x0)
    is_reused = bool(x0 and calls)
    function = guarded(name, function, output, first, x0, at_x0=output if is_reused else None)
    return statement._replace(function=function, jac=jac), size, calls - is_reused


def _first_output(statement: Statement, points: Array, batched: bool, first: FirstError) -> tuple[Any, int]:
    """At the first of the `points` where the function works, with the calls that this took."""
    call = Call(statement.name, statement.function, statement.args, takes_arrays=True, uses_autograd=True, adapts=True)
    errors: list[Exception] = []
    for x in points:
        try:
            with torch.no_grad():
                output = call.raw(torch.tensor(x[None] if batched else x))
        except Exception as error:
            if not is_domain_error(error):
                raise
            errors.append(error)
            first.note(statement.name, x, error)
        else:
            return each_part(lambda part: as_numbers(statement.name, part), output), len(errors) + 1
    raise errors[0]
