"""Recording a problem's functions, and making sure that the tape can stand in for them."""

import contextlib
import dataclasses
import gc
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.cancellation import stop_if_cancelled
from ..base.functions import Replay
from ..base.task import Task
from ..tape.effects import CHANGE, watching
from ..tape.nodes import Node, NotRecordableError, Op, Tape, as_array
from ..tape.recorder import Recorder, ValueRead
from ..tape.scalars import record_formula
from .calls import Call
from .constraints import Linear, Row, Statement
from .definition import Definition
from .errors import is_deliberate
from .frame import Sighting, frame, trial_points, with_functions, with_rows
from .probe import OnSighting, Probed, Slack, choose_gradient

# Makes a tape ready to replay, given its outputs, n, the numbers in an instance's params, and whether to differentiate.
Compile = Callable[[Tape, Sequence[Node], int, int, bool], Replay]

AGREEMENT = {False: 1e-8, True: 1e-3}  # between tape and function, relatively, without and with float32 on the tape
BAND_ROUNDINGS = 4  # that an equality's tolerance must span in float32
MOST_INPUTS = 20_000  # variables, and numbers in the params of an instance


class Attempt(NamedTuple):
    probed: Probed | None = None
    wasted: int = 0  # the points at which the objective was evaluated, if there is no tape after all
    obstacle: str = ""  # what the tape could not hold
    takes_tensors: bool = False  # the functions have worked on them


def record(problem: Definition, dtype: torch.dtype, compile: Compile, on_sighting: OnSighting | None = None) -> Attempt:
    """Watch one call of each function, record another at another point, and compare the tape with the first."""
    recording = _Recording(problem, frame(problem, dtype, torch.device("cpu")), on_sighting)
    try:
        with warnings.catch_warnings(), _no_collection():
            warnings.simplefilter("ignore")  # they may be about tensors that the functions will not be given
            return Attempt(recording.probe(compile))
    except NotRecordableError as error:
        return Attempt(wasted=recording.evaluated, obstacle=str(error), takes_tensors=recording.takes_tensors)
    except Exception as error:  # the probe tries other ways to call the functions, and raises what is left
        if recording.takes_tensors and is_deliberate(error):
            raise
        return Attempt(wasted=recording.evaluated, obstacle=f"a call that raises {type(error).__name__} on a tensor")


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """The nodes would set off the garbage collector, which takes longer than a solve once torch is loaded.

    Its callbacks and finalisers would also pass for effects of the user's code.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class _Recording:
    def __init__(self, problem: Definition, task: Task, on_sighting: OnSighting | None) -> None:
        self.problem, self.task, self.tape, self.on_sighting = problem, task, Tape(), on_sighting
        self.trials = trial_points(task)
        self.points = self.trials[0]
        self.params = None if task.params is None else task.params[0]
        self.calls = [_call(statement, problem.batched, self.points) for statement in problem.statements]
        # A batch of copies of one point; never as many as there are variables, so that axes cannot be mixed up.
        self.copies = (3 if task.n == 2 else 2) if problem.batched else 1
        self.evaluated, self.takes_tensors = 0, False

    def probe(self, compile: Compile) -> Probed:
        start = time.monotonic()
        called = self._watch()
        seconds, outputs = time.monotonic() - start, self._record()
        sizes = [len(values) for values in called]
        if sizes != [len(nodes) for nodes in outputs]:
            raise NotRecordableError("a changing number of values")

        task, rows = with_rows(self.problem, self.task, self.calls, sizes)
        differentiate = self.problem.gradient in ("auto", "autograd")
        nodes = [node for part in outputs for node in part]
        try:
            count = 0 if self.params is None else self.params.numel()
            replay = compile(self.tape, [_row(row, nodes) for row in rows], task.n, count, differentiate)
        except ValueError as error:
            raise NotRecordableError("derivatives so long") from error
        task = with_functions(task, replay=replay)
        slack = self._compare(replay, rows, task.functions.n_eq, [value for part in called for value in part])
        probed = Probed(task, nfev=self.evaluated, seconds=seconds, slack=slack)
        return choose_gradient(self.problem, probed, self.trials, self.tape.hides_slopes)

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

    def _watch(self) -> list[list[float]]:
        """Each function's values, if it has no effects. A first call may fill a cache, so a change gets a second."""
        for _ in range(2):
            with watching((call.function, call.args) for call in self.calls) as effects:
                values = [self._evaluate(call, self.points[0], self.params) for call in self.calls]
            self.takes_tensors = True
            if self.on_sighting:
                self.on_sighting(Sighting(self.task, list(self.calls), self.points[0], values))
            stop_if_cancelled()
            if effects != [CHANGE]:
                break
        if effects:
            raise NotRecordableError(effects[0])
        return [part.tolist() for part in values]

    def _record(self) -> list[list[Node]]:
        """The nodes of each function's values."""
        tape, shape = self.tape, () if self.params is None else self.params.shape
        if self.task.n + math.prod(shape) > MOST_INPUTS:
            raise NotRecordableError("tensors so large")
        inputs: list[Any] = [[tape.add(Op.VARIABLE, j) for j in range(self.task.n)]]
        if self.params is not None:
            inputs.append(as_array([tape.add(Op.PARAMETER, k) for k in range(math.prod(shape))]).reshape(shape)[()])
        dtypes = {part.dtype for part in (self.points, self.params) if part is not None}
        plain = dtypes == {torch.float64} and len(shape) < 2 and not self.problem.batched
        outputs = []
        for place, call in enumerate(self.calls):
            nodes = record_formula(call.function, inputs, call.args, tape) if plain else None
            if nodes is not None:
                self.calls[place] = dataclasses.replace(call, style="formula")
            outputs.append(self._record_tensors(call, inputs) if nodes is None else nodes)
        tape.make_room(0)
        return outputs

    def _record_tensors(self, call: Call, inputs: list[Any]) -> list[Node]:
        recorder, x, params = Recorder(self.tape), self.points[1], self.params
        for tensor, nodes in zip((x, params), inputs, strict=False):
            assert tensor is not None
            recorder.shadow.write(tensor, nodes)
        with contextlib.suppress(ValueRead), recorder:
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


def _call(statement: Statement, batched: bool, like: Tensor) -> Call:
    function = statement.function
    if isinstance(function, Linear):
        return Call(statement.name, Linear(function.matrix.to(like)), (), "recorded")
    return Call(statement.name, function, statement.args, "batch" if batched else "recorded")


def _row(row: Row, outputs: list[Node]) -> Node:
    node: Node = outputs[row.output] - row.offset if row.offset else outputs[row.output]
    return -node if row.sign < 0 else node
