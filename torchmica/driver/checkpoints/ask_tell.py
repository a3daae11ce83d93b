"""What an `AskTell` keeps: the values that it was given, the state of its solve, and their file."""

import secrets
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ...base.arrays import Array
from ...base.system.storage import BadFileError, Contents, checksum, read_file, reading, write_file
from ...methods.default.mica_sqp import MicaSqp
from ...methods.staged import StagedMethod
from ...model.statement.definition import Definition
from .checkpoint import owning
from .migration import with_own_name

KIND = "ask-and-tell checkpoint"


class Answers(NamedTuple):
    seed: int
    values: dict[bytes, Array]  # f, g and h at each point
    split: tuple[int, int]  # the sizes of g and h
    asked: Array  # [k, n]: the points whose values are awaited

    @staticmethod
    def nothing(n: int, seed: int) -> "Answers":
        return Answers(seed, values={}, split=(0, 0), asked=np.empty((0, n)))

    def with_values(self, fun: Any, ineq: Any, eq: Any) -> "Answers":
        count = len(self.asked)
        if not count:
            raise RuntimeError("tell() has no points to take values for; call ask() first")
        f, g, h = (_columns(name, given, count) for name, given in (("fun", fun), ("ineq", ineq), ("eq", eq)))
        if f.shape[1] != 1:
            raise ValueError(f"fun must have shape [{count}], one value for each point, but has {list(f.shape)}")
        split = (g.shape[1], h.shape[1])
        if self.values and split != self.split:
            raise ValueError(f"ineq and eq must have {self.split} columns as before, but have {split}")
        fresh = zip((point.tobytes() for point in self.asked), np.hstack([f, g, h]), strict=True)
        return Answers(self.seed, self.values | dict(fresh), split, asked=self.asked[:0])

    def table(self) -> tuple[Array, Array]:
        """The points [k, n] and their values [k, 1 + m]."""
        x = np.frombuffer(b"".join(self.values)).reshape(-1, self.asked.shape[1]).copy()
        return x, np.array(list(self.values.values())).reshape(len(x), 1 + sum(self.split))


class Pause(NamedTuple):
    """Where the solve stood when it last waited for values. By default it is at its start."""

    seen: int = 0  # how many of the answers it had by then
    contents: Contents | None = None  # of its `Snapshot`
    x0: list[float] | None = None  # the best point, if the solve was begun again from there
    spent: int = 0  # the evaluations before it was begun again


def _columns(name: str, given: Any, count: int) -> Array:
    if given is None and name != "fun":
        return np.empty((count, 0))
    try:
        array = np.array(given.detach().cpu().numpy() if isinstance(given, torch.Tensor) else _plain(given))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be an array of numbers, with a row for each of the {count} points ({error})"
        ) from None
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold real numbers, with NaN for a failure, but got {given!r:.100}")
    if array.ndim not in (1, 2) or len(array) != count:
        raise ValueError(
            f"{name} must have a row for each of the {count} points asked, but has shape {list(array.shape)}"
        )
    return np.asarray(array[:, None] if array.ndim == 1 else array, np.float64)


def _plain(given: Any) -> Any:
    if isinstance(given, (list, tuple)):
        return [_plain(item) for item in given]
    return given.tolist() if isinstance(given, torch.Tensor) else given


class AskTellFile:
    """It is locked only while it is written, as the next process may start before this one has ended."""

    def __init__(self, path: Path, problem: Definition) -> None:
        data, limits = [problem.bounds, problem.integrality, problem.x0], problem.tolerances(torch.float64)
        self.path, self.n = path, problem.n
        self.identity = {"bounds, integrality or x0": checksum(data), "tolerances": list(limits)}
        self.identity |= {"maximize": problem.maximize, "gradient": problem.gradient}
        self.stored: dict[str, Any] = {}  # the metadata that this process last read or wrote
        self.tensors: dict[str, torch.Tensor] = {}  # that it read

    def load(self) -> Answers | None:
        with owning(self.path, rank=0):
            if not self.path.exists():
                return None
            tensors, self.stored = read_file(self.path, KIND)
        self.tensors = tensors
        with reading(self.path):
            x, values, asked = (tensors[name].numpy() for name in ("x", "values", "asked"))
            n_ineq, n_eq = self.stored["split"]
            known = dict(zip((point.tobytes() for point in x), values.reshape(len(x), 1 + n_ineq + n_eq), strict=True))
            return Answers(int(self.stored["identity"]["seed"]), known, (n_ineq, n_eq), asked)

    def require(self, method: StagedMethod, seed: int, workers: int) -> None:
        """The rest of what decides the points, which a stored solve must share."""
        self.identity |= {"method": method.describe(), "seed": seed, "workers": workers}
        if self.stored.get("version") == 1:
            self.stored = with_own_name(self.stored, method)
        for name, stored in self.stored.get("identity", {}).items():
            if (present := self.identity[name]) != (present | stored if name == "method" else stored):
                raise BadFileError(
                    f"checkpoint {self.path} has another {name}; pass the same arguments, or another path"
                )

    def kept_method(self, method: StagedMethod) -> str | None:
        """The name of the method that must run. In format 1, only an unchanged `MicaSqp` ran the portfolio."""
        if self.stored.get("version") == 1 and method != MicaSqp():
            self.stored["kept_method"] = method.name
        return self.stored.get("kept_method")

    def pause(self, conditions: dict[str, Any]) -> Pause:
        """The stored one, if it was made under those `conditions`. Format 1 has none.

        A solve without one begins at its start, and gets the known values at no cost.
        """
        if self.stored.get("conditions") != conditions:
            return Pause()
        with reading(self.path):
            contents = Contents(self.tensors, self.stored) if "cohorts" in self.stored else None
            return Pause(int(self.stored["seen"]), contents, self.stored["x0"], int(self.stored["spent"]))

    def save(self, answers: Answers, pause: Pause, conditions: dict[str, Any]) -> None:
        tensors, info = pause.contents or Contents({}, {})
        arrays = map(torch.tensor, (*answers.table(), answers.asked))
        tensors = tensors | dict(zip(("x", "values", "asked"), arrays, strict=True))
        info = info | {"conditions": conditions, "seen": pause.seen, "x0": pause.x0, "spent": pause.spent}
        info |= {"identity": self.identity, "split": answers.split, "mark": secrets.token_hex(8)}
        info["kept_method"] = self.stored.get("kept_method")
        with owning(self.path, rank=0):
            if self.path.exists() and read_file(self.path, KIND).info["mark"] != self.stored.get("mark"):
                raise RuntimeError(
                    f"another AskTell has saved to {self.path} since; make a new one, to go on from there"
                )
            write_file(self.path, KIND, Contents(tensors, info))
        self.stored = info
