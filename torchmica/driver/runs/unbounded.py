"""Whether a problem is unbounded.

A point that is far out proves nothing: a flat variable may have drifted there, or f may be nearing a finite infimum.
So such a point only leads to a few probes along its ray, which show whether f keeps falling.
"""

import torch
from torch import Tensor

from ...base.points import Points
from ...model.task import Task
from ...model.tasks import GOLDEN

ABYSS_POWER = 0.75  # f has run off to minus infinity at this power of the largest number
LARGE = 1e-9  # a variable beyond this share of the horizon may be running off too, but more slowly
STEP = 2.0**16  # between the probes on a ray; a power of 2 adds no rounding
RAY = (STEP**-2, STEP**-1, STEP, STEP**2)
PROBES = 2 + 2 * len(RAY)
STEADY = 0.99  # each step must gain this share of what the last one did. A logarithm gains the same at each.
LEVEL = 1e-3  # the share of a constraint's slack by which it may change, and still count as constant
NOISE_ROUNDINGS = 100
NEEDED = 1e-6  # the share of the gain that must be due to the variables beyond the horizon


def is_in_abyss(archive: Points) -> Tensor:
    """A mask [runs] of the runs whose f is so low that no probe is needed."""
    is_low: Tensor = archive.f[:, 0] < -(torch.finfo(archive.f.dtype).max ** ABYSS_POWER)
    return is_low & archive.feasible[:, 0]


def far_slots(task: Task, archive: Points, far: Tensor) -> Tensor:
    """A mask [runs, slots] of the points that lie beyond `far` [runs, n], in the runs that have a feasible one."""
    size = archive.x.abs()
    # Rounding alone breaks an equality long before the horizon.
    rounded = archive.violation <= torch.finfo(size.dtype).eps ** 0.5 * size.amax(-1)
    counts: Tensor = archive.feasible | (rounded & (task.model.n_eq > 0))
    return counts & (size > far[:, None]).any(-1) & archive.feasible[:, :1]


def probes(task: Task, archive: Points, far: Tensor) -> Tensor:
    """Points [runs, PROBES, n] about each run's first far one.

    They are that point, one beside it, a ray in its variables that are `far`, and a ray in all that are large.
    """
    x = archive.take(far_slots(task, archive, far).long().argmax(1, keepdim=True)).x
    is_far, is_large = x.abs() > far[:, None], x.abs() > LARGE * far[:, None]
    uneven = 1 - (1 + torch.arange(task.n, device=x.device)) * GOLDEN % 1 / 2
    beside, along = x * uneven.to(x.dtype), x * x.new_tensor(RAY)[:, None]
    # A ray that would overflow stays at x.
    fits = along.isfinite().all(-1, keepdim=True)
    rays = [torch.where(moves & fits, along, x) for moves in (is_far, is_large)]
    return task.confine(torch.cat([x, torch.where(is_large, beside, x), *rays], dim=1))


def keeps_falling(task: Task, x: Tensor, values: Tensor) -> Tensor:
    """A mask [runs], from the `values` [runs, PROBES, 1 + m] at the `probes` `x`."""
    eps, excess = torch.finfo(values.dtype).eps, task.excess(values)
    # The point may miss a constraint only by rounding, which is tiny beside the change at the probe next to it.
    is_rounding = (excess[:, 0] <= eps**0.5 * (values[:, 1, 1:] - values[:, 0, 1:]).abs()).all(-1)

    order = torch.tensor([[2, 3, 0, 4, 5], [6, 7, 0, 8, 9]], device=values.device)  # each ray, from within
    f, violation = values[..., 0][:, order], excess.sum(-1)[:, order]
    gains, eased = -f.diff(dim=-1), -violation.diff(dim=-1)  # [runs, 2, 4]
    noise = NOISE_ROUNDINGS * eps * f[..., 2].abs()
    # Farther out, x or f may overflow, which tells nothing.
    is_void = (x == x[:, :1]).all(-1)[:, order[:, 3:]] | ~(f[..., 3:] > -torch.inf)
    is_steady = gains[..., 1:] >= STEADY * gains[..., :-1]
    falls = (gains[..., 1] > noise) & is_steady[..., 0] & (is_steady[..., 1:] | is_void).all(-1)

    # With t >= -log(x), the objective t stays small. It is then the constraint that gains as a logarithm does.
    inner, outer = eased[..., 0], eased[..., 1]
    yields = (outer > noise) & (outer >= STEADY * inner) & (inner >= STEADY * outer) & (gains[..., 2] >= 0)

    # A large variable may be held by a constraint, while the far ones have only drifted.
    is_needed = (gains[:, 0, 1] > NEEDED * gains[:, 1, 1]) | (eased[:, 0, 1] > 0)
    # A constraint that hardly changes within, and is broken farther out, is a cap with a large constant.
    g = values[..., 1 : 1 + task.model.n_ineq][:, order]
    is_level = (g[:, :, 1] - g[:, :, 0]).abs() < -LEVEL * g[:, :, 0]
    is_capped = (is_level & (g[:, :, 4] > 0)).any(-1)
    by_far, by_large = ((falls | yields) & ~is_capped).unbind(1)
    verdict: Tensor = is_rounding & (by_far | (by_large & is_needed))
    return verdict
