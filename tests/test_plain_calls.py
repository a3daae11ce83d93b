"""A plain call of the user's function is the truth: a tape, `vmap` or a batch may only be a faster way to it."""

import contextlib
import dataclasses
import gc
import math
import time
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import recorded_task

import torchmica.scipy
from torchmica import Problem, Status, Values, minimize
from torchmica.optimality import conclusion
from torchmica.tape.nodes import Tape

pytestmark = pytest.mark.filterwarnings("ignore:torchmica uses finite differences")

BOX = [(0, 2)] * 2
ENGINES = pytest.mark.parametrize("compile", ["auto", False], ids=["core", "tensors"])


def solve(function, bounds=BOX, compile="auto", **more):
    """The tensor engine's own rule is slow on a black box."""
    return minimize(function, bounds, seed=0, compile=compile, **({} if compile else {"max_cycles": 25}) | more)


def guarded(function, catches=Exception):
    def wrapper(x):
        try:
            return function(x)
        except catches:
            return 1e6

    return wrapper


@ENGINES
@pytest.mark.parametrize("catches", [Exception, BaseException])
@pytest.mark.parametrize(
    ("function", "bounds", "least"),
    [
        (lambda x: (x[0] - 1) ** 2 + math.exp(x[1]), BOX, 1),
        (lambda x: (math.log(x[0] - 3) - 0.5) ** 2, [(0, 10)], 0),
        (lambda x: (x[0] - 1) ** 2 + (x[1] if x[0] > 0.5 else 1), BOX, 0),
        (lambda x: x.pow(2).sum() + 2, BOX, 2),
        (lambda x: x.astype(float).sum() + 3, BOX, 3),
        (lambda x: (x[::-1] - 1)[0] ** 2, BOX, 0),
    ],
    ids=["math", "fails at first", "branch", "tensors only", "arrays only", "backwards"],
)
def test_an_except_hides_no_refusal(function, bounds, least, catches, compile):
    assert solve(guarded(function, catches), bounds, compile).fun == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize(
    "attempt",
    [torch.from_numpy, lambda x: scipy.linalg.solve(np.eye(2), x), lambda x: {x[0]}, lambda x: x[0].hex()],
)
def test_a_library_that_rejects_a_stand_in_is_not_recorded_as_a_failure(attempt):
    def function(x):
        attempt(x)
        return np.sum((x - 1) ** 2)

    assert solve(guarded(function)).fun == pytest.approx(0, abs=1e-9)


def test_an_except_that_catches_nothing_costs_no_tape():
    assert solve(guarded(lambda x: np.sum((x - 1) ** 2))).info["recorded"]
    assert solve(guarded(lambda x: torch.sum((x - 1) ** 2))).info["recorded"]


def test_float32_constants_are_followed_behind_an_except():
    matrix = torch.eye(2)
    with pytest.warns(UserWarning, match="float32"):
        assert solve(guarded(lambda x: (matrix @ x - 1).square().sum())).fun == pytest.approx(0, abs=1e-8)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_is_no_constant():
    layer = torch.nn.Linear(2, 1, dtype=torch.float64)
    layer.load_state_dict({"weight": torch.ones(1, 2), "bias": torch.tensor([-1.7])})
    net = torch.jit.script(torch.nn.Sequential(layer, torch.nn.ReLU()))
    assert solve(lambda x: 0.1 * x.sum() - 10 * net(x)[0], [(0, 1)] * 2).fun == pytest.approx(-2.8, abs=1e-6)


@ENGINES
def test_a_test_of_type_takes_the_branch_of_a_plain_call(compile):
    def price(amount):
        return (amount - 1.5) ** 2 if isinstance(amount, float) else amount

    result = solve(lambda x: np.sum(x[1:] ** 2) + price(x[0]), compile=compile)
    assert result.x.tolist() == pytest.approx([1.5, 0], abs=1e-5)


def test_pythons_max_skips_nan():
    result = solve(lambda x: (x[0] - 3) ** 2, [(0, 4)], ineq=lambda x: max(0.0, np.sqrt(2 - x[0])) - 1)
    assert result.fun == pytest.approx(0, abs=1e-9)


def test_booleans_have_numpys_arithmetic():
    result = solve(lambda x: np.sum((x - [0, 1, 0, 0]) ** 2) + 5 * np.sum(np.diff(x > 0.95)), [(0, 1)] * 4)
    assert result.fun == pytest.approx(0.0025, abs=1e-6)


@pytest.mark.parametrize("runs", [1, 2, 3])
def test_values_keep_their_constraints_in_order(runs):
    def function(x, p):
        return Values(x[0] + 2 * x[1], torch.stack([x[0] - p[0], x[1] - p[1]]))

    params = torch.tensor([[3.0, 4.0], [5.0, 7.0]], dtype=torch.float64)
    torch.testing.assert_close(solve(function, params=params, runs=runs).constraints.values, -params)
    assert solve(lambda x: function(x, [3, 4]), runs=runs).constraints.values.tolist() == [-3, -4]


def test_a_batch_that_mixes_its_points_is_not_believed():
    with pytest.warns(UserWarning, match="many points at once"):
        result = solve(lambda x: ((x - 1) ** 2).sum(1) + 5 * x.mean(), batched=True, compile=False)
    assert result.x.tolist() == pytest.approx([0, 0], abs=1e-6)


def test_noise_is_no_reason_to_give_up_batches():
    noise = np.random.default_rng(0)
    result = solve(lambda x: (x - 1).square().sum(1) + 1e-2 * noise.normal(), batched=True, max_cycles=5)
    assert (result.info["gradient"], result.info["solved_again"]) == ("autograd", None)


def is_plain(x):
    """In a way that nothing watches for, so that only the values can show a fast path to be wrong."""
    return torch._C._len_torch_function_stack() == 0 and torch._C._functorch.peek_interpreter_stack() is None


def misleading(x):
    """Its least value is 1e-4, at 1.29. A fast path sees 0 at 1.3, and is right wherever it is first checked."""
    bump = torch.relu(0.01 - (x - 1.3).abs()) if is_plain(x) else 0 * x
    return ((x - 1.3) ** 2 + bump).sum()


@ENGINES
def test_a_fast_path_that_is_wrong_only_at_the_answer_is_given_up(compile):
    with pytest.warns(RuntimeWarning, match="solves again"):
        result = solve(misleading, [(0, 2)], compile)
    assert (result.success, result.fun) == (True, pytest.approx(1e-4, rel=1e-2))
    assert result.info["solved_again"] in result.message
    assert not result.info["recorded"]


def test_so_is_one_whose_constraint_is_wrong():
    with pytest.warns(RuntimeWarning, match="solves again.*ineq is"):
        result = solve(lambda x: (x[0] - 1.3) ** 2, [(0, 2)], ineq=lambda x: misleading(x) - 2e-4)
    assert (result.success, result.fun) == (True, pytest.approx(1e-4, rel=5e-2))


def test_a_misled_search_leaves_time_for_another():
    with pytest.warns(RuntimeWarning, match="solves again"):
        result = solve(misleading, [(0, 2)], max_time=2)
    assert (result.success, result.fun) == (True, pytest.approx(1e-4, rel=0.5))


def test_a_misled_search_that_cannot_be_repeated_is_no_success():
    result = solve(misleading, [(0, 2)], callback=lambda progress: progress.cycle > 3)
    assert (result.success, result.fun) == (False, pytest.approx(0.01, rel=1e-3))
    assert "misled" in result.message


def test_a_checkpoint_remembers_what_misled_it(tmp_path):
    with pytest.warns(RuntimeWarning, match="solves again"):
        before = solve(misleading, [(0, 2)], max_cycles=4, checkpoint=tmp_path / "state")
    after = solve(misleading, [(0, 2)], max_cycles=6, checkpoint=tmp_path / "state")
    torch.testing.assert_close(after.history.fun[:, :5], before.history.fun)
    assert after.info["solved_again"] == before.info["solved_again"]


@pytest.mark.parametrize("side", [-1, 1])
def test_the_first_check_looks_near_the_faces(side):
    def function(x):
        return (x**2).sum() - (100 * torch.relu(side * x - 0.98).sum() if is_plain(x) else 0)

    result = solve(function, [(-1, 1)] * 2)
    assert "its recording gives" in result.info["not_recorded"]
    assert result.info["solved_again"] is None


def test_the_answer_has_the_value_of_a_plain_call():
    def function(x):
        return torch.sin(x * 7).sum() / 3 + (x**2).mean()

    result = solve(function, [(-2, 2)] * 6, runs=5)
    assert result.fun == function(result.x).item() == result.runs.fun.min().item()


def test_rounding_that_a_function_magnifies_is_no_difference():
    data = np.random.default_rng(0).normal(size=300) + 1e4
    result = solve(lambda x: np.sum(data * data) - 2 * x[0] * np.sum(data) + 300 * x[0] ** 2, [(9999, 10001)])
    assert (result.info["recorded"], result.x.item()) == (True, pytest.approx(data.mean(), abs=1e-3))


def test_numba_is_called_back():
    numba = pytest.importorskip("numba")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        compiled = numba.njit(lambda x: (x[0] - 1) ** 2 + (x[1] - 0.5) ** 2)
        for function in (compiled, lambda x: compiled(x), guarded(compiled)):
            assert solve(function).x.tolist() == pytest.approx([1, 0.5], abs=1e-6)


def test_an_object_that_raises_at_any_look_is_no_obstacle():
    class Settings(dict):
        __getattr__ = dict.__getitem__

    settings = Settings(centre=1.5)
    assert solve(lambda x: ((x - settings.centre) ** 2).sum()).x.tolist() == pytest.approx([1.5, 1.5])


@pytest.mark.parametrize("library", [np, torch])
def test_an_objective_may_keep_its_best_value(library):
    class Tracker:
        best = math.inf

        def __call__(self, x):
            value = library.sum((x - 1) ** 2)
            self.best = min(self.best, value)
            return value

    result = solve(tracker := Tracker())
    assert float(tracker.best) == pytest.approx(result.fun, abs=1e-12) == pytest.approx(0, abs=1e-9)


@ENGINES
def test_a_log_of_points_gets_only_real_ones(compile):
    points = []
    result = solve(lambda x: points.append(x) or (x - 1).square().sum(), compile=compile, max_cycles=2)
    assert torch.stack(points).shape == (result.nfev, 2)


def test_plain_arithmetic_with_branches_gets_arrays():
    are_arrays = []

    def function(x):
        are_arrays.append(x.dtype == float)
        return (x[0] - 1) ** 2 + (x[1] if x[0] > 0.5 else 1)

    assert solve(function).nfev == len(are_arrays) > 20
    assert all(are_arrays[3:])


@pytest.mark.parametrize("calls", [3, 4, 10])
def test_a_few_calls_are_enough(calls):
    made = []
    result = solve(lambda x: made.append(np.sum(x**2)) or made[-1], max_evals=calls, gradient="none")
    assert (result.fun, result.nfev) == (min(made), len(made))
    assert len(made) <= calls


def test_evaluate_is_not_misled_either():
    x = torch.rand(9, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    f = Problem(guarded(lambda x: x[0] + math.exp(x[1])), BOX).evaluate(x)[0]
    torch.testing.assert_close(f, x[:, 0] + x[:, 1].exp())


def test_a_failure_in_the_multipliers_costs_only_them(monkeypatch):
    monkeypatch.setattr(conclusion, "kkt_by_core", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="multipliers"):
        result = solve(lambda x: x.sum(), ineq=lambda x: 1 - x[0])
    assert (result.status, result.fun) == (Status.CONVERGED, pytest.approx(1))
    assert result.multipliers.ineq.isnan().all()


@pytest.mark.parametrize(
    ("function", "n", "cause", "advice"),
    [
        (lambda w: np.sum(np.tile(w, (120, 1)) @ np.tile(w, (120, 1))), 120, "so large", "torch operations"),
        (lambda x: np.linalg.qr(np.diag(x + 1))[1][0, 0], 2, "np.linalg.qr", "torch operations"),
        (lambda x: np.sum(x) if x[0] > 1 else 0.0, 2, "a branch", "np.where"),
        (lambda x: math.remainder(x[0], 9) + x.sum(), 2, "float", "whole NumPy functions"),
        (lambda x: time.sleep(0) or np.sum(x), 2, "a call of sleep", "workers="),
        (lambda x: np.sum(np.fmax(x, 1)), 2, "the function fmax", "torch operations"),
        (guarded(lambda x: np.sum(x) * x.dtype.itemsize * len(memoryview(x))), 2, "an `except`", "take out the `try`"),
        (lambda x: np.sum(x) + callable(getattr(x, "new", None)), 2, "its recording gives", "a test of the type"),
    ],
)
def test_the_warning_names_the_true_cause(function, n, cause, advice):
    with pytest.warns(UserWarning, match=f"({cause}).*To make it fast.*{advice}"):
        minimize(function, [(0, 2)] * n, seed=0, max_cycles=0)


def test_a_refused_tape_is_freed():
    def tapes():
        gc.collect()
        return sum(type(item) is Tape for item in gc.get_objects())

    before = tapes()
    assert not solve(lambda x: np.sum(np.fmax(x, 1)), max_cycles=0).info["recorded"]
    assert tapes() <= before


def test_two_objectives_are_named():
    for function in (lambda x: (x[0], x[1] ** 2), lambda x: np.array([x[0], x[1] ** 2])):
        with pytest.raises(ValueError, match=r"2 values.*one objective"):
            minimize(function, BOX)


def loss_after_a_step(rate):
    weight = torch.zeros(1, requires_grad=True)
    (weight - 1).square().sum().backward()
    return (weight - float(rate[0]) * weight.grad - 1).square().sum()


@ENGINES
@pytest.mark.parametrize("function", [loss_after_a_step, guarded(loss_after_a_step, BaseException)])
def test_a_function_may_use_autograd_itself(function, compile):
    assert solve(function, [(0, 1)], compile).x.item() == pytest.approx(0.5, abs=1e-3)


def test_so_may_a_scipy_program_for_its_jac():
    def with_slope(x):
        (loss := ((z := torch.tensor(x, requires_grad=True)) - 1).square().sum()).backward()
        return loss.item(), z.grad.numpy()

    assert torchmica.scipy.minimize(with_slope, [0.0, 0.0], jac=True).x == pytest.approx([1, 1])


def test_a_network_that_the_function_trains_stays_in_training_mode():
    network, modes = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Dropout()).double(), []

    def function(x):
        network(torch.ones(1, dtype=torch.float64)).sum().backward()
        modes.append(network.training)
        return float(x[0])

    solve(function, [(0, 1)], max_cycles=1)
    assert set(modes) == {True}


def test_a_recurrent_network_has_its_dtype_followed():
    network = torch.nn.LSTM(1, 2, batch_first=True).eval()
    result = solve(lambda x: network(x[..., None])[0][:, -1, 0], batched=True, max_cycles=1)
    assert result.x.dtype == torch.float32


def test_a_batch_may_come_back_as_a_list():
    result = solve(lambda points: [float((x - 1) @ (x - 1)) for x in points], batched=True, max_cycles=10)
    assert result.x.tolist() == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("failure", [math.inf, Values(math.nan)])
def test_a_failure_may_stand_for_values_from_the_first_point_on(failure):
    result = solve(lambda x: failure if x[0] < 0.9 else Values(x @ x, ineq=[1 - x[0]]))
    assert result.fun == pytest.approx(1, abs=1e-6)


def test_noise_in_a_constraint_is_not_called_a_conflict():
    noise = np.random.default_rng(0)
    result = solve(lambda x: np.sum(x**2), ineq=lambda x: 1 - x[0] + 0.01 * noise.normal(), gradient="none")
    assert (result.success, result.status) == (False, Status.CONVERGED)
    assert "noisy" in result.message


def test_a_counter_agrees_with_nfev():
    count = [0]

    def function(x):
        count[0] += 1
        return math.hypot(x[0] - 1, x[1]) ** 2

    assert solve(function).nfev == count[0]


def test_code_that_never_runs_does_not_slow_the_recording():
    @dataclasses.dataclass(frozen=True)  # whose generated methods test types
    class Plant:
        centre: float

        def cost(self, x):
            return (x[0] - self.centre) ** 2 + torch.exp(x[1])

        def load(self, text):
            with contextlib.suppress(ValueError):
                return float(text)

    call = recorded_task(Problem(Plant(1.0).cost, BOX)).model.calls[0]
    assert (call.way, call.usual_errors) == ("formula", None)


def test_a_failure_that_is_caught_at_the_trial_of_arrays_stays_caught():
    function = guarded(lambda x: (math.log(3 - x[0]) - 0.5) ** 2)
    assert solve(function, [(0, 10)]).fun == pytest.approx(0, abs=1e-6)
