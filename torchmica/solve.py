"""`minimize`: the one call that solves a problem."""

import contextlib
import copy
import dataclasses
import inspect
import math
import os
import platform
import secrets
import signal
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal

import torch

from .base.cancellation import Cancelled, cancelled_when
from .base.names import unknown
from .base.outputs import Values
from .base.records import moved
from .base.status import Status
from .base.task import Task
from .base.threads import torch_threads
from .base.version import VERSION
from .base.warning import warn
from .core.library import CoreUnavailableError, load_core
from .driver.checkpoints.checkpoint import owning, stored_settings
from .driver.choice import Choice
from .driver.drive import Job, drive
from .driver.engine import Engine
from .driver.engines.tensor import TensorEngine
from .driver.ranks import Ranks, join_ranks, own_device
from .driver.runs.results import PieceResults
from .driver.settings import AtMost, Settings, read_device, read_dtype
from .driver.spot_check import SpotCheck
from .driver.stops import Stops
from .driver.watch import Progress
from .methods.base import Method
from .methods.registry import get_method
from .model.calling.calls import raised_in_a_call
from .model.calling.networks import Networks
from .model.calling.workers import Workers
from .model.probing.placement import RequestedPlace
from .model.probing.probe import Probed
from .model.statement.constraints import Function
from .optimality.audit import SEARCH_ENDS, Audit
from .optimality.conclusion import Conclusion, closing_cost
from .problem import Problem
from .result import Result

_STATEMENT = list(inspect.signature(Problem).parameters)
SEED_BITS = 32  # of a seed that is drawn: short enough to type again
ON_CPU = RequestedPlace(torch.float64, torch.device("cpu"), any_dtype=True, any_device=False)
SURROGATE_CYCLES = 60  # its optimum is only a start


def minimize(
    fun: Problem | Function,
    bounds: Any = None,
    *,
    method: str | Method = "mica-sqp",
    runs: int = 1,
    seed: int | None = None,
    max_cycles: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    device: str | torch.device = "auto",
    dtype: torch.dtype | str | None = None,
    compile: bool | Literal["auto"] = "auto",
    callback: Callable[[Progress], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    threads: int | None = None,
    max_memory: float | None = None,
    workers: Any = None,
    on_error: Literal["raise", "skip"] = "raise",
    **statement: Any,
) -> Result:
    """Seek the global minimum of `fun(x)`, subject to `ineq(x) <= 0`, `eq(x) = 0` and bounds.

    Args:
        fun: The objective at one point `x` of shape [n], or a whole `Problem`.
        bounds: A (low, high) pair for each variable. None or infinity is an open side.
        ineq, eq: Functions of `x` that give a number, a vector or a list; or lists of such functions.
        statement: Those two, and any other argument of `Problem`: `constraints` in SciPy's forms, `x0`, `args`,
            `shape`, `integrality`, `maximize`, `params`, `batched`, `gradient`, `eq_tol` and `ineq_tol`.
        method: A name, or settings such as `Mica(countries=500)`.
        runs: Independent runs, in one batch.
        seed: Fixes every run. If None, one is drawn and recorded in the result.
        max_cycles, max_evals: Limits for each run; `max_evals` caps nfev + n * njev.
        max_time: A limit in seconds for the call.
        target: A run stops once it is feasible and this good. With no limit and no target, the
            method's own rule stops it; with any, it keeps trying.
        device: "auto" is CUDA if present, else the CPU. A small solve runs on the CPU even so, and its results are
            moved to the GPU.
        dtype: float64, unless the functions use float32 networks or the device is MPS.
        compile: On a CPU, "auto" and True take the prebuilt core, and False the tensor engine. On CUDA, True
            takes the core too. Elsewhere it takes `torch.compile`, as "auto" does once the solve is long enough.
        callback: Called with a `Progress`; returning True stops the solve.
        progress: Show a bar; by default on a terminal or in a notebook.
        checkpoint: A file to save to every few seconds, and to resume from.
        distributed: Share the runs and instances among the ranks of `torchrun`.
        threads: CPU threads. By default the core shares the runs among torch's number of threads, and torch
            itself gets one, since more are very slow on a busy machine.
        max_memory: Bytes for one batch; a larger solve runs in pieces.
        workers: Processes for functions that are called point by point, or -1 for all cores; also an executor
            or a `map`.
        on_error: With "skip", a point whose call raises counts as not finite, and `info` has the count and the first
            traceback.

    Returns:
        A `Result`, whose `x`, `fun`, `success` and `message` describe the best point of all runs. Ctrl-C and SIGTERM
        return one too. An exception from your functions is raised, with the work so far as its `partial_result`.

    >>> result = minimize(lambda x: (x[0] - 5.67) ** 2, [(0, 10)], ineq=lambda x: 7 - x[0], seed=0)
    >>> result.success, round(result.x.item(), 9), round(result.multipliers.ineq.item(), 9)
    (True, 7.0, 2.66)
    """
    started = time.monotonic()
    ranks = join_ranks() if distributed else Ranks()
    with ranks.sharing_failures(), contextlib.ExitStack() as held:
        problem, place = (
            _read_problem(fun, bounds, statement),
            read_device(own_device(device) if distributed else device),
        )
        path = None if checkpoint is None else Path(checkpoint)
        if path:
            held.enter_context(owning(path, ranks.rank))
        pool = held.enter_context(contextlib.closing(Workers(workers, on_error, has_deadline=max_time is not None)))
        stored = stored_settings(path, get_method(method))
        if seed is None:
            seed = ranks.gather(draw_seed() if stored.seed is None else stored.seed)[0]
        settings = Settings(
            method=stored.method,
            runs=runs,
            seed=seed,
            max_cycles=max_cycles,
            max_evals=max_evals,
            max_time=max_time,
            target=target,
            compile=compile,
            callback=callback,
            progress=progress,
            checkpoint=path,
            threads=threads,
            max_memory=max_memory,
            workers=pool,
            was_frugal=stored.is_frugal,
            stored_gradient=stored.gradient,
            refused=stored.refused,
            inherited=stored.inherited,
            started=started,
        )
        requested = RequestedPlace(
            read_dtype(dtype, place), place, any_dtype=dtype is None, any_device=device == "auto"
        )
        result, error = _solve(problem, settings, requested, ranks)
    result.info["seconds"] = time.monotonic() - started
    if error is not None:
        error.partial_result = result  # type: ignore[attr-defined]
        error.add_note("torchmica: this exception's `partial_result` holds the work up to here.")
        raise error
    return result


def draw_seed() -> int:
    return secrets.randbits(SEED_BITS)


def _solve(
    problem: Problem, settings: Settings, requested: RequestedPlace, ranks: Ranks
) -> tuple[Result, BaseException | None]:
    """The result, and the exception that cut it short, if one did."""
    derive = problem.params is not None and problem.params.requires_grad and torch.is_grad_enabled()
    threads, stops = settings.threads or torch.get_num_threads(), Stops(settings.deadline)
    with _own_modes(settings.threads or 1) as networks, stops.catching_signals():
        while True:
            choice = Choice(copy.copy(settings), threads, networks, _solve_formula)
            conclusion = _search(problem, choice, stops, requested, ranks, derive)
            if not (refused := _misleading_path(conclusion, settings, ranks)):
                break
            settings.refused, settings.was_frugal, settings.stored_gradient = settings.refused | refused, None, None
            stops.halt = None
        answer = conclusion.answer(problem.params if derive else None)
    result = Result(**vars(moved(answer, choice.home)))
    if problem.shape:
        result = dataclasses.replace(result, x=result.x.unflatten(-1, problem.shape))
    result.info.update(signal=int(stops.signal) or None, device=str(choice.home or conclusion.task.low.device))
    return result, stops.error


def _search(
    problem: Problem, choice: Choice, stops: Stops, requested: RequestedPlace, ranks: Ranks, derive: bool
) -> Conclusion:
    """One whole solve, up to the check of its points."""
    job, conclude = _set_up(problem, choice, stops, requested, ranks, derive)
    with cancelled_when(stops.is_overdue):
        part = drive(job)
    return conclude(part)


def set_up_on_cpu(problem: Problem, settings: Settings) -> tuple[Job, Callable[[PieceResults], Result]]:
    """For a caller that runs the cycles itself: the job, and what makes a result of its runs."""
    choice = Choice(settings, 1, Networks(), _solve_formula)
    job, conclude = _set_up(problem, choice, Stops(), ON_CPU, Ranks(), derive=False)

    def result_of(part: PieceResults) -> Result:
        result = Result(**vars(conclude(part).answer(None)))
        result.info.update(signal=None, device="cpu", seconds=time.monotonic() - settings.started)
        return dataclasses.replace(result, x=result.x.unflatten(-1, problem.shape)) if problem.shape else result

    return job, result_of


def _set_up(
    problem: Problem, choice: Choice, stops: Stops, requested: RequestedPlace, ranks: Ranks, derive: bool
) -> tuple[Job, Callable[[PieceResults], Conclusion]]:
    """The job, and the check of the points that it will find."""
    settings, (probed, engine) = choice.settings, _prepare(problem, choice, stops, requested)
    asked_for, settings.method = settings.method, engine.as_run(settings.method)
    if _reserve(probed) + settings.method.init_cost(probed.task) > (settings.max_evals or math.inf):
        probed = probed._replace(has_spare_calls=False)
    reserve, audit = _reserve(probed), Audit(probed)
    if not stops.halt:
        _check_fit(probed.task, settings, reserve, derive)
    job = Job(
        task=engine.as_planned(probed.task),
        settings=settings,
        engine=engine,
        ranks=ranks,
        stops=stops,
        home=choice.home,
        sign=-1.0 if problem.maximize else 1.0,
        reserve=reserve,
        first_point=lambda: [each.resolve(problem).entry for each in choice.first_evaluations_in(probed.task)],
        spot_check=SpotCheck.of(audit.at_points, SEARCH_ENDS, settings) if probed.agreement else SpotCheck(),
    )

    def conclude(part: PieceResults) -> Conclusion:
        info = _info(problem, probed, settings, engine, ranks) | {"method": asked_for.describe()}
        conclusion = Conclusion(probed, engine, audit, part, stops, info)
        conclusion.check()
        return conclusion

    return job, conclude


def _misleading_path(conclusion: Conclusion, settings: Settings, ranks: Ranks) -> dict[str, str]:
    """The fast path that has differed from plain calls, with the difference, if the solve can be done without it."""
    audit, stops = conclusion.audit, conclusion.stops
    can_go_on = not (stops.is_due() or stops.error or conclusion.late_halt) and stops.halt in (None, Status.MAX_TIME)
    reports = ranks.gather((audit.difference, can_go_on))
    audit.difference = next((difference for difference, _ in reports if difference), "")
    if not (audit.agreement and audit.difference and all(can for _, can in reports)):
        ranks.has_parted = True
        return {}
    if not settings.is_quiet:
        warn(f"torchmica solves again on a slower path, because {audit.difference}", RuntimeWarning)
    return {audit.agreement.path: audit.difference}


def _prepare(problem: Problem, choice: Choice, stops: Stops, requested: RequestedPlace) -> tuple[Probed, Engine]:
    """Probe the functions, and pick an engine. A stop after their first whole point leaves a solve with just those."""
    start, stops.pending.is_waiting = time.monotonic(), True
    try:
        with cancelled_when(lambda: bool(choice.first_evaluations) and stops.is_overdue()):
            probed = choice.place(problem, requested)
        for note in filter(None, [] if choice.settings.is_quiet else [*probed.notes, probed.warning]):
            warn(note, UserWarning)
        stops.pending.is_waiting = False
        return probed, choice.engine(problem, probed)
    except BaseException as stop:
        stops.pending.is_waiting = False
        if not choice.first_evaluations and isinstance(stop, Cancelled):
            raise stops.usual_exception() from None
        if not choice.first_evaluations or (isinstance(stop, Exception) and not raised_in_a_call(stop)):
            raise
        stops.halt, task = stops.caught(stop), choice.first_evaluations[-1].resolve(problem).task
        calls = len(choice.first_evaluations_in(task))
        return Probed(task, nfev=calls, seconds=(time.monotonic() - start) / calls), TensorEngine(choice.settings)


def _solve_formula(rows: Callable[[Any], Any], n_ineq: int, bounds: Any, integrality: Any) -> Any:
    """A `SolveFormula`, for the surrogate of a black box. It needs no surrogate itself, even if it is not recorded."""

    def formula(x: Any) -> Values:
        values = rows(x)
        return Values(values[0], values[1 : 1 + n_ineq], values[1 + n_ineq :])

    problem = Problem(formula, bounds, integrality=integrality)
    problem.statements[0] = problem.statements[0]._replace(written_for="numpy")
    limit: Any = AtMost(SURROGATE_CYCLES)
    settings = Settings(get_method("mica-sqp"), max_cycles=limit, threads=1, was_frugal=False, is_quiet=True)
    found, error = _solve(problem, settings, ON_CPU, Ranks())
    if error:
        raise error
    if found.info["signal"]:  # which was meant for the caller
        signal.raise_signal(found.info["signal"])
    return found.x.numpy()


def _read_problem(fun: Problem | Function, bounds: Any, statement: dict[str, Any]) -> Problem:
    for name in statement:
        if name not in _STATEMENT:
            raise TypeError(unknown("argument", name, [*_STATEMENT, *inspect.signature(minimize).parameters][:-1]))
    if not isinstance(fun, Problem):
        return Problem(fun, bounds, **statement)
    if bounds is not None or statement:
        name = next(iter(statement), "bounds")
        raise TypeError(f"{name} belongs to the Problem; pass it to Problem(...), not beside one")
    return fun


@contextlib.contextmanager
def _own_modes(threads: int) -> Iterator[Networks]:
    """Solve the same way whatever mode the caller is in, and leave torch and the networks as found."""
    with contextlib.closing(Networks()) as found, torch_threads(threads), torch.inference_mode(False), torch.no_grad():
        yield found


def _reserve(probed: Probed) -> int:
    """The evaluations that a run may spend outside its cycles."""
    return probed.nfev + probed.task.n * probed.njev + closing_cost(probed)


def _check_fit(task: Task, settings: Settings, reserve: int, derive: bool) -> None:
    """Refuse settings that this problem cannot meet."""
    least = reserve + settings.method.init_cost(task)
    if settings.max_evals is not None and settings.max_evals < least:
        raise ValueError(
            f"max_evals={settings.max_evals} is too small: the first sample and the checks take {least} evaluations"
        )
    if derive and (task.model.gradient != "autograd" or not task.model.takes_tensors):
        raise ValueError(
            "params requires a gradient, but the functions are not differentiated by autograd; "
            "write them with torch operations, with torch.where for `if`, or pass params.detach()"
        )


def _info(problem: Problem, probed: Probed, settings: Settings, engine: Engine, ranks: Ranks) -> dict[str, Any]:
    task, plain = probed.task, ("runs", "seed", "max_cycles", "max_evals", "max_time", "target")
    tolerances = problem.tolerances(task.low.dtype)
    return {
        "problem": None if problem.name is None else str(problem.name),
        "optimum": None if problem.optimum is None else float(problem.optimum),
        "maximize": bool(problem.maximize),
        "constraints": list(task.model.names),
        "variables": problem.variable_names,
        "eq_tol": tolerances.eq,
        "ineq_tol": tolerances.ineq,
        "gradient": task.model.gradient,
        "method": settings.method.describe(),
        **{name: getattr(settings, name) for name in plain},
        "threads": engine.threads,
        "engine": engine.name,
        "recorded": task.model.tape is not None,
        "not_recorded": probed.not_recorded or None,
        "solved_again": "; ".join(settings.refused.values()) or None,
        "compiled": engine.compiled,
        "ranks": ranks.size,
        "dtype": str(task.low.dtype).removeprefix("torch."),
        "computed_on": str(engine.device or task.low.device),
        "versions": {"torchmica": VERSION, "torch": str(torch.__version__), "python": platform.python_version()},
    }


with contextlib.suppress(CoreUnavailableError):  # with the import, as any extension; a solve tells of a failure
    load_core()
