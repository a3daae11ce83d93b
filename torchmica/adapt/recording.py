"""Recording a problem's functions, and making sure that the tape can stand in for them."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.task import Task
from ..tape.effects import watching
from ..tape.nodes import Node, NotRecordableError, Op, Tape, as_array
from ..tape.recorder import Recorder, ValueRead
from .calls import Call, reject_tensors_in_numpy
from .constraints import Linear, Row, Statement
from .functions import Replay
from .probe import Probed, choose_gradient, frame, state_rows, trial_points

if TYPE_CHECKING:
    from ..problem import Problem

# Makes a tape ready to replay, given its outputs, n, the numbers in an instance's params, and whether to differentiate.
Compile = Callable[[Tape, Sequence[Node], int, int, bool], Replay]

AGREEMENT = {False: 1e-8, True: 1e-3}  # between tape and function, relatively, without and with float32 on the tape
MOST_PARAMS = 20_000  # numbers for each instance


class Attempt(NamedTuple):
    probed: Probed | None
    wasted: int  # the points at which the objective was evaluated, if there is no tape after all
    obstacle: str  # what the tape could not hold


def record(problem: "Problem", dtype: torch.dtype, compile: Compile) -> Attempt:
    """Record one call of each function, and compare the tape with it and with a second call, which is watched."""
    recording = _Recording(problem, frame(problem, dtype, torch.device("cpu")))
    try:
        with warnings.catch_warnings():
            reject_tensors_in_numpy()
            return Attempt(recording.probe(compile), 0, "")
    except NotRecordableError as error:
        return Attempt(None, recording.evaluated, str(error))
    except Exception as error:  # the probe tries other ways to call the functions, and raises what is left
        return Attempt(None, recording.evaluated, f"a call that raises {type(error).__name__} on a tensor")


class _Recording:
    def __init__(self, problem: "Problem", task: Task) -> None:
        self.problem, self.task, self.tape = problem, task, Tape()
        self.points = trial_points(task)[0]
        self.params = None if task.params is None else task.params[0]
        self.calls = [_call(statement, problem.batched, self.points) for statement in problem.statements]
        # A batch of copies of one point; never as many as there are variables, so that axes cannot be mixed up.
        self.copies = (3 if task.n == 2 else 2) if problem.batched else 1
        self.evaluated = 0

    def probe(self, compile: Compile) -> Probed:
        recorded, outputs = self._record(self.points[0])
        start = time.monotonic()
        with watching((call.function, call.args) for call in self.calls) as effects:
            called = [self._evaluate(call, self.points[1], self.params) for call in self.calls]
        if effects:
            raise NotRecordableError(effects[0])
        seconds = time.monotonic() - start

        task, rows = state_rows(self.problem, self.task, self.calls, [len(values) for values in recorded])
        differentiate = self.problem.gradient in ("auto", "autograd")
        try:
            count = 0 if self.params is None else self.params.numel()
            replay = compile(self.tape, [_row(row, outputs) for row in rows], task.n, count, differentiate)
        except ValueError as error:
            raise NotRecordableError("derivatives so long") from error
        task = task._replace(functions=dataclasses.replace(task.functions, replay=replay))
        slack = self._compare(replay, rows, [recorded, called])
        probed = Probed(task, self.evaluated, 0, seconds, "", slack=slack)
        return choose_gradient(self.problem, probed, "", is_whole=not self.tape.hides_slopes)

    def _evaluate(self, call: Call, x: Tensor, params: Tensor | None) -> Tensor:
        """The outputs [size] at one point."""
        inputs = [part for part in (x, params) if part is not None]
        if call.style == "batch":
            copies = [part.expand(self.copies, *part.shape) for part in inputs]
            values = call.many(copies[0], None if params is None else copies[1])[0]
        else:
            values = call.one(*inputs)
        self.evaluated += self.copies * (call is self.calls[0])
        return values

    def _record(self, point: Tensor) -> tuple[list[Tensor], list[Node]]:
        """Each function's values, and the nodes of them all."""
        recorder, tape = Recorder(self.tape), self.tape
        x, params = point.clone(), None if self.params is None else self.params.clone()
        for tensor, op in ((x, Op.VARIABLE), (params, Op.PARAMETER)):
            if tensor is not None:
                if tensor.numel() > MOST_PARAMS:
                    raise NotRecordableError("tensors so large")
                recorder.shadow.write(tensor, as_array([tape.add(op, k) for k in range(tensor.numel())]).reshape(tensor.shape))
        values, nodes = [], list[Node]()
        for call in self.calls:
            try:
                with recorder:
                    values.append(self._evaluate(call, x, params))
            except ValueRead:
                assert recorder.obstacle
            if recorder.obstacle:
                raise NotRecordableError(f"{recorder.obstacle} in {call.name}")
            nodes.extend(recorder.shadow.read(values[-1]))
        return values, nodes

    def _compare(self, replay: Replay, rows: list[Row], calls: list[list[Tensor]]) -> float:
        """Refuse a tape that differs from the `calls` at the first points. Returns how far f may differ by rounding."""
        _, index, sign, offset = zip(*rows, strict=True)
        outputs = np.array([[value for part in call for value in part.tolist()] for call in calls])[:, index]
        params = np.zeros((2, 0)) if self.params is None else np.tile(self.params.numpy().ravel(), (2, 1))
        found = replay.values(self.points[:2].numpy(), params)
        with np.errstate(all="ignore"):
            expected = np.array(sign) * (outputs - np.array(offset))
            sizes = np.where(np.isfinite(outputs), abs(outputs), 0).max(0) + np.abs(offset)
            slack = AGREEMENT[self.tape.has_float32 or self.points.dtype == torch.float32] * sizes
            same = (abs(found - expected) <= slack) | (found == expected) | (np.isnan(found) & np.isnan(expected))
        if not same.all():
            raise NotRecordableError(f"all that {rows[int(same.all(0).argmin())].name} does, as their values differ")
        return float(slack[0])


def _call(statement: Statement, batched: bool, like: Tensor) -> Call:
    function = statement.function
    if isinstance(function, Linear):
        return Call(statement.name, Linear(function.matrix.to(like)), (), "recorded")
    return Call(statement.name, function, statement.args, "batch" if batched else "recorded")


def _row(row: Row, outputs: list[Node]) -> Node:
    node: Node = outputs[row.output] - row.offset if row.offset else outputs[row.output]
    return -node if row.sign < 0 else node
