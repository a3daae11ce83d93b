"""The ways to call one of the user's functions on many points."""

import contextlib
import functools
import traceback
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Array
from ...base.outputs import OutputError, Values, as_numbers, not_numbers, parts_of
from ...base.system.cancellation import stop_if_cancelled
from ..statement.constraints import Function
from ..statement.keep_feasible import KeptRegion
from .errors import complains_of_autograd, wants_arrays, wants_tensors
from .shared_solves import SharedSolves
from .stopwatch import in_functions
from .swallowing import Site, SwallowedError, without_swallowing
from .work import Work
from .worker import PointCall, call_on_arrays, flat_numbers

# "loop" makes a plain call for each point, and "batch" one call for all. The last two are for functions that have a
# tape: a "formula" is given a vector of points for each variable, and a "recorded" one goes through `vmap` if it can.
Way = Literal["loop", "batch", "vmap", "formula", "recorded"]
SHARED_SOLVES = 50_000  # entries in all copies of a matrix, from which one solve for all points is quicker
FEW_POINTS = 2  # so few are quicker one by one than through `vmap`


@dataclass
class ConstraintCounts:
    """How many of the objective's outputs are constraints, as its `Values` show."""

    n_ineq: int = 0
    n_eq: int = 0


@dataclass(frozen=True)
class Call:
    """One of the user's functions, with all that has been learnt about how to call it."""

    name: str
    function: Function
    args: tuple[Any, ...] = ()
    takes_arrays: bool = False
    has_batch_axis: bool = False  # so that a plain call is a batch of one point
    way: Way = "loop"
    kept_region: KeptRegion | None = None
    usual_errors: Collection[Site] | None = None  # those it catches in a plain call too; None if it has no `try`
    uses_autograd: bool = False  # it calls autograd itself, which must therefore be on
    adapts: bool = False  # retry with the other kind of x or mode of autograd, which a rare branch may need
    work: Work = Work()  # noqa: RUF009  # at one point, where it has been measured
    split: ConstraintCounts = field(default_factory=ConstraintCounts)

    @property
    def is_vectorised(self) -> bool:
        return not (self.way == "loop" or self.takes_arrays)

    def strict(self) -> "Call":
        """The call that fails if the function swallows an error, which `vmap` or a stand-in may have caused."""
        if self.usual_errors is None:
            return self
        return replace(self, function=without_swallowing(self.function, self.usual_errors), usual_errors=None)

    def many(self, x: Tensor, params: Tensor | None) -> Tensor:
        """Outputs [points, size] at `x` [points, n]."""
        inputs = (x,) if params is None else (x, params)
        if self.way == "batch":
            return self._columns(self._invoke(inputs), x)
        if self.way == "formula":
            return self._formula(inputs)
        if len(batches := self.batches(x, params)) > 1:
            return torch.cat([self.many(*each) for each in batches])
        if (self.way == "vmap" and not (len(x) == 1 and self.work.is_heavy)) or (
            self.way == "recorded" and len(x) > FEW_POINTS
        ):
            # Fall back on the loop if the function has caught one point's error, and so given all points its penalty.
            # A recorded function may also use operations that `vmap` does not have.
            with contextlib.suppress(SwallowedError if self.way == "vmap" else Exception):
                return self.by_vmap(x, params)
        outputs = []
        for point in zip(*inputs, strict=True):
            stop_if_cancelled()
            outputs.append(self.one(*point))
        return torch.stack(outputs)

    def batches(self, x: Tensor, params: Tensor | None) -> list[tuple[Tensor, Tensor | None]]:
        """The points [points, n] and their params, cut so that a CPU's cache holds what `vmap` computes at once."""
        size, is_cut = self.work.points_at_once, self.way == "vmap" and self.work.is_heavy and x.is_cpu
        if not is_cut or torch.compiler.is_compiling() or len(x) <= size:
            return [(x, params)]
        return [(x[k : k + size], None if params is None else params[k : k + size]) for k in range(0, len(x), size)]

    def at_copies(self, x: Tensor, params: Tensor | None) -> Tensor:
        """Outputs [size] at one point [n], from a batch of its `copies`."""
        x, *more = (part.expand(copies(len(x)), *part.shape) for part in (x, params) if part is not None)
        return self._columns(self._invoke((x, *more)), x)[0]

    def by_vmap(self, x: Tensor, params: Tensor | None) -> Tensor:
        with SharedSolves() if self._shares_solves(len(x)) else contextlib.nullcontext():
            outputs: Tensor = torch.vmap(self.strict().one)(*((x,) if params is None else (x, params)))
        return outputs

    def _shares_solves(self, points: int) -> bool:
        return points * self.work.solved > SHARED_SOLVES and not torch.compiler.is_compiling()

    def _formula(self, inputs: tuple[Tensor, ...]) -> Tensor:
        """A formula in single numbers takes a vector of points for each, which is quicker than `vmap`."""
        x, output = inputs[0], self._invoke(tuple(item.t() for item in inputs))
        parts = [self._tensor(part, x) for part in parts_of(output)]
        rows = [part.reshape(-1, len(x)) if part.ndim else part.expand(1, len(x)) for part in parts]
        return (rows[0] if len(rows) == 1 else torch.cat([x[:, :0].t(), *rows])).t()

    def one(self, x: Tensor, params: Tensor | None = None) -> Tensor:
        """Outputs [size] of a plain call at one point [n]."""
        if self.kept_region is None or self.kept_region.share(point := x.detach().cpu().numpy()) == 1:
            return self._one(x, params)
        return x.new_tensor([self.kept_region.continued(lambda y: float(self._one(x.new_tensor(y), params)), point)])

    def _one(self, x: Tensor, params: Tensor | None) -> Tensor:
        inputs = [part[None] if self.has_batch_axis else part for part in (x, params) if part is not None]
        return self.outputs(self._invoke(inputs), inputs[0])

    def at_array(self, x: Array, params: Array | None) -> Array:
        """As `one`, but it takes and gives arrays."""
        inputs = (x,) if params is None else (x, params)
        if self._needs_no_torch:
            return flat_numbers(self.name, self._invoke(inputs))
        with torch.no_grad():
            return self.one(*map(torch.tensor, inputs)).numpy()

    def portable(self) -> PointCall:
        """`at_array` for a worker, which then needs no torch if the function does not."""
        on_arrays = functools.partial(call_on_arrays, self.name, self.function, self.args)
        return on_arrays if self._needs_no_torch else self.at_array

    @property
    def _needs_no_torch(self) -> bool:
        return self.takes_arrays and not self.has_batch_axis and self.kept_region is None

    def raw(self, x: Tensor) -> Any:
        """Whatever the function returns, unchecked."""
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
        """Note how many of the outputs are constraints, given the `sizes` of the parts of the `Values`."""
        if self.name != "fun":
            raise OutputError(f"{self.name} returned Values, which only fun may; return its numbers alone")
        end = len(parts_of(output._replace(eq=None)))
        if sizes[1:] and (split := ConstraintCounts(sum(sizes[1:end]), sum(sizes[end:]))) != self.split:
            self.split.n_ineq, self.split.n_eq = split.n_ineq, split.n_eq

    def _invoke(self, inputs: Sequence[Tensor | Array]) -> Any:
        try:
            return self._invoke_as_found(inputs)
        except (TypeError, AttributeError, RuntimeError) as error:
            if self.adapts and (wants_tensors if self.takes_arrays else wants_arrays)(error):
                other = replace(self, takes_arrays=not self.takes_arrays)
            elif self.adapts and complains_of_autograd(error):
                other = replace(self, uses_autograd=not self.uses_autograd)
            else:
                raise
            with contextlib.suppress(type(error)):
                return other._invoke_as_found(inputs)
            raise

    def _invoke_as_found(self, inputs: Sequence[Tensor | Array]) -> Any:
        """Call the function on copies of the `inputs`, as it may write to them."""
        if self.uses_autograd and not torch.is_grad_enabled():
            with torch.enable_grad():
                return self._invoke_as_found(inputs)
        if self.takes_arrays:
            with np.errstate(all="ignore"), in_functions():  # NaN is an ordinary answer, as it is from torch
                return self.function(*[_as_array(item).copy() for item in inputs], *self.args)
        layout = torch.contiguous_format if self.has_batch_axis else torch.preserve_format
        own = [torch.as_tensor(item).clone(memory_format=layout) for item in inputs]
        with in_functions():
            return self.function(*own, *self.args)

    def _tensor(self, output: Any, x: Tensor) -> Tensor:
        if isinstance(output, int | float) and not isinstance(output, bool):
            return torch.full((), output, dtype=x.dtype, device=x.device)
        if not isinstance(output, Tensor):
            output = torch.from_numpy(as_numbers(self.name, output))
        if output.dtype == torch.bool or output.is_complex():
            raise not_numbers(self.name, "c" if output.is_complex() else "b", output)
        tensor: Tensor = output.detach() if self.uses_autograd and not torch.is_grad_enabled() else output
        return tensor if (tensor.dtype, tensor.device) == (x.dtype, x.device) else tensor.to(x)

    def _columns(self, output: Any, x: Tensor) -> Tensor:
        """What a batched function returned at `x` [points, n], as [points, size]."""
        points, columns = x.shape[0], []
        is_by_point = type(output) is list and len(output) == points and all(np.ndim(item) == 0 for item in output)
        for item in [torch.stack([self._tensor(each, x) for each in output])] if is_by_point else parts_of(output):
            column = self._tensor(item, x)
            if column.ndim == 0 and not isinstance(item, Tensor | np.generic):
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


def copies(n: int) -> int:
    """How many copies of a point make a trial batch. It is never n, so that the two axes cannot be mixed up."""
    return 3 if n == 2 else 2


def check_sizes(calls: Sequence[Call], sizes: Sequence[int], outputs: Sequence[Tensor | Array]) -> None:
    for call, size, part in zip(calls, sizes, outputs, strict=True):
        if len(part) != size:
            raise OutputError(f"{call.name} returned {size} values at one point, and {len(part)} at another")


def _as_array(item: Tensor | Array) -> Array:
    return item.detach().cpu().numpy() if isinstance(item, Tensor) else item


def raised_in_a_call(error: BaseException) -> bool:
    """Whether it came out of one of the user's functions."""
    return any(frame.f_code is Call._invoke_as_found.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))
