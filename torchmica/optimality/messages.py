"""The message of a result: what happened, and on a failure what to try."""

import math
from collections.abc import Callable
from typing import Any

from ..base.arrays import Array
from ..base.status import Status
from .check import Checked

MOST_NAMES = 8  # of constraints in one line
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
    statuses: Array,
    best: Checked,
    began: Array,
    is_noisy: Array,
    info: dict[str, Any],
    evidence: Callable[[Array], str],
) -> list[str]:
    """One message for each instance, from its status, its `best` point, and whether any of its runs `began`.

    An instance `is_noisy` if its best point was feasible in the search, and not when it was evaluated again.
    """
    messages = []
    columns = zip(*[part.tolist() for part in (statuses, best.f, best.feasible)], strict=True)
    for instance, (code, f, feasible) in enumerate(columns):
        stop = STOPS.get(code)
        if code == Status.UNBOUNDED:
            message = (
                "The problem looks unbounded: feasible points keep improving as x runs off to infinity. "
                "Add bounds, or check for a missing constraint or a wrong sign."
            )
        elif feasible:
            missed = info["target"] is not None and code != Status.TARGET
            message = f"Found a feasible point{', short of the target' * missed}; {stop}."
            if code == Status.CONVERGED and (agreed := evidence(best.x[instance])):
                message = f"Found a feasible point; {agreed}. For more certainty, pass a larger max_evals or more runs."
        elif is_noisy[instance]:
            message = (
                f"The best point was feasible during the search, but not when it was evaluated again; {stop}. "
                "So the functions are noisy, or change between calls. Fix their random numbers, or ask the "
                "constraints for a margin and judge x by the true ones."
            )
        elif not began[instance]:
            message = f"No point was evaluated, as {stop} first."
        elif not math.isfinite(f):
            message = (
                f"No finite point found: the objective or a constraint was NaN or infinite at every point tried; "
                f"{stop}. Check the functions, narrow the bounds to where they are defined, or give an x0."
            )
        else:
            names = name_rows(info["constraints"], best.values[instance, 1:].tolist(), best.violated[instance].tolist())
            violation = best.violation[instance]
            message = (
                f"No feasible point found; {stop}. The least violation is {violation:.3g}{names and ', in '}{names}. "
                "Check whether the constraints conflict (g <= 0, h = 0), or try more runs, higher limits, "
                "wider bounds or a looser eq_tol."
            )
        messages.append(message + _skipped(info))
    return messages


def with_doubts(message: str, difference: str, solved_again: str | None) -> str:
    """The message, with word of any fast path that misled. A `difference` is one that was not put right."""
    if difference:
        return (
            f"The search was misled, and was stopped before it could be done again: {difference}. x is likely no "
            "optimum, though its values are those of the functions. Solve with more time, or with compile=False."
        )
    return message + (f" It was solved again on a slower path, as {solved_again}." if solved_again else "")


def _skipped(info: dict[str, Any]) -> str:
    if not info["errors"]:
        return ""
    cause = info["first_error"].splitlines()[-1]
    return f" Calls that failed and were skipped: {info['errors']:,}; the first with {cause:.200}"


def name_rows(names: list[str], values: list[float], mask: list[bool], with_values: bool = True) -> str:
    """The first few constraints in `mask` [m]; with their values, the largest first."""
    rows = [(name, value) for name, value, chosen in zip(names, values, mask, strict=True) if chosen]
    if with_values:
        rows.sort(key=lambda row: -abs(row[1]))
    shown = [f"{name} = {value:.3g}" if with_values else name for name, value in rows[:MOST_NAMES]]
    return ", ".join(shown) + (f" and {len(rows) - MOST_NAMES} more" if len(rows) > MOST_NAMES else "")
