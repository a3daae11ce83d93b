"""`curve_fit` and `least_squares` give SciPy's results where SciPy is right, and the global fit where it is not."""

import inspect
import math
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize as so
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, sparse

from torchmica.fitting.descent import Descent
from torchmica.fitting.guards import TooSlowError, counting_frames, quiet
from torchmica.fitting.losses import ROBUST, Loss
from torchmica.fitting.residuals import Effort, Fit, Residuals
from torchmica.fitting.structure import find_structure
from torchmica.scipy import curve_fit, least_squares

SEEDS = st.integers(0, 10**6)
FEW = settings(max_examples=6, deadline=None, derandomize=True, database=None)
T = np.linspace(0, 10, 80)
NOISE = np.random.default_rng(0).normal(0, 0.05, len(T))


def decay(t, a, rate, base):
    return a * np.exp(-rate * t) + base


def wave(t, a, omega, phase):
    return a * np.sin(omega * t + phase)


def wave_slopes(t, a, omega, phase):
    angle = omega * t + phase
    return np.transpose([np.sin(angle), a * t * np.cos(angle), a * np.cos(angle)])


def peaks(x, *p):
    return sum(p[k] * np.exp(-(((x - p[k + 1]) / p[k + 2]) ** 2)) for k in range(0, len(p), 3))


DECAY, WAVE, TRUTH = decay(T, 3, 0.7, 1) + NOISE, wave(T, 2, 9, 0.5) + NOISE, [2, 9, 0.5]


def misfit(p):
    return wave(T, *p) - WAVE


def squares(f, x, y, p):
    return np.sum((f(x, *p) - y) ** 2)


def assert_global(f, x, y, truth, p0=None, **options):
    found = curve_fit(f, x, y, p0, **options)[0]
    assert squares(f, x, y, found) <= squares(f, x, y, so.curve_fit(f, x, y, truth)[0]) * (1 + 1e-5)
    return found


def residuals_of(function, n, low=-np.inf, high=np.inf, loss="linear"):
    start, box = np.ones(n), {"low": np.full(n, low, float), "high": np.full(n, high, float)}
    data = {"m": len(function(start)), "predictors": [], "responses": []}
    residuals = Residuals(Fit(function=function, jac=None, start=start, loss=Loss(loss), **box, **data), Effort())
    residuals.measure(start)
    return residuals


@pytest.mark.parametrize("ours", [curve_fit, least_squares])
def test_signatures_are_scipys(ours):
    def described(function):
        return [(each.name, each.kind, each.default) for each in inspect.signature(function).parameters.values()]

    assert described(ours) == described(getattr(so, ours.__name__))


COVARIANCE = 0.01 * 0.5 ** abs(np.subtract.outer(np.arange(len(T)), np.arange(len(T))))
OPTIONS = {
    "none": {},
    "scalar sigma": {"sigma": 0.3, "absolute_sigma": True},
    "vector sigma": {"sigma": 0.1 + T / 10},
    "matrix sigma": {"sigma": COVARIANCE, "absolute_sigma": True},
    "pair": {"bounds": ([0, 0, -3], [1.5, 20, 3])},
    "Bounds": {"bounds": so.Bounds(0, [5, 20, 3])},
    "jac": {"jac": wave_slopes, "sigma": 0.1 + T / 10},
    "dogbox": {"method": "dogbox", "jac": "3-point"},
    "loss": {"method": "trf", "loss": "cauchy", "f_scale": 0.1},
    "maxfev": {"maxfev": 10_000},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_a_bad_start_gives_what_scipy_gives_from_a_good_one(options):
    ours = curve_fit(wave, T, WAVE, **options, full_output=True)
    theirs = so.curve_fit(wave, T, WAVE, [1.4, 9, 0.5], **options, full_output=True)
    assert ours[0] == pytest.approx(theirs[0], rel=1e-4)
    assert ours[1] == pytest.approx(theirs[1], rel=2e-3, abs=1e-4 * theirs[1].max())
    assert ours[2].keys() == theirs[2].keys()
    assert ours[2]["fvec"] == pytest.approx(theirs[2]["fvec"], abs=1e-3)
    assert ours[4] in (1, 2, 3, 4)


@pytest.mark.parametrize("start", [[2, 9, 0.5], [-2, -9, -0.5], [2, 9 + 2 * np.pi / T[1], 0.5 + 2 * np.pi]])
def test_scipys_answer_stays_if_it_is_as_good_as_any(start):
    for ours, theirs in zip(curve_fit(wave, T, WAVE, start), so.curve_fit(wave, T, WAVE, start), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-9)
    ours, theirs = least_squares(misfit, start), so.least_squares(misfit, start)
    assert ours.keys() == theirs.keys()
    assert all(np.array_equal(ours[name], theirs[name]) for name in theirs.keys() - {"nfev"})


def test_a_loose_fit_is_finished_in_its_own_basin():
    assert least_squares(misfit, [-2, -9.05, -0.5], ftol=0.5).x == pytest.approx(
        [2, -9, -0.5] * np.array([-1, 1, 1]), 0.05
    )
    assert least_squares(lambda x: np.sin(x) ** 3, [9.0]).x == pytest.approx(3 * np.pi, abs=0.05)


def test_of_equal_fits_the_one_nearest_to_the_start_is_given():
    x = np.linspace(400, 700, 150)
    y = peaks(x, 5, 450, 4, 2, 640, 6)
    assert curve_fit(peaks, x, y, [1, 590, 1, 1, 510, 1])[0] == pytest.approx([2, 640, 6, 5, 450, 4])
    assert curve_fit(peaks, x, y, [1, 510, 1, 1, 590, -1])[0] == pytest.approx([5, 450, 4, 2, 640, -6])


@FEW
@given(SEEDS)
def test_a_frequency_is_found_below_nyquists(seed):
    random = np.random.default_rng(seed)
    t, omega = (T + random.uniform(0, 2)) * 1e-4, random.uniform(2, 23) * 1e4
    found = assert_global(wave, t, wave(t, 2, omega, 1) + NOISE, [2, omega, 1])
    assert found == pytest.approx([2, omega, 1], rel=0.1)


@FEW
@given(SEEDS)
def test_peaks_are_found_at_any_scale(seed):
    random = np.random.default_rng(seed)
    unit, height = 10 ** random.uniform(-9, 9, 2)
    truth = random.uniform([1, 3, 0.2, 1, 7, 0.2], [2, 5, 0.5, 2, 9, 0.5]) + np.array([0, 50, 0, 0, 50, 0])
    truth *= [height, unit, unit] * 2
    assert_global(peaks, (50 + T) * unit, peaks((50 + T) * unit, *truth) + height * NOISE, truth, np.ones(6))


@FEW
@given(SEEDS, st.sampled_from(["linear", *ROBUST]))
def test_no_fit_is_worse_than_scipys(seed, loss):
    random = np.random.default_rng(seed)
    mixing, start = random.normal(size=(2, 7, 3)), random.uniform(-2, 2, 3)
    arguments = {"fun": lambda x: np.sin(3 * mixing[0] @ x) + mixing[1] @ x**2 - 1, "x0": start, "bounds": (-2, 2)}
    with warnings.catch_warnings(action="ignore", category=so.OptimizeWarning):
        ours = least_squares(**arguments, loss=loss)
    assert ours.cost <= so.least_squares(**arguments, loss=loss).cost
    assert ours.cost == pytest.approx(Loss(loss).cost(arguments["fun"](ours.x)[None])[0])


def test_a_line_has_its_closed_form():
    design = np.c_[T, np.ones_like(T)]
    found, covariance = curve_fit(lambda t, a, b: a * t + b, T, DECAY, sigma=COVARIANCE, absolute_sigma=True)
    expected = np.linalg.inv(design.T @ np.linalg.solve(COVARIANCE, design))
    assert covariance == pytest.approx(expected, rel=1e-5)
    assert found == pytest.approx(expected @ design.T @ np.linalg.solve(COVARIANCE, DECAY))


def test_a_singular_covariance_is_infinite_with_one_warning():
    with pytest.warns(so.OptimizeWarning, match="Covariance of the parameters could not be estimated") as caught:
        covariance = curve_fit(lambda t, a, omega, phase, unused: wave(t, a, omega, phase), T, WAVE)[1]
    assert (np.isinf(covariance).all(), len(caught), caught[0].filename) == (True, 1, __file__)


def test_a_tiny_parameter_survives_a_bound_at_0():
    def gain(omega, resistance, capacity):
        return resistance / np.sqrt(1 + (omega * resistance * capacity) ** 2)

    omega = np.logspace(4, 9, len(T))
    y = gain(omega, 1e6, 3e-13) + 1e5 * NOISE
    found, covariance = curve_fit(gain, omega, y, bounds=(0, np.inf))
    expected = so.curve_fit(gain, omega, y, [1e6, 3e-13])
    assert found == pytest.approx(expected[0], rel=1e-4, abs=0)
    assert covariance == pytest.approx(expected[1], rel=1e-3, abs=0)
    result = least_squares(lambda p: gain(omega, *p) - y, [1, 1], bounds=(0, np.inf))
    assert result.x == pytest.approx(expected[0], rel=1e-4, abs=0)
    assert np.linalg.norm(result.jac, axis=0)[1] > 1e18


def test_kinds_of_data():
    frame = pd.DataFrame({"t": T, "y": WAVE}, index=np.arange(len(T))[::-1])
    expected = pytest.approx(so.curve_fit(wave, T, WAVE, TRUTH)[0], rel=1e-5)
    assert curve_fit(wave, list(T), list(WAVE))[0] == expected
    assert curve_fit(wave, frame.t, frame.y)[0] == expected
    assert curve_fit(lambda data, a, b, c: wave(data["t"], a, b, c), frame, frame.y)[0] == expected
    assert curve_fit(lambda data, a, b, c: wave(data["t"], a, b, c), {"t": T}, WAVE)[0] == expected
    two_rows = (T, np.ones_like(T))
    assert curve_fit(lambda x, a, b, c: wave(x[0] * x[1], a, b, c), two_rows, WAVE)[0] == expected
    assert curve_fit(lambda _, a, b, c: wave(T, a, b, c), None, WAVE)[0] == expected
    assert least_squares(lambda p, data: wave(data.t, *p) - data.y, [1, 1, 1], args=(frame,)).x == expected
    assert (
        least_squares(lambda p, t, *, y: list(wave(t, *p) - y), [1, 1, 1], args=[T], kwargs={"y": WAVE}).x == expected
    )


def test_a_model_in_float32():
    found = curve_fit(lambda t, a, b, c: wave(t, a, b, c).astype(np.float32), T, WAVE)[0]
    assert found == pytest.approx(TRUTH, abs=0.05)


@pytest.mark.parametrize("sigma", [None, 0.1 + T, COVARIANCE], ids=["none", "vector", "matrix"])
def test_nans_are_omitted(sigma):
    t, y = np.where(T[3] == T, np.nan, T), np.where(T[7] == T, np.nan, WAVE)
    options = {"sigma": sigma, "nan_policy": "omit"}
    assert curve_fit(wave, t, y, **options)[0] == pytest.approx(so.curve_fit(wave, t, y, TRUTH, **options)[0], 1e-5)


def test_a_loss_of_ones_own_and_a_sparse_jacobian():
    def cauchy(z):
        return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])

    y = WAVE + 20 * (np.arange(len(T)) % 9 == 0)
    arguments = {"fun": lambda p: [wave(t, *map(float, p)) for t in T] - y, "f_scale": 0.2}
    ours = least_squares(**arguments, x0=[1, 1, 1], loss=cauchy, jac=lambda p: sparse.csr_array(wave_slopes(T, *p)))
    assert ours.cost == pytest.approx(so.least_squares(**arguments, x0=TRUTH, loss="cauchy").cost)
    assert sparse.issparse(ours.jac)


BAD_FITS = [
    {"ydata": np.where(T > 9, np.nan, DECAY)},
    {"ydata": np.where(T > 9, np.nan, DECAY), "nan_policy": "raise"},
    {"nan_policy": "propagate"},
    {"ydata": []},
    {"ydata": DECAY[:-1]},
    {"xdata": T[:2], "ydata": DECAY[:2]},
    {"sigma": np.ones(3)},
    {"sigma": -np.eye(len(T))},
    {"bounds": (1, 0)},
    {"bounds": (0, 1, 2)},
    {"bounds": ([0, 0], [1, 1])},
    {"bounds": (0, 1), "p0": [2, 2, 2]},
    {"bounds": (0, 9), "method": "lm"},
    {"p0": [1, 1]},
    {"method": "newton"},
    {"args": (1,)},
    {"loss": "cauchy"},
    {"maxfev": 5},
    {"jac": lambda t, *p: np.ones((2, 2)), "method": "trf"},
    {"f": peaks},
    {"f": lambda t, a: 1 / 0},
    {"f": lambda t, a: math.log(-a) * t, "p0": [1]},
]
BAD_SQUARES = [
    {"x0": [[1, 1, 1]]},
    {"x0": [1j, 1, 1]},
    {"loss": "l2"},
    {"loss": lambda z: z},
    {"loss": "huber", "method": "lm"},
    {"max_nfev": 0},
    {"x_scale": -1},
    {"jac": "4-point"},
    {"ftol": None, "xtol": None, "gtol": None},
    {"fun": lambda x: np.outer(x, x)},
    {"fun": lambda x: [np.nan]},
    {"fun": lambda x: x[:2], "method": "lm"},
    {"fun": lambda x: x[5]},
]


@pytest.mark.parametrize(
    ("ours", "arguments"),
    [(curve_fit, {"f": decay, "xdata": T, "ydata": DECAY} | bad) for bad in BAD_FITS]
    + [(least_squares, {"fun": misfit, "x0": [1, 1, 1]} | bad) for bad in BAD_SQUARES],
)
def test_bad_input_raises_scipys_error(ours, arguments):
    with pytest.raises(Exception) as theirs:  # noqa: PT011
        getattr(so, ours.__name__)(**arguments)
    with pytest.raises(theirs.type) as error:
        ours(**arguments)
    assert str(error.value) == str(theirs.value)


def test_a_model_may_raise_or_warn_far_from_the_start():
    def fussy(t, a, rate, base):
        assert rate > -1
        if rate > 5:
            warnings.warn("too fast", stacklevel=1)
        return decay(t, a, rate, base) if rate < 100 else None

    filters = list(warnings.filters)
    assert curve_fit(fussy, T, DECAY)[0] == pytest.approx(so.curve_fit(fussy, T, DECAY)[0])
    assert warnings.filters == filters


def test_a_model_may_fail_at_the_start():
    y = 2 * np.sqrt(30 - T)
    assert curve_fit(lambda t, a, b: [a * math.sqrt(b - each) for each in t], T, y)[0] == pytest.approx([2, 30])
    assert least_squares(lambda p: p[0] * np.sqrt(p[1] - T) - y, [1, 1]).x == pytest.approx([2, 30])


def test_calls_stay_inside_the_bounds_and_get_real_numbers():
    seen = []
    least_squares(lambda p: seen.append(p.copy()) or misfit(p), [1, 1, 1], bounds=([0.5, 0, -1], [3, 12, 1]))
    assert {(type(p), p.shape, p.dtype) for p in seen} == {(np.ndarray, (3,), np.dtype(float))}
    assert np.array_equal(np.clip(seen, [0.5, 0, -1], [3, 12, 1]), seen)


@pytest.mark.parametrize("limit", [1, 3, 30, 100, 2000])
def test_the_limit_covers_the_search(limit):
    calls = []
    result = least_squares(lambda p: calls.append(0) or misfit(p), [1, 1, 1], max_nfev=limit)
    theirs = so.least_squares(misfit, [1, 1, 1], max_nfev=limit)
    assert len(calls) <= 4 * limit
    assert result.nfev <= limit
    assert result.cost <= theirs.cost
    assert ("A better fit may exist" in result.message) == (limit < 2000)


def test_an_ample_limit_that_leaves_a_poor_fit_gets_a_warning():
    with pytest.warns(so.OptimizeWarning, match="limit on evaluations"):
        curve_fit(lambda t, *p: np.nansum([wave(t, *p)], axis=0), T, WAVE + np.sin(3 * T), TRUTH, maxfev=800)


@pytest.mark.parametrize("calls", [1, 3, 5])
def test_a_callback_stops_it(calls):
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result.cost)
        if len(seen) == calls:
            raise StopIteration

    result = least_squares(lambda p: np.append(misfit(p), np.sin(T)), [1, 1, 1], callback=callback, ftol=1e-2)
    assert (result.status, result.success, len(seen)) == (-2, False, calls)
    assert result.cost <= min(seen) * (1 + 1e-9)


def test_results_repeat_and_numpys_generator_is_left_alone():
    np.random.seed(0)
    first, again = (curve_fit(wave, T, WAVE)[0] for _ in range(2))
    assert np.array_equal(first, again)
    assert np.random.random() == np.random.RandomState(0).random()


def test_many_rows_are_thinned_unless_they_depend_on_each_other():
    t, sizes = np.linspace(0, 10, 20_000), []
    y = wave(t, 2, 900, 0.5) + np.random.default_rng(0).normal(0, 1, len(t))
    assert_global(wave, t, y, [2, 900, 0.5])
    plain = residuals_of(lambda p: sizes.append(len(t)) or wave(t, *p) - y, 3)
    rows, points = np.arange(0, len(t), 70), np.array([[1.0, 2, 3], [3, 2, 1]])
    assert np.array_equal(plain.thinned(rows, points).values(points), plain.values(points)[:, rows])
    assert residuals_of(lambda p: np.cumsum(wave(t, *p)) - y, 3).thinned(rows, points) is None


def test_a_needle_between_the_sampled_rows_is_found():
    x = np.linspace(0, 100, 50_000)
    assert_global(
        peaks, x, peaks(x, 3, 61, 0.02) + np.random.default_rng(0).normal(0, 0.3, len(x)), [3, 61, 0.02], [1] * 3
    )


def test_of_many_exact_roots_scipys_stays():
    circle = {"fun": lambda p: p @ p - 1, "x0": [2.0, 1.0]}
    assert least_squares(**circle).x == pytest.approx(so.least_squares(**circle).x, abs=1e-3)


def test_a_tape_that_is_wrong_at_the_answer_is_dropped():
    def model(t, a, omega, phase):
        return wave(t, a, omega, phase) + (5.0 if isinstance(omega, float) and 8.99 < omega < 9.01 else 0.0)

    found = curve_fit(model, T, WAVE, method="trf")[0]
    assert squares(model, T, WAVE, found) < 1


def test_a_parameter_that_is_linear_only_in_part():
    def model(t, a, omega, phase):
        return wave(t, 0.0 if 1.9 < a < 2.1 else a, omega, phase)

    assert squares(model, T, WAVE, curve_fit(model, T, WAVE, method="trf")[0]) < 1


def test_an_ode_is_fitted_though_it_is_stiff_elsewhere():
    def cooling(t, rate):
        return integrate.solve_ivp(lambda _, y: rate * (1 - y), (0, 10), [4.0], t_eval=t, rtol=1e-5).y[0]

    assert curve_fit(cooling, T, DECAY, [0.1])[0] == pytest.approx(0.7, abs=0.02)


def test_too_many_parameters_get_a_local_fit_and_a_warning():
    with pytest.warns(so.OptimizeWarning, match="no global search"):
        assert least_squares(lambda x: x - 1, np.zeros(200)).x == pytest.approx(1)


@pytest.mark.parametrize(
    ("function", "linear", "groups"),
    [
        (lambda p: peaks(T, *p), [0, 3], [[1, 2], [4, 5]]),
        (lambda p: p[0] * (1 + p[1] * T) + p[2] + p[3] ** 2 * T**2 + abs(p[4]) * T**3 + 0 * p[5], [0, 2], None),
    ],
)
def test_linear_parameters_are_found(function, linear, groups):
    with quiet():
        structure = find_structure(residuals_of(function, 6), np.random.default_rng(0).uniform(1, 2, (2, 6)))
    assert structure.linear.tolist() == linear
    assert groups is None or [group.tolist() for group in structure.groups] == groups


@FEW
@given(SEEDS)
def test_linear_parameters_are_solved_within_their_bounds(seed):
    random = np.random.default_rng(seed)
    matrix, y = random.normal(size=(30, 3)), random.normal(size=30)
    residuals = residuals_of(lambda p: matrix @ p - y, 3, low=0)
    with quiet():
        found = Descent(residuals, find_structure(residuals, np.ones((1, 3)))).project(np.ones((1, 3)))
    assert found.x[0] == pytest.approx(so.nnls(matrix, y)[0], abs=1e-9)


def test_other_threads_still_warn():
    caught = []

    def other():
        with pytest.raises(UserWarning) as error:
            warnings.warn("heard", stacklevel=1)
        caught.append(error)

    with quiet():
        warnings.warn("unheard", stacklevel=1)
        (thread := threading.Thread(target=other)).start()
        thread.join()
    assert caught


@pytest.mark.parametrize("most", range(100, 104))
def test_an_endless_call_is_abandoned(most):
    def endless(x):
        while True:
            any(each for each in x)
            decay(*x)

    before = sys.gettrace()
    with pytest.raises(TooSlowError):
        counting_frames(endless, np.ones(4), most)
    assert sys.gettrace() is before
