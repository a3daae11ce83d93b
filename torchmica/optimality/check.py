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


class Checked(NamedTuple):
    """A point with any NaN or infinite value has f = violation = infinity."""

    x: Array  # [instances, runs, n]
    values: Array  # [instances, runs, 1 + m]
    violated: Array  # [instances, runs, m]
    f: Array  # [instances, runs], as are the rest
    violation: Array
    feasible: Array
    evaluated: Array  # how many points the check took


def check_points(probed: Probed, accounts: Accounts) -> Checked:
    task = probed.task
    checked = judge_points(task, accounts.x[:, :, 0])
    if task.functions.replay:
        _compare_with_tape(checked.f, accounts.f[:, :, 0], probed.slack)
    return checked


def judge_points(task: Task, x: Array) -> Checked:
    """Evaluate `x` [instances, points, n], and apply the tolerances as `Task.grade` does."""
    x = np.ascontiguousarray(x)
    values, split = task.values(torch.from_numpy(x).to(task.low.device)).cpu().numpy(), 1 + task.functions.n_ineq
    residuals = np.concatenate([values[..., 1:split], abs(values[..., split:])], axis=-1)
    violated, finite = residuals > task.tolerance.cpu().numpy(), np.isfinite(values).all(-1)
    f, violation = (np.where(finite, part, np.inf) for part in (values[..., 0], residuals.max(-1, initial=0)))
    return Checked(x, values, violated, f, violation, finite & ~violated.any(-1), np.ones(f.shape, np.int64))


def unchecked(task: Task, accounts: Accounts) -> Checked:
    """What the engine knew of the points, where the functions may not be called again."""
    f, f2, violation = (part[:, :, 0] for part in (accounts.f, accounts.f2, accounts.violation))
    values = np.full((*f.shape, task.functions.rows), np.nan, f.dtype)
    violated = np.zeros(values[..., 1:].shape, np.bool_)
    return Checked(accounts.x[:, :, 0], values, violated, f, violation, f2 == 0, np.zeros(f.shape, np.int64))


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
