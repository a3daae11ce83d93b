"""How a stage is executed: eagerly, as kernels for the CPU or by `torch.compile`, and on CUDA as a replayed graph."""

import contextlib
import dataclasses
import functools
import itertools
import math
import warnings
from typing import Any

import torch
from torch import Tensor

from ..adapt.clock import Clock
from ..adapt.probe import trial_points
from ..methods.base import Method, Stage
from ..native.cache import Kernels, fingerprint, kernels_for
from ..native.effects import may_have_effects
from ..native.program import UnsupportedError
from ..records import apply
from ..rng import Key
from ..task import Task
from .cycle import Ending
from .graphs import Update, call, capture, run_compiled, tidy
from .ledger import Ledger, Terms, judge

# The estimated seconds of eager work that repay a compilation.
KERNELS_WORTH, GRAPHS_WORTH = 6.0, 150.0


class Engine:
    def __init__(self, insist: bool, growing: tuple[str, ...], task: Task) -> None:
        self.growing = growing
        self.insist = insist  # the user asked for compilation, so its failure is an error
        self.worth = 0.0  # the most work that has been expected
        self.kernels: Kernels | None = None
        self.broken = False  # `torch.compile` has failed
        self.used = False  # whether any stage has run compiled
        self.graphs: dict[Update, Update] = {}
        self.expect(math.inf if insist else 0.0, task)

    @property
    def compiling(self) -> bool:
        """Whether stages that no kernel runs go to `torch.compile`."""
        return self.worth >= GRAPHS_WORTH and not self.broken

    def expect(self, worth: float, task: Task) -> None:
        """Compile whatever so many seconds of eager work repay."""
        before, self.worth = self.worth, max(self.worth, worth)
        if before < KERNELS_WORTH <= worth and task.low.device.type == "cpu":
            self.kernels = find_kernels(task, careful=not self.insist)
        if before < GRAPHS_WORTH <= worth:
            self.reshaped()

    def start(self, method: Method, key: Key, task: Task, terms: Terms) -> tuple[Any, Ledger]:
        """The first state. If the user asked for it, all kernels are made now, and a later solve needs no more."""
        kernels, state = self.kernels if self.insist else None, None
        known = len(kernels.known) if kernels else 0
        if kernels:
            with contextlib.suppress(UnsupportedError):
                state = kernels.run(method.init, key, task)
        state = state or method.init(key, task)
        ledger = Ledger(state.archive, judge(task, state.archive, None, terms), terms.cost)
        if kernels and len(kernels.known) > known:
            _rehearse(kernels, method, *apply(lambda tensor: tensor[:1], (state, task, ledger, terms)))
        return state, ledger

    def cycle(
        self, method: Method, stages: list[Stage], state: Any, task: Task, ledger: Ledger, terms: Terms
    ) -> tuple[Any, Ledger, Tensor]:
        """The next state, the ledger, and its row for the history."""
        first, ending = Ending.split(method, stages)
        for stage in first:
            state = self._run(stage, state, task)
        if self.kernels:
            with contextlib.suppress(UnsupportedError):
                ended = self.kernels.run(ending, state, task, ledger, terms)
                self.used = True
                return ended
        for stage in ending.stages:
            state = self._run(stage, state, task)
        return Ending(method)(state, task, ledger, terms)

    def _run(self, stage: Stage, state: Any, task: Task) -> Any:
        if not stage.steady:
            self.reshaped()
            return call(stage.update, state, task)
        if self.kernels:
            try:
                state, self.used = self.kernels.run(stage.update, state, task), True
                return state
            except UnsupportedError:
                state = tidy(state)
        update: Update = functools.partial(call, stage.update)
        if self.compiling and not stage.long:
            update = functools.partial(self._compiled, stage)
        if task.low.is_cuda and task.functions.traceable:
            if stage.update not in self.graphs:
                self.graphs[stage.update] = capture(update, state, task)
            update = self.graphs[stage.update]
        return update(state, task)

    def reshaped(self) -> None:
        self.graphs.clear()

    def _compiled(self, stage: Stage, state: Any, task: Task) -> Any:
        try:
            state, self.used = run_compiled(stage, state, task, self.growing), True
        except torch._dynamo.exc.TorchDynamoException as error:
            state = call(stage.update, state, task)  # an error of the user's own surfaces here, with its traceback
            cause = str(error).strip().partition("\n")[0][:200]
            if self.insist:
                raise RuntimeError(f"compile=True, but compilation failed ({cause}); pass compile=False") from error
            self.broken = True
            warnings.warn(f"torchmica runs eagerly, because compilation failed ({cause})", RuntimeWarning, stacklevel=2)
        return state


def find_kernels(task: Task, careful: bool) -> Kernels | None:
    """The store of kernels for these functions, if kernels can stand in for them.

    A `careful` caller also refuses functions with side effects.
    """
    functions = task.functions
    inputs = trial_points(task), None if task.params is None else task.params[:1]
    if careful and may_have_effects(lambda: functions.raw_values(*inputs)):
        return None
    try:
        operations = fingerprint(functions.raw_values, *inputs)
        kernels = kernels_for((operations, functions.n_ineq, functions.integers, functions.gradient))
        # Noise from outside torch would be frozen.
        return kernels if kernels.known or operations == fingerprint(functions.raw_values, *inputs) else None
    except UnsupportedError:
        return None


def _rehearse(kernels: Kernels, method: Method, state: Any, task: Task, ledger: Ledger, terms: Terms) -> None:
    """Take one run through every shape, off the books."""
    clock = task.functions.clock
    task = task._replace(functions=dataclasses.replace(task.functions, clock=Clock()))
    for cycle in itertools.takewhile(lambda _: not clock.due(), method.rehearsal(task)):
        first, ending = Ending.split(method, method.stages(task, cycle))
        for stage in first:
            with contextlib.suppress(UnsupportedError):
                state = kernels.run(stage.update, state, task) if stage.steady else stage.update(state, task)
        with contextlib.suppress(UnsupportedError):
            state = kernels.run(ending, state, task, ledger, terms)[0]
