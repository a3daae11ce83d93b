"""Whether a solve that may use a GPU is sooner on the CPU, and where its results then belong."""

import torch

from ..methods.default.mica_sqp import MicaSqp
from ..methods.staged import StagedMethod
from ..model.calling.errors import complains_of_cpu
from ..model.statement.constraints import Linear
from ..model.task import Task
from ..model.tasks import trial_points

# Numbers in the footprint of all runs. Up to here the core is estimated to be done before the tensor engine has
# launched its kernels, of which the default method has many more; docs/devices.md has the sums.
SMALL_BY_DEFAULT, SMALL_AS_PUBLISHED = 2**28, 2**23


def is_sooner_on_cpu(method: StagedMethod, task: Task, runs: int) -> bool:
    """Judge by the size of the work. A clock is not read, since the choice changes the rounding."""
    is_default, model = isinstance(method, MicaSqp), task.model
    if model.by_point or not model.takes_tensors or (is_default and model.is_sparse):
        return True
    return runs * len(task.low) * method.footprint(task) <= (SMALL_BY_DEFAULT if is_default else SMALL_AS_PUBLISHED)


def holds_cpu_tensors(task: Task, device: torch.device) -> bool:
    """Whether functions that work on the CPU refuse a point on `device`. It costs one evaluation."""
    if task.model.workers.go_by_point:  # which give them tensors on the CPU in any case
        return False
    x = task.confine(trial_points(task).mean(1))[0, 0]
    inputs = [x] if task.params is None else [x, task.params[0]]
    try:
        for call in task.model.calls:
            if not (call.takes_arrays or isinstance(call.function, Linear)):
                call.one(*[part.to(device) for part in inputs])
    except (RuntimeError, TypeError) as error:
        return complains_of_cpu(error)
    return False
