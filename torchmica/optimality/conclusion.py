"""From the runs' results to an answer: check each run's point, pick the best, and explain.

The arrays are small and each step is taken once, so it works in NumPy, whose calls cost a fraction of torch's.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array
from ..base.ingredients import LocalSolver
from ..base.names import first_line
from ..base.status import Status
from ..base.system.cancellation import Cancelled, cancelled_when
from ..base.system.warning import warn
from ..driver.engine import Engine
from ..driver.runs.results import PieceResults
from ..driver.runs.standings import CYCLES, EVALUATIONS, FUN, NFEV, NJEV, VIOLATION
from ..driver.stops import Stops
from ..model.calling.calls import raised_in_a_call
from ..model.probing.probe import Probed
from .answer import Answer, Archive, Constraints, History, Multipliers, Runs
from .audit import Audit
from .check import Checked, best_runs, check_cost, check_points, unchecked
from .implicit import DenseSensitivity, Sensitivity, SparseSensitivity, TiedToParams
from .kkt import Kkt, kkt_at, kkt_by_core
from .messages import explain, with_doubts

# Past the deadline, closing work is begun if it should take under 0.4 seconds, and is abandoned after 1.
LEAST_SPARE, LONGEST_SPARE = 0.4, 1.0
OPERATIONS_A_SECOND = 1e9  # assumed when estimating the time of the multipliers' least squares


def closing_cost(probed: Probed) -> int:
    """The most that a `Conclusion` adds to a run's nfev + n * njev."""
    task = probed.task
    nfev, njev = task.linearise_cost(task.model.gradient != "none")
    return 0 if probed.is_external else check_cost(probed) + nfev + task.n * njev


class Conclusion:
    """The closing work of a solve. Evaluations that belong to no one run are counted in an instance's first run."""

    def __init__(
        self, probed: Probed, engine: Engine, audit: Audit, part: PieceResults, stops: Stops, info: dict[str, Any]
    ) -> None:
        self.engine, self.audit = engine, audit
        self.probed, self.task, self.part, self.stops, self.info = probed, probed.task, part, stops, info
        self.instances, self.sign = len(self.task.low), -1.0 if info["maximize"] else 1.0
        self.points, self.counts = unchecked(self.task, part.results), part.results.counts.copy()
        self.runs_each = len(self.counts) // self.instances
        self.late_halt: Status | None = None  # what cut the closing work itself short
        self.kkt: Kkt | None = None
        self.began = time.monotonic()
        self.chosen: Array | None = None  # each instance's best run, once the functions have judged it

    def check(self) -> None:
        """Have the user's functions judge the points. Afterwards the audit tells whether a fast path has misled."""
        calls = len(self.counts) if self.task.model.by_point else 1
        probed, is_late = self.probed, self.stops.is_due() or not self._has_time(calls)
        if is_late and (remembered := self.engine.with_memory(self.task)) is not self.task:
            probed, calls = probed._replace(task=remembered), 0
        if self._has_time(calls):
            with self._catching_stops():
                most = self._spare_seconds() / max(self.probed.seconds, 1e-9)
                self.chosen = check_points(probed, self.audit, self.points, self.counts, most)
                if (ends := self.part.ends) and self._has_time(len(ends.x)):
                    self.audit.at_points(ends.x, instance=ends.run // self.runs_each)

    def answer(self, params: Tensor | None) -> Answer:
        """If `params` are given, x and fun are tied to them."""
        model = self.task.model
        is_judged_alike = not (self.probed.agreement or model.tape)
        # If the same calls found a point feasible and now do not, they are noisy; the constraints need not conflict.
        is_noisy = (self.part.results.infeasibility[:, 0] == 0) & ~self.points.feasible & is_judged_alike
        statuses = np.where(is_noisy, self.part.results.status, _run_statuses(self.part.results.status, self.points))
        chosen = best_runs(self.points, self.instances) if self.chosen is None else self.chosen
        best = self.points.take(chosen)
        verdict = _verdicts(statuses.reshape(self.instances, -1), statuses[chosen], self.stops.halt)
        success = best.feasible & (verdict != Status.UNBOUNDED) & (not self.audit.difference)
        found = {"x": self._tensor(best.x), "fun": self._scalar(self._shown(best.f))}
        found["differentiable"] = self._scalar(np.zeros_like(success))
        with self._catching_stops():
            if params is not None and self.stops.error is None:
                found |= self._tie_to_params(params, best, success)
            elif self._can_find_multipliers():
                self._find_multipliers(best.x, found["x"].reshape(self.instances, 1, -1))
        if halt := self.late_halt or (Status.INTERRUPTED if self.stops.signal else None):
            verdict = np.where(verdict == Status.UNBOUNDED, verdict, int(halt))
        self._charge_shared_work()
        began = self.counts[:, NFEV].reshape(self.instances, -1).sum(1) > 0
        self.info |= {"errors": model.workers.errors, "first_error": model.workers.first_error or None}
        messages = explain(verdict, best, began, is_noisy[chosen], self.info, self.engine.evidence)
        messages = [with_doubts(message, self.audit.difference, self.info["solved_again"]) for message in messages]
        is_family = self.task.params is not None
        if self.kkt and not is_family:
            self.info["slope"] = (self.sign * self.kkt.gradient[0]).tolist()
        return Answer(
            **found,
            violation=self._scalar(best.violation),
            success=self._scalar(success),
            status=self._tensor(verdict) if is_family else Status(verdict.item()),
            message=messages if is_family else messages[0],
            runs=self._runs(statuses),
            multipliers=self._multipliers(best),
            constraints=self._constraints(best),
            history=self._history(),
            archive=self._archive(),
            info=self.info,
        )

    @contextlib.contextmanager
    def _catching_stops(self) -> Iterator[None]:
        """Turn an exception or a stop in the block into a status, so that the answer found so far is not lost."""
        self.stops.pending.is_waiting = self.task.model.by_point
        try:
            with cancelled_when(self._is_out_of_time):
                yield
        except Cancelled:
            self.late_halt = self.stops.halt or Status.MAX_TIME
        except BaseException as stop:
            if isinstance(stop, Warning):  # which the user has made an error
                raise
            self.late_halt = self.stops.caught(stop)
        finally:
            self.stops.pending.is_waiting = False

    def _has_time(self, calls: float, seconds: float = 0.0) -> bool:
        """Whether so many plain `calls`, or `seconds` of other work, still fit. Nothing does after an exception."""
        is_going = not (self.stops.error or self.late_halt)
        return is_going and max(calls * self.probed.seconds, seconds) <= max(self._spare_seconds(), 0.0)

    def _spare_seconds(self) -> float:
        return max(self.stops.deadline, self.began + LEAST_SPARE) - time.monotonic()

    def _is_out_of_time(self) -> bool:
        """Whether to abandon the closing work. A call may hang, or wait behind one that does."""
        return time.monotonic() > max(self.stops.deadline, self.began) + LONGEST_SPARE

    def _find_multipliers(self, best: Array, x: Tensor) -> None:
        """Find the multipliers. If that fails through no fault of the user's, warn and keep the answer."""
        try:
            self.kkt = kkt_by_core(self.task, best) or kkt_at(self.engine.with_memory(self.task), x).on_host()
        except Exception as error:
            if raised_in_a_call(error) or isinstance(error, Warning):
                raise
            warn(f"torchmica could not find the multipliers, which are left NaN ({first_line(error)})", RuntimeWarning)

    def _can_find_multipliers(self) -> bool:
        task, model = self.task, self.task.model
        calls = self.instances * task.linearise_cost(1)[0] if model.by_point else 1
        order = model.rows if task.local_solver is LocalSolver.AUGMENTED_LAGRANGIAN else task.n
        least_squares = self.instances * order**2 * (task.n + model.rows) / OPERATIONS_A_SECOND
        is_wanted = model.gradient != "none" and not self.probed.is_external
        return is_wanted and self._has_time(calls + 1, 0 if model.is_sparse else least_squares)

    def _tie_to_params(self, params: Tensor, best: Checked, success: Array) -> dict[str, Tensor]:
        x = self._tensor(best.x)
        if self.task.model.is_sparse and (kkt := kkt_by_core(self.task, best.x)):
            self.kkt = kkt
            sensitivity: Sensitivity = SparseSensitivity(self.task, x[:, None], kkt, self._tensor(success))
        else:
            linearised = kkt_at(self.task, x[:, None])
            self.kkt = linearised.on_host()
            sensitivity = DenseSensitivity(self.task, x[:, None], linearised, self._tensor(success))
        with torch.enable_grad():
            x, f = TiedToParams.apply(params, x, self._tensor(best.f), sensitivity)  # type: ignore[no-untyped-call]
            fun = self.sign * (f + torch.where(f.isfinite(), 0.0, torch.nan))
        return {"x": x, "fun": fun, "differentiable": sensitivity.defined}

    def _charge_shared_work(self) -> None:
        self.counts[0, NFEV] += self.probed.nfev - self.engine.recalled
        self.counts[0, NJEV] += self.probed.njev
        nfev, njev = self.task.linearise_cost(self.kkt is not None)
        self.counts[:: self.runs_each, NFEV] += nfev + self.audit.nfev
        self.counts[:: self.runs_each, NJEV] += njev

    def _runs(self, statuses: Array) -> Runs:
        points, counts = self.points, self.counts
        return Runs(
            x=self._by_run(points.x),
            fun=self._by_run(self._shown(points.f)),
            violation=self._by_run(points.violation),
            feasible=self._by_run(points.feasible),
            status=self._by_run(statuses),
            cycles=self._by_run(counts[:, CYCLES]),
            nfev=self._by_run(counts[:, NFEV]),
            njev=self._by_run(counts[:, NJEV]),
        )

    def _multipliers(self, best: Checked) -> Multipliers:
        p, m, n = self.task.model.n_ineq, self.task.model.rows - 1, self.task.n
        found, residual = np.full((self.instances, m + 2 * n), np.nan, best.f.dtype), np.full_like(best.f, np.nan)
        if self.kkt:
            found[:], residual[:] = self.kkt.multipliers, self.kkt.residual
        return Multipliers(
            ineq=self._tensor(found[:, :p]),
            eq=self._tensor(found[:, p:m]),
            lower=self._tensor(found[:, m : m + n]),
            upper=self._tensor(found[:, m + n :]),
            kkt_residual=self._tensor(residual),
        )

    def _constraints(self, best: Checked) -> Constraints:
        violated = best.violated
        active = self.kkt.active[:, : violated.shape[1]] & ~violated if self.kkt else np.zeros_like(violated)
        return Constraints(
            values=self._tensor(best.values[:, 1:]), active=self._tensor(active), violated=self._tensor(violated)
        )

    def _history(self) -> History:
        rows = self.part.results.history
        return History(
            cycles=self._tensor(self.part.cycles[None].repeat(self.instances, 0)),
            fun=self._by_run(self.sign * rows[..., FUN]),
            violation=self._by_run(rows[..., VIOLATION]),
            evaluations=self._by_run(rows[..., EVALUATIONS].astype(np.int64)),
        )

    def _archive(self) -> Archive:
        results, f = self.part.results, self.part.results.f
        return Archive(
            x=self._by_run(results.x),
            fun=self._by_run(f if self.sign > 0 else -f),
            violation=self._by_run(results.violation),
            f2=self._by_run(results.infeasibility),
            mask=self._by_run(np.concatenate([np.isfinite(f[:, :1]), f[:, 1:] < f[:, :-1]], axis=1)),
        )

    def _shown(self, f: Array) -> Array:
        """The objective in the user's sense; NaN where no finite point was found."""
        return np.where(np.isfinite(f), self.sign * f, np.nan)

    def _by_run(self, array: Array) -> Tensor:
        return self._tensor(array.reshape(self.instances, self.runs_each, *array.shape[1:]))

    def _tensor(self, array: Array) -> Tensor:
        """On the device of the solve, and without the axis of instances if there is no family."""
        made = torch.from_numpy(np.asarray(array[0] if self.task.params is None else array, order="C"))
        return made if self.task.low.is_cpu else made.to(self.task.low.device)

    def _scalar(self, array: Array) -> Any:
        return array.item() if self.task.params is None else self._tensor(array)


def _run_statuses(status: Array, points: Checked) -> Array:
    """A run that stopped by its own rule with no feasible point has given up."""
    gave_up = np.where(np.isfinite(points.f), int(Status.INFEASIBLE), int(Status.NOT_FINITE))
    return np.where((status == Status.CONVERGED) & ~points.feasible, gave_up, status)


def _verdicts(statuses: Array, of_best: Array, halt: Status | None) -> Array:
    """Each instance's status: that of its best run, unless any run was halted or found no bound."""
    for status in (Status.UNBOUNDED, halt):
        if status:
            of_best = np.where((statuses == status).any(1), int(status), of_best)
    return of_best
