"""The last check: the user's own functions judge each run's best point."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..adapt.probe import Probed, Slack
from ..base.task import Task
from ..driver.accounts import Accounts
from ..driver.ledger import NFEV, NJEV

Array = NDArray[Any]

# A point that rounding has lost is moved so many roundings inside, but at most these shares of an equality's band.
INSIDE, INTO_BAND = np.array([1.0, 2.0, 4.0, 16.0, 128.0]), np.array([0.3, 0.6, 0.9, 1.2, 1.5])
MOST_SLOPES = 10**6  # of a Jacobian for that; a larger problem's search keeps well inside


class Checked(NamedTuple):
    """A point with any NaN or infinite value has f = violation = infinity."""

    x: Array  # [runs, n]
    values: Array  # [runs, 1 + m]
    violated: Array  # [runs, m]
    f: Array  # [runs], as are the next two
    violation: Array
    feasible: Array

    def take(self, index: Any) -> "Checked":
        return Checked._make(part[index] for part in self)

    def put(self, index: Any, new: "Checked") -> None:
        for whole, part in zip(self, new, strict=True):
            whole[index] = part


def unchecked(task: Task, accounts: Accounts) -> Checked:
    """What the engine knew of each run's best point."""
    f = accounts.f[:, 0].copy()
    return Checked(
        x=accounts.x[:, 0].copy(),
        values=np.full((len(f), task.functions.rows), np.nan, f.dtype),
        violated=np.zeros((len(f), task.functions.rows - 1), np.bool_),
        f=f,
        violation=accounts.violation[:, 0].copy(),
        feasible=accounts.infeasibility[:, 0] == 0,
    )


def check_points(probed: Probed, points: Checked, counts: Array) -> None:
    """Correct the `unchecked` points of the runs that began, and add the cost to their `counts` [runs, 3]."""
    rows, each = np.flatnonzero(counts[:, NFEV]), len(points.f) // len(probed.task.low)
    if not len(rows):
        return
    task, claimed = probed.task.of_runs(rows // each), points.take(rows)
    checked = judge_points(task, claimed.x[:, None]).take((slice(None), 0))
    points.put(rows, checked)
    counts[rows, NFEV] += 1
    if task.functions.replay:
        _compare_with_tape(checked.f, claimed.f, probed.slack)
    lost = claimed.feasible & checked.violated.any(-1) & np.isfinite(checked.f)
    if lost.any() and _can_mend(probed):
        mended = _step_inside(task.of_runs(np.flatnonzero(lost)), checked.take(lost))
        points.put(rows[lost][mended.feasible], mended.take(mended.feasible))
        counts[rows[lost], NFEV] += len(INSIDE) + 1
        counts[rows[lost], NJEV] += 1


def check_cost(probed: Probed) -> int:
    """The most that `check_points` adds to a run's nfev + n * njev."""
    return 1 + (len(INSIDE) + 1 + probed.task.n) * _can_mend(probed)


def _can_mend(probed: Probed) -> bool:
    functions = probed.task.functions
    return probed.may_mend and functions.gradient == "autograd" and probed.task.n * functions.rows <= MOST_SLOPES


def _step_inside(task: Task, lost: Checked) -> Checked:
    """For each point, the first of those a few roundings inside that the functions accept, if any is.

    A method can come within one rounding of a constraint, where a tape, or another batch, may round to the other side.
    """
    trials = judge_points(task, _points_inside(task, lost.x, lost.values[:, 1:]))
    return trials.take((np.arange(len(lost.f)), trials.feasible.argmax(1)))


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
    """Evaluate `x` [runs, points, n], and apply the tolerances as `Task.grade` does."""
    x = np.array(x, order="C")
    values, split = task.values(torch.from_numpy(x).to(task.low.device)).cpu().numpy(), 1 + task.functions.n_ineq
    residuals = np.concatenate([values[..., 1:split], abs(values[..., split:])], axis=-1)
    violated, finite = residuals > task.tolerance.cpu().numpy(), np.isfinite(values).all(-1)
    f, violation = (np.where(finite, part, np.inf) for part in (values[..., 0], residuals.max(-1, initial=0)))
    feasible = finite & ~violated.any(-1)
    return Checked(x=x, values=values, violated=violated, f=f, violation=violation, feasible=feasible)


def _compare_with_tape(f: Array, taped: Array, slack: Slack) -> None:
    """The tape was compared with the function at two points only."""
    both = np.isfinite(f) & np.isfinite(taped)
    f, taped = f[both], taped[both]
    if (wrong := abs(f - taped) > slack.absolute + slack.relative * abs(f)).any():
        warnings.warn(
            f"torchmica searched on a recording of fun, which gave {taped[wrong][0]:.9g} where fun itself gives "
            f"{f[wrong][0]:.9g}. The result has fun's own values, but may not be its optimum. If fun depends on "
            "something that torch cannot see, or loses most of its digits to rounding, pass compile=False.",
            RuntimeWarning,
            stacklevel=6,
        )
