"""The end of a cycle as one pure function, so that it can be one kernel."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..methods.base import Method, Stage
from ..native.cache import identity
from ..task import Task
from .ledger import Ledger, Terms, enter, trace_row

JOINED = 2  # stages in the kernel that ends a cycle; at small sizes, a call costs more than its work


@dataclass(frozen=True, eq=False)
class Ending:
    """Some last stages, and the entry in the ledger."""

    method: Method
    stages: tuple[Stage, ...] = ()

    @staticmethod
    def split(method: Method, stages: list[Stage]) -> tuple[list[Stage], "Ending"]:
        """The stages that come first, and the rest."""
        cut = max(len(stages) - JOINED, 0, *[place + 1 for place, stage in enumerate(stages) if not stage.steady])
        return stages[:cut], Ending(method, tuple(stages[cut:]))

    @property
    def identity(self) -> tuple[Any, ...]:
        return self.method, *[identity(stage.update) for stage in self.stages]

    def __call__(self, state: Any, task: Task, ledger: Ledger, terms: Terms) -> tuple[Any, Ledger, Tensor]:
        """The next state, the ledger, and its row for the history."""
        for stage in self.stages:
            state = stage.update(state, task)
        ledger = enter(ledger, task, state.archive, self.method.converged(state, task), terms)
        return state, ledger, trace_row(ledger)
