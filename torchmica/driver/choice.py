"""The one place that picks an engine."""

import functools
import warnings

import torch

from ..adapt.definition import Definition
from ..adapt.elsewhere import without_probing
from ..adapt.frame import Sighting
from ..adapt.probe import Attempt, Probed, probe
from ..adapt.recording import record
from ..adapt.units import with_units
from ..base.storage import BadFileError
from ..base.task import Task
from ..core.library import Core, CoreUnavailableError, load_core
from ..core.recording import Recording
from ..frugal.surrogate import SolveFormula
from ..methods.default.mica_sqp import MicaSqp
from .core_engine import CoreEngine, has_twin
from .engine import Engine
from .frugal_engine import FrugalEngine, suits
from .settings import Settings
from .tensor_engine import TensorEngine


class Choice:
    """The core runs its three methods on a CPU, on a tape if the functions can be recorded. All else is tensors.

    Where they are called point by point, the default method follows a plan of its own.
    """

    def __init__(self, settings: Settings, threads: int, solve: SolveFormula) -> None:
        """`threads` are for the core."""
        self.settings, self.threads, self.solve = settings, threads, solve
        self.core: Core | None = None
        self.unavailable = ""  # why there is no core, although it was wanted
        self.sightings: list[Sighting] = []

    def probe(self, problem: Definition, dtype: torch.dtype, device: torch.device) -> Probed:
        """Learn how the functions can be called. The device may still change."""
        self.core, self.unavailable, attempt = None, "", Attempt()
        workers = self.settings.workers
        if device.type == "cpu" and self.settings.compile is not False and has_twin(self.settings.method):
            try:
                self.core = load_core()
            except CoreUnavailableError as error:
                self.unavailable = str(error)
        if probed := without_probing(problem, dtype, device, workers):
            return probed._replace(task=with_units(probed.task)[0])
        if workers.skips_errors:
            attempt = Attempt(obstacle="errors that are skipped")
        elif self.core:
            compile = functools.partial(Recording, self.core)
            attempt = record(problem, dtype, compile, self.sightings.append, workers.go_by_point)
        probed = attempt.probed or probe(problem, dtype, device, self.sightings.append, attempt, workers)
        task, probes = with_units(probed.task)
        return probed._replace(task=task, nfev=probed.nfev + attempt.wasted + probes)

    def engine(self, problem: Definition, probed: Probed) -> Engine:
        """For the functions as they were last probed."""
        replay, insist = probed.task.functions.replay, self.settings.compile is True
        is_frugal = self._is_frugal(probed.task)
        if self.core is None or not probed.task.low.is_cpu:
            if self.unavailable:
                _warn(f"torchmica uses its tensor engine, which is much slower on a CPU, because {self.unavailable}")
            if insist and not probed.task.functions.traceable:
                raise ValueError("compile=True needs functions that torch can vectorise; pass compile='auto'")
            return TensorEngine(self.settings)
        if isinstance(self.settings.method, MicaSqp) and probed.task.has_limited_memory:  # whose vectors suit torch
            return TensorEngine(self.settings, may_compile=False)
        if insist and replay is None and not probed.warning:
            _warn(f"compile=True, but torchmica calls the functions back, as a tape cannot hold {probed.not_recorded}")
        if is_frugal:
            seen = [each for each in self.sightings if each.x.dtype == probed.task.low.dtype and problem.params is None]
            return FrugalEngine(self.core, self.solve, [each.resolve(problem).entry for each in seen])
        return CoreEngine(self.core, replay if isinstance(replay, Recording) else None, self.threads)

    def _is_frugal(self, task: Task) -> bool:
        """Settings of the user's own ask for the batched plan, which they describe. A checkpoint keeps its plan."""
        fits = self.core is not None and task.low.is_cpu and self.settings.method == MicaSqp() and suits(task)
        if self.settings.was_frugal and not fits:
            raise BadFileError(
                f"checkpoint {self.settings.checkpoint} is of the default method on a black box, which needs the core "
                "and a CPU; pass the same problem and settings, or another path"
            )
        return fits and self.settings.was_frugal is not False


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=6)
