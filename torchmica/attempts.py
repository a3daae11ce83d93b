"""A solve from its checked arguments to its result: set up, search, check, and again if a fast path has misled."""

import contextlib
import copy
import dataclasses
import math
import platform
import signal
import time
from collections.abc import Callable
from typing import Any

import torch

from .base.outputs import Values
from .base.records import moved
from .base.status import Status
from .base.system.cancellation import Cancelled, cancelled_when
from .base.system.threads import own_modes
from .base.system.warning import warn
from .base.version import VERSION
from .driver.choice import Choice
from .driver.drive import drive
from .driver.engine import Engine
from .driver.engines.tensor import TensorEngine
from .driver.loop import Job
from .driver.plan import Plan, make_plan, with_searches
from .driver.ranks import Ranks
from .driver.runs.results import PieceResults
from .driver.settings import AtMost, Settings
from .driver.spot_check import SpotCheck
from .driver.stops import Stops
from .methods.default.mica_sqp import MicaSqp
from .model.calling.calls import raised_in_a_call
from .model.calling.networks import Networks
from .model.calling.stopwatch import Stopwatch
from .model.probing.placement import RequestedPlace
from .model.probing.probe import Probed
from .model.task import Task
from .optimality.answer import Answer
from .optimality.audit import SEARCH_ENDS, Audit
from .optimality.conclusion import Conclusion, closing_cost
from .problem import Problem
from .result import Result

ON_CPU = RequestedPlace(torch.float64, torch.device("cpu"), any_dtype=True, any_device=False)
SURROGATE_CYCLES = 60  # its optimum is only a start


def solve_checked(
    problem: Problem, settings: Settings, requested: RequestedPlace, ranks: Ranks
) -> tuple[Result, BaseException | None]:
    """The result, and the exception that cut it short, if one did."""
    derive = problem.params is not None and problem.params.requires_grad and torch.is_grad_enabled()
    threads, stops = settings.threads or torch.get_num_threads(), Stops(settings.deadline)
    stopwatch = Stopwatch()
    with contextlib.closing(Networks()) as networks, own_modes(settings.threads or 1), stops.catching_signals():
        while True:
            choice = Choice(copy.copy(settings), threads, networks, _solve_formula)
            with stopwatch.timing_functions():
                job, conclude = _set_up(problem, choice, stops, requested, ranks, derive)
                with cancelled_when(stops.is_overdue):
                    part = drive(job)
                conclusion = conclude(part)
            if not (refused := _misleading_path(conclusion, settings, ranks)):
                break
            settings.refused, settings.kept_method, settings.kept_gradient = settings.refused | refused, None, None
            settings.kept_searches, stops.halt = None, None
        answer = conclusion.answer(problem.params if derive else None)
    return _as_result(answer, problem, job, stopwatch.seconds), stops.error


def set_up_on_cpu(problem: Problem, settings: Settings) -> tuple[Job, Callable[[PieceResults], Result]]:
    """For a caller that runs the cycles itself: the job, and what makes a result of its runs."""
    choice = Choice(settings, 1, Networks(), _solve_formula)
    job, conclude = _set_up(problem, choice, Stops(), ON_CPU, Ranks(), derive=False)
    return job, lambda part: _as_result(conclude(part).answer(None), problem, job)


def _as_result(answer: Answer, problem: Problem, job: Job, in_functions: float = 0.0) -> Result:
    result, device = Result(**vars(moved(answer, job.result_device))), job.result_device or job.task.low.device
    seconds = time.monotonic() - job.settings.started
    result.info.update(signal=int(job.stops.signal) or None, device=str(device), seconds=seconds)
    result.info["solver_share"] = 1 - in_functions / seconds if in_functions else 1.0
    return dataclasses.replace(result, x=result.x.unflatten(-1, problem.shape)) if problem.shape else result


def _set_up(
    problem: Problem, choice: Choice, stops: Stops, requested: RequestedPlace, ranks: Ranks, derive: bool
) -> tuple[Job, Callable[[PieceResults], Conclusion]]:
    """The job, and the check of the points that it will find."""
    settings, (probed, plan, engine) = choice.settings, _prepare(problem, choice, stops, requested)
    asked_for, settings.method = settings.method, plan.method
    if _reserve(probed) + settings.method.init_cost(probed.task) > (settings.max_evals or math.inf):
        probed = probed._replace(has_spare_calls=False)
    reserve, audit = _reserve(probed), Audit(probed)
    if not stops.halt:
        _check_fit(probed.task, settings, reserve, derive)
    job = Job(
        task=probed.task,
        settings=settings,
        plan=plan,
        engine=engine,
        ranks=ranks,
        stops=stops,
        result_device=choice.result_device,
        sign=-1.0 if problem.maximize else 1.0,
        reserve=reserve,
        first_evaluations=lambda: [each.resolve(problem).entry for each in choice.first_evaluations_in(probed.task)],
        spot_check=SpotCheck.of(audit.at_points, SEARCH_ENDS, settings) if probed.agreement else SpotCheck(),
    )

    def conclude(part: PieceResults) -> Conclusion:
        info = _info(problem, probed, plan, settings, engine, ranks) | {"method": asked_for.describe()}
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
        ranks.has_ended = True
        return {}
    if not settings.is_quiet:
        warn(f"torchmica solves again on a slower path, because {audit.difference}", RuntimeWarning)
    return {audit.agreement.path: audit.difference}


def _prepare(problem: Problem, choice: Choice, stops: Stops, requested: RequestedPlace) -> tuple[Probed, Plan, Engine]:
    """Probe the functions, and pick an engine. A stop after their first whole point leaves a solve with just those."""
    start, stops.pending.is_waiting = time.monotonic(), True
    try:
        with cancelled_when(lambda: bool(choice.first_evaluations) and stops.is_overdue()):
            probed = choice.place(problem, requested)
        for note in filter(None, [] if choice.settings.is_quiet else [*probed.notes, probed.warning]):
            warn(note, UserWarning)
        stops.pending.is_waiting = False
        plan = choice.plan(probed)
        return probed._replace(task=plan.applied_to(probed.task)), plan, choice.engine(problem, probed, plan)
    except BaseException as stop:
        stops.pending.is_waiting = False
        if not choice.first_evaluations and isinstance(stop, Cancelled):
            raise stops.usual_exception() from None
        if not choice.first_evaluations or (isinstance(stop, Exception) and not raised_in_a_call(stop)):
            raise
        stops.halt, task = stops.caught(stop), choice.first_evaluations[-1].resolve(problem).task
        calls = len(choice.first_evaluations_in(task))
        probed = Probed(with_searches(task), nfev=calls, seconds=(time.monotonic() - start) / calls)
        return probed, make_plan(task, choice.settings, "tensor"), TensorEngine(choice.settings)


def _solve_formula(rows: Callable[[Any], Any], n_ineq: int, bounds: Any, integrality: Any) -> Any:
    """A `SolveFormula`, for the surrogate of a black box. It needs no surrogate itself, even if it is not recorded."""

    def formula(x: Any) -> Values:
        values = rows(x)
        return Values(values[0], values[1 : 1 + n_ineq], values[1 + n_ineq :])

    problem = Problem(formula, bounds, integrality=integrality)
    problem.statements[0] = problem.statements[0]._replace(written_for="numpy")
    limit: Any = AtMost(SURROGATE_CYCLES)
    settings = Settings(MicaSqp(), max_cycles=limit, threads=1, kept_method="mica-sqp", is_quiet=True)
    found, error = solve_checked(problem, settings, ON_CPU, Ranks())
    if error:
        raise error
    if found.info["signal"]:  # which was meant for the caller
        signal.raise_signal(found.info["signal"])
    return found.x.numpy()


def _reserve(probed: Probed) -> int:
    """The evaluations that a run may spend outside its cycles."""
    return probed.nfev + probed.task.n * probed.njev + closing_cost(probed)


def _check_fit(task: Task, settings: Settings, reserve: int, derive: bool) -> None:
    """Refuse settings that this problem cannot meet."""
    least = reserve + settings.method.init_cost(task)
    if settings.max_evals is not None and settings.max_evals < least:
        raise ValueError(
            f"max_evals={settings.max_evals} is too small: the first sample and the checks take {least} evaluations"
            + "; with gradient='none', no slopes are checked" * (task.model.gradient == "autograd")
        )
    if derive and (task.model.gradient != "autograd" or not task.model.takes_tensors):
        raise ValueError(
            "params requires a gradient, but the functions are not differentiated by autograd; "
            "write them with torch operations, with torch.where for `if`, or pass params.detach()"
        )


def _info(
    problem: Problem, probed: Probed, plan: Plan, settings: Settings, engine: Engine, ranks: Ranks
) -> dict[str, Any]:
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
        "plan": str(plan),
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
