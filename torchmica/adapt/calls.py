"""The ways to call one of the user's functions on many points, and the choice among them."""

import contextlib
import traceback
import warnings
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.cancellation import stop_if_cancelled
from ..base.names import first_line
from ..tape.reach import Reachable
from .constraints import Function, Linear, Statement
from .errors import OutputError, is_deliberate
from .fence import Fence
from .kinds import is_for_arrays, wants_arrays, wants_tensors

# The first three belong to functions that have a tape, which does most of their work.
Style = Literal[
    "formula", "recorded", "numpy recorded", "vmap", "network", "batch", "numpy batch", "loop", "numpy loop"
]
FEW_POINTS = 2  # which are quicker one by one than through `vmap`
AGREEMENT = 1e-5  # between a function's values on tensors and on arrays, relatively


@dataclass(frozen=True)
class Call:
    name: str
    function: Function
    args: tuple[Any, ...]
    style: Style
    fence: Fence | None = None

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

    def raw(self, x: Tensor) -> Any:
        return self._invoke((x,))

    def outputs(self, output: Any, x: Tensor) -> Tensor:
        """What the function returned at `x`, as a vector."""
        if not isinstance(output, list | tuple):
            return self._tensor(output, x).reshape(-1)
        items = [self._tensor(item, x) for item in output]
        if self.name == "fun" and [item.numel() for item in items] == [1, x.shape[-1]]:
            raise OutputError(
                "fun returned a number and a vector. If that is (value, gradient), return the value alone, as "
                "torchmica finds derivatives itself; or call torchmica.scipy.minimize with jac=True"
            )
        if not items:
            return x.new_zeros(0)
        if all(item.ndim == 0 for item in items):
            return torch.stack(items)
        return torch.cat([item.reshape(-1) for item in items])

    def _invoke(self, inputs: tuple[Tensor, ...]) -> Any:
        """Behind a branch, a function may turn out to need the other kind of x."""
        try:
            return self._invoke_with(inputs, self.takes_arrays)
        except (TypeError, AttributeError) as error:
            if not (self.by_point and (wants_tensors if self.takes_arrays else wants_arrays)(error)):
                raise
            with contextlib.suppress(TypeError, AttributeError):
                return self._invoke_with(inputs, not self.takes_arrays)
            raise

    def _invoke_with(self, inputs: tuple[Tensor, ...], arrays: bool) -> Any:
        """The function gets copies, as it may write to them."""
        if arrays:
            with np.errstate(all="ignore"):  # NaN is an ordinary answer, as it is from torch
                return self.function(*[item.detach().cpu().numpy().copy() for item in inputs], *self.args)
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
    obstacle: str  # why torch cannot vectorise it, if it cannot


def choose_call(
    statement: Statement, batched: bool, x: Tensor, params: Tensor | None, has_worked: bool, fence: Fence | None
) -> Tried:
    """Find the fastest style that works on the points `x` [points, n]. It may be known that a call `has_worked`."""
    function = statement.function
    if isinstance(function, Linear):
        function, batched = Linear(function.matrix.to(x)), True
    errors: dict[Style, Exception] = {}
    for style in _styles(statement, batched, fence is not None):
        stop_if_cancelled()
        call = Call(statement.name, function, statement.args, style, fence)
        try:
            outputs = _try(call, x, params)
            if statement.written_for == "scipy" and call.traceable:
                _require_numpys_meaning(call, x, params, outputs)
        except OutputError:
            raise
        except Exception as error:
            if has_worked and is_deliberate(error):
                raise
            errors[style] = error
        else:
            cause = first_line(errors.get("vmap") or errors.get("batch")) or "as asked"
            how = "point by point" if call.by_point or fence else "with arrays"
            return Tried(call, outputs, obstacle=f"{call.name} must be called {how} ({cause})")
    plain, numpy = (errors.get(style) for style in (("batch", "numpy batch") if batched else ("loop", "numpy loop")))
    if not batched and any(isinstance(error, IndexError) and _wants_batch(error) for error in (plain, numpy)):
        raise ValueError(
            f"{statement.name} indexes a second axis, but it is given one point of shape [{x.shape[1]}]; write x[0] in "
            "place of x[:, 0], or pass batched=True for a matrix of points, or shape= for a matrix of variables"
        ) from plain or numpy
    failure = numpy if plain is None or wants_arrays(plain) else plain
    assert failure is not None
    raise failure


def _styles(statement: Statement, batched: bool, is_fenced: bool) -> list[Style]:
    only_arrays = statement.written_for == "numpy" and not isinstance(statement.function, Linear)
    if batched:
        return ["numpy batch"] if only_arrays else ["batch", "numpy batch"]
    if only_arrays:
        return ["numpy loop"]
    whole: list[Style] = ["vmap", "network"] if isinstance(statement.function, torch.nn.Module) else ["vmap"]
    prefers_arrays = is_for_arrays(statement, Reachable([statement.function, statement.args]))
    loops: list[Style] = ["numpy loop", "loop"] if prefers_arrays else ["loop", "numpy loop"]
    return loops if is_fenced else whole + loops


def _try(call: Call, x: Tensor, params: Tensor | None) -> Tensor:
    count = 1 if call.by_point else len(x)
    with warnings.catch_warnings():
        # NumPy accepts tensors, but slowly and with this complaint: give it arrays.
        warnings.filterwarnings("error", ".*__array", DeprecationWarning)
        return call.many(x[:count], None if params is None else params[:count])


def _require_numpys_meaning(call: Call, x: Tensor, params: Tensor | None, outputs: Tensor) -> None:
    """SciPy's forms mean what they mean on arrays, where `x.std()`, for one, is another number."""
    reach = Reachable([call.function, call.args])
    if "torch" in reach.libraries or call.style == "batch":
        return
    try:
        expected = replace(call, style="numpy recorded").many(x.detach(), params)
    except (TypeError, AttributeError):  # it is written for tensors
        return
    if expected.shape != outputs.shape or not torch.allclose(outputs, expected, AGREEMENT, AGREEMENT, equal_nan=True):
        raise TypeError("it means something else on tensors than on arrays")


def raised_in_a_call(error: BaseException) -> bool:
    """Whether it came out of one of the user's functions."""
    return any(frame.f_code is Call._invoke_with.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))


def _wants_batch(error: Exception) -> bool:
    return "too many indices" in str(error) or "Dimension out of range" in str(error)
