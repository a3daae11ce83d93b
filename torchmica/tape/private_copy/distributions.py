"""The distributions of scipy.stats. Each is given in its standard form, to which `loc` and `scale` are applied here."""

import functools
import math
import sys
from typing import Any, NamedTuple

import numpy as np

from ..complex_numbers import as_nodes, is_constant
from ..elementwise import (
    FUNCTIONS,
    Rule,
    absolute,
    clamp,
    equal,
    exp,
    expm1,
    floor,
    less,
    less_equal,
    log,
    log1p,
    normal_cdf,
    normal_quantile,
    sigmoid,
    where,
    xlogy,
)
from ..from_numpy.arrays import Replacement
from ..from_numpy.special_rules import log_beta
from ..linalg import elimination
from ..linalg.batches import tape_among
from ..nodes import Nodes, NotRecordableError, Tape, as_array
from ..special import log_gamma, log_normal_cdf, xlog1py

LOG_ROOT_TAU = 0.5 * math.log(math.tau)
log_sigmoid, atan2 = FUNCTIONS["log_sigmoid"], FUNCTIONS["atan2"]


def _positive(*shapes: Nodes) -> Nodes:
    return math.prod(less(0.0, shape) for shape in shapes)


class Form(NamedTuple):
    """Each formula takes the standard variable, and then the shapes."""

    formulas: dict[str, Rule]  # by the name of SciPy's method
    shapes: str = ""
    low: float = -math.inf
    high: float = math.inf
    is_valid: Rule = _positive


def _symmetric(logpdf: Rule, cdf: Rule, logcdf: Rule, ppf: Rule) -> Form:
    mirrored = {"sf": lambda z: cdf(-z), "logsf": lambda z: logcdf(-z), "isf": lambda p: -ppf(p)}
    return Form({"logpdf": logpdf, "cdf": cdf, "logcdf": logcdf, "ppf": ppf} | mirrored)


def _by_hazard(logpdf: Rule, hazard: Rule, inverse: Rule, shapes: str = "") -> Form:
    """Its survival function is exp(-hazard)."""
    formulas = {
        "logpdf": logpdf,
        "cdf": lambda *args: -expm1(-hazard(*args)),
        "sf": lambda *args: exp(-hazard(*args)),
        "logsf": lambda *args: -hazard(*args),
        "ppf": lambda p, *shapes: inverse(-log1p(-p), *shapes),
    }
    return Form(formulas, shapes, low=0.0)


def _laplace_cdf(z: Nodes) -> Nodes:
    return where(less(0.0, z), 1 - 0.5 * exp(-z), 0.5 * exp(z))


def _gamma_logpdf(z: Nodes, a: Nodes) -> Nodes:
    return xlogy(a - 1, z) - z - log_gamma(a)


def _lognormal_logpdf(z: Nodes, s: Nodes) -> Nodes:
    return where(equal(z, 0.0), -math.inf, -0.5 * (log(z) / s) ** 2 - log(s * z) - LOG_ROOT_TAU)


def _student_logpdf(z: Nodes, df: Nodes) -> Nodes:
    return log_gamma((df + 1) / 2) - log_gamma(df / 2) - 0.5 * log(df * math.pi) - (df + 1) / 2 * log1p(z**2 / df)


def _binomial_logpmf(k: Nodes, n: Nodes, p: Nodes) -> Nodes:
    ways = log_gamma(n + 1) - log_gamma(k + 1) - log_gamma(n - k + 1)
    return where(less(n, k), -math.inf, ways + xlogy(k, p) + xlog1py(n - k, -p))


def _is_share(p: Nodes) -> Nodes:
    return less_equal(0.0, p) * less_equal(p, 1.0)


FORMS = {
    "norm": _symmetric(lambda z: -0.5 * z**2 - LOG_ROOT_TAU, normal_cdf, log_normal_cdf, normal_quantile),
    "logistic": _symmetric(lambda z: log_sigmoid(z) + log_sigmoid(-z), sigmoid, log_sigmoid, FUNCTIONS["logit"]),
    "laplace": Form(
        {"logpdf": lambda z: -absolute(z) - math.log(2), "cdf": _laplace_cdf, "sf": lambda z: _laplace_cdf(-z)}
    ),
    "cauchy": Form(
        {
            "logpdf": lambda z: -log1p(z**2) - math.log(math.pi),
            "cdf": lambda z: atan2(1.0, -z) / math.pi,
            "sf": lambda z: atan2(1.0, z) / math.pi,
        }
    ),
    "gumbel_r": Form(
        {
            "logpdf": lambda z: -z - exp(-z),
            "cdf": lambda z: exp(-exp(-z)),
            "sf": lambda z: -expm1(-exp(-z)),
            "ppf": lambda p: -log(-log(p)),
        }
    ),
    "t": Form({"logpdf": _student_logpdf}, "df"),
    "uniform": Form({"logpdf": lambda z: 0.0 * z, "cdf": lambda z: z, "sf": lambda z: 1 - z}, low=0.0, high=1.0),
    "expon": _by_hazard(lambda z: -z, lambda z: z, lambda h: h),
    "rayleigh": _by_hazard(lambda z: log(z) - 0.5 * z**2, lambda z: 0.5 * z**2, lambda h: (2 * h) ** 0.5),
    "weibull_min": _by_hazard(
        lambda z, c: log(c) + xlogy(c - 1, z) - z**c, lambda z, c: z**c, lambda h, c: h ** (1 / c), "c"
    ),
    "lognorm": Form(
        {
            "logpdf": _lognormal_logpdf,
            "cdf": lambda z, s: normal_cdf(log(z) / s),
            "sf": lambda z, s: normal_cdf(-log(z) / s),
            "logsf": lambda z, s: log_normal_cdf(-log(z) / s),
            "ppf": lambda p, s: exp(s * normal_quantile(p)),
        },
        "s",
        low=0.0,
    ),
    "gamma": Form({"logpdf": _gamma_logpdf}, "a", low=0.0),
    "chi2": Form({"logpdf": lambda z, df: _gamma_logpdf(z / 2, df / 2) - math.log(2)}, "df", low=0.0),
    "beta": Form({"logpdf": lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z) - log_beta(a, b)}, "a b", 0.0, 1.0),
    "poisson": Form(
        {"logpmf": lambda k, mu: xlogy(k, mu) - log_gamma(k + 1) - mu},
        "mu",
        0.0,
        is_valid=lambda mu: less_equal(0.0, mu),
    ),
    "binom": Form(
        {"logpmf": _binomial_logpmf}, "n p", 0.0, is_valid=lambda n, p: equal(n, floor(absolute(n))) * _is_share(p)
    ),
    "bernoulli": Form({"logpmf": lambda k, p: xlogy(k, p) + xlog1py(1 - k, -p)}, "p", 0.0, 1.0, _is_share),
}
DISTRIBUTIONS = [*FORMS, "multivariate_normal"]


def _evaluate(name: str, method: str, *args: Any, **keywords: Any) -> Nodes:
    if method in ("pdf", "pmf"):
        return exp(_evaluate(name, f"log{method}", *args, **keywords))
    if name == "multivariate_normal" and method == "logpdf":
        return _multivariate_normal(*args, **keywords)
    if name not in FORMS or method not in FORMS[name].formulas:
        raise NotRecordableError(f"scipy.stats.{name}.{method}")
    form, tape = FORMS[name], tape_among(*args, *keywords.values())
    names = ["x", *form.shapes.split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, args, strict=False))
    given |= {"x" if key in ("q", "k") else key: value for key, value in keywords.items()}
    x, *shapes, loc, scale = (as_nodes(given[key], tape) for key in names)
    tape.check_room(16 * np.broadcast(x, loc, scale).size)
    # SciPy gives NaN for parameters that are not valid. As a term of its own, that test hides nothing else.
    flaw, formula = where(less(0.0, scale) * form.is_valid(*shapes), 0.0, math.nan), form.formulas[method]
    if method in ("ppf", "isf"):
        return formula(x, *shapes) * scale + loc + flaw + where(_is_share(x), 0.0, math.nan)
    z = (x - loc) / scale
    if method not in ("logpdf", "logpmf"):
        low, high = (limit if math.isfinite(limit) else None for limit in (form.low, form.high))
        return formula(clamp(z, low, high), *shapes) + flaw
    value = formula(z, *shapes) - log(scale)
    if method == "logpmf":
        value = where(less(floor(z), z), -math.inf, value)
    if math.isfinite(form.low):
        value = where(less(z, form.low), -math.inf, value)
    return (where(less(form.high, z), -math.inf, value) if math.isfinite(form.high) else value) + flaw


def _multivariate_normal(x: Any, mean: Any = None, cov: Any = 1.0) -> Nodes:
    n = np.size(mean) if mean is not None else len(np.atleast_1d(cov))
    tape, cov = tape_among(x, mean, cov), cov if np.ndim(cov) == 2 else np.eye(n) * cov
    apart = as_array(as_nodes(x, tape) - (0.0 if mean is None else mean))
    apart = apart[..., None] if n == 1 and apart.ndim < 2 else apart
    factor = elimination.cholesky(cov)
    whitened = elimination.solve_triangular(factor, apart.reshape(-1, n).T, lower=True)
    log_size = (np.log if is_constant(factor) else log)(factor.diagonal()).sum()
    return (-0.5 * (whitened**2).sum(0) - (log_size + n * LOG_ROOT_TAU)).reshape(apart.shape[:-1]).squeeze()


class Distribution:
    """Stands for one of SciPy's, which may be frozen with some arguments."""

    def __init__(self, original: Any, name: str, tape: Tape, *args: Any, **keywords: Any) -> None:
        self._original, self._name, self._tape, self._args, self._keywords = original, name, tape, args, keywords

    def __call__(self, *args: Any, **keywords: Any) -> "Distribution":
        return Distribution(self._original, self._name, self._tape, *args, **keywords)

    def __getattr__(self, method: str) -> Any:
        original = getattr(self._original, method)
        if not callable(original):
            return original
        call = Replacement(original, functools.partial(_evaluate, self._name, method), self._tape)
        return lambda *args, **keywords: call(*args, *self._args, **keywords, **self._keywords)


def is_frozen(item: Any) -> bool:
    """Whether it is one of those distributions, with its arguments. A user's subclass may have the same name."""
    if type(item).__name__ == "multivariate_normal_frozen":
        return not item.allow_singular
    if type(item).__name__ not in ("rv_continuous_frozen", "rv_discrete_frozen"):
        return False
    return type(item.dist).__module__.startswith("scipy.stats.") and item.dist.name in FORMS


def frozen_replacement(item: Any, tape: Tape) -> Distribution:
    if not hasattr(item, "dist"):
        normal = sys.modules["scipy.stats"].multivariate_normal
        return Distribution(normal, "multivariate_normal", tape, item.mean, item.cov)
    return Distribution(item.dist, item.dist.name, tape, *item.args, **item.kwds)
