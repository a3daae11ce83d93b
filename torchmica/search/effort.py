"""The evidence by which a run shifts its effort from the searches to the countries."""

from torch import Tensor

from ..base.points import Points
from ..base.task import Task
from .searches import Searches

LEAST_AGE = 4  # before which a search's radius says little
APART = 0.1  # from the best point: the root mean square over the variables, in units of their scale
SETTLING = 0.3  # a search whose radius is below this share of that distance is not on its way there
SCATTERED_SHARE, FEASIBLE_SHARE = 0.25, 0.5  # of the searches, and of the countries


def has_many_basins(task: Task, searches: Searches, countries: Points, best: Points) -> Tensor:
    """A mask [runs]: the searches are settling far from the `best` point, and the countries have room to move.

    More searches would then each find a basin of their own, and the countries are the better buy.
    """
    distance = ((searches.x - best.x) / searches.scale(task)).square().mean(-1).sqrt()
    scattered = (searches.age >= LEAST_AGE) & (distance > APART) & (searches.radius < SETTLING * distance)
    has_room = countries.feasible.sum(1) >= FEASIBLE_SHARE * countries.f.shape[1]
    return (scattered.sum(1) >= SCATTERED_SHARE * scattered.shape[1]) & has_room
