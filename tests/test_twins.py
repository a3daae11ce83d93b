"""Each stage of the core against its twin among the tensor operators, on the same state."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import random_programmes, recorded_task
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmica import Ica, Mica, MicaSqp, Problem, Status, get_problem
from torchmica.base.records import flatten, select
from torchmica.base.rng import Key
from torchmica.core.library import load_core, pack
from torchmica.core.state import ROUNDED
from torchmica.driver.engine import Cycle, Piece
from torchmica.driver.engines.core import CoreEngine
from torchmica.driver.plan import with_searches
from torchmica.driver.runs.standings import CycleLimits, horizon, judge
from torchmica.methods.default import local_solvers, searching
from torchmica.methods.stepped import staged
from torchmica.model.probing.probe import probe
from torchmica.model.tasks import with_model
from torchmica.optimality.kkt import kkt_at, kkt_by_core
from torchmica.search import integers
from torchmica.search.solvers import qp, subproblem

pytestmark = pytest.mark.kernels
RUNS = 3
LIMITS = CycleLimits(target=-np.inf, own_rule=True)


def test_the_core_has_the_values_that_python_defines():
    tool = runpy.run_path(str(Path(__file__).parents[1] / "tools" / "write_shared_header.py"))
    assert tool["HEADER"].read_text() == tool["header"](), "run `make header`"


def bumpy(n, low=-2.0, high=2.0, **statement):
    """No two of its values tie, and its constraints are curved."""
    centre = torch.linspace(0.3, 1.1, n, dtype=torch.float64)
    return Problem(
        lambda x: (centre * (x - centre) ** 2).sum() + 0.3 * (3 * x * centre).sin().sum(),
        [(low, high)] * n,
        **{"ineq": lambda x: [(x * x * centre).sum() - 0.4 * n, x[0] - 0.7071 * x[-1] ** 2 - 0.2137]} | statement,
    )


def family():
    params = torch.tensor([[0.1, 1.0], [0.4, 2.0], [-0.3, 0.5]], dtype=torch.float64)
    bounds = torch.tensor([[(-2, 2)] * 2, [(-1, 3)] * 2, [(-4, 1)] * 2])
    return Problem(lambda x, p: ((x - p[0]) ** 4).sum() + x[0], bounds, ineq=lambda x, p: x @ x - p[1], params=params)


PROBLEMS = {
    "one variable": lambda: bumpy(1),
    "inequalities": lambda: bumpy(5),
    "many variables": lambda: bumpy(11),
    "unconstrained": lambda: bumpy(3, ineq=None),
    "equality": lambda: bumpy(4, eq=lambda x: x[0] * x[1] - x[2] - 0.3, eq_tol=1e-3),
    "infeasible": lambda: bumpy(3, ineq=lambda x: [x @ x + 1, 1 - x[0] + x[1] ** 2]),
    "not finite": lambda: bumpy(3, ineq=lambda x: (x[0] + 1).log() - 0.2 - x[1] ** 2),
    "open sides": lambda: bumpy(3, high=None, x0=[[0.5, 0.1, 0.2], [1.0, 0.0, -1.0]]),
    "differences": lambda: bumpy(3, gradient="finite"),
    "no gradient": lambda: bumpy(3, gradient="none"),
    "some integers": lambda: bumpy(4, -6, 6, integrality=[1, 0, 1, 0]),
    "only integers": lambda: bumpy(4, -30, 30, integrality=1),
    "family": family,
}


class Twins:
    """The core on a tape or with callbacks, and the task that the tensor operators get."""

    def __init__(self, method, problem, recorded=True, dtype=torch.float64, seed=0):
        core, task = load_core(), with_searches(probe(problem, dtype, torch.device("cpu")).task)
        self.tape = recorded_task(problem, dtype).model.tape if recorded else None
        self.method, self.task = (method := staged(method)), select(task, torch.arange(RUNS) % len(task.low))
        piece = Piece(method, self.task, torch.arange(RUNS), seed, LIMITS)
        runner = CoreEngine(core, self.tape, 1).open(piece)
        self.log, self.batch = runner.log, runner.start()
        self.expected = method.start(Key.start(seed, torch.arange(RUNS)), self.task)

    def stages(self, cycle):
        """Those that a solve plans. The trees of branch and bound have no twin."""
        stages = self.method.stages(with_searches(with_model(self.task, tape=self.tape)), cycle)
        return [stage for stage in stages if stage.name != "branch"]

    def state(self):
        return select(self.batch.state(), torch.arange(RUNS))

    def run(self, stages, with_twin=True):
        if with_twin:
            self.expected = self.state()
            for stage in stages:
                # Until Newton's method takes a search over, `step_and_finish` is `step`.
                update = searching.sqp_cycle if stage.name == "step_and_finish" else stage.update
                self.expected = update(self.expected, self.task)
        self.log.standings.status.zero_()
        self.batch.advance([Cycle(stages, 0, 0, record=-1)])

    def check(self, tolerance, without=()):
        """Every number, to a share of the largest that its field has in its run."""
        ours, theirs = flatten(self.state()), flatten(self.expected)
        assert list(ours) == list(theirs)
        for name, expected in theirs.items():
            if name.startswith(without):
                continue
            assert (ours[name].dtype, ours[name].shape) == (expected.dtype, expected.shape), name
            if not expected.is_floating_point():
                assert torch.equal(ours[name], expected), name
            elif expected.numel():
                size = expected.nan_to_num(0.0, 0.0, 0.0).abs().flatten(1).amax(1).clamp(min=1e-3)
                size = size.view(-1, *[1] * (expected.ndim - 1))
                torch.testing.assert_close(
                    ours[name] / size,
                    expected / size,
                    rtol=0,
                    atol=tolerance,
                    msg=lambda text, name=name: f"{name}: {text}",
                )


@pytest.fixture(autouse=True)
def without_autograd():
    with torch.no_grad():
        yield


class ExactSolution:
    """The interior-point method's active set, solved again by NumPy. Its own weights only approach an active set."""

    def __init__(self, programme, accuracy):
        self.programme, found = programme, qp.solve_qp(programme, 1e-12)
        self.step, self.multipliers = found.step, found.multipliers
        self.step = self.step + self.correction(programme.values + (programme.rows @ self.step[..., None])[..., 0])

    def correction(self, error):
        moves = []
        for k, step in enumerate(self.step.numpy()):
            hessian, _, rows, values, lower, upper, _ = (part[k].numpy() for part in self.programme)
            active, held = abs(values + rows @ step) < 1e-6, np.minimum(step - lower, upper - step) < 1e-6
            normals = np.r_[rows[active], np.eye(len(step))[held]]
            system = np.block([[hessian, normals.T], [normals, np.zeros((len(normals),) * 2)]])
            right = np.r_[0 * step, -error[k].numpy()[active], np.zeros(held.sum())]
            moves.append(np.linalg.lstsq(system, right, rcond=None)[0][: len(step)])
        return torch.from_numpy(np.array(moves))


@pytest.fixture
def exact_programmes(monkeypatch):
    """The shipped method's correction is good to about 1e-4. This lets a test see much smaller faults elsewhere."""
    monkeypatch.setattr(qp, "ITERATIONS", 60)
    monkeypatch.setattr(subproblem, "solve_qp", ExactSolution)
    monkeypatch.setattr(integers, "solve_qp", ExactSolution)


PUBLISHED = {
    "mica": Mica(countries=37, empires=5),
    "kept feasible": Mica(countries=37, empires=5, keep_feasible=True, reform=True),
    "collapsing": Mica(countries=9, empires=6),
    "ica": Ica(countries=37, empires=5),
}


@pytest.mark.parametrize("recorded", [True, False], ids=["tape", "callback"])
@pytest.mark.parametrize("method", PUBLISHED)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_published_methods(problem, method, recorded):
    twins = Twins(PUBLISHED[method], PROBLEMS[problem](), recorded)
    twins.check(1e-12)
    for cycle in range(2):
        twins.run(twins.stages(cycle))
        twins.check(1e-5 if problem == "differences" else 1e-8)


@pytest.mark.usefixtures("exact_programmes")
@pytest.mark.parametrize("recorded", [True, False], ids=["tape", "callback"])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_default_method_with_exact_programmes(problem, recorded):
    twins = Twins(MicaSqp(searches=5), PROBLEMS[problem](), recorded)
    twins.check(1e-12)
    for cycle in range(3):
        for stage in twins.stages(cycle):
            twins.run([stage])
            twins.check(1e-5)


@pytest.mark.usefixtures("exact_programmes")
@pytest.mark.parametrize("problem", [*list(PROBLEMS)[: list(PROBLEMS).index("differences")], "family"])
def test_the_trust_region(problem):
    """It serves only continuous variables and autograd."""
    twins = Twins(MicaSqp(searches=5), PROBLEMS[problem](), recorded=False)
    twins.run([local_solvers.trust_region(twins.task, 5)])
    twins.check(1e-4)


@pytest.mark.parametrize("problem", [name for name in PROBLEMS if "integers" not in name])
def test_the_default_method_as_shipped(problem):
    """The archive is left out, as a point within the programmes' accuracy of a constraint may rank either way."""
    twins = Twins(MicaSqp(searches=5), PROBLEMS[problem]())
    for cycle in range(3):
        for stage in twins.stages(cycle):
            twins.run([stage])
            twins.check(2e-3, without="archive.")


@pytest.mark.parametrize("problem", ["some integers", "only integers"])
def test_the_integer_moves_as_shipped(problem):
    """The shipped dives are rough, so a few may round to another whole number."""
    twins = Twins(MicaSqp(), PROBLEMS[problem]())
    for stage in twins.stages(0):
        twins.run([stage])
        differs = (twins.state().searches.x != twins.expected.searches.x) & twins.task.is_integer
        assert differs.any(-1).double().mean() < 0.05


def finished_by_newton(problem, ages):
    """One step from searches of these `ages`. Returns those that differ from the SQP's, and the state."""
    twins = Twins(MicaSqp(searches=len(ages)), problem)
    twins.run(twins.stages(0), with_twin=False)
    step = twins.stages(1)[-1]
    assert step.name == "step_and_finish"
    twins.batch.arrays["searches.age"][:] = ages
    twins.run([step])
    state = twins.state()
    return (state.searches.x - twins.expected.searches.x).abs().amax(-1) > 2e-3, state


def test_newton_takes_over_a_slow_search_and_no_other():
    valley = Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [(-5, 5)] * 2)
    moved, state = finished_by_newton(valley, ages=[3, 24, 25, 26])  # slow is 20, and 3 more for each variable
    assert moved.tolist() == state.roles.idle.tolist() == [[False, False, True, False]] * RUNS
    np.testing.assert_allclose(state.searches.x[:, 2], 1, atol=1e-6)
    np.testing.assert_allclose(state.archive.x[:, 0], 1, atol=1e-6)


def test_newton_takes_over_at_every_fourth_step_where_there_are_kinks():
    kinked = Problem(lambda x: (x[0] - 0.3).abs() + 3 * (x[0] + x[1]).abs() + (x[2] - x[0]).abs(), [(-5, 5)] * 3)
    moved, state = finished_by_newton(kinked, ages=[1, 2, 3, 7])
    assert moved.tolist() == [[False, False, True, True]] * RUNS
    np.testing.assert_allclose(state.searches.x[moved], [[0.3, -0.3, 0.3]] * 2 * RUNS, atol=1e-8)


@pytest.mark.parametrize("problem", ["inequalities", "equality", "some integers", "no gradient"])
def test_the_changes_of_era(problem):
    """The core runs on alone between them."""
    twins, changes = Twins(MicaSqp(), PROBLEMS[problem]()), 0
    for cycle in range(110):
        stages = twins.stages(cycle)
        first = list(itertools.takewhile(lambda stage: not stage.keeps_shapes, stages))
        if first:
            twins.run(first)
            twins.check(1e-12)
        twins.run(stages[len(first) :], with_twin=False)
        changes += bool(first)
    assert changes >= 3


@pytest.mark.usefixtures("exact_programmes")
@pytest.mark.parametrize("problem", ["inequalities", "equality", "infeasible", "some integers"])
def test_the_review_and_the_own_rule_as_searches_end(problem):
    """Near its end a search turns on rounding. Here searches end early, by age, and start again."""
    twins, verdicts = Twins(MicaSqp(searches=3), PROBLEMS[problem]()), set()
    for cycle in range(4):
        twins.batch.arrays["searches.age"][:, cycle % 3] = 1000
        twins.batch.arrays["evidence.tried"][:] = [[0], [31], [600]]
        twins.batch.arrays["evidence.hits"][:] = [[0], [31], [8 * (cycle % 2)]]
        twins.batch.arrays["evidence.eras_without_gain"][:] = cycle + 1
        for stage in twins.stages(4 * cycle + 20)[-2:]:
            twins.run([stage])
            twins.check(1e-5)
        state = twins.state()
        expected = judge(twins.task, state.archive, twins.method.stopped_runs(state, twins.task), -np.inf, None)
        assert torch.equal(twins.log.standings.status, expected)
        verdicts |= set(expected.tolist())
    assert 0 in verdicts


@pytest.mark.parametrize(
    ("problem", "tried", "hits", "eras", "stops"),
    [
        ("infeasible", 512, 0, 1, True),
        ("infeasible", 511, 0, 1, False),
        ("infeasible", 512, 0, 0, False),
        ("infeasible", 64, 32, 0, True),
        ("infeasible", 65, 32, 0, False),
        ("unconstrained", 0, 0, 4, True),
        ("unconstrained", 0, 0, 3, False),
    ],
)
def test_both_give_up_at_the_same_evidence(problem, tried, hits, eras, stops):
    twins = Twins(MicaSqp(), PROBLEMS[problem]())
    for name, value in {"tried": tried, "hits": hits, "eras_without_gain": eras, "claimed": True}.items():
        twins.batch.arrays[f"evidence.{name}"][:] = value
    twins.batch.arrays["roles.leading"][:] = False
    twins.run([])
    assert twins.method.stopped_runs(twins.state(), twins.task).tolist() == [stops] * RUNS
    assert (twins.log.standings.status == Status.CONVERGED).tolist() == [stops] * RUNS


def one_step(problem, **fields):
    """The core's state after one SQP step from these `fields`, once it has agreed with its twin."""
    twins = Twins(MicaSqp(searches=3), problem, recorded=False)
    for name, value in fields.items():
        twins.batch.arrays[f"roles.{name}" if name == "leading" else f"searches.{name}"][:] = value
    twins.run(twins.stages(0)[-1:])
    twins.check(1e-4, without="archive.")
    return twins.state()


def with_a_root(sign):
    return Problem(lambda x: sign * x[0].sqrt() + (x[1] - 1) ** 2, [(0, 4)] * 2)


def test_a_variable_stays_on_a_bound_that_f_rises_from_with_infinite_slope():
    searches = one_step(with_a_root(1), x=[0, 3], previous=[2, 2]).searches
    assert (searches.x[..., 0] == 0).all()
    assert (searches.x[..., 1] < 2.9).all()


def test_a_search_with_no_finite_gradient_edges_back_and_then_avoids_bounds():
    searches = one_step(with_a_root(-1), x=[0, 3], previous=[2, 2]).searches
    np.testing.assert_allclose(searches.x.flatten(0, 1), [[0.002, 2.999]] * 3 * RUNS)
    assert searches.avoids_bounds.all()
    searches = one_step(Problem(lambda x: x[0], [(0, 4)]), x=0.1, reach=4, avoids_bounds=[True, False, True]).searches
    np.testing.assert_allclose(searches.x[..., 0], [[0.001, 0, 0.001]] * RUNS)


def test_a_leading_search_lives_five_times_as_long():
    """Any other ends after 40 iterations, and 4 more for each variable. These start far from the best point."""
    problem = Problem(lambda x: (x**4).sum(), [(-9, 9)] * 2, x0=[0, 0])
    state = one_step(problem, x=[8, 7], age=[48, 239, 240], leading=[False, True, True])
    assert state.roles.idle.tolist() == [[True, False, True]] * RUNS


@pytest.mark.parametrize(
    "method",
    [Mica(countries=21, empires=3, keep_feasible=True), Ica(countries=21, empires=3), MicaSqp()],
    ids=lambda m: m.name,
)
def test_float32(method):
    problem = Problem(
        lambda x: (x - 0.3).square().sum() + x[0] * x[1], [(-2, 2)] * 3, ineq=lambda x: 1 - x.square().sum()
    )
    twins = Twins(method, problem, dtype=torch.float32)
    twins.check(1e-5)
    twins.run(twins.stages(0))
    twins.check(1e-3)
    for name, array in twins.batch.arrays.items():  # so that a checkpoint loses nothing
        assert not name.startswith(ROUNDED) or (array.astype(np.float32) == array).all(), name


@given(st.integers(0, 10**6), st.booleans())
def test_runs_that_have_escaped(seed, equality):
    statement = {"eq": lambda x: x[0] - x[1]} if equality else {}
    twins = Twins(Ica(countries=4, empires=1), Problem(lambda x: x[0], [(0, None), (-3e13, None)], **statement))
    random, arrays = np.random.default_rng(seed), twins.batch.arrays
    arrays["archive.x"][:] = 10 ** random.choice(
        [0, 14, 16, 17.0], arrays["archive.x"].shape, p=[0.85, 0.05, 0.05, 0.05]
    )
    arrays["archive.f"][:] = -(10 ** random.choice([0, 200, 300.0], (RUNS, 1)))
    arrays["archive.infeasibility"][:] = random.choice([0, 0, 1], (RUNS, 1))
    arrays["archive.violation"][:] = 10 ** random.choice([0, 12.0], arrays["archive.violation"].shape)
    twins.log.standings.status.zero_()
    twins.batch.run_and_judge([Cycle([], 0, 0, record=-1)])
    assert torch.equal(
        twins.log.standings.status, judge(twins.task, twins.state().archive, None, -np.inf, horizon(twins.task))
    )


def by_active_sets(programme, k):
    given = {name: part[k].numpy().copy() for name, part in programme._asdict().items()}
    found = {"step": np.zeros_like(given["lower"]), "multipliers": np.zeros_like(given["values"])}
    load_core().call("solve_qp", pack(given | found | {"penalty": given["penalty"].item()}))
    return found["step"], found["multipliers"]


def objective(programme, k, step):
    hessian, gradient, rows, values, _, _, penalty = (part[k].numpy() for part in programme)
    return gradient @ step + step @ hessian @ step / 2 + penalty[0] * np.maximum(values + rows @ step, 0).sum()


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 5, 13]), st.sampled_from([0, 1, 4, 30, 300]))
def test_the_two_methods_for_programmes_agree(seed, n, m):
    programme = random_programmes(seed, n, m)
    programme = programme._replace(upper=programme.upper + 0.1)
    expected = qp.solve_qp(programme, 1e-12)
    for k in range(3):
        step, multipliers = by_active_sets(programme, k)
        np.testing.assert_allclose(step, expected.step[k], atol=1e-5)
        np.testing.assert_allclose(multipliers, expected.multipliers[k], atol=1e-3)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([2, 6, 15]), st.sampled_from([0.0, 1e-14, 1e-7, 1e9]))
def test_active_sets_on_flat_and_degenerate_programmes(seed, n, curvature):
    """Each row stands twice and once reversed, so it is a repeated equality."""
    programme = random_programmes(seed, n, n // 2 + 1)
    rows, values = (torch.cat([part, part, -part], dim=1) for part in (programme.rows, 0.1 * programme.values))
    programme = programme._replace(
        hessian=curvature * programme.hessian, rows=rows, values=values, upper=programme.upper + 0.1
    )
    expected = qp.solve_qp(programme, 1e-11)
    for k in range(3):
        step = by_active_sets(programme, k)[0]
        assert objective(programme, k, step) <= objective(programme, k, expected.step[k].numpy()) + 1e-9


@pytest.mark.parametrize("spoilt", [np.nan, np.inf, -1e9])
def test_a_programme_that_cannot_be_solved_gets_no_step(spoilt):
    programme = random_programmes(0, 4, 3)
    programme.hessian[0, 1, 1] = spoilt
    assert not by_active_sets(programme._replace(upper=programme.upper + 0.1), 0)[0].any()


@pytest.mark.parametrize("name", ["g04", "g05", "g07", "g10", "g14", "g19", "pressure_vessel", "hanging_chain"])
@pytest.mark.parametrize("shift", [0.0, 1e-3])
def test_the_multipliers(name, shift):
    problem = get_problem(name)
    task = recorded_task(problem)
    x = task.confine(problem.solution[None, None] * (1 + shift))
    ours, theirs = kkt_by_core(task, x[0].numpy()), kkt_at(task, x).on_host()
    np.testing.assert_array_equal(ours.active, theirs.active)
    np.testing.assert_allclose(ours.multipliers, theirs.multipliers, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(ours.residual, theirs.residual, rtol=1e-5, atol=1e-9)


def test_multipliers_that_are_not_unique_still_meet_the_conditions():
    """At g01's optimum, 16 sides hold 13 variables."""
    problem = get_problem("g01")
    task, x = recorded_task(problem), problem.solution[None]
    jacobian = task.linearise(x[None], torch.ones_like(x[None]))[1][0, 0].numpy()
    normals = np.r_[jacobian[1:], -np.eye(13), np.eye(13)]
    for kkt in (kkt_by_core(task, x.numpy()), kkt_at(task, x[None]).on_host()):
        assert (kkt.multipliers >= 0).all()
        assert not kkt.multipliers[~kkt.active].any()
        np.testing.assert_allclose(jacobian[0] + kkt.multipliers[0] @ normals, 0, atol=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_equalitys_multiplier_has_either_sign(sign):
    task = recorded_task(Problem(lambda x: x @ x, [(-4, 4)] * 2, eq=lambda x: sign * (x.sum() - 2)))
    x = torch.ones(1, 1, 2, dtype=torch.float64)
    for kkt in (kkt_by_core(task, x[0].numpy()), kkt_at(task, x).on_host()):
        np.testing.assert_allclose(kkt.multipliers, [[-2 * sign, 0, 0, 0, 0]], atol=1e-12)
