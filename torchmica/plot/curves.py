"""How runs get on: their distance from the optimum, and the share that has reached it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..base.arrays import Array
from ..base.names import unknown
from ..report.text import counted, distinct_labels
from ..result import Result
from ..studies.sample import Sample
from ..studies.study import Study
from .canvas import add_legend, canvas, line_style, new_figure, set_title

EVALUATIONS = "evaluations (nfev + n * njev)"
STEPS = 400  # of a curve by evaluations
FLOOR = 1e-12  # of the reference. A smaller distance is drawn as this, since a logarithmic axis has no zero.
FLOOR_AT_ZERO = 1e-16
MOST_COLUMNS, PANEL_WIDTH, PANEL_HEIGHT = 4, 3.3, 2.6
LONE_PANEL = (5.0, 3.6)
LETTER_WIDTH, LEGEND_MARGIN, LEGEND_HEIGHT = 0.08, 0.75, 0.25  # inches

Entries = list[tuple[Artist, str]]  # of a legend


class Overlay(NamedTuple):
    """The results that axes show. A further one may change the reference, so all are then drawn again."""

    samples: list[Sample]
    artists: list[Artist]


def convergence(
    result: Result | Study, instance: int = 0, axes: Axes | None = None, *, problem: str | None = None
) -> Figure:
    """The median run's distance from the known optimum, or else from the best value that any curve found.

    One result is drawn by cycle. Methods are compared by evaluations, each in its own colour and with a band for the
    middle half of its runs. A curve begins once most of its runs are feasible. If no run is, the violation is drawn.

    Args:
        result: What `minimize` or `compare` returned. Results that are drawn on the same axes are compared.
        instance: Which one of a family to draw.
        axes: Where to draw one problem; by default in a new figure.
        problem: The label of the one problem of a study to draw; by default each gets a panel.

    Returns:
        A Matplotlib figure.

    >>> import torchmica
    >>> study = torchmica.compare(["g06", "g08"], ["mica-sqp", "ica"], runs=5, seed=0, max_evals=5000)
    >>> convergence(study).savefig("convergence.png")
    """
    if isinstance(result, Study):
        return _of_study(result, problem, axes)
    figure, axes = canvas(axes)
    earlier: Overlay = getattr(axes, "torchmica_overlay", Overlay([], []))
    still_drawn = [artist for artist in earlier.artists if artist in axes.get_children()]
    for artist in still_drawn:
        artist.remove()
    samples, before = [*earlier.samples * bool(still_drawn), Sample.of(result, instance)], set(axes.get_children())
    names = {sample.info["problem"] for sample in samples}
    if len(samples) == 1:
        _by_cycle(axes, samples[0])
    else:
        labels = distinct_labels([sample.info["method"] | {"problem": sample.info["problem"]} for sample in samples])
        add_legend(axes, _entries(labels, has_marks=_by_evaluations(axes, samples)))
        set_title(axes, samples[0].info["problem"] if len(names) == 1 else None, "convergence")
    drawn: list[Artist] = [artist for artist in (*axes.lines, *axes.collections) if artist not in before]
    vars(axes)["torchmica_overlay"] = Overlay(samples, drawn)
    return figure


def solved_share(rows: Study | list[dict[str, Any]]) -> Figure:
    """For each method, the share of its runs that were optimal within so many evaluations.

    Args:
        rows: What `compare` returned, or the "rows" of `torchmica reproduce --out FILE.json`. Problems with no known
            optimum are left out.

    Returns:
        A Matplotlib figure.

    >>> import torchmica
    >>> study = torchmica.compare(["g06", "g08"], ["mica-sqp", "ica"], runs=5, seed=0, max_evals=5000)
    >>> solved_share(study).savefig("solved.png")
    """
    if isinstance(rows, Study):
        rows = [
            sample.row(rows.success_tol)
            | {"method": method, "per_run": {"solved_at": sample.solved_at(rows.success_tol)}}
            for (_, method), sample in rows.samples.items()
        ]
    figure, axes = canvas(None, (7, 4.2))
    axes.set(xscale="log", xlabel=EVALUATIONS, ylabel="runs solved, %", ylim=(-2, 102))
    if not (rows := [row for row in rows if row.get("optimum", 0.0) is not None]):
        axes.set(title="no problem has a known optimum", xlim=(1, 10))
        return figure
    spent = [count for row in rows for count in row["per_run"]["solved_at"] if count is not None]
    start, end = max(min([10, *spent]), 1), max(*spent, *[row["evaluations"] for row in rows], 10)
    methods = list(dict.fromkeys(row["method"] for row in rows))
    for place, method in enumerate(methods):
        counts = [count for row in rows if row["method"] == method for count in row["per_run"]["solved_at"]]
        solved = sorted(count for count in counts if count is not None)
        shares = 100 * np.arange(len(solved) + 1) / len(counts)
        axes.step([start, *solved, end], [*shares, shares[-1]], where="post", label=method, **line_style(place))
    add_legend(axes, _entries(methods, has_marks=False))
    return figure


def _of_study(study: Study, only: str | None, axes: Axes | None) -> Figure:
    if not (problems := list(dict.fromkeys(problem for problem, _ in study.samples))):
        raise ValueError("the study has nothing to draw, as it was stopped before its first solve had ended")
    if only is not None and only not in problems:
        raise ValueError(unknown("problem", only, problems))
    problems = problems if only is None else [only]
    if axes and len(problems) > 1:
        raise ValueError(f"axes hold one problem, and the study has {len(problems)}; choose one with problem=")
    columns = math.ceil(len(problems) / math.ceil(len(problems) / MOST_COLUMNS))
    rows = math.ceil(len(problems) / columns)
    size = (PANEL_WIDTH * columns, PANEL_HEIGHT * rows) if len(problems) > 1 else LONE_PANEL
    figure = canvas(axes)[0] if axes else new_figure(*size)
    has_marks = False
    for place, problem in enumerate(problems, 1):
        panel = axes or figure.add_subplot(rows, columns, place)
        samples = [sample for (label, _), sample in study.samples.items() if label == problem]
        has_marks |= _by_evaluations(panel, samples, study.success_tol)
        set_title(panel, problem, "")
        if place + columns <= len(problems):
            panel.set_xlabel("")
    entries = _entries(list(dict.fromkeys(method for _, method in study.samples)), has_marks)
    if axes:
        add_legend(axes, entries)
    else:
        _legend_outside(figure, entries)
    return figure


def _legend_outside(figure: Figure, entries: Entries) -> None:
    """Beside one panel, or below several in as many columns as fit. The figure grows to hold it."""
    width, height = figure.get_size_inches()
    widest = LEGEND_MARGIN + LETTER_WIDTH * max(len(label) for _, label in entries)
    if len(figure.axes) == 1:
        figure.set_size_inches(width + widest, max(height, LEGEND_HEIGHT * len(entries)))
        add_legend(figure, entries, loc="outside right center")
    else:
        lines = math.ceil(len(entries) / max(width // widest, 1))
        figure.set_size_inches(max(width, widest), height + LEGEND_HEIGHT * lines)
        add_legend(figure, entries, loc="outside lower center", ncols=math.ceil(len(entries) / lines))


def _entries(labels: Sequence[str], has_marks: bool) -> Entries:
    entries: Entries = [(Line2D([], [], **line_style(k)), label) for k, label in enumerate(labels)]
    return entries + [(Line2D([], [], color="black", marker="x", linestyle=""), "mostly infeasible")] * has_marks


def _measure(samples: Sequence[Sample], floor: float = math.inf) -> tuple[list[Array], str]:
    """What to draw of each sample [runs, records], and its name. It is infinite where there is nothing to draw."""
    if not any(np.isfinite(sample.costs()).any() for sample in samples):
        violations = [sample.history.violation.double().numpy() for sample in samples]
        return [np.where(each > 0, each, np.inf) for each in violations], "violation (no run is feasible)"
    distances, names = [], set()
    for sample in samples:
        if sample.info["optimum"] is None:
            rivals = [other for other in samples if other.info["problem"] == sample.info["problem"]]
            reference = min(other.costs().min() for other in rivals)
            reference = reference if math.isfinite(reference) else 0.0
            names.add(f"the best\nfound, {sample.sign * reference + 0.0:.9g}")
        else:
            reference = sample.sign * sample.info["optimum"]
            names.add("the optimum")
        distances.append((sample.cost_history() - reference).clip(min(FLOOR * abs(reference) or FLOOR_AT_ZERO, floor)))
    return distances, f"distance from {names.pop() if len(names) == 1 else 'the best known value'}"


def _by_cycle(axes: Axes, sample: Sample) -> None:
    (values,), name = _measure([sample])
    cycles, top = sample.history.cycles.numpy(), values[np.isfinite(values)].max(initial=0.0)
    least, low, median, high, most = np.quantile(values, [0, 0.25, 0.5, 0.75, 1], axis=0, method="nearest")
    for below, above, alpha, label in ((least, most, 0.2, "all runs"), (low, high, 0.35, "middle half")):
        shown = np.isfinite(below)
        axes.fill_between(cycles, below, above.clip(max=top), where=shown, alpha=alpha, lw=0, color="C0", label=label)
    axes.plot(cycles, median, color="C0", label="median")
    axes.set(xlabel="cycle", ylabel=name.replace("\n", " "), yscale="log" if top else "linear")
    axes.locator_params(axis="x", integer=True)
    axes.legend(frameon=False)
    set_title(axes, sample.info["problem"], f"convergence of {counted(len(values), 'run')}")


def _by_evaluations(axes: Axes, samples: Sequence[Sample], success_tol: float = 0.0) -> bool:
    """Returns whether any sample has no curve, and is marked above the frame instead."""
    measured, name = _measure(samples, floor=success_tol / 100 or math.inf)
    curves = [_quartiles(sample, values) for sample, values in zip(samples, measured, strict=True)]
    top = max(quartiles[np.isfinite(quartiles)].max(initial=0.0) for _, quartiles in curves)
    axes.relim()  # which forgets the curves that have been removed
    axes.set(xscale="log", yscale="log" if top else "linear", xlabel=EVALUATIONS, ylabel=name)
    marks = 0
    for place, (spent, (low, median, high)) in enumerate(curves):
        style, shown = line_style(place), np.isfinite(median)
        axes.plot(spent, median, drawstyle="steps-post", **style)
        axes.fill_between(spent, low, high.clip(max=top), shown, step="post", alpha=0.15, lw=0, color=style["color"])
        if not shown[-1]:
            marks += 1
            axes.plot(
                1.02 - 0.04 * marks, 1.05, "x", color=style["color"], mew=2, transform=axes.transAxes, clip_on=False
            )
    if success_tol and "optimum" in name and top:
        axes.axhline(success_tol, color="0.6", lw=0.7, zorder=0)
    last = max(spent[-1] for spent, _ in curves)
    first = min(spent[np.isfinite(quartiles[1])].min(initial=last / 10) for spent, quartiles in curves)
    # With two powers of ten in view, the ticks between them need no labels, which would overlap.
    axes.set_xlim(min(first, 10 ** math.floor(math.log10(last) - 1)) / 1.2, last * 1.3)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    return bool(marks)


def _quartiles(sample: Sample, values: Array) -> tuple[Array, Array]:
    """Counts of evaluations [steps], and the quartiles [3, steps] of what the runs had reached by then."""
    evaluations = sample.history.evaluations.numpy().clip(1)
    spent = np.geomspace(evaluations.min(), evaluations.max(), STEPS).round()
    padded = np.concatenate([np.full((len(values), 1), np.inf), values], axis=1)
    reached = [
        row[np.searchsorted(counts, spent, side="right")] for row, counts in zip(padded, evaluations, strict=True)
    ]
    quarter = (len(values) - 1) // 4
    return spent, np.sort(reached, axis=0)[[quarter, len(values) // 2, -1 - quarter]]
