"""A tape gives the library's own values at every point, or else it is refused."""

import math
import random
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import compiled
from programs import NUMPY, PANDAS, TORCH, function_of, items, write_program
from scipy import special
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchmica import minimize
from torchmica.base.outputs import parts_of
from torchmica.base.system.cancellation import Cancelled, cancelled_when
from torchmica.tape.elementwise import BITWISE, FUNCTIONS, TESTS
from torchmica.tape.failures import with_failures
from torchmica.tape.from_numpy import rules as numpy_rules
from torchmica.tape.from_torch import recorder
from torchmica.tape.from_torch.recorder import Recorder
from torchmica.tape.from_torch.scalars import record_formula
from torchmica.tape.nodes import LARGE_ROOM, NotRecordableError, Op, Tape
from torchmica.tape.private_copy.rebinding import record_arrays
from torchmica.tape.reach import has_handler
from torchmica.tape.reductions import REDUCTIONS

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore")]
LANGUAGES = {"numpy": NUMPY, "pandas": PANDAS, "torch": TORCH}
EDGES = [0.0, 0.0, 1.0, 1.0, -1.0, 0.5, -0.5, 0.25, 2.0, -2.5, 3.0, 1.5]  # their sums and products are exact


def record(function, x, way, **options):
    """A tape of the function and the nodes of its values, with x as "arrays", as "tensors" or in a "formula"."""
    tape = Tape()
    tape.room, variables = LARGE_ROOM, [tape.add(Op.VARIABLE, j) for j in range(len(x))]
    tape.may_catch = has_handler(function.__code__)
    if way == "arrays":
        return tape, record_arrays(function, [variables], (), tape, **options)
    if way == "formula":
        if (nodes := record_formula(function, [variables], (), tape)) is None:
            raise NotRecordableError("no formula")
        return tape, nodes
    mode, x = Recorder(tape), torch.tensor(x)
    mode.shadow.write(x, variables)
    with tape.recording(), mode:
        values = torch.cat([part.double().reshape(-1) for part in parts_of(function(x))])
    return tape, list(mode.shadow.read(values))


def plain_values(function, x, is_torch):
    """None where the library raises."""
    try:
        parts = parts_of(function(torch.tensor(x) if is_torch else x.copy()))
        return np.concatenate([np.ravel(np.asarray(part.double() if is_torch else part, float)) for part in parts])
    except Exception:
        return None


def check(function, points, is_torch, note="", atol=1e-12):
    """Whether it was recorded; None if the library rejects it."""
    if plain_values(function, points[0], is_torch) is None:
        return None
    try:
        tape, outputs = record(function, points[0], "tensors" if is_torch else "arrays")
    except NotRecordableError:
        return False
    tolerance = {"rtol": 2e-5, "atol": 2e-6} if tape.has_float32 else {"rtol": 1e-10, "atol": atol}
    outputs = with_failures(tape, outputs)
    for x, found in zip(points, compiled(tape, outputs, points.shape[1]).values(points, points[:, :0]), strict=True):
        expected = plain_values(function, x, is_torch)
        if expected is not None:
            is_close = found.shape == expected.shape and np.allclose(found, expected, equal_nan=True, **tolerance)
            assert is_close, f"{note}\nat {x.tolist()}\nthe tape gives {found}\nand not {expected}"
    return True


def check_program(language, ending, chance, is_plain=False):
    text = write_program(language, ending, chance, is_plain)
    points = np.array([chance.choices(EDGES, k=8) for _ in range(12)])
    return check(function_of(text), points, language is TORCH, text)


@pytest.mark.parametrize("library", LANGUAGES)
@pytest.mark.parametrize("seed", range(4))
def test_random_programs(library, seed):
    language, chance = LANGUAGES[library], random.Random(seed)
    outcomes = [check_program(language, ending, chance) for ending in language.endings]
    share = outcomes.count(True) / (outcomes.count(True) + outcomes.count(False))
    assert share > {"numpy": 0.8, "pandas": 0.5, "torch": 0.9}[library]


@pytest.mark.parametrize(
    ("language", "names"),
    [
        (NUMPY, {*numpy_rules.UFUNCS, *numpy_rules.COMPARISONS, *numpy_rules.LOGIC, *numpy_rules.MOVES}),
        (NUMPY, {*numpy_rules.ARRAY_FUNCTIONS} - {"trapz"}),  # which NumPy no longer has
        (TORCH, {*FUNCTIONS, *TESTS, *BITWISE, *REDUCTIONS, *recorder.MOVES} - {"getitem"}),  # written as an index
    ],
)
def test_every_rule_is_in_a_program_that_is_recorded(language, names):
    chance, missing = (
        random.Random(0),
        {name.removeprefix("linalg_").removeprefix("fft_").replace("_", "") for name in names},
    )
    for ending in language.endings:
        used = missing & set(re.findall(r"\w+", ending.replace("_", "")))
        if used and any(check_program(language, ending, chance, is_plain=not tries) for tries in range(99)):
            missing -= used
    assert missing == set()


TINY = [1e-300, 1e-100, 1e-18, 1e-9, 0.99e-4, 1.01e-4, 0.3, 1 - 1e-9, 1 - 2**-53]
WIDE = [-700, -37, -20, -9, -1e-9, 1e-200, 9, 37, 700, 1e150]


@pytest.mark.parametrize(
    ("function", "values"),
    [
        *((function, TINY) for function in (special.ndtri, special.logit, special.erfinv, special.entr)),
        *((function, WIDE) for function in (special.ndtr, special.erfc, special.expit, special.log_expit, np.cbrt)),
        *((function, TINY) for function in (torch.special.ndtri, torch.logit)),
        *((function, WIDE) for function in (torch.sigmoid, torch.nn.functional.logsigmoid, torch.asinh)),
        (torch.special.ndtr, [-37, -9, 9]),
        (lambda x: np.floor(np.log10(x)), 10.0 ** np.arange(15)),
    ],
)
def test_far_tails_keep_their_digits(function, values):
    is_torch = "torch" in str(getattr(function, "__module__", ""))
    assert check(lambda x: function(x), np.array(values, float)[:, None], is_torch, atol=0)


def test_the_slope_of_ndtri_far_out():
    tape, outputs = record(lambda x: special.ndtri(x), [0.5], "arrays")
    slope = compiled(tape, outputs, 1).linearise(np.array([[1e-18]]), np.zeros((1, 0)))[1].item()
    assert slope == pytest.approx(math.sqrt(2 * math.pi) * math.exp(special.ndtri(1e-18) ** 2 / 2))


@pytest.mark.parametrize(
    ("arguments", "best"),
    [
        (
            {"fun": lambda x: np.sum((x - [0, 1, 0, 0]) ** 2) + 5 * np.sum(np.diff(x > 0.95)), "bounds": [(0, 1)] * 4},
            0.0025,
        ),
        ({"fun": lambda x: (x[0] - 3) ** 2, "ineq": lambda x: max(0.0, np.sqrt(2 - x[0])) - 1}, 0),
        ({"fun": lambda x: (x[0] - 3) ** 2, "ineq": lambda x: np.sqrt(pd.Series([2.0]) - x[0]).sum() - 1}, 0),
        ({"fun": lambda x: special.rel_entr(np.floor(x[0]), np.floor(x[0])) + (x[0] - 0.5) ** 2}, 0),
        ({"fun": lambda x: np.sum(x, dtype=np.int64) + (x[0] - 0.9) ** 2}, 0),
        ({"fun": lambda x: np.where(np.sign(np.sqrt(x[0] - 1)) == 0, 9, x[0] ** 2)}, 0),
    ],
)
def test_solves_that_depend_on_the_librarys_own_meaning(arguments, best):
    result = minimize(**{"bounds": [(0, 4)]} | arguments, seed=0)
    assert (result.fun, result.info["recorded"]) == (pytest.approx(best, abs=1e-6), True)


@pytest.mark.parametrize("same", [lambda x: x, lambda x: np.log(np.exp(x))], ids=["finite", "maybe NaN"])
def test_pythons_max_is_a_kink_to_the_newton_search(same):
    def fun(x):
        return max(np.abs(same(x) - np.linspace(0, 1, 60))) + sum(max(0.0, 0.5 - part) for part in same(x[:2])) / 100

    result = minimize(fun, [(-2, 2)] * 60, seed=0, max_cycles=2)
    assert (result.fun, result.info["recorded"]) == (pytest.approx((1 - 1 / 59) / 100, abs=1e-7), True)


class Ramp(torch.nn.Module):
    def forward(self, x):
        return torch.relu(x.sum(0, keepdim=True) - 1.7)


def relu(x):
    """It shares its name with a rule."""
    return torch.relu(x.sum(0, keepdim=True) - 1.7)


@pytest.mark.parametrize("net", [Ramp(), relu])
@pytest.mark.parametrize("compile", [torch.jit.script, lambda net: torch.jit.trace(net, torch.zeros(2).double())])
def test_torchscript_is_not_taken_for_a_constant(net, compile):
    net = compile(net)
    for _ in range(5):  # after which TorchScript has optimised it
        net(torch.zeros(2).double())
    result = minimize(lambda x: 0.1 * x.sum() - 10 * net(x)[0], [(0, 1)] * 2, seed=0)
    assert (result.fun, "TorchScript" in result.info["not_recorded"]) == (pytest.approx(-2.8), True)


def test_a_function_that_shares_a_name_with_a_rule_does_not_get_that_rule():
    def sin(x):
        return torch.overrides.handle_torch_function(sin, [x], x) if torch.overrides.has_torch_function([x]) else x

    with pytest.raises(NotRecordableError):
        record(lambda x: sin(x[0]), np.ones(1), "formula")
    with pytest.raises(NotRecordableError, match="custom operation sin"):
        record(sin, np.ones(1), "tensors")


def test_ways_to_make_constants_are_not_taken_for_compiled_code():
    class Twice(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            return 2 * x

    def function(x):
        assert not is_in_torch_dispatch_mode()  # a flag that other threads read
        return (
            Twice.apply(x) * torch.Tensor([1, 2])
            + torch.from_numpy(np.ones(2))
            + torch.nn.Parameter(torch.ones(2)).data
        )

    assert check(function, np.array([[1.0, 1], [2, -3]]), is_torch=True)


def test_watching_for_compiled_code_imports_no_compiler():
    script = """if True:
        import sys, torch
        from torchmica.tape.from_torch.recorder import Recorder, Tape
        x = torch.ones(2)
        with Recorder(Tape()) as recorder, torch._C.DisableTorchFunction():
            x + 1
        assert recorder.tape.obstacle and not {"torch._dynamo", "sympy"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", script], check=True)


SWALLOWED = """math.log(x[0] - 3) ; int(x[0]) ; x[0] > 0 ; x[0] % 2 ; round(x[0]) ; f"{x[0]:.1f}" ; np.sin(x[0]) ; 2 * x
    torch.sum(x) ; x.sum() ; torch.sum(x[0]) ; x[0].clamp(min=0) ; torch.stack([x[0], T[0, 0]])
    {x[0]} ; copy.copy(x)"""
SWALLOWED_IN_NUMPY = """math.log(x[0]) ; round(x[0]) ; f"{x[0]:.1f}" ; np.take(x, x.astype(int)) ; x.flags
    np.linalg.inv(np.diag(x)) ; float(x[0])
    np.compress(x > 0, x) ; x.__setitem__(0, 1j) ; (x[0] * S).mode()
    np.array([x[0], "a"]) ; x.take(x.astype(int))"""


def swallowing(attempt):
    return function_of(f"import math\ndef program(x):\n try: {attempt}\n except: return 1e6\n return x[0]")


@pytest.mark.parametrize("attempt", items(SWALLOWED))
def test_a_formula_is_refused_even_if_the_user_catches_that(attempt):
    with pytest.raises(NotRecordableError):
        record(swallowing(attempt), np.ones(2), "formula")


@pytest.mark.parametrize("attempt", items(SWALLOWED_IN_NUMPY))
def test_numpy_is_refused_even_if_the_user_catches_that(attempt):
    with pytest.raises(NotRecordableError):
        record(swallowing(attempt), np.ones(2), "arrays")


def test_a_handler_that_is_not_needed_does_not_stop_the_recording():
    _, [output] = record(swallowing("sum(part**2 for part in x)"), np.ones(2), "formula")
    assert output.index == 0
    assert check(swallowing("x[0] = max(np.array([part**2 for part in x]))"), np.array([[1.0, 2], [3, 2]]), False)


@pytest.mark.parametrize("test", ["isinstance(x[0], float)", "np.isscalar(x[0])", "type(x) is np.ndarray"])
def test_a_test_of_a_type_takes_the_branch_of_a_plain_call(test):
    function = function_of(f"def program(x): return x[1] if {test} else x[0]")
    _, [output] = record(function, np.ones(2), "arrays", tests_types=True)
    assert output.index == 1


def guarded_log(x):
    try:
        with np.errstate(invalid="raise"):
            return np.log(x[0])
    except FloatingPointError:
        return 1e6


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: np.linalg.eigvals(np.diag(x)), r"np\.linalg\.eigvals"),
        (lambda x: np.linalg.qr(np.array([[x[0], 1], [1, x[1]]])), r"np\.linalg\.qr"),
        (lambda x: np.tile(x, (120, 60)) @ np.tile(x, (120, 60)), r"tensors so large.*test_programs\.py, line"),
        (guarded_log, "errstate"),
        (lambda x: x.astype(np.float32), "float32"),
        (lambda x: np.interp(x, [0, 1, 1], [0, 1, 2]), "knots"),
        (lambda x: pd.Series([1, 2]) * x + pd.Series([1, 2], [1, 0]), "labels differ"),
    ],
)
def test_a_refusal_names_its_cause(function, cause):
    with pytest.raises(NotRecordableError, match=cause):
        record(function, np.ones(2), "arrays")


def long_sum(x):
    total = x[0]
    for _ in range(20_000):
        total = total + x[1]
    return total


@pytest.mark.parametrize("way", ["arrays", "tensors", "formula"])
def test_a_long_recording_can_be_cancelled(way):
    answers = iter([False, False])  # so that it has begun
    with cancelled_when(lambda: next(answers, True)), pytest.raises(Cancelled):
        record(long_sum, np.ones(2), way)
