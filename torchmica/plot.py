"""Pictures of results and studies. They need the `plot` extra, and each returns a Matplotlib figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .driver.watch import Progress
from .optimality.answer import is_family
from .problem import Problem
from .report.text import printable
from .result import Result

try:
    from matplotlib import colormaps
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("pictures need Matplotlib; install torchmica with its plot extra, or matplotlib") from error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["animate_empires", "convergence", "empires", "overview", "trade_off"]


def _canvas(axes: "Axes | None", size: tuple[float, float] = (6, 4)) -> tuple[Figure, "Axes"]:
    """Figures are made without pyplot, so that no window or global state is involved."""
    axes = axes or Figure(size, layout="constrained", dpi=110).subplots()
    figure = axes.get_figure(root=True)
    assert isinstance(figure, Figure)
    return figure, axes


def _title(axes: "Axes", name: str | None, text: str) -> None:
    axes.set_title(f"{printable(name)}: {text}" if name else text, parse_math=False)


def _of(result: Result, instance: int, *tensors: torch.Tensor) -> list[Any]:
    return [(tensor[instance] if is_family(result) else tensor).detach().cpu().numpy() for tensor in tensors]


def convergence(result: Result, instance: int = 0, axes: "Axes | None" = None) -> Figure:
    """Each run's distance from the best value, or its violation if no run is feasible, by cycle.

    Args:
        result: What `minimize` returned.
        instance: Which one of a family to draw.
        axes: Where to draw; by default in a new figure.

    Returns:
        A Matplotlib figure.

    >>> import torchmica
    >>> result = torchmica.minimize(torchmica.get_problem("g06"), runs=5, seed=0)
    >>> convergence(result).savefig("convergence.png")
    """
    figure, axes = _canvas(axes)
    history, info = result.history, result.info
    cycles, fun, violation, feasible = _of(
        result, instance, history.cycles, history.fun, history.violation, result.runs.feasible
    )
    if feasible.any():
        fun = -fun if info["maximize"] else fun
        inside = violation <= max(info["eq_tol"], info["ineq_tol"])
        best = fun[feasible, -1].min()
        values = np.where(inside, (fun - best).clip(1e-16 * (abs(best) or 1.0)), np.inf)
        axes.set_ylabel("distance of f from the best found (feasible runs)")
    else:
        values = violation.clip(1e-300)
        axes.set_ylabel("violation")
    least, low, median, high, most = np.quantile(values, [0, 0.25, 0.5, 0.75, 1], axis=0, method="nearest")
    top = values[np.isfinite(values)].max(initial=1e-300)
    for below, above, alpha, label in ((least, most, 0.2, "all runs"), (low, high, 0.35, "middle half")):
        shown = np.isfinite(below)
        axes.fill_between(cycles, below, above.clip(max=top), where=shown, alpha=alpha, lw=0, color="C0", label=label)
    axes.plot(cycles, median, color="C0", label="median")
    axes.set(xlabel="cycle", yscale="log" if np.isfinite(values).any() else "linear")
    axes.locator_params(axis="x", integer=True)
    axes.legend(frameon=False)
    _title(axes, info["problem"], f"convergence of {len(values)} run{'s' * (len(values) > 1)}")
    return figure


def trade_off(result: Result, instance: int = 0, axes: "Axes | None" = None) -> Figure:
    """The archives: how much objective a violation of the constraints would buy.

    Args:
        result: What `minimize` returned.
        instance: Which one of a family to draw.
        axes: Where to draw; by default in a new figure.

    Returns:
        A Matplotlib figure.

    >>> import torchmica
    >>> result = torchmica.minimize(torchmica.get_problem("g06"), runs=5, seed=0)
    >>> trade_off(result).savefig("trade_off.png")
    """
    figure, axes = _canvas(axes)
    archive = result.archive
    fun, violation, mask, answer = _of(result, instance, archive.fun, archive.violation, archive.mask, result.runs.fun)
    axes.scatter(violation[mask], fun[mask], s=12, alpha=0.5, lw=0, label="archived points")
    (distance,) = _of(result, instance, result.runs.violation)
    axes.scatter(distance, answer, marker="*", s=120, color="C3", label="each run's answer")
    beyond = violation[mask & (violation > 0)]
    axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(beyond, 0.1))) if len(beyond) else 1.0)
    axes.set(xlabel="violation", ylabel="f")
    axes.legend(frameon=False)
    _title(axes, result.info["problem"], "objective against violation")
    return figure


def overview(result: Result, instance: int = 0) -> Figure:
    """`convergence` beside `trade_off`.

    Args:
        result: What `minimize` returned.
        instance: Which one of a family to draw.

    Returns:
        A Matplotlib figure.

    >>> import torchmica
    >>> result = torchmica.minimize(torchmica.get_problem("g06"), runs=5, seed=0)
    >>> overview(result).savefig("overview.png")
    """
    left, right = Figure((11, 4), layout="constrained", dpi=110).subplots(1, 2)
    convergence(result, instance, left)
    return trade_off(result, instance, right)


def empires(problem: Problem, progress: Progress, run: int = 0, axes: "Axes | None" = None) -> Figure:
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
    figure, axes = _canvas(axes, (5.5, 5))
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
    figure, axes = _canvas(None, (5.5, 5))
    _landscape(problem, frames[0], axes)
    drawn: list[Any] = []

    def draw(frame: Progress) -> list[Any]:
        for artist in drawn:
            artist.remove()
        drawn[:] = _countries(problem, frame, run, axes)
        return drawn

    return FuncAnimation(figure, draw, frames, interval=300, cache_frame_data=False)


def _landscape(problem: Problem, progress: Progress, axes: "Axes") -> None:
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


def _countries(problem: Problem, progress: Progress, run: int, axes: "Axes") -> list[Any]:
    if progress.imperialist is None or run not in progress.live:
        raise ValueError(f"run {run} has no empires at cycle {progress.cycle}; it has ended, or its method has none")
    row = progress.live.tolist().index(run)
    x, leader = progress.countries[row].cpu().numpy(), progress.imperialist[row].cpu().numpy()
    leaders, empire = np.unique(leader, return_inverse=True)
    colours = colormaps["tab10"](np.arange(len(leaders)) % 10)
    _title(axes, problem.name, f"cycle {progress.cycle}, {len(leaders)} empires; feasible in green")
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


def solved_share(rows: list[dict[str, Any]]) -> Figure:
    """For each method of a study, the share of all its runs that were solved within so many evaluations."""
    figure, axes = _canvas(None, (7, 4.2))
    end = max(row["evaluations"] for row in rows)
    for method in dict.fromkeys(row["method"] for row in rows):
        costs = [cost for row in rows if row["method"] == method for cost in row["per_run"]["solved_at"]]
        solved = sorted(cost for cost in costs if cost is not None)
        shares = 100 * np.arange(len(solved) + 1) / len(costs)
        axes.step([10, *solved, max([end, *solved])], [*shares, shares[-1]], where="post", label=method)
    axes.set(xscale="log", xlabel="evaluations (nfev + n * njev)", ylabel="runs solved, %", ylim=(-2, 102))
    axes.legend(frameon=False)
    return figure


def throughput(rows: list[dict[str, Any]]) -> Figure:
    """The rates of `torchmica bench` against the number of runs."""
    figure = Figure((11, 4), layout="constrained", dpi=110)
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
