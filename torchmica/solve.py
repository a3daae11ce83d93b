"""`minimize`: the one call that solves a problem."""

import contextlib
import inspect
import os
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import torch

from .attempts import solve_checked
from .base.names import unknown
from .core.library import CoreUnavailableError, load_core
from .driver.checkpoints.checkpoint import owning, stored_settings
from .driver.ranks import Ranks, join_ranks, own_device
from .driver.settings import Settings, read_device, read_dtype
from .driver.watch import Progress
from .methods.base import Method
from .methods.registry import get_method
from .model.calling.workers import Workers
from .model.probing.placement import RequestedPlace
from .model.statement.constraints import Function
from .problem import Problem
from .result import Result

_STATEMENT = list(inspect.signature(Problem).parameters)
SEED_BITS = 32  # of a seed that is drawn: short enough to type again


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
            **stored._replace(seed=seed)._asdict(),
            runs=runs,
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
            started=started,
        )
        requested = RequestedPlace(
            read_dtype(dtype, place), place, any_dtype=dtype is None, any_device=device == "auto"
        )
        result, error = solve_checked(problem, settings, requested, ranks)
    if error is not None:
        error.partial_result = result  # type: ignore[attr-defined]
        error.add_note("torchmica: this exception's `partial_result` holds the work up to here.")
        raise error
    return result


def draw_seed() -> int:
    return secrets.randbits(SEED_BITS)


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


with contextlib.suppress(CoreUnavailableError):  # with the import, as any extension; a solve tells of a failure
    load_core()
