"""The user's functions as one batched map, with its derivatives."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.cancellation import stop_if_cancelled
from ..base.compiler import stored
from ..base.functions import Functions
from ..base.journal import Entry
from . import derivatives
from .calls import Call
from .supplied import Supplied


class Layout(NamedTuple):
    """The rows are sign * (outputs[index] - offset); all are [1 + m]."""

    output: Tensor
    sign: Tensor
    offset: Tensor


@dataclass(frozen=True, kw_only=True)
class StatedFunctions(Functions):
    calls: tuple[Call, ...] = ()
    layout: Layout | None = None  # None where the rows are the outputs as they stand
    functional: bool = False  # differentiate with `torch.func` in eager mode too
    supplied: Supplied | None = None

    @property
    def traceable(self) -> bool:
        return all(call.traceable for call in self.calls)

    @property
    def takes_tensors(self) -> bool:
        return not any(call.takes_arrays for call in self.calls)

    @property
    def by_point(self) -> bool:
        return any(call.by_point for call in self.calls)

    @property
    def identity(self) -> Hashable:
        return tuple(getattr(call.function, "__code__", None) or id(call.function) for call in self.calls)

    def values(self, x: Tensor, params: Tensor | None) -> Tensor:
        stop_if_cancelled()
        return self._note(x, self._values(x, params))

    def jacobian(self, x: Tensor, params: Tensor | None) -> tuple[Tensor, Tensor]:
        if self.replay:
            runs, points, n = x.shape
            own = np.zeros((runs, 0)) if params is None else params.numpy()
            found = self.replay.linearise(x.numpy().reshape(-1, n), own.repeat(points, axis=0))
            values, jacobian = (
                torch.from_numpy(part.reshape(runs, points, *part.shape[1:])).to(x.dtype) for part in found
            )
            return values, jacobian
        stop_if_cancelled()
        if self.supplied:
            return self._supplied_jacobian(self.supplied, x)
        values, jacobian = derivatives.jacobian(lambda at: self._values(at, params), x, self.rows, self.functional)
        return self._note(x, values, differentiated=True), jacobian

    def pullback(self, x: Tensor, params: Tensor | None, weights: Callable[[Tensor], Tensor]) -> Tensor:
        if self.supplied or not self.takes_tensors:
            values, jacobian = self.jacobian(x, params)
            return (weights(values)[..., None] * jacobian).nan_to_num(0.0).sum(2)
        stop_if_cancelled()
        values, backward = derivatives.vjp(lambda at: self._values(at, params), x, self.functional)
        return backward(weights(self._note(x, values, differentiated=True)))

    def arrange(self, outputs: list[Tensor], x: Tensor) -> Tensor:
        """The values at `x` [runs, points, n], from each call's `outputs` [runs * points, size]."""
        rows = torch.cat([part.T for part in outputs]) if len(outputs) > 1 else outputs[0].T
        if layout := self.layout:
            rows = layout.sign[:, None] * (rows.index_select(0, layout.output) - layout.offset[:, None])
        return stored(rows).reshape(self.rows, *x.shape[:2]).permute(1, 2, 0)

    def _supplied_jacobian(self, supplied: Supplied, x: Tensor) -> tuple[Tensor, Tensor]:
        values, jacobians = [], []
        with self._waiting():
            for point in x.flatten(0, 1):
                stop_if_cancelled()
                outputs, slopes = supplied.linearise(self.calls, point)
                values.append(self.arrange([part[None] for part in outputs], point[None, None])[0, 0])
                rows = torch.cat(slopes)
                jacobians.append(self.layout.sign[:, None] * rows[self.layout.output] if self.layout else rows)
        found = torch.stack(values).unflatten(0, x.shape[:2])
        return self._note(x, found, differentiated=True), torch.stack(jacobians).unflatten(0, x.shape[:2])

    def _note(self, x: Tensor, values: Tensor, done: int | None = None, differentiated: bool = False) -> Tensor:
        if not torch.compiler.is_compiling() and self.journal:
            count = x.shape[0] * x.shape[1] if done is None else done
            self.journal.entries.append(Entry(x, values, count, differentiated))
        return values

    def _values(self, x: Tensor, params: Tensor | None) -> Tensor:
        runs, points, n = x.shape
        if x.is_contiguous() and not torch.compiler.is_compiling():
            flat = x.view(runs * points, n)
        else:  # countries are stored with the points axis last
            flat = stored(x.permute(2, 0, 1)).reshape(n, runs * points).T
        if params is not None:
            params = params[:, None].expand(runs, points, *params.shape[1:]).flatten(0, 1)
        if self.by_point:
            return self._point_by_point(x, flat, params)
        return self.arrange([call.many(flat, params) for call in self.calls], x)

    def _point_by_point(self, x: Tensor, flat: Tensor, params: Tensor | None) -> Tensor:
        """Whatever ends the loop, the journal gets the points that were done."""
        batched = [None if call.by_point else call.many(flat, params) for call in self.calls]
        done: list[list[Tensor]] = []

        def so_far() -> Tensor:
            padding = (0, 0, 0, len(flat) - len(done))
            looped = (torch.nn.functional.pad(torch.stack(part), padding, value=torch.nan) for part in zip(*done))  # noqa: B905
            return self.arrange([next(looped) if part is None else part for part in batched], x)

        try:
            with self._waiting():
                for point in zip(*((flat,) if params is None else (flat, params)), strict=True):
                    stop_if_cancelled()
                    done.append([call.one(*point) for call in self.calls if call.by_point])
        except BaseException:
            if done:
                self._note(x.detach(), so_far().detach(), len(done))
            raise
        return so_far()

    @contextlib.contextmanager
    def _waiting(self) -> Iterator[None]:
        if self.journal is None:
            yield
            return
        self.journal.is_waiting = True
        try:
            yield
        finally:
            self.journal.is_waiting = False
