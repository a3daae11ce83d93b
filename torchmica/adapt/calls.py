"""The ways to call one of the user's functions on many points, and the choice among them."""

import contextlib
import traceback
import warnings
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.cancellation import stop_if_cancelled
from ..base.names import first_line
from .constraints import Function, Linear, Statement
from .errors import is_deliberate

Style = Literal["formula", "recorded", "vmap", "network", "batch", "numpy batch", "loop", "numpy loop"]
FEW_POINTS = 2  # which are quicker one by one than through `vmap`


class OutputError(ValueError):
    """A function returned something that cannot be read without guessing."""


@dataclass(frozen=True)
class Call:
    name: str
    function: Function
    args: tuple[Any, ...]
    style: Style

    @property
    def by_point(self) -> bool:
        return self.style in ("loop", "numpy loop")

    @property
    def traceable(self) -> bool:
        return not self.by_point and self.style != "numpy batch"

    def many(self, x: Tensor, params: Tensor | None) -> Tensor:
        """Outputs [points, size] at `x` [points, n]."""
        inputs = (x,) if params is None else (x, params)
        if self.style == "formula":
            return self._formula(inputs)
        if self.style == "recorded" and len(x) > FEW_POINTS:
            with contextlib.suppress(Exception):  # a tape can hold more than `vmap` can, such as writes to zeros
                return self._vectorised(inputs)
        if self.style in ("vmap", "network"):
            return self._vectorised(inputs)
        if self.by_point or self.style == "recorded":
            return torch.stack([self.one(*point) for point in zip(*inputs, strict=True)])
        return self._columns(self._invoke(inputs), x)

    def _formula(self, inputs: tuple[Tensor, ...]) -> Tensor:
        """A formula in single numbers takes a vector of points for each, which is quicker than `vmap`."""
        x = inputs[0]
        output = self._invoke(tuple(item.t() for item in inputs))
        if isinstance(output, Tensor):
            return output.reshape(-1, len(x)).t()
        return self._columns(output, x)

    def _vectorised(self, inputs: tuple[Tensor, ...]) -> Tensor:
        outputs: Tensor = torch.vmap(self.one)(*inputs)
        return outputs

    def one(self, *inputs: Tensor) -> Tensor:
        """Outputs [size] at one point [n]."""
        if self.style == "network":  # layers such as BatchNorm insist on a batch axis
            inputs = tuple(item[None] for item in inputs)
        output, x = self._invoke(inputs), inputs[0]
        if not isinstance(output, list | tuple):
            return self._tensor(output, x).reshape(-1)
        items = [self._tensor(item, x) for item in output]
        if not items:
            return x.new_zeros(0)
        if all(item.ndim == 0 for item in items):
            return torch.stack(items)
        return torch.cat([item.reshape(-1) for item in items])

    def _invoke(self, inputs: tuple[Tensor, ...]) -> Any:
        """The function gets copies, as it may write to them."""
        if self.style in ("numpy loop", "numpy batch"):
            with np.errstate(all="ignore"):  # NaN is an ordinary answer, as it is from torch
                return self.function(*[item.cpu().numpy().copy() for item in inputs], *self.args)
        layout = torch.contiguous_format if self.style == "batch" else torch.preserve_format
        return self.function(*[item.clone(memory_format=layout) for item in inputs], *self.args)

    def _tensor(self, output: Any, x: Tensor) -> Tensor:
        if isinstance(output, int | float) and not isinstance(output, bool):
            return torch.full((), output, dtype=x.dtype, device=x.device)
        if not isinstance(output, Tensor):
            array = np.array(output)
            if array.dtype.kind not in "biufc":
                raise OutputError(f"{self.name} returned {output!r:.100}; return a number or a tensor")
            output = torch.from_numpy(array)
        if output.dtype == torch.bool:
            raise OutputError(
                f"{self.name} returned booleans, which give no distance to the boundary; "
                "return a number, such as `x[0] - 1` in place of `x[0] <= 1`"
            )
        if output.is_complex():
            raise OutputError(f"{self.name} returned complex numbers; return real ones")
        tensor: Tensor = output
        return tensor if (tensor.dtype, tensor.device) == (x.dtype, x.device) else tensor.to(x)

    def _columns(self, output: Any, x: Tensor) -> Tensor:
        points, columns = x.shape[0], []
        for item in output if isinstance(output, list | tuple) else [output]:
            column = self._tensor(item, x)
            if column.ndim == 0 and (self.style == "formula" or not isinstance(item, Tensor | np.generic)):
                column = column.expand(points)
            if column.ndim not in (1, 2) or column.shape[0] != points:
                raise OutputError(
                    f"{self.name} returned shape {list(column.shape)} for x of shape {list(x.shape)}; "
                    "with batched=True, return [points] or [points, m]"
                )
            columns.append(column[:, None] if column.ndim == 1 else column)
        return torch.cat(columns, dim=1) if columns else x[:, :0]


class Tried(NamedTuple):
    call: Call
    outputs: Tensor  # [points, size], at the points that it was tried on
    obstacle: str  # why it must be called point by point, if it must


def choose_call(statement: Statement, batched: bool, x: Tensor, params: Tensor | None, takes_tensors: bool) -> Tried:
    """Find the fastest style that works on the points `x` [points, n]. It may be known that it `takes_tensors`."""
    function = statement.function
    if isinstance(function, Linear):
        function, batched = Linear(function.matrix.to(x)), True
    styles: list[Style] = ["batch", "numpy batch"] if batched else ["vmap", "loop", "numpy loop"]
    if isinstance(function, torch.nn.Module) and not batched:
        styles.insert(1, "network")
    errors: dict[Style, Exception] = {}
    for style in styles:
        stop_if_cancelled()
        call = Call(statement.name, function, statement.args, style)
        count = 1 if call.by_point else len(x)
        try:
            with warnings.catch_warnings():
                # NumPy accepts tensors, but slowly and with this complaint: give it arrays.
                warnings.filterwarnings("error", ".*__array", DeprecationWarning)
                outputs = call.many(x[:count], None if params is None else params[:count])
        except OutputError:
            raise
        except Exception as error:
            if takes_tensors and is_deliberate(error):
                raise
            errors[style] = error
        else:
            cause = f"{call.name} must be called point by point ({first_line(errors.get('vmap'))})"
            return Tried(call, outputs, obstacle=cause if call.by_point else "")
    failure = errors["batch" if batched else "loop"]
    if not batched and isinstance(failure, IndexError) and _wants_batch(failure):
        raise ValueError(
            f"{statement.name} indexes a second axis, but it is given one point of shape [{x.shape[1]}]; "
            "write x[0] in place of x[:, 0], or pass batched=True"
        ) from failure
    raise errors[styles[-1]] if _wants_numpy(failure) else failure


def raised_in_a_call(error: BaseException) -> bool:
    """Whether it came out of one of the user's functions."""
    return any(frame.f_code is Call._invoke.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))


def _wants_batch(error: Exception) -> bool:
    return "too many indices" in str(error) or "Dimension out of range" in str(error)


def _wants_numpy(error: Exception) -> bool:
    return isinstance(error, DeprecationWarning) or "invalid combination of arguments" in str(error)
