"""The user's functions as one batched map, with its derivatives."""

import contextlib
import functools
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array
from ..base.pending import Evaluation, PendingCalls
from ..base.system.cancellation import stop_if_cancelled
from ..base.system.compiler import stored
from . import derivatives
from .calling.calls import Call, check_sizes
from .calling.stopwatch import in_functions
from .calling.workers import Workers
from .statement.constraints import Linear
from .supplied import SuppliedJacobians

Gradient = Literal["autograd", "finite", "none"]


class CompiledTape(Protocol):
    """A tape of the values, at `x` [points, n] and `params` [points, ...]."""

    is_sparse: bool  # its derivatives are kept as sparse matrices, and there is no dense Jacobian

    def values(self, x: Array, params: Array) -> Array: ...

    def linearise(self, x: Array, params: Array) -> tuple[Array, Array]: ...


class Layout(NamedTuple):
    """The rows are sign * (outputs[index] - offset); all are [1 + m]."""

    output: Tensor
    sign: Tensor
    offset: Tensor


@dataclass(frozen=True, kw_only=True)
class Model:
    """One batched map from points to rows [f, g..., h...] of a minimisation, with g <= 0 and h = 0."""

    integers: int  # how many variables are integers
    gradient: Gradient
    names: tuple[str, ...] = ()  # of the rows of g, then of h
    n_ineq: int = 0
    n_eq: int = 0
    tape: CompiledTape | None = None  # if there is one, it gives the Jacobians
    pending: PendingCalls | None = None  # where each call is noted, if anywhere
    calls: tuple[Call, ...] = ()
    sizes: tuple[int, ...] = ()  # of their outputs
    layout: Layout | None = None  # None where the rows are the outputs as they stand
    functional: bool = False  # differentiate with `torch.func` in eager mode too
    supplied: SuppliedJacobians | None = None
    workers: Workers = field(default_factory=Workers)
    recall: Callable[[Array, Array | None], Array | None] | None = None  # the values at a point, if they are known

    @property
    def rows(self) -> int:
        return 1 + self.n_ineq + self.n_eq

    @property
    def is_sparse(self) -> bool:
        return self.tape is not None and self.tape.is_sparse and self.gradient == "autograd"

    @property
    def is_vectorised(self) -> bool:
        """Whether the functions run as torch operations on whole batches."""
        return all(call.is_vectorised for call in self.calls) and not self.workers.go_by_point

    @property
    def takes_tensors(self) -> bool:
        """Whether all the functions are given tensors, so that autograd can follow them."""
        return not any(call.takes_arrays for call in self.calls)

    @property
    def by_point(self) -> bool:
        """Whether the functions are called point by point."""
        return self.workers.go_by_point or (not self.tape and any(call.way == "loop" for call in self.calls))

    @property
    def is_heavy(self) -> bool:
        """Whether the functions are known to cost more than the solver's own work."""
        return any(call.work.is_heavy for call in self.calls)

    @property
    def identity(self) -> Hashable:
        """A key that is the same in two solves of the same code, by which compiled stages are found again."""
        return tuple(getattr(call.function, "__code__", None) or id(call.function) for call in self.calls)

    def values(self, x: Tensor, params: Tensor | None) -> Tensor:
        """Values [runs, points, 1 + m] at `x` [runs, points, n], for `params` [runs, ...]."""
        stop_if_cancelled()
        return self._note(x, self._values(x, params))

    def jacobian(self, x: Tensor, params: Tensor | None) -> tuple[Tensor, Tensor]:
        """The values, and their Jacobians [runs, points, 1 + m, n] by autograd, or by the tape."""
        if self.tape:
            runs, points, n = x.shape
            own = np.zeros((runs, 0)) if params is None else params.numpy()
            found = self.tape.linearise(x.numpy().reshape(-1, n), own.repeat(points, axis=0))
            values, jacobian = (torch.from_numpy(part.reshape(runs, points, *part.shape[1:])) for part in found)
            return values.to(x.dtype), jacobian.to(x.dtype)
        stop_if_cancelled()
        if self.supplied:
            return self.values(x, params), self.slopes_by_jac(x.flatten(0, 1)).unflatten(0, x.shape[:2])
        is_whole = self.functional or self.recall or not self.is_vectorised or not self.calls
        if is_whole or torch.compiler.is_compiling():
            values, jacobian = derivatives.jacobian(lambda at: self._values(at, params), x, self.rows, self.functional)
        else:
            values, jacobian = self._jacobian_by_calls(x, params)
        return self._note(x, values, differentiated=True), jacobian

    def _jacobian_by_calls(self, x: Tensor, params: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each function is differentiated alone. Else each constraint's row would pass through the objective too."""
        flat, own = x.flatten(0, 1), _for_each_point(params, x)
        found = [_linearise(call, size, flat, own) for call, size in zip(self.calls, self.sizes, strict=True)]
        values, jacobian = (_joined(parts, dim=1) for parts in zip(*found, strict=True))
        if layout := self.layout:
            values = layout.sign * (values.index_select(1, layout.output) - layout.offset)
            jacobian = layout.sign[:, None] * jacobian.index_select(1, layout.output)
        return values.reshape(*x.shape[:2], self.rows), jacobian.reshape(*x.shape[:2], self.rows, x.shape[2])

    def pullback(self, x: Tensor, params: Tensor | None, weights: Callable[[Tensor], Tensor]) -> Tensor:
        """The gradient [runs, points, n] of a weighted sum of the values, in one backward pass."""
        if self.supplied or not self.takes_tensors:
            values, jacobian = self.jacobian(x, params)
            return (weights(values)[..., None] * jacobian).nan_to_num(0.0).sum(2)
        stop_if_cancelled()
        values, backward = derivatives.vjp(lambda at: self._values(at, params), x, self.functional)
        return backward(weights(self._note(x, values, differentiated=True)))

    def at_points(self, x: Array, params: Array | None) -> Generator[tuple[int, Array], None, None]:
        """Yield each finished point's index in `x` [k, n], with its values [1 + m]. A skipped error gives NaN."""
        receipts, unknown = self.pending and self.pending.receipts, list[int]()
        for place, point in enumerate(x):
            known = self.recall(point, params) if self.recall else receipts.redeem(point, params) if receipts else None
            if known is None:
                unknown.append(place)
            else:
                yield place, known
        calls = [call for call in self.calls if not isinstance(call.function, Linear)]
        with self._waiting():
            for number, found in self.workers.outputs(calls, x[unknown], params):
                point = x[unknown[number]]
                values = self.rows_from(self.joined(found and self._with_linear(point, found)).astype(x.dtype))
                if receipts:
                    receipts.add(point, params, values)
                yield unknown[number], values

    def arrange(self, outputs: list[Tensor], x: Tensor) -> Tensor:
        """The values at `x` [runs, points, n], from each call's `outputs` [runs * points, size]."""
        rows = torch.cat([part.T for part in outputs]) if len(outputs) > 1 else outputs[0].T
        if layout := self.layout:
            rows = layout.sign[:, None] * (rows.index_select(0, layout.output) - layout.offset[:, None])
        return stored(rows).reshape(self.rows, *x.shape[:2]).permute(1, 2, 0)

    def rows_from(self, outputs: Array) -> Array:
        """As `arrange`, from all the `outputs` [..., size] side by side. NumPy is quicker at a few points."""
        if self._host_layout is None:
            return outputs
        output, sign, offset = self._host_layout
        rows: Array = sign * (outputs[..., output] - offset)
        return rows

    @functools.cached_property
    def _host_layout(self) -> list[Array] | None:
        return self.layout and [part.cpu().numpy() for part in self.layout]

    def joined(self, found: list[Array] | None) -> Array:
        """Each call's outputs at one point, side by side. All are NaN if `fun` failed and gave no `Values`."""
        if found is None or (len(found[0]) == 1 < self.sizes[0] and not np.isfinite(found[0][0])):
            return np.full(sum(self.sizes), np.nan)
        check_sizes(self.calls, self.sizes, found)
        return np.concatenate(found)

    def _with_linear(self, x: Array, found: list[Array]) -> list[Array]:
        """Add the outputs of the linear constraints, which are not worth sending to the workers."""
        given, functions = iter(found), (call.function for call in self.calls)
        return [each.matrix.cpu().numpy() @ x if isinstance(each, Linear) else next(given) for each in functions]

    def slopes_by_jac(self, x: Tensor) -> Tensor:
        """The Jacobians [k, 1 + m, n] at `x` [k, n], from the user's own functions for them."""
        assert self.supplied is not None
        jacobians = []
        with self._waiting():
            for point in x:
                stop_if_cancelled()
                rows = self.supplied.slopes(self.calls, self.sizes, point)
                jacobians.append(self.layout.sign[:, None] * rows[self.layout.output] if self.layout else rows)
        return torch.stack(jacobians)

    def _note(self, x: Tensor, values: Tensor, done: Array | None = None, differentiated: bool = False) -> Tensor:
        """Keep a call among the pending ones. If it was cut short, the mask `done` has the points that ended."""
        if not torch.compiler.is_compiling() and self.pending:
            counts = None if done is None else torch.from_numpy(done.reshape(x.shape[:2]).sum(1))
            self.pending.entries.append(Evaluation(x, values, counts, differentiated))
        return values

    def _values(self, x: Tensor, params: Tensor | None) -> Tensor:
        runs, points, n = x.shape
        if x.is_contiguous() and not torch.compiler.is_compiling():
            flat = x.view(runs * points, n)
        else:  # countries are stored with the points axis last
            flat = stored(x.permute(2, 0, 1)).reshape(n, runs * points).T
        if self.recall or (self.by_point and not x.requires_grad and (x.is_cpu or self.workers.go_by_point)):
            return self._through_workers(x, params)
        params = _for_each_point(params, x)
        if self.by_point:
            return self._point_by_point(x, flat, params)
        return self.arrange([call.many(flat, params) for call in self.calls], x)

    def _through_workers(self, x: Tensor, params: Tensor | None) -> Tensor:
        """Evaluate the runs of each instance together. If that is cut short, the finished points are still noted."""
        points = np.ascontiguousarray(x.cpu().numpy())
        groups = points.reshape(1, -1, x.shape[2]) if params is None else points
        values = np.full((*groups.shape[:2], self.rows), np.nan, points.dtype)
        done = np.zeros(groups.shape[:2], np.bool_)

        def so_far() -> Tensor:
            return torch.from_numpy(values).to(x.device).reshape(*x.shape[:2], self.rows)

        try:
            for number, group in enumerate(groups):
                own = None if params is None else params[number].cpu().numpy()
                with contextlib.closing(self.at_points(group, own)) as finished:
                    for place, found in finished:
                        values[number, place], done[number, place] = found, True
        except BaseException:
            if done.any():
                self._note(x, so_far(), done)
            raise
        return so_far()

    def _point_by_point(self, x: Tensor, flat: Tensor, params: Tensor | None) -> Tensor:
        """As `_through_workers`, for autograd or a GPU."""
        batched = [None if call.way == "loop" else call.many(flat, params) for call in self.calls]
        done: list[list[Tensor]] = []

        def so_far() -> Tensor:
            padding = (0, 0, 0, len(flat) - len(done))
            looped = (torch.nn.functional.pad(torch.stack(part), padding, value=torch.nan) for part in zip(*done))  # noqa: B905
            return self.arrange([next(looped) if part is None else part for part in batched], x)

        try:
            with self._waiting():
                for point in zip(*((flat,) if params is None else (flat, params)), strict=True):
                    stop_if_cancelled()
                    done.append([call.one(*point) for call in self.calls if call.way == "loop"])
        except BaseException:
            if done:
                self._note(x.detach(), so_far().detach(), np.arange(len(flat)) < len(done))
            raise
        return so_far()

    @contextlib.contextmanager
    def _waiting(self) -> Iterator[None]:
        """Mark the time in which the solve only waits for the user's functions, and may be interrupted at once."""
        if self.pending is None:
            yield
            return
        self.pending.is_waiting = True
        try:
            with in_functions() if self.workers.go_by_point else contextlib.nullcontext():
                yield
        finally:
            self.pending.is_waiting = False


def _for_each_point(params: Tensor | None, x: Tensor) -> Tensor | None:
    """The `params` [runs, ...] as [runs * points, ...]."""
    return None if params is None else params[:, None].expand(*x.shape[:2], *params.shape[1:]).flatten(0, 1)


def _joined(parts: Sequence[Tensor], dim: int) -> Tensor:
    return torch.cat(list(parts), dim) if len(parts) > 1 else parts[0]


def _linearise(call: Call, size: int, x: Tensor, params: Tensor | None) -> tuple[Tensor, Tensor]:
    """One function's outputs [points, size] at `x` [points, n], and their Jacobians [points, size, n]."""
    if isinstance(call.function, Linear) or not size:
        matrix = call.function.matrix if isinstance(call.function, Linear) else x[:0]
        return call.many(x, params), matrix.expand(len(x), size, x.shape[1])
    if len(batches := call.batches(x, params)) > 1:
        values, slopes = zip(*(_linearise(call, size, *each) for each in batches), strict=True)
        return torch.cat(values), torch.cat(slopes)
    if size <= derivatives.FEW_ROWS:
        return derivatives.jacobian_of_few_rows(lambda at: call.many(at, params), x)
    outputs, jacobian = derivatives.jacobian(lambda at: call.many(at[0], params)[None], x[None], size, functional=False)
    return outputs[0], jacobian[0]
