"""Records as CSV and JSON."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..base.status import Status
from ..base.system.storage import replace_file
from ..optimality.answer import Answer, Runs, is_family
from .text import cell


def run_records(result: Answer) -> list[dict[str, Any]]:
    family, count = is_family(result), result.runs.fun.shape[-1]
    runs = Runs._make(part.flatten(0, 1) for part in result.runs) if family else result.runs
    return [
        {"problem": result.info["problem"]}
        | ({"instance": row // count} if family else {})
        | {"run": row % count}
        | record
        for row, record in enumerate(records_of_runs(runs))
    ]


def records_of_runs(runs: Runs) -> list[dict[str, Any]]:
    """The fields of each run, with its point as x0, x1 and so on."""
    columns = {name: part.tolist() for name, part in runs._asdict().items()}
    points, columns["status"] = columns.pop("x"), [str(Status(code)) for code in columns["status"]]
    return [
        {name: column[row] for name, column in columns.items()}
        | {f"x{axis}": value for axis, value in enumerate(point)}
        for row, point in enumerate(points)
    ]


def summary(result: Answer) -> dict[str, Any]:
    """The answer, its runs and its settings as plain values."""
    plain = {
        name: getattr(result, name) for name in ("x", "fun", "violation", "success", "message", "seed", "nfev", "njev")
    }
    status = [str(Status(code)) for code in result.status.tolist()] if is_family(result) else str(result.status)
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in plain.items()} | {
        "status": status,
        "multipliers": {name: part.tolist() for name, part in result.multipliers._asdict().items()},
        "runs": run_records(result),
        "info": result.info,
    }


def export_runs(result: Answer, path: Path) -> None:
    writers = {".csv": to_csv, ".json": to_json}
    if path.suffix.lower() not in writers:
        raise ValueError(f"cannot export to {path}: name a .csv or .json file, or use Result.save")
    replace_file(path, writers[path.suffix.lower()](run_records(result)).encode())


def to_csv(records: Sequence[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for record in records for name in record)))
    writer.writeheader()
    writer.writerows({name: cell(value) for name, value in record.items()} for record in records)
    return text.getvalue()


def to_json(value: Any) -> str:
    """Strict JSON, which has null in place of NaN and infinity."""
    return json.dumps(_finite(value), indent=1, allow_nan=False) + "\n"


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
