"""Functions that are called back in batches, such as networks and Gaussian processes."""

import dataclasses

import numpy as np
import pytest
import torch
from helpers import assert_same, make_task
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog
from torch import nn

from torchmica import MicaSqp, Problem, minimize
from torchmica.driver import plan
from torchmica.model import derivatives
from torchmica.model.calling.work import work_of
from torchmica.model.probing import fast_paths

N = 6
BOX = [(-1, 1)] * N


def convex_network(dtype=torch.float64):
    """With positive weights after its ReLUs, it is a linear programme. Its middle layer is too large for a tape."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(N, 160), nn.ReLU(), nn.Linear(160, 160, bias=False), nn.Linear(160, 1, bias=False))
    for layer in net[2:]:
        layer.weight.data.abs_()
    return net.to(dtype).eval()


def least_of(net):
    """Subject to sum(x) >= 1."""
    slopes, offsets, middle, last = (part.detach().double().numpy() for part in net.parameters())
    rows = np.block([[slopes, -np.eye(160)], [-np.ones((1, N)), np.zeros((1, 160))]])
    cost = np.append(np.zeros(N), last @ middle)
    return linprog(cost, rows, np.append(-offsets, -1), bounds=BOX + [(0, None)] * 160).fun


def design(net):
    return Problem(lambda x: net(x)[0], BOX, ineq=lambda x: 1 - x.sum())


@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-8), (torch.float32, 1e-5)])
def test_a_relu_network_converges_at_its_kinks_in_its_own_dtype(dtype, accuracy):
    net = convex_network(dtype)
    result = minimize(design(net), seed=0, max_cycles=20)
    assert result.fun == pytest.approx(least_of(net), rel=accuracy)
    assert (result.x.dtype, result.info["recorded"]) == (dtype, False)
    assert "trust region" in result.info["plan"]
    assert 0 < result.info["solver_share"] < 1


def test_the_tensor_engine_follows_the_kinks_too():
    result = minimize(design(net := convex_network()), seed=0, max_cycles=10, compile=False)
    assert result.fun == pytest.approx(least_of(net), rel=1e-5)


def test_a_run_is_the_same_in_any_batch():
    alone, among = (minimize(design(convex_network()), seed=0, max_cycles=1, runs=runs).runs for runs in (1, 3))
    assert torch.allclose(alone.x[0], among.x[0])


def test_a_recording_that_cannot_fit_is_not_tried(monkeypatch):
    monkeypatch.setattr(fast_paths, "record", None)
    assert "so large" in minimize(design(convex_network()), max_cycles=0).info["not_recorded"]


@pytest.mark.parametrize("budget", [150, 700, 2500])
def test_the_counts_are_what_was_evaluated(budget):
    net, seen = convex_network(), {"points": 0, "slopes": 0}

    def fun(x):
        seen["points"] += len(x)
        if x.requires_grad:
            x.register_hook(lambda slopes: seen.update(slopes=seen["slopes"] + len(slopes)))
        return net(x)[:, 0]

    result = minimize(fun, BOX, batched=True, seed=0, max_evals=budget)
    assert (result.nfev, result.njev) == (seen["points"], seen["slopes"])
    assert result.nfev + N * result.njev <= budget


@pytest.mark.parametrize("first_searches", [2, plan.WIDE_START])
def test_a_checkpoint_keeps_its_number_of_searches(first_searches, tmp_path):
    problem, path, method = design(convex_network()), tmp_path / "solve", MicaSqp(searches=first_searches)
    with pytest.MonkeyPatch.context() as patch:  # as a release that never started with more
        patch.setattr(plan, "WIDE_START", first_searches)
        minimize(problem, seed=0, max_cycles=2, checkpoint=path)
        whole = minimize(problem, method=method, seed=0, max_cycles=4)
    resumed = minimize(problem, seed=0, max_cycles=4, checkpoint=path)
    assert_same((resumed.x, resumed.runs.njev), (whole.x, whole.runs.njev))


def test_work_counts_only_what_depends_on_x():
    x, matrix = torch.ones(3, requires_grad=True), torch.ones(50, 3, requires_grad=True)
    assert work_of((matrix.exp() @ x.flip(0)).tanh(), x) == (100, 150, 0)
    assert work_of(matrix.triu() @ x, x).weights == 6


SOLVES = {
    "triangular": lambda root, k: torch.linalg.solve_triangular(root, k[:, None], upper=False),
    "from the right": lambda root, k: torch.linalg.solve_triangular(root, k[None], upper=False, left=False),
    "cholesky": lambda root, k: torch.cholesky_solve(torch.stack([k, k * k], 1), root),
    "a vector": torch.linalg.solve,
    "a batch": lambda root, k: torch.linalg.solve(root, torch.stack([k, k * k])[..., None]),
    "a varying matrix": lambda root, k: torch.linalg.solve(root + k.diag(), torch.linalg.solve(root, k)),
}


@pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
def test_solves_in_a_batch_give_the_numbers_of_plain_calls(solve):
    torch.manual_seed(0)
    seen = torch.rand(200, N, dtype=torch.float64)
    root = torch.linalg.cholesky((-torch.cdist(seen, seen)).exp())

    def fun(x):
        return solve(root, (-(seen - x).square().sum(1)).exp()).square().sum()

    task, x = make_task(Problem(fun, BOX), runs=1), torch.rand(1, 7, N, dtype=torch.float64)
    assert task.model.is_vectorised
    assert task.model.calls[0].work.solved
    values, jacobian = task.model.jacobian(x, None)
    assert torch.allclose(values[0, :, 0], torch.stack([fun(point) for point in x[0]]))
    assert torch.allclose(jacobian[0, :, 0], torch.stack([torch.func.grad(fun)(point) for point in x[0]]))


@pytest.mark.parametrize("entries", [0, 200_000, 10**6])
def test_functions_differentiated_alone_and_in_parts_give_the_whole_jacobian(entries):
    problem = Problem(
        lambda x: x.sin().sum(),
        BOX,
        maximize=True,
        ineq=[lambda x: [x[0] * x[1], 1.0], lambda x: 2.0, lambda x: []],
        constraints=[NonlinearConstraint(lambda x: x[:3] ** 3, -1, [1, 2, -1]), LinearConstraint(np.ones(N), 0, 1)],
    )
    model, x = make_task(problem).model, torch.rand(2, 5, N, dtype=torch.float64)
    expected = derivatives.jacobian(lambda at: model.values(at, None), x, model.rows, functional=False)
    calls = tuple(dataclasses.replace(call, work=call.work._replace(entries=entries)) for call in model.calls)
    assert_same(dataclasses.replace(model, calls=calls).jacobian(x, None), expected, rtol=1e-14, atol=0)


def test_each_instance_of_a_family_gets_its_own_params():
    net, limits = convex_network(), torch.linspace(0.5, 1, 4, dtype=torch.float64)
    result = minimize(lambda x, p: net(x)[0], BOX, ineq=lambda x, p: p - x.sum(), params=limits, seed=0, max_cycles=15)
    assert result.fun[-1].item() == pytest.approx(least_of(net), rel=1e-6)
