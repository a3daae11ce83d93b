"""Try the user's functions on a few points, to learn how they can be called and differentiated."""

import contextlib
import traceback
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.outputs import OutputError
from ...base.system.memory import SURELY_FITS, allowed_memory, require_memory
from ...tape.nodes import NotRecordableError
from ..calling.calls import Call, raised_in_a_call
from ..calling.networks import Networks
from ..calling.workers import Workers
from ..statement.definition import Definition
from ..supplied import SuppliedJacobians
from ..task import Task
from ..tasks import GOLDEN, probe_points, task_without_rows, trial_points, with_model, with_rows
from .advice import slow_path_warning
from .agreement import Agreement
from .fast_paths import Accepted, NoBatchError, TapeDiffersError, by_batch, by_tape, measure_work
from .plain import OnEvaluation, PlainCalls
from .recording import Compile
from .slopes import AutogradCheck, check_autograd

JACOBIAN_BYTES = 200  # for each entry of a Jacobian, since the checks hold a few copies at each trial point
MOST_FAILURES = 30  # if so many of the first calls fail, all are assumed to
FEWEST_CHECKS = 2  # if calls are scarce, a fast path is compared with plain calls at only so many points


@dataclass(frozen=True, kw_only=True)
class Options:
    compile: Compile | None = None  # None means that no tape is recorded
    no_tape: str = ""  # what a tape could not hold, if that is known already
    tape_difference: str = ""  # how a tape differed from plain calls, in an earlier attempt at this solve
    no_batch: str = ""  # why the functions must be called point by point, if that is known already
    is_short_of_calls: bool = False
    needs_autograd: bool = False
    workers: Workers = field(default_factory=Workers)
    networks: Networks = field(default_factory=Networks)
    on_evaluation: OnEvaluation | None = None


class Probed(NamedTuple):
    task: Task  # with one run for each instance
    nfev: int
    seconds: float  # how long one plain call of the functions took
    njev: int = 0
    plain: tuple[Call, ...] = ()  # the plain calls, if the task has a fast path
    agreement: Agreement | None = None  # how closely the fast path must agree with them
    not_recorded: str = ""  # what a tape could not hold, if one was tried
    warning: str = ""  # why the solve will be slow, if it will
    notes: tuple[str, ...] = ()  # other warnings
    effect: str | None = None  # what the functions do beside computing, if they were watched for a CUDA graph
    has_spare_calls: bool = True  # the budget lets the last check evaluate more points than the answer
    is_external: bool = False  # the user evaluates the points, and is asked for none beyond the search


def probe(problem: Definition, dtype: torch.dtype, device: torch.device, options: Options | None = None) -> Probed:
    """Find the fastest way that gives the numbers of plain calls, and settle how gradients are found."""
    options = options or Options()
    workers, task = options.workers, with_model(task_without_rows(problem, dtype, device), workers=options.workers)
    plain = PlainCalls(problem, task, options.networks, options.on_evaluation, workers.go_by_point)
    checks, trials = probe_points(task)
    x = _inside(problem, checks)
    if workers.skips_errors:
        _begin_where_it_works(plain, workers)
    else:
        if workers.go_by_point and task.x0.shape[1]:  # calls are costly, and this one is needed anyway
            x = torch.cat([_inside(problem, task.x0[0, :1]), x[1:]])
        plain.begin(x[0], options.needs_autograd)
    spare, x = _inside(problem, trials[0, -1:])[0], x[: FEWEST_CHECKS if options.is_short_of_calls else None]
    fast, no_batch, note = None, options.no_batch, ""
    no_tape = NotRecordableError(options.no_tape) if options.no_tape else None
    if options.tape_difference:
        no_tape = TapeDiffersError(options.tape_difference)
    if options.compile:
        plain.watch_again(x[1 % len(x)])
    if plain.may_hide_values and not options.is_short_of_calls:
        for point in torch.cat([x, _inside(problem, _scattered(task))])[len(plain.seen) :]:
            if plain.may_hide_values:
                plain.at(point)
    if not (options.is_short_of_calls or no_batch or workers.go_by_point):
        measure_work(plain, spare)
    if options.compile and not no_tape:
        try:
            fast = by_tape(plain, x, spare, options.compile)
        except NotRecordableError as obstacle:
            no_tape = NotRecordableError(str(obstacle), obstacle.advice)  # the original keeps the whole tape alive
    if not (fast or no_batch or workers.go_by_point):
        try:
            fast = by_batch(plain, x)
        except NoBatchError as obstacle:
            no_batch = str(obstacle)
            note = f"torchmica calls the functions point by point, because {obstacle}" if obstacle.differs else ""
    if not (fast or options.is_short_of_calls or options.needs_autograd or workers.go_by_point):
        plain.turn_to_arrays(spare)
    task, autograd = _choose_gradient(problem, fast.task if fast else _by_point(plain), trials, fast)
    warning = ""
    if problem.gradient == "auto" and task.model.gradient == "finite":
        warning = slow_path_warning(task.model, autograd.flaw, plain.effect, no_tape, no_batch)
    return Probed(
        task=task,
        nfev=plain.nfev + workers.errors + autograd.nfev,
        njev=autograd.njev,
        seconds=plain.seconds,
        plain=tuple(plain.calls) if fast else (),
        agreement=fast and fast.agreement,
        not_recorded=str(no_tape or ""),
        warning=warning,
        notes=(note,) if note and not (warning and task.model.takes_tensors) else (),  # else the warning says it
    )


def for_points(problem: Definition, x: Tensor, networks: Networks) -> Task:
    """A task that can evaluate `x` [points, n] of the first instance. It calls the functions at no other points."""
    task = task_without_rows(problem, x.dtype, x.device)
    plain, known = PlainCalls(problem, task, networks, None, by_point=False), x.detach()
    checks = known[:: max(len(x) // FEWEST_CHECKS, 1)] if len(x) else trial_points(task)[0, :1]
    with torch.no_grad():
        plain.begin(checks[0], needs_autograd=True)
        with contextlib.suppress(NoBatchError):
            if len(x) > FEWEST_CHECKS or not len(x):
                return by_batch(plain, checks).task
    return _by_point(plain)


def _by_point(plain: PlainCalls) -> Task:
    calls = [replace(call, adapts=True) for call in plain.calls]
    return with_rows(plain.problem, plain.task, calls, plain.sizes)[0]


def _inside(problem: Definition, x: Tensor) -> Tensor:
    """The points, moved to where the objective may be called. Those with integers cannot move, and are dropped."""
    if problem.kept_region is None:
        return x
    moved = np.array([problem.kept_region.inside(point) for point in x.cpu().numpy()], x.cpu().numpy().dtype)
    kept = moved[[problem.kept_region.share(point) == 1 for point in moved]]
    return torch.from_numpy(kept if len(kept) else moved[:1]).to(x.device)


def _scattered(task: Task) -> Tensor:
    """Points [MOST_FAILURES, n], in such an order that any few neighbours are spread over the box."""
    spread = trial_points(task, MOST_FAILURES)[0]
    return spread[(torch.arange(len(spread)) * GOLDEN % 1).argsort().to(spread.device)]


def _begin_where_it_works(plain: PlainCalls, workers: Workers) -> None:
    """Make the first call that does not raise: try the user's starting points, and then points all over the box."""
    points, errors = torch.cat([plain.task.x0[0], _scattered(plain.task)]), list[Exception]()
    for x in points:
        try:
            return plain.begin(x)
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


def _choose_gradient(problem: Definition, task: Task, x: Tensor, fast: Accepted | None) -> tuple[Task, AutogradCheck]:
    """Fall back on differences where autograd is slow, or wrong at `x` [1, points, n]."""
    autograd, may_hide_slopes = AutogradCheck(), fast is None or fast.may_hide_slopes
    if task.model.is_sparse:  # its search differentiates the values, whatever slopes the tape was given
        return task, autograd
    _check_jacobian_fits(task)
    if _uses_jac(problem, task):
        return with_model(
            task, supplied=SuppliedJacobians(problem.statements, task.low[0, 0], task.high[0, 0])
        ), autograd
    is_slow = not task.model.tape and not task.model.is_vectorised
    if problem.gradient == "autograd" or (problem.gradient == "auto" and not is_slow):
        autograd = check_autograd(task, x, may_hide_slopes)
        if autograd.needs_functional:
            task = with_model(task, functional=True)
            autograd = check_autograd(task, x, may_hide_slopes)
    if autograd.flaw and problem.gradient == "autograd":
        raise ValueError(
            f"gradient='autograd', but {autograd.flaw}; write it with torch alone, or pass gradient='finite'"
        )
    if problem.gradient == "auto" and (is_slow or autograd.flaw):
        task = with_model(task, gradient="finite")
    return task, autograd


def _check_jacobian_fits(task: Task) -> None:
    if task.model.gradient != "none" and (need := JACOBIAN_BYTES * task.n * task.model.rows) > SURELY_FITS:
        require_memory(
            need,
            allowed_memory(task.low.device),
            f"derivatives of {task.model.rows - 1:,} constraints in {task.n:,} variables need",
            "lower the variables or constraints",
        )


def _uses_jac(problem: Definition, task: Task) -> bool:
    """Whether to use the user's `jac` functions, which is so if differences would otherwise be needed."""
    is_plain = problem.params is None and problem.kept_region is None and not (problem.batched or task.model.integers)
    would_need_differences = problem.gradient == "auto" and task.model.by_point and not task.model.tape
    return is_plain and would_need_differences and any(statement.jac for statement in problem.statements)
