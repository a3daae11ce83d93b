"""Methods as a user would write them. Their annotations are strings, which must not matter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch

import torchmica


@dataclass(frozen=True, kw_only=True)
class Walk(torchmica.Method):
    name = "walk"
    size: int = 7

    def init(self, task, key) -> torchmica.Points:
        return task.evaluate(task.low + (task.high - task.low) * key.uniform(self.size, task.n))

    def step(self, points, task, key):
        trials = task.evaluate(points.x + 0.05 * (task.high - task.low) * key.normal(self.size, task.n))
        return trials.where(trials.beats(points), points)


class Swarm(NamedTuple):
    x: torch.Tensor
    bests: torchmica.Points
    more: dict

    def pull(self):
        return self.bests.x - self.x


class Particles(torchmica.Method):
    """No dataclass, every kind of container, a change in place, and two evaluations in a step."""

    def __init__(self, schedule=(0.7, 1.4), squash=torch.tanh):
        self.schedule, self.squash = schedule, squash

    def init(self, task, key) -> Swarm:
        x = task.sample(key, 6)
        return Swarm(x, task.evaluate(x), {"archive": (torch.zeros_like(x), torch.zeros(task.runs, dtype=torch.long))})

    def step(self, swarm, task, key):
        (speed, age), (inertia, pull) = swarm.more["archive"], self.schedule
        speed *= inertia
        speed += pull * (key.uniform(6, task.n) * swarm.pull() + key.uniform(6, task.n) * (task.best.x - swarm.x))
        moved = task.evaluate(swarm.x + speed)
        task.evaluate(moved.x.mean(1, keepdim=True))
        return Swarm(moved.x, moved.where(moved.beats(swarm.bests), swarm.bests), {"archive": (speed, age + 1)})


class Bursts(torchmica.Method):
    """It forgets every point, evaluates none at first, and spends much more in each third step."""

    def init(self, task, key):
        return torch.zeros(task.runs)

    def step(self, age, task, key):
        for count in (3, 20) if age[0] % 3 == 2 else (3,):
            task.evaluate(task.sample(key, count))
        return age + 1


@dataclass(frozen=True, kw_only=True)
class Overshooting(torchmica.Mica):
    countries: int = 12
    empires: int = 3
    note: str = "a setting that the core has no use for"

    def assimilate(self, world, task, key):
        x = world.countries.x
        return x + 2 * key.uniform(self.countries, task.n) * (world.countries.take(world.empires.leader()).x - x)
