"""Run all the runs of a solve: piece by piece on each rank, then gathered."""

import math
import time
from typing import NamedTuple

import numpy as np
import torch

from ..base.status import Status
from ..model.tasks import with_model
from .checkpoints.checkpoint import Checkpoint
from .cycles import CyclePlanner
from .engine import Piece
from .loop import Job, Loop
from .memory import batch_size, result_bytes, split
from .ranks import Ranks
from .runs.results import PieceResults, join, unstarted
from .runs.standings import CycleLimits
from .spot_check import SpotCheck
from .stops import Stops
from .watch import FRAME, Watcher, progress_bar

# Searches hug the edge of a tolerance, and must not fall off it when the last check rounds differently.
# So they keep inside it by this share, and by at most so many roundings.
TOLERANCE_SHARE, TOLERANCE_ROUNDINGS = 1e-3, 4096
FIRST_SHARE = 0.1  # the first piece gets at least this share of the time, so that some runs get far
CLOSING_RATE = 4e8  # bytes of results that are joined and checked in a second, which `max_time` must leave room for


def drive(job: Job) -> PieceResults:
    """The results of all [instances * runs]. `job.stops` then tells whether anything cut the solve short."""
    task, settings, ranks = job.task, job.settings, job.ranks
    total = len(task.low) * settings.runs
    size = batch_size(settings, task, total, job.engine.device or task.low.device)
    share = split(range(total), ranks.size)[ranks.rank]
    spans = split(share, math.ceil(len(share) / size)) if share else []
    with progress_bar(settings.progress if ranks.rank == 0 else False, settings.method.name) as show:
        watcher = Watcher(
            callback=settings.callback,
            show=show,
            sign=job.sign,
            result_device=job.result_device,
            started=settings.started,
            max_time=settings.max_time,
            pieces=len(spans),
            next_frame=0.0 if settings.progress else settings.started + FRAME,
        )
        parts = _run_pieces(job, watcher, spans)
    job.stops.set_deadline(settings.deadline)
    return join(parts if ranks.size == 1 else _gather(parts, job.stops, ranks))


def _run_pieces(job: Job, watcher: Watcher, spans: list[range]) -> list[PieceResults]:
    """Run the pieces in turn. They share the time that is left equally."""
    settings, stops, parts, records = job.settings, job.stops, list[PieceResults](), 1
    for number, span in enumerate(spans):
        closing = result_bytes(job.task, len(job.task.low) * settings.runs, records) / CLOSING_RATE
        now, watcher.piece = time.monotonic(), number
        left = max(settings.deadline - closing - now, 0.0)
        if number and not settings.checkpoint and (stops.halt or not left):
            rest = np.arange(span.start, spans[-1].stop) // settings.runs
            return [*parts, unstarted(job.task, rest, stops.halt or Status.MAX_TIME)]
        if number and not left:  # the later pieces may still have files to read
            stops.halt = stops.halt or Status.MAX_TIME
        stops.set_deadline(now + left * max(1 / (len(spans) - number), 0.0 if number else FIRST_SHARE))
        parts.append(_run_piece(job, watcher, span))
        records = max(records, len(parts[-1].cycles))
    return parts


def _run_piece(job: Job, watcher: Watcher, span: range) -> PieceResults:
    """Only the first run is spot-checked, and only it is credited with the evaluations made before the solve."""
    settings, planner, file = job.settings, planner_for(job, span, one_by_one=watcher.sees_each_cycle), None
    if settings.checkpoint:
        task = with_model(planner.piece.task, pending=None)
        file = Checkpoint(settings.checkpoint, settings, job.task, task, span, str(job.plan))
    if span.start:
        return Loop(job._replace(spot_check=SpotCheck()), watcher, planner, file).run(None)
    return Loop(job, watcher, planner, file).run(job.first_evaluations)


def planner_for(job: Job, span: range, one_by_one: bool) -> CyclePlanner:
    """For the piece that has the runs numbered `span`."""
    settings, tolerance, device = job.settings, job.task.tolerance.cpu().numpy(), job.task.low.device
    inside = tolerance - np.minimum(TOLERANCE_SHARE * tolerance, TOLERANCE_ROUNDINGS * np.finfo(tolerance.dtype).eps)
    instances, numbers = np.divmod(np.arange(span.start, span.stop), settings.runs)
    task = job.task._replace(tolerance=torch.from_numpy(inside).to(device)).of_runs(instances)
    target = -math.inf if settings.target is None else job.sign * settings.target
    piece = Piece(
        method=settings.method,
        task=with_model(task, pending=job.stops.pending),
        numbers=torch.from_numpy(numbers).to(device),
        seed=settings.seed,
        limits=CycleLimits(
            target,
            own_rule=not settings.limited and settings.target is None,
            max_evals=(settings.max_evals or math.inf) - job.reserve,
        ),
    )
    cycles = settings.max_cycles
    if cycles is None and not settings.limited:
        cycles = settings.method.default_cycles(task)
    return CyclePlanner(
        piece, max_cycles=math.inf if cycles is None else cycles, one_by_one=one_by_one and task.low.is_cpu
    )


class _Report(NamedTuple):
    parts: list[PieceResults]
    halt: Status | None
    failure: str


def _gather(parts: list[PieceResults], stops: Stops, ranks: Ranks) -> list[PieceResults]:
    """Collect the results of all ranks. A failure on one rank is raised on all of them."""
    reports = ranks.gather(_Report(parts, stops.halt, failure=repr(stops.error) if stops.error else ""))
    for rank, report in enumerate(reports):
        failure = RuntimeError(f"rank {rank} of {ranks.size} failed: {report.failure}") if report.failure else None
        stops.halt, stops.error = stops.halt or report.halt, stops.error or failure
    return [part for report in reports for part in report.parts]
