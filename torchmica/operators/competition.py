"""Imperialistic competition and collapse: formulas (15) to (18)."""

import torch
from torch import Tensor

from ..base.points import Points, pick
from ..base.system.compiler import stored
from .empires import Empires, power


def compete(countries: Points, empires: Empires, draws: Tensor, sigma: float, weakest: bool = False) -> Empires:
    """One random colony changes hands; with `weakest`, one of the weakest empire's, as in the original ICA.

    `draws` [runs, empires + 1] holds the vector V of formula (17), then the draw of the colony.
    """
    if draws.shape[1:] != (empires.alive.shape[1] + 1,):
        raise ValueError(f"compete needs draws of shape [runs, empires + 1], but got {list(draws.shape)}")
    owner, alive, colony, cost = empires.owner, empires.alive, empires.is_colony(), countries.cost()
    label = torch.arange(alive.shape[1], device=owner.device)
    # Masked sums, since a floating scatter_add is not repeatable on CUDA.
    member = stored(torch.where(colony, owner, -1).to(cost.dtype))[:, None] == label[:, None].to(cost.dtype)
    size = torch.zeros_like(empires.imperialist).scatter_add(1, owner, colony.long())
    mean = torch.where(member, cost[:, None], 0.0).sum(-1) / size.clamp(min=1)
    total = cost.gather(1, empires.imperialist) + sigma * mean  # (15)
    winner = torch.where(alive, power(total, alive) - draws[:, :-1], -torch.inf).argmax(1, keepdim=True)  # (18)

    if weakest:
        colony = colony & (owner == torch.where(size > 0, total, -torch.inf).argmax(1, keepdim=True))
    contested = pick(colony, draws[:, -1:])
    size = size + (label == winner).long() - (label == owner.gather(1, contested)).long()
    owner = owner.scatter(1, contested, winner)

    # An empire with no colony collapses, and its imperialist joins the winner.
    alive = alive & (size > 0)
    return Empires(torch.where(alive.gather(1, owner), owner, winner), empires.imperialist, alive)
