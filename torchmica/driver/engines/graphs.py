"""A stage as a graph that torch compiles."""

import functools
import itertools
import types
from collections.abc import Callable, Hashable
from typing import Any

import torch

from ...base.points import Points
from ...base.records import apply, fields, with_fields
from ...methods.staged import Stage, StagedMethod
from ...model.task import Task

Update = Callable[[Any, Task], Any]

KEPT_CASES = 64  # whose compiled code stays in memory
# Checking every gathered index and every stride takes as long as the work on small tensors.
OPTIONS: dict[str, Any] = {"assert_indirect_indexing": False, "size_asserts": False}
_numbers = itertools.count()


def tidy(record: Any) -> Any:
    """One layout in memory for every state, since strides decide both rounding and recompilation."""
    if isinstance(record, Points):
        return Points(record.x.mT.contiguous().mT, *[grade.contiguous() for grade in record[1:]])
    if isinstance(record, torch.Tensor):
        return record.contiguous()
    return with_fields(record, {name: tidy(part) for name, part in fields(record).items()})


def call(update: Update | None, state: Any, task: Task) -> Any:
    assert update is not None, "the plan gives the tensor engine no stage that only the core has"
    return tidy(update(state, task))


def run_compiled(stage: Stage, state: Any, task: Task, method: StagedMethod) -> Any:
    """The first graph is static. torch makes an axis dynamic once it changes, so a stage compiles a few times."""
    settings, model = str(method.describe()), task.model
    case = (stage.name, settings, model.identity, task.n, model.rows, task.low.dtype, task.low.device)
    state = apply(torch.Tensor.detach, state)  # or the graph would depend on what each tensor is a view of
    return compiled_call(case)(stage.update, state, task)


@functools.lru_cache(KEPT_CASES)
def compiled_call(case: Hashable) -> Callable[[Update | None, Any, Task], Any]:
    """A copy of `call` for each case, since torch limits the compilations of one function, and knows it by name."""
    code = call.__code__.replace(co_name=f"call_{next(_numbers)}")
    return torch.compile(types.FunctionType(code, globals()), fullgraph=True, options=OPTIONS)
