"""The last check: the user's own functions judge each run's best point, and plain calls judge the answer."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ..base.arrays import Array
from ..base.grades import grade
from ..driver.runs.results import RunResults
from ..driver.runs.standings import NFEV, NJEV
from ..model.probing.probe import Probed
from ..model.task import Task
from .audit import Audit

# A point that is infeasible only by rounding is tried so many roundings further inside its constraints. For an
# equality, each move is at most that share of its tolerance.
INSIDE, INTO_BAND = np.array([1.0, 2.0, 4.0, 16.0, 128.0]), np.array([0.3, 0.6, 0.9, 1.2, 1.5])
MOST_SLOPES = 10**6  # entries of the Jacobian that this needs; a larger problem's search keeps well inside anyway
MOST_PLAIN = 1024  # in a larger family, only an even sample of so many answers gets a plain call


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


def unchecked(task: Task, results: RunResults) -> Checked:
    """What the engine knew of each run's best point."""
    f = results.f[:, 0].copy()
    return Checked(
        x=results.x[:, 0].copy(),
        values=np.full((len(f), task.model.rows), np.nan, f.dtype),
        violated=np.zeros((len(f), task.model.rows - 1), np.bool_),
        f=f,
        violation=results.violation[:, 0].copy(),
        feasible=results.infeasibility[:, 0] == 0,
    )


def best_runs(points: Checked, instances: int) -> Array:
    """Each instance's first run with the least f among the feasible, or else among the least violating."""
    distance, f = np.where(points.feasible, -1.0, points.violation).reshape(instances, -1), points.f
    nearest = np.where(distance == distance.min(1, keepdims=True), f.reshape(instances, -1), np.inf)
    best: Array = nearest.argmin(1) + np.arange(0, len(f), distance.shape[1])
    return best


def check_points(probed: Probed, audit: Audit, points: Checked, counts: Array, most_plain: float) -> Array:
    """Evaluate the `unchecked` points again, in place, and return each instance's best run.

    The cost is added to `counts` [runs, 3]. There is time for `most_plain` plain calls. If one of them finds the best
    run infeasible, the next best run is checked.
    """
    instances, began = len(probed.task.low), counts[:, NFEV] > 0
    chosen, is_plain = best_runs(points, instances), np.zeros_like(began)
    due = chosen[began[chosen]] if probed.agreement else chosen[:0]
    due = due[:: max(math.ceil(len(due) / max(min(MOST_PLAIN, most_plain), 1)), 1)]
    began[due] = False
    _check_runs(probed, None, points, counts, np.flatnonzero(began))
    while len(due):
        _check_runs(probed, audit, points, counts, due)
        is_plain[due] = True
        if len(points.f) == instances:
            return chosen
        best = best_runs(points, instances)
        is_lost = is_plain[chosen] & ~points.feasible[chosen] & points.feasible[best]
        chosen = np.where(is_plain[chosen] & ~is_lost, chosen, best)
        due = chosen[is_lost & ~is_plain[chosen]]
    if not is_plain.any():
        return best_runs(points, instances)
    # Another run may seem better than the answer only because a fast path rounds otherwise.
    answers = np.where(points.feasible[chosen], points.f[chosen], -np.inf).repeat(len(points.f) // instances)
    np.maximum(points.f, answers, out=points.f, where=points.feasible)
    return chosen


def _check_runs(probed: Probed, audit: Audit | None, points: Checked, counts: Array, rows: Array) -> None:
    """Judge the best points of the runs at `rows`. With an `audit`, that is done by plain calls."""
    if not len(rows):
        return
    instances, claimed = rows // (len(points.f) // len(probed.task.low)), points.take(rows)
    task = (audit.plain_task if audit else probed.task).of_runs(instances)
    checked = judge_points(task, claimed.x[:, None]).take((slice(None), 0))
    points.put(rows, checked)
    counts[rows, NFEV] += 1
    if audit:
        audit.at_answers(claimed.x, instances, checked.values, claimed.f)
    lost = claimed.feasible & checked.violated.any(-1) & np.isfinite(checked.f)
    if lost.any() and _can_mend(probed):
        # A method can come within one rounding of a constraint, where a fast path may round to the other side.
        inside = _points_inside(probed.task.of_runs(instances[lost]), checked.x[lost], checked.values[lost, 1:])
        trials = judge_points(task.of_runs(np.flatnonzero(lost)), inside)
        mended = trials.take((np.arange(len(inside)), trials.feasible.argmax(1)))
        points.put(rows[lost][mended.feasible], mended.take(mended.feasible))
        counts[rows[lost], NFEV] += len(INSIDE) + 1
        counts[rows[lost], NJEV] += 1


def check_cost(probed: Probed) -> int:
    """The most that `check_points` adds to a run's nfev + n * njev."""
    return 1 + (len(INSIDE) + 1 + probed.task.n) * _can_mend(probed) + Audit.cost(probed)


def _can_mend(probed: Probed) -> bool:
    model = probed.task.model
    has_slopes = model.gradient == "autograd" and probed.task.n * model.rows <= MOST_SLOPES
    return probed.has_spare_calls and has_slopes


def _points_inside(task: Task, x: Array, values: Array) -> Array:
    """For each of `x` [k, n], the nearest points [k, len(INSIDE), n] with the constraints' `values` [k, m] inside."""
    low, high, tolerance, is_integer = (p.cpu().numpy() for p in (task.low, task.high, task.tolerance, task.is_integer))
    x = x[:, None]
    jacobian = task.model.jacobian(torch.from_numpy(x).to(task.low.device), task.params)[1]
    slopes = np.nan_to_num(jacobian[:, 0, 1:].cpu().numpy(), posinf=0.0, neginf=0.0)
    is_ineq = np.arange(values.shape[1]) < task.model.n_ineq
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
    """Evaluate `x` [runs, points, n], and apply the tolerances."""
    x = np.array(x, order="C")
    values = task.values(torch.from_numpy(x).to(task.low.device)).cpu().numpy()
    with np.errstate(over="ignore", invalid="ignore"):
        f, violation, feasible, excess = grade(values, task.model.n_ineq, task.tolerance.cpu().numpy())
    return Checked(x=x, values=values, violated=excess > 0, f=f, violation=violation, feasible=feasible)
