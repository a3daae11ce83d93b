"""A result as it is printed."""

import collections
import textwrap

from torch import Tensor

from ..base.status import Status
from ..optimality.answer import Answer, is_family
from ..optimality.messages import name_rows
from .text import printable

WIDTH, MOST_NUMBERS = 100, 24  # the characters in a line, and the entries of a vector that are shown


def describe(result: Answer) -> str:
    info, runs = result.info, result.runs
    lines = _family(result) if is_family(result) else _single(result)
    lines["runs"] = f"{int(runs.feasible.sum())} of {runs.feasible.numel()} feasible; {_count_statuses(runs.status)}"
    lines["cost"] = f"{result.nfev:,} evaluations, {result.njev:,} Jacobians, {info['seconds']:.2f} s"
    method, device = info["method"]["name"], info.get("computed_on", info["device"])
    if (as_run := info.get("plan", method).partition(";")[0]) != method:
        method += f" (run as {as_run})"
    lines["settings"] = f"{method}, seed {result.seed}, {info['dtype']} on {device}"
    lines["plan"] = info.get("plan", info.get("engine", ""))  # results that earlier releases saved have less to tell
    lines["not recorded"] = info.get("not_recorded") or ""
    title = f"Result of {printable(info['problem'])}" if info["problem"] else "Result"
    body = [
        textwrap.fill(printable(text), WIDTH, initial_indent=f"{name:>12}: ", subsequent_indent=" " * 14)
        for name, text in lines.items()
        if text
    ]
    return "\n".join([title, *body])


def _single(result: Answer) -> dict[str, str]:
    names, (values, active, violated) = result.info["constraints"], [part.tolist() for part in result.constraints]
    return {
        "success": f"{result.success} ({result.status!s})",
        "message": result.message,
        "fun": f"{result.fun:.12g}",
        "x": _vector(result.x.flatten(), result.info.get("variables")),
        "violation": f"{result.violation:.3g}",
        "active": name_rows(names, values, active, with_values=False),
        "violated": name_rows(names, values, violated),
        "kkt_residual": f"{result.kkt_residual:.1e}",
    }


def _family(result: Answer) -> dict[str, str]:
    failed = (~result.success).nonzero()[:, 0].tolist()
    return {
        "success": f"{int(result.success.sum())} of {len(result.success)} instances; {_count_statuses(result.status)}",
        "message": f"Instance {failed[0]}: {result.message[failed[0]]}" if failed else "",
        "fun": _vector(result.fun),
        "x": f"shape {list(result.x.shape)}",
    }


def _vector(values: Tensor, names: list[str] | None = None) -> str:
    more = f", ... ({len(values)} in all)" if len(values) > MOST_NUMBERS else ""
    labels = [f"{name} = " for name in names] if names else [""] * MOST_NUMBERS
    return "[" + ", ".join(map("{}{:.8g}".format, labels, values[:MOST_NUMBERS].tolist())) + more + "]"


def _count_statuses(status: Tensor) -> str:
    counts = collections.Counter(status.flatten().tolist())
    return ", ".join(f"{count} {Status(code)!s}" for code, count in counts.most_common())
