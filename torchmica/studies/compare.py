"""`compare`: any methods on any problems, at one budget."""

import contextlib
import dataclasses
import inspect
import math
import os
import signal
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch

from ..base.names import unknown
from ..base.status import Status
from ..driver.checkpoints.checkpoint import owning
from ..driver.ranks import Ranks, join_ranks
from ..driver.settings import Settings
from ..methods.base import Method
from ..methods.default.mica_sqp import MicaSqp
from ..methods.registry import get_method
from ..methods.stepped import staged
from ..model.tasks import task_without_rows
from ..problem import Problem
from ..report.study import outcome
from ..report.text import counted, distinct_labels, printable
from ..result import Result
from ..solve import draw_seed, minimize
from ..suites import get_problem
from .checkpoint import StudyFile
from .sample import SUCCESS, Sample
from .study import Study

Item = TypeVar("Item")
AnyProblem = str | Problem
AnyMethod = str | Method | type[Method]

USUAL_BUDGET = 100_000  # evaluations
# Keywords that say how a solve is carried out, and not what it finds. They may change when a study is resumed.
OF_EXECUTION = ("device", "compile", "callback", "progress", "distributed", "threads", "max_memory", "workers")


def compare(
    problems: AnyProblem | Iterable[AnyProblem] | Mapping[str, AnyProblem],
    methods: AnyMethod | Iterable[AnyMethod] | Mapping[str, AnyMethod],
    runs: int = 30,
    *,
    seed: int | None = None,
    max_evals: int | Literal["auto"] | None = "auto",
    success_tol: float = SUCCESS,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **keywords: Any,
) -> Study:
    """Run each method on each problem at one budget, and compare their results.

    Args:
        problems: Built-in names or `Problem`s: one, a list, or a dict whose keys label them.
        methods: Names, classes or settings such as `Mica(countries=100)`, likewise. The others are tested against
            the first.
        runs: Independent runs of each method on each problem, in one batch.
        seed: Fixes every run. If None, it is the checkpoint's, or else one is drawn.
        max_evals: Each run's budget, on nfev + n * njev. "auto" is 100,000, unless `max_cycles` or `max_time` is
            given. With None and no other limit, each method stops by its own rule.
        success_tol: A feasible run is optimal if it comes this near to the problem's `optimum`.
        checkpoint: A file that keeps what is done. The same call resumes from it, even within a solve.
        progress: Show a line for each solve, and a bar within it; by default on a terminal or in a notebook.
        keywords: Further settings for `minimize`, such as `device` or `workers`.

    Returns:
        A `Study`. After Ctrl-C it holds the solves that had ended. An exception is raised with those as its
        `partial_result`.

    >>> study = compare("g06", ["mica-sqp", "sres"], runs=10, seed=0, max_evals=3000)
    >>> [(test["method"], test["verdict"]) for test in study.summary()["rank_tests"]]
    [('sres', 'worse')]
    """
    if max_evals == "auto":
        max_evals = USUAL_BUDGET if keywords.get("max_cycles") is keywords.get("max_time") is None else None
    keywords |= {"runs": runs, "seed": seed, "max_evals": max_evals, "progress": None if progress else progress}
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    comparison = Comparison(problems, methods, keywords, success_tol)
    return comparison.run(checkpoint, on_solve=announce if progress else None)


def announce(study: Study) -> None:
    """Tell of the solve that has just ended."""
    (problem, method), sample = next(reversed(study.samples.items()))
    place = f"[{len(study.samples)}/{len(study.problems) * len(study.methods)}]"
    print(printable(f"{place} {problem} {method}: {outcome([sample.row(study.success_tol)])}"), file=sys.stderr)


class Comparison:
    """The arguments of a study, checked and labelled, and the loop over its solves."""

    def __init__(self, problems: Any, methods: Any, keywords: dict[str, Any], success_tol: float = SUCCESS) -> None:
        self.problems = _labelled(problems, "problems", _read_problem, _describe_problem)
        self.methods = _labelled(methods, "methods", _read_method, lambda method, _: method.describe())
        self.keywords = _checked(keywords)
        if not (isinstance(success_tol, int | float) and 0 <= success_tol < math.inf):
            raise ValueError(f"success_tol must be a finite number >= 0, but got {success_tol!r}")
        self.success_tol = float(success_tol)
        self._check_budget()

    def solve(self, problem: Problem, method: Method, checkpoint: Path | None) -> Result:
        return minimize(problem, method=method, checkpoint=checkpoint, **self.keywords)

    def settings(self) -> dict[str, Any]:
        """What decides the results, beside the problems and the methods."""
        return {name: value for name, value in self.keywords.items() if name not in OF_EXECUTION}

    def run(self, checkpoint: str | os.PathLike[str] | None, on_solve: Callable[[Study], None] | None) -> Study:
        """Under torchrun every rank gets the study. Only the first keeps the file, and calls `on_solve`."""
        ranks = join_ranks() if self.keywords.get("distributed") else Ranks()
        with contextlib.ExitStack() as held:
            with ranks.sharing_failures():
                file = self._open(Path(checkpoint), held) if checkpoint is not None and ranks.rank == 0 else None
            if self.keywords["seed"] is None:
                self.keywords["seed"] = draw_seed()
            self.keywords["seed"] = ranks.gather(self.keywords["seed"])[0]
            study = Study(list(self.problems), list(self.methods), self.settings(), self.success_tol)
            for problem, method in ((problem, method) for problem in self.problems for method in self.methods):
                try:
                    self._add(study, problem, method, file, ranks)
                    if on_solve and ranks.rank == 0 and (problem, method) in study.samples:
                        on_solve(study)
                except KeyboardInterrupt:
                    study.signal = int(signal.SIGINT)
                except BaseException as error:
                    _attach(study, error, f"{method} on {problem}")
                    raise
                if study.signal:
                    break
        return study

    def _open(self, path: Path, held: contextlib.ExitStack) -> StudyFile:
        held.enter_context(owning(path, rank=0))
        file = StudyFile(path, self.problems, self.methods, self.keywords)
        if self.keywords["seed"] is None:
            self.keywords["seed"] = draw_seed() if file.seed is None else file.seed
        file.begin(self.settings())
        held.callback(file.discard_if_empty)
        return file

    def _add(self, study: Study, problem: str, method: str, file: StudyFile | None, ranks: Ranks) -> None:
        """Take the solve from the file, or make it. One that is interrupted has not had its budget, and is left out."""
        kept = (file.find(problem, method), file.solve_path(problem, method)) if file else (None, None)
        sample, path = ranks.gather(kept)[0]
        if sample:
            study.samples[problem, method] = sample
            return
        result = self.solve(self.problems[problem], self.methods[method], path)
        if number := max(ranks.gather(result.info["signal"] or signal.SIGINT * (result.status == Status.INTERRUPTED))):
            study.signal = int(number)
            return
        sample = study.samples[problem, method] = Sample.of(result)
        if file:
            file.add(problem, method, sample)

    def _check_budget(self) -> None:
        """Refuse now what a later solve would. The default method cuts its first sample to fit a black box's budget."""
        if (budget := self.keywords["max_evals"]) is None:
            return
        for problem_label, problem in self.problems.items():
            task = task_without_rows(problem, torch.float64, torch.device("cpu"))
            for label, method in self.methods.items():
                if not isinstance(method, MicaSqp) and (cost := method.init_cost(task)) >= budget:
                    raise ValueError(
                        f"max_evals={budget} is too small for {label} on {problem_label}: "
                        f"its first sample alone takes {cost} evaluations"
                    )


def _attach(study: Study, error: BaseException, solve: str) -> None:
    """Put the study in place of the `Result` that `minimize` has attached."""
    error.partial_result = study  # type: ignore[attr-defined]
    error.__notes__ = [note for note in getattr(error, "__notes__", []) if "`partial_result`" not in note]
    done = counted(len(study.samples), "solve")
    error.add_note(printable(f"torchmica: this was {solve}; the exception's `partial_result` is a Study of {done}."))


def _labelled(
    given: Any, name: str, read: Callable[[Any], Item], describe: Callable[[Item, int], dict[str, Any]]
) -> dict[str, Item]:
    if isinstance(given, Mapping):
        items, described = list(map(read, given.values())), [{"name": str(label)} for label in given]
    else:
        items = list(map(read, given if isinstance(given, Iterable) and not isinstance(given, str) else [given]))
        described = [describe(item, place) for place, item in enumerate(items, 1)]
    if not items:
        raise ValueError(f"{name} is empty; give at least one")
    return dict(zip(distinct_labels(described), items, strict=True))


def _read_problem(given: object) -> Problem:
    problem = get_problem(given) if isinstance(given, str) else given
    if not isinstance(problem, Problem):
        raise TypeError(f"a problem must be a built-in name or a torchmica.Problem(fun, bounds), but got {given!r}")
    if problem.params is not None:
        raise ValueError(f"{problem} is a family, as it has params; give compare one Problem for each instance")
    if problem.optimum is not None and not math.isfinite(problem.optimum):
        raise ValueError(f"the optimum of {problem} must be a finite number or None, but is {problem.optimum}")
    return problem


def _describe_problem(problem: Problem, place: int) -> dict[str, Any]:
    return {"name": problem.name or f"problem {place}", "n": problem.n}


def _read_method(given: Any) -> Method:
    """A mistake in its definition is told before any solve."""
    staged(method := get_method(given))
    return method


def _checked(keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords for `minimize`, with their numbers and their dtype in plain form."""
    parameters = inspect.signature(minimize).parameters
    known = [name for name, each in parameters.items() if each.kind == each.KEYWORD_ONLY and name != "method"]
    for name in keywords:
        if name in inspect.signature(Problem).parameters:
            raise TypeError(f"{name} belongs to a Problem; pass it to Problem(...), not to compare")
        if name not in known:
            raise TypeError(unknown("argument", name, [*known, "success_tol"]))
    fields = {field.name for field in dataclasses.fields(Settings)} - {"workers"}
    shared = {name: value for name, value in keywords.items() if name in fields and (name, value) != ("seed", None)}
    settings = Settings(MicaSqp(), **shared)
    dtype = {"dtype": str(keywords["dtype"]).removeprefix("torch.")} if keywords.get("dtype") else {}
    return keywords | {name: getattr(settings, name) for name in shared} | dtype
