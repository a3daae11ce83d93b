"""Try the user's functions on a few points, to learn how they can be called and differentiated."""

import dataclasses
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..base.task import FAR_BOUND, Task
from ..driver.memory import check_jacobian_fits
from .calls import Call, choose_call
from .constraints import Row, read_rows
from .functions import Functions

if TYPE_CHECKING:
    from ..problem import Problem

Array = NDArray[Any]

# Trial points keep off the edges of their cells, in golden steps, and near 0 along an open side.
GOLDEN, CELL_MARGIN, TRIAL_REACH = 0.618034, 0.2, 3.0
CENTRAL_POWER, LONGER = 0.33, 4  # central differences are best at eps to this power; a second pair is longer
# A slope is wrong if it misses by more than these shares of its size, of the two pairs' disagreement and of eps.
SLOPE_SLACK, DISAGREEMENT_SLACK, ROUNDING_SLACK = 1e-3, 20, 100
WRONG_POINTS = 2  # one may lie on a kink


class Probed(NamedTuple):
    task: Task  # with one run for each instance
    nfev: int
    njev: int
    seconds: float  # that one call of the functions took
    warning: str  # why the solve will be slow, if it will
    not_recorded: str = ""  # what a tape could not hold, if one was tried
    slack: tuple[float, float] = (0.0, 0.0)  # by which f on a tape may differ by rounding: absolutely, and relatively


def probe(problem: "Problem", dtype: torch.dtype, device: torch.device) -> Probed:
    """Adapt the problem, and settle how its gradients are found."""
    start = time.monotonic()
    task, nfev, obstacle = adapt(problem, dtype, device)
    probed = Probed(task, nfev, 0, time.monotonic() - start, "")
    return choose_gradient(problem, probed, trial_points(task), obstacle, is_whole=False)


def choose_gradient(problem: "Problem", probed: Probed, x: Tensor, obstacle: str, is_whole: bool) -> Probed:
    """Fall back on differences where autograd is wrong at `x`. A derivative that `is_whole` has no detached term."""
    task, flaw, points, njev = probed.task, "", 0, 0
    slow = [call.name for call in task.functions.calls if call.looped]
    check_jacobian_fits(task)
    if problem.gradient == "autograd" or (problem.gradient == "auto" and not slow):
        flaw, points, njev = _check_autograd(task, x, is_whole)
        if "Inference tensors" in flaw:  # constants made under inference_mode
            task = task._replace(functions=dataclasses.replace(task.functions, functional=True))
            flaw, points, njev = _check_autograd(task, x, is_whole)
    if flaw and problem.gradient == "autograd":
        raise ValueError(f"gradient='autograd', but {flaw}; write it with torch alone, or pass gradient='finite'")
    warning = ""
    if problem.gradient == "auto" and (slow or flaw):
        task = task._replace(functions=dataclasses.replace(task.functions, gradient="finite"))
        cause = f"{', '.join(slow)} must be called point by point ({obstacle})" if slow else flaw
        warning = (
            f"torchmica uses finite differences, a slower path, because {cause}. To make it fast, use only "
            "torch operations: torch.where for `if`, torch.sin for math.sin or np.sin, torch.stack for "
            "torch.tensor. Pass gradient='finite' to keep this path without the warning."
        )
    return probed._replace(task=task, nfev=probed.nfev + points, njev=njev, warning=warning)


def adapt(
    problem: "Problem", dtype: torch.dtype, device: torch.device, at: Tensor | None = None
) -> tuple[Task, int, str]:
    """The task, the points evaluated to find it, and what kept a function from being vectorised."""
    task = frame(problem, dtype, device)
    x = trial_points(task)[0] if at is None else at
    params = None if task.params is None else task.params[:1].expand(len(x), *task.params.shape[1:])
    calls, sizes, counts, obstacles = zip(
        *[choose_call(statement, problem.batched, x, params) for statement in problem.statements], strict=True
    )
    return state_rows(problem, task, calls, sizes)[0], counts[0], next(filter(None, obstacles), "")


def state_rows(problem: "Problem", task: Task, calls: Sequence[Call], sizes: Sequence[int]) -> tuple[Task, list[Row]]:
    """The task with its functions, whose `calls` return so many values; and its rows, of f, g and h."""
    if sizes[0] != 1:
        raise ValueError(f"fun returned {sizes[0]} values for one point; return one number, for instance their sum")
    ineq, eq = read_rows(problem.statements, list(sizes))
    rows, like = [Row("fun", 0, -1.0 if problem.maximize else 1.0, 0.0), *ineq, *eq], task.low
    names, index, sign, offset = zip(*rows, strict=True)
    layout = None
    if index != tuple(range(sum(sizes))) or min(sign) < 0 or any(offset):
        layout = (torch.tensor(index, device=like.device), like.new_tensor(sign), like.new_tensor(offset))
    functions = dataclasses.replace(
        task.functions, calls=tuple(calls), names=names[1:], n_ineq=len(ineq), n_eq=len(eq), layout=layout
    )
    eq_tol, ineq_tol = problem.tolerances(like.dtype)
    tolerance = like.new_tensor([[[ineq_tol] * len(ineq) + [eq_tol] * len(eq)]]).expand(len(like), 1, -1)
    return task._replace(functions=functions, tolerance=tolerance), rows


def frame(problem: "Problem", dtype: torch.dtype, device: torch.device) -> Task:
    """The task before anything is known of its functions. NumPy does such small sums in a fraction of torch's time."""
    params, real = problem.params, np.float64 if dtype == torch.float64 else np.float32
    instances = 1 if params is None else len(params)
    if params is not None:
        params = params.detach().to(device, dtype if params.is_floating_point() else None, copy=True)
    whole, bounds = problem.integrality.numpy(), np.empty((instances, 1, problem.n, 2))
    bounds[:, 0] = problem.bounds.numpy()
    exact_low, exact_high = bounds[..., 0], bounds[..., 1]
    with np.errstate(over="ignore"):
        low: Array = np.where(whole, np.ceil(exact_low), exact_low).astype(real)
        high: Array = np.where(whole, np.floor(exact_high), exact_high).astype(real)
        # Rounding to float32 must not widen the box.
        low = np.where(low < exact_low, np.nextafter(low, high), low)
        high = np.where(high > exact_high, np.nextafter(high, low), high)
        x0 = _confine(problem.x0.numpy().astype(real), low, high, whole)
    gradient = "autograd" if problem.gradient == "auto" else problem.gradient
    functions = Functions((), (), 0, 0, int(whole.sum()), gradient, None)
    arrays = (low, high, whole[None, None].repeat(instances, 0), low[..., :0], x0)
    return Task(functions, *[torch.from_numpy(array).to(device) for array in arrays], params)  # type: ignore[call-arg]


def _confine(x: Array, low: Array, high: Array, whole: Array) -> Array:
    """As `Task.confine`."""
    largest = np.finfo(x.dtype).max
    x = np.minimum(np.maximum(x, np.maximum(low, -largest)), np.minimum(high, largest))
    confined: Array = np.where(whole, x.round(), x)
    return confined


def function_fingerprint(task: Task) -> Tensor:
    """Values [1, points, 1 + m] by which a checkpoint recognises the problem's functions."""
    return task.functions.raw_values(trial_points(task), None if task.params is None else task.params[:1])


def trial_points(task: Task) -> Tensor:
    """Points [1, points, n] of the first instance that cover each axis; never n of them, to tell axes apart."""
    low, high, whole = (part.cpu().numpy()[:1] for part in (task.low, task.high, task.is_integer))
    count, axes = 5 if task.n == 4 else 4, np.arange(task.n, dtype=low.dtype)
    shift = (axes + 1) * GOLDEN % (1 - 2 * CELL_MARGIN) + CELL_MARGIN
    draws = ((np.arange(count, dtype=low.dtype)[:, None] + axes) % count + shift) / count
    anchor, half = np.minimum(np.maximum(low, 0), high), whole.astype(low.dtype) / 2
    span = TRIAL_REACH * (1 + FAR_BOUND * abs(anchor))
    start, end = (
        np.where(np.isinf(low), anchor - span, low) - half,
        np.where(np.isinf(high), anchor + span, high) + half,
    )
    return torch.from_numpy(_confine((1 - draws) * start + draws * end, low, high, whole)).to(task.low.device)


def _check_autograd(task: Task, x: Tensor, is_whole: bool) -> tuple[str, int, int]:
    """What is wrong with autograd's derivatives at `x`, if anything, and the `nfev` and `njev` of finding out."""
    count, params = x.shape[1], None if task.params is None else task.params[:1]
    try:
        values, jacobian = task.functions.jacobian(x, params)
    except Exception as error:
        return f"autograd failed ({str(error).partition(chr(10))[0][:120]})", 0, 0
    if is_whole and not np.isnan(jacobian.numpy()).any():  # the usual case on a tape, made quick
        return "", count, count
    low, high = (side[:1] for side in task.box(TRIAL_REACH))
    free = (high > low) & ~task.is_integer[:1]
    jacobian = torch.where(free[:, :, None], jacobian, 0.0)
    sound = values.isfinite().all(-1, keepdim=True)
    if (sound & jacobian.isnan().any(-1)).any():
        return "autograd gives NaN where the functions are finite", count, count
    if is_whole:
        return "", count, count
    room = torch.where(free, torch.minimum(x - low, high - x), 0.0)
    wrong = (sound & _misses_slope(task, x, room, values, jacobian))[0].sum(0) >= WRONG_POINTS
    name = ("fun", *task.functions.names)[int(wrong.int().argmax())]
    return f"autograd misses part of the slope of {name}" if wrong.any() else "", 5 * count, count


def _misses_slope(task: Task, x: Tensor, room: Tensor, values: Tensor, jacobian: Tensor) -> Tensor:
    """A mask [1, points, 1 + m]. A detached term is silent, so compare with central differences of two lengths.

    Where those two disagree, the function is noisy or has a kink, and they prove nothing.
    """
    eps, params = torch.finfo(x.dtype).eps, None if task.params is None else task.params[:1]
    direction = room * eps**CENTRAL_POWER
    moved = [x + length * direction for length in (1, -1, LONGER, -LONGER)]
    near, near_back, far, far_back = task.functions.values(torch.cat(moved, 1), params).split(x.shape[1], 1)
    short: Tensor = (near - near_back) / 2
    long = (far - far_back) / (2 * LONGER)
    predicted = (jacobian * ((moved[0] - moved[1]) / 2)[:, :, None]).sum(-1)
    size = (jacobian * direction[:, :, None]).abs().sum(-1) + short.abs()
    noise: Tensor = SLOPE_SLACK * size + DISAGREEMENT_SLACK * (short - long).abs() + ROUNDING_SLACK * eps * values.abs()
    missed: Tensor = (short - predicted).abs() > noise
    return missed
