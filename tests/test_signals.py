"""Complex numbers, Fourier transforms and convolutions on a tape, against the libraries."""

import cmath
import functools

import numpy as np
import pytest
import torch
from scipy import fft, integrate, ndimage, signal
from tapes import both, compare, constant, normal_points, record
from torch.nn import functional

pytestmark = pytest.mark.kernels
POINTS = normal_points(12)
AWKWARD = [np.zeros(12), np.r_[-np.arange(1.0, 7), np.zeros(6)], np.r_[np.zeros(6), np.arange(-3.0, 3)]]
WAVES = np.exp(1j * normal_points(6, 3))
KERNEL = normal_points(4, 1)[0]


def pairs(x):
    return x[:6] + 1j * x[6:]


def updated(library, x):
    z = pairs(x)
    real, imag = z.real, z.imag
    z *= 2 - 1j
    z[1:3] += x[:2]
    imag[0] = x[5]
    real[3:] *= x[:3]
    z.imag[4:] -= 1
    return [z, real, imag]


def viewed(library, x):
    z = pairs(x)
    flat = z.view(float if library is np else torch.float64)
    flat[3] = x[0] ** 2
    z[0] /= z[2]
    return [z, flat, (2 * x).view(complex if library is np else torch.complex128)]


def filled(library, x):
    z = library.zeros(3, dtype=library.complex128)
    z[0], z[1:] = x[0], pairs(x)[:2]
    z[1] += 1j * x[3]
    return z


COMPLEX = {
    **{
        name: lambda lib, x, name=name: getattr(lib, name)(pairs(x))
        for name in [
            "abs",
            "angle",
            "conj",
            "exp",
            "sqrt",
            "sin",
            "cos",
            "tan",
            "sinh",
            "cosh",
            "tanh",
            "square",
            "negative",
            "real",
            "imag",
        ]
    },
    "logarithms": lambda lib, x: [lib.log(pairs(x) - 0.5), lib.log10(pairs(x) + 9)],
    "arithmetic": lambda lib, x: [(1 - pairs(x)) * pairs(x) / (pairs(x) + 0.5j), 2 / (pairs(x) + 9) - x[:6], x * 1j],
    "huge and tiny divisors": lambda lib, x: [1e200 / ((pairs(x) + 9) * 1e200), 1e-200 / ((pairs(x) + 9) * 1e-200)],
    "powers": lambda lib, x: [pairs(x) ** 2, pairs(x) ** 5, (pairs(x) + 9) ** -3, pairs(x) ** 0.5, pairs(x) ** 0.7],
    "varying powers": lambda lib, x: [constant(lib, WAVES[0]) ** x[:6], 2 ** pairs(x), (pairs(x) + 9) ** pairs(x)],
    "sums": lambda lib, x: [pairs(x).sum(), pairs(x).mean(), pairs(x).prod(), pairs(x).cumsum(0), lib.diff(pairs(x))],
    "products": lambda lib, x: [
        constant(lib, WAVES) @ pairs(x),
        pairs(x) @ pairs(x),
        lib.vdot(pairs(x), constant(lib, WAVES[0])),
        lib.outer(pairs(x), pairs(x).conj()),
        lib.einsum("ij,j->i", constant(lib, WAVES), pairs(x)),
    ],
    "norms": lambda lib, x: [lib.linalg.norm(pairs(x), order) for order in (None, 1, np.inf)],
    "moves": lambda lib, x: [lib.concatenate([x[:2], pairs(x)]), pairs(x)[[0, 4]], lib.roll(pairs(x).conj(), 1)],
    "where": lambda lib, x: [lib.where(x[:6] > 0.1, pairs(x), 1j), pairs(x).conj().imag, lib.angle(x)],
    "updates in place": updated,
    "views": lambda lib, x: viewed(lib, x + 0.25),
    "filled": filled,
}
TRANSFORMS = {
    **{
        f"{name} {n} {norm}": lambda lib, x, name=name, n=n, norm=norm: getattr(lib.fft, name)(
            x if name == "rfft" else pairs(x), n, -1, norm
        )
        for name in ("fft", "ifft", "rfft", "irfft")
        for n, norm in ((None, None), (5, "ortho"), (32, "forward"))
    },
    "long": lambda lib, x: [lib.fft.rfft(lib.tile(x, (20,)) ** 2), lib.fft.ifft(lib.tile(pairs(x), (17,)), 128)],
    "two axes": lambda lib, x: [
        getattr(lib.fft, name)(x.reshape(3, 4)) for name in ("fft2", "ifft2", "rfft2", "irfft2", "fftn", "rfftn")
    ],
    "shifted": lambda lib, x: [lib.fft.fftshift(lib.fft.fft(x[:5])), lib.fft.fft2(x.reshape(3, 4), (2, 6))],
}
MODES = ("full", "same", "valid")
NUMPY = {
    "convolve": lambda x: [
        function(a, b, mode)
        for function in (np.convolve, np.correlate, signal.convolve, signal.fftconvolve, signal.correlate)
        for a, b in ((x, KERNEL), (KERNEL, x), (x[:3], x[4:]), (pairs(x), WAVES[0, :4]), (x[:4], pairs(x)))
        for mode in MODES
    ],
    "images": lambda x: [
        function(x.reshape(3, 4), KERNEL.reshape(2, 2), mode)
        for function in (signal.convolve2d, signal.correlate2d, signal.convolve)
        for mode in MODES
    ],
    "recursive filters": lambda x: [signal.lfilter(x[:2], [2, x[2]], KERNEL), signal.lfilter(KERNEL, [1, 0.5], x)],
    "responses": lambda x: [*signal.freqz(x, worN=9), signal.freqz(x[:3], [9, x[3]], worN=[1.0, 2.0], fs=8)[1]],
    "linear functions": lambda x: [
        fft.dct(x, norm="ortho"),
        signal.savgol_filter(x, 5, 2),
        signal.hilbert(x),
        signal.filtfilt([0.5, 0.5], [1, 0.1], x),
        ndimage.gaussian_filter(x.reshape(3, 4), 1.0, mode="constant", cval=2.0),
        integrate.simpson(x, dx=0.1),
        integrate.trapezoid(x, x**2),
        np.gradient(x, 0.5),
        np.polyfit(np.arange(12), x, 2),
    ],
    "scipy's transforms": lambda x: [fft.rfft(x, 16), fft.irfft(fft.rfft(x) ** 2), fft.fftshift(x)],
    "phases": lambda x: [np.unwrap(5 * x), np.angle(pairs(x), deg=True), np.polyval(x[:3], WAVES[0])],
    "python's numbers": lambda x: [
        cmath.exp(complex(x[0], x[1])),
        abs(x[0] + 2j),
        cmath.sqrt(x[2]),
        cmath.phase(x[3] + 1j),
    ],
    "arrays of entries": lambda x: np.array([[x[0], 1j * x[1]], [2, x[2] + 1j]]) @ x[:2].astype(complex),
}
WEIGHTS = torch.tensor(normal_points(6)).view(4, 2, 3)
TORCH = {
    "conv1d": lambda x: [
        functional.conv1d(x.view(1, 2, 6), WEIGHTS, x[:4], stride=2, padding=1),
        functional.conv1d(x.view(2, 6), WEIGHTS[:, :1], padding="same", dilation=2, groups=2),
        functional.conv1d(WEIGHTS, x[:8].view(2, 2, 2)),
    ],
    "conv2d": lambda x: functional.conv2d(x.view(1, 1, 3, 4), WEIGHTS[:, None], WEIGHTS[:, 0, 0], padding=(1, 2)),
    "pooling": lambda x: [
        functional.avg_pool1d(x[None], 3, 2, 1),
        functional.max_pool1d(x[None], 3),
        torch.nn.MaxPool2d(2, padding=1)(x.view(1, 3, 4)),
        torch.nn.AvgPool2d(2)(x.view(1, 3, 4)),
    ],
    "parts": lambda x: [
        torch.polar(x[:6].exp(), x[6:]),
        torch.complex(x[:6], x[6:]).view(2, 3).mH,
        torch.view_as_complex(x.view(6, 2)) * x[:6].to(torch.complex128),
    ],
}


@pytest.mark.parametrize(("library", "name"), both(COMPLEX | TRANSFORMS))
def test_complex_numbers(library, name):
    compare(library, functools.partial((COMPLEX | TRANSFORMS)[name], library), POINTS, AWKWARD)


@pytest.mark.parametrize("name", NUMPY)
def test_numpy_and_scipy(name):
    compare(np, NUMPY[name], POINTS, AWKWARD)


@pytest.mark.parametrize("name", TORCH)
def test_torch(name):
    compare(torch, TORCH[name], POINTS, AWKWARD)


def test_single_precision():
    x = POINTS.astype(np.float32).astype(float)
    found = record(torch, lambda x: torch.fft.rfft(x.float()).abs(), x[0]).values(x, x[:, :0])
    np.testing.assert_allclose(found, abs(np.fft.rfft(x)), rtol=1e-6)


@pytest.mark.parametrize(
    ("library", "function", "cause"),
    [
        (np, lambda x: np.var(pairs(x)), "var of complex numbers"),
        (np, lambda x: np.sort(pairs(x)), "sort of complex numbers"),
        (np, lambda x: np.arcsin(pairs(x)), "arcsin of complex numbers"),
        (torch, lambda x: pairs(x).std(), "std of complex numbers"),
        (np, lambda x: np.polyfit(x, np.arange(12), 1), "polyfit"),
        (np, lambda x: signal.lfilter([1], [1, 0.5], x, zi=[1.0])[0], "lfilter"),
    ],
)
def test_what_cannot_be_followed_is_named(library, function, cause):
    with pytest.raises(Exception, match=cause):
        record(library, function, POINTS[0])
