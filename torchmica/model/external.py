"""Functions that are evaluated outside the program, and so cannot be tried out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import torch

from ..base.arrays import Array
from .calling.calls import Call, ConstraintCounts
from .calling.workers import Workers
from .probing.probe import Probed
from .statement.definition import Definition
from .tasks import task_without_rows, with_model, with_rows


@dataclass(frozen=True)
class ExternalFunction:
    """Stands for a `fun` that also returns so many constraints. It is never called: `KnownValues` has its values."""

    n_ineq: int
    n_eq: int

    def __call__(self, *_: Any) -> NoReturn:
        raise RuntimeError("this function's values come from tell()")


class UnknownPointsError(Exception):
    """The solve cannot go on before the values at some `points` [k, n] are known."""

    def __init__(self, points: Array) -> None:
        super().__init__(points)
        self.points = points


class KnownValues(Workers):
    """Workers that call nothing, and look each point up."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.known: dict[bytes, Array] = {}  # the outputs at each point
        self.used: set[bytes] = set()  # the points that the solve has wanted
        self.may_ask = True  # else an unknown point counts as one that failed

    @property
    def go_by_point(self) -> bool:
        return True

    def outputs(
        self, calls: Sequence[Call], x: Array, params: Array | None
    ) -> Iterator[tuple[int, list[Array] | None]]:
        unknown: dict[bytes, Array] = {}
        for place, point in enumerate(x):
            self.used.add(key := point.tobytes())
            if key in self.known:
                yield place, [self.known[key]]
            elif self.may_ask:
                unknown[key] = point
            else:
                yield place, None
        if unknown:
            raise UnknownPointsError(np.array(list(unknown.values())))


def without_probing(problem: Definition, dtype: torch.dtype, device: torch.device, workers: Workers) -> Probed | None:
    function = problem.statements[0].function
    if not isinstance(function, ExternalFunction):
        return None
    call = Call("fun", function, takes_arrays=True, split=ConstraintCounts(function.n_ineq, function.n_eq))
    size = 1 + function.n_ineq + function.n_eq
    task = with_rows(problem, task_without_rows(problem, dtype, device), [call], [size])[0]
    return Probed(with_model(task, workers=workers), nfev=0, seconds=0.0, not_recorded="ask and tell", is_external=True)
