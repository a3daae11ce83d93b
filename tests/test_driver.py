"""What holds for every method: repeatability, counting, limits, and torch left as found."""

import pytest
import torch
from helpers import assert_same

from torchmica import Ica, Mica, MicaSqp, Status, get_problem, minimize
from torchmica.base.records import select
from torchmica.driver.runs.history import cycle_of, record_of

SMALL = [Mica(countries=30, empires=4), Ica(countries=30, empires=4), MicaSqp()]
every_method = pytest.mark.parametrize("method", SMALL, ids=lambda method: method.name)


@every_method
def test_a_seed_repeats_exactly_and_a_drawn_one_is_recorded(method):
    settings = {"method": method, "runs": 3, "max_cycles": 12}
    first = minimize(get_problem("g09"), **settings)
    assert_same(first, minimize(get_problem("g09"), seed=first.seed, **settings))
    assert not torch.equal(first.runs.x, minimize(get_problem("g09"), seed=first.seed + 1, **settings).runs.x)


@every_method
def test_a_run_is_the_same_in_any_batch_and_any_piece(method):
    settings = {"method": method, "seed": 5, "max_cycles": 12}
    large = minimize(get_problem("g09"), runs=7, **settings)
    for runs in (1, 3):
        small = minimize(get_problem("g09"), runs=runs, **settings)
        assert_same(small.runs, select(large.runs, torch.arange(runs)), rtol=1e-7, atol=1e-7)
    sizes = set()
    memory = 2.5e6 if method.name == "mica-sqp" else 7e4
    pieces = minimize(
        get_problem("g09"), runs=7, max_memory=memory, callback=lambda p: sizes.add(len(p.fun)), **settings
    )
    assert max(sizes) < 7
    assert_same(pieces.runs, large.runs, rtol=1e-7, atol=1e-7)


def test_a_target_stops_runs_one_by_one_and_never_steers():
    problem = get_problem("g08")
    stopped = minimize(problem, runs=6, seed=0, target=problem.optimum + 1e-4)
    free = minimize(problem, runs=6, seed=0, max_cycles=int(stopped.runs.cycles.max()))
    assert len(set(stopped.runs.cycles.tolist())) > 1
    assert stopped.runs.fun.tolist() == pytest.approx(
        free.history.fun[range(6), stopped.runs.cycles].tolist(), rel=1e-9
    )


@pytest.mark.parametrize("method", [*SMALL, "sres", "smes", "saff", "ispaes"], ids=lambda m: getattr(m, "name", m))
@pytest.mark.parametrize(
    "statement", [{}, {"gradient": "finite"}, {"gradient": "none"}, {"integrality": [1, 0]}, {"integrality": [1, 1]}]
)
def test_counters_match_a_function_that_counts(method, statement):
    points = jacobians = 0

    def counting(x):
        nonlocal points, jacobians
        points, jacobians = points + len(x), jacobians + len(x) * x.requires_grad
        return (x - 0.4).square().sum(1)

    result = minimize(counting, [(-3, 3)] * 2, batched=True, method=method, runs=2, seed=0, max_evals=2500, **statement)
    assert (result.nfev, result.njev) == (points, jacobians)
    assert (result.runs.nfev + 2 * result.runs.njev <= 2500).all()
    assert result.status == Status.MAX_EVALS


def test_counters_hold_through_long_eras_and_dropped_runs():
    points = 0

    def counting(x):
        nonlocal points
        points += len(x)
        return ((x - 2).square() - 10 * (19 * (x - 2)).cos()).sum(1)

    result = minimize(counting, [(-5, 4)] * 5, batched=True, runs=2, seed=0, target=-50 + 1e-9, max_cycles=90)
    assert result.runs.cycles.min() < result.runs.cycles.max() > 30
    assert result.nfev == points


@every_method
def test_torch_is_left_as_found(method):
    torch.set_num_threads(2)
    try:
        state = torch.get_rng_state()
        minimize(get_problem("g06"), method=method, max_cycles=2)
        assert torch.equal(state, torch.get_rng_state())
        assert (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()) == (2, torch.float32, True)
    finally:
        torch.set_num_threads(1)


def test_a_run_that_hugs_an_equality_band_passes_the_final_check():
    statement = {"eq": lambda x: x.square().sum() - 1, "eq_tol": 1e-2, "method": Ica(countries=60, empires=3)}
    result = minimize(lambda x: -x.square().sum(), [(0, 1)] * 10, runs=12, seed=0, max_cycles=200, **statement)
    assert result.runs.feasible.all()
    assert result.fun == pytest.approx(-1.01, abs=1e-9)


def test_a_callback_can_stop_the_solve():
    result = minimize(get_problem("g07"), runs=2, seed=0, callback=lambda progress: progress.cycle == 3)
    assert (result.status, result.runs.cycles.tolist()) == (Status.CALLBACK, [3, 3])


def test_the_bar_is_silent_in_a_pipe_unless_asked_for(capfd):
    minimize(get_problem("g06"), runs=2, max_cycles=12)
    assert capfd.readouterr() == ("", "")
    minimize(get_problem("g06"), runs=2, max_cycles=12, progress=True)
    assert "/2 feasible" in capfd.readouterr().err


def test_history_is_bounded_and_ends_at_the_answer():
    recorded = [cycle for cycle in range(10**6 + 1) if record_of(cycle) >= 0]
    assert [record_of(cycle) for cycle in recorded] == list(range(461))
    assert [cycle_of(record) for record in range(461)] == recorded
    result = minimize(get_problem("g08"), method=Ica(countries=8, empires=2), seed=0, max_cycles=123)
    assert result.history.cycles[-4:].tolist() == [100, 110, 120, 123]
    assert result.history.fun[0, -1] == result.fun


@pytest.mark.parametrize(
    "arguments",
    [
        {"bounds": [(0, 1)] * 10**5, "ineq": lambda x: x, "compile": False},
        {"bounds": [(0, 1)], "runs": 10**10},
        {"bounds": [(0, 1)], "method": Mica(countries=10**11)},
        {"bounds": torch.tensor([0.0, 1.0]).expand(10**6, 2)},
    ],
)
def test_what_cannot_fit_is_refused_at_once(arguments):
    with pytest.raises(MemoryError, match=r"GB.*lower"):
        minimize(lambda x: x.sum(), **arguments)


@pytest.mark.parametrize(("n", "budget"), [(1, 51), (4, 76), (12, 106)])
def test_the_least_budgets_of_the_first_release_are_still_enough(n, budget):
    result = minimize(lambda x: (x - 1).square().sum(), [(None, None)] * n, max_evals=budget)
    assert result.success
    assert result.nfev + n * result.njev <= budget
