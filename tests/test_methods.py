"""Methods of one's own, and subclasses that replace an operator."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_same
from own_methods import Bursts, Overshooting, Particles, Walk
from scipy import stats

import torchmica
from torchmica import AskTell, Ica, Method, Mica, MicaSqp, Problem, Sres, Status, get_problem, minimize, operators
from torchmica.methods import imperial, mica, registry

DATA = Path(__file__).parent / "data"
OWN = [Walk(), Particles(), Bursts(), Overshooting()]
every_method = pytest.mark.parametrize("method", OWN, ids=lambda method: method.name)
both_engines = pytest.mark.parametrize("compiled", ["auto", False])


def solve(method, problem="g06", **settings):
    problem = get_problem(problem) if isinstance(problem, str) else problem
    return minimize(problem, method=method, **{"seed": 0, "max_cycles": 4, "runs": 3} | settings)


def with_step(step, init=Walk.init):
    return type("Mine", (Walk,), {"step": step, "init": init})()


class Simulator:
    def __init__(self):
        self.seen = []

    def __call__(self, x):
        self.seen.append((np.array(x).tobytes(), float(np.sum((np.asarray(x) - 0.3) ** 2))))
        return self.seen[-1][1]


def black_box(simulator, **more):
    return Problem(simulator, [(-1, 1)] * 2, gradient="none", **more)


def test_every_built_in_method_is_one():
    assert all(issubclass(kind, Method) for kind in registry.METHODS.values())


@every_method
@both_engines
def test_a_run_is_the_same_in_any_batch_and_in_pieces(method, compiled):
    cycles = 12 if compiled else 2  # torch rounds by the size of a batch, and a line search magnifies that
    alone, many = (solve(method, "g07", runs=runs, max_cycles=cycles, compile=compiled) for runs in (1, 5))
    assert alone.runs.x[0].tolist() == pytest.approx(many.runs.x[0].tolist(), rel=1e-9)
    assert len(set(many.runs.fun.tolist())) == 5
    each = 8 * method.footprint(torchmica.model.tasks.task_without_rows(get_problem("g07"), torch.float64, "cpu"))
    pieces = solve(method, "g07", runs=5, max_cycles=cycles, compile=compiled, max_memory=4 * each)
    assert_same(pieces.runs, many.runs, rtol=1e-9)


@pytest.mark.kernels
@every_method
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_core_helps_to_the_numbers_that_torch_gets_alone(method, dtype):
    problem = Problem(
        lambda x: (x - 0.4).square().sum(),
        [(-3, 3), (0, 5), (-1, None)],
        ineq=lambda x: 1 - x.sum(),
        integrality=[0, 1, 0],
    )
    helped, alone = (solve(method, problem, compile=mode, dtype=dtype, max_cycles=3) for mode in ("auto", False))
    assert (helped.info["recorded"], alone.info["recorded"]) == (True, False)
    assert "helped by the compiled core" in helped.info["plan"]
    torch.testing.assert_close(
        helped.history.fun, alone.history.fun, rtol=1e-3 if dtype == torch.float32 else 1e-9, atol=0
    )
    assert helped.runs.nfev[1] == alone.runs.nfev[1]


def test_threads_change_nothing():
    assert_same(*(solve(Walk(size=5000), "g07", runs=4, threads=threads) for threads in (1, 2)))


@every_method
@pytest.mark.parametrize("budget", [61, 100, 117])
def test_the_count_is_the_calls_and_the_answer_is_their_best(method, budget):
    result = solve(method, black_box(simulator := Simulator()), runs=1, max_cycles=None, max_evals=budget)
    assert budget - 23 < len(simulator.seen) == result.nfev <= budget
    assert result.status == Status.MAX_EVALS
    assert result.fun == pytest.approx(min(value for _, value in simulator.seen[1:]))


def test_a_budget_is_kept_within_a_block_of_cycles():
    for budget in range(200, 230, 3):
        result = solve(Bursts(), max_cycles=None, max_evals=budget)
        cycles, spent = int(result.runs.cycles[1]), int(result.runs.nfev[1])
        assert spent - 3 * cycles - 20 * (cycles // 3) - 1 in (0, 3)  # and 1 is the check of its answer
        assert result.runs.nfev.max() <= budget
        assert result.history.evaluations[1, -1] == spent - 1


def test_a_first_sample_that_does_not_fit_is_refused_before_it_is_paid_for():
    with pytest.raises(ValueError, match=r"max_evals=40 is too small for walk's init.* 50 evaluations"):
        solve(Walk(size=50), black_box(simulator := Simulator()), max_evals=40)
    assert len(simulator.seen) < 10


@every_method
@both_engines
def test_a_checkpoint_resumes_exactly(method, compiled, tmp_path):
    settings = {"target": -6000, "compile": compiled, "runs": 6}
    solve(method, max_cycles=13, checkpoint=tmp_path / "state", **settings)
    resumed = solve(method, max_cycles=31, checkpoint=tmp_path / "state", **settings)
    assert_same(resumed, solve(method, max_cycles=31, **settings))


@pytest.mark.parametrize("method", [Walk(), Particles(), Overshooting()], ids=lambda method: method.name)
def test_a_larger_budget_goes_on_exactly(method, tmp_path):
    solve(method, max_cycles=None, max_evals=500, checkpoint=tmp_path / "state")
    resumed = solve(method, max_cycles=None, max_evals=1500, checkpoint=tmp_path / "state")
    assert_same(resumed, solve(method, max_cycles=None, max_evals=1500))


def test_no_call_is_lost_to_an_error_within_a_step(tmp_path):
    class Failing(Simulator):
        def __call__(self, x):
            if len(self.seen) == 40:
                raise OSError("no licence")
            return super().__call__(x)

    settings = {"runs": 1, "max_cycles": 9}
    with pytest.raises(OSError, match="no licence"):
        solve(Particles(), black_box(first := Failing()), checkpoint=tmp_path / "state", **settings)
    resumed = solve(Particles(), black_box(second := Simulator()), checkpoint=tmp_path / "state", **settings)
    assert resumed.fun == solve(Particles(), black_box(whole := Simulator()), **settings).fun
    assert len(first.seen) + len(second.seen) < len(whole.seen) + 20


def test_a_checkpoint_of_other_settings_or_of_another_state_is_refused(tmp_path):
    solve(Particles(), checkpoint=tmp_path / "a")
    with pytest.raises(ValueError, match="another method"):
        solve(Particles(squash=torch.sin), checkpoint=tmp_path / "a")
    solve(with_step(Walk.step), checkpoint=tmp_path / "b")
    with pytest.raises(ValueError, match="its state has other parts or shapes"):
        solve(with_step(Walk.step, lambda self, task, key: (Walk.init(self, task, key),)), checkpoint=tmp_path / "b")


def test_the_sample_file_of_an_own_method_resumes(tmp_path):
    path = shutil.copy(DATA / "checkpoint-3-own.safetensors", tmp_path)
    assert_same(
        solve(Particles(), max_cycles=6, checkpoint=path), solve(Particles(), max_cycles=6), rtol=1e-9, atol=1e-9
    )


@pytest.mark.parametrize(
    ("file", "base", "settings"),
    [("1-mica", Mica, {"countries": 12, "empires": 3}), ("1-sres", Sres, {"parents": 3, "offspring": 9})],
)
def test_a_released_file_of_a_subclass_had_the_name_of_its_base(file, base, settings, tmp_path):
    found = []
    for kind in (base, type("Mine", (base,), {})):
        path = shutil.copy(DATA / f"checkpoint-{file}.safetensors", tmp_path)
        found += [
            minimize(get_problem("g06"), method=kind(**settings), max_cycles=last, checkpoint=path) for last in (5, 6)
        ]
    assert_same(found[1], found[3])


@every_method
def test_families_starting_points_open_sides_and_maximising(method):
    centres = torch.tensor([[300.0], [-2.0]], dtype=torch.float64)
    problem = Problem(lambda x, p: -(x - p).square().sum(), [(None, None)], params=centres, x0=[300.0], maximize=True)
    result = solve(method, problem, max_cycles=60)
    assert result.runs.fun[0].tolist() == [0, 0, 0]
    assert -25 < result.fun[1] <= 0


def test_numpy_is_recorded_and_workers_are_used():
    assert solve(Walk(), Problem(lambda x: np.sum(np.sin(x)), [(-3, 3)] * 2)).info["recorded"]
    sizes = []

    def mapping(function, points):
        sizes.append(len(points := list(points)))
        return map(function, points)

    solve(Walk(), black_box(Simulator()), workers=mapping, max_cycles=2)
    assert sizes.count(21) == 3


@pytest.mark.parametrize("method", [Particles(), Overshooting()], ids=lambda method: method.name)
def test_ask_and_tell(method, tmp_path):
    def opened():
        return AskTell([(-1, 1)] * 2, method=method, seed=0, max_cycles=3, gradient="none", checkpoint=tmp_path / "a")

    while not (solver := opened()).done:
        solver.tell(((solver.ask() - 0.3) ** 2).sum(1))
    assert solver.result().fun == pytest.approx(solve(method, black_box(Simulator()), runs=1, max_cycles=3).fun)


def test_its_own_rule_its_default_cycles_and_what_a_callback_sees():
    class Stopping(Walk):
        def converged(self, points, task):
            return task.best.f[:, 0] < 1e-3

        def default_cycles(self, task):
            return 40

    problem, frames = Problem(lambda x: x.square().sum(), [(-1, 1)] * 3), []
    result = solve(Stopping, problem, max_cycles=None, runs=20, callback=frames.append)
    assert torch.equal(result.runs.status == Status.CONVERGED, result.runs.fun < 1e-3)
    assert result.runs.cycles.min() < result.runs.cycles.max() == 40
    assert (frames[0].countries.shape, frames[0].imperialist) == ((20, 7, 3), None)
    assert_same(result, solve(Stopping, problem, max_cycles=None, runs=20))
    solve(Bursts(), callback=frames.append)
    assert frames[-1].countries.shape == (3, 1, 2)


@both_engines
def test_draws_are_new_at_each_call_and_uncorrelated(compiled):
    seen = []

    def step(self, points, task, key):
        seen.extend(
            [key.uniform(2000), key.uniform(2000), stats.norm.cdf(key.normal(2000)), task.sample(key, 2000)[..., 0]]
        )
        seen.append(task.sample(key, 2000)[..., 0])
        assert key.integers(3, 99).unique().tolist() == [0, 1, 2]
        return Walk.step(self, points, task, key)

    solve(with_step(step), Problem(lambda x: x[0], [(0, 1)]), compile=compiled)
    draws = np.concatenate(seen)
    assert abs(np.corrcoef(draws) - np.eye(len(draws))).max() < 0.1
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3


@both_engines
@pytest.mark.parametrize("gradient", ["auto", "finite"])
def test_the_excess_and_the_jacobian(compiled, gradient):
    def step(self, points, task, key):
        (found, excess), (a, b) = task.measure(points.x), points.x.unbind(-1)
        assert_same(found, points)
        torch.testing.assert_close(excess, torch.stack([(a * b).clamp(min=0), (a - b).abs()], -1), atol=2e-4, rtol=0)
        slopes = torch.stack([2 * a, 2 * b, b, a, a * 0 + 1, a * 0 - 1], -1).unflatten(-1, (3, 2))
        torch.testing.assert_close(task.jacobian(points.x), slopes, atol=1e-6, rtol=0)
        return points

    statement = {"ineq": lambda x: x[0] * x[1], "eq": lambda x: x[0] - x[1], "gradient": gradient}
    runs = solve(with_step(step), Problem(lambda x: x @ x, [(-1, 1)] * 2, **statement), compile=compiled).runs
    assert runs.nfev[1] + 2 * runs.njev[1] == 7 + 4 * (7 + 7 * 3) + 1


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (
            lambda self, points, task, key: task.evaluate(points.x[0]),
            r"here \[3, points, 2\], but got \[7, 2\]: the run axis",
        ),
        (lambda self, points, task, key: task.evaluate(points), "pass their .x"),
        (
            lambda self, points, task, key: points.f[0],
            "Mine.step returned state with shape .7., which lacks the run axis",
        ),
        (lambda self, points, task, key: points.join(points), r"shape of state.x, from \[3, 7, 2\] to \[3, 14, 2\]"),
        (lambda self, points, task, key: points.x, "changed the parts of the state"),
        (lambda self, points, task, key: None, "Mine.step returned None"),
        (lambda self, points, task, key: {"t": 1}, r"int as state\['t'\].*torch.full"),
        (
            lambda self, points, task, key: points.where(points.feasible[..., None], points),
            r"mask of shape \[runs, points\]",
        ),
        (lambda self, points, task, key: key.uniform((7, 2)), "whole numbers"),
        (lambda self, points, task, key: points, "has evaluated no point in 1000 cycles"),
        (lambda self, points, task: points, r"Mine.step must be a function of \(self, state, task, key\)"),
        (lambda self, points, task, key: key.integers(0, 5), r"takes \(high, \*shape\)"),
        (lambda self, points, task, key: key.uniform(-1, 1), "a shape, not limits"),
        (lambda self, points, task, key: points.take(points.f.argmin(1)), r"index of shape \[runs, k\]"),
        (Method.step, "Mine has no step"),
    ],
)
def test_a_mistake_is_named(step, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(with_step(step), max_cycles=None, max_evals=1000)


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (Mica, {"assimilate": lambda self, world, task, key: world.countries.x[0]}, "must return the countries' x"),
        (Mica, {"compete": lambda self, world, task, key: world}, "must return Empires"),
        (
            Mica,
            {"exchange": lambda self, world: world.empires},
            r"exchange must be a function of \(self, world, task, key\)",
        ),
        (Mica, {"default_cycles": 5}, "default_cycles must be a function"),
        (MicaSqp, {"assimilate": Overshooting.assimilate}, "would never be called"),
    ],
)
def test_a_mistake_in_a_subclass_is_named(base, members, message):
    with pytest.raises(TypeError, match=message):
        solve(type("Mine", (base,), members)())


def test_what_would_go_unnoticed_gets_a_warning():
    class Counting(Particles):
        def step(self, swarm, task, key):
            self.schedule = (0.9 * self.schedule[0], 1.4)
            return super().step(swarm, task, key)

    with pytest.warns(UserWarning, match="Counting.step changes self.schedule"):
        solve(Counting())
    with pytest.warns(UserWarning, match="Mine.step draws from a global generator"):
        solve(with_step(lambda self, points, task, key: task.evaluate(torch.rand_like(points.x))))
    with pytest.warns(UserWarning, match="Mine.assimilation is never called; did you mean assimilate"):
        solve(type("Mine", (Mica,), {"assimilation": Overshooting.assimilate})())


@pytest.mark.parametrize("base", [Mica, Ica, MicaSqp])
def test_an_empty_subclass_runs_in_the_core_under_its_own_name(base):
    mine, usual = solve(type("Mine", (base,), {})()), solve(base())
    assert_same(mine, usual)
    assert (mine.info["engine"], mine.info["method"]["name"], mine.info["plan"][:5]) == ("core", "Mine", "Mine;")


@pytest.mark.kernels
@pytest.mark.parametrize("name", ["init", "step", *imperial.OPERATORS])
@pytest.mark.parametrize(
    "usual",
    [
        Mica(countries=21, empires=4),
        Mica(countries=21, empires=4, reform=True, keep_feasible=True),
        Ica(countries=21, empires=4),
    ],
    ids=["mica", "variant", "ica"],
)
@pytest.mark.parametrize(
    "problem", ["g07", Problem(lambda x: x.nansum() + x @ x, [(-1, 1)] * 3)], ids=["tape", "callback"]
)
def test_the_operators_that_are_not_replaced_stay_in_the_core(name, usual, problem, monkeypatch):
    base = type(usual)
    for module in (imperial, mica, torchmica.methods.ica):
        for torch_form in set(vars(module)) & {
            "assimilate",
            "assimilate_originally",
            "exchange",
            "local_search",
            "compete",
        }:
            monkeypatch.setattr(module, torch_form, None)
    mine = type("Mine", (base,), {name: lambda self, *given: getattr(base, name)(self, *given)})(**vars(usual))
    found, expected = solve(mine, problem), solve(usual, problem)
    assert f"{base.name} with its own {name};" in found.info["plan"]
    assert_same(found.runs, expected.runs, rtol=1e-9, atol=1e-9)


@both_engines
def test_the_original_assimilation_leaves_the_bounds_to_its_caller(compiled):
    class Looking(Ica):
        def assimilate(self, world, task, key):
            x = super().assimilate(world, task, key)
            assert (x < task.low).any()
            return x

    solve(Looking(), Problem(lambda x: x.sum(), [(0, 1)] * 2), compile=compiled)


@both_engines
@pytest.mark.parametrize("n", [3, 60])
def test_the_public_operators_make_a_mica(compiled, n):
    @dataclasses.dataclass(frozen=True)
    class ByHand(Method):
        def init(self, task, key):
            countries = task.evaluate(task.sample(key, 20))
            return operators.World(countries, operators.form_empires(countries, 4, key.uniform(20)))

        def step(self, world, task, key):
            draws = operators.Draws.make(key, world.countries.x)
            countries = task.evaluate(operators.assimilate(*world, task.best, draws, 0.75, 0.45))
            empires = operators.exchange(countries, world.empires)
            countries = operators.local_search(task, countries, empires, key.uniform(4))
            return operators.World(countries, operators.compete(countries, empires, key.uniform(5), 0.1))

    problem = Problem(lambda x: (x - 0.3).square().sum(), [(-1, 1)] * n)
    found, usual = (solve(method, problem, compile=compiled) for method in (ByHand(), Mica(countries=20, empires=4)))
    assert found.runs.fun.max() < 1e-8
    assert torch.equal(found.runs.nfev, usual.runs.nfev)


def test_any_settings_can_be_saved(tmp_path):
    result = solve(Particles(schedule=np.array([0.7, 1.4]), squash={"a": (lambda x: x, object(), np.inf, Walk())}))
    described = ["<lambda>", "object", "inf", {"name": "walk", "size": 7}]
    assert result.info["method"] == {"name": "Particles", "schedule": [0.7, 1.4], "squash": {"a": described}}
    result.save(tmp_path / "result")
    assert torchmica.load(tmp_path / "result").info["method"] == json.loads(json.dumps(result.info["method"]))


def test_a_study_of_own_methods_resumes(tmp_path):
    studies = [torchmica.compare("g06", OWN, 3, seed=0, max_evals=300, checkpoint=tmp_path / "study") for _ in range(2)]
    assert studies[0].methods == ["walk", "Particles", "Bursts", "Overshooting"]
    assert studies[0].summary() == studies[1].summary()


@both_engines
def test_nan_is_not_taken_for_an_optimum_at_zero(compiled):
    def step(self, points, task, key):
        assert task.jacobian(points.x * torch.nan).isnan().all()
        return task.evaluate(points.x + torch.tensor([0.0] * 6 + [torch.nan])[:, None])

    with pytest.warns(RuntimeWarning, match="points with NaN"):
        result = solve(with_step(step), Problem(lambda x: x @ x, [(-1, 1)] * 2), compile=compiled)
    assert result.fun > 1e-4


def test_a_setting_that_is_ignored_gets_a_warning():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Small(Mica):
        countries = 50

    with pytest.warns(UserWarning, match=r"Small\.countries is ignored; a setting needs both a type"):
        solve(Small())
    with pytest.warns(UserWarning, match=r"Mine\.countries is ignored"):
        solve(type("Mine", (Mica,), {"countries": 50, "__annotations__": {"countries": int}})())


def test_state_on_self_is_noticed_from_init_and_in_place_but_a_log_is_not():
    class Keeping(Particles):
        def init(self, task, key):
            self.span = task.high - task.low
            return super().init(task, key)

        def step(self, swarm, task, key):
            self.squash["sigma"] *= 0.5
            self.schedule.append(0)
            return Particles().step(swarm, task, key)

    with pytest.warns(UserWarning, match="changes self") as caught:
        solve(Keeping(schedule=[], squash={"sigma": torch.ones(1)}))
    assert [str(each.message).split(",")[0][8:] for each in caught] == [
        "init changes self.span",
        "step changes self.squash",
    ]


def scaled_by(factor):
    return lambda x: factor * x


class Reaching(Mica):
    def __init__(self, reach):
        super().__init__(countries=12, empires=3)
        self.reach = reach


class Config:
    def __init__(self, size):
        self.size = size


@pytest.mark.parametrize("setting", [float, scaled_by, Config, lambda size: eval(f"lambda x: x * {size}")])
def test_a_setting_of_any_kind_tells_two_methods_apart(setting):
    assert Reaching(setting(2)).describe() == Reaching(setting(2)).describe() != Reaching(setting(3)).describe()


@pytest.mark.parametrize(
    "source",
    [
        "class Mine(Walk):\n @torch.no_grad()\n def step(self, *given): return abs(SIZE) and Walk().step(*given)",
        "class Mine(Walk):\n @property\n def rate(self): return SIZE",
        "class Mine(Walk):\n rates = {'a': torch.tensor([SIZE])}",
        "def rate(): return SIZE\nclass Mine(Walk):\n def rates(self): return [rate() for _ in 'ab']",
        "def make(k):\n class Mine(Walk):\n  def rates(self): return k\n return Mine\nMine = make(SIZE)",
    ],
)
def test_a_study_runs_an_edited_method_again(source, tmp_path):
    def study(size):
        exec(source.replace("SIZE", size), names := {"Walk": Walk, "torch": torch, "__name__": "mine"})
        return torchmica.compare("g06", names["Mine"], 2, seed=0, max_evals=200, checkpoint=tmp_path / "study")

    assert study("2").summary() == study("2").summary()
    with pytest.warns(UserWarning, match="runs Mine again"):
        study("3")
