"""A study beside the paper's three tables."""

from pathlib import Path

from .published import DISTANCES, FEASIBLE_COUNTRIES, IMPOSSIBLE
from .study import RESULTS_HEADER, STATISTICS, Row, Summary, comparison_tables, result_cells, results_note, write_study
from .tables import Table, number


def paper_tables(summary: Summary) -> list[Table]:
    return [_table3(summary), _table1(summary["rows"]), _table2(summary["rows"]), *comparison_tables(summary)]


def write_paper_study(summary: Summary, path: Path) -> None:
    write_study(path, summary, list(map(_flat, summary["rows"])), paper_tables(summary))


def _table3(summary: Summary) -> Table:
    cells, notes = [], {}
    for row in summary["rows"]:
        cells.append(result_cells(row))
        if paper := row["published"]:
            cells.append(["", f"paper's {paper['column']}", *[paper[name] for name in STATISTICS], "", "", ""])
            if paper["column"] == "MICA" and row["problem"] in IMPOSSIBLE:
                notes[row["problem"]] = f"{row['problem']}: {IMPOSSIBLE[row['problem']][1]}"
    note = results_note(summary) + f"\n* As printed, but it cannot be true ({'; '.join(notes.values())})." * bool(notes)
    return Table("Table 3: measured beside published", RESULTS_HEADER, cells, note)


def _table1(rows: list[Row]) -> Table:
    cells = [
        [
            row["problem"],
            row["method"],
            number(row["feasible_countries"], ".0%"),
            f"{FEASIBLE_COUNTRIES[row['problem']]}%" if row["published"] else "-",
            number(row["feasible_ratio"], ".4%"),
        ]
        for row in rows
    ]
    header = ["problem", "method", "feasible at the end", "paper's MICA", "feasible ratio (19)"]
    return Table("Table 1: feasible countries", header, cells)


def _table2(rows: list[Row]) -> Table:
    cells = [
        [
            row["problem"],
            row["method"],
            *[f"{value:.2g}" for value in row["distances"].values()],
            f"{DISTANCES[row['problem']]:.3g}" if row["published"] else "-",
        ]
        for row in rows
    ]
    header = ["problem", "method", *map(str, rows[0]["distances"]), "paper at 1500"]
    note = "The paper does not define its distance. This is sqrt(f2) at each run's best point, averaged over the runs."
    return Table("Table 2: distance from the feasible set, by cycle", header, cells, note)


def _flat(row: Row) -> Row:
    plain = {name: value for name, value in row.items() if not isinstance(value, dict)}
    paper = row["published"]
    figures = {name: paper[name].rstrip("*") for name in STATISTICS if paper.get(name, "NA") != "NA"}
    return (
        plain
        | {f"distance_{cycle}": value for cycle, value in row["distances"].items()}
        | {f"published_{name}": float(value) for name, value in figures.items()}
        | {"published_impossible": " ".join(name for name in figures if paper[name].endswith("*"))}
    )
