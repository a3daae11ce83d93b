"""Recording a problem's functions on a tape."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.outputs import OutputError, parts_of
from ...tape.failures import with_failures
from ...tape.from_numpy.arrays import Traced
from ...tape.from_torch.recorder import NumberNeededError, Recorder
from ...tape.from_torch.scalars import Scalar, Vector, record_formula
from ...tape.nodes import (
    LARGE_ROOM,
    USE_TORCH,
    KeptValueError,
    Node,
    NotRecordableError,
    Op,
    Tape,
    TapeFullError,
    as_array,
)
from ...tape.private_copy.for_tensors import NumberRecorder
from ...tape.private_copy.rebinding import record_arrays
from ...tape.products import matmul
from ...tape.reach import Reachable
from ...tape.taped_function import TapedFunction
from ..calling.calls import Call, copies
from ..calling.kinds import is_for_arrays, may_take_the_other_kind, reach_of_all
from ..model import CompiledTape
from ..statement.constraints import Linear, Row, Statement
from ..task import LARGEST_DENSE, Task
from ..tasks import with_model, with_rows
from .plain import PlainCalls

# Makes a tape ready to replay, given the nodes of the rows.
Compile = Callable[[Tape, Sequence[Node], Task], CompiledTape]

MOST_INPUTS = 200_000  # variables, and numbers in the params of an instance


def record(plain: PlainCalls, x: Tensor, compile: Compile) -> tuple[Task, Tape]:
    """Torch's code is recorded at the point `x` [n]. Raises `NotRecordableError`."""
    if obstacle := plain.effect or (plain.reach.unreadable and f"what a {plain.reach.unreadable} does"):
        raise NotRecordableError(obstacle)
    recording = _Recording(plain, x)
    calls, outputs = zip(*map(recording.of_function, plain.problem.statements, plain.calls), strict=True)
    if plain.sizes != [len(nodes) for nodes in outputs]:
        raise NotRecordableError("a changing number of values")
    task, rows = with_rows(plain.problem, plain.task, calls, plain.sizes)
    nodes = [node for part in outputs for node in part]
    recording.tape.check_room()
    try:
        replay = compile(recording.tape, [_row(row, nodes) for row in rows], task)
    except ValueError as error:
        raise NotRecordableError("derivatives so long", USE_TORCH) from error
    return with_model(task, tape=replay), recording.tape


def is_stand_in(item: Any) -> bool:
    """Whether it stands for numbers on a tape, or for many points in `vmap`."""
    if issubclass(type(item), Tensor):
        return torch._C._functorch.is_functorch_wrapped_tensor(item)
    return type(item) in (Traced, Scalar, Vector, Node)


@contextlib.contextmanager
def leaving_no_stand_in(reach: Reachable) -> Iterator[None]:
    """Remove any stand-in that the block leaves in the user's objects, and then refuse the fast path."""
    try:
        yield
    finally:
        was_kept = reach.remove(is_stand_in)
    if was_kept:
        raise KeptValueError


class _Recording:
    def __init__(self, plain: PlainCalls, x: Tensor) -> None:
        self.plain, self.x, self.params, self.tape = plain, x, plain.params, Tape()
        if len(x) > LARGEST_DENSE:
            self.tape.room = LARGE_ROOM
        shape = () if self.params is None else self.params.shape
        if len(x) + math.prod(shape) > MOST_INPUTS:
            raise TapeFullError
        self.inputs: list[Any] = [[self.tape.add(Op.VARIABLE, j) for j in range(len(x))]]
        if self.params is not None:
            nodes = [self.tape.add(Op.PARAMETER, k) for k in range(math.prod(shape))]
            self.inputs.append(as_array(nodes).reshape(shape)[()])

    def of_function(self, statement: Statement, call: Call) -> tuple[Call, list[Node]]:
        """How to call the function where the tape is not used, and the nodes of its values."""
        if isinstance(call.function, TapedFunction):
            self.tape.room = LARGE_ROOM
            return replace(call, way="recorded"), call.function.write_onto(self.tape)
        if isinstance(call.function, Linear):
            return call, list(matmul(call.function.matrix.double().numpy(), as_array(self.inputs[0])))
        try:
            return self._of_call(call)
        except NotRecordableError as obstacle:
            reach = reach_of_all([statement])
            if not may_take_the_other_kind(statement, reach, call.takes_arrays):
                raise
            try:
                return self._of_call(replace(call, takes_arrays=not call.takes_arrays))
            except NotRecordableError as error:
                prefers_arrays = not call.takes_arrays and is_for_arrays(statement, reach)
                raise (error if prefers_arrays else obstacle) from None

    def _of_call(self, call: Call) -> tuple[Call, list[Node]]:
        self.tape.may_catch, self.tape.failures = call.usual_errors is not None, []
        try:
            with leaving_no_stand_in(self.plain.reach):
                way, nodes = (self._on_arrays if call.takes_arrays else self._on_tensors)(call)
        except OutputError:
            raise
        except NotRecordableError as error:
            raise error.at(f" in {call.name}") from None
        except Exception as error:  # if it is the function's own, a plain call will meet it too
            raise NotRecordableError(f"a call that raises {type(error).__name__} in {call.name}") from None
        nodes = with_failures(self.tape, nodes)
        return replace(call, way="loop" if call.kept_region else "batch" if self.plain.problem.batched else way), nodes

    def _on_arrays(self, call: Call) -> tuple[Any, list[Node]]:
        function, inputs = call.function, self.inputs
        self.tape.room = LARGE_ROOM
        if call.has_batch_axis:
            inputs = [as_array([part] * copies(len(self.x))) for part in inputs]
            function = functools.partial(_first_of_batch, function)
        function = replace(call, function=function).strict().function
        with np.errstate(all="ignore"):
            return "loop", record_arrays(function, inputs, call.args, self.tape, self.plain.tests_types)

    def _on_tensors(self, call: Call) -> tuple[Any, list[Node]]:
        given, call = [part for part in (self.x, self.params) if part is not None], call.strict()
        is_simple = all(part.dtype == torch.float64 and part.ndim < 2 for part in given) and not call.has_batch_axis
        may_be_formula = is_simple and not self.plain.tests_types
        if may_be_formula and (nodes := record_formula(call.function, self.inputs, call.args, self.tape)) is not None:
            return "formula", nodes
        try:
            return "recorded", self._by_recorder(Recorder(self.tape), call, given)
        except NumberNeededError:
            if self.plain.tests_types or "torch" not in self.plain.reach.libraries:  # arrays then do as well
                raise
        recorder = NumberRecorder(self.tape)
        copy = replace(call, function=recorder.copy(call.function), args=recorder.copy(call.args))
        return "loop", self._by_recorder(recorder, copy, given)

    def _by_recorder(self, recorder: Recorder, call: Call, given: list[Tensor]) -> list[Node]:
        is_batch = self.plain.problem.batched
        for tensor, inputs in zip(given, self.inputs, strict=True):
            recorder.shadow.write(tensor, inputs)
        with self.tape.recording(), recorder:
            values = call.at_copies(self.x, self.params) if is_batch else replace(call, kept_region=None).one(*given)
            self.plain.nfev += (call.name == "fun") * (copies(len(self.x)) if is_batch else 1)
        return list(recorder.shadow.read(values))


def _first_of_batch(function: Callable[..., Any], *inputs: Any) -> list[Any]:
    return [part[0] if np.ndim(part) else part for part in parts_of(function(*inputs))]


def _row(row: Row, outputs: list[Node]) -> Node:
    node: Node = outputs[row.output] - row.offset if row.offset else outputs[row.output]
    return -node if row.sign < 0 else node
