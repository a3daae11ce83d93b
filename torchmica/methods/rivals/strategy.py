"""What the rivals share: a start, sizes of violation, and an evolution strategy's mutation."""

import math

import torch
from torch import Tensor

from ...base.points import Points
from ...base.rng import Key, purpose
from ...model.task import Task

SAMPLE, ADAPT, MUTATE = purpose("sample"), purpose("adapt"), purpose("mutate")


def first_points(key: Key, task: Task, count: int) -> Tensor:
    """The user's starting points, then uniform ones: [runs, count, n]."""
    return task.confine(task.with_x0(task.sample(key.uniform(SAMPLE, task.low, task.n, count).mT)))


def first_box(task: Task) -> tuple[Tensor, Tensor]:
    """Finite bounds [runs, 1, n] that hold the user's starting points."""
    corners = torch.cat([*task.box(), task.x0], dim=1)
    return corners.amin(1, keepdim=True), corners.amax(1, keepdim=True)


def measure(task: Task, x: Tensor) -> tuple[Points, Tensor]:
    """The points at `x` [runs, points, n], and each constraint's excess [runs, points, m].

    The excess is infinite at a point that has any value which is not finite.
    """
    x = task.confine(x)
    values = task.values(x)
    excess = task.excess(values)
    points = task.grade(x, values, excess)
    return points, torch.where(points.f[..., None] < torch.inf, excess, torch.inf)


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


def adapt(key: Key, sigma: Tensor, rate: float = 1.0) -> Tensor:
    """Schwefel's log-normal update of the step sizes [runs, points, n]."""
    _, count, n = sigma.shape
    noise = key.normal(ADAPT, sigma, n + 1, count).mT
    common, own = rate / math.sqrt(2 * n), rate / math.sqrt(2 * math.sqrt(n))
    return sigma * (common * noise[..., :1] + own * noise[..., 1:]).exp()


def mutate(key: Key, x: Tensor, sigma: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """A normal step from `x` [runs, points, n], as if redrawn until it stays within the bounds."""
    limits = torch.finfo(x.dtype)
    scale = math.sqrt(2) * sigma.clamp(limits.tiny**0.5, limits.max**0.5)  # no 0/0 or inf/inf at a bound
    draws = key.uniform(MUTATE, x, x.shape[2], x.shape[1]).mT
    level = torch.lerp(((low - x) / scale).erf(), ((high - x) / scale).erf(), draws)
    return (x + scale * level.clamp(limits.eps - 1, 1 - limits.eps).erfinv()).clamp(low, high)
