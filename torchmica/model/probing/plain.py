"""Plain calls: the user's functions at one real point, as the tensor or array that they were written for.

Their values are the truth. A tape, a `vmap` and a batch are only faster ways to the same numbers.
"""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from types import CodeType, FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...base.outputs import OutputError
from ...base.system.cancellation import stop_if_cancelled
from ...tape.effects import CHANGE, EffectWatch
from ...tape.reach import Reachable, has_handler, is_users_frame
from ..calling import errors
from ..calling.calls import Call, check_sizes, copies
from ..calling.kinds import TYPE_TESTS, is_for_arrays, reach_of_all
from ..calling.networks import Networks
from ..calling.swallowing import Site, SwallowedError, noting_errors
from ..statement.constraints import Linear, Statement
from ..statement.definition import Definition
from ..task import Task
from ..tasks import FirstEvaluation

OnEvaluation = Callable[[FirstEvaluation], None]


class _Attempt(NamedTuple):
    """A first call that has returned."""

    call: Call
    outputs: Tensor
    doubt: int  # 0 if it can be trusted, 2 if it caught an error about the kind of x, and 1 if it may have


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
        self.nfev, self.seconds = 0, 0.0  # the seconds that the latest point took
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
        """The code that decides its kind of x: its own if it is in one of SciPy's forms, and else all functions'."""
        is_alone = statement.written_for == "scipy" and len(self.problem.statements) > 1
        return reach_of_all([statement]) if is_alone else self.reach

    def begin(self, x: Tensor, needs_autograd: bool = False) -> None:
        """The first call of each function, which is watched for effects."""
        watch, start = EffectWatch(self.reach), time.monotonic()
        found = [self._first_call(statement, x, watch, needs_autograd) for statement in self.problem.statements]
        self.calls = [each.call for each in found]
        self.effect = "its own use of autograd" if any(call.uses_autograd for call in self.calls) else watch.effect()
        self._keep(x, [each.outputs for each in found], start)

    def watch_again(self, x: Tensor) -> None:
        """If the first call changed something, it may only have filled a cache. So watch a second one."""
        if self.effect == CHANGE:
            self.reach = reach_of_all(self.problem.statements)
            with (watch := EffectWatch(self.reach)).calling():
                outputs = self._outputs(self.calls, x)
            self.effect = watch.effect()
            self._keep(x, outputs)

    def at(self, x: Tensor) -> None:
        """Call all the functions at one more point, and keep their outputs in `seen`."""
        start = time.monotonic()
        self._keep(x, self._outputs(self.calls, x), start)

    def turn_to_arrays(self, x: Tensor) -> None:
        """Give arrays to the functions that work on both kinds. Arithmetic is far quicker on their entries."""
        wanted = [
            not call.takes_arrays and call.way == "loop" and is_for_arrays(statement, self.reach_of(statement), True)
            for statement, call in zip(self.problem.statements, self.calls, strict=True)
        ]
        if not any(wanted) or any(self.reach.changes_that_hold(lambda item: isinstance(item, Tensor))):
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
        return [call.one(x, self.params) for call in calls]

    def _keep(self, x: Tensor, outputs: list[Tensor], start: float | None = None) -> None:
        self.seconds = self.seconds if start is None else time.monotonic() - start
        self.seen.append(FirstEvaluation(self.task, self.calls, x, outputs))
        size = max(len(self.seen[0].outputs[0]), len(outputs[0]))
        for each in self.seen:  # where `fun` fails, it may return one infinity or NaN in place of `Values`
            if len(each.outputs[0]) < size and _is_failure(each.outputs[0]):
                each.outputs[0] = each.outputs[0].expand(size)
        check_sizes(self.calls, self.sizes, outputs)
        if self.on_evaluation:
            self.on_evaluation(self.seen[-1])

    def _first_call(self, statement: Statement, x: Tensor, watch: EffectWatch, needs_autograd: bool) -> _Attempt:
        """Try each kind of x, until the function neither raises nor catches an error that the kind may have caused."""
        if isinstance(statement.function, Linear):
            call = Call(statement.name, Linear(statement.function.matrix.to(x)), has_batch_axis=True, way="batch")
            return _Attempt(call, call.one(x), doubt=0)
        reach = self.reach_of(statement)
        untried = self._candidates(statement, reach, needs_autograd)
        may_swallow = reach.catches and len(untried) > 1
        attempts: list[_Attempt] = []
        failures: list[Exception] = []
        while untried and all(each.doubt for each in attempts):
            call = untried.pop(0)
            has_arrays_to_try = bool(untried) and untried[-1].takes_arrays and not call.takes_arrays
            try:
                outputs, caught = self._watched_call(call, x, watch, may_swallow, stops_at_numpy=has_arrays_to_try)
                attempts.append(self._judged(call, outputs, caught, reach))
            except _TensorInNumpyError:
                untried.append(call)  # it runs to its end if arrays fail
            except _AutogradError:
                self.networks.close()  # the function may train them
                untried.insert(0, replace(call, uses_autograd=True))
            except Exception as error:
                if isinstance(error, OutputError) or not (attempts or _may_suit_another_kind(error, self.by_point)):
                    raise
                failures.append(error)
        if not attempts:
            raise _most_telling(failures, statement.name, self.problem)
        uses_torch = "torch" in reach.libraries  # which settles a tie
        return min(attempts, key=lambda each: (each.doubt, each.call.takes_arrays == uses_torch))

    def _judged(self, call: Call, outputs: Tensor, caught: dict[Site, BaseException], reach: Reachable) -> _Attempt:
        """With arrays, only errors about types cast doubt. torch raises others too for valid NumPy, such as x[::-1]."""
        of_type = frozenset(site for site, error in caught.items() if errors.is_about_types(error))
        catches = any(map(has_handler, self.code_run)) if self.code_run else reach.catches
        doubt = 2 if of_type else 1 if caught and not call.takes_arrays else 0
        return _Attempt(replace(call, usual_errors=of_type if catches else None), outputs, doubt)

    def _candidates(self, statement: Statement, reach: Reachable, needs_autograd: bool) -> list[Call]:
        """The ways to make a plain call, the likeliest first."""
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

    def _watched_call(
        self, call: Call, x: Tensor, watch: EffectWatch, may_swallow: bool, stops_at_numpy: bool
    ) -> tuple[Tensor, dict[Site, BaseException]]:
        """The outputs, and the errors that the function caught. It is interrupted if it needs arrays or autograd."""
        interruptions: list[BaseException] = []

        def on_entry(frame: FrameType) -> None:
            if is_users_frame(frame):
                self.code_run.add(frame.f_code)
            self.networks.notice(frame, sets_mode=not call.uses_autograd)
            is_in_numpy = stops_at_numpy and frame.f_code is Tensor.__array__.__code__
            if is_in_numpy or (not call.uses_autograd and _needs_autograd(frame)):
                interruptions.append(_TensorInNumpyError() if is_in_numpy else _AutogradError())
                raise interruptions[0]

        stop_if_cancelled()
        # A batched function is given a small batch, so that a wrong shape shows at once.
        is_batch = self.problem.batched and not (self.by_point or call.kept_region)
        noting: Any = noting_errors() if may_swallow else contextlib.nullcontext({})
        try:
            with noting as caught, watch.calling(on_entry):
                outputs = call.at_copies(x, self.params) if is_batch else call.one(x, self.params)
        finally:
            if interruptions:  # even if the function has caught it
                raise interruptions[0]
        self.nfev += (call.name == "fun") * (copies(len(x)) if is_batch else 1)
        for error in caught.values():
            if errors.complains_of_dtypes(error) or errors.complains_of_cpu(error):  # the solve can move to cure it
                raise error
        return outputs, caught


class _TensorInNumpyError(BaseException):
    """NumPy was given a tensor. It would convert that, but slowly and with a warning."""


class _AutogradError(BaseException):
    """The function uses autograd itself, which a solve has turned off."""


def _needs_autograd(frame: FrameType) -> bool:
    is_turned_off = frame.f_code is torch.autograd.grad.__code__ and not torch.is_grad_enabled()
    return is_turned_off or frame.f_code is torch.autograd.backward.__code__


def _is_failure(outputs: Tensor) -> bool:
    return len(outputs) == 1 and not outputs.isfinite()


def _may_suit_another_kind(error: Exception, is_costly: bool) -> bool:
    """Whether to try another kind of x. If calls are costly, the error must ask for that."""
    is_asked_for = errors.wants_arrays(error) or errors.wants_tensors(error) or errors.wants_batch(error)
    return (is_asked_for or not is_costly) and not errors.complains_of_dtypes(error)


def _most_telling(failures: list[Exception], name: str, problem: Definition) -> Exception:
    """The error to show, among those that a function raised on each kind of x."""
    if not problem.batched and any(isinstance(each, IndexError) and errors.wants_batch(each) for each in failures):
        advice = ValueError(
            f"{name} indexes a second axis, but it is given one point of shape [{problem.n}]; write x[0] in "
            "place of x[:, 0], or pass batched=True for a matrix of points, or shape= for a matrix of variables"
        )
        advice.__cause__ = failures[0]
        return advice
    return min(failures, key=lambda each: errors.wants_arrays(each) or errors.wants_tensors(each))
