"""The one place that picks an engine."""

import functools
import warnings

import torch

from ..adapt.definition import Definition
from ..adapt.frame import FirstPoint, Sighting
from ..adapt.probe import Probed, probe
from ..adapt.recording import Attempt, record
from ..adapt.units import with_units
from ..core.library import Core, CoreUnavailableError, load_core
from ..core.recording import Recording
from .core_engine import CoreEngine, has_twin
from .engine import Engine
from .settings import Settings
from .tensor_engine import TensorEngine


class Choice:
    """The core runs its three methods on a CPU, on a tape if the functions can be recorded. All else is tensors."""

    def __init__(self, settings: Settings, threads: int) -> None:
        """`threads` are for the core."""
        self.settings, self.threads = settings, threads
        self.core: Core | None = None
        self.unavailable = ""  # why there is no core, although it was wanted
        self.sighting: Sighting | None = None

    def probe(self, problem: Definition, dtype: torch.dtype, device: torch.device) -> Probed:
        """Learn how the functions can be called. The device may still change."""
        self.core, self.unavailable, attempt = None, "", Attempt()
        if device.type == "cpu" and self.settings.compile is not False and has_twin(self.settings.method):
            try:
                self.core = load_core()
            except CoreUnavailableError as error:
                self.unavailable = str(error)
            else:
                attempt = record(problem, dtype, functools.partial(Recording, self.core), self._on_sighting)
        probed = attempt.probed or probe(
            problem, dtype, device, self._on_sighting, attempt.has_worked, attempt.obstacle
        )
        task, probes = with_units(probed.task)
        return probed._replace(task=task, nfev=probed.nfev + attempt.wasted + probes)

    def engine(self, probed: Probed) -> Engine:
        """For the functions as they were last probed."""
        replay, insist = probed.task.functions.replay, self.settings.compile is True
        if self.core is None or not probed.task.low.is_cpu:
            if self.unavailable:
                _warn(f"torchmica uses its tensor engine, which is much slower on a CPU, because {self.unavailable}")
            if insist and not probed.task.functions.traceable:
                raise ValueError("compile=True needs functions that torch can vectorise; pass compile='auto'")
            return TensorEngine(self.settings)
        if insist and replay is None and not probed.warning:
            _warn(f"compile=True, but torchmica calls the functions back, as a tape cannot hold {probed.not_recorded}")
        return CoreEngine(self.core, replay if isinstance(replay, Recording) else None, self.threads)

    def first_point(self, problem: Definition) -> FirstPoint:
        assert self.sighting is not None
        return self.sighting.resolve(problem)

    def _on_sighting(self, sighting: Sighting) -> None:
        self.sighting = sighting


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=6)
