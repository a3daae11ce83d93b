"""What is read from the wording of errors, or from bytecode, holds for the installed Python, torch and NumPy."""

import contextlib

import numpy as np
import pytest
import torch

from torchmica import minimize
from torchmica.model.calling import errors
from torchmica.tape.reach import global_names, has_handler

TENSOR, ARRAY = torch.ones(2, dtype=torch.float64), np.ones(2)
with torch.inference_mode():
    INFERRED = TENSOR.clone()


def error_of(mistake):
    try:
        mistake()
    except Exception as error:
        return error
    pytest.fail("nothing was raised")


def with_slope():
    return TENSOR.clone().requires_grad_()


MISTAKES = {
    errors.complains_of_dtypes: [lambda: torch.eye(2, dtype=torch.int64) @ TENSOR],
    errors.complains_of_float32: [
        lambda: torch.eye(2) @ TENSOR,
        lambda: torch.nn.Linear(2, 1)(TENSOR),
        lambda: torch.nn.LSTM(2, 1)(TENSOR[None]),
    ],
    errors.complains_of_cpu: [lambda: TENSOR + TENSOR.to("meta")],
    errors.complains_of_autograd: [lambda: TENSOR.sum().backward(), lambda: with_slope().numpy()],
    errors.complains_of_inference_mode: [lambda: with_slope() * INFERRED],
    errors.wants_arrays: [
        lambda: np.sum(TENSOR),
        lambda: np.any(TENSOR, where=True),
        lambda: TENSOR.sum().backward(axis=0),
        lambda: TENSOR.astype(float),
        lambda: np.sin(TENSOR),
    ],
    errors.wants_tensors: [lambda: torch.sin(ARRAY), lambda: ARRAY.square(), lambda: torch.stack([ARRAY])],
    errors.wants_batch: [lambda: TENSOR[:, 0], lambda: ARRAY[:, 0], lambda: TENSOR.sum(1)],
}


@pytest.mark.parametrize(("test", "mistake"), [(test, each) for test in MISTAKES for each in MISTAKES[test]])
def test_a_mistake_is_known_by_its_wording(test, mistake):
    assert test(error_of(mistake))


@pytest.mark.parametrize("test", MISTAKES)
def test_other_mistakes_are_not(test):
    others = [lambda: TENSOR[5], lambda: ARRAY[5], lambda: TENSOR + torch.ones(3), lambda: ARRAY + np.ones(3)]
    assert not any(test(error_of(mistake)) for mistake in others)


@pytest.mark.cuda
def test_so_is_a_mix_of_cpu_and_cuda():
    assert errors.complains_of_cpu(error_of(lambda: TENSOR + TENSOR.cuda()))


def test_numbas_complaint_is_known():
    compiled = pytest.importorskip("numba").njit(lambda x: x[0])
    assert errors.wants_arrays(error_of(lambda: compiled(TENSOR)))


def test_constants_from_inference_mode_keep_autograd():
    result = minimize(lambda x: (x * INFERRED - 1).square().sum(), [(0, 2)] * 2, seed=0, compile=False, max_cycles=1)
    assert result.info["gradient"] == "autograd"


def test_a_raise_is_told_from_an_error_of_torch():
    def raising():
        raise RuntimeError("mine")

    assert errors.is_deliberate(error_of(raising))
    assert not errors.is_deliberate(error_of(lambda: TENSOR + torch.ones(3)))


def test_a_try_is_told_from_a_harmless_with():
    def harmless(x):
        with torch.no_grad():
            return x.log()

    def trying(x):
        with torch.no_grad():
            try:
                return x.log()
            except ValueError:
                return None

    def suppressing(x):
        with contextlib.suppress(ValueError):
            return x.log()

    assert [has_handler(each.__code__) for each in (harmless, trying, suppressing)] == [False, True, True]


def test_names_are_found_in_nested_code():
    assert global_names((lambda x: lambda: np.sort(x)).__code__) == {"np", "sort"}


def test_a_seeded_generator_within_the_function_is_no_effect():
    result = minimize(lambda x: np.sum(x * np.random.default_rng(0).random(2)), [(0, 2)] * 2, seed=0, max_cycles=0)
    assert result.info["recorded"]
