"""Generated tapes, states and files, which the core must refuse or survive. The sanitisers watch these tests."""

import contextlib

import numpy as np
import pytest
import torch
from helpers import recorded_task
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmica import Ica, Mica, MicaSqp, Problem, get_problem, minimize
from torchmica.base.records import select
from torchmica.base.system import storage
from torchmica.core.blas import matrix_product
from torchmica.core.library import Address, load_core, pack
from torchmica.driver.engine import Cycle, Piece
from torchmica.driver.engines.core import CoreEngine
from torchmica.driver.runs.standings import CycleLimits
from torchmica.methods.stepped import staged
from torchmica.tape.nodes import Op

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore")]
REALS = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1e308, -1e308, 5e-324, 1e19, -1.0, 0.5, 17.0]
WHOLE = [-(2**63), -1, 0, 1, 2, 7, 2**31, 2**63 - 1]
METHODS = [MicaSqp(countries=9, searches=3), Mica(countries=9, empires=3), Ica(countries=9, empires=3)]
SEEDS = st.integers(0, 10**6)


def spoil(array, random):
    """Some entries become the worst values of their type."""
    values = {"f": REALS, "i": WHOLE, "b": [False, True]}[array.dtype.kind]
    chosen = random.random(array.shape) < random.choice([0.05, 0.5, 1.0])
    with np.errstate(all="ignore"):
        array[chosen] = random.choice(values, size=chosen.sum()).astype(array.dtype)


@settings(max_examples=300)
@given(SEEDS)
def test_any_tape(seed):
    random, core, handle = np.random.default_rng(seed), load_core(), np.zeros(1, np.uint64)
    size, rows = random.integers(4, 40), random.integers(0, 4)
    nodes = (random.random((size, 4)) * np.arange(size)[:, None]).astype(np.int64)
    nodes[:, 0] = random.choice([op for op in Op if op.operands and op != Op.PICK], size)
    nodes[:4] = [[Op.VARIABLE, 0, 0, 0], [Op.VARIABLE, 1, 0, 0], [Op.CONSTANT, 0, 0, 0], [Op.PARAMETER, 0, 0, 0]]
    tape = {"nodes": nodes, "constants": random.choice(REALS, 1), "outputs": random.integers(0, size, rows)}
    tape["lists"] = random.integers(0, size, 3)
    if seed % 4 == 0 and rows:
        lists = [[Op.DOT, 0, 3, 1], [Op.CONSTANT, 4, 0, 0], [Op.SORTED, 0, 3, 0], [Op.PICK, size + 2, size + 1, 0]]
        tape["nodes"] = np.array([*nodes, *lists, [Op.ADD, size, size + 3, 0]])
        tape["constants"], tape["outputs"][0] = np.r_[random.choice(REALS, 4), seed % 3], size + 4
    sizes = {"n": 2, "n_ineq": seed % 2, "param_count": 1, "positive": random.random(2) < 0.5}
    sizes |= {"differentiate": seed % 5, "may_be_sparse": seed % 7 < 3, "integers": 0} | matrix_product()
    if seed % 3 == 0:
        spoil(tape[random.choice(list(tape))], random)
    with contextlib.suppress(ValueError):
        core.call("compile", pack(tape | sizes | {"handle": handle, "is_sparse": np.zeros(1, bool)}))
    assert handle[0] or seed % 3 == 0 or rows <= seed % 2
    if handle[0]:
        count, own = random.integers(0, 40), pack({"recording": Address(handle[0])})
        x, values = random.choice(REALS, (count, 2)), np.full((count, rows), 12345.0)
        arrays = {"x": x, "params": x[:, :1].copy(), "values": values}
        core.call("evaluate", own, pack(arrays))
        assert (values != 12345.0).all()
        with contextlib.suppress(ValueError):
            core.call("evaluate", own, pack(arrays | {"jacobians": np.zeros((count, rows, 2))}))
        core.call("release", own)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("countries.x", np.int64),
        ("countries.f", ">f8"),
        ("searches.age", np.float64),
        ("key.counter", np.uint64),
        ("roles.idle", np.uint8),
    ],
)
def test_an_array_of_the_right_size_and_the_wrong_dtype_is_refused(name, dtype):
    task = recorded_task(problem(0))
    piece = Piece(METHODS[0], task, torch.arange(1), 0, CycleLimits(-np.inf, True))
    batch = CoreEngine(load_core(), task.model.tape, 1).open(piece).start()
    batch.arrays[name], batch.packed = batch.arrays[name].astype(dtype), None
    with pytest.raises(ValueError, match=f"{name} has the wrong dtype"):
        batch.run([])


def problem(kind):
    statement = [{}, {"integrality": [1, 0, 0]}, {"integrality": 1}, {"gradient": "finite"}, {"gradient": "none"}][kind]
    constraints = {"ineq": lambda x: [x @ x - 3, x[0].log()], "eq": lambda x: x[1] - x[2]}
    return Problem(lambda x: (x.abs() ** 1.5).sum(), [(-2, 2)] * 3, x0=[1, 0, 0], **constraints, **statement)


@settings(max_examples=400)
@given(SEEDS, st.sampled_from(METHODS), st.integers(0, 4), st.booleans())
def test_any_state_task_and_settings(seed, method, kind, spoils_the_task):
    random, core = np.random.default_rng(seed), load_core()
    task, method = recorded_task(problem(kind)), staged(method)
    piece = Piece(
        method, select(task, torch.zeros(2, dtype=torch.long)), torch.arange(2), 0, CycleLimits(-np.inf, True)
    )
    runner = CoreEngine(core, task.model.tape, 1).open(piece)
    batch, arguments = runner.start(), dict(runner.arguments.owners)
    victims = arguments if spoils_the_task else batch.arrays
    for name in random.choice([name for name in victims if name != "recording"], random.integers(1, 5)):
        if isinstance(victims[name], np.ndarray):
            spoil(victims[name], random)
        else:
            victims[name] = float(random.choice([*REALS, 1, 2, 3]))
    runner.arguments = pack(arguments)
    first = random.choice([0, 8, 17, 55])
    with contextlib.suppress(ValueError, MemoryError):
        for cycle in range(first, first + 4):
            batch.advance([Cycle(method.stages(piece.task, cycle), 0, 0, record=-1)])
    assert batch.state().archive.x.shape == (2, 16, 3)


@settings(max_examples=150)
@given(SEEDS, st.sampled_from(METHODS))
def test_any_checkpoint_with_a_true_checksum(tmp_path_factory, seed, method):
    """It is refused in one clear way, or else the answer is still one that the functions have judged."""
    random, path, g06 = np.random.default_rng(seed), tmp_path_factory.mktemp("files") / "state", get_problem("g06")
    arguments = {"method": method, "runs": 2, "seed": 0, "checkpoint": path}
    minimize(g06, max_cycles=2, **arguments)
    tensors, info = storage.read_file(path, "checkpoint")
    name = random.choice(sorted(tensors))
    if seed % 3:
        spoil(tensors[name].numpy(), random)
    else:
        tensors[name] = [tensors[name][:1], tensors[name][..., :1], tensors[name].float(), tensors[name][0]][seed % 4]
    storage.write_file(path, "checkpoint", storage.Contents(tensors, info))
    with contextlib.suppress(ValueError):
        result = minimize(g06, max_cycles=4, **arguments)
        assert not result.success or result.fun == g06.evaluate(result.x)[0].item()
