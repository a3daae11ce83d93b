"""Whether a CUDA graph may stand in for the functions. It replays their kernels, and drops all else that they do."""

import torch

from ..tape.effects import no_collection, watching
from .definition import Definition
from .frame import trial_points
from .kinds import reach_of_all
from .probe import Probed


def with_effects(problem: Definition, probed: Probed) -> Probed:
    """Watch two calls at one point."""
    task = probed.task
    x, params = trial_points(task)[:, :1], None if task.params is None else task.params[:1]
    with no_collection(), watching(reach_of_all(problem.statements)) as effects:
        first, second = (task.functions.values(x, params).nan_to_num() for _ in range(2))
    if not torch.allclose(first, second, rtol=torch.finfo(x.dtype).eps ** 0.5, atol=0):  # atomic sums vary in rounding
        effects.append("random numbers")
    return probed._replace(effect=effects[0] if effects else "", nfev=probed.nfev + 2)
