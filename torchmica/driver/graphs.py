"""A stage as a graph: compiled by torch, or captured for CUDA to replay."""

from collections.abc import Callable
from typing import Any

import torch

from ..base.compiler import compiled, dynamic
from ..base.points import Points
from ..base.records import apply, flatten
from ..base.task import Task
from ..methods.base import Stage

Update = Callable[[Any, Task], Any]


def tidy(record: Any) -> Any:
    """One layout in memory for every state, since strides decide both rounding and recompilation."""
    if isinstance(record, Points):
        return Points(record.x.mT.contiguous().mT, *[part.contiguous() for part in record[1:]])
    return type(record)(*[tidy(part) for part in record]) if isinstance(record, tuple) else record.contiguous()


def call(update: Update, state: Any, task: Task) -> Any:
    return tidy(update(state, task))


def run_compiled(stage: Stage, state: Any, task: Task, growing: tuple[str, ...]) -> Any:
    """The run axis is dynamic, so that dropping runs compiles nothing; so are the axes that the method grows."""
    # Each problem and method is one more compilation of the same few functions.
    with torch._dynamo.config.patch(recompile_limit=1024, accumulated_recompile_limit=4096):
        for name, tensor in (flatten(state) | flatten(task, "task")).items():
            dynamic(tensor, *((0, 1) if name.startswith(growing) else (0,)))
        return compiled(call)(stage.update, state, task)


def capture(update: Update, state: Any, task: Task) -> Update:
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
