import functools

import torch

from torchmica import Problem, get_problem
from torchmica.base.records import flatten, select
from torchmica.base.rng import Key
from torchmica.core.library import load_core
from torchmica.core.recording import Recording
from torchmica.driver.plan import with_searches
from torchmica.methods.stepped import staged
from torchmica.model.probing.probe import Options, probe
from torchmica.model.tasks import task_without_rows
from torchmica.search.solvers.qp import Programme


def make_task(problem, runs=2, dtype=torch.float64, device="cpu"):
    problem = problem if isinstance(problem, Problem) else get_problem(problem)
    return select(
        with_searches(probe(problem, dtype, torch.device(device)).task),
        torch.zeros(runs, dtype=torch.long, device=device),
    )


def recorded_task(problem, dtype=torch.float64):
    probed = probe(problem, dtype, torch.device("cpu"), Options(compile=functools.partial(Recording, load_core())))
    assert probed.not_recorded == "", probed.not_recorded
    return with_searches(probed.task)


def start(method, task, seed=0):
    return staged(method).start(Key.start(seed, torch.arange(len(task.low), device=task.low.device)), task)


def run_cycle(method, state, task, cycle):
    for stage in staged(method).stages(task, cycle):
        state = stage.update(state, task)
    return state


def assert_same(a, b, **tolerance):
    """Two records, or two results, field by field; exactly unless a tolerance is given."""
    if not isinstance(a, tuple):
        for name in ("runs", "history", "archive", "multipliers"):
            assert_same(getattr(a, name), getattr(b, name), **tolerance)
        return
    torch.testing.assert_close(flatten(a), flatten(b), equal_nan=True, **{"rtol": 0, "atol": 0} | tolerance)


def random_programmes(seed, n, m, batch=3):
    torch.manual_seed(seed)
    shapes = [(n, n), (n,), (m, n), (m,), (n,), (n,)]
    root, gradient, rows, values, low, high = (torch.randn(batch, *shape, dtype=torch.float64) for shape in shapes)
    high[:, 0] = low[:, 0] = 0  # held
    hessian = root @ root.mT / n + 0.1 * torch.eye(n)
    return Programme(hessian, gradient, rows, values, -low.abs(), high.abs(), torch.full((batch, 1), 5.0).double())


def compiled(tape, outputs, n):
    """A tape of n free variables, ready to replay."""
    task = task_without_rows(Problem(sum, [(None, None)] * n), torch.float64, torch.device("cpu"))
    return Recording(load_core(), tape, outputs, task)
