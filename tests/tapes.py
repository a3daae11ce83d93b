"""Comparing the tape of a function with the library that it is written for."""

import warnings

import numpy as np
import torch
from helpers import compiled

from torchmica.tape.failures import with_failures
from torchmica.tape.from_torch.recorder import Recorder
from torchmica.tape.nodes import LARGE_ROOM, Op, Tape
from torchmica.tape.private_copy.rebinding import record_arrays

ERRORS = (ArithmeticError, ValueError, LookupError, RuntimeError)  # what a plain call may raise at a bad point


def real_parts(library, output):
    """The real numbers in a list of arrays, real or complex."""
    parts = output if isinstance(output, list) else [output]
    if library is np:
        return [np.ravel(side) * 1.0 for part in parts for side in (np.real(part), np.imag(part))]
    parts = [part.resolve_conj() for part in parts]
    return torch.cat([(torch.view_as_real(part) if part.is_complex() else part).double().flatten() for part in parts])


def record(library, function, x):
    tape = Tape()
    tape.room, variables = LARGE_ROOM, [tape.add(Op.VARIABLE, j) for j in range(len(x))]
    if library is np:
        with np.errstate(all="ignore"):
            outputs = record_arrays(lambda x: real_parts(np, function(x)), [variables], (), tape)
    else:
        recorder, x = Recorder(tape), torch.tensor(x)
        recorder.shadow.write(x, variables)
        with torch.no_grad(), tape.recording(), recorder:
            values = real_parts(torch, function(x.clone()))
        outputs = list(recorder.shadow.read(values))
    return compiled(tape, with_failures(tape, outputs), len(x))


def plain(library, function, x):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if library is np:
            return np.concatenate(real_parts(np, function(x.copy())))
        return real_parts(torch, function(torch.tensor(x))).detach().numpy()


def compare(library, function, points, awkward=(), tolerance=1e-10):
    """Values and slopes at the `points`, and values at the `awkward` ones. Where the library raises, a tape has NaN."""
    everywhere = np.array([*points, *awkward], float)
    recording = record(library, function, everywhere[0])
    values, jacobians = recording.linearise(everywhere, everywhere[:, :0])
    for k, (x, ours, slopes) in enumerate(zip(everywhere, values, jacobians, strict=True)):
        try:
            expected = plain(library, function, x)
        except ERRORS:
            assert k >= len(points)
            assert np.isnan(ours[0]), f"no failure at {x}"
            continue
        size = abs(expected[np.isfinite(expected)]).max(initial=0.0)
        np.testing.assert_allclose(ours, expected, tolerance, 1e-13 * size, err_msg=f"values at {x}")
        if k < len(points):
            steps = 1e-6 * np.eye(len(x))
            central = [(plain(library, function, x + h) - plain(library, function, x - h)) / 2e-6 for h in steps]
            np.testing.assert_allclose(slopes, np.array(central).T, 2e-5, 1e-7 * (1 + size), err_msg=f"slopes at {x}")


def normal_points(n, count=4):
    return np.random.default_rng(n).normal(size=(count, n))


def both(cases):
    """Parameters for cases that take the library as their first argument."""
    return [(library, name) for name in cases for library in (np, torch)]


def constant(library, values):
    return np.array(values) if library is np else torch.tensor(np.array(values))
