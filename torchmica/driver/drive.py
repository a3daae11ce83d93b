"""Run all the runs of a solve: piece by piece on each rank, then gathered."""

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor

from ..memory import batch_size, split
from ..records import apply, select
from ..status import Status
from ..task import Task
from .checkpoint import Checkpoint
from .engine import Engine
from .ledger import Ledger, Trace
from .loop import Loop, Solve
from .ranks import Ranks
from .settings import Settings
from .watch import catch_interrupt, progress_bar


class Outcome(NamedTuple):
    ledger: Ledger  # [instances * runs]
    trace: Trace
    halt: Status | None
    error: Exception | None
    compiled: bool


def drive(
    task: Task, settings: Settings, ranks: Ranks, sign: float, reserve: int, started: float, witness: Tensor | None
) -> Outcome:
    """`task` has one run for each instance. `witness` identifies its functions in a checkpoint."""
    device, clock, total = task.low.device, task.functions.clock, len(task.low) * settings.runs
    # Searches hug the edge of a tolerance, and must not fall off it when the final check rounds differently.
    slack = (1e-3 * task.tolerance).clamp(max=4096 * torch.finfo(task.low.dtype).eps)
    task = task._replace(tolerance=task.tolerance - slack)
    size = batch_size(settings.method, task, total, settings.max_memory)
    share = split(range(total), ranks.size)[ranks.rank]
    spans = split(share, math.ceil(len(share) / size)) if share else []
    end = started + (settings.max_time or math.inf)
    parts: list[tuple[Ledger, Trace]] = []
    with (
        catch_interrupt(clock) as interrupt,
        progress_bar(settings.progress if ranks.rank == 0 else False, settings.method.name) as show,
    ):
        solve = Solve(
            settings,
            sign,
            reserve,
            started,
            Engine(settings.compile is True, settings.method.growing, task),
            interrupt,
            show,
            len(spans),
        )
        try:
            for solve.piece, span in enumerate(spans):
                now = time.monotonic()
                if solve.halt == Status.ERROR:
                    clock.deadline = -math.inf  # the remaining runs get blanks, and call nothing
                elif not interrupt.seen:
                    clock.deadline = now + (end - now) / (len(spans) - solve.piece)
                clock.owed, clock.cut, clock.skipped = not solve.piece, False, []
                numbers = torch.arange(span.start, span.stop, device=device)
                piece = select(task, numbers // settings.runs)
                file = None
                if settings.checkpoint and witness is not None:
                    file = Checkpoint(settings.checkpoint, settings, piece, span, total, witness)
                parts.append(Loop(solve, piece, numbers % settings.runs, file).run())
        except Exception as error:
            if ranks.size == 1:
                raise
            parts, solve.error = [], error
    clock.deadline = math.inf if not interrupt.seen and settings.max_time is None else min(end, clock.deadline)
    if ranks.size > 1:
        parts = _gather(parts, solve, ranks, device)
    return Outcome(*_join(parts), solve.halt, solve.error, solve.engine.used)


def _gather(
    parts: list[tuple[Ledger, Trace]], solve: Solve, ranks: Ranks, device: torch.device
) -> list[tuple[Ledger, Trace]]:
    """A failure on one rank is raised on all, so that none waits for it."""
    local = [(apply(Tensor.cpu, ledger), apply(Tensor.cpu, trace)) for ledger, trace in parts]
    reports = ranks.gather((local, solve.halt, None if solve.error is None else repr(solve.error)))
    if solve.error is not None:
        raise solve.error
    for rank, (_, halt, failure) in enumerate(reports):
        if failure is not None:
            raise RuntimeError(f"rank {rank} of {ranks.size} failed: {failure}")
        solve.halt = solve.halt or halt
    return [
        (apply(lambda tensor: tensor.to(device), ledger), Trace(trace.cycles, trace.rows.to(device)))
        for report in reports
        for ledger, trace in report[0]
    ]


def _join(parts: list[tuple[Ledger, Trace]]) -> tuple[Ledger, Trace]:
    """Pieces that ended early repeat their last record."""
    if len(parts) == 1:
        return parts[0]
    ledgers, traces = zip(*parts, strict=True)
    cycles = max((trace.cycles for trace in traces), key=lambda recorded: int(recorded[-1]))
    rows = [
        trace.rows[:, torch.searchsorted(trace.cycles, cycles).clamp(max=len(trace.cycles) - 1)] for trace in traces
    ]
    return apply(lambda *tensors: torch.cat(tensors), *ledgers), Trace(cycles, torch.cat(rows))
