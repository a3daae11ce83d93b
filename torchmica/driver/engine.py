"""What the loop asks of an engine."""

import abc
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from ..methods.base import Method, Stage
from ..model.task import Task
from .runs.history import FIRST_ROOM, History
from .runs.standings import CycleLimits, Standings


class Cycle(NamedTuple):
    stages: list[Stage]
    nfev: int  # of each run
    njev: int
    record: int  # its place in the history, or -1


class Piece(NamedTuple):
    """The runs of a solve that are held at once."""

    method: Method
    task: Task  # with a row for each run
    numbers: Tensor  # [runs]: each run's number, which selects its random numbers
    seed: int
    limits: CycleLimits

    def all_rows(self) -> Tensor:
        return torch.arange(len(self.numbers), device=self.numbers.device)


class RunLog(NamedTuple):
    """The standings and the history of all runs of a piece. An engine writes into them."""

    standings: Standings
    history: History

    @staticmethod
    def blank(task: Task) -> "RunLog":
        return RunLog(Standings.blank(task), History(task.low.new_empty(FIRST_ROOM, len(task.low), 3)))


class Batch(abc.ABC):
    """Some runs of a piece, all at one cycle and with the same shapes. Finished ones may linger, and are ignored."""

    can_store_mid_cycle = False  # its state can be stored even if a cycle was cut short

    def begin(self) -> None:  # noqa: B027
        """Take the first sample, if the runner has left that until the batch could be stored."""

    def view(self) -> Any:
        """The `countries` and any `empires`, for a callback."""
        return self.state()

    def first_points(self) -> tuple[Tensor, Tensor] | None:
        """Some points [k, n] and their values, if it keeps any, so that a checkpoint need not call the functions."""
        return None

    def search_points(self) -> NDArray[Any]:
        """Where the searches [k, n] of its first run stand, or else its countries."""
        state = self.state()
        points: NDArray[Any] = getattr(state, "searches", state.countries).x[0].cpu().numpy()
        return points

    @property
    @abc.abstractmethod
    def rows(self) -> Tensor:
        """Their places [runs] in the piece."""

    @abc.abstractmethod
    def state(self) -> Any:
        """The method's state, which is valid until the next `advance`."""

    @abc.abstractmethod
    def select(self, index: Tensor) -> "Batch":
        """Some of the runs."""

    @abc.abstractmethod
    def without_finished(self, every_one: bool) -> "Batch | None":
        """Leave out `every_one` of the finished runs, or those that it pays to. None if no run is left."""

    @abc.abstractmethod
    def span(self, cycle: int) -> int:
        """How many cycles it would take at once, from `cycle` on."""

    @abc.abstractmethod
    def advance(self, cycles: list[Cycle]) -> None:
        """Take the runs through `cycles`, of which only the first may change shapes.

        If it raises, the log holds the cycles that each run has ended, and the state is of no more use.
        """


class Runner(abc.ABC):
    """An engine at work on one piece."""

    log: RunLog

    @abc.abstractmethod
    def start(self) -> Batch:
        """All runs, after their first sample."""

    @abc.abstractmethod
    def resume(self, rows: Tensor, state: Any) -> Batch:
        """The runs at `rows`, from a checkpoint."""


class Engine(abc.ABC):
    name: str
    threads: int
    compiled: bool  # whether anything has run as compiled code
    work: float = 0.0  # what it counts to decide on compiling, which a checkpoint keeps
    device: torch.device | None = None  # where it works, if that is not where the task is
    recalled: int = 0  # the calls that `with_memory` has saved

    def with_memory(self, task: Task) -> Task:
        """The task, answered from the points that it has kept, if it keeps any."""
        return task

    def evidence(self, x: NDArray[Any]) -> str:
        """Why the run whose best point is `x` [n] stopped by its own rule, if there is more to say than usual."""
        return ""

    @abc.abstractmethod
    def open(self, piece: Piece, stored: RunLog | None = None) -> Runner:
        """With the `stored` log, or else with a blank one."""
