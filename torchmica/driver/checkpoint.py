"""Saving a batch between cycles, and resuming it."""

import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple, get_type_hints

import torch
from torch import Tensor

from ..records import flatten, rebuild
from ..storage import checksum, read_file, write_file
from ..task import Task
from .ledger import Ledger, Trace
from .settings import Settings

INTERVAL = 3.0  # seconds, or more where that keeps saving under 4% of the time


class Snapshot(NamedTuple):
    """Everything that the next cycle depends on."""

    cycle: int
    spent: int  # nfev + n * njev of a run that is still going
    work: float  # the estimate that decides when to compile
    rows: Tensor  # [k]: the runs in the batch
    state: Any  # of those runs
    tally: Ledger  # of those runs
    ledger: Ledger  # of all runs; stale for those in the batch


class Checkpoint:
    """The file of one piece: the runs numbered `span` of a solve."""

    def __init__(self, path: Path, settings: Settings, task: Task, span: range, total: int, witness: Tensor) -> None:
        self.path = path.with_name(f"{path.name}.{span.start}") if span.start else path
        self.state_type = get_type_hints(settings.method.init)["return"]
        self.device, self.witness = task.low.device, witness
        self.due = time.monotonic() + INTERVAL
        self.failed = False
        functions = task.functions
        self.identity = {
            "method": settings.method.describe(),
            "runs": settings.runs,
            "seed": settings.seed,
            "target": settings.target,
            "dtype": str(task.low.dtype),
            "gradient": functions.gradient,
            "problem size": [task.n, functions.n_ineq, functions.n_eq],
            "split into pieces and ranks": [span.start, span.stop, total],
            "problem (bounds, integrality, tolerances, x0 or params)": checksum(flatten(task, "")),
        }

    def load(self) -> tuple[Snapshot, Trace] | None:
        if not self.path.exists():
            return None
        tensors, info = read_file(self.path, "checkpoint")
        advice = "; pass the same problem and settings, or another path"
        for name, value in self.identity.items():
            if (stored := info["identity"].get(name)) != value:
                raise ValueError(f"checkpoint {self.path} has another {name}: {stored}, not {value}{advice}")
        tensors = {name: tensor.to(self.device) for name, tensor in tensors.items()}
        close = 1e3 * torch.finfo(self.witness.dtype).eps  # another device may round differently
        if not torch.allclose(tensors["witness"], self.witness, rtol=close, atol=0, equal_nan=True):
            raise ValueError(f"checkpoint {self.path} is of another problem: its functions differ{advice}")
        parts = {"rows": Tensor, "state": self.state_type, "tally": Ledger, "ledger": Ledger}
        records = [rebuild(kind, tensors, name) for name, kind in parts.items()]
        return Snapshot(info["cycle"], info["spent"], info["work"], *records), rebuild(Trace, tensors, "trace")

    def save(self, snapshot: Snapshot, trace: Trace) -> None:
        """A failed save costs the solve nothing: it warns once, and keeps the last good file."""
        start = time.monotonic()
        tensors = flatten(trace, "trace") | {"witness": self.witness}
        for name in ("rows", "state", "tally", "ledger"):
            tensors |= flatten(getattr(snapshot, name), name)
        info = {"identity": self.identity, "cycle": snapshot.cycle, "spent": snapshot.spent, "work": snapshot.work}
        try:
            write_file(self.path, "checkpoint", tensors, info)
        except OSError as error:
            if not self.failed:
                message = f"torchmica could not save its checkpoint, and goes on ({error}); the last good file is kept"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self.failed = True
        self.due = time.monotonic() + max(INTERVAL, 25 * (time.monotonic() - start))


def check_path(path: Path) -> None:
    if path.is_dir():
        raise ValueError(f"checkpoint {path} is a folder; name a file")
    if not path.parent.is_dir():
        raise ValueError(f"checkpoint {path} cannot be written: the folder {path.parent} does not exist")


def stored_seed(path: Path | None) -> int | None:
    """The seed to resume with when the user gave none."""
    if path is None or not path.is_file():
        return None
    return int(read_file(path, "checkpoint")[1]["identity"]["seed"])
