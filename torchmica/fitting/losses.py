"""The cost of residuals r, which is C^2 / 2 times the sum of rho(r^2 / C^2), as `least_squares` documents it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array

# Each gives rho(z) and its slope.
ROBUST: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), 1 / np.sqrt(1 + z)),
    "huber": lambda z: (np.where(z <= 1, z, 2 * np.sqrt(z) - 1), 1 / np.sqrt(np.maximum(z, 1))),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z)),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z * z)),
}


class Loss(NamedTuple):
    rho: Any = "linear"  # a name, or the user's function
    scale: float = 1.0

    @property
    def is_robust(self) -> bool:
        return callable(self.rho) or self.rho != "linear"

    def cost(self, residuals: Array) -> Array:
        """[points], of `residuals` [points, m]. It is infinite where any of them is not finite."""
        cost = np.einsum("km,km->k", residuals, residuals)
        if self.is_robust:
            cost = np.where(np.isfinite(cost), self.scale**2 * self._rho(residuals)[0].sum(1), np.inf)
        return np.where(np.isfinite(cost), cost / 2, np.inf)

    def weights(self, residuals: Array) -> Array | None:
        """[points, m]. The squares with these weights have the gradient of the cost. None means that all are 1."""
        return np.fmax(self._rho(residuals)[1], 0.0) if self.is_robust else None

    def _rho(self, residuals: Array) -> tuple[Array, Array]:
        z = (residuals / self.scale) ** 2
        if not callable(self.rho):
            return ROBUST[self.rho](z)
        both = np.full((2, *z.shape), np.nan)
        for point in np.flatnonzero(np.isfinite(z).all(1)):
            both[:, point] = np.asarray(self.rho(z[point]))[:2]
        return both[0], both[1]
