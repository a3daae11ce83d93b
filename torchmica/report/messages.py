"""The message of a result: what happened, and on a failure what to try."""

import math
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..base.points import Points
from ..base.status import Status

if TYPE_CHECKING:
    from ..result import Constraints

STOPS = {
    Status.CONVERGED: "further search found nothing better",
    Status.TARGET: "the target was reached",
    Status.MAX_CYCLES: "the limit on cycles (max_cycles) was reached",
    Status.MAX_EVALS: "the limit on evaluations (max_evals) was reached",
    Status.MAX_TIME: "the time limit (max_time) was reached",
    Status.CALLBACK: "the callback stopped the solve",
    Status.INTERRUPTED: "the solve was interrupted",
    Status.ERROR: "an exception ended the solve",
    Status.INFEASIBLE: "further search came no closer",
    Status.NOT_FINITE: "further search found none either",
}


def explain(status: Tensor, best: Points, constraints: "Constraints", info: dict[str, Any]) -> list[str]:
    """One message for each instance."""
    messages = []
    columns = zip(
        status.tolist(), *[part[:, 0].tolist() for part in (best.f, best.violation, best.feasible)], strict=True
    )
    for instance, (code, f, violation, feasible) in enumerate(columns):
        stop = STOPS.get(code)
        if code == Status.UNBOUNDED:
            message = (
                "The problem looks unbounded: feasible points keep improving as x runs off to infinity. "
                "Add bounds, or check for a missing constraint or a wrong sign."
            )
        elif feasible:
            missed = info["target"] is not None and code != Status.TARGET
            message = f"Found a feasible point{', short of the target' * missed}; {stop}."
        elif not math.isfinite(f):
            message = (
                f"No finite point found: the objective or a constraint was NaN or infinite at every point tried; "
                f"{stop}. Check the functions, narrow the bounds to where they are defined, or give an x0."
            )
        else:
            names = name_rows(info["constraints"], constraints.values[instance], constraints.violated[instance])
            message = (
                f"No feasible point found; {stop}. The least violation is {violation:.3g}{names and ', in '}{names}. "
                "Check whether the constraints conflict (g <= 0, h = 0), or try more runs, higher limits, "
                "wider bounds or a looser eq_tol."
            )
        messages.append(message)
    return messages


def name_rows(names: list[str], values: Tensor, mask: Tensor, with_values: bool = True) -> str:
    """The first few constraints in `mask` [m]; with their values, the largest first."""
    rows = [(names[row], values[row].item()) for row in mask.nonzero()[:, 0].tolist()]
    if with_values:
        rows.sort(key=lambda row: -abs(row[1]))
    shown = [f"{name} = {value:.3g}" if with_values else name for name, value in rows[:8]]
    return ", ".join(shown) + (f" and {len(rows) - 8} more" if len(rows) > 8 else "")
