"""SciPy's functions, which have no hooks. They are replaced in the private copy of a function, if SciPy is loaded."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ...base.names import words
from ..complex_numbers import COMPLEX_FUNCTIONS, as_nodes, conjugate, is_complex, is_constant
from ..elementwise import FUNCTIONS, Rule, by_name, detach, exp, is_finite, less, log, minimum, where
from ..failures import fail_where
from ..finite import surely_finite
from ..from_numpy.arrays import Replacement
from ..from_numpy.floating import as_linear
from ..from_numpy.matrix_rules import least_squares, singular_values
from ..from_numpy.rules import ARRAY_FUNCTIONS
from ..linalg import elimination, norms, rotations
from ..linalg.batches import on_columns, tape_among, transposed
from ..nodes import Nodes, NotRecordableError, Tape, as_array, tape_of
from ..reductions import REDUCTIONS, log_softmax
from ..signals import TRANSFORMS, convolve, recursive_filter
from ..special import gamma, multivariate_log_gamma, polygamma
from .distributions import DISTRIBUTIONS, Distribution

# They only save time or memory.
HINTS = words("overwrite_a overwrite_b overwrite_x workers lapack_driver driver")


def _without_hints(rule: Rule) -> Rule:
    return lambda *args, **keywords: rule(*args, **{key: keywords[key] for key in keywords.keys() - HINTS})


def _of_linalg(rule: Rule) -> Rule:
    """scipy.linalg raises for NaN and infinity, unless it is told not to look."""

    def checked(*args: Any, check_finite: bool = True, **keywords: Any) -> Any:
        for part in (*args, *keywords.values()) if check_finite else ():
            if not is_constant(part):
                fail_where(1 - COMPLEX_FUNCTIONS["isfinite"](part[~surely_finite(part)]), "scipy.linalg")
        return _without_hints(rule)(*args, **keywords)

    return checked


def _solve(a: Any, b: Any, lower: bool = False, *, assume_a: str | None = None) -> Nodes:
    if assume_a in ("pos", "positive definite"):
        return _cho_solve((elimination.cholesky(a, upper=not lower), lower), b)
    if assume_a in ("sym", "symmetric"):
        a = np.where(np.tri(a.shape[-1], dtype=bool) == lower, a, transposed(a))
    elif assume_a not in (None, "gen", "general"):
        raise NotRecordableError(f"solve with assume_a={assume_a!r}")
    return on_columns(elimination.solve, a, b)


def _solve_triangular(a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False) -> Nodes:
    if trans not in (0, "N"):
        a, lower = transposed(a) if trans in (1, "T") else elimination.adjoint(a), not lower
    return on_columns(elimination.solve_triangular, a, b, lower=lower, unit=unit_diagonal, raises=True)


def _solve_banded(widths: tuple[int, int], bands: Any, b: Any) -> Nodes:
    n = bands.shape[1]
    tape_among(bands, b).check_room(n * n // 4)
    places = int(widths[1]) + np.arange(n)[:, None] - np.arange(n)
    zero = 0.0 if is_constant(bands) else as_nodes(0j if is_complex(bands) else 0.0, tape_of(bands))
    entries = bands[places.clip(0, len(bands) - 1), np.arange(n)]
    return on_columns(elimination.solve, np.where((places >= 0) & (places < len(bands)), entries, zero), b)


def _cho_factor(a: Any, lower: bool = False) -> tuple[Nodes, bool]:
    """SciPy leaves the other triangle undefined."""
    return elimination.cholesky(a, upper=not lower), bool(lower)


def _cho_solve(factored: tuple[Any, bool], b: Any) -> Nodes:
    return on_columns(elimination.cholesky_solve, factored[0], b, upper=not factored[1])


def _eigh(a: Any, b: Any = None, *, lower: bool = True, eigvals_only: bool = False, subset_by_index: Any = None) -> Any:
    """With b = L L', the eigenvalues are those of inverse(L) a inverse(L')."""
    if b is not None:
        a, b = (a, b) if lower else (a.T, b.T)
        factor, a = elimination.cholesky(b), np.where(np.tri(len(a), dtype=bool), a, a.T)
        half = on_columns(elimination.solve_triangular, factor, as_nodes(a, tape_among(a, b)), lower=True)
        a, lower = on_columns(elimination.solve_triangular, factor, half.T, lower=True), True
    values = rotations.eigenvalues(a, lower=lower)
    if subset_by_index is not None:
        values = values[int(subset_by_index[0]) : int(subset_by_index[1]) + 1]
    return values if eigvals_only else (values, NotRecordableError("eigenvectors"))


def _convolve(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Nodes:
    return convolve(in1, in2, mode)


def _frequency_response(b: Any, a: Any = 1.0, worN: Any = 512, whole: bool = False, *, fs: float = math.tau) -> Any:
    if not is_constant(worN) or max(np.ndim(b), np.ndim(a)) > 1:
        raise NotRecordableError("freqz of several filters, or at frequencies that depend on x")
    w = np.linspace(0, fs if whole else fs / 2, worN, endpoint=False) if isinstance(worN, int) else np.atleast_1d(worN)
    above, below = (
        COMPLEX_FUNCTIONS["matmul"](np.exp(-1j * math.tau / fs * np.outer(w, range(np.size(part)))), np.ravel(part))
        for part in (b, a)
    )
    return w, above / below


def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Nodes:
    if b is None:
        return REDUCTIONS["logsumexp"](a, axis, keepdims)
    a, b = np.broadcast_arrays(*(as_array(as_nodes(part, tape_among(a, b))) for part in (a, b)))
    top = detach(REDUCTIONS["amax"](where(b, a, -math.inf), axis, True))  # a weight of 0 leaves its term out
    top = where(is_finite(top), top, 0.0)
    found = log(REDUCTIONS["sum"](b * exp(where(b, a - top, minimum(a - top, 700.0))), axis, True)) + top
    return found if keepdims else found.squeeze(axis)


def _log_softmax(x: Any, axis: int | None = None) -> Nodes:
    return log_softmax(x.ravel(), 0).reshape(x.shape) if axis is None else log_softmax(x, axis)


LINALG = by_name(
    {
        "solve": _solve,
        "solve_triangular": _solve_triangular,
        "solve_banded": _solve_banded,
        "inv": elimination.inverse,
        "det": elimination.determinant,
        "cholesky": lambda a, lower=False: elimination.cholesky(a, upper=not lower),
        "cho_factor": _cho_factor,
        "cho_solve": _cho_solve,
        "lstsq": lambda a, b, cond=None: least_squares(a, b, -1 if cond is None else cond),
        "eigh": _eigh,
        "eigvalsh": functools.partial(_eigh, eigvals_only=True),
        "svd": singular_values,
        "svdvals": rotations.singular_values,
        "norm": norms.norm,
    }
)
RULES: dict[str, dict[str, Rule]] = {
    "scipy.linalg": {name: _of_linalg(rule) for name, rule in LINALG.items()},
    "scipy.fft": {name: _without_hints(rule) for name, rule in TRANSFORMS.items()},
    "scipy.integrate": {"trapezoid": ARRAY_FUNCTIONS["trapezoid"]},
    "scipy.signal": by_name(
        {
            "convolve": _convolve,
            "fftconvolve oaconvolve convolve2d": lambda in1, in2, mode="full": convolve(in1, in2, mode),
            "correlate": lambda in1, in2, *args, **named: _convolve(in1, conjugate(np.flip(in2)), *args, **named),
            "lfilter": recursive_filter,
            "freqz": _frequency_response,
        }
    ),
    "scipy.special": {
        "logsumexp": _logsumexp,
        "log_softmax": _log_softmax,
        "softmax": lambda x, axis=None: exp(_log_softmax(x, axis)),
        "softplus": lambda x: -FUNCTIONS["log_sigmoid"](-x),
        "factorial": lambda n: where(less(n, 0.0), 0.0, gamma(n + 1)),
        "polygamma": polygamma,
        "multigammaln": multivariate_log_gamma,
    },
}
LINEAR = {
    "scipy.fft": words("dct idct dst idst dctn idctn"),
    "scipy.signal": words("sosfilt filtfilt sosfiltfilt savgol_filter detrend hilbert resample correlate2d"),
    "scipy.ndimage": words("convolve convolve1d correlate correlate1d gaussian_filter gaussian_filter1d laplace")
    | words("uniform_filter uniform_filter1d"),
    "scipy.integrate": words("simpson cumulative_trapezoid"),
    "scipy.linalg": words("toeplitz circulant hankel"),
    "scipy.sparse.linalg": words("spsolve"),
}


def scipy_replacements(tape: Tape) -> dict[int, Any]:
    """By the identities of the originals."""

    def loaded(table: dict[str, Any]) -> list[tuple[str, str, Callable[..., Any]]]:
        spaces = {module: vars(sys.modules[module]) for module in table if module in sys.modules}
        return [
            (module, name, space[name]) for module, space in spaces.items() for name in table[module] if name in space
        ]

    found: dict[int, Any] = {
        id(each): Replacement(each, RULES[module][name], tape) for module, name, each in loaded(RULES)
    }
    found |= {id(each): Replacement(each, as_linear(each), tape) for _, _, each in loaded(LINEAR)}
    return found | {
        id(each): Distribution(each, name, tape) for _, name, each in loaded({"scipy.stats": DISTRIBUTIONS})
    }
