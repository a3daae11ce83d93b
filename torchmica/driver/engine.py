"""How a stage is executed: eagerly, as kernels for the CPU or by `torch.compile`, and on CUDA as a replayed graph."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch

from ..adapt.clock import Clock
from ..adapt.probe import find_kernels
from ..compiler import compiled, dynamic
from ..methods.base import Method, Stage
from ..native.cache import Kernels
from ..native.program import UnsupportedError
from ..points import Points
from ..records import apply, flatten
from ..rng import Key
from ..task import Task

Update = Callable[[Any, Task], Any]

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

    def start(self, method: Method, key: Key, task: Task) -> Any:
        """The first state. If the user asked for it, all kernels are made now, and a later solve needs no more."""
        if not (self.kernels and self.insist):
            return method.init(key, task)
        before = len(self.kernels.known)
        try:
            state = self.kernels.run(method.init, key, task)
        except UnsupportedError:
            return method.init(key, task)
        if len(self.kernels.known) > before:
            _rehearse(self.kernels, method, *apply(lambda tensor: tensor[:1], (state, task)))
        return state

    def run(self, stage: Stage, state: Any, task: Task) -> Any:
        if not stage.steady:
            self.reshaped()
            return _call(stage.update, state, task)
        if self.kernels:
            try:
                state, self.used = self.kernels.run(stage.update, state, task), True
                return state
            except UnsupportedError:
                state = tidy(state)
        update: Update = functools.partial(_call, stage.update)
        if self.compiling and not stage.long:
            update = functools.partial(self._compiled, stage)
        if task.low.is_cuda and task.functions.traceable:
            if stage.update not in self.graphs:
                self.graphs[stage.update] = _capture(update, state, task)
            update = self.graphs[stage.update]
        return update(state, task)

    def reshaped(self) -> None:
        self.graphs.clear()

    def _compiled(self, stage: Stage, state: Any, task: Task) -> Any:
        try:
            state, self.used = _run_compiled(stage, state, task, self.growing), True
        except torch._dynamo.exc.TorchDynamoException as error:
            state = _call(stage.update, state, task)  # an error of the user's own surfaces here, with its traceback
            cause = str(error).strip().partition("\n")[0][:200]
            if self.insist:
                raise RuntimeError(f"compile=True, but compilation failed ({cause}); pass compile=False") from error
            self.broken = True
            warnings.warn(f"torchmica runs eagerly, because compilation failed ({cause})", RuntimeWarning, stacklevel=2)
        return state


def _rehearse(kernels: Kernels, method: Method, state: Any, task: Task) -> None:
    task = task._replace(functions=dataclasses.replace(task.functions, clock=Clock()))
    for cycle in method.rehearsal(task):
        for stage in method.stages(task, cycle):
            with contextlib.suppress(UnsupportedError):
                state = kernels.run(stage.update, state, task) if stage.steady else stage.update(state, task)


def tidy(record: Any) -> Any:
    """One layout in memory for every state, since strides decide both rounding and recompilation."""
    if isinstance(record, Points):
        return Points(record.x.mT.contiguous().mT, *[part.contiguous() for part in record[1:]])
    return type(record)(*[tidy(part) for part in record]) if isinstance(record, tuple) else record.contiguous()


def _call(update: Update, state: Any, task: Task) -> Any:
    return tidy(update(state, task))


def _run_compiled(stage: Stage, state: Any, task: Task, growing: tuple[str, ...]) -> Any:
    """The run axis is dynamic, so that dropping runs compiles nothing; so are the axes that the method grows."""
    # Each problem and method is one more compilation of the same few functions.
    with torch._dynamo.config.patch(recompile_limit=1024, accumulated_recompile_limit=4096):
        for name, tensor in (flatten(state, "") | flatten(task, "task")).items():
            dynamic(tensor, *((0, 1) if name[1:].startswith(growing) else (0,)))
        return compiled(_call)(stage.update, state, task)


def _capture(update: Update, state: Any, task: Task) -> Update:
    """`update` as a CUDA graph, or as it is if the user's functions wait for the device."""
    inputs = apply(torch.clone, state)
    mode, stream = torch.cuda.get_sync_debug_mode(), torch.cuda.Stream(task.low.device)
    stream.wait_stream(torch.cuda.current_stream(task.low.device))
    with torch.cuda.stream(stream):
        update(inputs, task)  # compiles, and lets the libraries allocate
        try:
            torch.cuda.set_sync_debug_mode("error")
            update(inputs, task)
        except RuntimeError:
            return update
        finally:
            torch.cuda.set_sync_debug_mode(mode)
            stream.synchronize()
    graph = torch.cuda.CUDAGraph()
    try:
        with torch.cuda.graph(graph, stream=stream):
            outputs = update(inputs, task)
    except RuntimeError:
        return update
    if task.functions.clock.cut:  # the graph holds the blanks of an overdue call
        return update

    def replay(current: Any, _: Task) -> Any:
        apply(torch.Tensor.copy_, inputs, current)
        graph.replay()
        return apply(torch.clone, outputs)  # the next replay overwrites them

    return replay
