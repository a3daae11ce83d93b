"""Pictures of one result."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..optimality.answer import is_family
from ..result import Result
from .canvas import canvas, new_figure, set_title
from .curves import convergence


def _of(result: Result, instance: int, *tensors: torch.Tensor) -> list[Any]:
    return [(tensor[instance] if is_family(result) else tensor).detach().cpu().numpy() for tensor in tensors]


def trade_off(result: Result, instance: int = 0, axes: Axes | None = None) -> Figure:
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
    figure, axes = canvas(axes)
    archive = result.archive
    fun, violation, mask, answer = _of(result, instance, archive.fun, archive.violation, archive.mask, result.runs.fun)
    axes.scatter(violation[mask], fun[mask], s=12, alpha=0.5, lw=0, label="archived points")
    (distance,) = _of(result, instance, result.runs.violation)
    axes.scatter(distance, answer, marker="*", s=120, color="C3", label="each run's answer")
    beyond = violation[mask & (violation > 0)]
    axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(beyond, 0.1))) if len(beyond) else 1.0)
    axes.set(xlabel="violation", ylabel="f")
    axes.legend(frameon=False)
    set_title(axes, result.info["problem"], "objective against violation")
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
    left, right = new_figure(11, 4).subplots(1, 2)
    convergence(result, instance, left)
    return trade_off(result, instance, right)
