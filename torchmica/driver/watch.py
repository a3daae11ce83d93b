"""Watching a solve: the callback's view and the progress bar."""

import contextlib
import functools
import math
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..base.records import moved
from ..base.status import Status
from .engine import Batch
from .runs.standings import Standings

Show = Callable[[float, str], None]  # takes the share done and a note
FRAME = 0.1  # seconds between drawings of the bar; a quicker solve draws none unless asked to


@dataclass(frozen=True)
class Progress:
    """What a callback sees after a cycle. It returns True, or raises StopIteration, to stop the solve.

    A solve that is split into pieces or over ranks shows the runs of the piece at hand.

    Attributes:
        cycle, elapsed: The cycles that have ended, and the seconds since the call.
        x, fun, violation, feasible: Each run's best point so far.
        f2: The squared violation by which the method ranks those points.
        finished: Which runs have stopped.
        live: The runs that the last three fields describe. Where runs have taken different courses, the larger group.
        countries, countries_feasible: Their populations.
        imperialist: The index of each country's imperialist, or None if the method has no empires.

    >>> import torchmica
    >>> frames = []
    >>> result = torchmica.minimize(torchmica.get_problem("g06"), runs=3, max_cycles=2, callback=frames.append)
    >>> [frame.cycle for frame in frames], frames[0].countries.shape
    ([1, 2], torch.Size([3, 20, 2]))
    """

    cycle: int
    elapsed: float  # seconds
    x: Tensor  # [runs, n]: each run's best point so far
    fun: Tensor  # [runs]
    violation: Tensor  # [runs]
    f2: Tensor  # [runs]: the squared violation by which the method ranks
    feasible: Tensor  # [runs]
    finished: Tensor  # [runs]
    live: Tensor  # [k]: the runs that the fields below describe
    countries: Tensor  # [k, countries, n]
    countries_feasible: Tensor  # [k, countries]
    imperialist: Tensor | None  # [k, countries]: the index of each country's imperialist, if there are empires


def observe(batch: Batch, cycle: int, standings: Standings, sign: float, elapsed: float) -> Progress:
    """What a callback is shown. It gets copies, since the engines write in place."""
    state, best = batch.view(), standings.archive
    return Progress(
        cycle=cycle,
        elapsed=elapsed,
        x=best.x[:, 0].clone(),
        fun=sign * best.f[:, 0],
        violation=best.violation[:, 0].clone(),
        f2=best.infeasibility[:, 0].clone(),
        feasible=best.infeasibility[:, 0] == 0,
        finished=standings.status != Status.RUNNING,
        live=batch.rows.clone(),
        countries=state.countries.x.clone(),
        countries_feasible=state.countries.feasible,
        imperialist=state.empires.leader() if hasattr(state, "empires") else None,
    )


@dataclass
class Watcher:
    """Keeps the bar and the user's callback informed. By default there is neither."""

    callback: Callable[[Progress], Any] | None = None
    show: Show | None = None
    sign: float = 1.0  # -1 when maximising
    result_device: torch.device | None = None  # of the tensors that a callback gets, if they must be moved
    started: float = 0.0
    max_time: float | None = None
    pieces: int = 1
    next_frame: float = 0.0
    piece: int = 0

    @property
    def sees_each_cycle(self) -> bool:
        return self.callback is not None

    def report(self, batch: Batch, cycle: int, standings: Callable[[], Standings], share: float) -> bool:
        """Show the progress, which is a `share` of the nearest limit. Returns whether the callback says stop."""
        now = time.monotonic()
        draws = self.show is not None and now >= self.next_frame
        if not (draws or self.callback):
            return False
        progress = observe(batch, cycle, standings(), self.sign, now - self.started)
        if self.show and draws:
            self.next_frame = now + FRAME
            share = (self.piece + max(share, float(progress.finished.float().mean()))) / self.pieces
            self.show(
                min(max(share, progress.elapsed / (self.max_time or math.inf)), 1.0), headline(progress, self.sign)
            )
        try:
            return bool(self.callback and self.callback(moved(progress, self.result_device)))
        except StopIteration:
            return True


def headline(progress: Progress, sign: float) -> str:
    feasible, finished = int(progress.feasible.sum()), int(progress.finished.sum())
    best = sign * float((sign * progress.fun).masked_fill(~progress.feasible, math.inf).min())
    value = f"best {best:.8g}" if feasible else f"violation {float(progress.violation.min()):.2g}"
    return f"{value}, {feasible}/{len(progress.fun)} feasible, {finished} finished"


@contextlib.contextmanager
def progress_bar(wanted: bool | None, label: str) -> Iterator[Show | None]:
    """Gives None where no bar is shown. It is made when first drawn, which takes longer than many solves."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    with contextlib.ExitStack() as stack:
        bar, start = functools.cache(lambda: stack.enter_context(_bar(label))), time.monotonic()

        def show(share: float, note: str) -> None:
            left = f"{(time.monotonic() - start) * (1 - share) / share:.0f} s left" if share else "? s left"
            bar()(share, f"{note}, {left}")

        yield show if wanted else None


@contextlib.contextmanager
def _bar(label: str) -> Iterator[Show]:
    from rich import progress
    from rich.console import Console

    columns = [
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=16),
        progress.TextColumn("{task.fields[note]}", markup=False),
    ]
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=console.is_terminal, auto_refresh=False) as bar:
        line = bar.add_task(label, total=1.0, note="")
        yield lambda share, note: bar.update(line, completed=share, note=note, refresh=True)
