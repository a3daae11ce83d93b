"""The SQP's subproblem, and what its solution says about the search."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..task import Task
from .model import Leeway, Model, largest, net, programme
from .qp import Solution, solve_qp

ACCURACY = 1e-8


class Direction(NamedTuple):
    step: Tensor  # [runs, searches, n]
    stride: Tensor  # [runs, searches]: the step's length, in units of `scale`
    multipliers: Tensor  # [runs, searches, rows]
    weights: Tensor  # [runs, searches, rows]: what a merit function must charge for violations
    strain: Tensor  # [runs, searches]: the largest multiplier, as a share of the penalty
    scale: Tensor  # [runs, searches, n]
    length: Tensor  # [runs, searches, rows]: what the rows were divided by
    height: Tensor  # [runs, searches, 1]: what the objective was divided by
    solution: Solution

    def bend(self, error: Tensor) -> Tensor:
        """The second-order correction for the rows' `error` [runs, searches, rows]; never longer than the step."""
        error = (error / self.length).nan_to_num(0.0, 0.0, 0.0)
        move = self.solution.correction(error.flatten(0, 1)).view_as(self.scale)
        return move * self.scale * (self.stride / move.abs().amax(-1)).nan_to_num(0.0).clamp(max=1.0)[..., None]


def find_direction(
    task: Task, model: Model, hessian: Tensor, leeway: Leeway, penalty: Tensor, height: Tensor
) -> Direction:
    """Solve the elastic subproblem."""
    (qp, length, height), scale = programme(model, hessian, leeway, penalty, height), leeway.scale
    solution = solve_qp(qp, ACCURACY, task.functions.clock.overdue)
    step, price = solution.step.view_as(scale), height / length
    duals, force = net(task, solution.multipliers.view_as(length))
    weights = torch.minimum(1.5 * force + 1e-6, penalty[..., None]) * price
    strain = largest(force) / penalty
    return Direction(step * scale, step.abs().amax(-1), duals * price, weights, strain, scale, length, height, solution)
