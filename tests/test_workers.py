"""`workers=` and `on_error=`."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import assert_same

from torchmica import Status, Values, load, minimize

BOX = [(-2, 2)] * 3


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return bool(state.strip()) and "Z" not in state


def test_processes_take_lambdas_agree_with_threads_and_end_with_the_solve(tmp_path):
    note = lambda: (tmp_path / f"{os.getpid()} {'torch' in sys.modules}").touch()  # noqa: E731
    function = lambda x: note() or Values(np.sum(x**2), ineq=1 - x[0])  # noqa: E731
    with ThreadPoolExecutor(3) as threads:
        results = [minimize(function, BOX, seed=0, workers=workers) for workers in (3, threads, threads.map)]
    assert results[0].fun == pytest.approx(1)
    assert_same(results[0], results[1])
    assert_same(results[0], results[2])
    others = [name.split() for name in os.listdir(tmp_path) if name != f"{os.getpid()} True"]
    assert others
    assert [(is_alive(pid), has_torch) for pid, has_torch in others] == [(False, "False")] * len(others)


@pytest.mark.parametrize("method", ["mica-sqp", "sres"])
def test_eight_workers_are_kept_busy(method):
    rounds = []

    def eight_at_once(work, points):
        rounds.append(-(-len(points) // 8))
        return map(work, points)

    function = lambda x: time.sleep(0) or np.sum((x - 1) ** 4)  # noqa: E731
    result = minimize(function, BOX, method=method, seed=0, max_evals=900, workers=eight_at_once)
    assert result.nfev / sum(rounds) > 6


def test_a_worker_that_dies_is_reported_and_the_work_kept():
    parent = os.getpid()
    with pytest.raises(RuntimeError, match="a worker died") as caught:
        minimize(lambda x: x[0] if os.getpid() == parent else os._exit(3), BOX, workers=2)
    assert (caught.value.partial_result.status, caught.value.partial_result.success) == (Status.ERROR, True)


def test_workers_leave_when_their_solve_is_killed():
    script = "import os, time, torchmica; me = os.getpid()\n"
    script += "def f(x): return x[0] if os.getpid() == me else print(os.getpid(), flush=True) or time.sleep(99)\n"
    script += "torchmica.minimize(f, [(0, 1)], workers=2)"
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as solve:
        worker, deadline = int(solve.stdout.readline()), time.monotonic() + 30
        solve.kill()
    while is_alive(worker) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not is_alive(worker)


def test_what_cannot_be_sent_is_named():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"cannot be sent to workers.*lock"):
        minimize(lambda x: float(x[0]) + lock.locked(), BOX, workers=2)


@pytest.mark.parametrize("given", [{"workers": 0}, {"workers": 1.5}, {"workers": True}, {"on_error": "ignore"}])
def test_bad_settings(given):
    with pytest.raises(ValueError, match=f"{next(iter(given))} must be"):
        minimize(sum, BOX, **given)


@pytest.mark.parametrize("settings", [{}, {"method": "mica", "max_cycles": 20}, {"compile": False, "max_cycles": 9}])
def test_skipped_errors_are_counted(settings, tmp_path):
    calls = []

    def fragile(x):
        calls.append(x[0] < 0.5)
        if x[0] < 0.5:
            raise ArithmeticError("the mesh is tangled")
        return float(np.sum((x - 1) ** 2))

    minimize(fragile, BOX, seed=0, on_error="skip", **settings).save(tmp_path / "result")
    result = load(tmp_path / "result")
    assert (result.fun < 1e-3, result.info["errors"], result.nfev) == (True, sum(calls), len(calls))
    assert "in fragile" in result.info["first_error"]
    assert "ArithmeticError: the mesh is tangled" in result.message


def test_a_call_that_always_fails_is_told_of_at_once():
    calls = []

    def broken(x):
        calls.append(tuple(x))
        return {}["pressure"]

    with pytest.raises(RuntimeError, match=r"every call failed.*KeyError\('pressure'\)"):
        minimize(broken, BOX, on_error="skip")
    assert len(set(calls)) == len(calls) <= 31


def test_a_wrong_output_is_never_skipped():
    with pytest.raises(ValueError, match="at another"):
        minimize(lambda x: 0.0, BOX, ineq=lambda x: x[: 1 + (x[0] > 0)], on_error="skip", seed=0)
