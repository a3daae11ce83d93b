"""`torchmica reproduce`."""

import importlib.util
import sys
from pathlib import Path
from typing import Any

from .common import COMPILE, PICTURES, Compile, Dtype, Exit, Files, Names, check_apart, check_output, names, stopped_by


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
) -> int:
    """Run the paper's study, and print it beside the published figures.

    Under torchrun, the ranks share the runs.

    Args:
        problems: By default g01 to g13.
        methods: Any of mica-sqp (the default), mica, ica, sres, smes, saff and ispaes, or all.
        runs: Runs of each problem, in one batch.
        cycles: A limit for each run. With no limit, each method stops by its own rule or published budget.
        evals: An equal budget for each run, on nfev + n * njev.
        seed: Fixes every run.
        device: auto, cpu, cuda, cuda:N or mps.
        dtype: By default float64.
        compile: auto compiles when that will pay.
        out: Files to write as the study goes: .json, .csv or .md.
        plot: Draw the share of runs solved against evaluations, to a .png, .svg or .pdf file.
    """
    from ..base.status import Status
    from ..driver.ranks import current_ranks
    from ..methods.registry import METHODS, get_method
    from ..report.published import PROBLEMS
    from ..report.tables import WRITERS, study_tables, write_study
    from ..studies.paper import measure, rank_tests
    from ..suites import get_problem

    for path in out or []:
        check_output(path, WRITERS)
    check_output(plot, PICTURES)
    check_apart([*(out or []), plot])
    batched = [name for name in METHODS if name != "portfolio"]  # which is not made for the paper's budgets
    chosen = [get_method(name).name for name in names(batched if methods == ["all"] else methods, ["mica-sqp"])]
    cases = [(problem, method) for problem in map(get_problem, names(problems, PROBLEMS)) for method in chosen]
    can_test = importlib.util.find_spec("scipy") is not None
    if len(chosen) > 1 and not can_test:
        print("warning: the rank tests need SciPy; install the stats extra", file=sys.stderr)
    settings = {"runs": runs, "seed": seed, "max_evals": evals, "device": device, "dtype": dtype}
    study: dict[str, Any] = {"version": 1, "settings": settings | {"cycles": cycles}, "rows": []}

    code = Exit.SOLVED
    for problem, method in cases:
        row, result = measure(problem, method, cycles, compile=COMPILE[compile], distributed=True, **settings)
        if result.status == Status.INTERRUPTED:
            code = stopped_by(result.info["signal"])
            break
        if current_ranks().rank == 0:
            study["rows"].append(row)
            study["versions"], study["device"] = result.info["versions"], result.info["device"]
            study["rank_tests"] = rank_tests(study["rows"]) if can_test and len(chosen) > 1 else []
            for path in out or []:
                write_study(study, path)
            print(f"{problem.name} {method}: {row['successful']}/{runs} in {row['seconds']:.1f} s", file=sys.stderr)
    if study["rows"]:
        if plot is not None:
            from ..plot import solved_share

            solved_share(study["rows"]).savefig(plot)
        for table in study_tables(study):
            table.show()
    return code
