"""A start that costs no call: the global optimum of quadratics that are fitted to the points already paid for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...base.arrays import Array
from .paid_points import PaidPoints

# Seeks the least of rows(y)[0] with the next so many rows <= 0 and the rest = 0, given bounds and a mask of integers.
SolveFormula = Callable[[Callable[[Any], Any], int, Array, Array], Array]

MOST_VARIABLES, MOST_POINTS, MOST_TERMS = 30, 1000, 20_000  # beyond them the fit would cost more than it saves
CROSS_WEIGHT = 1e-3  # where the points do not settle the fit, it prefers squares to products
NEGLIGIBLE = 1e-9  # of a row's largest coefficient


def best_by_surrogate(paid: PaidPoints, keys: list[bytes], solve: SolveFormula) -> Array | None:
    """From the points with those `keys`, within the bounds or else near those points."""
    x, values = paid.table(keys[-MOST_POINTS:])
    x, values = (part[np.isfinite(values).all(1)].astype(np.float64) for part in (x, values))
    n, rows = paid.task.n, values.shape[1]
    if n > MOST_VARIABLES or len(x) < 2 * n + 1:
        return None
    centre, size = x.mean(0), np.ptp(x, axis=0) + (np.ptp(x, axis=0) == 0)
    first, second = np.triu_indices(n)
    used = (first == second) | (rows * len(first) <= MOST_TERMS and 2 * len(x) > len(first))
    first, second, weights = first[used], second[used], np.where(first == second, 1.0, CROSS_WEIGHT)[used]

    def terms(points: Any) -> Any:
        y = (points - centre) / size
        return np.concatenate([np.ones_like(y[..., :1]), y, y[..., first] * y[..., second] * weights], axis=-1)

    coefficients = np.linalg.lstsq(terms(x), values, rcond=None)[0].T
    effects = abs(coefficients) * np.concatenate([np.ones(n + 1), weights])
    coefficients[effects < NEGLIGIBLE * effects.max(1, keepdims=True)] = 0.0
    if not np.isfinite(coefficients).all():
        return None
    bounds = np.stack(
        [np.maximum(paid.low, np.floor(centre - 2 * size)), np.minimum(paid.high, np.ceil(centre + 2 * size))], 1
    )
    return solve(lambda y: coefficients @ terms(y), paid.task.model.n_ineq, bounds, paid.is_integer)
