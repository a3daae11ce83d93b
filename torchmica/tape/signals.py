"""Fourier transforms, convolutions and recursive filters. An operand that is constant may be plain numbers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .complex_numbers import as_complex, as_nodes, conjugate, is_complex, is_constant, product, real_part
from .elementwise import Rule
from .nodes import Nodes, tape_of

SHORT = 48  # up to so many entries, a transform is one product with a matrix


def _roots(n: int, powers: Any) -> Any:
    """exp(-2 pi i powers / n), with exact zeros, so that what is real in the libraries is real here."""
    turn = 2 * np.pi * (powers % n) / n
    cosine, sine = (np.where(abs(part) < 1e-15, 0.0, part) for part in (np.cos(turn), np.sin(turn)))
    return cosine - 1j * sine


def _spectrum(x: Any, n: int, count: int) -> Any:
    """The first `count` terms of the transform along the last axis, which is filled up to length n with zeros."""
    if x.shape[-1] <= SHORT or n % 2:
        tape_of(x).check_room(x.shape[-1] * count)
        return product(x, _roots(n, np.outer(np.arange(x.shape[-1]), np.arange(count))), is_sparse=True)
    # Cooley and Tukey (1965): join the transforms of the even and the odd entries.
    terms, half = np.arange(count), n // 2
    even, odd = (_spectrum(x[..., start::2], half, min(count, half))[..., terms % half] for start in (0, 1))
    tape_of(x).check_room(8 * even.size)
    return even + odd * _roots(n, terms)


def _transform(x: Any, n: int | None, axis: int, norm: str | None, kind: str) -> Any:
    x = np.moveaxis(x, axis, -1)
    n = n if n is not None else 2 * (x.shape[-1] - 1) if kind == "irfft" else x.shape[-1]
    is_inverse = kind.startswith("i")
    if kind == "irfft":  # each term but the first and the middle one stands for its mirror image too
        x = x[..., : n // 2 + 1]
        x = x * np.where(2 * np.arange(x.shape[-1]) % n, 2.0, 1.0)
    found = _spectrum(conjugate(x[..., :n]) if is_inverse else x[..., :n], n, n // 2 + 1 if kind == "rfft" else n)
    found = real_part(found) if kind == "irfft" else conjugate(found) if is_inverse else found
    power = {"backward": float(is_inverse), "ortho": 0.5, "forward": float(not is_inverse)}[norm or "backward"]
    return np.moveaxis(found / n**power if power else found, -1, axis)


def _along_one_axis(kind: str) -> Rule:
    return lambda x, n=None, axis=-1, norm=None, *, dim=None: _transform(x, n, axis if dim is None else dim, norm, kind)


def _along_axes(kind: str, usual: tuple[int, ...] | None) -> Rule:
    def rule(x: Any, s: Any = None, axes: Any = usual, norm: str | None = None, *, dim: Any = None) -> Any:
        axes = axes if dim is None else dim
        axes = range(-(x.ndim if s is None else len(s)), 0) if axes is None else np.ravel(axes)
        sizes = (
            [None] * len(axes)
            if s is None
            else [x.shape[a] if n == -1 else int(n) for a, n in zip(axes, s, strict=True)]
        )
        kinds = [kind.replace("r", "")] * (len(axes) - 1) + [kind]  # only the last axis is halved
        steps = list(zip(sizes, map(int, axes), kinds, strict=True))
        for n, axis, each in steps if kind == "irfft" else reversed(steps):
            x = _transform(x, n, axis, norm, each)
        return x

    return rule


# These have the same names and meanings in torch, NumPy and SciPy.
TRANSFORMS = {
    name: rule
    for kind in ("fft", "ifft", "rfft", "irfft")
    for name, rule in (
        (kind, _along_one_axis(kind)),
        (f"{kind}2", _along_axes(kind, (-2, -1))),
        (f"{kind}n", _along_axes(kind, None)),
    )
}


def padded(x: Any, widths: Sequence[tuple[int, int]], value: float = 0.0) -> Any:
    """The `widths` are for the last axes."""
    widths = [(0, 0)] * (x.ndim - len(widths)) + list(widths)
    fill = value if is_constant(x) else as_nodes(complex(value) if is_complex(x) else value, tape_of(x))
    found = np.full(
        [before + size + after for size, (before, after) in zip(x.shape, widths, strict=True)], fill, x.dtype
    )
    found[tuple(slice(before, before + size) for size, (before, _) in zip(x.shape, widths, strict=True))] = x
    return found


def windows(x: Any, shape: Sequence[int], strides: Sequence[int], dilations: Sequence[int]) -> Any:
    """A view [..., *places, *shape] of the windows in the last axes."""
    spans = [(size - 1) * step + 1 for size, step in zip(shape, dilations, strict=True)]
    found: Any = sliding_window_view(x, spans, tuple(range(-len(shape), 0)))
    return found[(..., *(slice(None, None, step) for step in (*strides, *dilations)))]


def convolve(a: Any, b: Any, mode: str = "full") -> Any:
    """As scipy.signal's, in any number of axes: with "same", the result has the shape of `a`."""
    if a.ndim != b.ndim:
        raise ValueError("the shapes do not fit")
    kept = [
        {"full": (0, m + n - 1), "same": ((n - 1) // 2, m), "valid": (min(m, n) - 1, abs(m - n) + 1)}[mode]
        for m, n in zip(a.shape, b.shape, strict=True)
    ]
    signal, kernel = (a, b) if a.size >= b.size else (b, a)
    ones = [1] * a.ndim
    found = windows(padded(signal, [(size - 1, size - 1) for size in kernel.shape]), kernel.shape, ones, ones)
    found = found[tuple(slice(first, first + count) for first, count in kept)]
    tape_of(b if is_constant(a) else a).check_room(found.size)
    return product(found.reshape(-1, kernel.size), np.flip(kernel).ravel()).reshape(found.shape[: a.ndim])


def recursive_filter(b: Any, a: Any, x: Any, axis: int = -1) -> Nodes:
    """The y for which a[0] y[k] + a[1] y[k - 1] + ... = b[0] x[k] + b[1] x[k - 1] + ..., from rest."""
    tape = tape_of(next(part for part in (b, a, x) if not is_constant(part)))
    b, a, x = (as_nodes(np.atleast_1d(part), tape) for part in (b, a, np.moveaxis(x, axis, 0)))
    count = math.prod(x.shape) * (len(a) + len(b))
    tape.check_room(2 * count, products=count)
    b, a, y = b / a[0], a / a[0], []  # type: ignore[var-annotated]
    for k in range(len(x)):
        driven = sum(b[lag] * x[k - lag] for lag in range(min(k + 1, len(b))))
        y.append(driven - sum(a[lag] * y[k - lag] for lag in range(1, min(k + 1, len(a)))))
    found = np.moveaxis(np.array(y, object), 0, axis)
    return as_complex(found) if is_complex((b, a, x)) else found
