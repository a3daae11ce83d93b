"""`Task.grade` for NumPy arrays, which is several times quicker at a few points."""

from typing import NamedTuple

import numpy as np

from .arrays import Array


class Grades(NamedTuple):
    """A point with any NaN or infinite value has infinity for f and violation, and is not feasible."""

    f: Array  # [...]
    violation: Array  # [...]: the largest of g and |h|, at least 0
    feasible: Array  # [...]
    excess: Array  # [..., m]: how far each constraint is beyond its tolerance


def grade(values: Array, n_ineq: int, tolerance: Array) -> Grades:
    """From `values` [..., 1 + m] and each constraint's `tolerance` [..., m]."""
    residuals = values[..., 1:].copy()
    residuals[..., n_ineq:] = abs(residuals[..., n_ineq:])
    excess, is_finite = np.maximum(residuals - tolerance, 0.0), np.isfinite(values).all(-1)
    f, violation = (np.where(is_finite, part, np.inf) for part in (values[..., 0], residuals.max(-1, initial=0.0)))
    return Grades(f, violation, is_finite & ~excess.any(-1), excess)
