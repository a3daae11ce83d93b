"""Assimilation that keeps exploring, for the default method.

A random country is drawn a little towards an imperialist and moved along the difference of two
others. The colony takes a random subset of that point's coordinates, and keeps them only if they
are no worse. Each country carries its own rates, which survive when they succeed (Brest et al., 2006).
"""

import torch
from torch import Tensor

from ..base.points import Points, take
from ..base.rng import Key, purpose
from ..model.task import Task
from ..operators.empires import Empires

EXPLORE = purpose("explore")
PULL = 0.05  # a stronger pull converges sooner, and more often to the wrong optimum
RENEWAL, LEAST_DIFFERENCE = 0.1, 0.1  # the chance of new rates, and the least weight of a difference (Brest et al.)


def explore(task: Task, key: Key, x: Tensor, empires: Empires, rates: Tensor) -> tuple[Tensor, Tensor]:
    """Trial points [runs, countries, n], and the rates [runs, countries, 2] that made them."""
    countries, n = x.shape[1:]
    draws = key.uniform(EXPLORE, x, n + 8, countries).mT
    renew, new, others, forced, cross = draws.split([2, 2, 3, 1, n], dim=-1)
    rates = torch.where(renew < RENEWAL, new, rates)
    weight, crossover = LEAST_DIFFERENCE + (1 - LEAST_DIFFERENCE) * rates[..., :1], rates[..., 1:]

    base, first, second = (others * countries).long().clamp(max=countries - 1).unbind(-1)
    trial = torch.lerp(take(x, base), take(x, empires.leader()), PULL) + weight * (take(x, first) - take(x, second))
    # Clipping would pile countries up on the bounds; the local search reaches those anyway.
    inside = trial.clamp(task.low, task.high)
    trial = torch.where((inside == trial) | task.is_integer, inside, (x + inside) / 2)
    changes = (cross < crossover) | ((forced * n).floor() == torch.arange(n, device=x.device))
    return task.confine(torch.where(changes, trial, x)), rates


def spreads(task: Task, values: Tensor) -> Tensor:
    """The interquartile range [runs, 1, m] of each constraint over `values` [runs, points, 1 + m]."""
    residuals = task.residuals(values).nan_to_num(0.0, 0.0, 0.0).sort(dim=1)[0]
    quarter = values.shape[1] // 4
    spread = residuals[:, None, 3 * quarter] - residuals[:, None, quarter]
    spread = torch.where(spread > 0, spread, residuals.abs().amax(1, keepdim=True))
    return torch.where(spread > 0, spread, 1.0)


def grade_countries(task: Task, x: Tensor, values: Tensor, units: Tensor) -> Points:
    """Countries are ranked free of `units` [runs, 1, m], and must meet g <= 0 without `ineq_tol`."""
    band = task.tolerance * (torch.arange(units.shape[2], device=x.device) >= task.model.n_ineq)
    return task.grade(x, values, (task.residuals(values) - band).clamp(min=0.0) / units)
