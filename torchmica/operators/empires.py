"""The creation of initial empires: formulas (5) to (7)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.points import Points
from ..base.system.compiler import stored


class Empires(NamedTuple):
    """Empires are labels on the countries, so that a collapse changes no shape."""

    owner: Tensor  # [runs, countries]: the empire of each country
    imperialist: Tensor  # [runs, empires]: the country that leads each empire; stale once it has collapsed
    alive: Tensor  # [runs, empires]

    def leader(self) -> Tensor:
        """The index [runs, countries] of each country's imperialist."""
        return stored(self.imperialist.gather(1, self.owner))

    def is_colony(self) -> Tensor:
        """A mask [runs, countries]."""
        return self.leader() != torch.arange(self.owner.shape[1], device=self.owner.device)


class World(NamedTuple):
    """The state of MICA and ICA."""

    countries: Points
    empires: Empires


def power(cost: Tensor, alive: Tensor) -> Tensor:
    """Formulas (6) and (16): shares [runs, empires] in proportion to (greatest cost - own cost)."""
    lead = torch.where(alive, torch.where(alive, cost, -torch.inf).amax(1, keepdim=True) - cost, 0.0)
    lead = torch.where(lead.amax(1, keepdim=True) > 0, lead, alive.to(cost.dtype))
    return lead / lead.sum(1, keepdim=True)


def form_empires(countries: Points, empires: int, draws: Tensor) -> Empires:
    """The best countries lead, and share out the others by power; `draws` is [runs, countries]."""
    order = countries.order()
    imperialist, colonies = order[:, :empires], order[:, empires:]
    alive = torch.ones_like(imperialist, dtype=torch.bool)
    # Formula (7). Rounding the running total makes the counts add up; a floating cumsum does not repeat on CUDA.
    shares = power(countries.cost().gather(1, imperialist), alive)
    ends = (shares[:, None].expand(-1, empires, -1).tril().sum(-1) * colonies.shape[1]).round()
    place = draws[:, empires:].argsort(dim=1, stable=True)
    dealt = (place[:, :, None] >= ends[:, None, :-1]).sum(-1)
    own = torch.arange(empires, device=order.device).expand_as(imperialist)
    owner = torch.empty_like(order).scatter(1, order, torch.cat([own, dealt], dim=1))
    return Empires(owner, imperialist.contiguous(), alive)
