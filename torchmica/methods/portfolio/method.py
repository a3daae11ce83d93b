"""The settings of the portfolio, and what the loop needs to know of it."""

from dataclasses import dataclass
from typing import Any, NoReturn

from ...base.rng import Key
from ...model.task import Task
from ..staged import Stage, StagedMethod
from .run import search_count
from .stored import State

USUAL_POINTS, USUAL_POINTS_PER_VARIABLE = 1000, 10  # that a run holds
MOST_CYCLES = 20_000  # with a target alone


@dataclass(frozen=True, kw_only=True)
class Portfolio(StagedMethod):
    """The settings of "portfolio", in which SQP searches, CMA-ES and L-SHADE share few calls. It runs on a CPU.

    Args:
        countries: The size of the first sample. None is 2n + 3, rounded up to a multiple of the workers.
        searches: The local searches that go on at once. None is as many as keep the workers busy.

    Returns:
        An object to pass to `minimize` as `method`.

    >>> import torchmica
    >>> method = torchmica.Portfolio(countries=30)
    >>> round(torchmica.minimize(torchmica.get_problem("g07"), method=method, seed=0).fun, 4)
    24.3062
    """

    name = "portfolio"
    grows = True

    countries: int | None = None
    searches: int | None = None

    def __post_init__(self) -> None:
        for field in ("countries", "searches"):
            if getattr(self, field) is not None:
                self.require_count(field, 1)

    def start(self, key: Key, task: Task) -> NoReturn:
        raise TypeError("the portfolio has no tensor form; PortfolioEngine runs it")

    def init_cost(self, task: Task) -> int:
        """A small budget may cut the first sample short."""
        return 1

    def stages(self, task: Task, cycle: int) -> list[Stage]:
        """They only tell the loop what a run must have left to go on: one point, and a Jacobian for each search."""
        njev = search_count(task, self.searches) * (task.model.gradient == "autograd")
        return [Stage("portfolio", None, nfev=1, njev=njev, has_variable_cost=True)]

    def spends_unequally(self, task: Task) -> bool:
        return True

    def state_like(self, task: Task) -> Any:
        return State

    def default_cycles(self, task: Task) -> int:
        return MOST_CYCLES

    def footprint(self, task: Task) -> int:
        return (USUAL_POINTS + USUAL_POINTS_PER_VARIABLE * task.n) * (task.n + task.model.rows)
