"""All that an `AskTell` has been told, and its file."""

import secrets
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ...base.storage import BadFileError, Contents, checksum, read_file, reading, write_file
from ...model.statement.definition import Definition
from .checkpoint import owning

Array = NDArray[Any]
KIND = "ask-and-tell checkpoint"


class ToldValues(NamedTuple):
    seed: int
    values: dict[bytes, Array]  # f, g and h at each point
    split: tuple[int, int]  # the sizes of g and h
    asked: Array  # [k, n]: the points whose values are awaited

    @staticmethod
    def nothing(n: int, seed: int) -> "ToldValues":
        return ToldValues(seed, values={}, split=(0, 0), asked=np.empty((0, n)))

    def with_answers(self, fun: Any, ineq: Any, eq: Any) -> "ToldValues":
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
        return ToldValues(self.seed, self.values | dict(fresh), split, asked=self.asked[:0])

    def table(self) -> tuple[Array, Array]:
        """The points [k, n] and their values [k, 1 + m]."""
        x = np.frombuffer(b"".join(self.values)).reshape(-1, self.asked.shape[1]).copy()
        return x, np.array(list(self.values.values())).reshape(len(x), 1 + sum(self.split))

    def best(self, problem: Definition) -> Array:
        (x, values), limits, split = self.table(), problem.tolerances(torch.float64), 1 + self.split[0]
        excess = np.hstack([values[:, 1:split] - limits.ineq, abs(values[:, split:]) - limits.eq]).max(1, initial=0.0)
        excess[~np.isfinite(values).all(1)] = np.inf
        return np.array(x[np.lexsort((-values[:, 0] if problem.maximize else values[:, 0], excess))[0]])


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


class ToldFile:
    """It is locked only while it is written, as the next process may start before this one has ended."""

    def __init__(self, path: Path, problem: Definition) -> None:
        data, limits = [problem.bounds, problem.integrality, problem.x0], problem.tolerances(torch.float64)
        self.path, self.n = path, problem.n
        self.identity = {"bounds, integrality or x0": checksum(data), "tolerances": list(limits)}
        self.identity |= {"maximize": problem.maximize, "gradient": problem.gradient}
        self.stored: dict[str, Any] = {}  # the metadata that this process last read or wrote

    def load(self) -> ToldValues | None:
        with owning(self.path, rank=0):
            if not self.path.exists():
                return None
            tensors, self.stored = read_file(self.path, KIND)
        with reading(self.path):
            x, values, asked = (tensors[name].numpy() for name in ("x", "values", "asked"))
            n_ineq, n_eq = self.stored["split"]
            known = dict(zip((point.tobytes() for point in x), values.reshape(len(x), 1 + n_ineq + n_eq), strict=True))
            return ToldValues(int(self.stored["identity"]["seed"]), known, (n_ineq, n_eq), asked)

    def require(self, method: dict[str, Any], seed: int, workers: int) -> None:
        """The rest of what decides the points, which a stored solve must share."""
        self.identity |= {"method": method, "seed": seed, "workers": workers}
        for name, stored in self.stored.get("identity", {}).items():
            if (present := self.identity[name]) != (present | stored if name == "method" else stored):
                raise BadFileError(
                    f"checkpoint {self.path} has another {name}; pass the same arguments, or another path"
                )

    def save(self, told: ToldValues) -> None:
        tensors = dict(zip(("x", "values", "asked"), map(torch.tensor, (*told.table(), told.asked)), strict=True))
        info = {"identity": self.identity, "split": told.split, "mark": secrets.token_hex(8)}
        with owning(self.path, rank=0):
            if self.path.exists() and read_file(self.path, KIND).info["mark"] != self.stored.get("mark"):
                raise RuntimeError(
                    f"another AskTell has saved to {self.path} since; make a new one, to go on from there"
                )
            write_file(self.path, KIND, Contents(tensors, info))
        self.stored = info
