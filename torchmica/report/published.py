"""The figures of Liu and Jia (2018), as printed there (Creative Commons Attribution)."""

import csv
import functools
from importlib import resources

from .study import STATISTICS

COLUMNS = {"ica": "OICA", "saff": "SAEA", "smes": "SMEA", "sres": "RCEA", "ispaes": "ISEA", "mica": "MICA"}
PROBLEMS = [f"g{number:02}" for number in range(1, 14)]

# Table 1: the percentage of MICA's countries that are feasible at the end.
FEASIBLE_COUNTRIES = dict(zip(PROBLEMS, (100, 95, 59, 89, 100, 62, 78, 92, 85, 78, 86, 98, 57), strict=True))
# Table 2: MICA's distance from the feasible set after 1,500 cycles.
DISTANCES = dict.fromkeys(PROBLEMS, 0.0) | {"g03": 6.21e-3, "g05": 3.28e-6, "g11": 2.86e-14, "g13": 3.24e-12}

# Entries of the MICA column that cannot be true.
IMPOSSIBLE = {
    "g02": (("deviation",), "the deviation exceeds the whole range"),
    "g07": (("deviation",), "the deviation does not fit the range"),
    "g10": (("best",), "the paper takes this for the optimum, which is 7049.248"),
    "g13": (("mean", "worst"), "the mean and the worst lie below the optimum"),
}


@functools.cache
def _table3() -> dict[tuple[str, str], dict[str, str]]:
    text = resources.files("torchmica.report").joinpath("table3.csv").read_text()
    return {(row["problem"], row["method"]): row for row in csv.DictReader(text.splitlines())}


def published(problem: str, method: str) -> dict[str, str]:
    """A method's entries in Table 3, starred where they cannot be true. The default is set beside MICA."""
    method = method if method in COLUMNS else "mica"
    if (problem, method) not in _table3():
        return {}
    marked = IMPOSSIBLE[problem][0] if method == "mica" and problem in IMPOSSIBLE else ()
    row = _table3()[problem, method]
    return {"column": COLUMNS[method]} | {name: row[name] + "*" * (name in marked) for name in STATISTICS}
