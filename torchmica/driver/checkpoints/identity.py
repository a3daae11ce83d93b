"""Whether a checkpoint is of the problem at hand: by its settings, and by its functions' values."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Array
from ...base.records import select
from ...base.system.storage import checksum
from ...model.task import Task
from ...model.tasks import TRIALS, trial_points
from ..runs.standings import Standings
from ..settings import Settings

MANY_POINTS = 64  # are compared where they cost next to nothing, and `TRIALS` elsewhere
ROUNDINGS = 1e3  # by which another device or engine may differ
# Noise is measured by the range of repeated calls. That of 8 normal draws is under 0.4 deviations once in 100,000
# times, and a best point is one whose noise was lucky, by up to 6 deviations.
REPEATS, SURELY_EXACT, NOISE_RANGES = 8, 3, 15
NUDGE = 1e-7  # of a best point in those calls, so that the rounding of a float32 network counts as noise too


def describe_solve(settings: Settings, task: Task, span: range, total: int) -> dict[str, Any]:
    """What must match for the runs numbered `span` to resume. The keys belong to the format."""
    data, model = [task.high, task.low, task.params, task.tolerance, task.is_integer, task.x0], task.model
    return {
        "method": settings.method.describe(),
        "runs": settings.runs,
        "seed": settings.seed,
        "target": settings.target,
        "dtype": str(task.low.dtype),
        "gradient": model.gradient,
        "problem size": [task.n, model.n_ineq, model.n_eq],
        "split into pieces and ranks": [span.start, span.stop, total],
        "problem (bounds, integrality, tolerances, x0 or params)": checksum(data),
    }


def other_setting(stored: dict[str, Any], present: dict[str, Any], settings: Settings) -> str:
    """The first difference between two descriptions, if any. A setting that is newer than the file has its default."""
    method = getattr(settings.method, "method", settings.method)
    if stored["method"]["name"] == method.name and dataclasses.is_dataclass(method):
        defaults = {field.name: field.default for field in dataclasses.fields(method)}
        stored = stored | {"method": defaults | stored["method"]}
    if (stored["gradient"], present["gradient"]) == ("autograd", "finite"):  # NumPy's code has lost its tape
        stored = stored | {"gradient": "finite"}
    return next(
        (f"{name}: {stored[name]}, not {value}" for name, value in present.items() if stored[name] != value), ""
    )


class Fingerprint(NamedTuple):
    """The functions at fixed points of the first instance."""

    x: Tensor  # [1, points, n]
    values: Tensor  # [1, points, 1 + m]

    @staticmethod
    def take(task: Task) -> "Fingerprint":
        x = trial_points(task, MANY_POINTS if task.model.is_vectorised else TRIALS)
        return Fingerprint(x, _first_instance(task).values(x))

    def matches(self, task: Task) -> bool:
        first = _first_instance(task)
        return _agree(lambda _: first.values(self.x), self.values, self.sizes())

    def sizes(self) -> Array:
        """The typical size [1 + m] of each row."""
        sizes: Array = np.median(abs(self.values[0].nan_to_num(0.0, 0.0, 0.0).cpu().numpy()), axis=0)
        return sizes


def best_points_match(task: Task, standings: Standings, sizes: Array) -> bool:
    """Whether the best runs' points still have their f and violation. `sizes` are the fingerprint's."""
    archive = standings.archive
    f, infeasibility = archive.f[:, 0].cpu().numpy(), archive.infeasibility[:, 0].cpu().numpy()
    order = np.lexsort((f, infeasibility))[: TRIALS if task.model.by_point else MANY_POINTS]
    if not len(rows := torch.from_numpy(order[np.isfinite(f[order])]).to(archive.f.device)):
        return True
    own, x = select(task, rows), archive.x[rows, :1]

    def measure(repeat: int) -> Tensor:
        points = own.evaluate(x * (1 + NUDGE * repeat * (-1) ** repeat / REPEATS))
        return torch.cat([points.f, points.violation], dim=1)

    stored = torch.cat([archive.f[rows, :1], archive.violation[rows, :1]], dim=1)
    return _agree(measure, stored, np.array([sizes[0], sizes[1:].max(initial=0)]))


def _agree(measure: Callable[[int], Tensor], stored: Tensor, sizes: Array) -> bool:
    """Whether `measure` gives the `stored` numbers, up to rounding at their `sizes` and to its own noise."""
    expected, seen = stored.cpu().numpy(), list[Array]()
    rounding = ROUNDINGS * np.finfo(expected.dtype).eps * (abs(np.nan_to_num(expected, posinf=0, neginf=0)) + sizes)
    for repeat in range(REPEATS):
        seen.append(measure(repeat).cpu().numpy())
        finite = np.where(np.isfinite(seen), seen, np.nan)
        noise = np.nan_to_num(np.fmax.reduce(finite) - np.fmin.reduce(finite))
        close = np.isclose(seen, expected, rtol=0, atol=rounding + NOISE_RANGES * noise, equal_nan=True).any(0)
        if close.all() or (len(seen) >= SURELY_EXACT and not noise[~close].any()):
            break
    return bool(close.all())


def _first_instance(task: Task) -> Task:
    return task.of_runs(np.zeros(1, np.int64))
