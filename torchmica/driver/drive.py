"""Run all the runs of a solve: piece by piece on each rank, then gathered."""

import math
import time
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..base.status import Status
from ..base.task import Task
from .accounts import Accounts, Part, join
from .checkpoint import Checkpoint
from .engine import Engine, Piece
from .ledger import CycleLimits
from .loop import Loop, Solve
from .memory import batch_size, split
from .ranks import Ranks
from .settings import Settings
from .watch import FRAME, Watcher, catch_interrupt, progress_bar

# Searches hug the edge of a tolerance, and must not fall off it when the last check rounds differently.
# So they keep inside it by this share, and by at most so many roundings.
TOLERANCE_SHARE, TOLERANCE_ROUNDINGS = 1e-3, 4096


class Job(NamedTuple):
    task: Task  # with one run for each instance
    settings: Settings
    engine: Engine
    ranks: Ranks
    sign: float  # -1 when maximising
    reserve: int  # evaluations of `max_evals` that are spent outside the cycles
    started: float
    fingerprint: Tensor | None  # by which a checkpoint recognises the functions


class Outcome(NamedTuple):
    accounts: Accounts  # [instances * runs]
    cycles: NDArray[Any]  # [records]: of their history
    halt: Status | None
    error: Exception | None


def drive(job: Job) -> Outcome:
    task, settings, ranks = job.task, job.settings, job.ranks
    clock, total = task.functions.clock, len(task.low) * settings.runs
    size = batch_size(settings.method, task, total, settings.max_memory)
    share = split(range(total), ranks.size)[ranks.rank]
    spans = split(share, math.ceil(len(share) / size)) if share else []
    end = job.started + (settings.max_time or math.inf)
    parts: list[Part] = []
    with (
        catch_interrupt(clock) as interrupt,
        progress_bar(settings.progress if ranks.rank == 0 else False, settings.method.name) as show,
    ):
        first_frame = 0.0 if settings.progress else job.started + FRAME
        watcher = Watcher(settings.callback, show, job.sign, job.started, settings.max_time, len(spans), first_frame)
        solve = Solve(settings, job.reserve, job.engine, interrupt, watcher)
        try:
            for watcher.piece, span in enumerate(spans):
                now = time.monotonic()
                if solve.halt == Status.ERROR:
                    clock.deadline = -math.inf  # the remaining runs get blanks, and call nothing
                elif not interrupt.seen:
                    clock.deadline = now + (end - now) / (len(spans) - watcher.piece)
                clock.owed, clock.cut, clock.skipped = not watcher.piece, False, []
                parts.append(_run_piece(job, solve, span, total))
        except Exception as error:
            if ranks.size == 1:
                raise
            parts, solve.error = [], error
    clock.deadline = math.inf if not interrupt.seen and settings.max_time is None else min(end, clock.deadline)
    if ranks.size > 1:
        parts = _gather(parts, solve, ranks)
    return Outcome(*join(parts), solve.halt, solve.error)


def _run_piece(job: Job, solve: Solve, span: range, total: int) -> Part:
    settings, tolerance, device = job.settings, job.task.tolerance.cpu().numpy(), job.task.low.device
    inside = tolerance - np.minimum(TOLERANCE_SHARE * tolerance, TOLERANCE_ROUNDINGS * np.finfo(tolerance.dtype).eps)
    instances, numbers = np.divmod(np.arange(span.start, span.stop), settings.runs)
    task = job.task._replace(tolerance=torch.from_numpy(inside).to(device)).of_runs(instances)
    target = -math.inf if settings.target is None else job.sign * settings.target
    limits = CycleLimits(target, own_rule=not settings.limited and settings.target is None)
    file = None
    if settings.checkpoint and job.fingerprint is not None:
        file = Checkpoint(settings.checkpoint, settings, task, span, total, job.fingerprint)
    piece = Piece(settings.method, task, torch.from_numpy(numbers).to(device), settings.seed, limits)
    return Loop(solve, piece, file).run()


def _gather(parts: list[Part], solve: Solve, ranks: Ranks) -> list[Part]:
    """A failure on one rank is raised on all, so that none waits for it."""
    reports = ranks.gather((parts, solve.halt, None if solve.error is None else repr(solve.error)))
    if solve.error is not None:
        raise solve.error
    for rank, (_, halt, failure) in enumerate(reports):
        if failure is not None:
            raise RuntimeError(f"rank {rank} of {ranks.size} failed: {failure}")
        solve.halt = solve.halt or halt
    return [part for report in reports for part in report[0]]
