"""The state of runs as a checkpoint holds it: their points as tensors, and the rest as JSON."""

import base64
import io
import itertools
import json
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Array
from .edges import Edge
from .optima import Optimum
from .paid_points import Graded
from .run import Run
from .searches import Role, Start

TUPLES: dict[str, Any] = {"Edge": Edge, "Graded": Graded, "Optimum": Optimum, "Role": Role, "Start": Start}


class Paid(NamedTuple):
    """The runs' points, padded to one length."""

    x: Tensor  # [runs, points, n]
    values: Tensor  # [runs, points, 1 + m]
    size: Tensor  # [runs]


class State(NamedTuple):
    paid: Paid
    progress: Tensor  # [runs, bytes]: each run's `Run.saved` as JSON, padded with zeros; empty if it must start anew


def store(runs: list[Run]) -> State:
    """Each run as it was after its last whole step, with all the points that it has paid for."""
    x, values = zip(*(run.paid.table(list(run.paid.known)) for run in runs), strict=True)
    texts = [np.frombuffer(_progress_of(run), np.uint8) for run in runs]
    return State(Paid(_padded(x), _padded(values), torch.tensor([len(each) for each in x])), _padded(texts))


def load(runs: list[Run], state: State) -> None:
    """Into `runs` that are new."""
    parts = (part.numpy() for part in (*state.paid, state.progress))
    for run, x, values, size, progress in zip(runs, *parts, strict=True):
        paid = run.paid
        if x.shape[1:] != (paid.task.n,) or values.shape != (len(x), paid.task.model.rows):
            raise ValueError("the checkpoint's points do not fit the problem")
        keys = [point.tobytes() for point in paid.confine(x[:size])]
        stored = dict(zip(keys, values, strict=False))
        paid.known = stored | {key: found for key, found in paid.known.items() if key not in stored}
        if text := progress.tobytes().rstrip(b"\0"):
            saved = _from_json(json.loads(text))
            paid.asked = dict.fromkeys(keys[place] for place in saved.pop("asked"))
            run.saved = {title: part | saved[title] for title, part in run.saved.items()}  # an older file has less
            run.restore()


def _progress_of(run: Run) -> bytes:
    places = {key: place for place, key in enumerate(run.paid.known)}
    asked = itertools.islice(run.paid.asked, run.saved["paid"]["asked_count"])
    return json.dumps(_to_json(run.saved | {"asked": np.array([places[key] for key in asked], np.int64)})).encode()


def _padded(arrays: Any) -> Tensor:
    return torch.nn.utils.rnn.pad_sequence([torch.tensor(array) for array in arrays], batch_first=True)


def _to_json(value: Any) -> Any:
    """NumPy's own format keeps an array's dtype and its order in memory, on which rounding depends."""
    if isinstance(value, np.ndarray | np.generic):
        np.save(file := io.BytesIO(), value, allow_pickle=False)
        return {"npy": base64.b64encode(file.getvalue()).decode()}
    if hasattr(value, "_asdict"):
        return {"tuple": type(value).__name__} | _to_json(value._asdict())
    if isinstance(value, dict):
        return {name: _to_json(part) for name, part in value.items()}
    return [_to_json(part) for part in value] if isinstance(value, tuple) else value


def _from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(map(_from_json, value)) if isinstance(value, list) else value
    if "npy" in value:
        array: Array = np.load(io.BytesIO(base64.b64decode(value["npy"])), allow_pickle=False)
        return array if array.ndim else array[()]
    parts = {name: _from_json(part) for name, part in value.items()}
    return TUPLES[parts.pop("tuple")](**parts) if "tuple" in parts else parts
