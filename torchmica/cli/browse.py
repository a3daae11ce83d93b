"""`torchmica problems` and `torchmica show`."""

from pathlib import Path
from typing import TYPE_CHECKING

from .common import PICTURES, Flag, check_apart, check_output

if TYPE_CHECKING:
    from ..result import Result


def problems(suite: str | None = None) -> None:
    """List the built-in problems.

    Args:
        suite: Only those of this suite, such as cec2006 or engineering.
    """
    from ..report.tables import Table, number
    from ..suites import get_problem, list_problems

    rows = []
    for name in list_problems(suite):
        problem = get_problem(name)
        _, g, h = problem.evaluate(problem.bounds.nan_to_num(0.0, 0.0, 0.0).mean(-1).round())
        counts = (problem.n, int(problem.integrality.sum()), len(g), len(h))
        rows.append([name, *map(str, counts), number(problem.optimum, ".12g")])
    Table("Problems", ["name", "variables", "integers", "ineq", "eq", "best known"], rows).show()


def show(file: Path, /, *, json: Flag = False, out: Path | None = None, plot: Path | None = None) -> None:
    """Print a saved result.

    Args:
        file: A file from solve --out or Result.save.
        json: Print JSON.
        out: Export the runs to a .csv or .json file.
        plot: Draw the convergence and the trade-off, to a .png, .svg or .pdf file.
    """
    check_output(out, (".csv", ".json"))
    check_output(plot, PICTURES)
    check_apart([file, out, plot])
    from ..result import load

    present(load(file), json, out, plot)


def present(result: "Result", json: bool, out: Path | None, plot: Path | None) -> None:
    """Write the files and print the result. It is printed even if the files fail."""
    from ..report.export import summary, to_json

    try:
        if out is not None:
            (result.export if out.suffix.lower() in (".csv", ".json") else result.save)(out)
        if plot is not None:
            from ..plot import overview

            overview(result).savefig(plot)
    finally:
        print(to_json(summary(result)) if json else f"{result}\n", end="")
