"""The ways to call one of the user's functions on many points."""

import contextlib
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..base.outputs import OutputError, Values, as_numbers, not_numbers, parts_of
from .constraints import Function
from .fence import Fence
from .kinds import wants_arrays, wants_tensors
from .worker import Array, ArrayCall, PointCall, flat_numbers

# The first three belong to functions that have a tape, which does most of their work.
Style = Literal[
    "formula", "recorded", "numpy recorded", "vmap", "network", "batch", "numpy batch", "loop", "numpy loop"
]
FEW_POINTS = 2  # which are quicker one by one than through `vmap`


@dataclass
class Split:
    """How many of the objective's outputs are constraints, as its `Values` show."""

    n_ineq: int = 0
    n_eq: int = 0


@dataclass(frozen=True)
class Call:
    name: str
    function: Function
    args: tuple[Any, ...]
    style: Style
    fence: Fence | None = None
    split: Split = field(default_factory=Split)

    @property
    def by_point(self) -> bool:
        return self.style in ("loop", "numpy loop")

    @property
    def takes_arrays(self) -> bool:
        return self.style.startswith("numpy")

    @property
    def traceable(self) -> bool:
        return not (self.by_point or self.takes_arrays or self.fence)

    def many(self, x: Tensor, params: Tensor | None) -> Tensor:
        """Outputs [points, size] at `x` [points, n]."""
        inputs = (x,) if params is None else (x, params)
        if self.fence or self.style == "numpy recorded":
            return torch.stack([self.one(*point) for point in zip(*inputs, strict=True)])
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
        x, more = inputs[0], inputs[1:]
        if self.fence is None or self.fence.share(point := x.detach().cpu().numpy()) == 1:
            return self._one(inputs)
        return x.new_tensor([self.fence.continued(lambda y: float(self._one((x.new_tensor(y), *more))), point)])

    def _one(self, inputs: tuple[Tensor, ...]) -> Tensor:
        if self.style in ("network", "batch", "numpy batch"):  # layers such as BatchNorm insist on a batch axis
            inputs = tuple(item[None] for item in inputs)
        return self.outputs(self._invoke(inputs), inputs[0])

    def at_array(self, x: Array, params: Array | None) -> Array:
        """`one`, from arrays to an array."""
        inputs = (x,) if params is None else (x, params)
        if self.style == "numpy loop" and self.fence is None:
            return flat_numbers(self.name, self._invoke(inputs))
        with torch.no_grad():
            return self.one(*map(torch.tensor, inputs)).numpy()

    def portable(self) -> PointCall:
        """`at_array` for a worker, which then needs no torch if the function does not."""
        is_plain = self.style == "numpy loop" and self.fence is None
        return ArrayCall(self.name, self.function, self.args) if is_plain else self.at_array

    def raw(self, x: Tensor) -> Any:
        return self._invoke((x,))

    def outputs(self, output: Any, x: Tensor) -> Tensor:
        """What the function returned at `x`, as a vector."""
        if not isinstance(output, list | tuple):
            return self._tensor(output, x).reshape(-1)
        items = [self._tensor(item, x) for item in parts_of(output)]
        if isinstance(output, Values):
            self._note_split(output, [item.numel() for item in items])
        elif self.name == "fun" and [item.numel() for item in items] == [1, x.shape[-1]]:
            raise OutputError(
                "fun returned a number and a vector. If that is (value, gradient), return the value alone, as "
                "torchmica finds derivatives itself; or call torchmica.scipy.minimize with jac=True"
            )
        if not items:
            return x.new_zeros(0)
        if all(item.ndim == 0 for item in items):
            return torch.stack(items)
        return torch.cat([item.reshape(-1) for item in items])

    def _note_split(self, output: Values, sizes: list[int]) -> None:
        """`sizes` are those of its parts."""
        if self.name != "fun":
            raise OutputError(f"{self.name} returned Values, which only fun may; return its numbers alone")
        end = len(parts_of(output._replace(eq=None)))
        if (split := Split(sum(sizes[1:end]), sum(sizes[end:]))) != self.split:
            self.split.n_ineq, self.split.n_eq = split.n_ineq, split.n_eq

    def _invoke(self, inputs: Sequence[Tensor | Array]) -> Any:
        """Behind a branch, a function may turn out to need the other kind of x."""
        try:
            return self._invoke_with(inputs, self.takes_arrays)
        except (TypeError, AttributeError) as error:
            if not (self.by_point and (wants_tensors if self.takes_arrays else wants_arrays)(error)):
                raise
            with contextlib.suppress(TypeError, AttributeError):
                return self._invoke_with(inputs, not self.takes_arrays)
            raise

    def _invoke_with(self, inputs: Sequence[Tensor | Array], arrays: bool) -> Any:
        """The function gets copies, as it may write to them."""
        if arrays:
            with np.errstate(all="ignore"):  # NaN is an ordinary answer, as it is from torch
                return self.function(*[_as_array(item).copy() for item in inputs], *self.args)
        layout = torch.contiguous_format if self.style == "batch" else torch.preserve_format
        return self.function(*[torch.as_tensor(item).clone(memory_format=layout) for item in inputs], *self.args)

    def _tensor(self, output: Any, x: Tensor) -> Tensor:
        if isinstance(output, int | float) and not isinstance(output, bool):
            return torch.full((), output, dtype=x.dtype, device=x.device)
        if not isinstance(output, Tensor):
            output = torch.from_numpy(as_numbers(self.name, output))
        if output.dtype == torch.bool or output.is_complex():
            raise not_numbers(self.name, "c" if output.is_complex() else "b", output)
        tensor: Tensor = output
        return tensor if (tensor.dtype, tensor.device) == (x.dtype, x.device) else tensor.to(x)

    def _columns(self, output: Any, x: Tensor) -> Tensor:
        points, columns = x.shape[0], []
        for item in parts_of(output):
            column = self._tensor(item, x)
            if column.ndim == 0 and (self.style == "formula" or not isinstance(item, Tensor | np.generic)):
                column = column.expand(points)
            if column.ndim not in (1, 2) or column.shape[0] != points:
                raise OutputError(
                    f"{self.name} returned shape {list(column.shape)} for x of shape {list(x.shape)}; "
                    "with batched=True, return [points] or [points, m]"
                )
            columns.append(column[:, None] if column.ndim == 1 else column)
        if isinstance(output, Values):
            self._note_split(output, [column.shape[1] for column in columns])
        return torch.cat(columns, dim=1) if columns else x[:, :0]


def _as_array(item: Tensor | Array) -> Array:
    return item.detach().cpu().numpy() if isinstance(item, Tensor) else item


def raised_in_a_call(error: BaseException) -> bool:
    """Whether it came out of one of the user's functions."""
    return any(frame.f_code is Call._invoke_with.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))
