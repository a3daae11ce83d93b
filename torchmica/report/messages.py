"""The message of a result: what happened, and on a failure what to try."""

import math
from typing import Any

from numpy.typing import NDArray

from ..base.status import Status

Array = NDArray[Any]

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


def explain(
    status: Array, fun: Array, violations: Array, feasibles: Array, values: Array, violated: Array, info: dict[str, Any]
) -> list[str]:
    """One message for each instance, from its best point, whose constraints have the `values` [instances, m]."""
    messages = []
    columns = zip(*[part.tolist() for part in (status, fun, violations, feasibles)], strict=True)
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
            names = name_rows(info["constraints"], values[instance].tolist(), violated[instance].tolist())
            message = (
                f"No feasible point found; {stop}. The least violation is {violation:.3g}{names and ', in '}{names}. "
                "Check whether the constraints conflict (g <= 0, h = 0), or try more runs, higher limits, "
                "wider bounds or a looser eq_tol."
            )
        messages.append(message)
    return messages


def name_rows(names: list[str], values: list[float], mask: list[bool], with_values: bool = True) -> str:
    """The first few constraints in `mask` [m]; with their values, the largest first."""
    rows = [(name, value) for name, value, chosen in zip(names, values, mask, strict=True) if chosen]
    if with_values:
        rows.sort(key=lambda row: -abs(row[1]))
    shown = [f"{name} = {value:.3g}" if with_values else name for name, value in rows[:8]]
    return ", ".join(shown) + (f" and {len(rows) - 8} more" if len(rows) > 8 else "")
