"""From a definition to a task: first its box, and then its rows, once the functions have been seen to work.

NumPy does such small sums in a fraction of torch's time.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array
from ..base.outputs import OutputError
from ..base.pending import Evaluation
from .calling.calls import Call
from .model import Layout, Model
from .statement.constraints import Row, read_rows
from .statement.definition import Definition
from .task import FAR_BOUND, Task

# Each axis is cut into cells. Trial points avoid their edges, and stay near 0 along an open side.
GOLDEN, CELL_MARGIN, TRIAL_REACH = 0.618034, 0.2, 3.0
NEAR_FACE = 0.01  # a point near a face is within this share of the box's width
TRIALS = 4  # so that two can show a wrong slope, even if one lies on a kink and one where f is NaN


def task_without_rows(problem: Definition, dtype: torch.dtype, device: torch.device) -> Task:
    """The task before anything is known of its functions."""
    params, real = problem.params, np.float64 if dtype == torch.float64 else np.float32
    instances = 1 if params is None else len(params)
    if params is not None:
        params = params.detach().to(device, dtype if params.is_floating_point() else None, copy=True)
    is_integer, bounds = problem.integrality.numpy(), np.empty((instances, 1, problem.n, 2))
    bounds[:, 0] = problem.bounds.numpy()
    exact_low, exact_high = bounds[..., 0], bounds[..., 1]
    with np.errstate(over="ignore"):
        low: Array = np.where(is_integer, np.ceil(exact_low), exact_low).astype(real)
        high: Array = np.where(is_integer, np.floor(exact_high), exact_high).astype(real)
        # Rounding to float32 must not widen the box.
        low = np.where(low < exact_low, np.nextafter(low, high), low)
        high = np.where(high > exact_high, np.nextafter(high, low), high)
        x0 = confine(problem.x0.numpy().astype(real), low, high, is_integer)

    def tensor(array: Array) -> Tensor:
        return torch.from_numpy(array).to(device)

    gradient = "autograd" if problem.gradient == "auto" else problem.gradient
    return Task(
        model=Model(integers=int(is_integer.sum()), gradient=gradient),
        low=tensor(low),
        high=tensor(high),
        is_integer=tensor(is_integer[None, None].repeat(instances, 0)),
        units=tensor(np.ones_like(low)),
        tolerance=tensor(low[..., :0]),
        x0=tensor(x0),
        params=params,
        has_open_side=not np.isfinite([low, high]).all(),
    )


def with_rows(problem: Definition, task: Task, calls: Sequence[Call], sizes: Sequence[int]) -> tuple[Task, list[Row]]:
    """The task with its functions, whose `calls` return so many values; and its rows, of f, g and h."""
    (objective, *others), split = problem.statements, calls[0].split
    if (size := sizes[0] - split.n_ineq - split.n_eq) != 1:
        raise OutputError(
            f"fun returned {size} values for one point, and torchmica minimises one objective; "
            "return one number, for instance their weighted sum"
        )
    within = [objective._replace(name="Values.ineq"), objective._replace(name="Values.eq", low=0.0)]
    ineq, eq = read_rows([*within, *others], [split.n_ineq, split.n_eq, *sizes[1:]])
    rows, like = [Row("fun", output=0, sign=-1.0 if problem.maximize else 1.0, offset=0.0), *ineq, *eq], task.low
    names, output, sign, offset = zip(*rows, strict=True)
    layout = None
    if output != tuple(range(sum(sizes))) or min(sign) < 0 or any(offset):
        layout = Layout(torch.tensor(output, device=like.device), like.new_tensor(sign), like.new_tensor(offset))
    task = with_model(
        task, calls=tuple(calls), sizes=tuple(sizes), names=names[1:], n_ineq=len(ineq), n_eq=len(eq), layout=layout
    )
    limits = problem.tolerances(like.dtype)
    tolerance = like.new_tensor([[[limits.ineq] * len(ineq) + [limits.eq] * len(eq)]]).expand(len(like), 1, -1)
    return task._replace(tolerance=tolerance), rows


class _Zeros(Model):
    """It has the rows of another model, and calls nothing."""

    def _values(self, x: Tensor, params: Tensor | None) -> Tensor:
        return (0 * x[..., :1]).expand(-1, -1, self.rows)


def with_zeros(task: Task) -> Task:
    model = task.model
    return task._replace(
        model=_Zeros(integers=model.integers, gradient=model.gradient, n_ineq=model.n_ineq, n_eq=model.n_eq)
    )


def with_model(task: Task, **changes: Any) -> Task:
    return task._replace(model=dataclasses.replace(task.model, **changes))


class FirstPoint(NamedTuple):
    task: Task
    entry: Evaluation


class FirstEvaluation(NamedTuple):
    """A point at which all the functions have worked. It may be the answer, should the solve get no further."""

    task: Task  # which has no rows yet
    calls: Sequence[Call]
    x: Tensor  # [n], of the first instance
    outputs: list[Tensor]  # [size] of each call

    def resolve(self, problem: Definition) -> FirstPoint:
        """The task with its rows, and this point's values in them."""
        task = with_rows(problem, self.task, self.calls, [len(part) for part in self.outputs])[0]
        x = self.x[None, None]
        values = task.model.arrange([part.detach()[None] for part in self.outputs], x)
        return FirstPoint(task, Evaluation(x, values))


def trial_points(task: Task, count: int = TRIALS) -> Tensor:
    """Points [1, points, n] of the first instance that cover each axis; never n of them, to tell axes apart."""
    return _in_box(task, _spread(task, count))


def probe_points(task: Task) -> tuple[Tensor, Tensor]:
    """Points [5, n] of the first instance for comparing a fast path with plain calls; and the `trial_points`.

    Two of the five are trial points. The others lie near the low faces of the box, its high faces, and each in turn.
    """
    axes, spread = np.arange(task.n), _spread(task, TRIALS)
    gaps = NEAR_FACE * (1 + (axes + 1) * GOLDEN % 1) / 2
    near_faces = [gaps, 1 - gaps, np.where(axes % 2, gaps, 1 - gaps) if task.n > 1 else 0.5 + gaps]
    points = _in_box(task, np.concatenate([spread[:2], near_faces, spread]))
    return points[0, : -len(spread)], points[:, -len(spread) :]


def _spread(task: Task, count: int) -> Array:
    """Well spread points [points, n], as shares of the box's width."""
    real: Any = np.float64 if task.low.dtype == torch.float64 else np.float32
    count, axes = count + (task.n == count), np.arange(task.n, dtype=real)
    shift = (axes + 1) * GOLDEN % (1 - 2 * CELL_MARGIN) + CELL_MARGIN
    shares: Array = ((np.arange(count, dtype=real)[:, None] + axes) % count + shift) / count
    return shares


def _in_box(task: Task, shares: Array) -> Tensor:
    low, high, is_integer = (part.cpu().numpy()[:1] for part in (task.low, task.high, task.is_integer))
    shares, half = shares.astype(low.dtype), is_integer.astype(low.dtype) / 2
    anchor = np.minimum(np.maximum(low, 0), high)
    span = TRIAL_REACH * (1 + FAR_BOUND * abs(anchor))
    start = np.where(np.isinf(low), anchor - span, low) - half
    end = np.where(np.isinf(high), anchor + span, high) + half
    return torch.from_numpy(confine((1 - shares) * start + shares * end, low, high, is_integer)).to(task.low.device)


def confine(x: Array, low: Array, high: Array, is_integer: Array) -> Array:
    """As `Task.confine`."""
    largest = np.finfo(x.dtype).max
    x = np.minimum(np.maximum(x, np.maximum(low, -largest)), np.minimum(high, largest))
    confined: Array = np.where(is_integer, x.round(), x)
    return confined
