"""Pictures of results and studies. They need the `plot` extra, and each returns a Matplotlib figure."""

try:
    import matplotlib as matplotlib
except ImportError as error:
    raise ImportError("pictures need Matplotlib; install torchmica with its plot extra, or matplotlib") from error

from .curves import convergence, solved_share
from .populations import animate_empires, empires
from .rates import throughput as throughput
from .results import overview, trade_off

__all__ = ["animate_empires", "convergence", "empires", "overview", "solved_share", "trade_off"]
