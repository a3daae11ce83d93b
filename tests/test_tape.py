"""A tape's values and Jacobians against torch's own."""

import math

import numpy as np
import pytest
import torch
from helpers import compiled
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn, special
from torch.nn import functional

from torchmica.core.library import TooLongError
from torchmica.tape.from_torch.recorder import Recorder
from torchmica.tape.from_torch.scalars import record_formula
from torchmica.tape.nodes import Op, Tape

pytestmark = pytest.mark.kernels
INF, NAN = math.inf, math.nan
SPECIAL = [0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.5, 3.0, 40.0, -800.0, 800.0, INF, -INF, NAN]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def record(function, n, as_formula=False):
    """At a point of its own, so that a frozen value shows."""
    tape = Tape()
    variables = [tape.add(Op.VARIABLE, j) for j in range(n)]
    if as_formula:
        outputs = record_formula(function, [variables], (), tape)
    else:
        recorder, x = Recorder(tape), torch.linspace(0.21, 0.83, n, dtype=torch.float64)
        recorder.shadow.write(x, variables)
        with torch.no_grad(), recorder:
            values = function(x.clone()).reshape(-1).double()
        assert tape.obstacle is None
        outputs = list(recorder.shadow.read(values))
    return compiled(tape, outputs, n)


def by_torch(function, x):
    x = tensor(x).requires_grad_()
    values = function(x.clone()).reshape(-1).double()
    rows = [torch.autograd.grad(value + 0 * x.sum().nan_to_num(0, 0, 0), x, retain_graph=True)[0] for value in values]
    return values.detach().numpy(), torch.stack(rows).numpy()


IS_PINNED = torch.__version__ >= "2.13"  # earlier, the slope of atan2 at the origin was NaN
SAME_AT_KINKS = torch.__version__ < "2.14"  # later, clamp has another slope at its bounds


def compare(function, points, tolerance=1e-12, as_formula=False, strict=True):
    """Not `strict`, the tape may have a number where autograd's zeros have met an infinity."""
    points = np.array(points, dtype=np.float64)
    recording = record(function, points.shape[1], as_formula)
    values, jacobians = recording.linearise(points, points[:, :0])
    np.testing.assert_array_equal(recording.values(points, points[:, :0]), values)
    for x, ours, slopes in zip(points, values, jacobians, strict=True):
        expected, expected_slopes = by_torch(function, x)
        np.testing.assert_allclose(ours, expected, rtol=tolerance, atol=tolerance, err_msg=f"values at {x}")
        known = np.isfinite(expected_slopes) & np.isfinite(expected)[:, None] | (strict and IS_PINNED)
        np.testing.assert_allclose(
            slopes[known], expected_slopes[known], rtol=tolerance, atol=tolerance, err_msg=f"slopes at {x}"
        )


PLAIN = """abs neg sign sqrt rsqrt square reciprocal exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos atan sinh
cosh tanh asinh acosh atanh erf erfc erfinv lgamma digamma floor ceil round trunc frac sigmoid relu deg2rad rad2deg"""
UNARY = {name: getattr(torch, name) for name in PLAIN.split()} | {
    "power 2": lambda x: x**2,
    "power 3": lambda x: x**3,
    "power 7": lambda x: x**7,
    "power 30": lambda x: x**30,
    "power -2": lambda x: x**-2,
    "power 0.6": lambda x: x**0.6,
    "power of 3": lambda x: 3**x,
    "inverse": lambda x: 3 / x,
    "difference": lambda x: 3 - x,
    "clamp": lambda x: x.clamp(-1, 2),
    "clamp below": lambda x: x.clamp(min=0.5),
    "hardtanh": functional.hardtanh,
    "leaky_relu": functional.leaky_relu,
    "root of a clamp": lambda x: x.clamp(min=0).sqrt(),
    "nan_to_num": lambda x: x.nan_to_num(1.0, 2.0, 3.0),
}
# These are made of other operations, so where a value or a slope is not finite, it may be so in another way.
COMPOSED = {
    "root in a branch": lambda x: torch.where(x > 0, x.sqrt(), 0),
    **{name: getattr(special, name) for name in ("ndtr", "ndtri", "logit", "entr", "sinc", "expit", "gammaln", "psi")},
    **{name: getattr(functional, name) for name in ("elu", "silu", "softplus", "softsign", "mish", "gelu", "relu6")},
    "logsigmoid": functional.logsigmoid,
    "gelu by tanh": lambda x: functional.gelu(x, approximate="tanh"),
    "decimals": lambda x: x.round(decimals=1),
    "modulo": lambda x: x % 0.7 + (x.detach() // 0.7) * x + 5 % x.detach(),
    "casts": lambda x: x.clamp(-9, 9).nan_to_num(0.0, 0.0, 0.0).long() * x + (x > 0).double() + x.bool(),
    "tests": lambda x: x * ((x.isnan() | x.isinf()) ^ ~x.isfinite() | ((x >= 1) & (x != 2)) | (x == -1)),
}
BINARY = {name: getattr(torch, name) for name in ["add", "sub", "mul", "div", "pow", "atan2", "maximum", "minimum"]}
COMPOSED_BINARY = {name: getattr(torch, name) for name in ["hypot", "logaddexp", "xlogy", "fmod", "remainder"]} | {
    "floor_divide": lambda a, b: torch.div(a, b, rounding_mode="floor") * a,
    "clamp": lambda a, b: a.clamp(min=b if SAME_AT_KINKS else b + 0.1),
    "lerp": lambda a, b: torch.lerp(a, b, 0.3) + torch.addcmul(a, a, b, value=2) + a.sub(b, alpha=3),
}
FINITE = [value for value in SPECIAL if math.isfinite(value)]


@pytest.mark.parametrize("name", UNARY)
def test_one_operand_with_poles_and_infinities(name):
    points = [[x] for x in [*SPECIAL, *np.random.default_rng(0).normal(0, 2, 20)] if (name, x) not in POLES]
    compare(UNARY[name], points, tolerance=1e-8 if name == "digamma" else 1e-12)


POLES = {("digamma", -1.0), ("digamma", -800.0)}  # where torch's trigamma gives 1e32, and no infinity
if not SAME_AT_KINKS:
    POLES |= {("clamp", -1.0), ("clamp", 2.0), ("clamp below", 0.5), ("root of a clamp", 0.0)}


@pytest.mark.parametrize("name", COMPOSED)
def test_composed_functions(name):
    points = [[x] for x in [*FINITE, *np.random.default_rng(0).normal(0, 2, 20)]]
    compare(COMPOSED[name], points, tolerance=1e-8, strict=False)


@pytest.mark.parametrize("name", BINARY)
def test_two_operands_with_poles_and_infinities(name):
    compare(lambda x: BINARY[name](x[0], x[1]), [[a, b] for a in SPECIAL for b in SPECIAL])


@pytest.mark.parametrize("name", COMPOSED_BINARY)
def test_composed_functions_of_two(name):
    compare(lambda x: COMPOSED_BINARY[name](x[0], x[1]), [[a, b] for a in FINITE for b in FINITE], strict=False)


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos"])
def test_the_vector_functions_are_right_to_two_roundings(name):
    random = np.random.default_rng(0)
    x = np.r_[random.uniform(-8, 8, 9999), 10 ** random.uniform(-320, 308, 9999), random.uniform(-750, 750, 9999)]
    x = np.r_[x, np.arange(999) * math.pi / 2, 1 + random.normal(0, 1e-3, 999)][:, None]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    found = record(getattr(torch, name), 1).values(x, x[:, :0])
    np.testing.assert_allclose(found, expected, rtol=2 * 2.0**-52, atol=1e-27 if name in ("sin", "cos") else 0)


torch.manual_seed(0)
MATRIX, VECTOR = torch.randn(4, 6, dtype=torch.float64), torch.randn(6, dtype=torch.float64)
LAYERS = [nn.Linear(6, 5), nn.BatchNorm1d(5), nn.ReLU(inplace=True), nn.Dropout(), nn.LayerNorm(5), nn.Linear(5, 2)]
NETWORK = nn.Sequential(*LAYERS).double().eval()


def filled(x):
    rows = torch.zeros(3, 2, dtype=x.dtype)
    rows[0] = x[:2]
    rows[1, 0], rows[2] = x[3] ** 2, 7.0
    rows[[0, 2], 1] += x[4:]
    return rows


def aliased(x):
    first = x[0]
    first += x[1]
    x[2:4].add_(x[4:]).mul_(3)
    x[5] = 2
    return x + first


TENSORS = {
    "sums": lambda x: torch.cat([x.view(2, 3).sum(0), x.view(2, 3).mean(-1, keepdim=True)[:, 0], x.sum()[None]]),
    "axis": lambda x: x.reshape(1, 2, 3).sum(axis=(0, 2)) + x[0].sum(),
    "prod": lambda x: x.prod() + x.view(3, 2).prod(1),
    "spread": lambda x: torch.stack([x.std(), x.var(), x.var(unbiased=False), x.std(correction=2), x.var(False)]),
    "spread by rows": lambda x: x.view(2, 3).std(1) + x.view(2, 3).var(dim=1, correction=0),
    "norms": lambda x: torch.stack([x.norm(), x.norm(1), x.norm(INF), x.norm(p=3), torch.dist(x, VECTOR)]),
    "linalg norms": lambda x: torch.linalg.norm(x.view(2, 3), dim=1) + torch.linalg.vector_norm(x, -INF),
    "Frobenius": lambda x: torch.linalg.norm(x.view(2, 3)) + torch.linalg.norm(x, 1),
    "extremes": lambda x: torch.stack([x.max(), x.min(), x.amax(), torch.max(x[0], x[1]), *x.view(2, 3).amin(1)]),
    "extremes by rows": lambda x: x.view(2, 3).max(1).values * x.view(2, 3).min(dim=1)[1] + x.argmax() - x.argmin(),
    "all and any": lambda x: x * (x > 0).all() + x[0] * (x > 1).any() + (x > 0).sum(),
    "logsumexp": lambda x: torch.logsumexp(300 * x.view(2, 3), 1),
    "softmax": lambda x: x.softmax(0) + functional.log_softmax(x.view(2, 3), dim=0).flatten(),
    "scans": lambda x: x.cumsum(0) + x.view(2, 3).cumprod(1).flatten() + x.logcumsumexp(0),
    "differences": lambda x: x.diff(n=2) + x.diff(prepend=x[:1])[:4] + torch.trapezoid(x, x**2) + torch.trapezoid(x),
    "indexing": lambda x: x[[0, 0, 5]] * x[torch.tensor([1, -1, 2])] + x[::2] + x[VECTOR > -9][3:] + x[None, ..., 1],
    "moves": lambda x: x.flip(0) * x.roll(2) + x[:2].repeat(3) + x.gather(0, torch.tensor([1, 1, 0, 3, 4, 4])),
    "joins": lambda x: torch.cat([x[:2], VECTOR[:2]]) * torch.hstack([x[0], x[3:]]) + torch.stack(x[:4].unbind()),
    "shapes": lambda x: x.view(2, 3).T.reshape(-1) * x.unflatten(0, (3, 2)).permute(1, 0).contiguous().view(6),
    "padding": lambda x: functional.pad(x, (1, 2), value=3.0) * functional.pad(x, (2, 1)),
    "products": lambda x: MATRIX @ x + x @ MATRIX.T + torch.mv(MATRIX, x) * x.dot(x) + torch.inner(MATRIX, x),
    "matrix products": lambda x: x.view(2, 3) @ x.view(3, 2) + torch.outer(x[:2], x[4:]) + x[:4].view(2, 2).trace(),
    "einsum": lambda x: torch.einsum("i,ji,j->", x, MATRIX, x[:4]) + torch.einsum("ij,kj", x.view(2, 3), x.view(2, 3)),
    "diag": lambda x: torch.diag(x[:3]) + x[3:].diag().diag() + torch.outer(x[:3], x[3:]).tril().diagonal(),
    "distances": lambda x: torch.cdist(x.view(3, 2), x.view(3, 2)) + torch.cdist(x.view(3, 2), VECTOR.view(3, 2), p=1),
    "pdist and cross": lambda x: torch.pdist(x.view(3, 2)) + torch.linalg.cross(x[:3], x[3:]),
    "branches": lambda x: torch.where(x > 0, x, VECTOR) + x.where(VECTOR > 0, x**2) + x.masked_fill(x < 0, 2.0),
    "losses": lambda x: functional.mse_loss(x, VECTOR) + functional.l1_loss(x, VECTOR, reduction="sum"),
    "network": lambda x: NETWORK(x[None]),
    "constants like x": lambda x: x * torch.ones_like(x) + x.new_tensor([2.0]) + VECTOR.to(x) + x.new_zeros(6),
    "detached": lambda x: x * x.detach().sin(),
    "filled": filled,
    "aliased": aliased,
}


@pytest.mark.parametrize("name", TENSORS)
def test_functions_of_tensors(name):
    ties = [[0.0] * 6, [1.0] * 6, [1, 2, 2, 2, -2, 0], [-1, -1, 0, 3, 3, 0]]
    compare(TENSORS[name], np.random.default_rng(0).normal(size=(9, 6)), tolerance=1e-10)
    compare(TENSORS[name], ties, tolerance=1e-10, strict=False)


@pytest.mark.parametrize("name", ["sums", "prod", "spread", "norms", "extremes", "extremes by rows", "logsumexp"])
@pytest.mark.parametrize("odd", [INF, -INF, NAN])
def test_reductions_of_what_is_not_finite(name, odd):
    compare(TENSORS[name], [[0.3, odd, -2, 1, 0.5, 4]], strict=False)


def test_float32_is_rounded_where_torch_rounds_it():
    points = np.random.default_rng(0).normal(size=(9, 2))
    found = record(lambda x: (x.float() * x.float()[0] + x.float()[1]).double() + x, 2).values(points, points[:, :0])
    single = points.astype(np.float32)
    np.testing.assert_array_equal(found, single * single[:, :1] + single[:, 1:] + points)


def formulas(unary, binary):
    """Expressions in three variables, as functions of x."""
    leaves = st.integers(0, 2).map(lambda j: lambda x: x[j])

    def grow(parts):
        return st.one_of(
            st.builds(lambda f, a: lambda x: f(a(x)), st.sampled_from(unary), parts),
            st.builds(lambda f, a, b: lambda x: f(a(x), b(x)), st.sampled_from(binary), parts, parts),
            st.builds(lambda a, k: lambda x: k * a(x) - k, parts, st.sampled_from([2, -0.5, 0.0, INF])),
        )

    return st.recursive(leaves, grow, max_leaves=8)


# No composition of these magnifies a rounding error without limit.
SMOOTH = "abs neg sqrt square reciprocal log log1p atan tanh asinh erf relu sigmoid clamp inverse difference"
EXPRESSIONS = formulas([UNARY[name] for name in SMOOTH.split()], [BINARY[name] for name in BINARY if name != "pow"])
POINTS = st.lists(
    st.lists(st.sampled_from([0.0, 1.0, -1.0, 0.37, -2.2, 5.1]), min_size=3, max_size=3), min_size=9, max_size=9
)


@settings(max_examples=150)
@given(EXPRESSIONS, POINTS, st.booleans())
def test_random_expressions(function, points, as_formula):
    compare(function, points, tolerance=1e-9, as_formula=as_formula)


@settings(max_examples=40)
@given(st.lists(st.sampled_from(sorted(TENSORS)), min_size=2, max_size=3), st.integers(0, 999))
def test_random_chains_of_tensor_functions(names, seed):
    def chain(x):
        for name in names:
            x = TENSORS[name](x.clone()).reshape(-1).tanh().repeat(6)[:6] + x * VECTOR
        return x

    compare(chain, np.random.default_rng(seed).normal(size=(3, 6)), tolerance=1e-8)


def test_a_formula_follows_writes_through_an_alias():
    def function(x):
        first, total = x[0], 0
        first += x[1]
        for part in x[:2]:
            total += 2 / part
        return torch.stack([x[0] * torch.exp(x[1]), abs(total), x.unbind()[2].cos()])

    compare(function, np.random.default_rng(0).normal(size=(5, 3)), as_formula=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] if x[0] == 0 else x[1],
        lambda x: max(x[0], 0),
        lambda x: math.sin(x[0]),
        lambda x: np.sin(x[0]),
        lambda x: 2 * torch.stack([x[0], x[1]]),
        lambda x: x[0] * VECTOR[0],
        lambda x: x.sum(),
        lambda x: x[0].float(),
    ],
)
def test_what_is_more_than_a_formula_is_left_to_the_recorder(function):
    tape = Tape()
    assert record_formula(function, [[tape.add(Op.VARIABLE, j) for j in range(2)]], (), tape) is None


def test_many_rows_that_share_their_work_are_differentiated_forwards():
    def trajectory(x):
        states = [x[0]]
        for _ in range(150):
            states.append(states[-1] + 0.01 * x[1] * states[-1].sin())
        return torch.stack(states)

    compare(trajectory, [[0.4, 1.3]])


def test_derivatives_that_are_too_long_are_refused():
    with pytest.raises(TooLongError):
        record(lambda x: x.sin().cumsum(0).sin().cumsum(0), 3000)


def test_a_nan_slope_spoils_no_other_row():
    recording = record(lambda x: torch.stack([x[0] + x[1], x[0].sqrt()]), 2)
    np.testing.assert_array_equal(recording.linearise(np.zeros((1, 2)), np.zeros((1, 0)))[1], [[[1, 1], [INF, 0]]])
