"""The core as users meet it: what is recorded, what is called back, threads, stops, and a core that is not there."""

import cProfile
import itertools
import json
import logging
import random
import shutil
import signal
import subprocess
import threading
import time
import types
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_same

from torchmica import Ica, Mica, MicaSqp, Status, get_problem, list_problems, minimize
from torchmica.base.records import select
from torchmica.core import library, manifest
from torchmica.driver.engines import core as core_engine

BOX = [(-2, 2)] * 2
QUICK = {"seed": 0, "max_cycles": 12}
METHODS = [Mica(countries=30, empires=4), Ica(countries=30, empires=4), MicaSqp()]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] + 0.5) ** 2


def test_every_built_in_problem_is_recorded():
    infos = {name: minimize(get_problem(name), max_cycles=0).info for name in list_problems()}
    assert {name: info["not_recorded"] for name, info in infos.items() if not info["recorded"]} == {}
    assert {(info["engine"], info["compiled"]) for info in infos.values()} == {("core", True)}


def test_a_solve_starts_no_process(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(subprocess, "Popen", None)
    for method, compiled in itertools.product(METHODS, ("auto", True)):
        assert minimize(bowl, BOX, method=method, compile=compiled, **QUICK).info["recorded"]


def test_compile_false_takes_the_tensor_engine():
    for method in ("mica-sqp", "ica", "smes"):
        info = minimize(bowl, BOX, method=method, seed=0, max_cycles=1, compile=False).info
        assert (info["engine"], info["recorded"], info["compiled"]) == ("tensor", False, False)


class Rows:
    """Pure, for all its attributes, lists, caches and helpers."""

    def __init__(self):
        self.limits, self.weights = {"first": 1.5}, None
        self.unused = np.random.default_rng(0)

    def add(self, rows, value):
        rows.append(value - self.limits.get("first"))

    def __call__(self, x):
        if self.weights is None:
            self.weights = torch.tensor(np.array([1.0, 2.0]))
        rows, filled = [], torch.zeros(2, dtype=x.dtype)
        for place, part in enumerate(x):
            filled[place] = part
            self.add(rows, part * self.weights[place])
        return [*rows, filled.sum() - 9]


@pytest.mark.parametrize("runs", [1, 5])
def test_a_pure_function_is_recorded_however_it_is_written(runs):
    result = minimize(bowl, BOX, ineq=Rows(), runs=runs, **QUICK)
    assert (result.info["recorded"], result.success) == (True, True)
    assert result.constraints.values.tolist() == pytest.approx([-0.5, -2.5, -8.5])


def test_a_profiler_changes_nothing_and_goes_on():
    with cProfile.Profile() as profiler:
        assert minimize(bowl, BOX, **QUICK).info["recorded"]
    assert "answer" in {getattr(entry.code, "co_name", "") for entry in profiler.getstats()}


class Counter:
    calls = 0

    def __call__(self):
        self.calls += 1


def count_globally():
    global CALLS
    CALLS += 1


LOG, TALLY, CALLS, TICKS, SPACE = [], torch.zeros(()), 0, itertools.count(), types.SimpleNamespace(counts=np.zeros(1))
NOISE, GENERATOR = np.random.default_rng(0), torch.Generator()
EFFECTS = {
    "attribute": Counter(),
    "global": count_globally,
    "list": lambda: LOG.append(1),
    "tensor": lambda: TALLY.add_(1),
    "array": lambda: SPACE.counts.__iadd__(1),
    "iterator": lambda: next(TICKS),
    "sleep": lambda: time.sleep(0),
    "print": lambda: print(end=""),
    "logging": lambda: logging.debug("called"),
    "random": lambda: random.random(),
    "NumPy's generator": lambda: NOISE.random(),
    "NumPy's global generator": lambda: np.random.rand(),
    "torch's global generator": lambda: torch.rand(()),
    "torch's generator": lambda: torch.rand((), generator=GENERATOR),
}


@pytest.mark.parametrize("effect", EFFECTS.values(), ids=EFFECTS)
def test_a_function_with_effects_is_called_back(effect):
    def fun(x):
        effect()
        return bowl(x.T)

    result = minimize(fun, BOX, batched=True, **QUICK)
    assert (result.info["engine"], result.info["recorded"]) == ("core", False)
    assert result.info["not_recorded"] in " ".join(str(result).split())
    assert result.x.tolist() == pytest.approx([1, -0.5], abs=1e-7)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_what_the_recorder_cannot_see_is_not_frozen():
    traced = torch.jit.trace(lambda x: x - 1, torch.zeros(2, dtype=torch.float64))
    result = minimize(lambda x: traced(x).square().sum(), BOX, **QUICK)
    assert "TorchScript" in result.info["not_recorded"]
    assert result.x.tolist() == pytest.approx([1, 1], abs=1e-7)


@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (lambda x: x.nansum() + bowl(x), "nansum in fun"),
        (lambda x: x[x.sort().indices[0]] + bowl(x), "the indices of sort in fun"),
        (lambda x: (torch.ones(20_000, 2, dtype=x.dtype) @ x).mean() + bowl(x), "tensors so large"),
    ],
)
def test_the_obstacle_is_named_and_compile_true_warns(fun, cause):
    result = minimize(fun, BOX, **QUICK)
    assert cause in result.info["not_recorded"]
    assert result.fun == pytest.approx(minimize(fun, BOX, compile=False, **QUICK).fun, abs=1e-2)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        assert_same(minimize(fun, BOX, compile=True, **QUICK), result)
    assert len(caught) == 1


@pytest.mark.parametrize("pick", [lambda x, k: x[k], lambda x, k: x.select(0, k), lambda x, k: x.narrow(0, k, 1)])
def test_an_index_that_depends_on_x_is_not_frozen(pick):
    result = minimize(lambda x: pick(x, (x[0] > 1.99).long()), [(0, 2), (-2, 2)], x0=[2, 0], gradient="finite", **QUICK)
    assert result.fun == -2


@pytest.mark.parametrize("written", [lambda x, p: (x[0] - p[0]) ** 2, lambda x, p: (x - p[:1]).square().sum()])
def test_a_changed_closure_or_parameter_is_not_frozen(written):
    shift = [0.0]
    for shift[0] in (0.0, 0.5):
        params = torch.tensor([[0.25, 9], [-1.0 - shift[0], 9]], dtype=torch.float64)
        result = minimize(lambda x, p: written(x, p) - 2 * shift[0] * x[0], [(-3, 3)], params=params, runs=3, **QUICK)
        assert result.info["recorded"]
        torch.testing.assert_close(result.x[:, 0], params[:, 0] + shift[0], rtol=0, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_point_that_hugs_a_constraint_passes_the_last_check(dtype):
    """The tape and torch sum in different orders, and `ica` comes within a rounding of the limit."""
    rows = 1e3 * torch.rand(3, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))
    statement = {"ineq": lambda x: rows @ x.exp().log1p() - 3000, "ineq_tol": 0, "dtype": dtype}
    result = minimize(
        lambda x: -x.norm() - x.sin().sum(),
        [(0, 5)] * 3,
        method=Ica(countries=60, empires=3),
        runs=30,
        seed=0,
        **statement,
    )
    assert result.runs.feasible.all()
    assert len(set(result.runs.nfev[1:].tolist())) == 2  # some were moved inside


def test_an_equality_that_float32_barely_resolves_is_called_back():
    result = minimize(get_problem("g05"), dtype="float32", runs=30, seed=0, max_cycles=30)
    assert "rounding of an equality" in result.info["not_recorded"]
    assert result.runs.feasible.all()


@pytest.mark.kernels
@every_method
@pytest.mark.parametrize("name", ["g08", "pressure_vessel"])
def test_threads_batches_and_slices_change_no_bit(method, name, monkeypatch):
    settings = {"method": method, "seed": 3, "max_cycles": 70}
    alone = minimize(get_problem(name), runs=11, threads=1, **settings)
    assert_same(minimize(get_problem(name), runs=11, threads=3, **settings), alone)
    assert_same(minimize(get_problem(name), runs=4, **settings).archive, select(alone.archive, torch.arange(4)))
    monkeypatch.setattr(core_engine, "SLICE", 0.0)
    assert_same(minimize(get_problem(name), runs=11, **settings), alone)


def test_the_threads_are_torchs_unless_given():
    torch.set_num_threads(2)
    try:
        assert [minimize(bowl, BOX, threads=given, **QUICK).info["threads"] for given in (None, 1, 3)] == [2, 1, 3]
    finally:
        torch.set_num_threads(1)


@pytest.mark.kernels
@pytest.mark.parametrize("compiled", ["auto", False])
def test_runs_that_take_different_plans_keep_limits_and_resume(compiled, tmp_path):
    problem, cycles = get_problem("tension_spring"), []
    settings = {"runs": 8, "seed": 0, "compile": compiled}
    first = minimize(
        problem, max_evals=3000, checkpoint=tmp_path / "state", callback=lambda p: cycles.append(p.cycle), **settings
    )
    assert len(set(first.runs.cycles.tolist())) == 2
    assert cycles == list(range(1, int(first.runs.cycles.max()) + 1))
    assert (first.runs.status == Status.MAX_EVALS).all()
    assert (first.runs.nfev + problem.n * first.runs.njev <= 3000).all()
    assert_same(
        minimize(problem, max_evals=5000, checkpoint=tmp_path / "state", **settings),
        minimize(problem, max_evals=5000, **settings),
    )


def test_g02_turns_to_its_countries_early():
    problem = get_problem("g02")
    result = minimize(problem, runs=9, seed=0, target=problem.optimum + 1e-4)
    assert (result.runs.nfev + problem.n * result.runs.njev).median() < 70_000


@every_method
@pytest.mark.parametrize("order", [("auto", False), (False, "auto")], ids=["core first", "tensors first"])
def test_a_checkpoint_moves_between_the_engines(method, order, tmp_path):
    problem, settings = get_problem("g09"), {"method": method, "runs": 2, "seed": 0, "checkpoint": tmp_path / "state"}
    first = minimize(problem, max_cycles=3, compile=order[0], **settings)
    resumed = minimize(problem, max_cycles=4, compile=order[1], **settings)
    assert torch.equal(resumed.history.fun[:, :4], first.history.fun)
    unbroken = minimize(problem, max_cycles=4, compile=order[0], **settings | {"checkpoint": None})
    torch.testing.assert_close(resumed.runs.fun, unbroken.runs.fun, rtol=1e-2, atol=0)


def test_ctrl_c_and_max_time_reach_into_a_long_cycle():
    chain = get_problem("hanging_chain", n=600)
    assert minimize(chain, runs=400, seed=0, max_time=0.5).status == Status.MAX_TIME
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    try:
        result = minimize(
            chain, runs=2, seed=0, max_cycles=10**9, threads=2, callback=lambda p: p.cycle == 1 and timer.start()
        )
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    assert result.status == Status.INTERRUPTED


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A copy of the core, which solves now load."""
    folder = Path(shutil.copytree(library.FOLDER, tmp_path / "core"))
    monkeypatch.setattr(library, "FOLDER", folder)
    return folder


def change_manifest(folder, **entries):
    path = folder / manifest.NAME
    path.write_text(json.dumps(json.loads(path.read_text()) | entries))


def cut_short(folder):
    for path in folder.glob("kernels-*"):
        path.write_bytes(path.read_bytes()[:5000])


def for_another_system(folder):
    (folder / manifest.library_name("baseline")).write_text("no library")
    change_manifest(folder, **manifest.describe(folder, folder, ["baseline"], {}))


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (cut_short, "is damaged"),
        (for_another_system, "for another system"),
        (lambda folder: (folder / manifest.NAME).unlink(), "missing"),
        (lambda folder: (folder / manifest.NAME).write_text("[1"), "damaged"),
        (lambda folder: (folder / "kernels" / "base" / "rng.h").write_text(""), "from other sources"),
        (
            lambda folder: change_manifest(folder, libraries={}, failures={"baseline": "no c++"}),
            r"not built \(no c\+\+\)",
        ),
    ],
)
def test_without_a_sound_core_a_solve_says_why_once_and_goes_on(harm, cause, installed):
    harm(installed)
    with pytest.warns(RuntimeWarning, match=f"tensor engine.*{cause}.*install torchmica again") as caught:
        result = minimize(bowl, BOX, seed=0, max_cycles=3)
    assert (len(caught), result.info["engine"]) == (1, "tensor")
    assert_same(result, minimize(bowl, BOX, seed=0, max_cycles=3, compile=False))


@every_method
def test_the_baseline_build_agrees_with_this_cpus(method, monkeypatch):
    settings = {"method": method, "runs": 3, "seed": 0, "max_cycles": 3}
    widest = minimize(get_problem("g08"), **settings)
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "DEFAULT")
    assert library.load_core().variant == "baseline"
    assert_same(minimize(get_problem("g08"), **settings).runs, widest.runs, rtol=1e-6, atol=1e-9)


@pytest.mark.kernels
def test_an_array_of_the_wrong_size_is_refused():
    arguments = {"gradient": np.zeros(2), "values": np.zeros(0), "hessian": np.zeros(3)}
    with pytest.raises(ValueError, match="hessian has the wrong size"):
        library.load_core().call("solve_qp", library.pack(arguments))
