"""The default method's own rule for stopping a run."""

import torch
from torch import Tensor

from ..base.points import Points
from .review import Evidence, Roles

# Tries and hits are multiples of the searches in the widest era, which are 64 in a small problem.
UNANIMOUS_TRIES, UNANIMOUS_SHARE = 0.5, 7 / 8  # one basin draws nearly every start
CONFIRMED_TRIES, CONFIRMED_HITS, LEAST_HITS = 2, 1 / 8, 3  # a basin as large as the best one's would have been found
CONFLICT_SHARE = 0.5  # of the searches end at one conflict; the others came before the violation settled
HOPELESS_TRIES = 8  # a feasible set can be far harder to hit than a basin
ERAS_WITHOUT_GAIN = 4  # one long era finds g02's optimum more often than not, so four seldom all fail


def has_converged(archive: Points, roles: Roles, evidence: Evidence, widest: int) -> Tensor:
    """A mask [runs]: random starts keep finding the best level, or else new empires keep failing to beat it."""
    tried, hits = evidence.tried, evidence.hits
    unanimous = (tried >= int(UNANIMOUS_TRIES * widest)) & (hits >= UNANIMOUS_SHARE * tried)
    confirmed = (tried >= CONFIRMED_TRIES * widest) & (hits >= max(LEAST_HITS, int(CONFIRMED_HITS * widest)))
    hopeless = (evidence.eras_without_gain >= 1) & (tried >= HOPELESS_TRIES * widest)
    conflicts = (hits >= int(UNANIMOUS_TRIES * widest)) & (hits >= CONFLICT_SHARE * tried)
    settled = torch.where(archive.feasible[:, :1], unanimous | confirmed, conflicts | hopeless)
    polished = evidence.claimed & ~roles.leading.any(1, keepdim=True)
    return ((settled & polished) | (evidence.eras_without_gain >= ERAS_WITHOUT_GAIN))[:, 0]
