"""The default method's state."""

from typing import NamedTuple

from torch import Tensor

from ...base.points import Points
from ...base.rng import Key
from ...operators.archive import best_of, update_archive
from ...operators.empires import Empires
from ...search.review import Evidence, Roles, by_violation
from ...search.solvers.searches import Searches


class State(NamedTuple):
    key: Key
    countries: Points  # graded in `units`
    empires: Empires
    rates: Tensor  # [runs, countries, 2]
    units: Tensor  # [runs, 1, m]: the spread of each constraint
    searches: Searches
    roles: Roles
    evidence: Evidence
    archive: Points  # graded by the largest violation

    def ticked(self) -> "State":
        """Each stage that draws random numbers ends so."""
        return self._replace(key=self.key.next())

    def offered(self, points: Points) -> "State":
        """With `points` offered to the archive."""
        archive = update_archive(self.archive, by_violation(points))
        return self._replace(evidence=self.evidence.after(best_of(self.archive), best_of(archive)), archive=archive)
