"""How often `curve_fit` reaches the best known cost, and how soon, beside SciPy: python bench/fits.py --help.

Each family draws its true parameters and its noise from the seed. The best known cost is the least that any solver
reaches, SciPy's fit from the true parameters among them. SciPy's global methods need a box, which torchmica is not
given: it reaches from a hundredth to ten times each true value, on the right side of 0.
"""

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from common import geometric_mean, report
from scipy import integrate, optimize, special

from torchmica.scipy import curve_fit

Random = np.random.Generator
STARTS = 30
WITHIN = 1e-4  # of the best known cost


class Case(NamedTuple):
    f: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    options: dict[str, Any]


def case(random, f, x, truth, noise=0.02, relative=False, outliers=0.0, **options) -> Case:
    truth = np.ravel(truth).astype(float)
    clean = f(x, *truth)
    sigma = noise * (abs(clean) if relative else clean.std())
    y = clean + sigma * random.standard_normal(clean.shape)
    if outliers:
        y += (random.random(y.shape) < outliers) * random.normal(0, 3 * clean.std(), y.shape)
        options["f_scale"] = 2 * sigma
    return Case(f, x, y, truth, options | ({"sigma": sigma} if relative else {}))


def decades(random, low, high, size=None):
    return 10 ** random.uniform(low, high, size)


def exponentials(random, count, m=120):
    def f(t, *p):
        return p[-1] + sum(a * np.exp(-t / tau) for a, tau in zip(p[:-1:2], p[1::2], strict=True))

    span, size = decades(random, -7, 4), decades(random, -4, 5)
    times = span / 3 / np.cumprod([1, *random.uniform(3, 6, count - 1)])
    truth = [*np.c_[size * random.uniform(0.5, 2, count), times].flat, size * random.uniform(0.05, 0.5)]
    return case(random, f, np.linspace(0, span, m), truth, 0.003)


def gaussian(x, a, centre, width):
    return a * np.exp(-((x - centre) ** 2) / (2 * width**2))


def lorentzian(x, a, centre, width):
    return a * width**2 / ((x - centre) ** 2 + width**2)


def voigt(x, a, centre, width):
    return a * width * special.voigt_profile(x - centre, width, width / 2)


def peaks(random, shape, count, m=300, bounded=False, **more):
    def f(x, *p):
        y = np.zeros_like(x) + p[-1]
        for first in range(0, len(p) - 1, 3):
            y += shape(x, *p[first : first + 3])
        return y

    span, size = decades(random, -3, 4), decades(random, -3, 5)
    left = span * random.uniform(0.5, 10)
    centres = left + span * (0.05 + 0.9 * (np.arange(count) + random.uniform(0.15, 0.85, count)) / count)
    widths = span / count * random.uniform(0.04, 0.2, count)
    truth = [*np.c_[size * random.uniform(0.3, 2, count), centres, widths].flat, size * random.uniform(0.1, 1)]
    more |= {"bounds": (0, np.inf)} if bounded else {}
    return case(random, f, np.linspace(left, left + span, m), truth, **more)


def sines(random, count=1, m=150, even=True, noise=0.2, **more):
    def f(t, *p):
        return p[-1] + sum(p[k] * np.sin(2 * np.pi * p[k + 1] * t + p[k + 2]) for k in range(0, len(p) - 1, 3))

    span, size = decades(random, -5, 4), decades(random, -2, 3)
    t = np.linspace(0, span, m) if even else np.sort(random.uniform(0, span, m))
    waves = np.c_[
        size * random.uniform(0.5, 2, count), random.uniform(2, 0.4 * m, count) / span, random.uniform(0.3, 3, count)
    ]
    return case(random, f, t, [*waves.flat, size * random.normal()], noise, **more)


def damped(random):
    def f(t, a, rate, omega, phase, c):
        return a * np.exp(-rate * t) * np.cos(omega * t + phase) + c

    span = decades(random, -6, 3)
    truth = [
        decades(random, -2, 3),
        random.uniform(1, 6) / span,
        random.uniform(15, 250) / span,
        random.uniform(-3, 3),
        0.3,
    ]
    return case(random, f, np.linspace(0, span, 250), truth, 0.1)


def logistic(random, **more):
    def f(x, top, rate, middle, base):
        return top / (1 + np.exp(-rate * (x - middle))) + base

    top = decades(random, 0, 7)
    truth = [top, random.choice([-1, 1]) * random.uniform(0.1, 0.6), random.uniform(1930, 2000), top / 10]
    return case(random, f, np.linspace(1900, 2020, 61), truth, **more)


def hill(random):
    def f(dose, bottom, top, half, slope):
        return bottom + (top - bottom) / (1 + (half / dose) ** slope)

    half = decades(random, -10, 2)
    doses = half * decades(random, -1, 1) * np.logspace(-2.5, 2.5, 12)
    return case(
        random, f, doses, [random.uniform(1, 20), random.uniform(80, 120), half, random.uniform(0.6, 2.5)], 0.05
    )


def power_law(random):
    x, power = np.logspace(0, 3, 30) * decades(random, -4, 5), random.choice([-1, 1]) * random.uniform(0.5, 3)
    a = decades(random, -5, 5)
    return case(random, lambda x, a, b, c: a * x**b + c, x, [a, power, a * x[15] ** power], relative=True)


def arrhenius(random):
    truth = [decades(random, 6, 15), random.uniform(4e4, 1.5e5)]
    return case(random, lambda t, a, e: a * np.exp(-e / (8.314 * t)), np.linspace(290, 420, 10), truth, relative=True)


def michaelis(random):
    k = decades(random, -7, 3)
    return case(random, lambda s, v, k: v * s / (k + s), k * np.linspace(0.2, 8, 10), [decades(random, -9, 4), k])


def rational(random):
    def f(x, a, b, c, d, e):
        return (a + b * x + c * x**2) / (1 + d * x + e * x**2)

    u = decades(random, -2, 3)
    truth = random.uniform([0.5, -3, 0.5, -1.5, 0.8], [2, 3, 2, 1.5, 2]) / u ** np.array([0, 1, 2, 1, 2])
    return case(random, f, u * np.linspace(-3, 4, 60), truth)


def circuit(random):
    def f(omega, r0, r1, c1, r2, c2):
        z = r0 + r1 / (1 + 1j * omega * r1 * c1) + r2 / (1 + 1j * omega * r2 * c2)
        return np.concatenate([z.real, z.imag])

    r = decades(random, 0, 5) * decades(random, 0, 1, 3)
    truth = [r[0] / 10, r[1], decades(random, -6, -4) / r[1], r[2], decades(random, -3, -1) / r[2]]
    return case(random, f, np.logspace(0, 7, 50), truth, bounds=(0, np.inf))


def broken_line(random):
    def f(x, knee, level, before, after):
        return np.piecewise(
            x, [x < knee], [lambda x: level + before * (x - knee), lambda x: level + after * (x - knee)]
        )

    u = decades(random, -2, 4)
    truth = [u * random.uniform(3, 8), random.uniform(5, 50), random.uniform(1, 3) / u, random.uniform(-3, -0.2) / u]
    return case(random, f, u * np.linspace(1, 10, 60), truth, 0.05)


def delayed_rise(random):
    def f(times, gain, delay, tau):
        return np.array([gain * (1 - np.exp((delay - t) / tau)) if t > delay else 0.0 for t in times])

    u = decades(random, -3, 3)
    return case(random, f, u * np.linspace(0, 10, 50), [decades(random, -1, 3), *u * random.uniform([1, 0.5], [5, 2])])


def epidemic(random):
    def f(t, infection, recovery):
        def rates(_, y):
            return [-infection * y[0] * y[1], infection * y[0] * y[1] - recovery * y[1]]

        return integrate.solve_ivp(rates, (0, t[-1]), [999, 1], t_eval=t, rtol=1e-6).y[1]

    return case(random, f, np.linspace(0, 80, 40), random.uniform([3e-4, 0.05], [8e-4, 0.15]), bounds=(0, np.inf))


def spot(random):
    def f(xy, a, x0, y0, wide, high, base):
        return a * np.exp(-(((xy[0] - x0) / wide) ** 2) - ((xy[1] - y0) / high) ** 2) + base

    grid = np.reshape(np.meshgrid(np.arange(200.0, 240), np.arange(600.0, 640)), (2, -1))
    return case(random, f, grid, random.uniform([500, 205, 605, 2, 2, 50], [5000, 235, 635, 6, 6, 200]), 0.2)


def stretched(random):
    tau = decades(random, -8, 4)
    truth = [decades(random, -3, 4), tau, random.uniform(0.3, 0.9)]
    return case(random, lambda t, a, tau, b: a * np.exp(-((t / tau) ** b)), tau * np.logspace(-2, 1.5, 40), truth)


def gompertz(random):
    truth = [decades(random, 1, 6), random.uniform(3, 40), random.uniform(0.02, 0.08)]
    return case(random, lambda t, a, b, c: a * np.exp(-b * np.exp(-c * t)), np.linspace(0, 200, 40), truth)


def seasons(random):
    def f(t, a, period, shift, slope, level):
        return a * np.sin(2 * np.pi * (t - shift) / period) + slope * t + level

    truth = random.uniform([2, 20, 2, 0.002, 100], [10, 400, 18, 0.02, 400])
    return case(random, f, np.arange(0.0, 2000, 5), truth, 0.1)


def chirp(random):
    truth = random.uniform([1, 5, 0.3, 0.2], [5, 20, 1.5, 3])
    return case(random, lambda t, a, w, k, p: a * np.sin(w * t + k * t**2 + p), np.linspace(0, 6, 300), truth, 0.1)


def resonance(random):
    def f(w, a, centre, quality):
        return a / np.sqrt((centre**2 - w**2) ** 2 + (w * centre / quality) ** 2)

    centre = decades(random, 1, 9)
    w = centre * random.uniform(0.95, 1.05) * np.linspace(0.8, 1.2, 200)
    return case(random, f, w, [centre**2 * decades(random, -3, 1), centre, random.uniform(20, 150)], 0.05)


def diode(random):
    def f(current, saturation, ideality, resistance):
        return 0.02585 * ideality * np.log(current / saturation + 1) + resistance * current

    truth = [decades(random, -14, -8), random.uniform(1, 2), random.uniform(0.5, 10)]
    return case(random, f, np.logspace(-7, -1, 30), truth, 0.005)


def log_peaks(random):
    def f(x, a, b, c, d, e, g, base):
        return np.log(gaussian(x, a, b, c) + gaussian(x, d, e, g) + base)

    truth = random.uniform([200, 430, 5, 200, 560, 5, 5], [2000, 520, 20, 2000, 670, 20, 50])
    return case(random, f, np.linspace(400, 700, 200), truth, 0.05)


def predators(random):
    def f(t, a, b, c, d):
        return integrate.odeint(lambda y, _: [y[0] * (a - b * y[1]), y[1] * (d * y[0] - c)], [30, 4], t).T.ravel()

    return case(random, f, np.linspace(0, 20, 21), random.uniform([0.4, 0.02, 0.6, 0.02], [0.7, 0.035, 1, 0.03]), 0.05)


FAMILIES: dict[str, dict[str, Callable[[Random], Case]]] = {
    "development": {
        "1 exponential": lambda random: exponentials(random, 1),
        "3 exponentials": lambda random: exponentials(random, 3),
        "1 Gaussian": lambda random: peaks(random, gaussian, 1, 100),
        "3 Gaussians": lambda random: peaks(random, gaussian, 3),
        "5 Lorentzians": lambda random: peaks(random, lorentzian, 5),
        "4 Gaussians, positive": lambda random: peaks(random, gaussian, 4, bounded=True),
        "sine": sines,
        "sine, uneven": lambda random: sines(random, m=60, even=False),
        "3 sines": lambda random: sines(random, 3),
        "damped cosine": damped,
        "logistic": logistic,
        "Hill": hill,
        "power law": power_law,
        "Arrhenius": arrhenius,
        "Michaelis-Menten": michaelis,
        "rational": rational,
        "circuit": circuit,
        "broken line": broken_line,
        "delayed rise": delayed_rise,
        "2 Gaussians, Cauchy": lambda random: peaks(random, gaussian, 2, outliers=0.1, loss="cauchy", method="trf"),
        "sine, soft L1": lambda random: sines(random, outliers=0.1, loss="soft_l1", method="trf"),
        "epidemic ODE": epidemic,
    },
    "unseen": {
        "2 Voigt peaks": lambda random: peaks(random, voigt, 2),
        "spot in an image": spot,
        "stretched exponential": stretched,
        "Gompertz": gompertz,
        "seasons and trend": seasons,
        "chirp": chirp,
        "resonance": resonance,
        "diode": diode,
        "log of 2 Gaussians": log_peaks,
        "logistic, Huber": lambda random: logistic(random, outliers=0.15, loss="huber", method="trf"),
        "predator ODE": predators,
    },
    "large": {
        "2 exponentials, 100,000 points": lambda random: exponentials(random, 2, 100_000),
        "3 Gaussians, 100,000 points": lambda random: peaks(random, gaussian, 3, 100_000, noise=0.3),
        "sine, 100,000 points": lambda random: sines(random, m=100_000, noise=1.0),
        "8 Gaussians": lambda random: peaks(random, gaussian, 8, 600),
        "16 Lorentzians": lambda random: peaks(random, lorentzian, 16, 1000),
    },
}


def cost(fit: Case, p: np.ndarray) -> float:
    scale = fit.options.get("f_scale", 1.0)
    try:
        z = ((fit.f(fit.x, *p) - fit.y) / fit.options.get("sigma", 1.0) / scale) ** 2
    except ValueError:
        return np.inf
    robust = {"cauchy": np.log1p(z), "soft_l1": 2 * np.sqrt(1 + z) - 2, "huber": np.where(z < 1, z, 2 * np.sqrt(z) - 1)}
    return float(np.nan_to_num(robust.get(fit.options.get("loss"), z).sum(), nan=np.inf, posinf=np.inf))


def local(fit: Case, start: np.ndarray, solve: Callable[..., Any] = optimize.curve_fit) -> float:
    with contextlib.suppress(RuntimeError, ValueError):
        return cost(fit, solve(fit.f, fit.x, fit.y, start, **fit.options)[0])
    return np.inf


def many_starts(fit: Case, _: np.ndarray) -> float:
    return min(
        local(fit, start) for start in fit.truth * decades(np.random.default_rng(0), -2, 1, (STARTS, len(fit.truth)))
    )


def evolution(fit: Case, _: np.ndarray) -> float:
    box = np.sort(np.outer(fit.truth, [0.01, 10]))
    found = optimize.differential_evolution(lambda p: cost(fit, p), box, maxiter=300, polish=False, rng=0)
    return min(found.fun, local(fit, found.x))


SOLVERS = {
    "torchmica": lambda fit, start: local(fit, start, curve_fit),
    "SciPy": local,
    f"SciPy, {STARTS} starts": many_starts,
    "SciPy's DE": evolution,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=FAMILIES, default="development")
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the names of families")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--solvers", type=int, default=len(SOLVERS), help="run only the first so many")
    given = parser.parse_args()
    solvers = dict(list(SOLVERS.items())[: given.solvers])
    warnings.simplefilter("ignore")
    rows, all_reached, all_seconds = [], [], []
    for name, make in FAMILIES[given.set].items():
        if not any(part in name for part in given.only):
            continue
        costs, seconds = np.empty((2, given.seeds, len(solvers)))
        best = np.empty((given.seeds, 1))
        for seed in range(given.seeds):
            fit = make(random := np.random.default_rng(seed))
            start = fit.truth * decades(random, -1.5, 1.5, len(fit.truth)) if seed % 2 else np.ones(len(fit.truth))
            for column, solver in enumerate(solvers.values()):
                began = time.process_time()
                costs[seed, column] = solver(fit, start)
                seconds[seed, column] = time.process_time() - began
            best[seed] = min(costs[seed].min(), local(fit, fit.truth))
        all_reached.append((costs <= best * (1 + WITHIN)).mean(0))
        all_seconds.append(np.median(seconds, 0))
        rows.append([name, *cells(all_reached[-1], all_seconds[-1])])
    rows.append(["All", *cells(np.mean(all_reached, 0), map(geometric_mean, np.transpose(all_seconds)))])
    note = "Half of the starts are all ones, as with p0=None. The others are off by up to 30 times in each parameter."
    report("Fits that reach the best known cost, and the median CPU time", ["Family", *solvers], rows, note)


def cells(reached: Any, seconds: Any) -> list[str]:
    return [f"{share:.0%}, {1000 * each:,.0f} ms" for share, each in zip(reached, seconds, strict=True)]


if __name__ == "__main__":
    main()
