"""A study's tables, for a terminal, Markdown, CSV or JSON."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ..base.system.storage import replace_file
from .export import to_csv, to_json
from .published import DISTANCES, FEASIBLE_COUNTRIES, IMPOSSIBLE, STATISTICS
from .text import printable

Study = dict[str, Any]


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        body = "".join("| " + " | ".join(_escape(cell) for cell in line) + " |\n" for line in lines)
        return f"### {self.title}\n\n{body}" + "".join(f"\n{_escape(line)}\n" for line in self.note.splitlines())

    def show(self) -> None:
        """Lines stay whole, since a figure that is cut to fit is a wrong figure."""
        from rich import box, console, table, text

        grid = table.Table(box=box.SIMPLE_HEAD, title=self.title, title_justify="left", collapse_padding=True)
        for name in self.header:
            grid.add_column(text.Text(name))
        for row in self.rows:
            grid.add_row(*[text.Text(printable(cell)) for cell in row])
        console.Console(width=400).print(grid)
        print(f"{self.note}\n" if self.note else "", end="")


def _escape(text: str) -> str:
    return "".join(f"\\{char}" if char in "\\|*<[" else char for char in printable(text))


def number(value: float | None, form: str = ".9g") -> str:
    return "-" if value is None else format(value, form)


def study_tables(study: Study) -> list[Table]:
    rows = study["rows"]
    tables = [_table3(rows), _table1(rows), _table2(rows)]
    if tests := study.get("rank_tests"):
        cells = [[test["problem"], test["method"], test["verdict"], f"{test['p_holm']:.1g}"] for test in tests]
        title = f"Mann-Whitney tests against {tests[0]['against']}, with Holm's correction"
        tables.append(Table(title, ["problem", "method", "verdict at 5%", "p"], cells))
    return tables


def _table3(rows: list[dict[str, Any]]) -> Table:
    cells, notes = [], {}
    for row in rows:
        measured = [number(row[name], ".1e" if name == "deviation" else ".9g") for name in STATISTICS]
        counts = [f"{row[name]}/{row['runs']}" for name in ("feasible", "successful")]
        cells.append([row["problem"], row["method"], *measured, *counts, f"{row['evaluations']:,.0f}"])
        if paper := row["published"]:
            cells.append(["", f"paper's {paper['column']}", *[paper[name] for name in STATISTICS], "", "", ""])
            if paper["column"] == "MICA" and row["problem"] in IMPOSSIBLE:
                notes[row["problem"]] = f"{row['problem']}: {IMPOSSIBLE[row['problem']][1]}"
    note = "Statistics cover the feasible runs. An optimal run is feasible and within 1e-4 of the best known value."
    note += f"\n* As printed, but it cannot be true ({'; '.join(notes.values())})." * bool(notes)
    header = ["problem", "method", *STATISTICS, "feasible", "optimal", "evaluations"]
    return Table("Table 3: measured beside published", header, cells, note)


def _table1(rows: list[dict[str, Any]]) -> Table:
    cells = [
        [
            row["problem"],
            row["method"],
            number(row["feasible_countries"], ".0%"),
            f"{FEASIBLE_COUNTRIES[row['problem']]}%" if row["problem"] in FEASIBLE_COUNTRIES else "-",
            number(row["feasible_ratio"], ".4%"),
        ]
        for row in rows
    ]
    header = ["problem", "method", "feasible at the end", "paper's MICA", "feasible ratio (19)"]
    return Table("Table 1: feasible countries", header, cells)


def _table2(rows: list[dict[str, Any]]) -> Table:
    cells = [
        [
            row["problem"],
            row["method"],
            *[f"{value:.2g}" for value in row["distances"].values()],
            number(DISTANCES.get(row["problem"]), ".3g"),
        ]
        for row in rows
    ]
    header = ["problem", "method", *map(str, rows[0]["distances"]), "paper at 1500"]
    note = "The paper does not define its distance. This is sqrt(f2) at each run's best point, averaged over the runs."
    return Table("Table 2: distance from the feasible set, by cycle", header, cells, note)


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    plain = {name: value for name, value in row.items() if not isinstance(value, dict)}
    paper = row["published"]
    figures = {name: paper[name].rstrip("*") for name in STATISTICS if paper.get(name, "NA") != "NA"}
    return (
        plain
        | {f"distance_{cycle}": value for cycle, value in row["distances"].items()}
        | {f"published_{name}": float(value) for name, value in figures.items()}
        | {"published_impossible": " ".join(name for name in figures if paper[name].endswith("*"))}
    )


WRITERS: dict[str, Callable[[Study], str]] = {
    ".json": to_json,
    ".csv": lambda study: to_csv([_flat(row) for row in study["rows"]]),
    ".md": lambda study: "\n".join(table.markdown() for table in study_tables(study)),
}


def write_study(study: Study, path: Path) -> None:
    replace_file(path, WRITERS[path.suffix.lower()](study).encode())
