"""A result in SciPy's fields, codes and order."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.status import Status
from ..model.statement.constraints import Row, Statement, read_rows
from ..result import Result

CODES = {Status.CONVERGED: 0, Status.TARGET: 0, Status.MAX_EVALS: 1, Status.MAX_CYCLES: 2, Status.CALLBACK: 99}
FAILED = 4  # the code of any other status
TRUST_CONSTR_CODES = {0: 1, 1: 0, 2: 0, 99: 3, FAILED: FAILED}  # for that method, 0 means that a limit was reached


def is_success(result: Result, tol: float) -> bool:
    is_limited = result.status in (Status.MAX_CYCLES, Status.MAX_EVALS)
    return bool(result.success and (CODES.get(result.status) == 0 or (is_limited and result.kkt_residual <= tol)))


def as_scipy(result: Result, success: bool, multipliers: NDArray[Any]) -> Any:
    return optimize_result(
        message=result.message,
        success=success,
        status=0 if success else CODES.get(result.status) or FAILED,
        fun=np.float64(result.fun),
        x=result.x.numpy(),
        nit=int(result.runs.cycles[0]),
        jac=np.array(result.info.get("slope", [math.nan] * len(result.x))),
        nfev=result.nfev,
        njev=result.njev,
        maxcv=result.violation,
        constr_violation=result.violation,
        multipliers=multipliers,
        torchmica=result,
    )


def slsqp_multipliers(result: Result, constraints: list[Statement], sizes: list[int]) -> NDArray[Any]:
    """SLSQP lists the equalities, and then each constraint's lower limits before its upper ones.

    The inequalities of a constraint that also has equalities come after all others.
    """
    ineq, eq = read_rows(constraints, sizes)
    owners = np.repeat(np.arange(len(sizes)), sizes).tolist()
    with_equalities = {owners[row.output - 1] for row in eq}

    def place(row: Row) -> tuple[bool, int, float]:
        return owners[row.output - 1] in with_equalities, owners[row.output - 1], row.sign

    found = result.multipliers.ineq.numpy()
    of_values, of_constraints = np.split(found, [len(found) - len(ineq)])  # the objective may return `Values`
    order = sorted(range(len(ineq)), key=lambda index: place(ineq[index]))
    return np.concatenate([-result.multipliers.eq.numpy(), of_values, of_constraints[order]])


class _PlainResult(dict[str, Any]):
    """Stands for `OptimizeResult` where SciPy is not installed."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def optimize_result(**fields: Any) -> Any:
    try:
        from scipy.optimize import OptimizeResult
    except ImportError:
        return _PlainResult(fields)
    return OptimizeResult(fields)
