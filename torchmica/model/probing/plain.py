"""Plain calls: the user's functions at one real point, as the tensor or array that they were written for.

Their values are the truth. A tape, a `vmap` and a batch are only faster ways to the same numbers.
"""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from types import CodeType, FrameType
from typing import Any

import torch
from torch import Tensor

from ...base.outputs import OutputError
from ...base.system.cancellation import stop_if_cancelled
from ...tape.effects import CHANGE, Watch
from ...tape.reach import Reachable, has_handler, is_users_frame
from ..calling.calls import Call, copies
from ..calling.errors import OF_THE_ARGUMENT, Site, SwallowedError, complains_of_cpu, is_of_dtypes, noting_errors
from ..calling.kinds import TYPE_TESTS, is_for_arrays, reach_of_all, wants_arrays, wants_tensors
from ..calling.networks import Networks
from ..statement.constraints import Linear, Statement
from ..statement.definition import Definition
from ..task import Task
from ..tasks import FirstEvaluation

OnEvaluation = Callable[[FirstEvaluation], None]


class PlainCalls:
    """Finds which kind of x each function takes, and keeps the values at every point that it has paid for."""

    def __init__(
        self, problem: Definition, task: Task, networks: Networks, on_evaluation: OnEvaluation | None, by_point: bool
    ) -> None:
        """If the functions are sure to be called `by_point`, as for workers, each call is taken to be costly."""
        self.problem, self.task, self.networks, self.on_evaluation = problem, task, networks, on_evaluation
        self.by_point, self.params = by_point, None if task.params is None else task.params[0]
        self.reach = reach_of_all(problem.statements)
        self.calls: list[Call] = []
        self.seen: list[FirstEvaluation] = []
        self.nfev, self.seconds = 0, 0.0  # the second is of the latest point
        self.effect = ""  # what the functions do beside computing
        # The user's code that has run. A fast path allows no branch on x, so it meets no other.
        self.code_run: set[CodeType] = set()

    @property
    def sizes(self) -> list[int]:
        """The number of each function's outputs."""
        return [len(part) for part in self.seen[0].outputs]

    @property
    def may_hide_values(self) -> bool:
        """Whether `fun` has failed at every point so far, and has yet to show how many `Values` it returns."""
        return "Values" in self.reach.names and all(_is_failure(each.outputs[0]) for each in self.seen)

    @property
    def tests_types(self) -> bool:
        """Whether the functions may ask for the type of x, and so take another branch for a stand-in."""
        return any(TYPE_TESTS.intersection(code.co_names) for code in self.code_run)

    def reach_of(self, statement: Statement) -> Reachable:
        """A function in one of SciPy's forms is read by what it uses itself, and the others as one program."""
        is_alone = statement.written_for == "scipy" and len(self.problem.statements) > 1
        return reach_of_all([statement]) if is_alone else self.reach

    def begin(self, x: Tensor, needs_autograd: bool = False) -> None:
        """The first call of each function, which is watched for effects."""
        watch, start = Watch(self.reach), time.monotonic()
        found = [self._first_call(statement, x, watch, needs_autograd) for statement in self.problem.statements]
        self.calls = [call for call, _ in found]
        self.effect = "its own use of autograd" if any(call.uses_autograd for call in self.calls) else watch.effect()
        self._keep(x, [outputs for _, outputs in found], start)

    def watch_again(self, x: Tensor) -> None:
        """A first call may only have filled a cache, so a change gets a second look."""
        if self.effect == CHANGE:
            self.reach = reach_of_all(self.problem.statements)
            with (watch := Watch(self.reach)).calling():
                outputs = self._outputs(self.calls, x)
            self.effect = watch.effect()
            self._keep(x, outputs)

    def at(self, x: Tensor) -> None:
        start = time.monotonic()
        self._keep(x, self._outputs(self.calls, x), start)

    def turn_to_arrays(self, x: Tensor) -> None:
        """Give arrays to the functions that work on both kinds. Arithmetic is far quicker on their entries."""
        wanted = [
            not call.takes_arrays and call.way == "loop" and is_for_arrays(statement, self.reach_of(statement), True)
            for statement, call in zip(self.problem.statements, self.calls, strict=True)
        ]
        if not any(wanted) or self.reach.has_kept(lambda item: isinstance(item, Tensor)):
            return
        calls = [replace(call, takes_arrays=True) if wants else call for call, wants in zip(self.calls, wanted)]  # noqa: B905
        start = time.monotonic()
        with contextlib.suppress(TypeError, AttributeError, SwallowedError):
            outputs = self._outputs([replace(call, usual_errors=call.usual_errors or ()).strict() for call in calls], x)
            self.calls = calls
            self._keep(x, outputs, start)

    def _outputs(self, calls: list[Call], x: Tensor) -> list[Tensor]:
        stop_if_cancelled()
        self.nfev += 1
        return [call.one(*self._inputs(x)) for call in calls]

    def _inputs(self, x: Tensor) -> tuple[Tensor, ...]:
        return (x,) if self.params is None else (x, self.params)

    def _keep(self, x: Tensor, outputs: list[Tensor], start: float | None = None) -> None:
        self.seconds = self.seconds if start is None else time.monotonic() - start
        self.seen.append(FirstEvaluation(self.task, self.calls, x, outputs))
        size = max(len(self.seen[0].outputs[0]), len(outputs[0]))
        for each in self.seen:  # a lone infinity or NaN may stand for `Values`
            if len(each.outputs[0]) < size and _is_failure(each.outputs[0]):
                each.outputs[0] = each.outputs[0].expand(size)
        for call, size, part in zip(self.calls, self.sizes, outputs, strict=True):
            if len(part) != size:
                raise OutputError(f"{call.name} returned {size} values at one point, and {len(part)} at another")
        if self.on_evaluation:
            self.on_evaluation(self.seen[-1])

    def _first_call(self, statement: Statement, x: Tensor, watch: Watch, needs_autograd: bool) -> tuple[Call, Tensor]:
        """With the first kind of x that the function neither rejects nor silently fails on."""
        if isinstance(statement.function, Linear):
            call = Call(statement.name, Linear(statement.function.matrix.to(x)), has_batch_axis=True, way="batch")
            return call, call.one(x)
        reach, doubtful, errors = self.reach_of(statement), list[tuple[Any, Call, Tensor]](), list[Exception]()
        candidates = self._candidates(statement, reach, needs_autograd)
        for place, call in enumerate(candidates):
            may_turn = not call.takes_arrays and candidates[-1].takes_arrays
            try:
                outputs, caught = self._attempt(call, x, watch, reach.catches and len(candidates) > 1, may_turn)
            except _TensorInNumpyError:
                candidates.append(call)  # once more after all, if arrays fail
            except _AutogradError:
                self.networks.close()  # the function may train them
                candidates.insert(place + 1, replace(call, uses_autograd=True))
            except Exception as error:
                if isinstance(error, OutputError) or not (doubtful or _may_be_of_kind(error, self.by_point)):
                    raise
                errors.append(error)
            else:
                of_type = frozenset(site for site, error in caught.items() if _is_of_type(error))
                catches = any(map(has_handler, self.code_run)) if self.code_run else reach.catches
                call = replace(call, usual_errors=of_type if catches else None)
                # NumPy's errors of other classes are real failures at this point. Torch's may be, as for x[::-1].
                if not (of_type or (caught and not call.takes_arrays)):
                    return call, outputs
                doubtful.append(((bool(of_type), call.takes_arrays == ("torch" in reach.libraries)), call, outputs))
        if doubtful:
            return min(doubtful, key=lambda each: each[0])[1:]
        raise _most_telling(errors, statement.name, self.problem)

    def _candidates(self, statement: Statement, reach: Reachable, needs_autograd: bool) -> list[Call]:
        kept_region = self.problem.kept_region if statement.name == "fun" else None
        on_tensors = Call(
            statement.name, statement.function, statement.args, False, self.problem.batched, kept_region=kept_region
        )
        on_arrays = replace(on_tensors, takes_arrays=True)
        if statement.written_for == "numpy":
            return [on_arrays]
        if isinstance(statement.function, torch.nn.Module) and not self.problem.batched:
            return [on_tensors, replace(on_tensors, has_batch_axis=True), on_arrays]
        tensors_pay = needs_autograd or (self.problem.batched and not self.by_point)
        if is_for_arrays(statement, reach, self.by_point) and (statement.written_for == "scipy" or not tensors_pay):
            return [on_arrays, on_tensors]
        return [on_tensors, on_arrays]

    def _attempt(
        self, call: Call, x: Tensor, watch: Watch, may_swallow: bool, may_turn: bool
    ) -> tuple[Tensor, dict[Site, BaseException]]:
        """The outputs, and the errors that the function caught. If it `may_turn` to arrays, NumPy ends it."""
        interruptions: list[BaseException] = []

        def on_entry(frame: FrameType) -> None:
            if is_users_frame(frame):
                self.code_run.add(frame.f_code)
            self.networks.notice(frame, sets_mode=not call.uses_autograd)
            is_in_numpy = may_turn and frame.f_code is Tensor.__array__.__code__
            if is_in_numpy or (not call.uses_autograd and _needs_autograd(frame)):
                interruptions.append(_TensorInNumpyError() if is_in_numpy else _AutogradError())
                raise interruptions[0]

        stop_if_cancelled()
        is_batch = self.problem.batched and not (
            self.by_point or call.kept_region
        )  # so that a wrong shape shows at once
        noting: Any = noting_errors() if may_swallow else contextlib.nullcontext({})
        try:
            with noting as caught, watch.calling(on_entry):
                outputs = call.at_copies(x, self.params) if is_batch else call.one(*self._inputs(x))
        finally:
            if interruptions:  # whatever the function has made of it
                raise interruptions[0]
        self.nfev += (call.name == "fun") * (copies(len(x)) if is_batch else 1)
        for error in caught.values():
            if is_of_dtypes(error) or complains_of_cpu(error):  # which the solve can mend, by moving
                raise error
        return outputs, caught


class _TensorInNumpyError(BaseException):
    """NumPy was given a tensor, which it takes slowly and with a complaint."""


class _AutogradError(BaseException):
    """The function uses autograd itself, which a solve has turned off."""


def _needs_autograd(frame: FrameType) -> bool:
    is_turned_off = frame.f_code is torch.autograd.grad.__code__ and not torch.is_grad_enabled()
    return is_turned_off or frame.f_code is torch.autograd.backward.__code__


def _is_failure(outputs: Tensor) -> bool:
    return len(outputs) == 1 and not outputs.isfinite()


def _is_of_type(error: BaseException) -> bool:
    return isinstance(error, (AttributeError, *OF_THE_ARGUMENT)) or wants_arrays(error)


def _may_be_of_kind(error: Exception, is_costly: bool) -> bool:
    """Whether to try the other kind of x. If calls are costly, the error must ask for that."""
    if is_of_dtypes(error):
        return False
    return not is_costly or wants_arrays(error) or wants_tensors(error) or _wants_batch(error)


def _most_telling(errors: list[Exception], name: str, problem: Definition) -> Exception:
    """The error to show, among those that a function raised on each kind of x."""
    if not problem.batched and any(isinstance(error, IndexError) and _wants_batch(error) for error in errors):
        advice = ValueError(
            f"{name} indexes a second axis, but it is given one point of shape [{problem.n}]; write x[0] in "
            "place of x[:, 0], or pass batched=True for a matrix of points, or shape= for a matrix of variables"
        )
        advice.__cause__ = errors[0]
        return advice
    return next((error for error in errors if not (wants_arrays(error) or wants_tensors(error))), errors[0])


def _wants_batch(error: Exception) -> bool:
    return "too many indices" in str(error) or "Dimension out of range" in str(error)
