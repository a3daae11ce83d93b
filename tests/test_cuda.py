"""The core on CUDA. NVIDIA's bindings launch it through tests/cuda_driver.cpp, which `make test` builds."""

import ctypes
import functools
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from helpers import assert_same
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmica
from torchmica import Ica, Mica, MicaSqp, Problem, get_problem, minimize
from torchmica.core import gpu, library, nvrtc
from torchmica.driver import choice, plan
from torchmica.driver.engines.cuda import CudaEngine
from torchmica.driver.plan import with_searches
from torchmica.model.tasks import with_model

STREAM = 0x5EED
emulated = [pytest.mark.kernels, pytest.mark.emulated]
pytestmark = pytest.mark.skipif(torch.cuda.is_available() or sys.platform != "linux", reason="stands in for the driver")


@pytest.fixture(scope="module")
def driver(request):
    if not (folder := request.config.getoption("emulator")):
        pytest.skip("needs --emulator")
    folder = Path(folder).resolve()
    loaded = ctypes.CDLL(str(folder / "libcuda.so.1"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "load_core", functools.cache(lambda: library.Core(folder / "one-lane.so", "one lane")))
        patch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0))
        patch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=STREAM))
        patch.setattr(gpu, "cubin_for", lambda _: b"\x7fELF")
        patch.setattr(gpu, "MOST_BLOCKS", 2)  # so that a block takes several runs
        yield SimpleNamespace(
            launches=ctypes.c_long.in_dll(loaded, "launch_count"), stream=ctypes.c_void_p.in_dll(loaded, "last_stream")
        )


def without_tape(_, probed):
    """As a GPU's task is."""
    return probed._replace(task=with_model(probed.task, tape=None))


def on_cuda(problem, compare=False, **options):
    """The CPU's memory stands in for the GPU's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "is_cuda", lambda _: True)
        patch.setattr(choice, "with_effects", without_tape)
        patch.setattr(choice, "open_gpu", gpu.Gpu)
        if not compare:
            patch.setattr(CudaEngine, "compare_with_cpu", lambda *_: None)
        return minimize(problem, **{"seed": 1, "runs": 3, "device": "cpu", "compile": True} | options)


def on_cpu(problem, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "with_searches", lambda task, may_use_tape: with_searches(task, may_use_tape=False))
        return minimize(problem, **{"seed": 1, "runs": 3} | options)


def bowl(n, ineq=1, eq=0, integers=0, **more):
    statement = {"integrality": [j < integers for j in range(n)]}
    statement |= {"ineq": lambda x, *_: [(x[i % n] + i).sin() - x[0] - 0.5 for i in range(ineq)]} if ineq else {}
    statement |= {"eq": lambda x: [x[-1] - x[i % n] ** 2 / (9 + i) for i in range(eq)]} if eq else {}
    return Problem(lambda x, *p: ((x - 0.3 - sum(p)) ** 2 + (3 * x).cos()).sum(), [(-3, 4)] * n, **statement | more)


SMALL = {"countries": 70, "empires": 35}
CASES = {
    "mica": (get_problem("g07"), {"method": Mica(**SMALL), "max_cycles": 12}),
    "mica's other readings": (
        get_problem("g05"),
        {"method": Mica(**SMALL, reform=True, keep_feasible=True), "max_cycles": 5},
    ),
    "mica by differences": (bowl(3, gradient="finite", x0=[1, 2, 3]), {"method": Mica(**SMALL), "max_cycles": 5}),
    "ica past its history's gaps": (get_problem("g06"), {"method": Ica(countries=9, empires=3), "max_cycles": 125}),
    "the own rule": (get_problem("g06"), {}),
    "a target": (get_problem("g08"), {"target": -0.0958, "runs": 7}),
    "every kind of era": (bowl(2, x0=[[1, 2], [0, 0]]), {"max_cycles": 70, "runs": 2}),
    "a fork": (get_problem("g02"), {"max_cycles": 20}),
    "equalities": (get_problem("g05"), {"max_evals": 2000}),
    "differences": (bowl(3, eq=1, gradient="finite"), {"max_cycles": 12}),
    "no gradient": (bowl(3, gradient="none"), {"max_cycles": 22}),
    "some integers": (bowl(4, integers=2), {"max_cycles": 6}),
    "all integers": (bowl(3, integers=3), {"max_cycles": 3}),
    "a family in float32": (bowl(2, params=torch.tensor([0.0, 1.0])), {"max_cycles": 12, "dtype": "float32"}),
    "unbounded": (Problem(lambda x: x[1] ** 2 - x[0], [(None, None)] * 2), {}),
    "far out, but bounded": (
        Problem(lambda x: (1 + x[0] ** 2) ** -0.05, [(None, None)], x0=[1e11]),
        {"max_cycles": 20},
    ),
    "pieces": (get_problem("g06"), {"max_cycles": 4, "max_memory": 2e6}),
}


def marked(test):
    return functools.reduce(lambda test, mark: mark(test), emulated, test)


@marked
@pytest.mark.parametrize("name", CASES)
def test_shuffled_threads_equal_the_cpu_core(driver, name):
    (problem, options), before = CASES[name], driver.launches.value
    found = on_cuda(problem, **options)
    assert 2 <= driver.launches.value - before <= 3 * (1 + found.runs.cycles.max())
    assert driver.stream.value == STREAM
    assert_same(found, on_cpu(problem, **options))


@marked
@settings(max_examples=12)
@given(st.integers(1, 14), st.integers(0, 50), st.integers(0, 6), st.integers(0, 14), st.booleans(), st.booleans())
def test_scratch_memory_suffices_at_any_shape(driver, n, ineq, eq, integers, by_differences, as_published):
    problem = bowl(n, ineq, eq, integers, gradient="finite" if by_differences else "auto")
    options = {"method": Mica(**SMALL) if as_published else MicaSqp(searches=33), "max_cycles": 1, "runs": 1}
    assert_same(on_cuda(problem, **options), on_cpu(problem, **options))


@marked
def test_a_checkpoint_moves_between_the_cpu_and_cuda(driver, tmp_path):
    problem, path = get_problem("g06"), tmp_path / "state"
    on_cuda(problem, max_cycles=3, checkpoint=path)
    on_cpu(problem, max_cycles=6, checkpoint=path)
    frames = []
    found = on_cuda(problem, max_cycles=12, checkpoint=path, callback=frames.append)
    assert [frame.cycle for frame in frames] == [*range(7, 13)]
    assert_same(found, on_cpu(problem, max_cycles=12))


@marked
def test_a_core_that_agrees_is_taken(driver, monkeypatch):
    monkeypatch.setattr(choice, "load_core", library.load_core)  # whose vectors round differently
    assert on_cuda(get_problem("g07"), compare=True, max_cycles=1).info["engine"] == "core"


@marked
@pytest.mark.parametrize("fault", ["wrong tape", "no compiler", "bad image"])
def test_a_core_that_fails_gives_way_to_the_tensor_engine(driver, monkeypatch, fault):
    def refuse(_):
        raise nvrtc.CudaError("NVRTC is missing")

    def spoil(self, arrays, hold=gpu.Gpu.hold):
        return hold(self, {name: value[:0] if name == "gpu.slopes" else value for name, value in arrays.items()})

    place, patch, cause = {
        "wrong tape": ((gpu.Gpu, "hold"), spoil, "differs from the CPU's after cycle 1"),
        "no compiler": ((gpu, "cubin_for"), refuse, "NVRTC is missing"),
        "bad image": (
            (gpu, "cubin_for"),
            lambda _: b"rubbish",
            "cuModuleLoadData failed with CUDA_ERROR_INVALID_IMAGE",
        ),
    }[fault]
    monkeypatch.setattr(*place, patch)
    monkeypatch.setattr(
        choice.Choice, "engine", lambda self, *_: self.on_cuda or choice.TensorEngine(self.settings, False)
    )
    with pytest.warns(RuntimeWarning, match=f"cannot run on CUDA: .*{cause}"):
        assert on_cuda(get_problem("g06"), compare=True, max_cycles=2).info["engine"] == "tensor"


def test_the_cache_is_by_source_and_architecture_and_mends_itself(tmp_path, monkeypatch):
    built = []
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(nvrtc, "compile_for", lambda name: built.append(name) or nvrtc.Compiled(name.encode(), ""))
    assert [nvrtc.cubin_for(name) for name in ("sm_80", "sm_90", "sm_80")] == [b"sm_80", b"sm_90", b"sm_80"]
    entry = nvrtc.cache_entry("sm_80")
    for damaged in (b"", entry.read_bytes()[:-1], entry.read_bytes()[:-1] + b"1"):
        entry.write_bytes(damaged)
        assert nvrtc.cubin_for("sm_80") == b"sm_80"
    assert built == ["sm_80", "sm_90", "sm_80", "sm_80", "sm_80"]
    (tmp_path / "kernels").mkdir()
    (tmp_path / "kernels" / "lanes.h").write_text("// another source")
    monkeypatch.setattr(nvrtc, "FOLDER", tmp_path)
    assert nvrtc.cache_entry("sm_80") != entry
    monkeypatch.setenv("XDG_CACHE_HOME", str(entry))
    with pytest.warns(RuntimeWarning, match="cannot keep its CUDA kernels"):
        assert nvrtc.cubin_for("sm_80") == b"sm_80"


def test_nvrtc_compiles_the_kernels_and_reports_an_error():
    compiled = nvrtc.compile_for("sm_80", "--Ofast-compile=max")
    assert compiled.cubin.startswith(b"\x7fELF")
    assert set(re.findall(rb"\.text\.(advance_\w+)\0", compiled.cubin)) == {b"advance_imperial", b"advance_mica_sqp"}
    assert compiled.log == ""
    with pytest.raises(nvrtc.CudaError, match=r"could not compile for sm_80.*error"):
        nvrtc.compile_for("sm_80", "--define-macro=Index=?")


@pytest.fixture
def with_a_gpu(monkeypatch):
    """The meta device stands in for it. Gives the devices on which the functions are probed."""
    places, probe = [], choice.Choice.probe

    def watched(self, problem, dtype, device):
        places.append(device.type)
        return probe(self, problem, dtype, torch.device("cpu"))

    monkeypatch.setattr(torchmica.solve, "read_device", lambda _: torch.device("meta"))
    monkeypatch.setattr(choice, "is_cuda", lambda device: device.type == "meta")
    monkeypatch.setattr(choice.Choice, "probe", watched)
    return places


def test_a_small_solve_runs_on_the_cpu_and_comes_back_on_the_gpu(with_a_gpu):
    frames, params = [], torch.tensor([0.0, 1.0], requires_grad=True)
    result = minimize(bowl(2, params=params), runs=30, seed=0, callback=frames.append)
    assert with_a_gpu == ["cpu"]
    assert [result.info[name] for name in ("engine", "computed_on", "device")] == ["core", "cpu", "meta"]
    tensors = [
        result.x,
        result.fun,
        *result.runs,
        *result.history,
        *result.multipliers,
        frames[0].x,
        frames[0].countries,
    ]
    assert all(tensor.is_meta for tensor in tensors)
    assert result.x.requires_grad


def test_functions_that_hold_cpu_tensors_keep_their_results_there(with_a_gpu):
    centre, network = torch.ones(2, dtype=torch.float64), torch.nn.Linear(2, 1)
    for function in (lambda x: (x - centre).square().sum(), lambda x: network(x).square().sum()):
        assert minimize(function, [(0, 2)] * 2, max_cycles=1).x.is_cpu


@pytest.mark.parametrize(
    ("options", "places"),
    [
        ({"method": "mica", "runs": 30}, ["cpu"]),
        ({"method": "mica", "runs": 300}, ["cpu", "meta"]),
        ({"runs": 2000}, ["cpu", "meta"]),
        ({"device": "cuda"}, ["meta"]),
        ({"compile": False}, ["meta"]),
        ({"method": "sres"}, ["meta"]),
    ],
)
def test_large_solves_and_explicit_wishes_go_to_the_gpu(with_a_gpu, options, places):
    minimize(get_problem("g07"), max_cycles=0, **options)
    assert with_a_gpu == places


def test_functions_that_insist_on_the_gpu_get_it(with_a_gpu):
    def function(x):
        assert with_a_gpu[-1] == "meta", "x must be on the GPU"
        return x.square().sum()

    assert minimize(function, [(1, 2)], max_cycles=2).fun == 1
    assert with_a_gpu == ["cpu", "meta"]
