"""A study's summary as tables and files."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..base.system.storage import replace_file
from . import latex
from .export import to_csv, to_json
from .tables import Table, number
from .text import counted, printable

Summary = dict[str, Any]  # as `Study.summary` gives it
Row = dict[str, Any]  # of one method on one problem

SUFFIXES = (".json", ".csv", ".md", ".tex")
STATISTICS = ("best", "mean", "worst", "deviation")
RESULTS_HEADER = ["problem", "method", *STATISTICS, "feasible", "optimal", "evaluations"]
LIMITS = {"max_evals": "evaluations", "max_cycles": "cycles"}


def study_tables(summary: Summary) -> list[Table]:
    results = Table("Results", RESULTS_HEADER, list(map(result_cells, summary["rows"])), results_note(summary))
    return [results, *comparison_tables(summary)]


def comparison_tables(summary: Summary) -> list[Table]:
    """The tables that set the methods side by side. The shortest account of the study comes last."""
    tests = [_rank_tests(summary)] if summary["rank_tests"] else []
    ranks = [_friedman(summary["friedman"])] if summary["friedman"] else []
    return [*tests, *ranks, _overview(summary)]


def result_cells(row: Row) -> list[str]:
    measured = [number(row[name], ".1e" if name == "deviation" else ".9g") for name in STATISTICS]
    counts = ["-" if row[name] is None else f"{row[name]}/{row['runs']}" for name in ("feasible", "successful")]
    return [row["problem"], row["method"], *measured, *counts, f"{row['evaluations']:,.0f}"]


def results_note(summary: Summary) -> str:
    settings, rows = summary["settings"], summary["rows"]
    limits = [f"{settings[name]:,} {unit}" for name, unit in LIMITS.items() if settings.get(name) is not None]
    limits += [f"{settings['max_time']:g} s"] if settings.get("max_time") else []
    budget = f"each of at most {' and '.join(limits)}" if limits else "with no common budget"
    sentences = [
        f"{counted(settings['runs'], 'run')} from seed {settings['seed']}, {budget}.",
        "Evaluations are the mean of nfev + n * njev. Statistics cover the feasible runs.",
    ]
    if any(row["optimum"] is not None for row in rows):
        sentences.append(f"An optimal run is feasible and within {summary['success_tol']:g} of the best known value.")
    if unknown := _problems([row for row in rows if row["optimum"] is None]):
        sentences.append(f"No optimum is known for {', '.join(map(printable, unknown))}.")
    if maximised := _problems([row for row in rows if row["maximize"]]):
        sentences.append(f"Greater is better on {', '.join(map(printable, maximised))}.")
    return " ".join(sentences)


def _problems(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(row["problem"] for row in rows))


def _grid(rows: Sequence[Row], cell: Callable[[list[Row]], str], total: Callable[[list[Row]], str]) -> list[list[str]]:
    """A header, and a line for each problem with a column for each method. Several problems get a line of totals."""
    problems, methods = _problems(rows), list(dict.fromkeys(row["method"] for row in rows))
    columns = [[row for row in rows if row["method"] == method] for method in methods]
    lines = [["problem", *methods]]
    for problem in problems:
        found = [[row for row in column if row["problem"] == problem] for column in columns]
        lines.append([problem, *[cell(each) if each else "" for each in found]])
    return [*lines, ["all", *map(total, columns)]] if len(problems) > 1 else lines


def _rank_tests(summary: Summary) -> Table:
    def tally(tests: list[Row]) -> str:
        verdicts = [test["verdict"] for test in tests]
        return " / ".join(str(verdicts.count(verdict)) for verdict in ("better", "level", "worse"))

    tests = summary["rank_tests"]
    header, *lines = _grid(tests, lambda found: f"{found[0]['verdict']} ({found[0]['p_holm']:.2g})", tally)
    note = f"The verdict at 5%, and the two-sided p after Holm's correction for {counted(len(tests), 'test')}."
    note += " Level means that no difference was shown."
    note += " The last line counts better / level / worse." * (len(lines) > 1)
    return Table(f"Mann-Whitney tests against {tests[0]['against']}", header, lines, note)


def _friedman(friedman: dict[str, Any]) -> Table:
    ranks = sorted(friedman["mean_ranks"].items(), key=lambda pair: pair[1])
    note = (
        "Rank 1 is best: by the number of feasible runs, then by their mean f with optimal runs taken at the optimum, "
        "then by the others' violation."
    )
    if friedman["p"] is not None:
        note += f" Friedman's chi-square is {friedman['statistic']:.4g}, with p = {friedman['p']:.2g}."
    title = f"Friedman ranks on {counted(friedman['problems'], 'problem')}"
    return Table(title, ["method", "mean rank"], [[method, f"{rank:.2f}"] for method, rank in ranks], note)


def outcome(rows: Sequence[Row]) -> str:
    """The optimal runs and the seconds of these rows together."""
    known, seconds = [row for row in rows if row["successful"] is not None], sum(row["seconds"] for row in rows)
    optimal = f"{sum(row['successful'] for row in known)}/{sum(row['runs'] for row in known)} in " if known else ""
    return f"{optimal}{seconds:.2f} s"


def _overview(summary: Summary) -> Table:
    header, *lines = _grid(summary["rows"], outcome, outcome)
    done, planned = len(summary["rows"]), len(summary["problems"]) * len(summary["methods"])
    note = f"The study is unfinished: it has {done} of {planned} solves." * (done < planned)
    return Table("Optimal runs and seconds", header, lines, note)


def flat_rows(summary: Summary) -> list[Row]:
    """Each row with its rank test and its method's mean rank."""
    tests = {(test["problem"], test["method"]): test for test in summary["rank_tests"]}
    ranks = summary["friedman"]["mean_ranks"] if summary["friedman"] else {}
    untested = dict.fromkeys(("against", "p", "p_holm", "verdict"))
    return [
        row | untested | tests.get((row["problem"], row["method"]), {}) | {"mean_rank": ranks.get(row["method"])}
        for row in summary["rows"]
    ]


def write_study(path: Path, as_json: object, as_csv: Sequence[Mapping[str, Any]], tables: Sequence[Table]) -> None:
    """Write whichever of them the suffix asks for."""
    match path.suffix.lower():
        case ".json":
            text = to_json(as_json)
        case ".csv":
            text = to_csv(as_csv)
        case ".md":
            text = "\n".join(table.markdown() for table in tables)
        case ".tex":
            text = latex.document(table.latex() for table in tables)
        case _:
            raise ValueError(f"cannot export to {path}: its name must end in {' or '.join(SUFFIXES)}")
    replace_file(path, text.encode(errors="backslashreplace"))
