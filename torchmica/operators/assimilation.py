"""Colonies move towards their imperialist: formulas (8) to (11).

The paper draws each move in two dimensions. Here it lies in a random plane through the
segment from colony to imperialist. Imperialists stay where they are.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.points import Points, pick, take
from ..base.rng import KeyStream, purpose
from ..base.system.compiler import stored
from .empires import Empires

MOVE, PLANE = purpose("assimilation"), purpose("plane")
LEAST_NORMAL = 1e-12  # squared; draws that lie along the segment span no plane


class Draws(NamedTuple):
    """Uniform on (0, 1)."""

    angle: Tensor  # [runs, countries]
    length: Tensor  # [runs, countries]
    partner: Tensor  # [runs, countries]
    plane: Tensor  # [runs, countries, n]

    @staticmethod
    def make(key: KeyStream, x: Tensor) -> "Draws":
        """For countries at `x` [runs, countries, n]."""
        countries, n = x.shape[1:]
        angle, length, partner = key.uniform(3, countries, use=MOVE).unbind(1)
        return Draws(angle, length, partner, key.uniform(n, countries, use=PLANE).mT)


def deviate(segment: Tensor, angle: Tensor, share: Tensor, plane: Tensor) -> Tensor:
    """`share` of `segment` [runs, countries, n], turned by `angle` in the plane that the draws span with it."""
    along = stored(share * angle.cos())[..., None]
    if segment.shape[-1] == 1:
        return along * segment
    tiny = torch.finfo(segment.dtype).tiny
    noise = plane - 0.5
    square = segment.square().sum(-1, keepdim=True)
    overlap = (noise * segment).sum(-1, keepdim=True)
    parallel = overlap / square.clamp(min=tiny)
    normal_square = noise.square().sum(-1, keepdim=True) - parallel * overlap
    across = stored((share * angle.sin())[..., None] * (square / normal_square.clamp(min=LEAST_NORMAL)).sqrt())
    return stored(along - across * parallel) * segment + across * noise


def assimilate(countries: Points, empires: Empires, best: Points, draws: Draws, phi: float, tau: float) -> Tensor:
    """MICA's three cases. `best` [runs, 1] is the archive's best point."""
    _check(draws)
    x, feasible, leader = countries.x, countries.feasible, empires.leader()
    imperialist, led_feasibly = take(x, leader), stored(feasible.gather(1, leader))
    both, neither = feasible & led_feasibly, ~(feasible | led_feasibly)

    # Case 1, both feasible: a point of the disc whose diameter is the segment, (9) and (10).
    # Case 3, one feasible: from that one towards the other, (11).
    angle = (2 * draws.angle - 1) * torch.where(both, math.pi, torch.full_like(draws.angle, phi))
    share = draws.length * torch.where(both, angle.cos(), tau)
    step = deviate(imperialist - x, angle, torch.where(feasible, share, -share), draws.plane)
    moved = torch.where(feasible[..., None], x, imperialist) + step

    # Case 2, neither feasible: the barycentre with a feasible country.
    stand_in = torch.where(best.feasible[..., None], best.x, take(x, countries.best()))
    partner = torch.where(feasible.any(1)[:, None, None], take(x, pick(feasible, draws.partner)), stand_in)
    barycentre = (x + imperialist + partner) / 3
    return torch.where(stored(neither & empires.is_colony())[..., None], barycentre, moved)


def assimilate_originally(x: Tensor, empires: Empires, draws: Draws, beta: float, gamma: float) -> Tensor:
    """The original ICA's move, formula (8): U(0, beta d) towards the imperialist, up to `gamma` off course."""
    _check(draws)
    segment = take(x, empires.leader()) - x
    return x + deviate(segment, gamma * (2 * draws.angle - 1), beta * draws.length, draws.plane)


def _check(draws: object) -> None:
    if not isinstance(draws, Draws):
        raise TypeError(f"an assimilation's draws must be Draws.make(key, x), but got a {type(draws).__name__}")
