"""What a GPU needs of a cycle, shown without one; and the same on real devices where they exist."""

import warnings

import pytest
import torch
from helpers import assert_same, make_task, run_cycle, start
from own_methods import Overshooting, Particles, Walk
from torch.utils._python_dispatch import TorchDispatchMode

from torchmica import Ica, Mica, MicaSqp, Problem, Smes, get_problem, load, minimize
from torchmica.base.records import apply, flatten
from torchmica.driver import choice
from torchmica.driver.engines import tensor as tensor_engine
from torchmica.driver.engines.graphs import compiled_call
from torchmica.methods import registry
from torchmica.operators.empires import form_empires

METHODS = {name: kind for name, kind in registry.METHODS.items() if name != "portfolio"}  # it has no tensor form
WAITING = {
    "_local_scalar_dense", "nonzero", "masked_select", "bincount", "repeat_interleave", "one_hot", "lift_fresh",
    "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_lstsq", "prod", "cumprod",
    "index_put", "index_put_", "equal", "is_nonzero", "_unique2",
}  # fmt: skip


class NoWaits(TorchDispatchMode):
    """Rejects what would stall a GPU or not repeat on one, and counts the operations that are not views."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        given = [part if isinstance(part, list | tuple) else [part] for part in (*args, *(kwargs or {}).values())]
        tensors = [leaf for part in given for leaf in part if isinstance(leaf, torch.Tensor)]
        assert name not in WAITING, name
        assert all(tensor.is_meta or tensor.ndim == 0 for tensor in tensors), f"{name} mixes devices"
        assert name != "index" or all(t.dtype != torch.bool and t.ndim for t in tensors[1:]), "index"
        assert not (name.startswith(("scatter_add", "index_add")) and tensors[0].is_floating_point()), name
        assert not (name == "cumsum" and tensors[0].is_floating_point()), name
        assert not (name == "scatter_reduce" and not tensors[0].is_floating_point()), f"MPS lacks {name}"
        self.count += not operation.is_view
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "waiting",
    [
        lambda x: x[x > 0],
        lambda x: x.sum().item(),
        lambda x: torch.linalg.solve(x, x),
        lambda x: x + torch.tensor([1.0]),
    ],
)
def test_the_check_catches_waits(waiting):
    with pytest.raises(AssertionError), NoWaits():
        waiting(torch.ones(2, 2, device="meta"))


def mixed(n):
    statement = {"ineq": lambda x: x @ x - 3, "eq": lambda x: x[0] - x[1], "integrality": [1] + [0] * (n - 1)}
    return Problem(lambda x: x.sin().sum(), [(-2, 2)] * n, **statement)


@pytest.mark.parametrize(
    ("name", "problem"), [*[(name, "g05") for name in METHODS], ("mica-sqp", mixed(9))], ids=[*METHODS, "integers"]
)
def test_a_cycle_never_waits_and_keeps_its_shapes(name, problem, record_property):
    method, task = METHODS[name](), make_task(problem)
    state = run_cycle(method, start(method, task), task, 0)
    state, task = (apply(lambda tensor: tensor.to("meta"), record) for record in (state, task))
    with torch.no_grad(), NoWaits() as mode:
        after = run_cycle(method, state, task, 4)
    record_property("operations", mode.count)
    shapes = [{name: (t.shape, t.dtype) for name, t in flatten(record).items()} for record in (state, after)]
    assert shapes[0] == shapes[1]


def test_the_tensors_that_an_own_method_makes_are_on_the_device():
    class Making(Particles):
        def step(self, swarm, task, key):
            return super().step(swarm._replace(x=swarm.x + torch.zeros(task.n)), task, key)

    task = make_task("g05")
    state, task = (apply(lambda tensor: tensor.to("meta"), record) for record in (start(Making(), task), task))
    with torch.no_grad(), NoWaits():
        assert run_cycle(Making(), state, task, 0).own.x.is_meta


def test_forming_the_empires_repeats_on_a_gpu():
    countries = apply(lambda tensor: tensor.to("meta"), start(Mica(), make_task("g05")).countries)
    with NoWaits():
        assert form_empires(countries, 25, countries.f).owner.shape == countries.f.shape


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Without the core, stages go to `torch.compile`."""
    monkeypatch.setattr(choice, "uses_core", lambda _: False)


@pytest.fixture
def traced(monkeypatch, as_on_a_gpu):
    """Compile with a backend that only collects the graphs, which takes seconds and not minutes."""
    if torch.__version__ < "2.13":
        pytest.skip("torch.compile cannot follow named tuples")
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    compile = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, options=None, **more: compile(f, backend=backend, **more))
    compiled_call.cache_clear()
    torch.compiler.reset()
    yield graphs
    compiled_call.cache_clear()
    torch.compiler.reset()


@pytest.mark.parametrize(
    "method",
    [Mica(countries=30, empires=4), MicaSqp()],
    ids=lambda method: method.name,
)
def test_a_few_graphs_serve_any_seed_limit_or_batch(traced, method):
    problem, settings = get_problem("g08"), {"method": method, "target": -0.0958, "runs": 7}
    compiled = minimize(problem, seed=0, max_cycles=22, compile=True, **settings)
    assert len(set(compiled.runs.cycles.tolist())) > 2
    assert 1 <= (count := len(traced)) <= 3
    minimize(get_problem("g08"), seed=1, max_cycles=25, compile=True, **settings | {"runs": 9})
    assert len(traced) == count
    eager = minimize(problem, seed=0, max_cycles=22, compile=False, **settings)
    assert_same(compiled.runs, eager.runs, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("method", [Walk(), Particles(), Overshooting()], ids=lambda method: method.name)
def test_an_own_method_is_one_graph_and_keeps_its_budget(traced, method):
    settings = {"method": method, "seed": 0, "max_evals": 400}
    compiled, eager = (minimize(get_problem("g08"), runs=5, compile=mode, **settings) for mode in (True, False))
    assert len(traced) == 1
    assert_same(compiled.runs, eager.runs, rtol=1e-6, atol=1e-6)
    for runs in (3, 4, 8, 9, 10):
        minimize(get_problem("g08"), runs=runs, compile=True, **settings)
    assert len(traced) <= 3  # and not one for each size of batch


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_torch_compiles_a_rival():
    problem = Problem(lambda x: x.lgamma().sum(), [(1, 3)] * 2, ineq=lambda x: 3.5 - x.sum())
    settings = {"method": Smes(parents=6, offspring=12), "runs": 2, "seed": 0, "max_cycles": 4}
    compiled, eager = (minimize(problem, compile=mode, **settings) for mode in (True, False))
    assert (compiled.info["engine"], compiled.info["compiled"]) == ("tensor", True)
    assert_same(compiled, eager, rtol=1e-8, atol=1e-10)


def test_without_a_compiler_auto_says_so_once(monkeypatch, traced):
    def broken(*_):
        raise OSError("no C++ compiler")

    monkeypatch.undo()
    monkeypatch.setattr(choice, "uses_core", lambda _: False)
    monkeypatch.setattr(tensor_engine, "COMPILING_PAYS", 0.01)
    compile = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, options=None, **more: compile(f, backend=broken, **more))
    settings = {
        "method": Ica(countries=9, empires=2),
        "seed": 0,
        "max_cycles": 10**7,
        "callback": lambda p: p.cycle == 5,
    }
    with pytest.warns(RuntimeWarning, match="runs eagerly") as caught:
        result = minimize(get_problem("g06"), **settings)
    assert len(caught) == 1
    assert_same(result, minimize(get_problem("g06"), compile=False, **settings))
    with pytest.raises(RuntimeError, match="compile=False"):
        minimize(get_problem("g06"), compile=True, **settings)


@pytest.mark.cuda
@pytest.mark.parametrize("name", METHODS)
def test_cuda_cycle_does_not_synchronise(name):
    method, task = METHODS[name](), make_task("g07", device="cuda")
    state = run_cycle(method, start(method, task), task, 0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Synchronization debug mode")
        torch.cuda.set_sync_debug_mode("error")
    try:
        state = run_cycle(method, state, task, 1)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert state.archive.f.isfinite().all()


@pytest.mark.parametrize("device", [pytest.param(name, marks=getattr(pytest.mark, name)) for name in ("cuda", "mps")])
def test_a_gpu_solves_repeats_and_saves(device, tmp_path):
    problem = get_problem("g07")
    first, second = (minimize(problem, runs=8, seed=0, device=device, max_cycles=60) for _ in range(2))
    assert first.fun == pytest.approx(problem.optimum, rel=1e-3)
    assert_same(first, second)
    first.save(tmp_path / "result")
    assert torch.equal(load(tmp_path / "result").x, first.x.cpu())


@pytest.mark.cuda
@pytest.mark.parametrize("name", ["mica-sqp", "mica", "ica"])
def test_the_core_runs_on_cuda_and_repeats(name):
    settings = {"method": name, "runs": 8, "seed": 0, "device": "cuda", "compile": True, "max_cycles": 60}
    first, second = (minimize(get_problem("g08"), **settings) for _ in range(2))
    assert (first.info["engine"], first.info["computed_on"], first.x.is_cuda) == ("core", "cuda:0", True)
    assert first.fun == pytest.approx(get_problem("g08").optimum, rel=1e-2)
    assert_same(first, second)
