"""What a comparison returns."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..report.export import records_of_runs
from ..report.study import flat_rows, study_tables, write_study
from .ranking import Score, friedman, rank_tests, scores
from .sample import Sample


@dataclass(repr=False, eq=False)
class Study:
    """What `compare` returns. Printing it shows its tables, and `plot.convergence` draws it.

    Attributes:
        problems, methods: Their labels.
        seed: The seed that was given or drawn. Pass it again to repeat the study.
        settings: The runs, the seed, the budget and the other keywords that decide the results.
        success_tol: How near to the optimum an optimal run is.
        finished: Whether every method has run on every problem.
        signal: The number of the signal that stopped the study, or None.

    >>> import torchmica
    >>> study = torchmica.compare(["g06", "g08"], "mica-sqp", runs=3, seed=0, max_evals=5000)
    >>> len(study.records()), [row["successful"] for row in study.summary()["rows"]]
    (6, [3, 3])
    """

    problems: list[str]
    methods: list[str]
    settings: dict[str, Any]
    success_tol: float
    samples: dict[tuple[str, str], Sample] = field(default_factory=dict)  # by the labels of problem and method
    signal: int | None = None

    @property
    def seed(self) -> int:
        return int(self.settings["seed"])

    @property
    def finished(self) -> bool:
        return len(self.samples) == len(self.problems) * len(self.methods)

    def records(self) -> list[dict[str, Any]]:
        """One plain dict for each run, as `pandas.DataFrame` takes them."""
        records = []
        for (problem, method), sample in self.samples.items():
            runs = zip(
                records_of_runs(sample.runs), sample.evaluations, sample.solved_at(self.success_tol), strict=True
            )
            for run, (record, evaluations, solved_at) in enumerate(runs):
                optimal = None if sample.info["optimum"] is None else solved_at is not None
                judged = {"optimal": optimal, "evaluations": evaluations, "solved_at": solved_at}
                records.append({"problem": problem, "method": method, "run": run} | judged | record)
        return records

    def summary(self) -> dict[str, Any]:
        """The tables' figures as plain values: `rows` of statistics, `rank_tests` and `friedman`; and the settings."""
        rows, described, scored = [], {}, dict[str, dict[str, list[Score]]]()
        for (problem, method), sample in self.samples.items():
            rows.append({"problem": problem, "method": method} | sample.row(self.success_tol))
            scored.setdefault(problem, {})[method] = scores(sample, self.success_tol)
            described[method] = sample.info["method"]
        info = next((sample.info for sample in reversed(self.samples.values())), {})
        return {
            "version": 1,
            "settings": dict(self.settings),
            "success_tol": self.success_tol,
            "problems": list(self.problems),
            "methods": {method: described.get(method) for method in self.methods},
            "rows": rows,
            "versions": info.get("versions"),
            "device": info.get("device"),
            "rank_tests": rank_tests(scored),
            "friedman": friedman(scored, self.methods),
        }

    def export(self, path: str | os.PathLike[str], *, per_run: bool = False) -> None:
        """Write the tables to a .csv, .md or .tex file, or `summary` and `records` to a .json file.

        With `per_run`, a .csv or .json file holds just the `records`.
        """
        path, records = Path(path), self.records()
        if not per_run:
            summary = self.summary()
            write_study(path, summary | {"records": records}, flat_rows(summary), study_tables(summary))
        elif path.suffix.lower() in (".csv", ".json"):
            write_study(path, records, records, [])
        else:
            raise ValueError(f"cannot export each run to {path}: name a .csv or .json file")

    def __repr__(self) -> str:
        return "\n".join(table.text() for table in study_tables(self.summary())).rstrip()
