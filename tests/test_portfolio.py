"""The method "portfolio": its settings, its stored state, and its CMA-ES beside that of the `cma` package."""

import math
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import assert_same, make_task
from scipy.optimize import NonlinearConstraint

from torchmica import Portfolio, Problem, Status, Values, get_problem, minimize
from torchmica.base.grades import grade
from torchmica.driver.checkpoints import checkpoint
from torchmica.methods.portfolio import stored
from torchmica.methods.portfolio.covariance import Covariance, rates_for
from torchmica.methods.portfolio.run import Run

with warnings.catch_warnings(action="ignore"):
    import cma

BOX = [(-2, 2)] * 3
DATA = Path(__file__).parent / "data"
BLACK_BOX = {"on_error": "skip", "gradient": "finite", "seed": 0}


def waves(x):
    return np.sum((x - 1) ** 2 + 2 - 2 * np.cos(3 * np.pi * (x - 1)))


def constrained(x):
    return Values(waves(x), ineq=x[0] - 0.5, eq=x[1] - x[2] ** 2)


def noting(function, points):
    return lambda x: (points.append(tuple(x.tolist())), function(np.array(x.tolist())))[1]


def test_it_is_what_the_default_runs_on_a_black_box():
    default, named = (minimize(waves, BOX, **BLACK_BOX, method=name) for name in ("mica-sqp", "portfolio"))
    assert_same(default, named)
    assert (default.info["method"]["name"], named.info["method"]["name"]) == ("mica-sqp", "portfolio")


FORMULAS = {
    "torch": (get_problem("g07"), 24.3062),
    "numpy": (Problem(lambda x: np.sum(np.cosh(x - 1)), BOX), 3),
    "a branch": (Problem(lambda x: (x - 1).square().sum() if x[0] > 0 else 5 - x[0], BOX, gradient="autograd"), 0),
    "sparse": (Problem(lambda x: (x - 1).square().sum(), [(-2, 2)] * 50, ineq=lambda x: x[0]), 1),
    "integers": (Problem(lambda x: (x - 0.8).square().sum(), BOX, integrality=[1, 0, 1]), 0.08),
}


@pytest.mark.filterwarnings("ignore:torchmica")
@pytest.mark.parametrize("name", FORMULAS)
def test_it_solves_a_formula_with_its_derivatives_and_resumes(name, tmp_path):
    (problem, optimum), settings = FORMULAS[name], {"method": "portfolio", "seed": 0}
    result = minimize(problem, **settings, max_evals=2500)
    assert (result.success, result.fun) == (True, pytest.approx(optimum, abs=1e-4))
    assert 0 < problem.n * result.njev < result.nfev + problem.n * result.njev <= 2500
    minimize(problem, **settings, max_cycles=2, checkpoint=tmp_path / "state")
    resumed = minimize(problem, **settings, max_cycles=5, checkpoint=tmp_path / "state")
    assert_same(resumed, minimize(problem, **settings, max_cycles=5))


@pytest.mark.filterwarnings("ignore:torchmica")
@pytest.mark.parametrize("budget", range(60, 66))
def test_a_budget_that_ends_at_a_jacobian_ends_the_solve(budget):
    limit = NonlinearConstraint(noting(np.sum, []), -np.inf, 1, jac=lambda x: np.ones((1, 3)))
    settings = {"method": "portfolio", "seed": 0, "max_evals": budget, "max_time": 5}
    result = minimize(lambda x: (x - 1).cosh().sum(), BOX, constraints=limit, **settings)
    assert (result.status, result.njev > 0, result.nfev + 3 * result.njev <= budget) == (Status.MAX_EVALS, True, True)


def test_a_family_of_formulas_is_differentiable():
    params = torch.tensor([[0.5], [3.0]], dtype=torch.float64, requires_grad=True)
    result = minimize(lambda x, p: (x - p).square().sum(), [(-2, 2)], params=params, method="portfolio", seed=0)
    result.x.sum().backward()
    assert (result.x[:, 0].tolist(), params.grad[:, 0].tolist()) == (pytest.approx([0.5, 2]), pytest.approx([1, 0]))


def test_countries_is_the_size_of_the_first_sample():
    for countries, size in ((None, 9), (25, 25), (1, 1)):
        frames = []
        minimize(waves, BOX, **BLACK_BOX, method=Portfolio(countries=countries), max_cycles=1, callback=frames.append)
        assert frames[0].countries.shape == (1, size, 3)


def test_searches_go_on_at_once():
    def usual_batch(method):
        sizes = []
        workers = type("One", (), {"_max_workers": 1, "map": lambda _, f, x: (sizes.append(len(x)), map(f, x))[1]})()
        minimize(waves, BOX, **BLACK_BOX, method=method, max_evals=200, workers=workers)
        return np.quantile(sizes, 0.8, method="nearest")

    assert (usual_batch(Portfolio()), usual_batch(Portfolio(searches=4)) >= 4 * 3) == (3, True)


def test_wrong_settings_are_named():
    for settings in ({"countries": 0}, {"searches": 1.5}):
        with pytest.raises(ValueError, match=f"Portfolio.{next(iter(settings))} must"):
            Portfolio(**settings)
    with pytest.raises(ValueError, match="needs the core"):
        minimize(waves, BOX, **BLACK_BOX, method="portfolio", compile=False)


CASES = {
    "plain": {"fun": waves},
    "no slopes": {"fun": waves, "gradient": "none"},
    "float32": {"fun": constrained, "dtype": "float32"},
    "integers": {"fun": constrained, "integrality": [1, 0, 0], "method": Portfolio(searches=2)},
    "edge": {"fun": lambda x: math.nan if x @ x > 2 else waves(x), "max_evals": 4000},
    "open": {"fun": waves, "bounds": [(None, None)] * 3, "x0": [[0, 0, 0], [3, 3, 3]]},
}


@pytest.mark.parametrize("name", CASES)
def test_the_stored_state_is_all_that_a_step_depends_on(name, monkeypatch):
    """Before each step, each part of the run gets the attributes of a new one, and then the stored state."""
    arguments, begin, step = {"bounds": BOX, **BLACK_BOX, "max_evals": 1200} | CASES[name], Run.__init__, Run._step
    whole, blanks, steps = minimize(**arguments), {}, []

    def begin_and_note(run, *given):
        begin(run, *given)
        blanks.update({part: dict(vars(part)) for part in run._parts().values()})

    def step_from_stored(run):
        state = stored.store([run])
        for part, blank in blanks.items():
            part.__dict__ = dict(blank)
        run.paid.known, run.guesses = {}, {}
        run.sampler.random.random()
        for array in run.searches.pool.state.values():
            array[...] = 1
        stored.load([run], state)
        steps.append(step(run))

    monkeypatch.setattr(Run, "__init__", begin_and_note)
    monkeypatch.setattr(Run, "_step", step_from_stored)
    assert_same(minimize(**arguments), whole)
    assert len(steps) > 50


@pytest.mark.parametrize("name", CASES)
def test_budgets_that_end_within_steps_add_up_to_the_whole_solve(name, tmp_path):
    arguments = {"bounds": BOX, **BLACK_BOX} | CASES[name]
    arguments.pop("max_evals", None)
    for budget in (*range(23, 900, 97), 900):
        resumed = minimize(**arguments, max_evals=budget, checkpoint=tmp_path / "state")
    assert_same(resumed, minimize(**arguments, max_evals=900))


def test_a_resume_takes_no_step_again(tmp_path, monkeypatch):
    steps, step = [], Run._step
    monkeypatch.setattr(Run, "_step", lambda run: (steps.append(1), step(run)))
    minimize(waves, BOX, **BLACK_BOX, max_cycles=12)
    in_one_solve = len(steps)
    for cycles in (10, 12):
        minimize(waves, BOX, **BLACK_BOX, max_cycles=cycles, checkpoint=tmp_path / "state")
    assert len(steps) == 2 * in_one_solve > 0


@pytest.mark.filterwarnings("ignore:torchmica uses finite differences")
@pytest.mark.parametrize("method", ["mica-sqp", "portfolio"])
@pytest.mark.parametrize("file", ["2-frugal", "3-portfolio"])
def test_each_format_resumes_with_every_paid_point(file, method, tmp_path):
    path, points = Path(shutil.copy(DATA / f"checkpoint-{file}.safetensors", tmp_path)), []
    paid = set(map(tuple, checkpoint.read_checkpoint(path, Portfolio()).tensors["cohorts.0.state.paid.x"][0].tolist()))
    bowl = noting(lambda x: float(np.sum((x - 1) ** 2)), points)
    result = minimize(bowl, [(-2, 2)] * 4, method=method, checkpoint=path)
    assert (result.seed, result.status, result.fun < 1e-12) == (5, Status.CONVERGED, True)
    assert len(paid & set(points)) <= 7 < len(paid)  # by which the function is recognised
    # The release of format 2 first tried the function at another point, which still counts.
    assert result.nfev - minimize(bowl, [(-2, 2)] * 4, seed=5).nfev == (file == "2-frugal")


def test_arrays_are_graded_as_tensors_are():
    task, random = make_task("g05", runs=1), np.random.default_rng(0)
    edge = float(task.tolerance[0, 0, -1])
    choices, shares = [0, edge, -edge, 2 * edge, -2 * edge, 3, np.nan, -np.inf], np.array([30, 9, 9, 3, 3, 1, 1, 1])
    values = random.choice(choices, (1, 2000, task.model.rows), p=shares / shares.sum())
    ours = grade(values, task.model.n_ineq, task.tolerance.numpy())
    theirs = task.grade(torch.zeros(1, 2000, task.n), torch.from_numpy(values))
    for name in ("f", "violation", "feasible"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name).numpy())
    assert 0.1 < ours.feasible.mean() < 0.9


def reference(n, size):
    options = {"popsize": size, "seed": 1, "verbose": -9, "CMA_mirrors": 0, "updatecovwait": 0}
    return cma.CMAEvolutionStrategy(np.ones(n), 0.5, options)


SIZES = pytest.mark.parametrize(("n", "size"), [(2, 7), (3, 8), (5, 9), (10, 11), (10, 44), (40, 16)])


@SIZES
def test_the_rates_and_weights_are_those_of_cma(n, size):
    ours, theirs = rates_for(n, size), reference(n, size)
    theirs.tell(x := theirs.ask(), list(range(len(x))))
    given = theirs.sp
    assert ours.weights == pytest.approx(np.array(given.weights), abs=1e-12)
    assert ours[1:5] == pytest.approx((given.weights.mueff, given.c1, given.cmu, given.cc), rel=1e-12)
    # cma caps the rate of the step size's path, and damps a large population more.
    assert min(ours.sigma, 0.5) == pytest.approx(theirs.adapt_sigma.cs, rel=1e-12)
    extra, their_extra = ours.damping - ours.sigma, theirs.adapt_sigma.damps - theirs.adapt_sigma.cs
    assert extra == pytest.approx(their_extra) if size < 4 * n else 1 < extra < their_extra


@SIZES
def test_the_same_samples_give_the_update_of_cma(n, size):
    """Each generation starts from cma's state, and cma is given our two rates for the step size."""
    theirs, ours, rates, stalls = reference(n, size), Covariance.__new__(Covariance), rates_for(n, size), []
    ours.paid, ours.size, ours.scales = SimpleNamespace(task=SimpleNamespace(n=n)), size, np.ones(n)
    (control := theirs.adapt_sigma).initialize(theirs)
    control.cs, control.damps = rates.sigma, rates.damping
    # We take the expected length of a normal vector from its series, and cma from the gamma function.
    series = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
    exact = math.sqrt(2) * math.gamma((n + 1) / 2) / math.gamma(n / 2)
    for generation in range(40):
        x = np.array(theirs.ask())
        f = (x**2 * 10 ** np.linspace(0, 2, n)).sum(1) if generation < 30 else x[:, 0]  # a slope stalls the path
        ours.mean, ours.sigma, ours.covariance = theirs.mean.copy(), theirs.sigma, theirs.sm.C.copy()
        ours.path, ours.sigma_path, before = theirs.pc.copy(), control.ps.copy(), theirs.sm.C.copy()
        ours.axes, ours.lengths, faded = theirs.sm.B.copy(), theirs.sm.D.copy(), (1 - rates.path) * theirs.pc
        ours.adapt((x[f.argsort()] - ours.mean) / ours.sigma, generation)
        theirs.tell(list(x), f.tolist())
        assert ours.mean == pytest.approx(theirs.mean, rel=1e-8)
        assert ours.sigma_path == pytest.approx(control.ps, rel=1e-8)
        shortfall = rates.sigma / rates.damping * np.linalg.norm(control.ps) * (1 / exact - 1 / series)
        assert ours.sigma * math.exp(shortfall) == pytest.approx(theirs.sigma, rel=1e-8)
        # The thresholds for a stall differ a little, and we leave out the variance that (47) gives back after one.
        if (is_stalled := np.array_equal(ours.path, faded)) == (not control.hsig(theirs)):
            stalls.append(is_stalled)
            given_back = is_stalled * rates.rank_one * rates.path * (2 - rates.path) * before
            assert ours.path == pytest.approx(theirs.pc, rel=1e-8)
            assert ours.covariance + given_back == pytest.approx(theirs.sm.C, abs=1e-8 * before.max())
    assert (len(stalls) >= 34, any(stalls), all(stalls)) == (True, True, False)
