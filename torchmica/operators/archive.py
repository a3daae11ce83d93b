"""The external set of Steps 1 and 5: points not dominated in (f1, f2).

The front is thinned by levels of violation: a slot holds the least f1 among the points that
violate no more than its level. That needs no sort and no comparison of all pairs. Slot 0 holds
the best point, the last slot the least f1, and a point may fill several slots in a row.
"""

import torch

from ..base.points import Points
from ..base.records import apply, choose
from ..model.task import Task

SLOTS = 16
CROWDING = 6  # the power by which levels crowd towards the feasible end, where the trade-off matters


def update_archive(archive: Points | None, points: Points) -> Points:
    """The `SLOTS` points [runs, SLOTS] that stand for the front of the archive and the new `points`."""
    archive = points if archive is None else archive
    kept = archive.f.shape[1]
    f, f2 = torch.cat([archive.f, points.f], dim=1), torch.cat([archive.infeasibility, points.infeasibility], dim=1)
    near = f2.amin(1, keepdim=True)
    far = torch.where(f == f.amin(1, keepdim=True), f2, torch.inf).amin(1, keepdim=True)
    share = (torch.arange(SLOTS, device=f.device, dtype=f.dtype) / (SLOTS - 1)) ** CROWDING
    level = torch.where(share < 1, near + (far - near).nan_to_num() * share, far)

    least = torch.where(f2[:, None] <= level[..., None], f[:, None], torch.inf).amin(-1)
    index = torch.where(f[:, None] == least[..., None], f2[:, None], torch.inf).argmin(-1)
    return choose(index < kept, archive.take(index.clamp(max=kept - 1)), points.take((index - kept).clamp(min=0)))


def blank_archive(task: Task) -> Points:
    """The archive of runs that have evaluated nothing."""
    f, infeasibility, violation = (task.low.new_full((len(task.low), SLOTS), torch.inf) for _ in range(3))
    return Points(x=task.anchor().repeat(1, SLOTS, 1), f=f, infeasibility=infeasibility, violation=violation)


def best_of(archive: Points) -> Points:
    """The best feasible point [runs, 1], else the least violating one."""
    return apply(lambda part: part[:, :1], archive)
