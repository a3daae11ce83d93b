"""The residuals of a fit at a batch of points, from plain calls or from a tape that agrees with them."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..base.arrays import Array
from ..base.system.threads import own_modes
from ..core.library import load_core
from ..core.recording import Recording
from ..model.calling.networks import Networks
from ..model.probing.fast_paths import by_tape, replayed
from ..model.probing.plain import PlainCalls
from ..model.task import Task
from ..model.tasks import task_without_rows
from ..problem import Problem
from ..tape.effects import CHANGE, RANDOM
from ..tape.private_copy.copies import Copier
from .guards import TooSlowError, counting_frames
from .losses import Loss

SIMULATION_FRAMES = 100  # a function that makes more calls of Python functions than this counts as a simulation
WORK_PER_FRAME, COSTLY_WORK = 1.5, 250.0
OUTSIDE_WORK = 500.0  # a guess for a function that runs a program or another package, whose work cannot be counted
AMPLE_CALLS = 4000  # for each parameter
SLOWDOWN, SPARE_FRAMES = 3, 5000  # a call is abandoned at so many times the usual calls, plus so many
MOST_TAPED = 2500  # on more rows, NumPy is too quick for a tape to repay its recording


class OutOfCallsError(Exception):
    """The user's limit is reached."""


@dataclass
class Effort:
    """What a search has spent."""

    most_calls: float = np.inf
    calls: int = 0  # of the user's function
    work: float = 0.0  # an estimate from counts and sizes, in units of about a microsecond

    def spend_call(self) -> None:
        if self.calls >= self.most_calls:
            raise OutOfCallsError
        self.calls += 1


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The statement of a fit."""

    function: Callable[[Array], Any]  # from n parameters to m residuals
    jac: Callable[[Array], Any] | None  # their Jacobian [m, n]
    m: int
    start: Array  # [n], as are the bounds
    low: Array
    high: Array
    loss: Loss
    predictors: list[Array]  # vectors of data that suggest places, widths and rates
    responses: list[Array]  # vectors of data that suggest heights
    rounding: float = float(np.finfo(float).eps)  # of the model's values
    whitening: Array | None = None  # [m, m], by which the function's residuals are still to be multiplied


class Residuals:
    """A fit's residuals, or some `rows` of them. A point at which the function fails has NaN."""

    def __init__(self, fit: Fit, effort: Effort) -> None:
        self.fit, self.effort, self.function = fit, effort, fit.function
        self.rows, self.n = np.arange(fit.m), len(fit.start)
        self.frames: float = np.inf  # the calls of Python functions that one call usually makes
        self.least_frames: float = np.inf
        self.is_cautious = False  # the usual count may be that of a stiff start, so trust the least one more
        self.rounding = fit.rounding
        self.tape: Task | None = None
        self.reaches_out = False

    @property
    def is_simulation(self) -> bool:
        return self.frames > SIMULATION_FRAMES and not self.tape

    @property
    def work_per_point(self) -> float:
        entries = len(self.rows) * (self.n + 2) + (0 if self.fit.whitening is None else self.fit.whitening.size / 20)
        if self.tape:
            return 0.5 + self.frames / 50 + entries / 1000
        return 6 + self.n + WORK_PER_FRAME * self.frames + entries / 400 + OUTSIDE_WORK * self.reaches_out

    @property
    def is_costly(self) -> bool:
        """Whether calls are slow, or the user allows few."""
        return not self.tape and (self.work_per_point > COSTLY_WORK or self.effort.most_calls < AMPLE_CALLS * self.n)

    def measure(self, x: Array) -> None:
        """Learn what a call usually costs, from one at `x` [n]."""
        self.effort.spend_call()
        self.is_cautious = False
        try:
            self.frames = counting_frames(self.function, x.copy(), np.inf)[1]
        except Exception:
            self.frames = min(self.frames, SIMULATION_FRAMES)

    def values(self, x: Array) -> Array:
        """[points, rows] at `x` [points, n]."""
        self.effort.work += len(x) * self.work_per_point
        found = replayed(self.tape, x, np.zeros(len(x), int))[:, 1:] if self.tape and len(x) else self._plain(x)
        return found if self.fit.whitening is None else found @ self.fit.whitening.T

    def slopes(self, x: Array, residuals: Array, which: Array) -> Array:
        """[points, len(which), rows]: the slopes in those parameters at `x` [points, n], or 0 where there is none."""
        if self.fit.jac and not self.tape and self.function is self.fit.function:
            slopes = np.array([self._supplied(point)[which] for point in x])
        else:
            at, low, high = x[:, which], self.fit.low[which], self.fit.high[which]
            share = max(2 * self.rounding**0.5, 1e-5 * self.is_simulation)  # a simulation's own error exceeds rounding
            step = np.minimum(share * np.where(at == 0, 1.0, abs(at)), (high - low) / 2)
            there = np.where(at + step > high, at - step, at + step)
            moved = np.repeat(x[:, None], len(which), 1)
            moved[:, np.arange(len(which)), which] = there
            slopes = self.values(moved.reshape(-1, self.n)).reshape(*at.shape, len(self.rows)) - residuals[:, None]
            slopes /= (there - at)[..., None]
        slopes[~np.isfinite(slopes.sum(2))] = 0.0
        return slopes

    def whole(self) -> "Residuals":
        """All the rows, by plain calls."""
        whole = copy.copy(self)
        whole.function, whole.rows, whole.tape = self.fit.function, np.arange(self.fit.m), None
        return whole

    def agrees(self, x: Array) -> bool:
        """Whether plain calls of the user's own function give these residuals at `x` [points, n]."""
        fast, plain = self.values(x), self.whole().values(x)[:, self.rows]
        is_finite = np.isfinite(plain)
        room = 1e-6 * np.where(is_finite, abs(plain), 0.0).max(1, keepdims=True)
        if ((abs(fast - plain) > room) & is_finite).any():  # near an exact fit, only rounding is left
            room = room + np.nan_to_num(abs(self.values(x * (1 + 1e4 * self.rounding)) - fast).max(1, keepdims=True))
        return bool(((abs(fast - plain) <= room) | ~is_finite.all(1, keepdims=True)).all())

    def thinned(self, rows: Array, checks: Array) -> "Residuals | None":
        """Only those `rows`, from a private copy of the function in which all data of their length is cut to them."""

        thin = self.whole()
        thin.rows = rows
        try:
            thin.function = Copier(functools.partial(_cut, self.fit.m, rows))(self.function)
        except Exception:  # an object that cannot be copied
            return None
        works = self.fit.whitening is None and np.isfinite(thin.values(checks)).all(1).any()
        return thin if works and thin.agrees(checks) else None

    def record(self, checks: Array) -> None:
        """Use a tape from now on, if there is one that agrees with plain calls at `checks` [points, n]."""
        if len(self.rows) > MOST_TAPED or self.effort.calls + len(checks) + 3 > self.effort.most_calls:
            return
        problem = Problem(lambda _: 0.0, None, x0=checks[0], eq=self.function, gradient="none")
        problem.statements = [statement._replace(written_for="numpy") for statement in problem.statements]
        x = torch.tensor(checks, device="cpu")
        with own_modes(threads=1), contextlib.closing(Networks()) as networks:
            plain = PlainCalls(problem, task_without_rows(problem, x.dtype, x.device), networks, None, by_point=False)
            with contextlib.suppress(Exception):  # plain calls remain, whatever went wrong
                plain.begin(x[0])
                task = by_tape(plain, x, x[0], functools.partial(Recording, load_core())).task
                self.tape = task if task.model.rows == 1 + len(self.rows) else None
        self.effort.calls += plain.nfev + 2  # a recording may call it twice
        self.reaches_out = plain.effect not in ("", CHANGE, RANDOM)

    def _plain(self, x: Array) -> Array:
        found = np.full((len(x), len(self.rows)), np.nan)
        for point in np.flatnonzero(np.isfinite(x).all(1)):
            self.effort.spend_call()
            most = SLOWDOWN * min(self.frames, 5 * self.least_frames if self.is_cautious else np.inf) + SPARE_FRAMES
            try:
                output, frames = counting_frames(self.function, x[point].copy(), most)
                output = np.asarray(output)
                if output.size == len(self.rows) and output.dtype.kind != "c":
                    found[point] = output.ravel()
                    self.least_frames = min(self.least_frames, frames)
                self.effort.work += WORK_PER_FRAME * (frames - self.frames)
            except TooSlowError:
                self.effort.work += WORK_PER_FRAME * (most - self.frames)
            except Exception:  # the search chose this point, so the user could not foresee it
                pass
        return found

    def _supplied(self, x: Array) -> Array:
        """The user's Jacobian, as [n, m]."""
        assert self.fit.jac
        self.effort.work += 2 * self.work_per_point
        try:
            given = counting_frames(self.fit.jac, x.copy(), self.n * (SLOWDOWN * self.frames + SPARE_FRAMES))[0]
            is_operator = hasattr(given, "toarray") or hasattr(given, "matvec")
            matrix = np.asarray(given @ np.eye(self.n) if is_operator else given, float).reshape(self.fit.m, self.n)
        except (Exception, TooSlowError):
            return np.zeros((self.n, self.fit.m))
        return matrix.T if self.fit.whitening is None else (self.fit.whitening @ matrix).T


def _cut(m: int, rows: Array, item: Any) -> Any:
    """Those `rows` of an `item` that holds `m` of them, along one axis or as a grid. Anything else stays as it is."""
    if hasattr(type(item), "iloc"):
        return item.iloc[rows] if len(item) == m else item
    if type(item) is not np.ndarray:
        return item
    if m in item.shape:
        return item.take(rows, item.shape.index(m))
    for axis in range(item.ndim):
        if math.prod(item.shape[axis:]) == m:
            kept = item.reshape(*item.shape[:axis], m)[..., rows]
            return kept.reshape(kept.shape + (1,) * (item.ndim - kept.ndim))
    return item
