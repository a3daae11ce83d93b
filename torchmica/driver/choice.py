"""From a problem and its settings to a task, a plan and an engine."""

import functools
import math

import torch

from ..base.names import first_line
from ..base.system.storage import BadFileError
from ..base.system.warning import warn
from ..core.gpu import open_gpu
from ..core.library import Core, CoreUnavailableError, TooLongError, load_core
from ..core.nvrtc import CudaError
from ..core.recording import Recording
from ..methods.default.mica_sqp import MicaSqp
from ..methods.portfolio.method import Portfolio
from ..methods.portfolio.surrogate import SolveFormula
from ..methods.stepped import Stepped
from ..model.calling.networks import Networks
from ..model.external import without_probing
from ..model.probing.placement import RequestedPlace, place_and_probe
from ..model.probing.probe import Options, Probed, probe
from ..model.probing.purity import with_effects
from ..model.probing.units import with_units
from ..model.statement.definition import Definition
from ..model.task import Task
from ..model.tasks import FirstEvaluation, task_without_rows, with_model
from .cpu_or_gpu import holds_cpu_tensors, is_sooner_on_cpu
from .engine import Engine
from .engines.core import CoreEngine, has_twin
from .engines.cuda import CudaEngine
from .engines.portfolio import PortfolioEngine
from .engines.stepped import SteppedEngine
from .engines.tensor import TensorEngine
from .plan import LARGEST_WITHOUT_TAPE, Plan, make_plan, with_searches
from .settings import Settings

CHECKS_PER_VARIABLE, FIXED_CHECKS = 10, 30  # evaluations that the checks of a tape take at most
AMPLE = 20  # spare evaluations, from which on a fast path gets all its checks


class Choice:
    """Settles where the solve runs and how the functions are called, and opens the engine that the plan names."""

    def __init__(self, settings: Settings, threads: int, networks: Networks, solve: SolveFormula) -> None:
        """`threads` are for the core."""
        self.settings, self.threads, self.networks, self.solve = settings, threads, networks, solve
        self.core: Core | None = None
        self.unavailable = ""  # why there is no core, although it was wanted
        self.first_evaluations: list[FirstEvaluation] = []
        self.on_cuda: CudaEngine | None = None
        self.result_device: torch.device | None = None  # of the results, if that is not where the task is

    def place(self, problem: Definition, requested: RequestedPlace) -> Probed:
        """Settle where the solve runs. The core needs its task on the CPU, so that is tried before a GPU."""
        settings, networks, probe, wasted = self.settings, self.networks, functools.partial(self.probe, problem), 0
        on_cpu = requested._replace(device=torch.device("cpu"), any_device=False)
        if isinstance(settings.method, Portfolio) and requested.device.type != "cpu":
            self.result_device, requested = requested.device, on_cpu
        wants_core = requested.any_device or settings.compile is True
        if is_cuda(requested.device) and wants_core and settings.compile is not False and has_twin(settings.method):
            try:
                probed = place_and_probe(probe, networks, on_cpu)
            except Exception as error:  # the functions may hold tensors on the GPU, or insist on it
                if self.first_evaluations:
                    raise
                self._forgo_cuda(f"the functions fail on the CPU, where they are recorded ({first_line(error)})")
            else:
                if kept := self._for_the_core(probed, requested):
                    return kept
                wasted = probed.nfev + probed.task.n * probed.njev
        probed = place_and_probe(probe, networks, requested)
        if is_cuda(probed.task.low.device) and settings.compile is not False and probed.task.model.is_vectorised:
            probed = with_effects(problem, probed)
        return probed._replace(nfev=probed.nfev + wasted)

    def _for_the_core(self, probed: Probed, requested: RequestedPlace) -> Probed | None:
        """The task stays on the CPU if the core is to run there, or on CUDA."""
        settings, networks, task = self.settings, self.networks, probed.task
        is_sooner = (
            requested.any_device
            and self.core is not None
            and is_sooner_on_cpu(settings.method, with_searches(task), settings.runs)
        )
        if not (is_sooner or settings.compile is True):
            return None
        if requested.any_device and task.model.takes_tensors:
            probed = probed._replace(nfev=probed.nfev + (networks.weight is None))
            if networks.weight is not None or holds_cpu_tensors(task, requested.device):
                return probed
        if not is_sooner:
            try:
                self.on_cuda = self._open_cuda(probed, requested.device)
            except (RuntimeError, TooLongError) as error:
                self._forgo_cuda(str(error))
                return None
        self.result_device = requested.device
        return probed

    def _open_cuda(self, probed: Probed, device: torch.device) -> CudaEngine:
        method, task = self.settings.method, probed.task
        if not isinstance(task.model.tape, Recording):
            raise CudaError(self.unavailable or f"a tape cannot hold {probed.not_recorded}")
        if isinstance(method, MicaSqp) and (task.model.is_sparse or task.n > LARGEST_WITHOUT_TAPE):
            raise CudaError(f"its search in {task.n:,} variables runs only on a CPU; device='cpu' is likely faster")
        engine = CudaEngine(open_gpu(device), task.model.tape, task)
        engine.compare_with_cpu(method, with_searches(task, may_use_tape=False))
        return engine

    def _forgo_cuda(self, cause: str) -> None:
        if self.settings.compile is True:
            self._warn(f"torchmica uses its tensor engine, because its core cannot run on CUDA: {cause}")

    def probe(self, problem: Definition, dtype: torch.dtype, device: torch.device) -> Probed:
        """Learn how the functions can be called. The device may still change."""
        self.core, self.unavailable = None, ""
        workers = self.settings.workers
        if device.type == "cpu" and uses_core(self.settings):
            try:
                self.core = load_core()
            except CoreUnavailableError as error:
                self.unavailable = str(error)
        if probed := without_probing(problem, dtype, device, workers):
            return probed._replace(task=with_units(probed.task)[0])
        spare = self._spare_evaluations(problem)
        may_record = spare >= 0 and not workers.skips_errors
        options = Options(
            compile=functools.partial(Recording, self.core) if self.core and may_record else None,
            no_tape=self._obstacle(spare),
            tape_difference=self.settings.refused.get("tape", ""),
            no_batch=self.settings.refused.get("batch", ""),
            is_short_of_calls=spare < AMPLE,
            needs_autograd=self._needs_autograd(problem),
            workers=workers,
            networks=self.networks,
            on_evaluation=self.first_evaluations.append,
        )
        probed = probe(problem, dtype, device, options)
        # A checkpoint keeps its derivatives, although another release may have chosen them.
        stored = self.settings.kept_gradient if problem.gradient == "auto" else None
        if stored == "finite" or (stored == "autograd" and probed.task.model.takes_tensors):
            probed = probed._replace(task=with_model(probed.task, gradient=stored))
        task, probes = with_units(probed.task, most_points=spare / 2)
        return probed._replace(task=task, nfev=probed.nfev + probes)

    def _obstacle(self, spare: float) -> str:
        """What a tape could not hold, as far as the settings tell."""
        if spare < 0:
            return "its checks within so small a max_evals"
        if self.settings.workers.skips_errors:
            return "errors that are skipped"
        return "a solve that began without one" if self._began_as_black_box else ""

    @property
    def _began_as_black_box(self) -> bool:
        return self.settings.kept_method == Portfolio.name and isinstance(self.settings.method, MicaSqp)

    def _needs_autograd(self, problem: Definition) -> bool:
        return problem.gradient == "autograd" or (problem.params is not None and problem.params.requires_grad)

    def _spare_evaluations(self, problem: Definition) -> float:
        """What `max_evals` leaves after the first sample and a tape's checks."""
        if self.settings.max_evals is None:
            return math.inf
        first_sample = self.settings.method.init_cost(task_without_rows(problem, torch.float64, torch.device("cpu")))
        return self.settings.max_evals - first_sample - CHECKS_PER_VARIABLE * problem.n - FIXED_CHECKS

    def plan(self, probed: Probed) -> Plan:
        """The plan for the functions as they were last probed."""
        if self.on_cuda:
            return make_plan(probed.task, self.settings, "cuda core", self.on_cuda.device)
        plan = make_plan(probed.task, self.settings, "core" if self.core and probed.task.low.is_cpu else "tensor")
        if isinstance(plan.method, Portfolio) and self.core is None:
            cause = self.unavailable or "compile=False turns it off"
            raise ValueError(f"the method 'portfolio' needs the core, but {cause}; pass another method")
        if self._began_as_black_box and not isinstance(plan.method, Portfolio):
            raise BadFileError(
                f"checkpoint {self.settings.checkpoint} is of the default method on a black box, which needs the core "
                "and a CPU; pass the same problem and settings, or another path"
            )
        return plan

    def engine(self, problem: Definition, probed: Probed, plan: Plan) -> Engine:
        """The plan's engine, with a warning for each way in which it is slower than the user may expect."""
        tape, insists = probed.task.model.tape, self.settings.compile is True
        if self.on_cuda:
            return self.on_cuda
        if plan.engine == "tensor":
            return self._tensor_engine(probed)
        assert self.core is not None
        if plan.engine == "helped tensor":
            return SteppedEngine(self.settings, self.core, self.threads, may_capture=False)
        if insists and tape is None and not probed.warning:
            cause = f"a tape cannot hold {probed.not_recorded}"
            self._warn(f"compile=True, but torchmica calls the functions back, as {cause}")
        if isinstance(plan.method, Portfolio):
            seen = self.first_evaluations_in(probed.task) if problem.params is None else []
            return PortfolioEngine(self.core, self.solve, [each.resolve(problem).entry for each in seen])
        return CoreEngine(self.core, tape if isinstance(tape, Recording) else None, self.threads)

    def _tensor_engine(self, probed: Probed) -> TensorEngine:
        if self.core:  # the plan has a search that only torch has, although the core was at hand
            return TensorEngine(self.settings, may_compile=False)
        if self.unavailable:
            self._warn(f"torchmica uses its tensor engine, which is much slower on a CPU, because {self.unavailable}")
        if self.settings.compile is True and not probed.task.model.is_vectorised:
            raise ValueError("compile=True needs functions that torch can vectorise; pass compile='auto'")
        if probed.effect:
            cause = f"which cannot replay {probed.effect}"
            self._warn(f"torchmica runs without CUDA graphs, {cause}; compile=False hides this")
        if type(self.settings.method) is Stepped:
            return SteppedEngine(self.settings, None, self.threads, may_capture=probed.effect == "")
        return TensorEngine(self.settings, may_capture=probed.effect == "")

    def first_evaluations_in(self, task: Task) -> list[FirstEvaluation]:
        """The first evaluations that have the dtype and the device of the `task`."""
        low = task.low
        return [each for each in self.first_evaluations if (each.x.dtype, each.x.device) == (low.dtype, low.device)]

    def _warn(self, message: str) -> None:
        if not self.settings.is_quiet:
            warn(message, RuntimeWarning)


def uses_core(settings: Settings) -> bool:
    """On a CPU. For a method whose steps are in torch, compile=True asks for `torch.compile` instead."""
    return settings.compile == "auto" or (settings.compile is True and type(settings.method) is not Stepped)


def is_cuda(device: torch.device) -> bool:
    return device.type == "cuda"
