"""The settings of a solve, checked."""

import math
import numbers
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import torch

from ..methods.base import check_count
from ..methods.staged import StagedMethod
from ..model.calling.workers import Workers
from .watch import Progress


class AtMost(float):
    """A limit that leaves the method's own rule on, as those of SciPy and AMPL do."""


@dataclass
class Settings:
    method: StagedMethod
    runs: int = 1
    seed: int = 0
    max_cycles: int | None = None
    max_evals: int | None = None
    max_time: float | None = None
    target: float | None = None
    compile: bool | Literal["auto"] = "auto"
    callback: Callable[[Progress], Any] | None = None
    progress: bool | None = False
    checkpoint: Path | None = None
    threads: int | None = None
    max_memory: float | None = None
    workers: Workers = field(default_factory=Workers)
    kept_method: str | None = None  # the name of the method that must run, as a checkpoint's plan has it
    kept_gradient: str | None = None  # likewise
    kept_searches: int | None = None  # likewise, those that a run of the default method starts with
    inherited: dict[str, Any] = field(default_factory=dict)  # the method's settings that come from an older checkpoint
    refused: dict[str, str] = field(default_factory=dict)  # fast paths, each with how it differed from plain calls
    is_quiet: bool = False  # the solve is a step of another, and gives no warnings
    started: float = field(default_factory=time.monotonic)  # when the call began
    limited: bool = field(init=False)  # a run goes on until a limit, whatever the own rule says

    def __post_init__(self) -> None:
        limits = (self.max_cycles, self.max_evals, self.max_time)
        self.limited = any(limit is not None and not isinstance(limit, AtMost) for limit in limits)
        self.runs = check_count(self.runs, "runs", 1)
        self.seed = check_count(self.seed, "seed", 0)
        self.threads = None if self.threads is None else check_count(self.threads, "threads", 1)
        self.max_cycles = _limit(self.max_cycles, "max_cycles", 0)
        self.max_evals = _limit(self.max_evals, "max_evals", 1)
        self.max_time = _positive(self.max_time, "max_time", "seconds")
        self.max_memory = _positive(self.max_memory, "max_memory", "bytes")
        if self.target is not None:
            given = self.target.item() if isinstance(self.target, torch.Tensor) else self.target
            if not isinstance(given, numbers.Real) or math.isnan(given):
                raise ValueError(f"target must be a number, but got {self.target!r}")
            self.target = float(given)
        if self.compile not in (True, False, "auto"):
            raise ValueError(f"compile must be True, False or 'auto', but got {self.compile!r}")
        self.compile = "auto" if self.compile == "auto" else bool(self.compile)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one Progress, but got {self.callback!r}")

    @property
    def deadline(self) -> float:
        return self.started + (self.max_time or math.inf)


def _limit(value: Any, name: str, least: int) -> int | None:
    if value is None:
        return None
    return check_count(int(value) if isinstance(value, float) and value.is_integer() else value, name, least)


def _positive(value: Any, name: str, unit: str) -> float | None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a positive, finite number of {unit}, but got {value!r}")
    return None if value is None else float(value)


def read_device(device: str | torch.device) -> torch.device:
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda', 'cuda:N' or 'mps', but got {device!r}") from error
    present = {"cpu": 1, "cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    if (chosen.index or 0) >= present.get(chosen.type, 0):
        raise ValueError(f"device {str(chosen)!r} is not available to this torch; use device='cpu' or 'auto'")
    return torch.device("cpu") if chosen.type == "cpu" else torch.empty(0, device=chosen).device


def read_dtype(dtype: torch.dtype | str | None, device: torch.device) -> torch.dtype:
    if dtype is None:
        return torch.float32 if device.type == "mps" else torch.float64
    chosen = {"float64": torch.float64, "float32": torch.float32}.get(str(dtype).removeprefix("torch."))
    if chosen is None:
        raise ValueError(f"dtype must be torch.float64 or torch.float32, but got {dtype!r}")
    if chosen == torch.float64 and device.type == "mps":
        raise ValueError("MPS has no float64; use dtype=torch.float32 or device='cpu'")
    return chosen
