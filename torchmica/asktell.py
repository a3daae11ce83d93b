"""`AskTell`: a solve whose points you evaluate yourself, in a laboratory or through a queue."""

import dataclasses
import itertools
import os
from pathlib import Path
from typing import Any, NoReturn

import torch
from torch import Tensor

from .attempts import set_up_on_cpu
from .base.status import Status
from .base.system.storage import reading
from .base.system.threads import own_modes
from .base.system.warning import warn
from .core.library import CoreUnavailableError, load_core
from .driver.checkpoints.ask_tell import Answers, AskTellFile, Pause
from .driver.checkpoints.checkpoint import Snapshot
from .driver.pausing_loop import PausingLoop
from .driver.settings import Settings
from .methods.base import Method, check_count
from .methods.registry import get_method
from .model.external import ExternalFunction, KnownValues
from .problem import Problem
from .result import Result
from .search.review import by_violation
from .solve import draw_seed


class AskTell:
    """`minimize`, turned inside out: `ask` for points, evaluate them as you like, and `tell` their values.

    Args:
        bounds: A (low, high) pair for each variable.
        checkpoint: A file that is saved at each `ask` and `tell`. A new process with the same arguments goes on there.
        workers: How many points you can evaluate at once. Most asks then have a multiple of that number.
        method, seed, max_evals, max_cycles, target: As in `minimize`.
        x0, integrality, maximize, eq_tol, ineq_tol, gradient: As in `Problem`. For measurements with noise, pass
            `gradient="none"`, so that no call goes to finite differences.

    Returns:
        An object with `ask`, `tell`, `done` and `result`.

    >>> solver = AskTell([(-5, 5), (-5, 5)], seed=0)
    >>> while not solver.done:
    ...     x = solver.ask()
    ...     solver.tell((x**2).sum(1), ineq=1 - x[:, 0])
    >>> round(solver.result().fun, 6)
    1.0
    """

    def __init__(
        self,
        bounds: Any,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        workers: int = 1,
        method: str | Method = "mica-sqp",
        seed: int | None = None,
        max_evals: int | None = None,
        max_cycles: int | None = None,
        target: float | None = None,
        x0: Any = None,
        integrality: Any = None,
        maximize: bool = False,
        eq_tol: float | None = None,
        ineq_tol: float | None = None,
        gradient: str = "finite",
    ) -> None:
        if gradient not in ("finite", "none"):
            raise ValueError(f"gradient must be 'finite' or 'none', but got {gradient!r}")
        self._statement = {"bounds": bounds, "x0": x0, "integrality": integrality, "gradient": gradient}
        self._statement |= {"maximize": bool(maximize), "eq_tol": eq_tol, "ineq_tol": ineq_tol}
        self._workers = KnownValues(check_count(workers, "workers", 1))
        problem = Problem(ExternalFunction(0, 0), **self._statement)
        self._file = AskTellFile(Path(checkpoint), problem) if checkpoint is not None else None
        stored = self._file.load() if self._file else None
        seed = seed if seed is not None else stored.seed if stored else draw_seed()
        limits: dict[str, Any] = {"max_evals": max_evals, "max_cycles": max_cycles, "target": target}
        self._settings = Settings(get_method(method), seed=seed, workers=self._workers, threads=1, **limits)
        self._answers = stored or Answers.nothing(problem.n, self._settings.seed)
        # A stored state is of use only with the same limits, and on the same kind of engine.
        self._conditions = {name: getattr(self._settings, name) for name in limits}
        self._conditions["has_core"] = _has_core()
        self._pause, self._seen = Pause(), 0  # the answers that the loop has had
        if self._file:
            self._file.require(self._settings.method.describe(), self._settings.seed, self._workers.count)
            self._settings.kept_method = self._file.kept_method(self._settings.method)
            self._pause = self._file.pause(self._conditions)
        self._loop: PausingLoop | None = None
        self._caught_up()

    def __deepcopy__(self, _: Any) -> NoReturn:
        raise TypeError(
            "an AskTell cannot be copied; pass checkpoint=, copy that file, and open a second AskTell on it"
        )

    @property
    def done(self) -> bool:
        """Whether there is nothing more to ask."""
        return not len(self._answers.asked) and self._caught_up().needed is None

    def ask(self) -> Tensor:
        """The next points [points, n]. Until their values are told, it gives the same ones again."""
        if not len(self._answers.asked):
            if (needed := (loop := self._caught_up()).needed) is None:
                raise RuntimeError("the solve is done, so there is nothing to ask; call result()")
            # Before the first values, the number of constraints is not known, and the state lacks them.
            if self._file and self._answers.values and (snapshot := loop.stored()):
                self._pause = self._pause._replace(seen=self._seen, contents=snapshot.contents(torch.float64))
            self._keep(self._answers._replace(asked=needed))
        return torch.tensor(self._answers.asked)

    def tell(self, fun: Any, ineq: Any = None, eq: Any = None) -> None:
        """The values at the points of the last `ask`: `fun` [points], and `ineq` and `eq` [points, m] or [points].

        NaN stands for an evaluation that failed.
        """
        split = self._answers.split
        self._keep(self._answers.with_values(fun, ineq, eq))
        if split != self._answers.split:
            self._loop = None

    def result(self) -> Result:
        """The best point so far. Until the solve is `done`, its status is `Status.RUNNING`."""
        if not self._answers.values:
            raise RuntimeError("there is no result before the first tell")
        loop, self._workers.may_ask = self._caught_up(), False
        with own_modes(threads=1):
            result = self._result_of(loop.results())
        nfev = torch.tensor([len(self._answers.values)])
        result = dataclasses.replace(result, runs=result.runs._replace(nfev=nfev))
        if self.done:
            return result
        message = f"Found {'a' if result.success else 'no'} feasible point so far; there is more to ask."
        result.runs.status.fill_(Status.RUNNING)
        return dataclasses.replace(result, status=Status.RUNNING, message=message)

    def _keep(self, answers: Answers) -> None:
        """If the file cannot be written, nothing changes."""
        if self._file:
            self._file.save(answers, self._pause, self._conditions)
        self._answers = answers

    def _caught_up(self) -> PausingLoop:
        """The loop, once it has gone as far as the answers allow."""
        known = self._answers.values
        if self._loop and self._seen == len(known):
            return self._loop
        loop, self._loop = self._loop, None  # so that after Ctrl-C, a new one goes on from the last pause
        self._workers.known, self._workers.used, self._workers.may_ask = known, set(), True
        with own_modes(threads=1):
            loop = loop or self._new_loop()
            loop.go_on()
            fresh = itertools.islice(reversed(known), len(known) - self._seen)
            if loop.needed is not None and not self._workers.used.issuperset(fresh):
                self._pause = self._pause_at_best(loop)
                (loop := self._new_loop()).go_on()
        self._loop, self._seen = loop, len(known)
        return loop

    def _new_loop(self) -> PausingLoop:
        pause, most = self._pause, self._settings.max_evals
        statement: dict[str, Any] = self._statement | ({"x0": pause.x0} if pause.x0 else {})
        settings = dataclasses.replace(self._settings, max_evals=most and max(most - pause.spent, 1))
        job, self._result_of = set_up_on_cpu(Problem(ExternalFunction(*self._answers.split), **statement), settings)
        self._seen = pause.seen
        if not (self._file and pause.contents):
            return PausingLoop(job, stored=None)
        with reading(self._file.path):
            return PausingLoop(job, Snapshot.from_contents(pause.contents, job.settings.method))

    def _pause_at_best(self, loop: PausingLoop) -> Pause:
        """For a solve that no longer wants the points that it once asked for."""
        warn(
            "the checkpoint's solve went another way, as it may in another release or on another machine; "
            "torchmica goes on from its best point",
            RuntimeWarning,
        )
        task, (x, outputs) = loop.piece.task, self._answers.table()
        points = task.grade(torch.from_numpy(x)[None], torch.from_numpy(task.model.rows_from(outputs))[None])
        return Pause(seen=len(x), x0=x[int(by_violation(points).best())].tolist(), spent=len(x) - 1)


def _has_core() -> bool:
    try:
        load_core()
    except CoreUnavailableError:
        return False
    return True
