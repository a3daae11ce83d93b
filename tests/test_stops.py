"""However a solve is stopped, the work is kept; and limits hold at any size."""

import itertools
import signal
import subprocess
import sys
import threading
import time

import pytest
import torch
from helpers import assert_same

from torchmica import Ica, Problem, Status, minimize

BOX = [(-1.0, 2.0)] * 2


@pytest.fixture(autouse=True)
def keyboard():
    """Test runners that start workers may have them ignore Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


class Fragile:
    """A batched bowl that does something at one of its calls, and knows the values that it has given."""

    def __init__(self, at=0, action=None):
        self.at, self.action, self.calls, self.least = at, action, 0, torch.inf

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.at:
            self.action()
        values = (x - 0.3).square().sum(-1)
        self.least = min(self.least, values.min().item())
        return values


def throw():
    raise RuntimeError("the licence has expired")


STOPS = {
    "exception": (throw, Status.ERROR),
    "exit": (sys.exit, Status.ERROR),
    "ctrl-c": (lambda: signal.raise_signal(signal.SIGINT), Status.INTERRUPTED),
    "sigterm": (lambda: signal.raise_signal(signal.SIGTERM), Status.INTERRUPTED),
}


def stopped(function, **settings):
    try:
        return minimize(function, BOX, **settings)
    except (RuntimeError, SystemExit) as error:
        return error.partial_result


@pytest.mark.parametrize("stop", STOPS)
@pytest.mark.parametrize("compiled", ["auto", False])
@pytest.mark.parametrize("pieces", [{}, {"runs": 3, "max_memory": 4e5}], ids=["whole", "pieces"])
def test_a_stop_at_any_call_keeps_the_work_and_resumes(stop, compiled, pieces, tmp_path):
    settings = {"batched": True, "seed": 0, "max_cycles": 2, "compile": compiled, **pieces}
    action, status = STOPS[stop]
    whole = minimize(counter := Fragile(), BOX, checkpoint=tmp_path / "whole", **settings)
    assert len(list(tmp_path.iterdir())) == settings.get("runs", 1)
    for at in range(2, counter.calls + 1):
        path = tmp_path / f"at-{at}"
        result = stopped(function := Fragile(at, action), checkpoint=path, **settings)
        assert (result.status, result.success) == (status, True), at
        assert result.fun == pytest.approx((result.x - 0.3).square().sum().item()), at
        assert status == Status.INTERRUPTED or function.calls == at
        assert path.exists()
        assert_same(minimize(Fragile(), BOX, checkpoint=path, **settings), whole)


@pytest.mark.parametrize("stop", STOPS)
@pytest.mark.parametrize("compiled", ["auto", False])
def test_a_stop_within_a_loop_over_points_keeps_the_best_of_them(stop, compiled):
    settings = {"method": Ica(countries=7, empires=2), "gradient": "none", "seed": 0, "compile": compiled}
    for at in range(8, 30):
        seen = []

        def simulate(x, seen=seen, at=at):
            value = float((x[0] - 0.3) ** 2 + x[1] ** 2)
            if len(seen) == at:
                seen.append(torch.inf)
                STOPS[stop][0]()
            seen.append(value)
            return value

        result = stopped(simulate, **settings)
        assert result.status == STOPS[stop][1]
        assert result.fun <= min(seen[3:at]), at


@pytest.mark.parametrize("stop", ["exception", "exit"])
def test_a_failure_at_the_first_point_is_raised_as_it_is(stop):
    with pytest.raises((RuntimeError, SystemExit)) as caught:
        minimize(lambda x: STOPS[stop][0](), BOX)
    assert not hasattr(caught.value, "partial_result")


def test_an_exception_in_the_callback_keeps_the_work():
    result = stopped(lambda x: x @ x, callback=lambda progress: progress.cycle == 3 and throw(), seed=0)
    assert (result.status, result.runs.cycles.item(), result.success) == (Status.ERROR, 3, True)


def test_a_second_ctrl_c_raises_with_the_work():
    def press_twice(progress):
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(lambda x: x @ x, BOX, callback=press_twice)
    assert caught.value.partial_result.success


def test_sigterm_reaches_into_the_core(tmp_path):
    script = (
        "import sys, torchmica as t\n"
        "say = lambda progress: print(flush=True)\n"
        "t.minimize(t.get_problem('g02'), max_cycles=1, callback=say)\n"
        "r = t.minimize(t.get_problem('g02'), runs=8, max_cycles=10**8, checkpoint=sys.argv[1])\n"
        "print(r.status, r.success, r.info['signal'])"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "state"], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        while not (tmp_path / "state").exists() and process.poll() is None:
            time.sleep(0.05)
        process.terminate()
        assert process.stdout.read().split() == [b"interrupted", b"True", b"15"]
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


@pytest.mark.parametrize("compiled", ["auto", False])
def test_a_function_that_differs_only_near_its_optimum_is_not_resumed(compiled, tmp_path):
    def solve(limit):
        function = lambda x: -x[0] + 100 * (x[0] - limit).relu() ** 2  # noqa: E731
        return minimize(function, [(0, 10)], seed=0, max_cycles=12, checkpoint=tmp_path / "state", compile=compiled)

    assert solve(9.99).x.item() == pytest.approx(9.995)
    with pytest.raises(ValueError, match="functions differ"):
        solve(9.992)


@pytest.mark.parametrize("noise", [1e-9, 1e-3])
def test_a_noisy_function_resumes_and_a_shifted_one_does_not(noise, tmp_path):
    generator = torch.Generator().manual_seed(0)

    def solve(cycles, shift=0.0):
        def noisy(x):
            return (x - 0.3).square().sum(1) + shift + noise * torch.randn(len(x), generator=generator, dtype=x.dtype)

        return minimize(noisy, BOX, batched=True, gradient="none", max_cycles=cycles, checkpoint=tmp_path / "state")

    assert [solve(cycles).runs.cycles.item() for cycles in range(3, 9)] == list(range(3, 9))
    with pytest.raises(ValueError, match="functions differ"):
        solve(9, shift=500 * noise)


def test_one_live_solve_owns_a_path(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "state")
    refusals = []

    def second(name):
        try:
            minimize(lambda x: x @ x, BOX, seed=0, max_cycles=1, checkpoint=tmp_path / name)
        except ValueError as error:
            refusals.append(str(error))

    def meanwhile(progress):
        thread = threading.Thread(target=second, args=("link",))
        thread.start()
        thread.join()
        second("state")

    minimize(lambda x: x @ x, BOX, seed=0, max_cycles=1, checkpoint=tmp_path / "state", callback=meanwhile)
    second("state")
    assert ["in use by another solve" in text for text in refusals] == [True, True]


def many_constraints():
    rows = torch.randn(5000, 200, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return Problem(lambda x: (x - 1).square().sum(), [(-2, 2)] * 200, ineq=lambda x: (rows @ x).square() - 1)


@pytest.mark.parametrize(
    ("compiled", "case"), list(itertools.product(["auto", False], ["runs", "constraints"])), ids=str
)
def test_max_time_abandons_long_work(compiled, case):
    """It takes minutes if it does not. How nearly the limit is kept is measured by bench/limits.py."""
    problem, runs = (Problem(lambda x: x @ x, BOX), 300_000) if case == "runs" else (many_constraints(), 1)
    result = minimize(problem, runs=runs, seed=0, max_time=1, compile=compiled)
    assert (result.status, len(result.runs.fun)) == (Status.MAX_TIME, runs)
    assert result.runs.fun[0].isfinite()
    assert result.info["seconds"] < 20
