"""The countries and empires of a problem in two variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..driver.watch import Progress
from ..problem import Problem
from .canvas import canvas, set_title


def empires(problem: Problem, progress: Progress, run: int = 0, axes: Axes | None = None) -> Figure:
    """A run's countries over the feasible region of a two-variable problem.

    Args:
        problem: The problem that was solved.
        progress: What the callback was given after some cycle.
        run: Which of the live runs to draw.
        axes: Where to draw; by default in a new figure.

    Returns:
        A Matplotlib figure.

    >>> import torchmica
    >>> problem, frames = torchmica.get_problem("g24"), []
    >>> result = torchmica.minimize(problem, method="mica", max_cycles=2, callback=frames.append)
    >>> empires(problem, frames[-1]).savefig("empires.png")
    """
    figure, axes = canvas(axes, (5.5, 5))
    _landscape(problem, progress, axes)
    _countries(problem, progress, run, axes)
    return figure


def animate_empires(problem: Problem, frames: Sequence[Progress], run: int = 0) -> FuncAnimation:
    """`empires`, cycle by cycle.

    Args:
        problem: The problem that was solved.
        frames: What `callback=frames.append` collected.
        run: Which of the live runs to draw.

    Returns:
        A Matplotlib animation.

    >>> import torchmica
    >>> problem, frames = torchmica.get_problem("g24"), []
    >>> result = torchmica.minimize(problem, method="mica", max_cycles=2, callback=frames.append)
    >>> animate_empires(problem, frames).save("empires.gif", writer="pillow")
    """
    frames = [frame for frame in frames if run in frame.live]
    if not frames:
        raise ValueError(f"no frame shows run {run}; collect frames with callback=frames.append")
    figure, axes = canvas(None, (5.5, 5))
    _landscape(problem, frames[0], axes)
    drawn: list[Any] = []

    def draw(frame: Progress) -> list[Any]:
        for artist in drawn:
            artist.remove()
        drawn[:] = _countries(problem, frame, run, axes)
        return drawn

    return FuncAnimation(figure, draw, frames, interval=300, cache_frame_data=False)


def _landscape(problem: Problem, progress: Progress, axes: Axes) -> None:
    if problem.n != 2 or problem.params is not None:
        raise ValueError(
            f"empires are drawn for one problem of two variables, but this has bounds {list(problem.bounds.shape)}"
        )
    seen = progress.countries.flatten(0, 1).cpu()
    box = torch.where(problem.bounds.isinf(), torch.stack([seen.amin(0), seen.amax(0)], 1), problem.bounds)
    grid = torch.stack(
        torch.meshgrid(*[torch.linspace(low, high, 200) for low, high in box.tolist()], indexing="xy"), -1
    )
    grid = torch.where(problem.integrality, grid.round(), grid).to(seen.dtype).clamp(*box.T.to(seen.dtype))
    f, g, h = (part.detach().cpu() for part in problem.evaluate(grid.to(progress.x.device)))
    place = grid.unbind(-1)
    worst = torch.cat([g, -torch.ones_like(f[..., None])], -1).amax(-1)
    axes.contourf(*place, worst, [-np.inf, 0], colors=["#d7ecd3"])
    if len(finite := f[f.isfinite()]):
        levels = np.unique(np.quantile(finite, np.linspace(0.02, 0.98, 12)))
        axes.contour(*place, f, levels, colors="0.75", linewidths=0.6, linestyles="solid")
    for row in h.unbind(-1):
        axes.contour(*place, row, [0], colors="#3c8d2f")
    axes.set(xlabel="x[0]", ylabel="x[1]", xlim=box[0].tolist(), ylim=box[1].tolist())


def _countries(problem: Problem, progress: Progress, run: int, axes: Axes) -> list[Any]:
    if progress.imperialist is None or run not in progress.live:
        raise ValueError(f"run {run} has no empires at cycle {progress.cycle}; it has ended, or its method has none")
    row = progress.live.tolist().index(run)
    x, leader = progress.countries[row].cpu().numpy(), progress.imperialist[row].cpu().numpy()
    leaders, empire = np.unique(leader, return_inverse=True)
    colours = colormaps["tab10"](np.arange(len(leaders)) % 10)
    set_title(axes, problem.name, f"cycle {progress.cycle}, {len(leaders)} empires; feasible in green")
    return [
        axes.scatter(x[:, 0], x[:, 1], c=colours[empire], s=14, lw=0),
        axes.scatter(
            x[leaders, 0],
            x[leaders, 1],
            c=colours,
            s=220,
            marker="*",
            edgecolors="black",
            lw=0.6,
            clip_on=False,
            zorder=3,
        ),
    ]
