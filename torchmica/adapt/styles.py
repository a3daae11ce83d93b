"""The choice among the ways to call a function."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cancellation import stop_if_cancelled
from ..base.names import first_line
from ..base.outputs import OutputError
from ..tape.reach import Reachable
from .calls import Call, Style
from .constraints import Linear, Statement
from .errors import is_deliberate, is_of_dtypes
from .fence import Fence
from .kinds import is_for_arrays, wants_arrays, wants_tensors

AGREEMENT = 1e-5  # between a function's values on tensors and on arrays, relatively


class Demands(NamedTuple):
    """What is settled before any way is tried."""

    batched: bool
    by_point: bool  # for the workers' sake
    has_worked: bool  # a call has, so an error of the user's own is no fault of the way


class Tried(NamedTuple):
    call: Call
    outputs: Tensor  # [points, size], at the points that it was tried on
    obstacle: str  # why torch cannot vectorise it, if it cannot


def choose_call(statement: Statement, demands: Demands, x: Tensor, params: Tensor | None, fence: Fence | None) -> Tried:
    """Find the fastest style that works on the points `x` [points, n]."""
    function, batched = statement.function, demands.batched
    if isinstance(function, Linear):
        function, batched = Linear(function.matrix.to(x)), True
    errors: dict[Style, Exception] = {}
    for style in _styles(statement, demands._replace(batched=batched), fence is not None):
        stop_if_cancelled()
        call = Call(statement.name, function, statement.args, style, fence)
        if call.takes_arrays and any(map(is_of_dtypes, errors.values())):
            continue
        try:
            outputs = _try(call, x, params, demands.by_point and not isinstance(function, Linear))
            if statement.written_for == "scipy" and call.traceable:
                _require_numpys_meaning(call, x, params, outputs)
        except OutputError:
            raise
        except Exception as error:
            suits = demands.by_point and call.by_point and not (wants_arrays(error) or wants_tensors(error))
            if (suits and not _wants_batch(error)) or (demands.has_worked and is_deliberate(error)):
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


def _styles(statement: Statement, demands: Demands, is_fenced: bool) -> list[Style]:
    only_arrays = statement.written_for == "numpy" and not isinstance(statement.function, Linear)
    if demands.batched:
        return ["numpy batch"] if only_arrays else ["batch", "numpy batch"]
    if only_arrays:
        return ["numpy loop"]
    whole: list[Style] = ["vmap", "network"] if isinstance(statement.function, torch.nn.Module) else ["vmap"]
    reach = Reachable([statement.function, statement.args])
    prefers_arrays = is_for_arrays(statement, reach, demands.by_point)
    loops: list[Style] = ["numpy loop", "loop"] if prefers_arrays else ["loop", "numpy loop"]
    if is_fenced or (prefers_arrays and demands.has_worked and "scipy" in reach.libraries):
        return loops
    return whole[1:] + loops if demands.by_point else whole + loops


def _try(call: Call, x: Tensor, params: Tensor | None, by_point: bool) -> Tensor:
    count = 1 if call.by_point or by_point else len(x)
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


def _wants_batch(error: Exception) -> bool:
    return "too many indices" in str(error) or "Dimension out of range" in str(error)
