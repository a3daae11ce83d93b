"""The last check: the user's own functions judge each run's best point."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..adapt.probe import Probed
from ..base.task import Task
from ..driver.accounts import Accounts

Array = NDArray[Any]

# A point that rounding has lost is moved so many roundings inside, but at most these shares of an equality's band.
INSIDE, INTO_BAND = np.array([1.0, 2.0, 4.0, 16.0, 128.0]), np.array([0.3, 0.6, 0.9, 1.2, 1.5])


class Checked(NamedTuple):
    """A point with any NaN or infinite value has f = violation = infinity."""

    x: Array  # [instances, runs, n]
    values: Array  # [instances, runs, 1 + m]
    violated: Array  # [instances, runs, m]
    f: Array  # [instances, runs], as are the next two
    violation: Array
    feasible: Array
    cost: Array  # [instances, runs, 2]: what the check added to nfev and njev


def check_points(probed: Probed, accounts: Accounts) -> Checked:
    task = probed.task
    checked = judge_points(task, accounts.x[:, :, 0])
    if task.functions.replay:
        _compare_with_tape(checked.f, accounts.f[:, :, 0], probed.slack)
    lost = (accounts.f2[:, :, 0] == 0) & checked.violated.any(-1) & np.isfinite(checked.f)
    return _step_inside(task, checked, lost) if lost.any() and task.functions.gradient == "autograd" else checked


def check_cost(task: Task) -> int:
    """The most that `check_points` adds to a run's nfev + n * njev."""
    return 1 + (len(INSIDE) + 1 + task.n) * (task.functions.gradient == "autograd")


def _step_inside(task: Task, checked: Checked, lost: Array) -> Checked:
    """Move the `lost` points [instances, runs] a few roundings inside, if the functions then accept them.

    A method can come within one rounding of a constraint, where a tape, or another batch, may round to the other side.
    """
    instances, runs = lost.nonzero()
    own = task.of_runs(instances)
    trials = judge_points(own, _points_inside(own, checked.x[lost], checked.values[lost][:, 1:]))
    first, mended = trials.feasible.argmax(1), trials.feasible.any(1)
    checked.cost[lost] += len(INSIDE) + 1, 1
    for old, new in zip(checked[:-1], trials[:-1], strict=True):
        old[instances[mended], runs[mended]] = new[mended, first[mended]]
    return checked


def _points_inside(task: Task, x: Array, values: Array) -> Array:
    """For each of `x` [k, n], the nearest points [k, len(INSIDE), n] with the constraints' `values` [k, m] inside."""
    low, high, tolerance, is_integer = (p.cpu().numpy() for p in (task.low, task.high, task.tolerance, task.is_integer))
    x = x[:, None]
    jacobian = task.functions.jacobian(torch.from_numpy(x).to(task.low.device), task.params)[1]
    slopes = np.nan_to_num(jacobian[:, 0, 1:].cpu().numpy(), posinf=0.0, neginf=0.0)
    is_ineq = np.arange(values.shape[1]) < task.functions.n_ineq
    outward = np.where(is_ineq, 1.0, np.sign(values))
    excess = (outward * values - tolerance[:, 0])[..., None]
    depth = np.finfo(x.dtype).eps * (abs(slopes) * abs(x)).sum(-1, keepdims=True) * INSIDE
    near = excess + depth[..., -1:] > 0
    depth = np.where(is_ineq[:, None], depth, np.minimum(depth, tolerance.swapaxes(1, 2) * INTO_BAND))
    scale = abs(x) * ((x > low) & (x < high) & ~is_integer)  # integers and variables on bounds are held
    moves = np.linalg.pinv(slopes * outward[..., None] * near * scale) @ np.maximum(excess + depth, 0.0)
    inside: Array = (x - moves.swapaxes(1, 2) * scale).clip(low, high).astype(x.dtype)
    return inside


def judge_points(task: Task, x: Array) -> Checked:
    """Evaluate `x` [instances, points, n], and apply the tolerances as `Task.grade` does."""
    x = np.array(x, order="C")
    values, split = task.values(torch.from_numpy(x).to(task.low.device)).cpu().numpy(), 1 + task.functions.n_ineq
    residuals = np.concatenate([values[..., 1:split], abs(values[..., split:])], axis=-1)
    violated, finite = residuals > task.tolerance.cpu().numpy(), np.isfinite(values).all(-1)
    f, violation = (np.where(finite, part, np.inf) for part in (values[..., 0], residuals.max(-1, initial=0)))
    return Checked(x, values, violated, f, violation, finite & ~violated.any(-1), np.full((*f.shape, 2), (1, 0)))


def unchecked(task: Task, accounts: Accounts) -> Checked:
    """What the engine knew of the points, where the functions may not be called again."""
    f, f2, violation = (part[:, :, 0] for part in (accounts.f, accounts.f2, accounts.violation))
    values = np.full((*f.shape, task.functions.rows), np.nan, f.dtype)
    violated = np.zeros(values[..., 1:].shape, np.bool_)
    return Checked(accounts.x[:, :, 0], values, violated, f, violation, f2 == 0, np.full((*f.shape, 2), 0))


def _compare_with_tape(f: Array, taped: Array, slack: tuple[float, float]) -> None:
    """The tape was compared with the function at two points only."""
    both = np.isfinite(f) & np.isfinite(taped)
    f, taped = f[both], taped[both]
    if (wrong := abs(f - taped) > slack[0] + slack[1] * abs(f)).any():
        warnings.warn(
            f"torchmica searched on a recording of fun, which gave {taped[wrong][0]:.9g} where fun itself gives "
            f"{f[wrong][0]:.9g}. The result has fun's own values, but may not be its optimum. If fun depends on "
            "something that torch cannot see, or loses most of its digits to rounding, pass compile=False.",
            RuntimeWarning,
            stacklevel=5,
        )
