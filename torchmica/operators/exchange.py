"""Exchanging the positions of imperialist and colony."""

import torch
from torch import Tensor

from ..base.points import Points
from .empires import Empires


def exchange(countries: Points, empires: Empires) -> Empires:
    """Each empire's best member becomes its imperialist; on a tie the imperialist stays."""
    owner, size = empires.owner, countries.f.shape[1]

    def least(value: Tensor, start: Tensor) -> Tensor:
        """The least `value` [runs, countries] in each empire. Unlike a sum, it is exact in any order."""
        return start.scatter_reduce(1, owner, value, "amin")

    unset = torch.full_like(empires.imperialist, torch.inf, dtype=countries.f.dtype)
    leading = countries.infeasibility == least(countries.infeasibility, unset).gather(1, owner)
    f = torch.where(leading, countries.f, torch.inf)
    leading = leading & (f == least(f, unset).gather(1, owner))
    index = torch.arange(size, dtype=f.dtype, device=f.device)  # as MPS cannot reduce int64 so
    challenger = least(torch.where(leading, index, torch.inf), unset).clamp(max=size - 1).long()
    stays = leading.gather(1, empires.imperialist) | ~empires.alive
    return Empires(owner, torch.where(stays, empires.imperialist, challenger), empires.alive)
