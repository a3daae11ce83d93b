"""The picture of `torchmica bench`."""

from typing import Any

from matplotlib.figure import Figure

from .canvas import new_figure


def throughput(rows: list[dict[str, Any]]) -> Figure:
    """The rates of `torchmica bench` against the number of runs."""
    figure = new_figure(11, 4)
    series: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        label = "{countries} countries, n = {variables}, {dtype}, {mode}".format(**row)
        series.setdefault(f"{label} on {row['device']}" if "device" in row else label, []).append(row)
    for axes, what in zip(figure.subplots(1, 2), ("countries", "solves"), strict=True):
        for label, members in series.items():
            axes.plot(
                [row["runs"] for row in members], [row[f"{what}_per_second"] for row in members], "o-", label=label
            )
        axes.set(xscale="log", yscale="log", xlabel="runs in the batch", ylabel=f"{what} per second")
    figure.axes[0].legend(frameon=False, fontsize="small")
    return figure
