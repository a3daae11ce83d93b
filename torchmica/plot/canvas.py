"""What the pictures share."""

from collections.abc import Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report.text import printable

DPI = 110
DASHES = ("-", (0, (5, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1.5, 1)))
MARKERS = "os^Dv<>ph"


def new_figure(width: float, height: float) -> Figure:
    """Figures are made without pyplot, so that no window or global state is involved."""
    return Figure((width, height), layout="constrained", dpi=DPI)


def canvas(axes: Axes | None, size: tuple[float, float] = (6, 4)) -> tuple[Figure, Axes]:
    axes = axes or new_figure(*size).subplots()
    figure = axes.get_figure(root=True)
    assert isinstance(figure, Figure)
    return figure, axes


def set_title(axes: Axes, name: str | None, text: str) -> None:
    axes.set_title(": ".join(filter(None, [printable(name or ""), text])), parse_math=False, usetex=False)


def add_legend(holder: Axes | Figure, entries: Sequence[tuple[Artist, str]], **options: Any) -> None:
    """The labels stay text. Matplotlib would read `$x$` as a formula, and hide one that begins with an underscore."""
    artists = [artist for artist, _ in entries]
    legend = holder.legend(artists, ["label"] * len(entries), frameon=False, handlelength=3, **options)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=printable(label), parse_math=False, usetex=False)


def line_style(place: int) -> dict[str, Any]:
    """A method's colour, with dashes and a marker that tell it apart in grey too, or where it lies on another."""
    colour = colormaps["tab20"]((2 * place + place // 10) % 20)  # the ten strong colours come first
    at_the_end = {"marker": MARKERS[place % len(MARKERS)], "markersize": 5, "markevery": [-1]}
    return {"color": colour, "linestyle": DASHES[place % len(DASHES)]} | at_the_end
