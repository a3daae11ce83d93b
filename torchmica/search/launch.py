"""Starting the searches, starting them again, and changing their number."""

import torch
from torch import Tensor

from ..base.points import Points, take
from ..base.records import apply, choose
from ..model.task import Task
from .review import Evidence, Roles
from .solvers.searches import Searches
from .starts import Starts

RESTORE_AFTER = 16  # independent searches that must fail before one minimises the violation alone
LEADING_AGE = 2**30  # added to the leader's age, so that it is always kept


def first_searches(task: Task, countries: Points, reach: Tensor, count: int) -> tuple[Searches, Roles]:
    """`count` searches, from the user's points and then from the best countries, which were drawn with `reach`."""
    order = countries.order()
    order = order.gather(1, (order >= task.x0.shape[1]).long().argsort(dim=1, stable=True))
    index = order.index_select(1, torch.arange(count, device=order.device) % order.shape[1])
    no, fallback = torch.zeros_like(index, dtype=torch.bool), take(countries.x.flip(1), index)
    searches = Searches.start(task, take(countries.x, index), fallback, take(reach, index), no)
    return apply(torch.clone, searches), apply(torch.clone, Roles(idle=no, independent=~no, leading=no, blocked=no))


def launch(
    task: Task, searches: Searches, roles: Roles, evidence: Evidence, best: Points, starts: Starts, free: Tensor
) -> tuple[Searches, Roles, Evidence]:
    """Start the `free` searches [runs, searches] again. One takes up a `best` point that nobody has polished."""
    wanted = ~evidence.claimed & ~roles.leading.any(1, keepdim=True)
    claims = free & (free.cumsum(1) == 1) & wanted & (best.feasible | (evidence.tried >= RESTORE_AFTER))
    # Logarithms and roots want every variable to be positive, which few random points are.
    is_mirrored = (torch.arange(free.shape[1], device=free.device) % 2 == 0) & ~best.f.isfinite()
    x = torch.where(is_mirrored[..., None], task.confine(starts.x.abs()), starts.x)
    x = torch.where(claims[..., None], best.x, x)
    searches = choose(free, Searches.start(task, x, starts.random, starts.reach, claims & ~best.feasible), searches)
    roles = Roles(
        idle=roles.idle & ~free,
        independent=torch.where(free, starts.independent & ~claims, roles.independent),
        leading=roles.leading | claims,
        blocked=roles.blocked & ~free,
    )
    return searches, roles, evidence._replace(claimed=evidence.claimed | claims.any(1, keepdim=True))


def regroup(searches: Searches, roles: Roles, count: int) -> tuple[Searches, Roles]:
    """Make `count` searches of them. The leading one and the oldest go on; new ones start idle."""
    have = roles.idle.shape[1]
    worth = torch.where(roles.idle, -1, searches.age + LEADING_AGE * roles.leading)
    place = torch.arange(count, device=worth.device)
    index = worth.argsort(dim=1, descending=True, stable=True).index_select(1, place.clamp(max=have - 1))

    def keep(tensor: Tensor) -> Tensor:
        return tensor.take_along_dim(index[(..., *[None] * (tensor.ndim - 2))], dim=1)

    roles = apply(lambda mask: keep(mask) & (place < have), roles)
    return apply(keep, searches), roles._replace(idle=roles.idle | (place >= have))
