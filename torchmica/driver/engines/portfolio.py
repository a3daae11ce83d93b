"""The engine of the portfolio, which takes each run through a cycle in turn."""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Array
from ...base.pending import Evaluation
from ...base.points import Points
from ...base.rng import Key
from ...base.status import Status
from ...core.library import Core
from ...methods.portfolio.method import Portfolio
from ...methods.portfolio.paid_points import Graded, OutOfCallsError, PaidPoints
from ...methods.portfolio.run import Run
from ...methods.portfolio.sampler import Sampler
from ...methods.portfolio.stored import State, load, store
from ...methods.portfolio.surrogate import SolveFormula
from ...model.task import Task
from ...model.tasks import TRIALS, with_model
from ...operators.empires import Empires, form_empires
from ..engine import Batch, Cycle, Engine, Piece, RunLog, Runner
from ..runs.history import record_of
from ..runs.standings import CYCLES, NFEV, NJEV, horizon, judge
from ..runs.unbounded import far_slots, is_in_abyss, keeps_falling, probes


class View(NamedTuple):
    """What a callback is shown."""

    countries: Points
    empires: Empires


class PortfolioEngine(Engine):
    name, compiled, threads = "core", True, 1

    def __init__(self, core: Core, solve: SolveFormula, probed: list[Evaluation]) -> None:
        """The first run knows the points that were `probed`."""
        self.core, self.solve = core, solve
        self.probed = {entry.x.numpy().tobytes(): entry.values.numpy()[0, 0] for entry in probed}
        self.runs: list[Run] = []

    def with_memory(self, task: Task) -> Task:
        return with_model(task, recall=self._recall) if task.model.by_point else task

    def evidence(self, x: Array) -> str:
        return next((run.evidence() for run in self.runs if x.tobytes() in run.paid.known and run.has_converged()), "")

    def _recall(self, x: Array, params: Array | None) -> Array | None:
        for paid in (run.paid for run in self.runs):
            if x.tobytes() in paid.known and (
                params is None or paid.params is None or np.array_equal(params, paid.params)
            ):
                self.recalled += 1
                return paid.known[x.tobytes()]
        return None

    def open(self, piece: Piece, stored: RunLog | None = None) -> Runner:
        return PortfolioRunner(self, piece, stored or RunLog.blank(piece.task))


class PortfolioRunner(Runner):
    def __init__(self, engine: PortfolioEngine, piece: Piece, log: RunLog) -> None:
        self.engine, self.piece, self.log = engine, piece, log
        self.runs: dict[int, Run] = {}
        self.entered: dict[int, int] = {}  # how many of each run's points the standings have seen
        self.cut_short: set[int] = set()  # the runs that stand within a step
        self.counts, self.status = log.standings.counts.numpy(), log.standings.status.numpy()

    def start(self) -> Batch:
        return PortfolioBatch(self, self.piece.all_rows().numpy())

    def resume(self, rows: Tensor, state: Any) -> Batch:
        load([self.run(row) for row in rows.tolist()], state)
        for row in rows.tolist():  # the stored history ends with the points of a cycle that may not be whole
            self._write_history(row)
        return PortfolioBatch(self, rows.numpy())

    def run(self, row: int) -> Run:
        if row not in self.runs:
            engine, piece, method, number = self.engine, self.piece, self.piece.method, int(self.piece.numbers[row])
            assert isinstance(method, Portfolio)
            task, key = piece.task.of_runs(np.array([row])), Key.start(piece.seed, piece.numbers[row : row + 1])
            paid = PaidPoints(task, piece.limits.max_evals, {} if number else engine.probed)
            sampler = Sampler(paid, key, np.random.default_rng([piece.seed, number]))
            self.runs[row] = Run(sampler, engine.core, engine.solve, method.countries, method.searches)
            engine.runs.append(self.runs[row])
        return self.runs[row]

    def advance(self, row: int, cycles: int) -> None:
        """Until the run has ended so many `cycles`; 0 is the first sample. The standings get each point in any case."""
        run, limits = self.run(row), self.piece.limits
        paid, archive = run.paid, Points._make(part[row : row + 1] for part in self.log.standings.archive)

        def has_converged() -> bool:
            return run.is_exhausted or (limits.own_rule and run.has_converged())

        if row in self.cut_short:
            run.restore()
        self.cut_short.add(row)
        try:
            with contextlib.suppress(OutOfCallsError), np.errstate(all="ignore"):
                if not paid.asked:
                    run.take_first_sample()
                while run.cycles < cycles:  # more than once only after a checkpoint that held just the points
                    run.finish_cycle(lambda: has_converged() or paid.has_reached(limits.target))
                self.cut_short.remove(row)
            self._enter(row, paid)
            self.status[row] = _status(paid, archive, row not in self.cut_short and has_converged(), limits.target)
        finally:
            self._enter(row, paid)
        if row in self.cut_short:
            return
        self.counts[row, CYCLES], spent = cycles, self.counts[row, NFEV] + paid.task.n * self.counts[row, NJEV]
        run.summary = np.array([archive.f[0, 0].item(), archive.violation[0, 0].item(), spent])
        run.save()
        self._write_history(row)

    def _write_history(self, row: int) -> None:
        place, summary = record_of(int(self.counts[row, CYCLES])), self.run(row).summary
        if place >= 0 and summary is not None:
            self.log.history.make_room(place)
            self.log.history.rows.numpy()[place, row] = summary

    def _enter(self, row: int, paid: PaidPoints) -> None:
        self.counts[row, NFEV], self.counts[row, NJEV] = paid.calls, max(self.counts[row, NJEV], paid.jacobians)
        if self.entered.get(row, 0) < len(paid.known):
            for whole, part in zip(self.log.standings.archive, paid.front(), strict=True):
                whole.numpy()[row] = part[0]
            self.entered[row] = len(paid.known)


def _status(paid: PaidPoints, archive: Points, has_converged: bool, target: float) -> int:
    is_open = not np.isfinite([paid.low, paid.high]).all()
    if not (is_open or has_converged or paid.has_reached(target)):
        return Status.RUNNING
    status = int(judge(paid.task, archive, torch.tensor([bool(has_converged)]), target))
    return Status.UNBOUNDED if status != Status.TARGET and _is_unbounded(paid, archive) else status


def _is_unbounded(paid: PaidPoints, archive: Points) -> bool:
    task = paid.task
    if (far := horizon(task)) is None:
        return False
    if is_in_abyss(archive):
        return True
    if far_slots(task, archive, far).any():
        x = probes(task, archive, far)
        with contextlib.suppress(OutOfCallsError):
            return bool(keeps_falling(task, x, torch.from_numpy(paid.pay_for(x[0].numpy()))[None]))
    return False


class PortfolioBatch(Batch):
    can_store_mid_cycle = True

    def __init__(self, runner: PortfolioRunner, rows: Array) -> None:
        self.runner, self._rows = runner, rows

    @property
    def rows(self) -> Tensor:
        return torch.from_numpy(self._rows)

    def state(self) -> State:
        return store([self.runner.run(row) for row in self._rows.tolist()])

    def view(self) -> View:
        populations = [self.runner.run(row).countries for row in self._rows.tolist()]
        size = min(len(each.f) for each in populations)
        stacked = Graded._make(np.stack([part[:size] for part in parts]) for parts in zip(*populations, strict=True))
        x, f, violation = (torch.tensor(part) for part in (stacked.x, stacked.f, stacked.violation))
        countries = Points(x=x, f=f, infeasibility=violation.square(), violation=violation)
        return View(countries, form_empires(countries, empires=1, draws=torch.zeros_like(f)))

    def search_points(self) -> Array:
        return self.runner.run(int(self._rows[0])).searches.pool.arrays["x"]

    def first_points(self) -> tuple[Tensor, Tensor] | None:
        paid = self.runner.run(int(self._rows[0])).paid
        x, values = paid.table(list(itertools.islice(paid.known, TRIALS)))
        return (torch.tensor(x), torch.tensor(values)) if len(x) else None

    def select(self, index: Tensor) -> "PortfolioBatch":
        return PortfolioBatch(self.runner, self._rows[index.numpy()])

    def without_finished(self, every_one: bool) -> Batch | None:
        going = self._rows[self.runner.status[self._rows] == Status.RUNNING]
        return PortfolioBatch(self.runner, going) if len(going) else None

    def span(self, cycle: int) -> int:
        return 1

    def begin(self) -> None:
        for row in self._rows.tolist():
            if self.runner.counts[row, CYCLES] == 0 and self.runner.run(row).summary is None:
                self.runner.advance(row, 0)

    def advance(self, cycles: list[Cycle]) -> None:
        for row in self._rows.tolist():
            self.runner.advance(row, int(self.runner.counts[row, CYCLES]) + 1)
