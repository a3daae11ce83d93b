"""Many Levenberg-Marquardt searches as one batch, with the linear parameters solved for at every point."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .residuals import Residuals
from .structure import Structure, ends, terms

RIDGE = 1e-14  # keeps the scaled normal equations regular
FIRST_DAMPING, MOST_DAMPING = 1e-2, 1e8
MOST_ENTRIES = 2**19  # of the columns that are held at once, so that they stay in the cache
WORK_PER_STEP = 250  # NumPy's overhead, in the units of `Effort.work`


class Trials(NamedTuple):
    x: Array  # [points, n]
    cost: Array  # [points]
    residuals: Array  # [points, rows]
    columns: Array  # [points, linear, rows]

    def take(self, index: Array | slice) -> "Trials":
        return Trials(*(part[index] for part in self))

    def put(self, index: Array, other: "Trials") -> None:
        for part, new in zip(self, other, strict=True):
            part[index] = new

    def join(self, other: "Trials") -> "Trials":
        return Trials(*map(np.concatenate, zip(self, other, strict=True)))


class Descent:
    def __init__(self, residuals: Residuals, structure: Structure, penalty: float = 0.0) -> None:
        """The cost includes the `penalty` times half the square of each term that has a shape: a ridge regression."""
        self.penalty = penalty * structure.shapes[:, 1:].any(0)
        self.residuals, self.structure, self.loss = residuals, structure, residuals.fit.loss
        self.low, self.high, self.near = residuals.fit.low, residuals.fit.high, ends(residuals)[0]
        self.is_bounded = np.isfinite([self.low, self.high])[:, structure.linear].any()

    def project(self, x: Array, weights: Array | None = None) -> Trials:
        """The points `x` [points, n] with their best linear parameters. A robust loss starts from the `weights`."""
        return self._solve_linear(x, terms(self.residuals, self.structure.linear, x), weights)

    def screen(self, x: Array, parent: Array) -> Array:
        """The costs that `project` would give. A column that a point shares with the `parent` [n] is not made again."""
        linear, _, shapes = self.structure
        known = terms(self.residuals, linear, parent[None])
        is_new = (x != parent) @ shapes | ~np.isfinite(known).all(2)
        is_new[:, 0] = True
        weights, size = self.loss.weights(self._solve_linear(parent[None], known, None).residuals), known.size
        costs = []
        for part in np.array_split(np.arange(len(x)), 1 + len(x) * size // MOST_ENTRIES):
            found = terms(self.residuals, linear, x[part], is_new[part])
            np.copyto(found, known, where=~is_new[part, :, None])
            costs.append(self._solve_linear(x[part], found, weights).cost)
        return np.concatenate(costs)

    def descend(self, x: Array, steps: int, rival: float = np.inf, tolerance: float = 1e-7) -> Trials:
        """Search from each of `x` [points, n]. A search gives up once it is too slow to catch the best, or a `rival`.

        The steps are Marquardt's (1963), with the damping of Nielsen (1999) and the Jacobian of Kaufman (1975).
        """
        trials, others = self.project(x), self.structure.others
        count, order = len(x), np.concatenate([others, self.structure.linear])
        live = np.flatnonzero(np.isfinite(trials.cost) & (len(others) > 0 or self.loss.is_robust))
        damping, is_stale = np.full(count, FIRST_DAMPING), np.ones(count, bool)
        hessian, gradient = np.zeros((count, len(order), len(order))), np.zeros((count, len(order)))
        pace = np.full(count, np.inf)  # what recent steps have gained
        for step in range(steps):
            if not len(live):
                break
            self.residuals.effort.work += WORK_PER_STEP
            if len(stale := live[is_stale[live]]):
                hessian[stale], gradient[stale] = self._normal_equations(trials.take(stale))
            old_x, old_cost = trials.x[live], trials.cost[live]
            moved, promised = self._step(old_x, old_cost, hessian[live], gradient[live], damping[live], order)
            new = self.project(moved, self.loss.weights(trials.residuals[live]) if self.loss.is_robust else None)
            gain = old_cost - new.cost
            is_stale[live] = gains = gain > 0
            trials.put(live[gains], new.take(gains))
            quality = np.clip(np.nan_to_num(gain / promised), 0, 1)
            is_done = (abs(gain) <= tolerance * old_cost) & (promised <= tolerance * old_cost) & (damping[live] < 1)
            damping[live] *= np.where(gains, np.maximum(0.15, 1 - (2 * quality - 1) ** 3), 8.0)
            pace[live] = np.where(gains, np.fmax(gain, np.nan_to_num(pace[live], posinf=0) / 2), 0.7 * pace[live])
            lag = trials.cost[live] - min(rival, trials.cost.min())
            is_hopeless = (step >= 3) & (lag > pace[live] * (steps - step))
            live = live[~(is_done | is_hopeless | (damping[live] > MOST_DAMPING) | ~(promised > 1e-15 * old_cost))]
            if step % 6 == 5 and len(live) > 3:  # the better half goes on
                live = live[np.argsort(trials.cost[live], kind="stable")[: max(3, len(live) // 2)]]
        return trials

    def _normal_equations(self, trials: Trials) -> tuple[Array, Array]:
        """J'WJ [points, n, n] and J'Wr [points, n], with the linear parameters last."""
        slopes = self.residuals.slopes(trials.x, trials.residuals, self.structure.others)
        slopes = np.concatenate([slopes, trials.columns], 1)
        weights = self.loss.weights(trials.residuals)
        weighted = slopes if weights is None else slopes * weights[:, None]
        self.residuals.effort.work += slopes.size * (0.004 + self.residuals.n * 1e-4)
        hessian, gradient = weighted @ slopes.swapaxes(1, 2), (weighted @ trials.residuals[..., None])[..., 0]
        if self.penalty.any():
            count = len(self.structure.others)
            diagonal = np.einsum("kjj->kj", hessian)[:, count:]
            gradient[:, count:] += self.penalty * diagonal * trials.x[:, self.structure.linear]
            diagonal *= 1 + self.penalty
        return hessian, gradient

    def _step(
        self, x: Array, cost: Array, hessian: Array, gradient: Array, damping: Array, order: Array
    ) -> tuple[Array, Array]:
        """The next points, and the gains that the linear model promises there."""
        at, low, high, count = x[:, order], self.low[order], self.high[order], len(self.structure.others)
        is_held = ((at <= low) & (gradient > 0)) | ((at >= high) & (gradient < 0))
        # Marquardt's scaling alone would throw a parameter with little effect to where it has none.
        added = np.einsum("kjj->kj", hessian) + np.where(at == 0, 0.0, 2 * cost[:, None] / at**2)
        added[:, count:] = 0.0
        step = _solve(hessian, -gradient, is_held, damping[:, None] * added)
        promised = -np.einsum("kj,kj->k", step, gradient + (hessian @ step[..., None])[..., 0] / 2)
        # A bound at 0 is usually that of a scale, which would have no effect there. So go only most of the way.
        low, high = np.where(low == 0, at / 20, low), np.where(high == 0, at / 20, high)
        moved = x.copy()
        moved[:, order] = np.clip(at + step, low, high)
        return moved, promised

    def _solve_linear(self, x: Array, found: Array, weights: Array | None) -> Trials:
        """Later passes refine the solution, hold parameters at their bounds, and renew the weights of a robust loss."""
        linear, residuals, columns = self.structure.linear, found[:, 0], found[:, 1:]
        if not len(linear):
            return Trials(x.copy(), self.loss.cost(residuals), residuals, columns)
        low, high = self.low[linear], self.high[linear]
        at = np.tile(self.near[linear], (len(x), 1))
        passes = 4 if self.is_bounded else 3 if self.loss.is_robust else 1 if self.penalty.any() else 2
        self.residuals.effort.work += found.size * (0.002 * passes + len(linear) * 1e-4) + len(x) * len(linear) / 2
        for done in range(passes):
            weighted = columns if weights is None else columns * weights[:, None]
            if not done or weights is not None:
                gram = weighted @ columns.swapaxes(1, 2)
                squares = np.einsum("kjj->kj", gram)
            gradient = (weighted @ residuals[..., None])[..., 0] + self.penalty * squares * at
            is_held = ((at <= low) & (gradient > 0)) | ((at >= high) & (gradient < 0))
            step = _solve(gram, -gradient, is_held, self.penalty * squares)
            new = np.clip(at + step, low, high)
            if done and self.is_bounded:  # stop at the first bound, since a step that is clipped may go uphill
                share = np.where((new != at + step) & (new != at), (new - at) / step, 1.0)
                least = share.min(1, keepdims=True)
                new = np.where(share == least, new, np.clip(at + least * step, low, high))
            residuals, at = residuals + ((new - at)[:, None] @ columns)[:, 0], new
            weights = self.loss.weights(residuals) if done < passes - 1 else None
        x = x.copy()
        x[:, linear] = at
        # Huge terms that cancel leave only rounding, which must not pass for a good fit.
        sizes, cost = squares * at**2, self.loss.cost(residuals)
        rounding = self.residuals.rounding**2 * sizes.sum(1)
        cost = cost + 2 * np.sqrt(abs(cost) * rounding) + rounding + sizes @ self.penalty / 2
        return Trials(x, np.where(np.isfinite(cost), cost, np.inf), residuals, columns)


def _solve(matrix: Array, right: Array, is_held: Array, added: Array | float = 0.0) -> Array:
    """Solve (matrix + diag(added)) step = right for each point, with a step of 0 where a parameter `is_held`."""
    diagonal = np.einsum("kjj->kj", matrix) + added
    scale = np.where(is_held | ~((diagonal > 1e-290) & (diagonal < 1e290)), 0.0, diagonal**-0.5)
    scaled = matrix * scale[:, :, None] * scale[:, None]
    scaled[~np.isfinite(scaled)] = 0.0
    np.einsum("kjj->kj", scaled)[:] = 1 + RIDGE
    right = np.where(scale > 0, right * scale, 0.0)[..., None]
    try:
        step: Array = np.linalg.solve(scaled, right)
    except np.linalg.LinAlgError:
        step = np.linalg.pinv(scaled, hermitian=True) @ right
    return step[..., 0] * scale
