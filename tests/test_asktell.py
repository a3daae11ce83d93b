import copy
import multiprocessing
import shutil
import signal
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_same

from torchmica import AskTell, Mica, MicaSqp, Sres, Status, Values, minimize
from torchmica.base.system import storage
from torchmica.driver.checkpoints.ask_tell import KIND
from torchmica.methods.portfolio.run import Run
from torchmica.model.external import KnownValues
from torchmica.optimality.conclusion import Conclusion

BOX = [(-2, 2)] * 2
SMALL = ["portfolio", MicaSqp(countries=9), Mica(countries=12, empires=3), Sres(parents=3, offspring=9)]
each_kind_of_engine = pytest.mark.parametrize("method", SMALL, ids=lambda method: getattr(method, "name", method))


def answer(solver):
    x = solver.ask().numpy()
    solver.tell((x**2).sum(1), ineq=1 - x, eq=x[:, 0] - 1.5)
    return x.tolist()


def finish(solver):
    asked = []
    while not solver.done:
        asked += answer(solver)
    return asked


@pytest.mark.parametrize("method", ["mica-sqp", "portfolio", MicaSqp(countries=9), "mica", "ica", "sres"], ids=str)
def test_it_drives_the_same_methods_as_minimize(method):
    settings = {"seed": 1, "method": method, "max_cycles": 4, "x0": [0, 0]}
    solver = AskTell(BOX, **settings)
    asked, result = finish(solver), solver.result()
    expected = minimize(
        lambda x: Values(np.sum(x**2), 1 - x, x[0] - 1.5), BOX, **settings, gradient="finite", on_error="skip"
    )
    assert (result.x.tolist(), result.status) == (expected.x.tolist(), expected.status)
    assert_same(result.history, expected.history._replace(evaluations=result.history.evaluations))
    assert result.nfev == len(asked) == len(set(map(tuple, asked)))


def test_a_budget_and_workers():
    solver, sizes = AskTell(BOX, seed=0, max_evals=100, workers=4), []
    while not solver.done:
        sizes.append(len(answer(solver)))
    assert (sum(sizes), np.median(sizes) >= 4, solver.result().fun) == (100, True, pytest.approx(3.25))
    with pytest.raises(RuntimeError, match="is done"):
        solver.ask()


@each_kind_of_engine
def test_a_result_on_the_way_has_the_best_point_and_changes_nothing(method):
    settings = {"seed": 0, "method": method, "max_cycles": 4}
    solver, asked = AskTell(BOX, **settings), []
    while not solver.done:
        asked += (x := solver.ask()).tolist()
        solver.tell((x - 1).square().sum(1))
        result = solver.result()
        assert (result.status == Status.RUNNING) == (not solver.done)
        # The other methods leave their differences out.
        assert result.fun == pytest.approx(np.square(np.array(asked) - 1).sum(1).min(), abs=1e-6)
    quiet = AskTell(BOX, **settings)
    while not quiet.done:
        quiet.tell((quiet.ask() - 1).square().sum(1))
    assert_same(solver.result(), quiet.result())


def test_a_result_takes_no_step(monkeypatch):
    steps, step = [], Run._step
    monkeypatch.setattr(Run, "_step", lambda run: (steps.append(1), step(run)))
    solver, rounds = AskTell(BOX, seed=0, max_evals=300), 0
    while not solver.done:
        answer(solver)
        rounds += 1
        solver.result()
    assert rounds <= len(steps) <= 2 * rounds


@each_kind_of_engine
@pytest.mark.parametrize("bounds", [BOX, [(None, None)] * 2], ids=["box", "open"])
def test_a_new_process_goes_on_after_any_ask_or_tell(method, bounds, tmp_path):
    def fresh(**settings):
        return AskTell(bounds, method=method, max_evals=90, **settings or {"checkpoint": tmp_path / "state", "seed": 2})

    asked = []
    while not (solver := fresh()).done:
        x = solver.ask().numpy()
        fresh().tell((x**2).sum(1), ineq=1 - x, eq=x[:, 0] - 1.5)
        asked += x.tolist()
    whole = fresh(seed=2)
    assert asked == finish(whole)
    assert_same(solver.result(), whole.result())


@each_kind_of_engine
def test_a_new_process_does_not_go_through_the_old_points(method, tmp_path, monkeypatch):
    settings = {"method": method, "max_evals": 2000, "checkpoint": tmp_path / "state"}
    solver, asked, looked_up, outputs = AskTell(BOX, seed=0, **settings), [], [], KnownValues.outputs
    while len(asked) < 300:
        asked += answer(solver)
    expected = solver.ask()
    monkeypatch.setattr(KnownValues, "outputs", lambda *given: (looked_up.extend(given[2]), outputs(*given))[1])
    points = AskTell(BOX, **settings).ask()
    assert 0 < len(looked_up) < 200
    assert points.tolist() == expected.tolist()


def test_a_higher_limit_extends_a_solve(tmp_path):
    asked = finish(AskTell(BOX, seed=0, max_evals=40, checkpoint=tmp_path / "state"))
    asked += finish(AskTell(BOX, max_evals=80, checkpoint=tmp_path / "state"))
    assert asked == finish(AskTell(BOX, seed=0, max_evals=80))


def test_ctrl_c_within_a_step_changes_nothing(monkeypatch):
    def interrupt(run):
        run.sampler.random.random()
        raise KeyboardInterrupt

    solver = AskTell(BOX, seed=0, max_evals=60)
    asked = answer(solver) + answer(solver) + answer(solver)
    with monkeypatch.context() as patch:
        patch.setattr(Run, "_step", interrupt)
        with pytest.raises(KeyboardInterrupt):
            solver.ask()
    assert asked + finish(solver) == finish(AskTell(BOX, seed=0, max_evals=60))


def test_ctrl_c_while_the_surrogate_is_solved_reaches_the_caller(monkeypatch):
    solver, check = AskTell(BOX, seed=0, max_evals=60), Conclusion.check
    asked = answer(solver)
    with monkeypatch.context() as patch:
        patch.setattr(Conclusion, "check", lambda own: (signal.raise_signal(signal.SIGINT), check(own)))
        with pytest.raises(KeyboardInterrupt):
            solver.ask()
    assert asked + finish(solver) == finish(AskTell(BOX, seed=0, max_evals=60))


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
    answer(solver)
    assert finish(AskTell(BOX, checkpoint=shutil.copy(path, tmp_path / "copy"))) == finish(solver)


@pytest.mark.filterwarnings("ignore:the checkpoint's solve went another way")
@pytest.mark.parametrize(("version", "known"), [(1, 7), (2, 15)])
def test_each_format_goes_on(version, known, tmp_path):
    path = shutil.copy(Path(__file__).parent / f"data/asktell-{version}.safetensors", tmp_path)
    asked, result = finish(solver := AskTell(BOX, checkpoint=path)), solver.result()
    assert (result.seed, result.nfev, result.fun) == (5, known + len(asked), pytest.approx(3.25))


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


def test_it_starts_no_thread():
    before = set(threading.enumerate())
    answer(solver := AskTell(BOX))
    assert (set(threading.enumerate()) <= before, solver.done) == (True, False)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@each_kind_of_engine
def test_a_forked_child_goes_on(method):
    solver, context = AskTell(BOX, seed=0, method=method, max_evals=100), multiprocessing.get_context("fork")
    answer(solver)
    solver.ask()
    receiver, sender = context.Pipe(duplex=False)
    (child := context.Process(target=lambda: sender.send(finish(solver)), daemon=True)).start()
    try:
        assert receiver.poll(60)
        assert receiver.recv() == finish(solver)
    finally:
        child.kill()
        child.join()


def test_a_deep_copy_is_refused_with_the_way_to_one():
    with pytest.raises(TypeError, match="checkpoint="):
        copy.deepcopy(AskTell([(0, 1)], seed=0))
