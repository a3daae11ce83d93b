import gc
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

from torchmica import AskTell, Status, Values, minimize
from torchmica.base import storage
from torchmica.driver.checkpoints.told import KIND

BOX = [(-2, 2)] * 2


def answer(solver):
    x = solver.ask().numpy()
    solver.tell((x**2).sum(1), ineq=1 - x, eq=x[:, 0] - 1.5)
    return x.tolist()


def finish(solver):
    asked = []
    while not solver.done:
        asked += answer(solver)
    return asked


@pytest.mark.parametrize("method", ["mica-sqp", "ica", "sres"])
def test_it_drives_the_same_methods_as_minimize(method):
    settings = {"seed": 1, "method": method, "max_cycles": 4, "x0": [0, 0]}
    solver = AskTell(BOX, **settings)
    asked, result = finish(solver), solver.result()
    expected = minimize(
        lambda x: Values(np.sum(x**2), 1 - x, x[0] - 1.5), BOX, **settings, gradient="finite", on_error="skip"
    )
    assert (result.x.tolist(), result.status) == (expected.x.tolist(), expected.status)
    assert result.nfev == len(asked) == len(set(map(tuple, asked)))


def test_a_budget_and_workers():
    solver, sizes = AskTell(BOX, seed=0, max_evals=100, workers=4), []
    while not solver.done:
        sizes.append(len(answer(solver)))
    assert (sum(sizes), np.median(sizes) >= 4, solver.result().fun) == (100, True, pytest.approx(3.25))
    with pytest.raises(RuntimeError, match="is done"):
        solver.ask()


def test_a_result_on_the_way_changes_nothing():
    solver, asked = AskTell(BOX, seed=0), []
    while not solver.done:
        asked += answer(solver)
        assert (solver.result().status == Status.RUNNING) == (not solver.done)
    assert asked == finish(AskTell(BOX, seed=0))


def test_a_new_process_goes_on_after_any_ask_or_tell(tmp_path):
    def fresh():
        return AskTell(BOX, max_evals=30, checkpoint=tmp_path / "state")

    asked = []
    while not (solver := fresh()).done:
        x = solver.ask().numpy()
        fresh().tell((x**2).sum(1), ineq=1 - x, eq=x[:, 0] - 1.5)
        asked += x.tolist()
    assert asked == finish(AskTell(BOX, max_evals=30, seed=solver.result().seed))


def test_a_checkpoint_is_of_one_solve(tmp_path):
    first, second = (AskTell(BOX, seed=0, checkpoint=tmp_path / "state") for _ in range(2))
    answer(first)
    with pytest.raises(RuntimeError, match="another AskTell"):
        second.ask()
    for other in ({"bounds": [(0, 1)] * 2}, {"seed": 1}, {"maximize": True}, {"method": "ica"}):
        with pytest.raises(ValueError, match=f"has another {next(iter(other))}"):
            AskTell(**{"bounds": BOX, "checkpoint": tmp_path / "state"} | other)


def test_a_solve_that_went_another_way_keeps_its_best_point(tmp_path):
    answer(AskTell(BOX, seed=0, checkpoint=(path := tmp_path / "state")))
    tensors, info = storage.read_file(path, KIND)
    tensors["x"][0], tensors["values"][0] = torch.tensor([1.5, 1.0]), torch.tensor([3.25, -0.5, 0, 0])
    storage.write_file(path, KIND, storage.Contents(tensors, info))
    with pytest.warns(RuntimeWarning, match="went another way"):
        solver = AskTell(BOX, checkpoint=path)
    assert solver.result().fun == 3.25


@pytest.mark.filterwarnings("ignore:the checkpoint's solve went another way")
def test_a_stored_checkpoint_goes_on(tmp_path):
    (path := tmp_path / "state").write_bytes((Path(__file__).parent / "data/asktell-1.safetensors").read_bytes())
    solver = AskTell(BOX, checkpoint=path)
    asked = finish(solver)
    assert (solver.result().seed, solver.result().nfev, solver.result().fun) == (5, 7 + len(asked), pytest.approx(3.25))


def test_a_wrong_tell_changes_nothing():
    solver = AskTell(BOX, seed=0)
    with pytest.raises(RuntimeError, match=r"call ask\(\) first"):
        solver.tell([1.0])
    with pytest.raises(RuntimeError, match="before the first tell"):
        solver.result()
    asked, count = answer(solver), len(solver.ask())
    f, g = np.zeros(count), np.zeros((count, 2))
    for values in [
        (np.zeros(count + 1), g, f),
        (g, g, f),
        (f, f, f),
        (f,),
        (f, g > 0, f),
        (["a"] * count, g, f),
        (None,),
    ]:
        with pytest.raises(ValueError, match="must"):
            solver.tell(*values)
    assert asked + finish(solver) == finish(AskTell(BOX, seed=0))


def test_maximising_with_failures_and_tensors():
    solver = AskTell(BOX, seed=0, maximize=True, integrality=[0, 1])
    while not solver.done:
        solver.tell([point.sum() if point[0] <= 1 else torch.nan for point in solver.ask()])
    assert solver.result().fun == pytest.approx(3, abs=1e-4)


def test_one_that_is_dropped_leaves_no_thread():
    gc.collect()
    before = threading.active_count()
    answer(AskTell(BOX))
    assert threading.active_count() == before
