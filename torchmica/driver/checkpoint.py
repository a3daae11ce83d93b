"""Saving a batch between cycles, and resuming it."""

import dataclasses
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.records import flatten, rebuild
from ..base.storage import checksum, read_file, write_file
from ..base.task import Task
from ..methods.base import Method
from .ledger import Ledger
from .migration import upgrade_checkpoint
from .settings import Settings

INTERVAL = 3.0  # seconds between saves
PATIENCE = 25  # times as long as a save takes, if that is more


class Cohort(NamedTuple):
    """The live runs that follow one of the method's plans."""

    course: int
    cycle: int
    spent: int  # nfev + n * njev of each
    rows: Tensor  # [k]: their places in the piece
    state: Any


class Snapshot(NamedTuple):
    """Everything that the next cycle depends on."""

    cohorts: list[Cohort]
    ledger: Ledger  # of all runs
    work: float  # the estimate that decides when to compile


class Checkpoint:
    """The file of one piece: the runs numbered `span` of a solve."""

    def __init__(
        self, path: Path, settings: Settings, task: Task, span: range, total: int, fingerprint: Tensor
    ) -> None:
        self.path = path.with_name(f"{path.name}.{span.start}") if span.start else path
        self.state_type, self.inherited = settings.method.state_type(), settings.inherited
        self.device, self.fingerprint = task.low.device, fingerprint
        self.due = time.monotonic() + INTERVAL
        self.failed = False
        data = [task.high, task.low, task.params, task.tolerance, task.is_integer, task.x0]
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
            "problem (bounds, integrality, tolerances, x0 or params)": checksum(
                tensor for tensor in data if tensor is not None
            ),
        }

    def is_due(self) -> bool:
        return time.monotonic() >= self.due

    def load(self) -> tuple[Snapshot, Tensor] | None:
        """The snapshot, and the history [runs, records, 3] up to it."""
        if not self.path.exists():
            return None
        tensors, info = read_checkpoint(self.path)
        advice = "; pass the same problem and settings, or another path"
        for name, value in self.identity.items():
            if (stored := info["identity"].get(name)) != value:
                raise ValueError(f"checkpoint {self.path} has another {name}: {stored}, not {value}{advice}")
        tensors = {name: tensor.to(self.device) for name, tensor in tensors.items()}
        close = 1e3 * torch.finfo(self.fingerprint.dtype).eps  # another device may round differently
        if not torch.allclose(tensors["fingerprint"], self.fingerprint, rtol=close, atol=0, equal_nan=True):
            raise ValueError(f"checkpoint {self.path} is of another problem: its functions differ{advice}")
        cohorts = [
            Cohort(
                **entry,
                rows=tensors[f"cohorts.{k}.rows"],
                state=rebuild(self.state_type, tensors, f"cohorts.{k}.state"),
            )
            for k, entry in enumerate(info["cohorts"])
        ]
        return Snapshot(cohorts, rebuild(Ledger, tensors, "ledger"), info["work"]), tensors["history"]

    def save(self, snapshot: Snapshot, history: Tensor) -> None:
        """A failed save costs the solve nothing: it warns once, and keeps the last good file."""
        start = time.monotonic()
        tensors = flatten(snapshot.ledger, "ledger") | {"history": history, "fingerprint": self.fingerprint}
        for k, cohort in enumerate(snapshot.cohorts):
            tensors |= flatten(cohort, f"cohorts.{k}")
        cohorts = [{"course": part.course, "cycle": part.cycle, "spent": part.spent} for part in snapshot.cohorts]
        info = {"identity": self.identity, "inherited": self.inherited, "cohorts": cohorts, "work": snapshot.work}
        try:
            write_file(self.path, "checkpoint", tensors, info)
        except OSError as error:
            if not self.failed:
                message = f"torchmica could not save its checkpoint, and goes on ({error}); the last good file is kept"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self.failed = True
        self.due = time.monotonic() + max(INTERVAL, PATIENCE * (time.monotonic() - start))


def check_path(path: Path) -> None:
    if path.is_dir():
        raise ValueError(f"checkpoint {path} is a folder; name a file")
    if not path.parent.is_dir():
        raise ValueError(f"checkpoint {path} cannot be written: the folder {path.parent} does not exist")


def read_checkpoint(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Its tensors and its metadata, in the present format."""
    return upgrade_checkpoint(*read_file(path, "checkpoint"))


class Stored(NamedTuple):
    """What a checkpoint decides for the solve that resumes it."""

    seed: int | None  # unless the user gives one
    method: Method
    inherited: dict[str, Any]  # the settings that the method did not have when the solve began, as they then were


def stored_settings(path: Path | None, method: Method) -> Stored:
    if path is None or not path.is_file():
        return Stored(None, method, {})
    info = read_checkpoint(path)[1]
    inherited = info["inherited"] if info["identity"]["method"]["name"] == method.name else {}
    return Stored(int(info["identity"]["seed"]), dataclasses.replace(method, **inherited), inherited)
