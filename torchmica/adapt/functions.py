"""All of a problem's functions as one batched map, with its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..base.compiler import stored
from . import derivatives
from .calls import Call
from .clock import Clock

Gradient = Literal["autograd", "finite", "none"]
Array = NDArray[np.float64]


class Replay(Protocol):
    """A tape of the values, at `x` [points, n] and `params` [points, ...]."""

    def values(self, x: Array, params: Array) -> Array: ...

    def linearise(self, x: Array, params: Array) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class Functions:
    calls: tuple[Call, ...]
    names: tuple[str, ...]  # of the rows of g, then of h
    n_ineq: int
    n_eq: int
    integers: int  # how many variables are integers
    gradient: Gradient
    # Values are sign * (outputs[index] - offset); None where they are the outputs as they stand.
    layout: tuple[Tensor, Tensor, Tensor] | None
    functional: bool = False  # differentiate with `torch.func` in eager mode too
    replay: Replay | None = None  # which then gives the Jacobians
    clock: Clock = field(default_factory=Clock)

    @property
    def rows(self) -> int:
        return 1 + self.n_ineq + self.n_eq

    @property
    def traceable(self) -> bool:
        return all(call.style in ("formula", "recorded", "vmap", "network", "batch") for call in self.calls)

    def values(self, x: Tensor, params: Tensor | None) -> Tensor:
        """Values [runs, points, 1 + m] at `x` [runs, points, n], for `params` [runs, ...]."""
        if self._late(x, jacobian=False):
            return x.new_full((*x.shape[:2], self.rows), torch.nan)
        return self.raw_values(x, params)

    def jacobian(self, x: Tensor, params: Tensor | None) -> tuple[Tensor, Tensor]:
        """Values, and their Jacobians [runs, points, 1 + m, n] by autograd, or by the tape."""
        if self.replay:
            runs, points, n = x.shape
            own = np.zeros((runs, 0)) if params is None else params.numpy()
            found = self.replay.linearise(x.numpy().reshape(-1, n), own.repeat(points, axis=0))
            values, jacobian = (
                torch.from_numpy(part.reshape(runs, points, *part.shape[1:])).to(x.dtype) for part in found
            )
            return values, jacobian
        if self._late(x, jacobian=True):
            blank = x.new_full((*x.shape[:2], self.rows, x.shape[2]), torch.nan)
            return blank[..., 0], blank
        return derivatives.jacobian(lambda at: self.raw_values(at, params), x, self.rows, self.functional)

    def pullback(self, x: Tensor, params: Tensor | None, weights: Callable[[Tensor], Tensor]) -> Tensor:
        """The gradient [runs, points, n] of a weighted sum of the values, in one backward pass."""
        if self._late(x, jacobian=True):
            return torch.full_like(x, torch.nan)
        values, backward = derivatives.vjp(lambda at: self.raw_values(at, params), x, self.functional)
        return backward(weights(values))

    def _late(self, x: Tensor, jacobian: bool) -> bool:
        if torch.compiler.is_compiling() or not self.clock.skips_call():
            return False
        self.clock.skipped.append((0, x.shape[0] * x.shape[1], jacobian))
        return True

    def raw_values(self, x: Tensor, params: Tensor | None) -> Tensor:
        """`values`, whatever the time."""
        runs, points, n = x.shape
        if x.is_contiguous() and not torch.compiler.is_compiling():
            flat = x.view(runs * points, n)
        else:  # countries are stored with the points axis last
            flat = stored(x.permute(2, 0, 1)).reshape(n, runs * points).T
        if params is not None:
            params = params[:, None].expand(runs, points, *params.shape[1:]).flatten(0, 1)
        looped = self._loop(flat, params) if any(call.looped for call in self.calls) else []
        parts = [(looped.pop(0) if call.looped else call.many(flat, params)).T for call in self.calls]
        outputs = torch.cat(parts) if len(parts) > 1 else parts[0]
        if self.layout is not None:
            index, sign, offset = self.layout
            outputs = sign[:, None] * (outputs.index_select(0, index) - offset[:, None])
        return stored(outputs).reshape(self.rows, runs, points).permute(1, 2, 0)

    def _loop(self, x: Tensor, params: Tensor | None) -> list[Tensor]:
        """Outputs [points, size] of each looped call; NaN for the points that time left no room for."""
        calls = [call for call in self.calls if call.looped]
        done: list[list[Tensor]] = []
        for point in zip(*((x,) if params is None else (x, params)), strict=True):
            if done and self.clock.overdue():
                self.clock.skipped.append((len(done), len(x), False))
                break
            done.append([call.one(*point) for call in calls])
        padding = (0, 0, 0, len(x) - len(done))
        return [
            torch.nn.functional.pad(torch.stack(part), padding, value=torch.nan) for part in zip(*done, strict=True)
        ]
