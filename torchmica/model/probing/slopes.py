"""Whether autograd's derivatives can be trusted."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.names import first_line
from ..calling.errors import complains_of_inference_mode, is_deliberate
from ..task import Task
from ..tasks import TRIAL_REACH

CENTRAL_POWER, LONGER = 0.33, 4  # a central difference steps by eps to this power, and a second one 4 times as far
# A slope may miss by these multiples of its size, of the gap between the two differences, and of the value's rounding.
SLOPE_SLACK, DISAGREEMENT_SLACK, ROUNDING_SLACK = 1e-3, 20, 100
WRONG_POINTS = 2  # a slope must miss at so many points, since one may lie on a kink
LENGTHS = (1, -1, LONGER, -LONGER)


class AutogradCheck(NamedTuple):
    flaw: str = ""  # what is wrong, if anything
    nfev: int = 0  # what the check has cost
    njev: int = 0
    needs_functional: bool = False  # the functions hold tensors that only `torch.func` can differentiate through


def check_autograd(task: Task, x: Tensor, may_hide_slopes: bool) -> AutogradCheck:
    """Try the derivatives at `x` [1, points, n]. Functions that `may_hide_slopes` may have detached a term."""
    count, params = x.shape[1], None if task.params is None else task.params[:1]
    try:
        values, jacobian = task.model.jacobian(x, params)
    except Exception as error:
        if is_deliberate(error):
            raise
        return AutogradCheck(
            f"autograd failed ({first_line(error)})", needs_functional=complains_of_inference_mode(error)
        )
    clean = AutogradCheck(nfev=count, njev=count)
    if not may_hide_slopes and not np.isnan(jacobian.numpy()).any():  # the usual case on a tape, made quick
        return clean
    low, high = (side[:1] for side in task.box(TRIAL_REACH))
    free = (high > low) & ~task.is_integer[:1]
    jacobian = torch.where(free[:, :, None], jacobian, 0.0)
    sound = values.isfinite().all(-1, keepdim=True)
    if (sound & jacobian.isnan().any(-1)).any():
        return clean._replace(flaw="autograd gives NaN where the functions are finite")
    if not may_hide_slopes:
        return clean
    room = torch.where(free, torch.minimum(x - low, high - x), 0.0)
    wrong = (sound & _misses_slope(task, x, room, values, jacobian))[0].sum(0) >= WRONG_POINTS
    name = ("fun", *task.model.names)[int(wrong.int().argmax())]
    flaw = f"autograd misses part of the slope of {name}" if wrong.any() else ""
    return clean._replace(flaw=flaw, nfev=(1 + len(LENGTHS)) * count)


def _misses_slope(task: Task, x: Tensor, room: Tensor, values: Tensor, jacobian: Tensor) -> Tensor:
    """A mask [1, points, 1 + m]. A detached term is silent, so compare with central differences of two lengths.

    Where those two disagree, the function is noisy or has a kink, and they prove nothing.
    """
    eps, params = torch.finfo(x.dtype).eps, None if task.params is None else task.params[:1]
    direction = room * eps**CENTRAL_POWER
    moved = [x + length * direction for length in LENGTHS]
    near, near_back, far, far_back = task.model.values(torch.cat(moved, 1), params).split(x.shape[1], 1)
    short: Tensor = (near - near_back) / 2
    long = (far - far_back) / (2 * LONGER)
    predicted = (jacobian * ((moved[0] - moved[1]) / 2)[:, :, None]).sum(-1)
    size = (jacobian * direction[:, :, None]).abs().sum(-1) + short.abs()
    noise: Tensor = SLOPE_SLACK * size + DISAGREEMENT_SLACK * (short - long).abs() + ROUNDING_SLACK * eps * values.abs()
    missed: Tensor = (short - predicted).abs() > noise
    return missed
