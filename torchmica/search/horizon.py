"""Where an open side counts as infinity."""

import torch
from torch import Tensor

from ..model.task import Task

HORIZON, BEYOND_GIVEN = 1e15, 1e3  # at this size, or so many times beyond the bounds and starting points given


def horizon_of(task: Task) -> Tensor:
    """The size [runs, n] beyond which a variable may be running off."""
    given = torch.cat([task.low, task.high, task.x0], dim=1).nan_to_num(0.0, 0.0, 0.0).abs().amax(1)
    return (BEYOND_GIVEN * given).clamp(min=HORIZON)
