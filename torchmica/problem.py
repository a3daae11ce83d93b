"""The statement of a problem."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from .model.calling.networks import Networks
from .model.probing.probe import for_points
from .model.statement import arguments
from .model.statement.constraints import Function, Statement, read_statements, with_shape
from .model.statement.definition import Definition
from .model.statement.keep_feasible import read_kept_region
from .tape.taped_function import TapedFunction

if TYPE_CHECKING:
    from .nl.model import Model

GRADIENTS = ("auto", "autograd", "finite", "none")


class Problem(Definition):
    """Minimise `fun(x)` subject to `ineq(x) <= 0`, `eq(x) = 0` and bounds.

    Args:
        fun: The objective at one point `x` of shape [n]. It may return `Values`, with constraints too.
        bounds: (low, high) pairs, an [n, 2] array or SciPy's `Bounds`; [P, n, 2] for a family.
            None or infinity is an open side.
        ineq, eq: A function that gives a scalar, a vector or a list, or a list of such functions.
        constraints: SciPy's `NonlinearConstraint`, `LinearConstraint` or dicts, with SciPy's signs.
        args: Further arguments of `fun`, `ineq` and `eq`.
        shape: The functions take `x` in this shape, which `x0` and the result's `x` have too. Bounds broadcast to it.
        batched: The functions take [points, n] and return [points] or [points, m].
        gradient: "auto" is autograd where that works, and finite differences elsewhere.
        integrality: A mask [n] of the integer variables.
        x0: Starting points, [n] or [k, n]; for a family also [P, n] or [P, k, n].
        params: A tensor [P, ...] of P instances; each function is then called as `f(x, p)`.
        eq_tol, ineq_tol: What counts as feasible; 1e-8 in float64, 1e-4 and 1e-5 in float32.
        maximize: Seek the greatest `fun`.
        name, optimum, solution, source: Notes on a benchmark problem. No method reads them.

    Returns:
        An object to pass to `minimize`. It keeps `n`, `bounds`, `integrality`, the tolerances and the notes.

    >>> problem = Problem(lambda x: x.sum(), [(0, 1), (0, 1)], ineq=lambda x: 1 - x[0])
    >>> f, g, h = problem.evaluate([0.25, 0.5])
    >>> f.item(), g.tolist(), h.tolist()
    (0.75, [0.75], [])
    """

    def __init__(
        self,
        fun: Function,
        bounds: Any = None,
        *,
        ineq: Function | Sequence[Function] | None = None,
        eq: Function | Sequence[Function] | None = None,
        constraints: Any = None,
        args: Any = (),
        shape: int | Sequence[int] | None = None,
        batched: bool = False,
        gradient: Literal["auto", "autograd", "finite", "none"] = "auto",
        integrality: Any = None,
        x0: Any = None,
        params: Any = None,
        eq_tol: float | None = None,
        ineq_tol: float | None = None,
        maximize: bool = False,
        name: str | None = None,
        optimum: float | None = None,
        solution: Any = None,
        source: str | None = None,
    ) -> None:
        if gradient not in GRADIENTS:
            raise ValueError(f"gradient must be one of {GRADIENTS}, but got {gradient!r}")
        params = arguments.read_params(params)
        instances = None if params is None else len(params)
        if sizes := arguments.read_shape(shape):
            bounds = arguments.flat_bounds(bounds, sizes)
            x0 = None if x0 is None else arguments.flattened(x0, "x0", sizes)
            integrality = None if integrality is None else arguments.flattened(integrality, "integrality", sizes)
        box = arguments.read_bounds(bounds, x0, instances)
        n, is_integer = box.shape[-2], arguments.read_integrality(integrality, box)
        statements = read_statements(fun, ineq, eq, constraints, n, args if isinstance(args, tuple) else (args,))
        super().__init__(
            bounds=box,
            integrality=is_integer,
            x0=arguments.read_x0(x0, n, instances),
            statements=[with_shape(each, sizes) for each in statements] if sizes else statements,
            shape=sizes,
            kept_region=read_kept_region(statements, box.numpy().reshape(-1, n, 2)[0], bool(is_integer.numpy().any())),
            params=params,
            batched=batched,
            gradient=gradient,
            maximize=maximize,
            given_eq_tol=arguments.read_tolerance(eq_tol, "eq_tol"),
            given_ineq_tol=arguments.read_tolerance(ineq_tol, "ineq_tol"),
        )
        if bounds is None:
            arguments.warn_of_two_readings(self.x0)
        self.name, self.optimum, self.source = name, optimum, source
        self.solution = None if solution is None else arguments.as_float64(solution, "solution")

    @property
    def eq_tol(self) -> float:
        """The largest |h| that counts as feasible in float64."""
        return self.tolerances(torch.float64).eq

    @property
    def ineq_tol(self) -> float:
        """The largest g that counts as feasible in float64."""
        return self.tolerances(torch.float64).ineq

    def evaluate(self, x: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Map `x` [..., n] to f [...], g [..., p] and h [..., q]. For a family, `x` is [P, ..., n]."""
        points = x if isinstance(x, Tensor) and x.is_floating_point() else arguments.as_float64(x, "x")
        if self.shape and points.shape[-len(self.shape) :] == self.shape:
            points = points.flatten(-len(self.shape))
        instances = 1 if self.params is None else len(self.params)
        family = () if self.params is None else (instances,)
        if points.ndim <= len(family) or (*points.shape[: len(family)], points.shape[-1]) != (*family, self.n):
            wanted = ", ".join(map(str, (*family, "...", self.n)))
            raise ValueError(f"x must have shape [{wanted}], but has shape {list(points.shape)}")
        flat = points.reshape(instances, -1, self.n)
        with contextlib.closing(Networks()) as networks:
            task = for_points(self, flat[0], networks)
            values = task.values(flat).reshape(*points.shape[:-1], task.model.rows)
        f, g, h = values.split([1, task.model.n_ineq, task.model.n_eq], dim=-1)
        return -f[..., 0] if self.maximize else f[..., 0], g, h

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, n={self.n})"


def read_nl(path: str | os.PathLike[str]) -> Problem:
    """Read a model that AMPL, Pyomo or JuMP has written.

    Args:
        path: An .nl file, in text or binary form. Files .row and .col beside it give the names.

    Returns:
        A `Problem` with the model's first objective, its sense, its integers and its starting point.

    >>> import pathlib, tempfile
    >>> header = "g3 1 1 0;1 0 1 0 0;0 1;0 0;0 1 0;0 0 0 1;0 0 0 0 0;0 0;0 0;0 0 0 0 0"
    >>> text = f"{header};O0 0;o5;v0;n2;b;2 3".replace(";", "\\n")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "square.nl")).write_text(text)
    ...     read_nl(path).evaluate([4])[0].item()
    16.0
    """
    from .nl.model import Model

    model = Model(Path(path))
    if conflict := model.conflict():
        raise ValueError(f"{path}: {conflict}")
    return problem_of_model(model)


def problem_of_model(model: "Model", **tolerances: Any) -> Problem:
    objective, constraints = model.objective(), model.constraints()
    problem = Problem(
        TapedFunction(model.tape, [objective]),
        np.array(model.ranges["b"]),
        integrality=model.header.is_integer,
        x0=model.x0(),
        maximize=model.maximize,
        name=model.path.stem,
        **tolerances,
    )
    if constraints:
        function, (low, high) = TapedFunction(model.tape, constraints), np.array(model.ranges["r"]).T
        problem.statements.append(Statement("constraints", function, low, high, names=model.constraint_names))
    problem.variable_names = model.variable_names
    return problem
