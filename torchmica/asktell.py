"""`AskTell`: a solve whose points you evaluate yourself, in a laboratory or through a queue."""

import dataclasses
import math
import os
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .base.status import Status
from .driver.checkpoints.told import ToldFile, ToldValues
from .driver.conversation import Conversation
from .methods.base import Method, check_count
from .methods.registry import get_method
from .model.external import ExternalFunction
from .problem import Problem
from .result import Result
from .solve import draw_seed, minimize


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
        self._workers, problem = check_count(workers, "workers", 1), Problem(ExternalFunction(0, 0), **self._statement)
        self._file = ToldFile(Path(checkpoint), problem) if checkpoint is not None else None
        stored = self._file.load() if self._file else None
        seed = seed if seed is not None else stored.seed if stored else draw_seed()
        self._settings: dict[str, Any] = {"method": get_method(method), "seed": check_count(seed, "seed", 0)}
        self._settings |= {"max_evals": max_evals, "max_cycles": max_cycles, "target": target}
        self._told = stored or ToldValues.nothing(problem.n, seed)
        if self._file:
            self._file.require(self._settings["method"].describe(), seed, self._workers)
        self._conversation: Conversation[Result] | None = None
        self._converse()

    @property
    def done(self) -> bool:
        """Whether there is nothing more to ask."""
        return not len(self._told.asked) and self._converse().has_ended

    def ask(self) -> Tensor:
        """The next points [points, n]. Until their values are told, it gives the same ones again."""
        if self.done:
            raise RuntimeError("the solve is done, so there is nothing to ask; call result()")
        if not len(self._told.asked):
            self._keep(self._told._replace(asked=self._converse().question))
        return torch.tensor(self._told.asked)

    def tell(self, fun: Any, ineq: Any = None, eq: Any = None) -> None:
        """The values at the points of the last `ask`: `fun` [points], and `ineq` and `eq` [points, m] or [points].

        NaN stands for an evaluation that failed.
        """
        before = self._told
        self._keep(before.with_answers(fun, ineq, eq))
        if self._conversation and before.split == self._told.split:
            self._conversation.go_on(self._told.values)
        else:
            self._conversation = None

    def result(self) -> Result:
        """The best point so far. Until the solve is `done`, its status is `Status.RUNNING`."""
        if not self._told.values:
            raise RuntimeError("there is no result before the first tell")
        is_done, result = self.done, self._converse().conclude()
        nfev = torch.tensor([len(self._told.values)])
        result = dataclasses.replace(result, runs=result.runs._replace(nfev=nfev))
        if is_done:
            return result
        self._conversation = None
        message = f"Found {'a' if result.success else 'no'} feasible point so far; there is more to ask."
        result.runs.status.fill_(Status.RUNNING)
        return dataclasses.replace(result, status=Status.RUNNING, message=message)

    def _keep(self, told: ToldValues) -> None:
        """If the file cannot be written, nothing changes."""
        if self._file:
            self._file.save(told)
        self._told = told

    def _converse(self) -> Conversation[Result]:
        """A solve that begins again asks for the same points, and gets what was told of them at no cost."""
        if self._conversation is None:
            self._conversation = self._begin(self._statement, self._settings)
            if not self._conversation.has_ended and (unused := len(self._told.values) - len(self._conversation.used)):
                self._conversation = self._begin_from_best(unused)
        return self._conversation

    def _begin_from_best(self, unused: int) -> Conversation[Result]:
        warnings.warn(
            "the checkpoint's solve went another way, as it may in another release or on another machine; "
            "torchmica goes on from its best point",
            RuntimeWarning,
            stacklevel=4,
        )
        problem, most = Problem(ExternalFunction(*self._told.split), **self._statement), self._settings["max_evals"]
        left = None if most is None or most == math.inf else max(most - unused, 1)
        return self._begin(self._statement | {"x0": self._told.best(problem)}, self._settings | {"max_evals": left})

    def _begin(self, statement: dict[str, Any], settings: dict[str, Any]) -> Conversation[Result]:
        problem, threads = Problem(ExternalFunction(*self._told.split), **statement), torch.get_num_threads()

        def solve(workers: Any) -> Result:
            return minimize(problem, **settings, workers=workers, device="cpu", threads=threads, progress=False)

        return Conversation(solve, self._workers, self._told.values)
