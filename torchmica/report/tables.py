"""A table of text, for a terminal, Markdown or LaTeX."""

import re
import textwrap
from typing import NamedTuple

from . import latex
from .text import printable

NOTE_WIDTH = 110
NUMERIC = re.compile(r"-?\d.*|-|NA|")  # a cell that begins with a number, or has none to show
MARKUP = re.compile(r"[\\|*<\[`$&~]|(?<![^\W_])_|_(?![^\W_])")  # an underscore within a word is no markup


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""

    def text(self) -> str:
        """Lines stay whole, since a figure that is cut to fit is a wrong figure."""
        from rich.cells import cell_len

        columns = []
        for cells, is_numeric in zip(zip(self.header, *self.rows, strict=True), self._numeric(), strict=True):
            name, *values = map(printable, cells)
            width = max(map(cell_len, [name, *values]))
            padded = [(text, " " * (width - cell_len(text))) for text in (name, "-" * width, *values)]
            columns.append([space + text if is_numeric else text + space for text, space in padded])
        body = [("  " + "  ".join(line)).rstrip() for line in zip(*columns, strict=True)]
        notes = [textwrap.fill(printable(line), NOTE_WIDTH, break_on_hyphens=False) for line in self.note.splitlines()]
        return "\n\n".join(filter(None, [printable(self.title), "\n".join(body), "\n".join(notes)])) + "\n"

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        body = "".join("| " + " | ".join(_escape(cell) for cell in line) + " |\n" for line in lines)
        return f"### {_escape(self.title)}\n\n{body}" + "".join(
            f"\n{_escape(line)}\n" for line in self.note.splitlines()
        )

    def latex(self) -> str:
        return latex.table(self.title, [self.header, *self.rows], self._numeric(), self.note)

    def show(self) -> None:
        print(self.text())

    def _numeric(self) -> list[bool]:
        """Which columns hold numbers, and are aligned to the right."""
        return [all(NUMERIC.fullmatch(row[column]) for row in self.rows) for column in range(len(self.header))]


def _escape(text: str) -> str:
    return MARKUP.sub(r"\\\g<0>", printable(text))


def number(value: float | None, form: str = ".9g") -> str:
    return "-" if value is None else format(value, form)
