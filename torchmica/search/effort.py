"""The evidence by which a run shifts its effort from the searches to the countries."""

import numpy as np
from numpy.typing import NDArray

from ..base.points import Points
from ..model.task import Task
from .review import Evidence
from .solvers.searches import Searches

LEAST_AGE = 4  # before which a search's radius says little
APART = 0.1  # from the best point: the root mean square over the variables, in units of their scale
SETTLING = 0.3  # a search whose radius is below this share of that distance is not on its way there
SCATTERED_SHARE, FEASIBLE_SHARE = 0.25, 0.5  # of the searches, and of the countries
AGREEING = 4  # searches that have all ended at the best level outweigh those that are still on their way


def has_many_basins(
    task: Task, searches: Searches, countries: Points, best: Points, evidence: Evidence
) -> NDArray[np.bool_]:
    """A mask [runs]: the searches are settling far from the `best` point, and the countries have room to move.

    More searches would then each find a basin of their own, so the effort is better spent on the countries.
    It is asked once in a solve, on the host, where NumPy's first calls cost a fraction of torch's.
    """
    parts = (
        task.low,
        task.high,
        searches.x,
        searches.reach,
        searches.radius,
        searches.age,
        countries.infeasibility,
        best.x,
    )
    low, high, x, reach, radius, age, f2, best_x = (part.cpu().numpy() for part in parts)
    with np.errstate(all="ignore"):
        scale = np.minimum(high - low, abs(x) + reach)
        distance = np.sqrt(np.square((x - best_x) / np.where(scale > 0, scale, 1.0)).mean(-1))
    scattered = (age >= LEAST_AGE) & (distance > APART) & (radius < SETTLING * distance)
    tried, hits = (part.cpu().numpy()[:, 0] for part in (evidence.tried, evidence.hits))
    many: NDArray[np.bool_] = (scattered.mean(1) >= SCATTERED_SHARE) & ((f2 == 0).mean(1) >= FEASIBLE_SHARE)
    many &= (hits < tried) | (tried < AGREEING)
    return many
