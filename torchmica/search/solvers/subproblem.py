"""The SQP's subproblem: the model as a quadratic programme free of units, and what its solution says."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...model.task import Task
from .linearisation import Linearisation, largest
from .qp import Programme, Solution, solve_qp

ACCURACY = 1e-8  # of a step, as a share of the trust region
FLAT_ROW = 1e-6  # a row whose slope is below this share of its value counts as constant
LEAST_DISTANCE = 1e-9  # keeps the objective's scale positive at a feasible stationary point
CURVATURE_SHARE = 0.01  # of the cost of reaching feasibility that enters the objective's scale
WEIGHT_SAFETY = 1.5  # an exact merit function must charge more than the multiplier
LEAST_WEIGHT = 1e-6  # so that no violation is free


class StepBounds(NamedTuple):
    """The steps that a subproblem allows; all are [runs, searches, n]."""

    below: Tensor
    above: Tensor
    scale: Tensor  # the size of a long move


class Subproblem(NamedTuple):
    programme: Programme  # with runs and searches as one axis
    row_scale: Tensor  # [runs, searches, rows]: what the rows were divided by
    objective_scale: Tensor  # [runs, searches]: what the objective was divided by


class Direction(NamedTuple):
    step: Tensor  # [runs, searches, n]
    length: Tensor  # [runs, searches]: of the step, in units of `scale`
    multipliers: Tensor  # [runs, searches, rows]
    weights: Tensor  # [runs, searches, rows]: what a merit function must charge for violations
    penalty_share: Tensor  # [runs, searches]: the largest multiplier, as a share of the penalty
    scale: Tensor  # [runs, searches, n]
    row_scale: Tensor  # [runs, searches, rows]
    objective_scale: Tensor  # [runs, searches]
    solution: Solution

    def correction(self, error: Tensor) -> Tensor:
        """The second-order correction for the rows' `error` [runs, searches, rows]; never longer than the step."""
        error = (error / self.row_scale).nan_to_num(0.0, 0.0, 0.0)
        move = self.solution.correction(error.flatten(0, 1)).view_as(self.scale)
        return move * self.scale * (self.length / move.abs().amax(-1)).nan_to_num(0.0).clamp(max=1.0)[..., None]


def scale_model(
    model: Linearisation, hessian: Tensor, bounds: StepBounds, penalty: Tensor, last_scale: Tensor
) -> Subproblem:
    """`penalty` and the objective's `last_scale` are [runs, searches]."""
    below, above, scale = bounds.below, bounds.above, bounds.scale
    movable = above > below
    rows, gradient = model.jacobian * scale[:, :, None], model.gradient * scale
    hessian = hessian * (scale[..., None] * scale[:, :, None])
    # A row that no step can change is scaled by its value, and so neither helps nor harms.
    row_scale = torch.maximum((rows * movable[:, :, None]).abs().amax(-1), FLAT_ROW * model.c.abs())
    row_scale = torch.where(row_scale > 0, row_scale, 1.0)
    c = model.c / row_scale
    # Near a stationary point the gradient vanishes, and the cost of reaching feasibility sets the scale.
    # That cost grows with the multipliers, and they with it, so it may not exceed the last scale.
    distance = largest(c).clamp(LEAST_DISTANCE, 1.0)
    curvature = (hessian.diagonal(dim1=2, dim2=3) * movable).mean(-1)
    objective_scale = (gradient * movable).abs().amax(-1) + (CURVATURE_SHARE * distance * curvature).minimum(last_scale)
    objective_scale = torch.where(objective_scale > 0, objective_scale, 1.0)
    programme = Programme(
        hessian=hessian / objective_scale[..., None, None],
        gradient=gradient / objective_scale[..., None],
        rows=rows / row_scale[..., None],
        values=c,
        lower=below / scale,
        upper=above / scale,
        penalty=penalty[..., None],
    )
    return Subproblem(Programme(*[part.flatten(0, 1) for part in programme]), row_scale, objective_scale)


def net_multipliers(task: Task, duals: Tensor) -> Tensor:
    """The two sides of a narrow band push against each other. The side that is outweighed comes out negative."""
    if not task.model.n_eq:
        return duals
    g, above, below = duals.split([task.model.n_ineq, task.model.n_eq, task.model.n_eq], dim=-1)
    return torch.cat([g, above - below, below - above], dim=-1)


def find_direction(
    task: Task, model: Linearisation, hessian: Tensor, bounds: StepBounds, penalty: Tensor, last_scale: Tensor
) -> Direction:
    """Solve the elastic subproblem."""
    programme, row_scale, objective_scale = scale_model(model, hessian, bounds, penalty, last_scale)
    solution = solve_qp(programme, ACCURACY)
    step, price = solution.step.view_as(bounds.scale), objective_scale[..., None] / row_scale
    net = net_multipliers(task, solution.multipliers.view_as(row_scale))
    return Direction(
        step=step * bounds.scale,
        length=step.abs().amax(-1),
        multipliers=net.clamp(min=0.0) * price,
        weights=torch.minimum(WEIGHT_SAFETY * net.abs() + LEAST_WEIGHT, penalty[..., None]) * price,
        penalty_share=largest(net.abs()) / penalty,
        scale=bounds.scale,
        row_scale=row_scale,
        objective_scale=objective_scale,
        solution=solution,
    )
