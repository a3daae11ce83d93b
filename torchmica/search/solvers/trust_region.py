"""The SQP with a trust region in place of its line search, for functions that are called back.

An iteration evaluates one point, with its Jacobian, so all searches together need one call. If that point is no
better, the search stays, but its Hessian still learns from the slope there. Steps across a kink thereby make the
Hessian stiff in that direction alone, and the search follows the kink (Lewis and Overton, 2013).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...base.records import choose
from ...model.task import Task
from .line_search import Landing
from .linearisation import linear_model, restoration
from .searches import Searches, StepReport
from .sqp import conclude, propose

ROUNDS = 8  # points that each search evaluates in a cycle. The first is its own, since the state keeps no Jacobian.
REJECTED_RADIUS = 1 / 6  # as `RADIUS_FAILURE`, so that the next step is at most half as long
# Rescaling the whole Hessian speeds up the first iterations. Later it would undo what the kinks have taught.
RESCALED_AGE, RESCALED_AGE_PER_VARIABLE = 10, 2


class Known(NamedTuple):
    """The functions at each search's point."""

    values: Tensor  # [runs, searches, 1 + m]
    jacobian: Tensor  # [runs, searches, 1 + m, n]
    is_current: Tensor  # [runs, searches]: false if the search has yet to evaluate its point

    @staticmethod
    def nothing(task: Task, searches: Searches) -> "Known":
        jacobian = searches.x.new_zeros(*searches.age.shape, task.model.rows, task.n)
        return Known(jacobian[..., 0], jacobian, torch.zeros_like(searches.restoring))


def trust_region_step(task: Task, searches: Searches, known: Known) -> tuple[Searches, StepReport, Known]:
    """One iteration of each search whose point is `known`. The others evaluate their points."""
    x, rescales = searches.x, searches.age <= RESCALED_AGE + RESCALED_AGE_PER_VARIABLE * task.n
    proposal = propose(task, searches, known.values, known.jacobian, rescales)
    direction, merit, is_current = proposal.direction, proposal.merit, known.is_current
    trial = choose(is_current, proposal.region.land(task, direction.step[:, :, None], direction)[:, :, 0], x)
    values, jacobian = (part.contiguous() for part in task.linearise(trial, direction.scale.to(x.dtype)))

    before, after = merit.of(task, torch.stack([known.values, values], dim=2)).unbind(-1)
    moves = after - merit.noise < before
    landing = Landing(choose(moves, trial, x), choose(moves, values, known.values), moves.to(before.dtype))
    advanced, report = conclude(
        task, searches, known.values, proposal, landing, torch.zeros_like(moves), REJECTED_RADIUS
    )

    # The next update of the Hessian compares the search's point with `previous`, so the rejected one goes there.
    slopes = torch.where(proposal.free[:, :, None], jacobian, 0.0)
    teaches = proposal.smooth & ~moves & ((slopes * 0.0).sum((2, 3)) + (values * 0.0).sum(2) == 0)
    slope = restoration(linear_model(task, values, slopes), searches.restoring).lagrangian_gradient(
        advanced.multipliers
    )
    advanced = choose(teaches, advanced._replace(previous=trial, slope=slope), advanced)

    # A search that has only evaluated its point predicts nothing. As it is blocked, it measures no resolution.
    zero, is_finite = torch.zeros_like(searches.radius), (values * 0.0).sum(2) == 0
    first = StepReport(task.grade(x, values), zero + torch.inf, zero, blocked=zero == 0, ended=~is_finite)
    fresh = Known(values, jacobian, is_current=proposal.smooth | ~is_current)
    return (
        choose(is_current, advanced, searches),
        choose(is_current, report, first),
        choose(moves | ~is_current, fresh, known._replace(is_current=fresh.is_current)),
    )
