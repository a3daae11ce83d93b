"""The paper's local search on the imperialists: formulas (12) to (14)."""

import torch
from torch import Tensor

from ..base.points import Points, first_best
from ..base.records import choose
from ..base.system.compiler import stored
from ..model.task import Task
from .counting import CountingTask
from .empires import Empires

LADDER_RUNGS, RUNG_RATIO = 8, 10.0  # lengths tried at once, from the box's width down
ZOOMS, ZOOM_PARTS = 2, 3  # each zoom divides the gaps beside the best length into so many parts
ZOOM_POINTS = 2 * (ZOOM_PARTS - 1)


def search_cost(task: Task, empires: int, keep_feasible: bool) -> tuple[int, int]:
    """What the searches of so many `empires` add to `nfev` and `njev`."""
    nfev, njev = task.linearise_cost(empires)
    return nfev + empires * (LADDER_RUNGS if keep_feasible else LADDER_RUNGS + ZOOMS * ZOOM_POINTS + 1), njev


def steepest_slope(task: Task, x: Tensor, feasible: Tensor) -> Tensor:
    """The gradient [runs, empires, n] of f1 where `feasible` [runs, empires] holds, and of f2 elsewhere."""

    def weights(values: Tensor) -> Tensor:
        return torch.cat([feasible[..., None].to(values.dtype), 2 * task.excess(values) * values[..., 1:].sign()], -1)

    if task.model.gradient == "autograd":
        return task.model.pullback(x, task.params, weights)
    low, high = task.box()
    values, jacobian = task.differences(x, high - low)
    return (weights(values)[..., None] * jacobian).sum(-2)


def local_search(
    task: CountingTask, countries: Points, empires: Empires, draws: Tensor, keep_feasible: bool = False
) -> Points:
    """Move each imperialist down its gradient, to the least f1 if it is feasible and else to the least f2.

    With `keep_feasible` it takes the best rung of the ladder by the exchange rules, and so never leaves the
    feasible set. `draws` [runs, empires] shifts the ladder, so that a later cycle tries other lengths.
    With `gradient="none"` nothing moves.
    """
    if task.uncounted.model.gradient == "none":
        return countries
    task.spend(*search_cost(task.uncounted, empires.alive.shape[1], keep_feasible))
    start = countries.take(empires.imperialist)
    found = _descend(task.uncounted, start, draws, keep_feasible)
    # A collapsed empire may point at a country that now leads another, and must write what that one writes.
    empire = empires.owner.gather(1, empires.imperialist)
    leads = empires.imperialist.gather(1, empire) == empires.imperialist
    task.keep(found := choose(leads, found.take(empire), start))
    return _put(countries, empires.imperialist, found)


def _descend(task: Task, start: Points, draws: Tensor, keep_feasible: bool) -> Points:
    slope = steepest_slope(task, start.x, start.feasible).nan_to_num(0.0, 0.0, 0.0)
    direction = stored((-slope / slope.abs().amax(-1, keepdim=True)).nan_to_num(0.0))
    low, high = task.box()
    rung = torch.arange(LADDER_RUNGS, device=draws.device)
    lengths = stored((high - low).amax(-1, keepdim=True) * (1 / RUNG_RATIO) ** (rung + draws[..., None]))
    if keep_feasible:
        ladder = along(task, start, direction, lengths)
        found = _of_each(ladder, first_best(ladder.f.view_as(lengths), ladder.infeasibility.view_as(lengths)))
        return choose(found.beats(start), found, start)
    return line_minimum(task, start, direction, lengths.flip(-1))


def along(task: Task, start: Points, direction: Tensor, lengths: Tensor) -> Points:
    """The points [runs, empires * k] at `lengths` [runs, empires, k], clipped to the box."""
    return task.evaluate(stored(start.x[:, :, None] + lengths[..., None] * direction[:, :, None]).flatten(1, 2))


def line_minimum(task: Task, start: Points, direction: Tensor, ladder: Tensor) -> Points:
    """Formulas (13) and (14): the rising `ladder` [runs, empires, LADDER_RUNGS], then zooms, then a parabola.

    A tie goes to the first point tried, so an imperialist stops at the first rung that is feasible.
    """
    best, feasible = start, start.feasible[..., None]

    def measure(lengths: Tensor) -> Tensor:
        """The function that is minimised, at `lengths`; also keeps the best point."""
        nonlocal best
        points = along(task, start, direction, lengths)
        heights = torch.where(feasible, points.f.view_as(lengths), points.infeasibility.view_as(lengths))
        least, index = heights.min(-1, keepdim=True)
        gains = least[..., 0] < torch.where(start.feasible, best.f, best.infeasibility)
        best = choose(gains, _of_each(points, index), best)
        return heights

    ratio, heights = RUNG_RATIO, torch.nn.functional.pad(measure(ladder), (1, 1), value=torch.inf)
    middle, bracket = _bracket(ladder, heights)
    places = torch.arange(1 - ZOOM_PARTS, ZOOM_PARTS, device=ladder.device, dtype=ladder.dtype)
    for _ in range(ZOOMS):
        ratio = ratio ** (1 / ZOOM_PARTS)
        grid = middle * ratio**places
        before, after = measure(torch.cat([grid[..., : ZOOM_PARTS - 1], grid[..., ZOOM_PARTS:]], -1)).chunk(2, -1)
        low, centre, high = bracket.split(1, -1)
        middle, bracket = _bracket(grid, torch.cat([low, before, centre, after, high], dim=-1))
    measure(middle * parabola_minimum(bracket, ratio))
    return best


def parabola_minimum(heights: Tensor, ratio: float) -> Tensor:
    """Where [..., 1] the parabola through `heights` [..., 3] at 1 / ratio, 1 and `ratio` is least; else 1."""
    low, centre, high = heights.split(1, -1)
    left, right = (low - centre) * (ratio - 1), (high - centre) * (1 - 1 / ratio)
    shift: Tensor = 0.5 * (left * (ratio - 1) - right * (1 - 1 / ratio)) / (left + right)
    return (shift.nan_to_num(0.0, 0.0, 0.0) + 1).clamp(1 / ratio, ratio)


def _bracket(lengths: Tensor, heights: Tensor) -> tuple[Tensor, Tensor]:
    """The best of `lengths` [..., k], and the three heights about it; `heights` has one more at each end."""
    index = heights[..., 1:-1].argmin(-1, keepdim=True)
    return lengths.gather(-1, index), heights.gather(-1, index + torch.arange(3, device=index.device))


def _of_each(points: Points, index: Tensor) -> Points:
    """From each empire's part of `points`, the one at `index` [runs, empires, 1]."""
    empires = index.shape[1]
    return points.take(points.f.shape[1] // empires * torch.arange(empires, device=index.device) + index[..., 0])


def _put(countries: Points, index: Tensor, new: Points) -> Points:
    return Points(
        x=countries.x.mT.scatter(2, index[:, None].expand(-1, new.x.shape[2], -1), new.x.mT).mT,
        f=countries.f.scatter(1, index, new.f),
        infeasibility=countries.infeasibility.scatter(1, index, new.infeasibility),
        violation=countries.violation.scatter(1, index, new.violation),
    )
