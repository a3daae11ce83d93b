"""A method's state as the core holds it: NumPy arrays under the dotted names of the state's fields."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..model.task import Task
from ..operators.archive import SLOTS
from ..search.review import Roles
from ..search.solvers.linearisation import side_count
from .library import Address
from .recording import Recording

Arrays = dict[str, NDArray[Any]]

# The core keeps the points axis of these last, so that its lanes run across points.
TRANSPOSED = {"countries.x", "archive.x", "rates"}
# The fields that have the dtype of the solve; the core holds them in float64, already rounded.
ROUNDED = ("countries.", "archive.", "rates", "units", "searches.x", "searches.previous")
# The dtype of each field of the default method's records, and the `Sizes` of the axes that one search or run has of it.
# The C++ declares, reads and copies the records by this table.
LAYOUT: dict[str, dict[str, tuple[type, str]]] = {
    "searches": {
        **dict.fromkeys(("x", "previous", "reach"), (float, "n")),
        "hessian": (float, "dense dense"),
        "slope": (float, "n"),
        **dict.fromkeys(("multipliers", "weights"), (float, "sides")),
        **dict.fromkeys(("radius", "penalty", "objective_scale"), (float, "")),
        **dict.fromkeys(("age", "stalls"), (int, "")),
        **dict.fromkeys(("avoids_bounds", "restoring"), (bool, "")),
    },
    "roles": dict.fromkeys(Roles._fields, (bool, "")),
    "evidence": {
        **dict.fromkeys(("level", "resolution"), (float, "")),
        "claimed": (bool, ""),
        **dict.fromkeys(("tried", "hits", "eras_without_gain"), (int, "")),
    },
}


class Sizes(NamedTuple):
    runs: int
    n: int
    constraints: int
    sides: int
    countries: int
    empires: int
    searches: int  # 0 for the methods that have none
    dense: int  # the order of a search's matrix, which is 0 where it keeps none

    @staticmethod
    def of(task: Task, runs: int, countries: int, empires: int, searches: int) -> "Sizes":
        rows = {"constraints": task.model.rows - 1, "sides": side_count(task)}
        rows["dense"] = 0 if task.model.is_sparse else task.n
        return Sizes(runs=runs, n=task.n, **rows, countries=countries, empires=empires, searches=searches)


def blank_standings(task: Task) -> Arrays:
    """As `Standings.blank`."""
    runs, standings = len(task.low), new_points("archive", len(task.low), SLOTS, task.n)
    anchor = np.minimum(np.maximum(task.low.numpy(), 0), task.high.numpy()).swapaxes(1, 2)
    for name, array in standings.items():
        array[:] = anchor if name == "archive.x" else np.inf
    return standings | {"status": np.zeros(runs, np.int64), "counts": np.zeros((runs, 3), np.int64)}


def new_state(sizes: Sizes) -> Arrays:
    key = {name: np.zeros((sizes.runs, 2), np.int64) for name in ("key.counter", "key.stream")}
    state = key | new_points("archive", sizes.runs, SLOTS, sizes.n) | new_countries(sizes)
    return state | new_searches(sizes) | _new_record("evidence", sizes, 1) if sizes.searches else state


def new_points(name: str, runs: int, count: int, n: int) -> Arrays:
    grades = {f"{name}.{field}": np.zeros((runs, count)) for field in ("f", "infeasibility", "violation")}
    return {f"{name}.x": np.zeros((runs, n, count)), **grades}


def new_countries(sizes: Sizes) -> Arrays:
    runs, countries = sizes.runs, sizes.countries
    arrays = new_points("countries", runs, countries, sizes.n) | {
        "empires.owner": np.zeros((runs, countries), np.int64),
        "empires.imperialist": np.zeros((runs, sizes.empires), np.int64),
        "empires.alive": np.zeros((runs, sizes.empires), np.bool_),
    }
    if sizes.searches:
        arrays |= {"rates": np.zeros((runs, 2, countries)), "units": np.zeros((runs, 1, sizes.constraints))}
    return arrays


def new_searches(sizes: Sizes) -> Arrays:
    return _new_record("searches", sizes, sizes.searches) | _new_record("roles", sizes, sizes.searches)


def _new_record(record: str, sizes: Sizes, count: int) -> Arrays:
    """Zeros, `count` for each run."""
    return {
        f"{record}.{field}": np.zeros(
            (sizes.runs, count, *[getattr(sizes, axis) for axis in axes.split()]), np.int64 if kind is int else kind
        )
        for field, (kind, axes) in LAYOUT[record].items()
    }


def task_arguments(task: Task, with_params: bool) -> dict[str, Any]:
    """The task, as host/state.h reads it. Only a tape has a use for params."""
    model = task.model
    reals = {"low": task.low, "high": task.high, "task_units": task.units, "tolerance": task.tolerance, "x0": task.x0}
    arrays = {name: np.ascontiguousarray(tensor.numpy(), np.float64) for name, tensor in reals.items()}
    params = task.params.numpy() if with_params and task.params is not None else np.empty((len(task.low), 0))
    return arrays | {
        "params": np.ascontiguousarray(params, np.float64),
        "is_integer": np.ascontiguousarray(task.is_integer.numpy()),
        "n": task.n,
        "n_ineq": model.n_ineq,
        "n_eq": model.n_eq,
        "integers": model.integers,
        "x0_count": task.x0.shape[1],
        "param_count": params[0].size,
        "is_sparse": model.is_sparse,
        "single": task.low.dtype == torch.float32,
    }


def function_arguments(task: Task, recording: Recording | None) -> dict[str, Any]:
    """How the core gets values and slopes. With no `recording`, it calls back."""
    return {
        "has_gradient": task.model.gradient != "none",
        "by_differences": task.model.gradient == "finite",
        "recording": recording.address if recording else Address(0),
    }


def from_tensors(tensors: Mapping[str, Tensor]) -> Arrays:
    """Copies of the fields of a state."""
    arrays = {name: (tensor.mT if name in TRANSPOSED else tensor).numpy() for name, tensor in tensors.items()}
    return {
        name: np.array(array, np.float64 if array.dtype.kind == "f" else None, order="C")
        for name, array in arrays.items()
    }


def to_tensors(arrays: Arrays, dtype: torch.dtype) -> dict[str, Tensor]:
    """The fields of a state. They may share memory with the arrays."""
    tensors = {
        name: torch.from_numpy(array.swapaxes(1, 2) if name in TRANSPOSED else array) for name, array in arrays.items()
    }
    if dtype == torch.float64:
        return tensors
    return {name: tensor.to(dtype) if name.startswith(ROUNDED) else tensor for name, tensor in tensors.items()}
