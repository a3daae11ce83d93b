"""Every call that was paid for is kept, in the result and in the checkpoint, and no hung call holds a solve."""

import contextlib
import multiprocessing.pool
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same

from torchmica import Status, minimize
from torchmica.driver.checkpoints import checkpoint

BOX = [(-2, 2)] * 3
METHODS = pytest.mark.parametrize("method", ["mica-sqp", "mica", "sres"])


class Simulator:
    """It notes each call that ends. `before` is given the number of each that begins."""

    def __init__(self, before=lambda _: None, scale=1):
        self.before, self.scale, self.begun, self.values, self.lock = before, scale, 0, {}, threading.Lock()

    def __call__(self, x):
        with self.lock:
            self.begun = number = self.begun + 1
        self.before(number)
        self.values[x.tobytes()] = value = self.scale * np.sum((x - 1) ** 2)
        return value


@contextlib.contextmanager
def thread_pool():
    with multiprocessing.pool.ThreadPool(2) as pool:
        yield pool.map


@METHODS
@pytest.mark.parametrize("pool", [lambda: ThreadPoolExecutor(2), thread_pool], ids=["executor", "pool"])
def test_the_calls_that_overtake_a_hung_one_are_kept(method, pool):
    release = threading.Event()
    simulator = Simulator(lambda number: number == 4 and release.wait(60))
    with pool() as workers:
        result = minimize(simulator, BOX, method=method, seed=0, workers=workers, max_time=0.5)
        ended, begun = dict(simulator.values), simulator.begun
        release.set()
    assert (result.status, result.fun) == (Status.MAX_TIME, pytest.approx(min(ended.values())))
    assert result.nfev == begun - 1 > 8


def test_a_map_that_hangs_is_left_at_the_time_limit():
    release = threading.Event()
    simulator = Simulator(lambda number: number == 6 and release.wait(60))
    result = minimize(simulator, BOX, seed=0, workers=lambda work, points: map(work, points), max_time=0.3)
    assert (result.status, result.fun) == (Status.MAX_TIME, pytest.approx(min(simulator.values.values())))
    assert len(simulator.values) == simulator.begun - 1
    release.set()


def run_alone(script, **variables):
    script = f"import os, sys, time, numpy as np, torchmica\nme = os.getpid()\n{script}"
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | variables, capture_output=True, text=True, timeout=100
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_hung_processes_are_ended_without_psutil_or_pgrep(tmp_path):
    script = "sys.modules['psutil'] = None\n"
    script += "def f(x): return np.sum(x**2) if os.getpid() == me else time.sleep(1000)\n"
    script += "print(torchmica.minimize(f, [(0, 1)] * 2, workers=2, max_time=2).status.name)"
    assert run_alone(script, PATH=str(tmp_path)) == ["MAX_TIME"]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_all_cores_are_those_that_the_process_may_use():
    script = "os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\nseen = set()\n"
    script += "f = lambda x: seen.add(x.tobytes()) or np.sum(x**2)\n"
    script += "result = torchmica.minimize(f, [(0, 1)], workers=-1, gradient='none', max_evals=20)\n"
    script += "print(len(seen) >= result.nfev - 1)"
    assert run_alone(script) == ["True"]


@METHODS
@pytest.mark.parametrize("crash", [8, 140, 330], ids=["first sample", "early", "later"])
def test_a_crash_within_a_cycle_loses_no_call(tmp_path, monkeypatch, method, crash):
    """The file is copied while a call is still going, as a crash would leave it."""
    monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
    monkeypatch.setattr(checkpoint, "SAVE_PATIENCE", 0)
    options = {"method": method, "seed": 0, "gradient": "finite", "max_evals": 900}
    live, left, paid = tmp_path / "live", tmp_path / "left", set()
    saved, write_file = threading.Event(), checkpoint.write_file

    def before(number):
        if number == crash - 1:
            time.sleep(0.15)  # so that no save is under way
            saved.clear()
        if number == crash:
            saved.wait(30)
            paid.update(first.values)
            shutil.copy(live, left)

    monkeypatch.setattr(checkpoint, "write_file", lambda *given: (write_file(*given), saved.set()))
    whole = minimize(first := Simulator(before), BOX, checkpoint=live, **options)
    with pytest.raises(ValueError, match="functions differ"):
        minimize(Simulator(scale=2), BOX, checkpoint=left, **options)
    assert_same(minimize(second := Simulator(), BOX, checkpoint=left, **options), whole)
    assert len(paid) == crash - 1
    assert len(paid & set(second.values)) <= 8  # by which the function is recognised


def test_a_stored_checkpoint_gives_its_receipts(tmp_path):
    shutil.copy(Path(__file__).parent / "data/checkpoint-3-receipts.safetensors", path := tmp_path / "state")
    options = {"method": "mica", "gradient": "finite", "max_cycles": 2}
    resumed = minimize(simulator := Simulator(), BOX, checkpoint=path, **options)
    assert (resumed.seed, resumed.status) == (5, Status.MAX_CYCLES)
    assert simulator.begun < resumed.nfev - 500
