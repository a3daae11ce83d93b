"""The CPU's compiler, against eager torch."""

import logging
import random
import shutil
import time

import numpy as np
import pytest
import torch
from helpers import assert_same, make_task, run_cycle, start
from hypothesis import given
from hypothesis import strategies as st

from torchmica import Ica, Problem, get_problem, list_problems, minimize
from torchmica.driver import engine
from torchmica.driver.engine import find_kernels
from torchmica.methods.registry import METHODS
from torchmica.native import build, kernel
from torchmica.native.cache import Kernels, kernels_for
from torchmica.native.flow import each, repeat
from torchmica.native.program import UnsupportedError
from torchmica.records import leaves, select

pytestmark = pytest.mark.skipif(not shutil.which("c++"), reason="no C++ compiler")

F = torch.nn.functional
SPECIAL = torch.tensor([0.0, -0.0, 1.0, -1.0, 0.5, 2.5, torch.inf, -torch.inf, torch.nan, 1e-300, 1e9])
MATRIX = torch.linspace(-1, 2, 18, dtype=torch.float64).view(6, 3)
UNARY = (
    "abs acos asin atan ceil cos cosh erf erfc erfinv exp exp2 expm1 floor isfinite isinf isnan log log10 log1p log2 "
    "nan_to_num neg reciprocal relu round rsqrt sgn sigmoid sign sin sinh sqrt square tan tanh trunc"
)
BINARY = "add atan2 div eq ge gt hypot le logical_and lt maximum minimum mul ne pow sub xlogy"


def elementwise(x, y):
    found = [getattr(torch, name)(x) for name in UNARY.split()]
    found += [getattr(torch, name)(x, y) for name in BINARY.split()]
    found += [x**power for power in (0, 1, 2, 3, 7, -1, -2, 0.3)]
    found += [x.clamp(-1, 0.7), x.clamp(min=y), x.nan_to_num(1.0, 1.0, 1.0), 2 - x, 2**x, torch.add(x, y, alpha=3)]
    return (*found, x.float() * 0.1 + y.float(), (x > 0) * 0.3, (x > 0) + (y > 0), torch.where(x > y, 1, -2.5))


def along_axes(x, y):
    grid, whole = x.view(-1, 2, 3), (7 * y.nan_to_num(0.0, 0.0, 0.0).clamp(-9, 9)).long()
    index, finite = whole % 6, x.nan_to_num(0.0, 0.0, 0.0)
    found = [grid.sum(1), grid.mean((1, 2)), grid.prod(2), grid.amax(1), grid.mT.amin(2), x.argmin(1), grid.argmax(1)]
    found += [*x.max(1), *x.sort(stable=True), *x.sort(dim=1, descending=True, stable=True), grid.cumsum(1)]
    found += [(x > 0).any(1), (grid > 0).all(2), (x > 0).sum(1), (x > 0).cumsum(1), x.flip(1), x.roll(2, 1)]
    found += [whole // 4, whole % -5, whole >> 1, whole ^ 5, whole.sign(), whole.argsort(stable=True), finite % 0.7]
    found += [x.gather(1, index), x[:, [4, -1, 0]], MATRIX[index], x.scatter_add(1, index, y), finite // 0.3]
    found += [x.scatter_reduce(1, index, y, "amin"), F.pad(grid, (1, -1, 0, 2), value=3.0), torch.diag_embed(x)]
    return (*found, finite @ MATRIX, grid.mT @ grid, torch.stack([x, y], 2)[:, ::2], x.norm(dim=1), x.repeat(1, 2))


def in_place(x, y):
    z = x.clone()
    before = z * 2
    z[:, 1:4] += y[:, :3]
    z[:, 0] = 5.0
    z.mul_(y).clamp_(min=-1)
    z.masked_fill_(y > 1, 0.1)[:, 5].fill_(0.3)
    z[:, :0] += 1
    blank = torch.zeros_like(x)
    blank[:, ::2] = z[:, 3:]
    return before, z, blank, x


def factors(x, y):
    grid = x.nan_to_num(0.0, 0.0, 0.0).clamp(-3, 3).view(-1, 2, 3)
    root = torch.linalg.cholesky_ex(grid.mT @ grid + torch.eye(3, dtype=x.dtype))[0]
    right = y.nan_to_num(0.0, 0.0, 0.0).clamp(-3, 3).view(-1, 3, 2)
    solve = torch.linalg.solve_triangular
    return root, solve(root, right, upper=False), solve(root.mT, right, upper=True)


KERNELS = Kernels()


@pytest.mark.parametrize("function", [elementwise, along_axes, in_place, factors])
@given(seed=st.integers(0, 10**6), runs=st.integers(1, 21))
def test_operations_agree_with_torch(function, seed, runs):
    generator = torch.Generator().manual_seed(seed)
    plain = torch.randn(2, runs, 6, generator=generator, dtype=torch.float64)
    special = SPECIAL.double()[torch.randint(len(SPECIAL), plain.shape, generator=generator)]
    x, y = torch.where(torch.rand(plain.shape, generator=generator) < 0.2, special, plain)
    for place, pair in enumerate(zip(KERNELS.run(function, x, y), function(x, y), strict=True)):
        torch.testing.assert_close(*pair, rtol=1e-12, atol=1e-14, equal_nan=True, msg=f"output {place}: {pair}")


@pytest.mark.parametrize("compiler", ["c++ -mno-avx512f", "clang++"])
def test_other_compilers_and_widths_agree(compiler, monkeypatch):
    if not shutil.which(compiler.split()[0]) or ("-m" in compiler and not build._tuning()):
        pytest.skip(f"no {compiler}")
    monkeypatch.setenv("CXX", compiler)
    x, y = torch.randn(2, 11, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    for function in (elementwise, along_axes):
        torch.testing.assert_close(Kernels().run(function, x, y), function(x, y), equal_nan=True)


def test_a_loop_runs_until_every_lane_is_done_and_an_inner_kernel_sees_its_own_run():
    def halvings(limit, x):
        def halve(state):
            going = state[0] > limit
            return (torch.where(going, state[0] / 2, state[0]), state[1] + going), going

        return repeat(halve, (x, torch.zeros_like(x)), 6)

    x = torch.arange(1.0, 56.0, dtype=torch.float64).view(11, 5)
    limit = torch.linspace(0.3, 3.1, 11, dtype=torch.float64)[:, None]
    rest, count = Kernels().run(lambda limit, x: each(halvings, limit, x), limit, x)
    assert torch.equal(count, (x / limit).log2().ceil().clamp(0, 6))
    assert torch.equal(rest, x / 2**count)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x + torch.rand(1), "random"),
        (lambda x: x * x.sum().item(), "reads the value"),
        (lambda x: torch.from_numpy(x.numpy() + 1), "out of torch"),
        (lambda x: x[x > 0], "mask"),
        (torch.lgamma, "lgamma"),
        (lambda x: x.view(torch.int64) + 1, "reinterprets"),
        (lambda x: (x[:, :1] * torch.ones(10**6)).sum(1), "large"),
    ],
)
def test_what_a_kernel_would_get_wrong_is_refused(function, cause):
    with pytest.raises(UnsupportedError, match=cause):
        Kernels().run(function, torch.ones(3, 2, dtype=torch.float64))


def test_the_functions_and_jacobians_of_the_built_in_problems():
    tasks = [make_task(name, runs=3) for name in list_problems()[::3]]
    generator = torch.Generator().manual_seed(0)
    points = tuple(task.sample(torch.rand(3, 2, task.n, generator=generator, dtype=torch.float64)) for task in tasks)

    def linearise(*points):
        return tuple(task.functions.jacobian(x, None) for task, x in zip(tasks, points, strict=True))

    with torch.no_grad():
        torch.testing.assert_close(Kernels().run(linearise, *points), linearise(*points), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "problem", "dtype"),
    [
        *[(name, "g05", torch.float64) for name in METHODS],
        ("mica-sqp", "g07", torch.float64),
        ("mica-sqp", "pressure_vessel", torch.float64),
        ("mica", "g04", torch.float32),
    ],
)
def test_a_cycle_of_each_method_agrees(name, problem, dtype):
    method, task, kernels = METHODS[name](), make_task(problem, runs=3, dtype=dtype), Kernels()
    with torch.no_grad():
        state = run_cycle(method, start(method, task), task, 0)
        for stage in method.stages(task, 4 if task.functions.integers else 1):
            native, state = kernels.run(stage.update, state, task), stage.update(state, task)
            # Rounding may settle a near tie the other way, so a few numbers may differ.
            close = [
                torch.isclose(ours.double(), theirs.double(), rtol=1e-4, atol=1e-7, equal_nan=True).double().mean()
                for ours, theirs in zip(leaves(native), leaves(state), strict=True)
                if ours.numel()
            ]
            assert min(close) > 0.9


def test_a_compiled_solve_is_right_repeats_in_any_batch_and_compiles_once(monkeypatch, tmp_path):
    settings = {"seed": 0, "compile": True, "target": get_problem("g06").optimum + 1e-4}
    large = minimize(get_problem("g06"), runs=21, **settings)
    assert large.info["compiled"]
    assert (large.runs.feasible & (large.runs.fun <= settings["target"])).all()

    monkeypatch.setattr(kernel, "trace", None)
    assert_same(minimize(get_problem("g06"), runs=2, **settings).runs, select(large.runs, torch.arange(2)))
    assert_same(minimize(get_problem("g06"), runs=21, threads=2, **settings).runs, large.runs)
    long = {"seed": 1, "compile": True, "runs": 3}
    minimize(get_problem("g06"), max_cycles=13, checkpoint=tmp_path / "solve", **long)
    resumed = minimize(get_problem("g06"), max_cycles=400, checkpoint=tmp_path / "solve", **long)
    assert_same(resumed, minimize(get_problem("g06"), max_cycles=400, **long))


SMALL = {"method": Ica(countries=20, empires=2), "seed": 0, "max_cycles": 60}


def test_a_changed_closure_or_parameter_is_not_frozen():
    centre, shift, corner = torch.zeros(2, dtype=torch.float64), [0.0], MATRIX[:1, 0]

    def fun(x, p):
        return ((x - centre - shift[0] - p) ** 2).sum() + corner

    for number, change in enumerate([lambda: None, lambda: centre.add_(1), lambda: shift.insert(0, 1.0)]):
        change()
        params = torch.tensor([[0.0], [-1.0 - number]], dtype=torch.float64)
        result = minimize(fun, [(-3, 3)] * 2, params=params, compile=True, **SMALL)
        assert result.info["compiled"]
        torch.testing.assert_close(result.x, (number + params).expand(2, 2), rtol=0, atol=0.05)


class Counter:
    calls = 0

    def __call__(self):
        self.calls += 1


LOG, TALLY = [], torch.zeros(())


@pytest.mark.parametrize(
    "effect",
    [
        Counter(),
        lambda: LOG.append(1),
        lambda: TALLY.add_(1),
        lambda: time.sleep(0),
        lambda: print(end=""),
        lambda: logging.debug("called"),
        random.random,
    ],
)
def test_auto_keeps_calling_a_function_with_side_effects(effect):
    def fun(x):
        effect()
        return x.sum()

    assert find_kernels(make_task(Problem(fun, [(0, 1)])), careful=True) is None


def test_noise_from_outside_torch_is_never_frozen():
    noise = np.random.default_rng(0)
    task = make_task(Problem(lambda x: x.sum() + noise.random(), [(0, 1)], gradient="none"))
    assert find_kernels(task, careful=False) is None


def test_auto_compiles_plain_functions_once_it_pays(monkeypatch):
    def rows(x):
        found = []
        for low in range(2):
            found.append(low - x[low])
        return found

    layer = torch.nn.Linear(2, 1).double().eval()
    problems = [*map(get_problem, list_problems()), Problem(lambda x: layer(x).tanh(), [(0, 2)] * 2, ineq=rows)]
    with torch.no_grad():
        assert [problem.name for problem in problems if not find_kernels(make_task(problem), careful=True)] == []
    assert not minimize(problems[-1], **SMALL).info["compiled"]
    monkeypatch.setattr(engine, "KERNELS_WORTH", 0.1)
    first, second = (minimize(problems[-1], **SMALL) for _ in range(2))
    assert first.info["compiled"]
    assert_same(first, second)


def test_a_damaged_or_unwritable_cache_costs_only_time(monkeypatch, tmp_path):
    x = torch.arange(5.0)
    (tmp_path / "file").touch()
    for name in ("file", "first"):
        monkeypatch.setenv("TORCHMICA_CACHE", str(tmp_path / name))
        assert torch.equal(Kernels().run(torch.neg, x), -x)
    (library,) = (tmp_path / "first").iterdir()
    (tmp_path / library.name).write_text("no library")
    monkeypatch.setenv("TORCHMICA_CACHE", str(tmp_path))
    assert torch.equal(Kernels().run(torch.neg, x), -x)
    assert (tmp_path / library.name).stat().st_size == library.stat().st_size


def test_without_a_compiler_auto_stays_eager(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(engine, "KERNELS_WORTH", 0.1)
    kernels_for.cache_clear()
    result = minimize(get_problem("g08"), **SMALL)
    kernels_for.cache_clear()
    assert not result.info["compiled"]
    assert_same(result, minimize(get_problem("g08"), compile=False, **SMALL))
