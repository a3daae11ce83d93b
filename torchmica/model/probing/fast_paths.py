"""A tape, and calls on many points at once. Each is taken only once it has agreed with plain calls."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Array
from ...base.names import first_line
from ...base.outputs import OutputError
from ...tape.effects import CHANGE, RANDOM
from ...tape.nodes import USUAL_ROOM, NotRecordableError, TapeFullError
from ...tape.taped_function import TapedFunction
from ..calling.calls import Call
from ..calling.errors import complains_of_dtypes, is_deliberate
from ..calling.kinds import may_take_the_other_kind, reach_of_all
from ..calling.stopwatch import Stopwatch
from ..calling.work import work_of
from ..statement.constraints import Linear, Statement
from ..task import LARGEST_DENSE, Task
from ..tasks import with_rows
from .agreement import Agreement
from .plain import PlainCalls
from .recording import Compile, leaving_no_stand_in, record

MANY_CONSTANTS = 200  # functions that hold fewer are seldom heavy, and are not worth a call to find out
BAND_ROUNDINGS = 4  # in float32, an equality's tolerance must be at least so many roundings of its values


class Accepted(NamedTuple):
    """A fast path that may be used."""

    task: Task
    agreement: Agreement | None  # None if there is nothing to compare: the functions are noisy, or are a tape
    may_hide_slopes: bool = True  # the functions may have detached a term


class NoBatchError(Exception):
    """The functions must be called point by point."""

    def __init__(self, cause: str, differs: bool = False) -> None:
        super().__init__(cause)
        self.differs = differs  # they work on many points at once, and give other numbers


class TapeDiffersError(NotRecordableError):
    """The functions were recorded, but the tape gives other numbers than plain calls."""

    def __init__(self, difference: str) -> None:
        advice = "find why their values differ there, which may be a test of the type of x"
        super().__init__(f"all that the functions do: {difference}", advice)


def measure_work(plain: PlainCalls, x: Tensor) -> None:
    """Note each function's work at `x` [n] in its call, if they hold a network or other large tensors."""
    held = sum(item.numel() for item, _ in plain.reach.arrays if isinstance(item, Tensor))
    if held < MANY_CONSTANTS or plain.effect or any(call.takes_arrays for call in plain.calls):
        return
    params, at, calls = None if plain.params is None else plain.params[None], x[None].clone().requires_grad_(), []
    try:
        for statement, call in zip(plain.problem.statements, plain.calls, strict=True):
            with torch.enable_grad():  # `vmap` ends at once a function that looks at the values of x
                outputs = _try(plain, _for_many(plain, statement, call), at, params)
            plain.nfev += call.name == "fun"
            calls.append(replace(call, work=work_of(outputs, at)))
    except NoBatchError:
        return
    except Exception as error:  # the function may work in batches, and yet not with autograd
        if is_deliberate(error):
            raise
        return
    plain.calls = calls


def by_tape(plain: PlainCalls, x: Tensor, recorded_at: Tensor, compile: Compile) -> Accepted:
    """The tape is compared at `x` [points, n]. Raises `NotRecordableError`."""
    entries, weights, _ = map(sum, zip(*(call.work for call in plain.calls), strict=True))
    if plain.task.n <= LARGEST_DENSE and (entries > USUAL_ROOM.nodes or weights > USUAL_ROOM.weights):
        raise TapeFullError  # finding that out by recording may take longer than the solve
    with Stopwatch().timing_functions():  # this call is the solver's work, so its time is not kept
        task, tape = record(plain, recorded_at, compile)
    if all(isinstance(call.function, TapedFunction) for call in plain.calls):
        return Accepted(task, None, tape.hides_slopes)
    points, expected = _plain_rows(plain, task, x)
    agreement = Agreement.of("tape", task.model, expected, tape.has_float32)

    def replay(at: Array) -> Array:
        return replayed(task, at, np.zeros(len(at), np.int64))

    if difference := agreement.difference(points, replay(points), expected, replay):
        raise TapeDiffersError(difference)
    if expected.dtype == np.float32 and task.model.n_eq:
        # A tape rounds in float64. So it will not do where rounding decides whether an equality holds.
        equalities = expected[:, -task.model.n_eq :]
        size = abs(equalities[np.isfinite(equalities)]).max(initial=0.0)
        if BAND_ROUNDINGS * np.finfo(np.float32).eps * size > plain.problem.tolerances(torch.float32).eq:
            raise NotRecordableError("the rounding of an equality in float32")
    return Accepted(task, agreement, tape.hides_slopes)


def replayed(task: Task, x: Array, instances: Array) -> Array:
    """The tape's rows at `x` [points, n], which belong to those `instances`."""
    assert task.model.tape is not None
    params = np.zeros((len(x), 0)) if task.params is None else task.params.numpy()[instances].reshape(len(x), -1)
    return task.model.tape.values(x, params)


def by_batch(plain: PlainCalls, x: Tensor) -> Accepted:
    """Batches, or `vmap`, are compared at `x` [points, n]. Raises `NoBatchError`."""
    calls = [_for_many(plain, *each) for each in zip(plain.problem.statements, plain.calls, strict=True)]
    params = None if plain.params is None else plain.params.expand(len(x), *plain.params.shape)
    outputs = [_try(plain, call, x, params) for call in calls]  # first, so that a black box pays for no more points
    plain.nfev += len(x)
    if plain.sizes != [part.shape[1] for part in outputs]:
        raise NoBatchError("they return another number of values for many points at once", differs=True)
    task = with_rows(plain.problem, plain.task, calls, plain.sizes)[0]
    if all(isinstance(call.function, TapedFunction) for call in calls):
        return Accepted(task, None)
    points, expected = _plain_rows(plain, task, x)
    agreement = Agreement.of("batch", task.model, expected)
    if difference := agreement.difference(points, rows_of(task, zip(*outputs, strict=True)), expected):
        plain.at(x[0])  # if this differs from the first call there, noise explains the difference
        first, again = (torch.cat(plain.seen[index].outputs).nan_to_num() for index in (0, -1))
        if torch.equal(first, again):
            raise NoBatchError(difference, differs=True)
        return Accepted(task, None)
    return Accepted(task, agreement)


def _for_many(plain: PlainCalls, statement: Statement, call: Call) -> Call:
    if isinstance(call.function, Linear):
        return call
    if call.kept_region:
        raise NoBatchError(f"{call.name} must be called point by point (to keep it inside its constraints)")
    if call.has_batch_axis:
        return replace(call, way="batch")
    if call.uses_autograd:
        raise NoBatchError(f"{call.name} must be called point by point (it uses autograd itself)")
    reaches_out = plain.effect not in ("", CHANGE, RANDOM)  # it may be a simulator, which must get real numbers
    if call.takes_arrays and (reaches_out or not may_take_the_other_kind(statement, plain.reach_of(statement), True)):
        raise NoBatchError(f"{call.name} must be called point by point (it takes NumPy arrays)")
    return replace(call, way="vmap", takes_arrays=False)


def _try(plain: PlainCalls, call: Call, x: Tensor, params: Tensor | None) -> Tensor:
    """The outputs [points, size]."""
    if call.way == "batch" and plain.problem.batched:  # the user has promised that this works, so any error is theirs
        return call.many(x, params)
    before = reach_of_all(plain.problem.statements[:1]) if plain.effect == CHANGE and call.name == "fun" else None
    try:
        with leaving_no_stand_in(plain.reach):
            return call.by_vmap(x, params) if call.way == "vmap" else call.many(x, params)
    except Exception as error:
        if (
            not isinstance(error, OutputError | NotRecordableError)
            and is_deliberate(error)
            and not complains_of_dtypes(error)
        ):
            raise
        plain.nfev += before is not None and before.has_changed()  # the function has counted this call
        raise NoBatchError(f"{call.name} must be called point by point ({first_line(error)})") from None


def _plain_rows(plain: PlainCalls, task: Task, x: Tensor) -> tuple[Array, Array]:
    """The points `x`, and the rows of plain calls there. Those at the first of them have been made already."""
    for point in x[len(plain.seen) :]:
        plain.at(point)
    return x.cpu().numpy(), rows_of(task, (each.outputs for each in plain.seen[: len(x)]))


def rows_of(task: Task, points: Iterable[Sequence[Tensor]]) -> Array:
    """The rows [points, 1 + m], given each function's outputs at each of the `points`."""
    outputs = [task.model.joined([part.numpy(force=True) for part in point]) for point in points]
    return task.model.rows_from(np.array(outputs))
