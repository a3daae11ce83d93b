"""Order statistics, special functions, distributions, `math` and look-ups on a tape, against the libraries."""

import functools
import math
import subprocess
import sys
from math import exp

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import recorded_task
from scipy import special, stats
from tapes import both, compare, constant, normal_points, record
from torch import distributions

from torchmica import Problem, minimize
from torchmica.tape.private_copy.distributions import FORMS

pytestmark = pytest.mark.kernels
POINTS = normal_points(6)
TIES = [np.zeros(6), [1, 2, 2, 2, -2, 0]]
METHODS = ("linear", "lower", "higher", "nearest", "midpoint")


def sorted_in_place(x):
    x[:4].sort()
    return x


ORDER = [
    (np, lambda x: [np.sort(x), np.sort(x.reshape(2, 3), 0), np.sort(x.reshape(2, 3), None), np.partition(x, 2)[2]]),
    (np, lambda x: [np.median(x), np.median(x[:5]), np.median(x.reshape(2, 3), axis=1, keepdims=True)]),
    (np, lambda x: [np.quantile(x, [0, 0.3, 0.5, 0.95, 1], method=method) for method in METHODS]),
    (np, lambda x: [np.percentile(x, 95), np.percentile(x.reshape(2, 3), [10, 60], axis=1)]),
    (np, sorted_in_place),
    (torch, lambda x: [x.sort().values, x.view(2, 3).sort(0, descending=True)[0], x.msort(), x.kthvalue(2).values]),
    (torch, lambda x: [x.topk(2).values, x.view(2, 3).topk(1, dim=0, largest=False)[0]]),
    (torch, lambda x: [x.median(), x[:5].median(), x.view(2, 3).median(1, keepdim=True).values]),
    (torch, lambda x: [x.quantile(x.new_tensor([0, 0.3, 0.5, 1]), interpolation=method) for method in METHODS]),
    (torch, lambda x: [x.quantile(0.9), torch.quantile(x.view(2, 3), 0.25, dim=1, keepdim=True)]),
]


@pytest.mark.parametrize(("library", "function"), ORDER)
def test_order_statistics(library, function):
    compare(library, function, POINTS, TIES)
    compare(library, lambda x: function(library.log(x)), abs(POINTS), [[3, 1, -1, 2, 5, 4]])  # with a NaN


def test_pythons_sorted():
    compare(np, lambda x: [*sorted(x), sum(sorted((2 * v for v in x), reverse=True)[:2])], POINTS, TIES)


ORDINARY = [[v] for v in (0.3, 0.77, 1.6, 7.3, 24.0, 26.5, 90.0)]
NEGATIVE = [[-v] for (v,) in ORDINARY[:-1]]
EDGES = [[v] for v in (0.0, 1.0, -1.0, 2.0, -2.0, 1e-9, 25.0, 600.0)]
SHARED = ["erfcx", "log_ndtr", "i0", "i1", "i0e", "i1e"]


@pytest.mark.parametrize("name", [*SHARED, "gamma", "exprel", "exp10", "j0", "j1", "softplus", "factorial"])
def test_scipys_special_functions(name):
    compare(np, lambda x: getattr(special, name)(x), ORDINARY + NEGATIVE[:4], EDGES + NEGATIVE)


@pytest.mark.parametrize("name", [*SHARED, "bessel_j0", "bessel_j1"])
def test_torchs_special_functions(name):
    tolerance = 1e-5 if "bessel" in name else 1e-10  # torch's own are that coarse between 5 and 8
    compare(torch, getattr(torch.special, name), ORDINARY[:3] + NEGATIVE[:3], EDGES + ORDINARY + NEGATIVE, tolerance)


OF_SEVERAL = [
    *[
        (np, getattr(special, name))
        for name in ["beta", "betaln", "xlog1py", "boxcox", "boxcox1p", "huber", "pseudo_huber"]
    ],
    (np, lambda a, b: [special.erfcinv(a / 2), special.polygamma(1, a + 1), special.multigammaln(a + b + 9, 3)]),
    (np, lambda a, b: [special.logsumexp([a, b]), special.softmax([[a, b]]), special.log_softmax([a, b], axis=0)]),
    (np, lambda a, b: [special.logsumexp([[a, 2], [b, 9]], 1, b=[a * a, 1]), special.logsumexp([a, 800], b=[2, 0])]),
    (torch, lambda a, b: [torch.special.xlog1py(a, b), (a + 1).polygamma(1), torch.mvlgamma(a + b + 9, 3)]),
]


@pytest.mark.parametrize(("library", "function"), OF_SEVERAL)
def test_special_functions_of_two(library, function):
    awkward = [[0, 1], [1, 0], [2, -0.5], [-0.5, 2], [3, 1e-12], [0, -1.5]]
    compare(library, lambda x: function(x[0], x[1]), abs(normal_points(2)) + 0.1, awkward, 1e-8)


DATA, COUNTS = np.array([-1.0, 0.05, 0.4, 0.9, 3.0]), np.array([0.0, 1.0, 4.0])
SHAPES = {"t": 1, "weibull_min": 1, "lognorm": 1, "gamma": 1, "chi2": 1, "beta": 2}
POSITIVE = abs(normal_points(4)) + 0.3
INVALID = [[0, 1, 1, 1], [0, -1, 1, 1], [0, 0, 1, 1], [0.4, 1, 2, 2], [0, 1, -1, 1], [40, 1, 1, 1]]


def forms():
    named = [(name, method) for name, form in FORMS.items() for method in form.formulas if method != "logpmf"]
    return named + [(name, "pdf") for name, method in named if method == "logpdf"]


@pytest.mark.parametrize(("name", "method"), forms())
def test_scipys_distributions(name, method):
    def function(x):
        shapes, at = x[2 : 2 + SHAPES.get(name, 0)], np.array([1e-9, 0.3, 0.9]) if method in ("ppf", "isf") else DATA
        found = getattr(getattr(stats, name), method)(at, *shapes, loc=x[0], scale=x[1])
        return [
            np.where(np.isinf(found), 77.0, found),
            getattr(getattr(stats, name)(*shapes, -0.2, 9), method)(x[0] / 99),
        ]

    compare(np, function, POSITIVE * [0.1, 1, 1, 1], INVALID)


FROZEN, FROZEN_PAIR = stats.norm(1.0, scale=2.0), stats.multivariate_normal([0, 1], [[2, 1], [1, 2]])


def test_more_of_scipys_distributions():
    def function(x):
        cov = np.array([[x[1] + 1, 0.3], [0.3, x[2] + 1]])
        return [
            stats.poisson.logpmf(COUNTS, x[0]),
            stats.binom.pmf([*COUNTS, 2.5, 9], 6, x[0] / 9),
            stats.bernoulli(x[0] / 9).pmf([0, 1]),
            stats.multivariate_normal.logpdf(DATA[:4].reshape(2, 2), x[:2], cov),
            stats.multivariate_normal(mean=[0, 1], cov=2.0).pdf(x[:2]),
            FROZEN_PAIR.logpdf(x[:2]),
            FROZEN.cdf(x) + FROZEN.mean(),
        ]

    compare(np, function, POSITIVE, [[0, 1, 1, 1], [-1, 1, 1, 1], [9, 1, 1, 1]])


SHARES = torch.tensor([0.05, 0.4, 0.9], dtype=torch.float64)
DENSITIES = {
    **{
        name: lambda x, name=name: getattr(distributions, name)(x[0], x[1]).log_prob(SHARES)
        for name in [
            "Normal",
            "LogNormal",
            "Laplace",
            "Cauchy",
            "Gumbel",
            "Gamma",
            "Beta",
            "Weibull",
            "InverseGamma",
            "VonMises",
        ]
    },
    **{
        name: lambda x, name=name: getattr(distributions, name)(x[1]).log_prob(SHARES)
        for name in ["Exponential", "HalfNormal", "HalfCauchy", "Chi2", "StudentT"]
    },
    "cdf": lambda x: [distributions.Normal(0.0, x[1]).cdf(x), distributions.Normal(x[0], x[1]).icdf(SHARES)],
    "Uniform": lambda x: distributions.Uniform(-x[0], 1 + x[1]).log_prob(SHARES),
    "Poisson": lambda x: distributions.Poisson(x[1]).log_prob(torch.tensor(COUNTS)),
    "Bernoulli": lambda x: distributions.Bernoulli(logits=x[:3]).log_prob(SHARES.round()),
    "Binomial": lambda x: distributions.Binomial(6, probs=x[1] / 9).log_prob(torch.tensor(COUNTS)),
    "NegativeBinomial": lambda x: distributions.NegativeBinomial(x[1], logits=x[0]).log_prob(torch.tensor(COUNTS)),
    "Geometric": lambda x: distributions.Geometric(x[1] / 9).log_prob(torch.tensor(COUNTS)),
    "Multinomial": lambda x: distributions.Multinomial(5, logits=x[:3]).log_prob(torch.tensor(COUNTS)),
    "Categorical": lambda x: distributions.Categorical(logits=x).log_prob(torch.tensor([0, 3])),
    "Dirichlet": lambda x: distributions.Dirichlet(x[1:]).log_prob(SHARES / SHARES.sum()),
    "MultivariateNormal": lambda x: distributions.MultivariateNormal(x[:3], x[1:].diag() + 0.1).log_prob(SHARES),
    "mixture": lambda x: distributions.MixtureSameFamily(
        distributions.Categorical(x[2:]), distributions.Normal(x[:2], x[1])
    ).log_prob(SHARES),
    "divergence": lambda x: distributions.kl_divergence(
        distributions.Normal(x[0], x[1]), distributions.Normal(x[2], x[3])
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_torchs_distributions(name):
    compare(torch, DENSITIES[name], POSITIVE, [[1, 1, 1, 1], [1, -1, 1, 1], [1, 0, 1, 1], [40, 30, 1, 1]], 1e-8)


def test_what_torch_imports_at_first_use_is_no_side_effect():
    script = """if True:
        import torch, torchmica
        data = torch.tensor([0.5, 2.0], dtype=torch.float64)
        fit = lambda p: -torch.distributions.Weibull(p[0], p[1]).log_prob(data).sum()
        assert torchmica.minimize(fit, [(0.1, 9)] * 2, max_cycles=0).info["recorded"]
    """
    subprocess.run([sys.executable, "-c", script], check=True)


UNARY = """sqrt exp exp2 expm1 log log1p log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfc gamma
lgamma fabs cbrt radians degrees floor ceil trunc"""


@pytest.mark.parametrize("name", UNARY.split())
def test_math_fails_where_python_raises(name):
    def function(x):
        return min(1e9, getattr(math, name)(x[0]))  # which would hide NaN and infinity

    compare(np, function, ORDINARY[:2], EDGES + NEGATIVE + [[800.0]])


def test_more_of_python():
    def function(x):
        a, b = (float(v) for v in x[:2])
        typed = [isinstance(a, float), float is float, np.zeros(1, dtype=float).dtype == float, x.dtype == float]
        return [
            *[math.atan2(a, b), math.hypot(a, b), math.hypot(*x), math.pow(abs(a), b), math.log(9 + a, 3), exp(a)],
            *[math.fsum(v for v in x), math.dist(x[:2], (1, 2)), math.copysign(a, b), math.fmod(a, 0.3) * math.pi],
            *[int(3 * a) * b, round(3 * b), x[2].item(), float(all(typed)), np.asarray(x, dtype=float), int("7")],
        ]

    compare(np, function, POINTS, [*TIES, [0, -1, 0, 0, 0, 0], [0.5, 2.5 / 3, 0, 0, 0, 0]])


TABLE = np.arange(12.0).reshape(3, 4) ** 1.5
SIZES, STOCK = [1.5, 2.0, 4.5], {2: 7.0, 0: 1.0, -1: 3.0}
PARTS = ({"cost": 3.0, "size": (1, 2.5), "name": "a"}, {"cost": 5.0, "size": (2, 0.5), "name": "b"})
INDICES = [[0.2, 1.5, 2.9, 0.7], [2.5, -1.5, -0.5, 1.1], [-1.2, 2.2, 1.4, -3.5]]
OUTSIDE = [[3, 0, 0, 0], [-4, 0, 0, 0], [0, 4, 0, 0], [1, 1, 1, 1], [2, -4, 2, -3]]


def whole(library, x):
    return x.astype(int) if library is np else x.long()


LOOK_UPS = {
    "rows": lambda lib, x: constant(lib, TABLE)[whole(lib, x)] * x[0],
    "entries": lambda lib, x: constant(lib, TABLE)[whole(lib, x[:1]), whole(lib, x[1:])],
    "columns": lambda lib, x: (
        constant(lib, TABLE)[..., None, whole(lib, x[1])] + constant(lib, TABLE)[1:, whole(lib, x)].sum()
    ),
    "with a constant index": lambda lib, x: constant(lib, TABLE)[[0, 2], whole(lib, x[:2])],
    "in x itself": lambda lib, x: (x**2)[whole(lib, x)] + lib.take(constant(lib, TABLE), whole(lib, x)),
    "by argmax": lambda lib, x: constant(lib, TABLE[0] * 1j)[x.argmax()] * x,
}


@pytest.mark.parametrize(("library", "name"), both(LOOK_UPS))
def test_look_ups(library, name):
    compare(library, functools.partial(LOOK_UPS[name], library), INDICES, OUTSIDE)


def test_look_ups_in_pythons_containers():
    def function(x):
        i, j = int(x[0]), round(x[1] - 0.01)
        part = PARTS[i % 2]
        return [
            SIZES[i] * x[3],
            TABLE[i][j],
            TABLE[i, j] / TABLE.sum(),
            TABLE[[i, 0], j],
            TABLE.take(j),
            STOCK[i],
            part["cost"] * part["size"][1],
        ]

    compare(np, function, INDICES, OUTSIDE)


def test_a_choice_from_a_table_is_solved():
    prices = np.random.default_rng(0).uniform(1, 2, (3, 9))

    def cost(x):
        return sum(prices[k, int(x[k])] for k in range(3)) + (x[3] - SIZES[int(x[0]) % 3]) ** 2

    result = minimize(cost, [(0, 8)] * 4, integrality=[1, 1, 1, 0], seed=0)
    assert (result.fun, result.info["recorded"]) == (pytest.approx(prices.min(1).sum()), True)


FRAME = pd.DataFrame(normal_points(6, 9), columns=list("abcdef"))


def test_a_data_frame_times_x():
    def function(w):
        returns = FRAME @ w
        return [returns.mean() / returns.std(), returns.quantile(0.2), returns.median(), w @ FRAME.cov().dot(w)]

    compare(np, function, POINTS)
    compare(np, lambda w: (FRAME @ w).iloc[2], POINTS)  # which only pandas itself has


@pytest.mark.parametrize(
    ("library", "function", "cause"),
    [
        (torch, lambda x: x[x.sort().indices], "the indices of sort"),
        (torch, lambda x: x.quantile(x[0].sigmoid()), "a quantile that depends on x"),
        (torch, lambda x: x[x > 0].sum(), "a mask"),
        (np, lambda x: x[x > 0].sum(), "a mask"),
        (np, lambda x: x * isinstance(int(x[0]), int), "tells Python's numbers from NumPy's"),
        (np, lambda x: np.argsort(x), "np.argsort"),
        (np, lambda x: sorted(np.sqrt(x)), "`sorted`"),
        (np, lambda x: [1.0, 2.0][int(x[0])], "a conversion of x to an integer"),
        (np, lambda x: stats.gamma.cdf(x, 2.0), "scipy.stats.gamma.cdf"),
    ],
)
def test_what_cannot_be_followed_is_named(library, function, cause):
    with pytest.raises(Exception, match=cause):
        record(library, function, POINTS[0])


def test_torch_code_that_makes_pythons_numbers():
    table = torch.tensor(TABLE)

    def function(x):
        i = int(x[0])
        first = total = math.exp(x[1])
        total += SIZES[i] + i / 3
        total **= 2
        return (x**2).sum() + first * total + table[i, math.floor(x[2]) % 4] + math.log(x[3] + 4, 2)

    task = recorded_task(Problem(function, [(0, 2)] * 4))
    x = np.array([*INDICES, [3, 0, 0, 0], [0, 0, 0, -5]])
    found = task.model.tape.values(x, x[:, :0])[:, 0]
    np.testing.assert_allclose(
        found, [*(function(each).item() for each in torch.tensor(x[:3])), math.nan, math.nan], 1e-12
    )
