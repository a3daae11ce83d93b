"""Whether a CUDA graph may stand in for the functions. It replays their kernels, and drops all else that they do."""

import torch

from ...tape.effects import RANDOM, EffectWatch
from ..calling.kinds import reach_of_all
from ..statement.definition import Definition
from ..tasks import trial_points
from .probe import Probed


def with_effects(problem: Definition, probed: Probed) -> Probed:
    """EffectWatch two calls at one point."""
    task = probed.task
    x, params = trial_points(task)[:, :1], None if task.params is None else task.params[:1]
    watch = EffectWatch(reach_of_all(problem.statements))
    with watch.calling():
        first, second = (task.model.values(x, params).nan_to_num() for _ in range(2))
    is_steady = torch.allclose(first, second, rtol=torch.finfo(x.dtype).eps ** 0.5, atol=0)  # atomic sums vary a little
    return probed._replace(effect=watch.effect() or ("" if is_steady else RANDOM), nfev=probed.nfev + 2)
