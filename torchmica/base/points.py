"""Evaluated points, and the one order in which all methods rank them."""

from typing import NamedTuple

import torch
from torch import Tensor

from .records import apply, choose
from .system.compiler import stored


class Points(NamedTuple):
    """Evaluated points of all runs, as a `Method` gets them from `task.evaluate`.

    Attributes:
        x: Their places.
        f, infeasibility, violation: All three are infinite at a point that has any NaN or infinite value.

    >>> f, infeasibility = torch.tensor([[1.0, 3.0, 2.0]]), torch.tensor([[0.25, 0.0, 0.0]])
    >>> Points(torch.zeros(1, 3, 2), f, infeasibility, infeasibility.sqrt()).order().tolist()
    [[2, 1, 0]]
    """

    x: Tensor  # [runs, points, n]
    f: Tensor  # [runs, points]: the paper's f1
    infeasibility: Tensor  # [runs, points]: what infeasible points are ranked by, and 0 if feasible; the paper's f2
    violation: Tensor  # [runs, points]: the largest of g and |h|, at least 0

    @property
    def feasible(self) -> Tensor:
        return self.infeasibility == 0

    def take(self, index: Tensor) -> "Points":
        """The points at `index` [runs, k]."""
        if index.ndim != 2:
            raise ValueError(f"Points.take needs an index of shape [runs, k], but got {list(index.shape)}")
        return apply(lambda part: take(part, index) if part.ndim == 3 else part.gather(1, index), self)

    def where(self, mask: Tensor, other: "Points") -> "Points":
        """These points where `mask` [runs, points] holds, and the `other` ones elsewhere."""
        if mask.ndim != 2:
            raise ValueError(f"Points.where needs a mask of shape [runs, points], but got {list(mask.shape)}")
        return choose(mask, self, other)

    def join(self, other: "Points") -> "Points":
        """These points, and then the `other` ones."""
        return apply(lambda ours, theirs: torch.cat([ours, theirs], dim=1), self, other)

    def withdrawn(self, mask: Tensor) -> "Points":
        """A copy in which the points in `mask` [runs, points] lose to any other, as if they were not finite."""
        f, infeasibility = self.f.masked_fill(mask, torch.inf), self.infeasibility.masked_fill(mask, torch.inf)
        return self._replace(f=f, infeasibility=infeasibility)

    def beats(self, other: "Points") -> Tensor:
        """The exchange rules: feasible points first, by f1; then the others, by f2."""
        return (self.infeasibility < other.infeasibility) | (
            (self.infeasibility == other.infeasibility) & (self.f < other.f)
        )

    def best(self) -> Tensor:
        """The index [runs, 1] of each run's first best point."""
        return first_best(self.f, self.infeasibility)

    def order(self) -> Tensor:
        """Indices [runs, points] from best to worst."""
        by_f = self.f.argsort(dim=1, stable=True)
        return by_f.gather(1, self.infeasibility.gather(1, by_f).argsort(dim=1, stable=True))

    def cost(self) -> Tensor:
        """Formula (5) as one number [runs, points]: infeasible costs lie above the worst feasible one."""
        worst = torch.where(self.feasible, self.f, -torch.inf).amax(1, keepdim=True).nan_to_num(neginf=0.0)
        limit = torch.finfo(self.f.dtype).max ** 0.5  # sums of costs must not overflow
        return stored(torch.where(self.feasible, self.f, worst + self.infeasibility).clamp(-limit, limit))


def first_best(f: Tensor, f2: Tensor) -> Tensor:
    """The index [..., 1] of the least f among the points [..., points] with the least f2."""
    return torch.where(f2 == f2.amin(-1, keepdim=True), f, torch.inf).argmin(-1, keepdim=True)


def take(x: Tensor, index: Tensor) -> Tensor:
    """Rows `index` [runs, k] of `x` [runs, points, n], with the points axis last in memory."""
    return stored(x.mT.gather(2, stored(index)[:, None].expand(-1, x.shape[2], -1))).mT


def pick(mask: Tensor, draws: Tensor) -> Tensor:
    """For each draw [runs, k], a uniformly chosen index at which `mask` [runs, points] holds (else 0)."""
    rank = mask.cumsum(1)
    index = torch.arange(mask.shape[1], device=mask.device).expand_as(rank)
    table = rank.new_zeros(mask.shape[0], mask.shape[1] + 1).scatter(1, rank * mask, index * mask)
    count = rank[:, -1:]
    return table.gather(1, torch.minimum((draws * count).long() + 1, count))
