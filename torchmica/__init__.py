"""Batched constrained global optimisation in PyTorch. Start with `minimize`."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from .base.version import VERSION

if TYPE_CHECKING:
    from .asktell import AskTell as AskTell
    from .base.outputs import Values as Values
    from .base.points import Points as Points
    from .base.status import Status as Status
    from .driver.watch import Progress as Progress
    from .methods.base import Method as Method
    from .methods.default.mica_sqp import MicaSqp as MicaSqp
    from .methods.ica import Ica as Ica
    from .methods.mica import Mica as Mica
    from .methods.portfolio.method import Portfolio as Portfolio
    from .methods.rivals.ispaes import Ispaes as Ispaes
    from .methods.rivals.saff import Saff as Saff
    from .methods.rivals.smes import Smes as Smes
    from .methods.rivals.sres import Sres as Sres
    from .problem import Problem as Problem
    from .problem import read_nl as read_nl
    from .result import Result as Result
    from .result import load as load
    from .solve import minimize as minimize
    from .studies.compare import compare as compare
    from .studies.study import Study as Study
    from .suites import get_problem as get_problem
    from .suites import list_problems as list_problems

__version__ = VERSION

# Names load on first use, so that `torchmica --help` need not wait for torch.
_HOMES = {
    "AskTell": "asktell",
    "Ica": "methods.ica",
    "Ispaes": "methods.rivals.ispaes",
    "Method": "methods.base",
    "Mica": "methods.mica",
    "MicaSqp": "methods.default.mica_sqp",
    "Points": "base.points",
    "Portfolio": "methods.portfolio.method",
    "Problem": "problem",
    "Progress": "driver.watch",
    "Result": "result",
    "Saff": "methods.rivals.saff",
    "Smes": "methods.rivals.smes",
    "Sres": "methods.rivals.sres",
    "Status": "base.status",
    "Study": "studies.study",
    "Values": "base.outputs",
    "compare": "studies.compare",
    "get_problem": "suites",
    "list_problems": "suites",
    "load": "result",
    "minimize": "solve",
    "read_nl": "problem",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("operators", "plot", "scipy"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'torchmica' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if "torch" in sys.modules:  # there is nothing to wait for, so the first solve need not load anything
    importlib.import_module(".solve", __name__)
