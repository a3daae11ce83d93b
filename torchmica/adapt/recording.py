"""Recording a problem's functions, and making sure that the tape can stand in for them."""

import contextlib
import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.cancellation import stop_if_cancelled
from ..base.functions import Replay
from ..base.outputs import OutputError, parts_of
from ..base.task import LARGEST_DENSE, Task
from ..tape.effects import CHANGE, no_collection, watching
from ..tape.functions import TapedFunction
from ..tape.nodes import LARGE_ROOM, Node, NotRecordableError, Op, Refused, Tape, as_array
from ..tape.products import matmul
from ..tape.reach import Reachable
from ..tape.rebinding import record_arrays
from ..tape.recorder import Recorder
from ..tape.scalars import record_formula
from .calls import Call, Style
from .constraints import Linear, Row, Statement
from .definition import Definition
from .errors import is_deliberate, is_of_dtypes
from .frame import Sighting, frame, trial_points, with_functions, with_rows
from .kinds import Kind, is_for_arrays, kinds_to_record, may_take_the_other_kind, reach_of_all
from .probe import Attempt, OnSighting, Probed, Slack, choose_gradient

Compile = Callable[[Tape, Sequence[Node], Task], Replay]  # makes a tape ready to replay, given the nodes of the rows

AGREEMENT = {False: 1e-8, True: 1e-3}  # between tape and function, relatively, without and with float32 on the tape
BAND_ROUNDINGS = 4  # that an equality's tolerance must span in float32
MOST_INPUTS = 200_000  # variables, and numbers in the params of an instance


def record(
    problem: Definition,
    dtype: torch.dtype,
    compile: Compile,
    on_sighting: OnSighting | None = None,
    by_point: bool = False,
) -> Attempt:
    """Watch one call of each function, record another at another point, and compare the tape with the first."""
    recording = _Recording(problem, frame(problem, dtype, torch.device("cpu")), on_sighting, by_point)
    try:
        with warnings.catch_warnings(), no_collection():
            warnings.simplefilter("ignore")  # they may be about tensors that the functions will not be given
            return Attempt(recording.probe(compile))
    except NotRecordableError as error:
        return Attempt(
            wasted=recording.evaluated, obstacle=str(error), has_worked=recording.has_worked, used=recording.used
        )
    except Exception as error:  # the probe tries other ways to call the functions, and raises what is left
        if recording.has_worked and is_deliberate(error):
            raise
        return Attempt(
            wasted=recording.evaluated, obstacle=f"a call that raises {type(error).__name__}", used=recording.used
        )


class _Recording:
    def __init__(self, problem: Definition, task: Task, on_sighting: OnSighting | None, by_point: bool) -> None:
        self.problem, self.task, self.tape, self.on_sighting = problem, task, Tape(), on_sighting
        self.trials = trial_points(task)
        self.points = self.trials[0]
        if problem.fence:
            self.points = torch.from_numpy(
                np.array([problem.fence.inside(x) for x in self.points.numpy()], self.points.numpy().dtype)
            )
        if task.n > LARGEST_DENSE:
            self.tape.room = LARGE_ROOM
        self.params = None if task.params is None else task.params[0]
        self.calls: list[Call] = []
        self.reach = reach_of_all(problem.statements)
        # A batch of copies of one point; never as many as there are variables, so that axes cannot be mixed up.
        self.copies = (3 if task.n == 2 else 2) if problem.batched else 1
        self.evaluated, self.has_worked, self.by_point = 0, False, by_point
        self.watched = self.used = 0  # of the trial points

    def probe(self, compile: Compile) -> Probed:
        start = time.monotonic()
        called = self._watch()
        seconds, outputs = time.monotonic() - start, self._record(called)
        sizes = [len(values) for values in called]
        if sizes != [len(nodes) for nodes in outputs]:
            raise NotRecordableError("a changing number of values")

        task, rows = with_rows(self.problem, self.task, self.calls, sizes)
        nodes = [node for part in outputs for node in part]
        try:
            replay = compile(self.tape, [_row(row, nodes) for row in rows], task)
        except ValueError as error:
            raise NotRecordableError("derivatives so long") from error
        task = with_functions(task, replay=replay)
        slack = self._compare(replay, rows, task.functions.n_eq, [value for part in called for value in part])
        probed = Probed(task, nfev=self.evaluated, seconds=seconds, slack=slack)
        return choose_gradient(self.problem, probed, self.trials, self.tape.hides_slopes)

    def _evaluate(self, call: Call, x: Tensor, params: Tensor | None) -> Tensor:
        """The outputs [size] at one point."""
        inputs = [part for part in (x, params) if part is not None]
        if call.style.endswith("batch"):
            copies = [part.expand(self.copies, *part.shape) for part in inputs]
            values = call.many(copies[0], None if params is None else copies[1])[0]
        else:
            values = call.one(*inputs)
        self.evaluated += self.copies * (call.name == "fun")
        return values

    def _watch(self) -> list[list[float]]:
        """Each function's values, if it has no effects. A first call may fill a cache, so a change gets a second."""
        for is_second in (False, True):
            self.points = self.points.roll(-1, 0) if is_second else self.points  # no point is evaluated twice
            before = reach_of_all(self.problem.statements) if is_second else self.reach
            self.used = self.watched = 1 + is_second
            with watching(before) as effects:
                calls, values = zip(*map(self._first_call, self.problem.statements), strict=True)
            self.calls, self.has_worked = list(calls), True
            if self.on_sighting:
                self.on_sighting(Sighting(self.task, calls, self.points[0], values))
            stop_if_cancelled()
            if effects != [CHANGE]:
                break
        if effects:
            raise NotRecordableError(effects[0])
        return [part.tolist() for part in values]

    def _first_call(self, statement: Statement) -> tuple[Call, Tensor]:
        """With the first kind of x on which it works."""
        *earlier, last = (
            self._call(statement, kind)
            for kind in kinds_to_record(statement, self._reach_of(statement), self.by_point, self.params is not None)
        )
        for call in earlier:
            try:
                return call, self._evaluate(call, self.points[0], self.params)
            except Exception as error:
                if isinstance(error, OutputError) or is_deliberate(error) or is_of_dtypes(error):
                    raise
        return last, self._evaluate(last, self.points[0], self.params)

    def _reach_of(self, statement: Statement) -> Reachable:
        is_alone = statement.written_for == "scipy"  # it is read by what it uses itself
        return Reachable([statement.function, statement.args]) if is_alone else self.reach

    def _call(self, statement: Statement, kind: Kind) -> Call:
        function, batched = statement.function, self.problem.batched
        if isinstance(function, Linear):
            return Call(statement.name, Linear(function.matrix.to(self.points)), (), "recorded")
        styles: tuple[Style, Style] = ("recorded", "batch") if kind == "tensors" else ("numpy recorded", "numpy batch")
        return Call(
            statement.name,
            function,
            statement.args,
            styles[batched],
            self.problem.fence if statement.name == "fun" else None,
        )

    def _record(self, called: list[list[float]]) -> list[list[Node]]:
        """The nodes of each function's values. If it takes the other kind after all, those `called` change."""
        tape, shape = self.tape, () if self.params is None else self.params.shape
        if self.task.n + math.prod(shape) > MOST_INPUTS:
            raise NotRecordableError("tensors so large")
        inputs: list[Any] = [[tape.add(Op.VARIABLE, j) for j in range(self.task.n)]]
        if self.params is not None:
            inputs.append(as_array([tape.add(Op.PARAMETER, k) for k in range(math.prod(shape))]).reshape(shape)[()])
        outputs = []
        for place, statement in enumerate(self.problem.statements):
            first = self.calls[place]
            self.calls[place], nodes = self._record_either(statement, first, inputs)
            if self.calls[place].takes_arrays != first.takes_arrays:
                called[place] = self._evaluate(self.calls[place], self.points[0], self.params).tolist()
            outputs.append(nodes)
        tape.make_room(0)
        return outputs

    def _record_either(self, statement: Statement, call: Call, inputs: list[Any]) -> tuple[Call, list[Node]]:
        if isinstance(call.function, TapedFunction):
            self.tape.room = LARGE_ROOM
            return call, call.function.write_onto(self.tape)
        if isinstance(call.function, Linear):
            return call, self._record_arrays(call, inputs)
        try:
            return self._record_as(call, inputs)
        except NotRecordableError as obstacle:
            reach = Reachable([statement.function, statement.args])
            if not may_take_the_other_kind(statement, reach, call.takes_arrays, str(obstacle)):
                raise
            other = self._call(statement, "tensors" if call.takes_arrays else "arrays")
            try:
                return self._record_as(dataclasses.replace(other, split=call.split), inputs)
            except Exception as error:
                is_news = (
                    isinstance(error, NotRecordableError) and other.takes_arrays and is_for_arrays(statement, reach)
                )
                raise (error if is_news else obstacle) from None

    def _record_as(self, call: Call, inputs: list[Any]) -> tuple[Call, list[Node]]:
        if call.takes_arrays:
            return call, self._record_arrays(call, inputs)
        parts = [part for part in (self.points[0], self.params) if part is not None]
        is_plain = all(part.dtype == torch.float64 and part.ndim < 2 for part in parts) and not self.problem.batched
        if is_plain and (nodes := record_formula(call.function, inputs, call.args, self.tape)) is not None:
            return dataclasses.replace(call, style="formula"), nodes
        return call, self._record_tensors(dataclasses.replace(call, fence=None), inputs)

    def _record_arrays(self, call: Call, inputs: list[Any]) -> list[Node]:
        function = call.function
        if isinstance(function, Linear):
            return list(matmul(function.matrix.double().numpy(), as_array(inputs[0])))
        self.tape.room = LARGE_ROOM
        if call.style == "numpy batch":
            inputs = [as_array([part] * self.copies) for part in inputs]
            function = functools.partial(_first_of_batch, function)
        with np.errstate(all="ignore"):
            try:
                return record_arrays(function, inputs, call.args, self.tape)
            except NotRecordableError as error:
                raise NotRecordableError(f"{error} in {call.name}") from None

    def _record_tensors(self, call: Call, inputs: list[Any]) -> list[Node]:
        recorder, x, params = Recorder(self.tape), self.points[1], self.params
        for tensor, nodes in zip((x, params), inputs, strict=False):
            assert tensor is not None
            recorder.shadow.write(tensor, nodes)
        self.used = self.watched + 1
        with contextlib.suppress(Refused), recorder:
            values = self._evaluate(call, x, params)
        if recorder.obstacle:
            raise NotRecordableError(f"{recorder.obstacle} in {call.name}")
        return list(recorder.shadow.read(values))

    def _compare(self, replay: Replay, rows: list[Row], n_eq: int, outputs: list[float]) -> Slack:
        """Refuse a tape that differs from the `outputs` at the first point."""
        params = np.zeros(0) if self.params is None else self.params.numpy()
        found = replay.values(self.points.numpy(), params.reshape(1, -1).repeat(len(self.points), 0))
        share = AGREEMENT[self.tape.has_float32 or self.points.dtype == torch.float32]
        sizes = np.where(np.isfinite(found), abs(found), 0.0).max(0)
        if self.points.dtype == torch.float32 and n_eq:
            self._check_band(sizes[-n_eq:].max())
        slacks = (share * sizes).tolist()
        for row, taped, slack in zip(rows, found[0].tolist(), slacks, strict=True):
            expected = row.sign * (outputs[row.output] - row.offset)
            close = math.isclose(taped, expected, rel_tol=share, abs_tol=slack + share * abs(row.offset))
            if not (close or (math.isnan(taped) and math.isnan(expected))):
                raise NotRecordableError(f"all that {row.name} does, as their values differ")
        return Slack(absolute=slacks[0], relative=share)

    def _check_band(self, size: float) -> None:
        """Where rounding decides whether an equality of that `size` holds, only the function's own will do."""
        if BAND_ROUNDINGS * torch.finfo(torch.float32).eps * size > self.problem.tolerances(torch.float32).eq:
            raise NotRecordableError("the rounding of an equality in float32")


def _first_of_batch(function: Callable[..., Any], *inputs: Any) -> list[Any]:
    return [part[0] if np.ndim(part) else part for part in parts_of(function(*inputs))]


def _row(row: Row, outputs: list[Node]) -> Node:
    node: Node = outputs[row.output] - row.offset if row.offset else outputs[row.output]
    return -node if row.sign < 0 else node
