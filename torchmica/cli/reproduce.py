"""`torchmica reproduce`."""

import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING

from .common import (
    COMPILE,
    PICTURES,
    Compile,
    Dtype,
    Exit,
    Files,
    Names,
    UserCodeError,
    check_apart,
    check_output,
    names,
    stopped_by,
)

if TYPE_CHECKING:
    from ..studies.study import Study


def reproduce(
    problems: Names = None,
    *,
    methods: Names = None,
    runs: int = 30,
    cycles: int | None = None,
    evals: int | None = None,
    seed: int = 0,
    device: str = "auto",
    dtype: Dtype | None = None,
    compile: Compile = "auto",
    out: Files = None,
    plot: Path | None = None,
    convergence: Path | None = None,
    checkpoint: Path | None = None,
) -> int:
    """Run the paper's study, and print it beside the published figures.

    Under torchrun, the ranks share the runs.

    Args:
        problems: Built-in names, FILE.py:NAME or MODEL.nl. By default g01 to g13.
        methods: Any of mica-sqp (the default), mica, ica, sres, smes, saff and ispaes, or all; or FILE.py:NAME.
        runs: Runs of each problem, in one batch.
        cycles: A limit for each run. With no limit, each method stops by its own rule or published budget.
        evals: An equal budget for each run, on nfev + n * njev.
        seed: Fixes every run.
        device: auto, cpu, cuda, cuda:N or mps.
        dtype: By default float64.
        compile: auto compiles when that will pay.
        out: Files to write as the study goes: .json, .csv, .md or .tex.
        plot: Draw the share of runs solved against evaluations, to a .png, .svg or .pdf file.
        convergence: Draw each method's distance from the optimum against evaluations, likewise.
        checkpoint: A file to save to and resume from.
    """
    from ..driver.ranks import current_ranks
    from ..methods.registry import METHODS
    from ..report.paper import paper_tables, write_paper_study
    from ..report.published import PROBLEMS
    from ..report.study import SUFFIXES
    from ..studies.compare import announce
    from ..studies.paper import PaperComparison
    from .problem_file import UserFiles, split_spec

    for path in out or []:
        check_output(path, SUFFIXES)
    for picture in (plot, convergence):
        check_output(picture, PICTURES)
    batched = [name for name in METHODS if name != "portfolio"]  # which is not made for the paper's budgets
    listed = [name for each in names(methods, ["mica-sqp"]) for name in (batched if each == "all" else [each])]
    files = UserFiles()
    found = {spec: files.problem(spec, named_by_variable=True) for spec in names(problems, PROBLEMS)}
    chosen = list(map(files.method, dict.fromkeys(listed)))
    check_apart([*{path.resolve() for path in files.read}, checkpoint, *(out or []), plot, convergence])
    built_in = [problem for spec, problem in found.items() if split_spec(spec)[0] is None]
    keywords = {"runs": runs, "seed": seed, "max_evals": evals, "max_cycles": cycles, "device": device, "dtype": dtype}
    keywords |= {"compile": COMPILE[compile], "distributed": True}
    comparison = PaperComparison(found.values(), chosen, keywords, built_in)

    def on_solve(study: "Study") -> None:
        for path in out or []:
            write_paper_study(comparison.summary(study), path)
        announce(study)

    def present(study: "Study") -> None:
        if not study.samples or current_ranks().rank:
            return
        try:
            _draw(study, plot, convergence)
        finally:
            print("\n".join(table.text() for table in paper_tables(comparison.summary(study))), end="")

    try:
        study = comparison.run(checkpoint, on_solve)
    except (Exception, SystemExit) as error:
        if hasattr(error, "partial_result"):
            present(error.partial_result)
        if _is_raised_in(error, files.read):
            raise UserCodeError from error
        for note in getattr(error, "__notes__", []):
            print(note.partition(";")[0], file=sys.stderr)
        raise
    present(study)
    return stopped_by(study.signal) if study.signal else Exit.SOLVED


def _draw(study: "Study", solved: Path | None, convergence: Path | None) -> None:
    if solved or convergence:
        from .. import plot

        if solved:
            plot.solved_share(study).savefig(solved)
        if convergence:
            plot.convergence(study).savefig(convergence)


def _is_raised_in(error: BaseException, files: list[Path]) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return not {str(path.resolve()) for path in files}.isdisjoint(frame.f_code.co_filename for frame, _ in frames)
