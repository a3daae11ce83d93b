"""Watching a solve: the callback's view, the progress bar and Ctrl-C."""

import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..adapt.clock import Clock
from ..status import Status
from .ledger import Ledger

if TYPE_CHECKING:
    from .checkpoint import Snapshot


@dataclass(frozen=True)
class Progress:
    """What a callback sees. Return True from it, or raise StopIteration, to stop the solve.

    A solve that is split into pieces or over ranks shows the runs of the piece at hand.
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


def observe(now: "Snapshot", ledger: Ledger, sign: float, elapsed: float) -> Progress:
    best, countries, empires = ledger.archive, now.state.countries, getattr(now.state, "empires", None)
    return Progress(
        cycle=now.cycle,
        elapsed=elapsed,
        x=best.x[:, 0],
        fun=sign * best.f[:, 0],
        violation=best.violation[:, 0],
        f2=best.f2[:, 0],
        feasible=best.feasible[:, 0],
        finished=ledger.status != Status.RUNNING,
        live=now.rows.clone(),
        countries=countries.x.clone(),
        countries_feasible=countries.feasible,
        imperialist=None if empires is None else empires.leader(),
    )


def headline(progress: Progress, sign: float) -> str:
    feasible, finished = int(progress.feasible.sum()), int(progress.finished.sum())
    best = sign * float((sign * progress.fun).masked_fill(~progress.feasible, math.inf).min())
    value = f"best {best:.8g}" if feasible else f"violation {float(progress.violation.min()):.2g}"
    return f"{value}, {feasible}/{len(progress.fun)} feasible, {finished} finished"


@contextlib.contextmanager
def progress_bar(wanted: bool | None, label: str) -> Iterator[Callable[[float | None, str], None] | None]:
    """Gives a function of the share done and a note, or None where no bar is shown."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not wanted:
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = [
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=16),
        progress.TextColumn("{task.fields[note]}", markup=False),
    ]
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=console.is_terminal, auto_refresh=False) as bar:
        line, start = bar.add_task(label, total=1.0, note=""), time.monotonic()

        def show(share: float | None, note: str) -> None:
            left = f"{(time.monotonic() - start) * (1 - share) / share:.0f} s left" if share else "? s left"
            bar.update(line, completed=share or 0.0, note=f"{note}, {left}", refresh=True)

        yield show


@dataclass
class Interrupt:
    seen: bool = False


@contextlib.contextmanager
def catch_interrupt(clock: Clock) -> Iterator[Interrupt]:
    """The first Ctrl-C brings the deadline forward; the second is raised as usual."""
    interrupt = Interrupt()

    def handle(*_: Any) -> None:
        if interrupt.seen:
            raise KeyboardInterrupt
        interrupt.seen, clock.deadline = True, time.monotonic()

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, handle)
    try:
        yield interrupt
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
