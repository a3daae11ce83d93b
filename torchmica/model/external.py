"""Functions that are evaluated outside the program, and so cannot be tried out."""

from dataclasses import dataclass
from typing import Any, NoReturn

import torch

from .calling.calls import Call, Split
from .calling.workers import Workers
from .probing.probe import Probed
from .statement.definition import Definition
from .tasks import frame, with_model, with_rows


@dataclass(frozen=True)
class ExternalFunction:
    """Stands for a `fun` that gives so many constraints too. The workers know its values without calling it."""

    n_ineq: int
    n_eq: int

    def __call__(self, *_: Any) -> NoReturn:
        raise RuntimeError("this function's values come from tell()")


def without_probing(problem: Definition, dtype: torch.dtype, device: torch.device, workers: Workers) -> Probed | None:
    function = problem.statements[0].function
    if not isinstance(function, ExternalFunction):
        return None
    call = Call("fun", function, takes_arrays=True, split=Split(function.n_ineq, function.n_eq))
    task = with_rows(problem, frame(problem, dtype, device), [call], [1 + function.n_ineq + function.n_eq])[0]
    return Probed(with_model(task, workers=workers), nfev=0, seconds=0.0, not_recorded="ask and tell", is_external=True)
