"""Try the user's functions on a few points, to learn how they can be called and differentiated."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..base.task import Task
from ..driver.memory import check_jacobian_fits
from .calls import Call, choose_call
from .constraints import Row, read_rows
from .functions import Functions

if TYPE_CHECKING:
    from ..problem import Problem


class Probed(NamedTuple):
    task: Task  # with one run for each instance
    nfev: int
    njev: int
    seconds: float  # that one call of the functions took
    warning: str  # why the solve will be slow, if it will
    not_recorded: str = ""  # what a tape could not hold, if one was tried
    slack: float = math.inf  # by which f on the tape may differ from the function's


def probe(problem: "Problem", dtype: torch.dtype, device: torch.device) -> Probed:
    """Adapt the problem, and settle how its gradients are found."""
    start = time.monotonic()
    task, nfev, obstacle = adapt(problem, dtype, device)
    return choose_gradient(problem, Probed(task, nfev, 0, time.monotonic() - start, ""), obstacle, is_whole=False)


def choose_gradient(problem: "Problem", probed: Probed, obstacle: str, is_whole: bool) -> Probed:
    """Fall back on differences where autograd is wrong. A derivative that `is_whole` has no detached term."""
    task, flaw, points, njev = probed.task, "", 0, 0
    slow = [call.name for call in task.functions.calls if call.looped]
    check_jacobian_fits(task)
    if problem.gradient == "autograd" or (problem.gradient == "auto" and not slow):
        flaw, points, njev = _check_autograd(task, is_whole)
        if "Inference tensors" in flaw:  # constants made under inference_mode
            task = task._replace(functions=dataclasses.replace(task.functions, functional=True))
            flaw, points, njev = _check_autograd(task, is_whole)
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
    tolerance = like.new_tensor([ineq_tol] * len(ineq) + [eq_tol] * len(eq)).expand(len(like), 1, -1)
    return task._replace(functions=functions, tolerance=tolerance), rows


def frame(problem: "Problem", dtype: torch.dtype, device: torch.device) -> Task:
    """The task before anything is known of its functions."""
    params = problem.params
    instances = 1 if params is None else len(params)
    if params is not None:
        params = params.detach().to(device, dtype if params.is_floating_point() else None, copy=True)
    whole = problem.integrality
    exact_low, exact_high = problem.bounds.expand(instances, -1, -1)[:, None].unbind(-1)
    low = torch.where(whole, exact_low.ceil(), exact_low).to(dtype)
    high = torch.where(whole, exact_high.floor(), exact_high).to(dtype)
    # Rounding to float32 must not widen the box.
    low = torch.where(low < exact_low, low.nextafter(high), low)
    high = torch.where(high > exact_high, high.nextafter(low), high)
    gradient = "autograd" if problem.gradient == "auto" else problem.gradient
    functions = Functions((), (), 0, 0, int(whole.sum()), gradient, None)
    low, high, whole = low.to(device), high.to(device), whole.to(device).expand_as(low)
    task = Task(functions, low, high, whole, low[..., :0], low[:, :0], params)
    return task._replace(x0=task.confine(problem.x0.to(dtype).to(device)))


def function_fingerprint(task: Task) -> Tensor:
    """Values [1, points, 1 + m] by which a checkpoint recognises the problem's functions."""
    return task.functions.raw_values(trial_points(task), None if task.params is None else task.params[:1])


def trial_points(task: Task) -> Tensor:
    """Points [1, points, n] of the first instance that cover each axis; never n of them, to tell axes apart."""
    count = 5 if task.n == 4 else 4
    shift = torch.arange(1, task.n + 1, device=task.low.device, dtype=task.low.dtype) * 0.618034 % 0.6 + 0.2
    cell = torch.arange(count, device=task.low.device)[:, None] + torch.arange(task.n, device=task.low.device)
    first = task._replace(low=task.low[:1], high=task.high[:1], is_integer=task.is_integer[:1])
    return first.sample(((cell % count + shift) / count)[None], first.box(3.0))


def _check_autograd(task: Task, is_whole: bool) -> tuple[str, int, int]:
    """What is wrong with autograd's derivatives, if anything, and the `nfev` and `njev` of finding out."""
    x = trial_points(task)
    count, params = x.shape[1], None if task.params is None else task.params[:1]
    try:
        values, jacobian = task.functions.jacobian(x, params)
    except Exception as error:
        return f"autograd failed ({str(error).partition(chr(10))[0][:120]})", 0, 0
    low, high = (side[:1] for side in task.box(3.0))
    free = (high > low) & ~task.is_integer[:1]
    jacobian = torch.where(free[:, :, None], jacobian, 0.0)
    sound = values.isfinite().all(-1, keepdim=True)
    names = ("fun", *task.functions.names)
    if (sound & jacobian.isnan().any(-1)).any():
        return "autograd gives NaN where the functions are finite", count, count
    if is_whole:
        return "", count, count

    # A detached term is silent, so compare with central differences of two lengths. Where those
    # two disagree, the function is noisy or has a kink, and they prove nothing.
    eps = torch.finfo(x.dtype).eps
    direction = torch.where(free, torch.minimum(x - low, high - x), 0.0) * eps**0.33
    moved = [x + length * direction for length in (1, -1, 4, -4)]
    near, near_back, far, far_back = task.functions.values(torch.cat(moved, 1), params).split(count, 1)
    short, long = (near - near_back) / 2, (far - far_back) / 8
    predicted = (jacobian * ((moved[0] - moved[1]) / 2)[:, :, None]).sum(-1)
    size = (jacobian * direction[:, :, None]).abs().sum(-1) + short.abs()
    noise = 1e-3 * size + 20 * (short - long).abs() + 100 * eps * values.abs()
    wrong = (sound & ((predicted - short).abs() > noise))[0].sum(0) >= 2
    flaw = f"autograd misses part of the slope of {names[int(wrong.int().argmax())]}" if wrong.any() else ""
    return flaw, 5 * count, count
