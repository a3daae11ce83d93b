"""Try the user's functions on a few points, to learn how they can be called and differentiated."""

import time
import traceback
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.memory import allowed_memory, require_memory
from ..base.outputs import OutputError
from ..base.task import Task
from .calls import raised_in_a_call
from .definition import Definition
from .frame import GOLDEN, Sighting, frame, trial_points, with_functions, with_rows
from .slopes import Finding, check_autograd
from .styles import Demands, choose_call
from .supplied import Supplied, is_supplied
from .workers import Workers

JACOBIAN_BYTES = 200  # for each entry: the checks hold a few copies, at each trial point
MOST_FAILURES = 30  # in a row at the start, after which all calls are taken to fail

OnSighting = Callable[[Sighting], None]


class Slack(NamedTuple):
    """By how much f on a tape may differ from the function's own, through rounding."""

    absolute: float = 0.0
    relative: float = 0.0


class Probed(NamedTuple):
    task: Task  # with one run for each instance
    nfev: int
    seconds: float  # that one call of the functions took
    njev: int = 0
    not_vectorised: str = ""  # why a function is called point by point
    not_recorded: str = ""  # what a tape could not hold, if one was tried
    warning: str = ""  # why the solve will be slow, if it will
    notes: tuple[str, ...] = ()  # other warnings
    effect: str | None = None  # what the functions do beside computing, if they were watched for a CUDA graph
    slack: Slack = Slack()
    may_mend: bool = True  # the budget has room for moving an answer that rounding has made infeasible
    is_elsewhere: bool = False  # the user evaluates the points, and is asked for none beyond the search


class Attempt(NamedTuple):
    """To record the functions."""

    probed: Probed | None = None
    wasted: int = 0  # the points at which the objective was evaluated, if there is no tape after all
    obstacle: str = ""  # what the tape could not hold
    has_worked: bool = False  # the functions have been called without an error
    used: int = 0  # of the trial points


def probe(
    problem: Definition,
    dtype: torch.dtype,
    device: torch.device,
    on_sighting: OnSighting | None = None,
    attempt: Attempt | None = None,
    workers: Workers | None = None,
) -> Probed:
    """Find how the functions can be called, and settle how their gradients are found."""
    attempt, workers = attempt or Attempt(), workers or Workers()
    task = with_functions(frame(problem, dtype, device), workers=workers)
    trials, demands = trial_points(task), Demands(problem.batched, workers.go_by_point, attempt.has_worked)
    if workers.skips_errors:
        probed = _adapt_where_it_works(problem, task, demands, on_sighting, workers)
    else:
        probed = adapt(problem, task, trials[0].roll(-attempt.used, 0), demands, on_sighting)
    probed = choose_gradient(problem, probed._replace(not_recorded=attempt.obstacle), trials, may_hide_slopes=True)
    return probed._replace(warning="") if workers.go_by_point else probed


def adapt(
    problem: Definition, task: Task, x: Tensor, demands: Demands, on_sighting: OnSighting | None = None
) -> Probed:
    """Give the framed `task` its functions, which are tried at the points `x` [points, n] of the first instance."""
    start = time.monotonic()
    params = None if task.params is None else task.params[:1].expand(len(x), *task.params.shape[1:])
    tried = [
        choose_call(statement, demands, x, params, problem.fence if place == 0 else None)
        for place, statement in enumerate(problem.statements)
    ]
    calls, outputs = [each.call for each in tried], [each.outputs[0] for each in tried]
    stated = with_rows(problem, task, calls, [len(part) for part in outputs])[0]
    if on_sighting:
        on_sighting(Sighting(task, calls, x[0], outputs))
    obstacle = next((each.obstacle for each in tried if not each.call.traceable), "")
    return Probed(stated, nfev=len(tried[0].outputs), seconds=time.monotonic() - start, not_vectorised=obstacle)


def _adapt_where_it_works(
    problem: Definition, task: Task, demands: Demands, on_sighting: OnSighting | None, workers: Workers
) -> Probed:
    """At the user's own starts, and then all over the box."""
    spread = trial_points(task, MOST_FAILURES)[0]
    order = (torch.arange(len(spread)) * GOLDEN % 1).argsort().to(spread.device)
    points, errors = torch.cat([task.x0[0], spread[order]]), list[Exception]()
    for x in points:
        try:
            probed = adapt(problem, task, x[None], demands, on_sighting)
            return probed._replace(nfev=probed.nfev + len(errors))
        except OutputError:
            raise
        except Exception as error:
            if not raised_in_a_call(error):
                raise
            errors.append(error)
            workers.note_error(traceback.format_exc())
    raise RuntimeError(
        f"every call failed, at {len(errors)} points all over the box; the first with {errors[0]!r:.200}. "
        "If the functions work only in a small part of it, give an x0 there"
    ) from errors[0]


def choose_gradient(problem: Definition, probed: Probed, x: Tensor, may_hide_slopes: bool) -> Probed:
    """Fall back on differences where autograd is wrong at `x` [1, points, n]."""
    task, finding = probed.task, Finding()
    if task.functions.is_sparse:  # its search differentiates the values, whatever slopes the tape was given
        return probed
    _check_jacobian_fits(task)
    if problem.gradient == "auto" and not task.functions.replay and is_supplied(problem, task):
        task = with_functions(task, supplied=Supplied(problem.statements, task.low[0, 0], task.high[0, 0]))
        return probed._replace(task=task)
    is_slow = not task.functions.replay and not task.functions.traceable
    if problem.gradient == "autograd" or (problem.gradient == "auto" and not is_slow):
        finding = check_autograd(task, x, may_hide_slopes)
        if "Inference tensors" in finding.flaw:  # constants made under inference_mode
            task = with_functions(task, functional=True)
            finding = check_autograd(task, x, may_hide_slopes)
    if finding.flaw and problem.gradient == "autograd":
        raise ValueError(
            f"gradient='autograd', but {finding.flaw}; write it with torch alone, or pass gradient='finite'"
        )
    probed = probed._replace(task=task, nfev=probed.nfev + finding.nfev, njev=finding.njev)
    if problem.gradient != "auto" or not (is_slow or finding.flaw):
        return probed
    cause = probed.not_recorded and f"it cannot record {probed.not_recorded}"
    advice = (
        "use only torch operations: torch.where for `if`, torch.sin for math.sin, torch.stack for torch.tensor"
        if task.functions.takes_tensors
        else "compute with whole NumPy functions alone: np.where for `if`, np.sin for math.sin"
    )
    warning = (
        f"torchmica uses finite differences, a slower path, because {finding.flaw or cause or probed.not_vectorised}. "
        f"To make it fast, {advice}. Pass gradient='finite' to keep this path without the warning."
    )
    return probed._replace(task=with_functions(task, gradient="finite"), warning=warning)


def _check_jacobian_fits(task: Task) -> None:
    if task.functions.gradient != "none":
        require_memory(
            JACOBIAN_BYTES * task.n * task.functions.rows,
            allowed_memory(task.low.device),
            f"derivatives of {task.functions.rows - 1:,} constraints in {task.n:,} variables need",
            "lower the variables or constraints",
        )
