"""The engine for the default method on functions that are called point by point.

A run's state is just the points that it has paid for. To resume, it goes through its plan again, at no cost.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.pending import Evaluation
from ...base.points import Points
from ...base.rng import Key
from ...base.status import Status
from ...base.task import Task
from ...core.library import Core
from ...methods.base import Method, Stage
from ...methods.default.mica_sqp import MicaSqp
from ...methods.portfolio.campaign import Campaign
from ...methods.portfolio.record import Array, Graded, OutOfCallsError, Record
from ...methods.portfolio.surrogate import SolveFormula
from ...model.tasks import TRIALS, with_model
from ...model.user_model import UserModel
from ...operators.archive import SLOTS
from ...operators.empires import Empires, form_empires
from ..engine import Batch, Cycle, Engine, Piece, RunLog, Runner
from ..runs.history import FIRST_ROOM, History
from ..runs.standings import CYCLES, NFEV, NJEV, Standings, horizon, judge
from ..runs.unbounded import far_slots, is_in_abyss, keeps_falling, probes

USUAL_POINTS = 1000  # for each variable, that a run holds
MOST_CYCLES = 20_000  # with a target alone


class Paid(NamedTuple):
    """The runs' points, padded to one length."""

    x: Tensor  # [runs, points, n]
    values: Tensor  # [runs, points, 1 + m]
    size: Tensor  # [runs]


class State(NamedTuple):
    paid: Paid


class View(NamedTuple):
    """What a callback is shown."""

    countries: Points
    empires: Empires


def suits(task: Task) -> bool:
    """Whether the functions are called point by point, for their values or the user's own Jacobians."""
    model = task.model
    assert isinstance(model, UserModel)
    return model.by_point and (
        model.gradient != "autograd" or (model.supplied is not None and task.local_solver.is_dense)
    )


@dataclass(frozen=True, kw_only=True)
class Frugal(MicaSqp):
    """The default method as the loop sees it on this engine. Each cycle spends what it needs."""

    def schedule(self, task: Task, cycle: int, course: int) -> Iterator[list[Stage]]:
        return itertools.repeat([Stage("portfolio", None, nfev=1, varies=True)])

    def forks(self, task: Task, cycle: int, course: int) -> bool:
        return False

    def spends_unequally(self, task: Task) -> bool:
        return True

    def resumed(self, state: Any, task: Task) -> Any:
        return state

    def state_type(self) -> Any:
        return State

    def init_cost(self, task: Task) -> int:
        return 1

    def default_cycles(self, task: Task) -> int:
        return MOST_CYCLES

    def footprint(self, task: Task) -> int:
        return (USUAL_POINTS + 10 * task.n) * (task.n + task.model.rows)


class FrugalEngine(Engine):
    name, compiled, threads = "core", True, 1

    def __init__(self, core: Core, solve: SolveFormula, probed: list[Evaluation]) -> None:
        self.core, self.solve = core, solve
        self.probed = {entry.x.numpy().tobytes(): entry.values.numpy()[0, 0] for entry in probed}
        self.campaigns: list[Campaign] = []

    def with_memory(self, task: Task) -> Task:
        return with_model(task, recall=self._recall)

    def evidence(self, x: Array) -> str:
        own = (each for each in self.campaigns if x.tobytes() in each.record.paid and each.has_converged())
        return next((campaign.evidence() for campaign in own), "")

    def _recall(self, x: Array, params: Array | None) -> Array | None:
        for record in (campaign.record for campaign in self.campaigns):
            if x.tobytes() in record.paid and (
                params is None or record.params is None or np.array_equal(params, record.params)
            ):
                self.recalled += 1
                return record.paid[x.tobytes()]
        return None

    def as_run(self, method: Method) -> Method:
        return Frugal(**vars(method))

    def open(self, piece: Piece, stored: RunLog | None = None) -> Runner:
        blank = RunLog(
            Standings.blank(piece.task), History(piece.task.low.new_empty(FIRST_ROOM, len(piece.numbers), 3))
        )
        return FrugalRunner(self, piece, stored or blank)


class FrugalRunner(Runner):
    def __init__(self, engine: FrugalEngine, piece: Piece, log: RunLog) -> None:
        self.engine, self.piece, self.log = engine, piece, log
        self.campaigns: dict[int, Campaign] = {}
        self.entered: dict[int, int] = {}  # how many of each run's points the standings have seen
        self.counts, self.status = log.standings.counts.numpy(), log.standings.status.numpy()

    def start(self) -> Batch:
        return FrugalBatch(self, self.piece.all_rows().numpy())

    def resume(self, rows: Tensor, state: Any) -> Batch:
        task = self.piece.task
        if state.paid.x.shape[2:] != (task.n,) or state.paid.values.shape[1:] != (
            state.paid.x.shape[1],
            task.model.rows,
        ):
            raise ValueError("the checkpoint's points do not fit the problem")
        for row, x, values, size in zip(rows.tolist(), *(part.numpy() for part in state.paid), strict=True):
            record = self.campaign(row).record
            record.paid.update(zip((point.tobytes() for point in record.confine(x[:size])), values, strict=False))
        return FrugalBatch(self, rows.numpy())

    def campaign(self, row: int) -> Campaign:
        if row not in self.campaigns:
            piece, task = self.piece, self.piece.task.of_runs(np.array([row]))
            record = Record(task, piece.limits.max_evals, {} if piece.numbers[row] else self.engine.probed)
            key, seed = Key.start(piece.seed, piece.numbers[row : row + 1]), [piece.seed, int(piece.numbers[row])]
            self.campaigns[row] = Campaign(record, key, seed, self.engine.core, self.engine.solve)
            self.engine.campaigns.append(self.campaigns[row])
        return self.campaigns[row]

    def advance(self, row: int, cycle: Cycle | None) -> None:
        """One cycle, or just the first sample. The standings get each point, whatever happens."""
        campaign, limits = self.campaign(row), self.piece.limits
        record, is_whole = campaign.record, False

        def has_converged() -> bool:
            return campaign.is_exhausted or (limits.own_rule and campaign.has_converged())

        try:
            with contextlib.suppress(OutOfCallsError), np.errstate(all="ignore"):
                if not record.asked:
                    campaign.begin()
                while cycle and campaign.cycles <= self.counts[row, CYCLES]:
                    campaign.cycle(lambda: has_converged() or record.has_reached(limits.target))
                is_whole = True
        finally:
            self._enter(row, record)
        if cycle and is_whole:
            self.counts[row, CYCLES] += 1
        archive = Points._make(part[row : row + 1] for part in self.log.standings.archive)
        try:
            self.status[row] = _status(record, archive, is_whole and has_converged(), limits.target)
        finally:
            self._enter(row, record)  # the probes
        place = cycle.record if cycle else 0
        if place >= 0:
            self.log.history.rows.numpy()[place, row] = (
                archive.f[0, 0],
                archive.violation[0, 0],
                self.counts[row, NFEV] + record.task.n * self.counts[row, NJEV],
            )

    def _enter(self, row: int, record: Record) -> None:
        fresh = len(record.paid) - self.entered.get(row, 0)
        self.entered[row], self.counts[row, NFEV] = len(record.paid), record.calls
        self.counts[row, NJEV] = max(self.counts[row, NJEV], record.jacobians)
        if fresh:
            x, values = record.table(list(itertools.islice(reversed(record.paid), fresh))[::-1])
            _offer([part.numpy()[row] for part in self.log.standings.archive], record, x, values)


def _offer(archive: list[Array], record: Record, x: Array, values: Array) -> None:
    """Make the `archive`, as the fields of `Points`, the thinned front of itself and the new points."""
    graded, split = record.grade(x, values), 1 + record.task.model.n_ineq
    largest = np.concatenate([values[:, 1:split], abs(values[:, split:])], axis=1).max(1, initial=0.0)
    limits = np.finfo(x.dtype)
    with np.errstate(over="ignore"):
        square = np.where(
            np.isin(graded.violation, (0, np.inf)),
            graded.violation,
            np.square(graded.violation).clip(limits.tiny, limits.max),
        )
    new = (x, graded.f, square, np.where(np.isfinite(graded.f), largest, np.inf))
    joined = [np.concatenate(pair) for pair in zip(archive, new, strict=True)]
    order = np.lexsort((joined[1], joined[2]))
    f = joined[1][order]
    front = order[np.concatenate([[True], f[1:] < np.minimum.accumulate(f)[:-1]])]
    slots = front[np.minimum(np.arange(SLOTS) * max((len(front) - 1) / (SLOTS - 1), 1), len(front) - 1).astype(int)]
    for part, whole in zip(archive, joined, strict=True):
        part[:] = whole[slots]


def _status(record: Record, archive: Points, has_converged: bool, target: float) -> int:
    is_open = not np.isfinite([record.low, record.high]).all()
    if not (is_open or has_converged or record.has_reached(target)):
        return Status.RUNNING
    status = int(judge(record.task, archive, torch.tensor([bool(has_converged)]), target))
    return Status.UNBOUNDED if status != Status.TARGET and _is_unbounded(record, archive) else status


def _is_unbounded(record: Record, archive: Points) -> bool:
    task = record.task
    if (far := horizon(task)) is None:
        return False
    if is_in_abyss(archive):
        return True
    if far_slots(task, archive, far).any():
        x = probes(task, archive, far)
        with contextlib.suppress(OutOfCallsError):
            return bool(keeps_falling(task, x, torch.from_numpy(record.pay_for(x[0].numpy()))[None]))
    return False


class FrugalBatch(Batch):
    is_always_whole = True

    def __init__(self, runner: FrugalRunner, rows: Array) -> None:
        self.runner, self._rows = runner, rows

    @property
    def rows(self) -> Tensor:
        return torch.from_numpy(self._rows)

    def state(self) -> State:
        tables = [(record := self.runner.campaign(row).record).table(list(record.paid)) for row in self._rows.tolist()]
        x, values = (
            torch.nn.utils.rnn.pad_sequence([torch.tensor(part) for part in parts], batch_first=True)
            for parts in zip(*tables, strict=True)
        )
        return State(Paid(x, values, size=torch.tensor([len(points) for points, _ in tables])))

    def view(self) -> View:
        populations = [self.runner.campaign(row).countries for row in self._rows.tolist()]
        size = min(len(each.f) for each in populations)
        stacked = Graded._make(np.stack([part[:size] for part in parts]) for parts in zip(*populations, strict=True))
        x, f, violation = (torch.tensor(part) for part in (stacked.x, stacked.f, stacked.violation))
        countries = Points(x=x, f=f, infeasibility=violation.square(), violation=violation)
        return View(countries, form_empires(countries, empires=1, draws=torch.zeros_like(f)))

    def first_points(self) -> tuple[Tensor, Tensor] | None:
        record = self.runner.campaign(int(self._rows[0])).record
        x, values = record.table(list(itertools.islice(record.paid, TRIALS)))
        return (torch.tensor(x), torch.tensor(values)) if len(x) else None

    def select(self, index: Tensor) -> "FrugalBatch":
        return FrugalBatch(self.runner, self._rows[index.numpy()])

    def without_finished(self, every_one: bool) -> Batch | None:
        going = self._rows[self.runner.status[self._rows] == Status.RUNNING]
        return FrugalBatch(self.runner, going) if len(going) else None

    def span(self, cycle: int) -> int:
        return 1

    def begin(self) -> None:
        for row in self._rows.tolist():
            if self.runner.counts[row, CYCLES] == 0:
                self.runner.advance(row, None)

    def advance(self, cycles: list[Cycle]) -> None:
        for row in self._rows.tolist():
            self.runner.advance(row, cycles[0])
