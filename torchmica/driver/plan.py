"""What a solve will run. One pure function decides it, from what is known of the functions and from the settings."""

from dataclasses import dataclass
from typing import Literal

import torch

from ..base.ingredients import IntegerStrategy, LocalSolver
from ..methods.base import Method
from ..methods.default.mica_sqp import MicaSqp
from ..methods.ica import Ica
from ..methods.mica import Mica
from ..methods.portfolio.method import Portfolio
from ..methods.registry import METHODS
from ..methods.staged import StagedMethod
from ..methods.stepped import Stepped, replaced
from ..model.model import Model
from ..model.task import Task
from .settings import Settings

LARGEST_WITHOUT_TAPE = 250  # variables, above which a limited-memory search beats the dense SQP
WIDE_START, CHEAP_BATCH = 8, 32  # searches that a run starts with, if so many points fit in one batch
# Above so many, a trust region crawls: only the line search corrects its steps for the curvature of the constraints.
MOST_TRUSTED_CONSTRAINTS = 40

EngineName = Literal["core", "cuda core", "tensor", "helped tensor"]
Calls = Literal["tape", "batches", "points"]
Derivatives = Literal["tape", "autograd", "jac", "finite", "none"]

CALLS = {"tape": "replayed from a tape", "batches": "called in batches", "points": "called point by point"}
DERIVATIVES = {
    "tape": "exact derivatives",
    "autograd": "derivatives by autograd",
    "jac": "derivatives from jac",
    "finite": "finite differences",
    "none": "no derivatives",
}
ENGINES = {
    "core": "the compiled core",
    "cuda core": "the compiled core",
    "tensor": "the tensor engine",
    "helped tensor": "the tensor engine, helped by the compiled core,",
}
INTEGERS = {
    IntegerStrategy.DIVES: "dives",
    IntegerStrategy.NEIGHBOURS: "trials of neighbours",
    IntegerStrategy.BRANCHING: "branch and bound",
}


@dataclass(frozen=True, kw_only=True)
class Plan:
    method: StagedMethod  # which is not the one asked for where the default method meets a black box
    local_solver: LocalSolver  # of the default method. The multipliers of any method use its linear algebra.
    has_integers: bool
    integer_strategy: IntegerStrategy
    calls: Calls
    derivatives: Derivatives
    engine: EngineName
    device: torch.device  # on which the engine works

    def applied_to(self, task: Task) -> Task:
        return task._replace(local_solver=self.local_solver, integer_strategy=self.integer_strategy)

    def __str__(self) -> str:
        parts, derivatives = [self.method.name], DERIVATIVES[self.derivatives]
        if isinstance(self.method, MicaSqp):
            parts.append(self.local_solver.value)
            if self.has_integers:
                parts.append(f"integers by {', '.join(map(INTEGERS.__getitem__, self.integer_strategy)) or 'rounding'}")
        elif isinstance(self.method, Portfolio):
            has_searches = self.local_solver is not LocalSolver.NONE
            parts.append(f"{'dense SQP, ' * has_searches}CMA-ES and L-SHADE share the calls")
            if self.has_integers:
                parts.append(f"integers by {'dives, moves along their axes and ' * has_searches}rounding")
        elif isinstance(self.method, Stepped):
            given = self.method.method
            parts += [_changes(given, base) for base in (Mica, Ica) if base in type(given).__mro__[1:]]
            if type(given) in METHODS.values() and type(given) is not Mica and self.derivatives != "none":
                derivatives += " for the multipliers"
        parts.append(f"functions {CALLS[self.calls]}, with {derivatives}")
        return "; ".join([*parts, f"{ENGINES[self.engine]} on {self.device}"])


def _changes(method: Method, base: type[Method]) -> str:
    own = replaced(method, base)
    return f"{base.name} with its own {', '.join(own)}" if own else f"{base.name} with no operator replaced"


def make_plan(task: Task, settings: Settings, engine: EngineName, device: torch.device | None = None) -> Plan:
    """`engine` is the best that can take the task, on the task's own `device` unless another is given."""
    method, model = settings.method, task.model
    task = with_searches(task, may_use_tape=engine == "core")
    solver = task.local_solver
    is_called_back = _derivatives(model) == "autograd" and model.is_vectorised and not model.integers
    is_suited = is_called_back and model.n_ineq + model.n_eq <= MOST_TRUSTED_CONSTRAINTS
    if solver is LocalSolver.SQP and is_suited and (engine == "core" or model.is_heavy):
        solver = LocalSolver.TRUST_REGION  # it needs the fewest calls, but more of torch's work on the tensor engine
    if isinstance(method, MicaSqp) and solver is LocalSolver.AUGMENTED_LAGRANGIAN:
        engine = "tensor"  # long vectors suit torch, so the core has no twin of that solver
    if engine == "core" and type(method) is Stepped:
        engine = "helped tensor"
    if method == MicaSqp() and _starts_wide(model, solver, settings.kept_searches):
        method = MicaSqp(searches=WIDE_START)
    may_change = isinstance(method, MicaSqp) and engine == "core" and settings.kept_method != method.name
    return Plan(
        method=_as_portfolio(method) if may_change and _is_black_box(task) else method,
        local_solver=solver,
        has_integers=model.integers > 0,
        integer_strategy=task.integer_strategy,
        calls="tape" if model.tape else "points" if model.by_point else "batches",
        derivatives=_derivatives(model),
        engine=engine,
        device=device or task.low.device,
    )


def _starts_wide(model: Model, solver: LocalSolver, kept: int | None) -> bool:
    """Whether a call for several points costs little more than for one, as it does for a network."""
    is_cheap = model.is_heavy and all(call.work.points_at_once >= CHEAP_BATCH for call in model.calls)
    return is_cheap and (solver is LocalSolver.TRUST_REGION if kept is None else kept == WIDE_START)


def with_searches(task: Task, may_use_tape: bool = True) -> Task:
    """The task with its local solver and its strategy for integers. Those that read a tape run only on a CPU."""
    reads_tape = may_use_tape and task.model.tape is not None and task.model.gradient == "autograd"
    return task._replace(
        local_solver=_local_solver(task, reads_tape), integer_strategy=_integer_strategy(task, reads_tape)
    )


def _local_solver(task: Task, reads_tape: bool) -> LocalSolver:
    model = task.model
    if model.gradient != "autograd":  # differences are too dear for the many iterations of the others
        return LocalSolver.SQP if model.gradient == "finite" else LocalSolver.NONE
    if reads_tape and model.is_sparse:
        return LocalSolver.INTERIOR_POINT
    if reads_tape and model.integers < task.n:
        return LocalSolver.SQP_AND_INTERIOR_POINT
    is_large = task.n > LARGEST_WITHOUT_TAPE and not (model.integers or model.tape)
    return LocalSolver.AUGMENTED_LAGRANGIAN if is_large else LocalSolver.SQP


def _integer_strategy(task: Task, reads_tape: bool) -> IntegerStrategy:
    model = task.model
    if not model.integers or model.gradient == "none":
        return IntegerStrategy.NONE
    if reads_tape and model.is_sparse:  # a dive needs a dense Jacobian
        return IntegerStrategy.BRANCHING
    strategy = IntegerStrategy.DIVES
    if model.integers == task.n:
        strategy |= IntegerStrategy.NEIGHBOURS
    return strategy | IntegerStrategy.BRANCHING if reads_tape else strategy


def _is_black_box(task: Task) -> bool:
    """Whether the functions are called point by point, for their values or the user's own Jacobians."""
    model = task.model
    has_jac = model.supplied is not None and task.local_solver.is_dense
    return model.by_point and (model.gradient != "autograd" or has_jac)


def _as_portfolio(method: StagedMethod) -> Portfolio:
    """A setting that the user has changed carries over, and the others are the portfolio's own."""
    usual = vars(MicaSqp())
    return Portfolio(**{name: value for name, value in vars(method).items() if value != usual.get(name, value)})


def _derivatives(model: Model) -> Derivatives:
    if model.gradient != "autograd":
        return model.gradient
    return "tape" if model.tape else "jac" if model.supplied else "autograd"
