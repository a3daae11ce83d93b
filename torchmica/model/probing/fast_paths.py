"""A tape, and calls on many points at once. Each is taken only once it has agreed with plain calls."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Array
from ...base.names import first_line
from ...base.outputs import OutputError
from ...tape.effects import CHANGE, RANDOM
from ...tape.nodes import NotRecordableError
from ...tape.taped_function import TapedFunction
from ..calling.calls import Call
from ..calling.errors import is_deliberate, is_of_dtypes
from ..calling.kinds import may_take_the_other_kind, reach_of_all
from ..statement.constraints import Linear, Statement
from ..task import Task
from ..tasks import with_rows
from .agreement import Agreement, FastPath
from .plain import PlainCalls
from .recording import Compile, check_band, leaving_no_stand_in, record


class Fast(NamedTuple):
    task: Task
    agreement: Agreement | None  # None if there is nothing to compare: the functions are noisy, or are a tape
    may_hide_slopes: bool = True


class NoBatchError(Exception):
    """The functions must be called point by point."""

    def __init__(self, cause: str, differs: bool = False) -> None:
        super().__init__(cause)
        self.differs = differs  # they work on many points at once, and give other numbers


def by_tape(plain: PlainCalls, x: Tensor, recorded_at: Tensor, compile: Compile) -> Fast:
    """The tape is compared at `x` [points, n]. Raises `NotRecordableError`."""
    task, tape = record(plain, recorded_at, compile)
    if all(isinstance(call.function, TapedFunction) for call in plain.calls):
        return Fast(task, None, tape.hides_slopes)
    points, expected = _plain_rows(plain, task, x)
    agreement = _agreement("tape", task, expected, tape.has_float32)

    def replay(at: Array) -> Array:
        return replayed(task, at, np.zeros(len(at), np.int64))

    if difference := agreement.difference(points, replay(points), expected, replay):
        raise NotRecordableError(f"all that the functions do: {difference}")
    if expected.dtype == np.float32 and task.model.n_eq:
        check_band(plain, expected[:, -task.model.n_eq :])
    return Fast(task, agreement, tape.hides_slopes)


def replayed(task: Task, x: Array, instances: Array) -> Array:
    """The tape's rows at `x` [points, n], which belong to those `instances`."""
    assert task.model.tape is not None
    params = np.zeros((len(x), 0)) if task.params is None else task.params.numpy()[instances].reshape(len(x), -1)
    return task.model.tape.values(x, params)


def by_batch(plain: PlainCalls, x: Tensor) -> Fast:
    """Batches, or `vmap`, are compared at `x` [points, n]. Raises `NoBatchError`."""
    calls = [_for_many(plain, *each) for each in zip(plain.problem.statements, plain.calls, strict=True)]
    params = None if plain.params is None else plain.params.expand(len(x), *plain.params.shape)
    outputs = [_try(plain, call, x, params) for call in calls]  # first, so that a black box pays for no more points
    plain.nfev += len(x)
    if plain.sizes != [part.shape[1] for part in outputs]:
        raise NoBatchError("they return another number of values for many points at once", differs=True)
    task = with_rows(plain.problem, plain.task, calls, plain.sizes)[0]
    if all(isinstance(call.function, TapedFunction) for call in calls):
        return Fast(task, None)
    points, expected = _plain_rows(plain, task, x)
    agreement = _agreement("batch", task, expected, has_float32=False)
    if difference := agreement.difference(points, _rows(task, outputs), expected):
        plain.at(x[0])
        if all(map(_are_equal, plain.seen[0].outputs, plain.seen[-1].outputs)):
            raise NoBatchError(difference, differs=True)
        return Fast(task, None)
    return Fast(task, agreement)


def _for_many(plain: PlainCalls, statement: Statement, call: Call) -> Call:
    if isinstance(call.function, Linear):
        return call
    if call.kept_region:
        raise NoBatchError(f"{call.name} must be called point by point (to keep it inside its constraints)")
    if call.has_batch_axis:
        return replace(call, way="batch")
    if call.uses_autograd:
        raise NoBatchError(f"{call.name} must be called point by point (it uses autograd itself)")
    reaches_out = plain.effect not in ("", CHANGE, RANDOM)  # a simulator is not run on stand-ins
    if call.takes_arrays and (reaches_out or not may_take_the_other_kind(statement, plain.reach_of(statement), True)):
        raise NoBatchError(f"{call.name} must be called point by point (it takes NumPy arrays)")
    return replace(call, way="vmap", takes_arrays=False)


def _try(plain: PlainCalls, call: Call, x: Tensor, params: Tensor | None) -> Tensor:
    """The outputs [points, size]."""
    if call.way == "batch" and plain.problem.batched:  # as the user has promised
        return call.many(x, params)
    before = reach_of_all(plain.problem.statements[:1]) if plain.effect == CHANGE and call.name == "fun" else None
    try:
        with leaving_no_stand_in(plain.reach):
            return (
                call.by_vmap(*(x,) if params is None else (x, params)) if call.way == "vmap" else call.many(x, params)
            )
    except Exception as error:
        if not isinstance(error, OutputError | NotRecordableError) and is_deliberate(error) and not is_of_dtypes(error):
            raise
        plain.nfev += before is not None and before.has_changed()  # the function has counted this call
        raise NoBatchError(f"{call.name} must be called point by point ({first_line(error)})") from None


def _plain_rows(plain: PlainCalls, task: Task, x: Tensor) -> tuple[Array, Array]:
    """The points `x`, and the rows of plain calls there. Those at the first of them have been made already."""
    for point in x[len(plain.seen) :]:
        plain.at(point)
    return x.cpu().numpy(), np.array([_rows(task, each.outputs) for each in plain.seen[: len(x)]])


def _rows(task: Task, outputs: Sequence[Tensor]) -> Array:
    """From each function's `outputs` [..., size]."""
    return task.model.rows_from(np.concatenate([part.numpy(force=True) for part in outputs], axis=-1))


def _agreement(path: FastPath, task: Task, plain: Array, has_float32: bool) -> Agreement:
    model = task.model
    offsets = model.layout.offset.cpu().numpy() if model.layout else np.zeros(model.rows)
    return Agreement.of(path, ("fun", *model.names), plain, offsets, has_float32)


def _are_equal(first: Tensor, second: Tensor) -> bool:
    return torch.equal(first.nan_to_num(), second.nan_to_num())
