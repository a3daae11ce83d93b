"""What the rivals share: an evolution strategy's mutation."""

import math

import torch
from torch import Tensor

from ...base.rng import KeyStream, purpose

ADAPT, MUTATE = purpose("adapt"), purpose("mutate")


def join(first: Tensor, second: Tensor) -> Tensor:
    """Both [runs, points, size] as one, with the points axis last in memory."""
    return torch.cat([first.mT, second.mT], dim=2).mT


def index_below(count: Tensor | int, draws: Tensor) -> Tensor:
    """Uniform `draws` as whole numbers in [0, count)."""
    return (draws * count).long().clamp(max=count - 1)


def places(order: Tensor) -> Tensor:
    """The inverse of the permutations `order` [..., points]."""
    return order.scatter(-1, order, torch.arange(order.shape[-1], device=order.device).expand_as(order))


def widest_step(low: Tensor, high: Tensor) -> Tensor:
    """The step size [runs, 1, n] at which a mutation spans the box."""
    return (high - low) / math.sqrt(low.shape[2])


def adapt(key: KeyStream, sigma: Tensor, rate: float = 1.0) -> Tensor:
    """Schwefel's log-normal update of the step sizes [runs, points, n]."""
    _, count, n = sigma.shape
    noise = key.normal(n + 1, count, use=ADAPT).mT
    common, own = rate / math.sqrt(2 * n), rate / math.sqrt(2 * math.sqrt(n))
    return sigma * (common * noise[..., :1] + own * noise[..., 1:]).exp()


def mutate(key: KeyStream, x: Tensor, sigma: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """A normal step from `x` [runs, points, n], as if redrawn until it stays within the bounds."""
    limits = torch.finfo(x.dtype)
    scale = math.sqrt(2) * sigma.clamp(limits.tiny**0.5, limits.max**0.5)  # no 0/0 or inf/inf at a bound
    draws = key.uniform(x.shape[2], x.shape[1], use=MUTATE).mT
    level = torch.lerp(((low - x) / scale).erf(), ((high - x) / scale).erf(), draws)
    return (x + scale * level.clamp(limits.eps - 1, 1 - limits.eps).erfinv()).clamp(low, high)
