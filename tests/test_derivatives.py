"""Every derivative rule of the core against autograd: those of the dense search, and those of the Newton search."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import compiled

from torchmica.model.task import LARGEST_DENSE
from torchmica.tape.nodes import Node, Op, Tape

pytestmark = pytest.mark.kernels

# An operation that is not listed here has the name of torch's function, so a new one is tested at once.
IN_TORCH = {
    Op.NEGATE: torch.neg,
    Op.TO_FLOAT32: lambda a: a + (a.float().double() - a).detach(),
    Op.POWER: torch.pow,
    Op.LESS: torch.lt,
    Op.LESS_EQUAL: torch.le,
    Op.EQUAL: torch.eq,
    Op.WITH_SLOPE_OF: lambda a, b: a.detach() + (b - b.detach()),
    Op.WHERE: lambda test, yes, no: torch.where(test != 0, yes, no),
}
# Trigamma is only ever the slope of digamma, and no tape holds it. test_arrays.py has those with lists.
OPERATIONS = [op for op in Op if op.operands and op not in (Op.TRIGAMMA, Op.PICK)]
NUMBERS = [-2.3, -0.6, 0.35, 0.8, 1.7, 4.2]
KINKS = [
    (Op.ABS, [0.0]),
    (Op.MAXIMUM, [0.7, 0.7]),
    (Op.MINIMUM, [0.7, 0.7]),
    (Op.FMOD, [3.0, 1.5]),
    *[(Op.POWER, [0.0, exponent]) for exponent in (0.0, 1.0, 2.0, 3.0)],
    (Op.POWER, [1.7, 0.0]),
    (Op.POWER, [1.7, 2.0]),
    (Op.ATAN2, [0.0, 0.0]),
    (Op.WHERE, [0.0, 0.35, 1.7]),
]
NO_PARAMS = np.zeros((1, 0))


def apply(op, *operands):
    """On tensors, or on the nodes of a tape."""
    if tapes := [operand.tape for operand in operands if isinstance(operand, Node)]:
        return tapes[0].add(op, *[tapes[0].node(operand).index for operand in operands])
    function = IN_TORCH.get(op) or getattr(torch, op.name.lower())
    return function(*[torch.as_tensor(operand, dtype=torch.float64) for operand in operands]).double()


def record(formula, size, n, rows=1):
    tape = Tape()
    return compiled(tape, [formula([tape.add(Op.VARIABLE, j) for j in range(size)])] * rows, n)


def first_orders(formula, point):
    """The gradient by each way that the core has."""
    size = len(point)
    # Many rows that share their nodes are swept from the variables, and not from the rows.
    ways = {"backward": (size, 1), "forward": (size, 2 * size + 1), "sparse": (LARGEST_DENSE + 1, 1)}
    for way, (n, rows) in ways.items():
        recording = record(formula, size, n, rows)
        assert recording.is_sparse == (way == "sparse")
        yield way, recording.linearise(np.pad(point, (0, n - size))[None], NO_PARAMS)[1][0, -1, :size]


def by_newton(formula, point):
    recording = record(formula, len(point), len(point))
    gradients, hessian = recording.second_derivatives(np.array(point), NO_PARAMS[0], np.array([-1.5]))
    return gradients[0], hessian / -1.5


def check(formula, point, reference=None, newton_reference=None, order=2):
    x, functional = torch.tensor(point, dtype=torch.float64), torch.autograd.functional
    reference = reference or formula
    tolerance = {"rtol": 1e-7, "atol": 1e-11, "equal_nan": False}
    for way, gradient in first_orders(formula, point):
        np.testing.assert_allclose(gradient, functional.jacobian(reference, x), err_msg=f"{way} {point}", **tolerance)
    reference, (gradient, hessian) = newton_reference or reference, by_newton(formula, point)
    np.testing.assert_allclose(gradient, functional.jacobian(reference, x), err_msg=f"Newton {point}", **tolerance)
    if order == 2:
        np.testing.assert_allclose(hessian, functional.hessian(reference, x), err_msg=f"Hessian {point}", **tolerance)


def nested(op, constants=()):
    """The operation between two products, so that the chain rule counts. `constants` replace some of its operands."""
    return lambda x: apply(op, *[dict(constants).get(k, x[k] * x[-1]) for k in range(len(x) - 1)]) * x[-1]


@pytest.mark.parametrize("op", OPERATIONS, ids=lambda op: op.name)
def test_smooth_points(op):
    count = op.operands
    points = list(itertools.permutations(NUMBERS, count))[:: count**2]
    points = [point for point in points if apply(op, *point).isfinite() and (op != Op.POWER or point[0] > 0)]
    assert len(points) >= 2
    for point in points:
        for constants in [{}, *[{k: point[k]} for k in range(count) if count > 1]]:
            # A given slope is right to the first order only, so Newton's method differentiates the value.
            is_given = op == Op.WITH_SLOPE_OF and 1 not in constants
            of_value = (lambda x, constants=constants: constants.get(0, x[0] * x[-1]) * x[-1]) if is_given else None
            check(nested(op, constants), [*point, 1.0], newton_reference=of_value)


@pytest.mark.parametrize(("op", "point"), KINKS, ids=lambda value: getattr(value, "name", str(value)))
def test_kinks_ties_and_poles(op, point):
    # Where an operand of these is 0, autograd's own Hessian is NaN or not symmetric.
    check(nested(op), [*point, 1.0], order=1 if op in (Op.POWER, Op.ATAN2) and 0 in point else 2)


@pytest.mark.parametrize("exponent", [-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4, 17, 2.5])
def test_constant_exponents(exponent):
    for base in [1.3, *[-0.7] * (exponent % 1 == 0), *[0.0] * (exponent in (0, 1) or exponent >= 2)]:
        check(lambda x: (x[0] * x[1]) ** exponent * x[1], [base, 1.0])


@pytest.mark.parametrize("first", [-0.7, 0.0])
@pytest.mark.parametrize(
    "untaken",
    [
        lambda a: apply(Op.SQRT, a),
        lambda a: a * apply(Op.LOG, a),
        lambda a: apply(Op.EXP, 1 / (a * a * 1e-9)),
        lambda a: apply(Op.ASIN, a - 1) ** 1.5,
        lambda a: apply(Op.WHERE, a, apply(Op.SQRT, a), 1 / a),
        lambda a: a * math.inf,
    ],
)
def test_only_the_branch_that_is_taken_counts(untaken, first):
    def taken(x):
        return apply(Op.SIN, x[0] * x[1]) * x[1]

    def formula(x):
        return apply(Op.WHERE, apply(Op.LESS, 0.0, x[0]), untaken(x[0] * x[1]), taken(x))

    check(formula, [first, 1.3], reference=taken)


@pytest.mark.parametrize("op", OPERATIONS, ids=lambda op: op.name)
def test_the_trends_in_the_table_hold(op):
    """Lifting and the ranges of variables rely on them."""
    grid = torch.linspace(-4.05, 4.05, 28, dtype=torch.float64)
    values = apply(op, *torch.meshgrid([grid] * op.operands, indexing="ij"))
    for k, trend in enumerate(op.trends):
        steps = values.diff(dim=k)
        assert not (trend == "+" and (steps < 0).any())
        assert not (trend == "-" and (steps > 0).any())
