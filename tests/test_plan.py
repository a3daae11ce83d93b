"""One pure function decides what runs, and the result says what did."""

import numpy as np
import pytest
from helpers import make_task, recorded_task

from torchmica import Mica, MicaSqp, Portfolio, Problem, load, minimize
from torchmica.base.ingredients import IntegerStrategy, LocalSolver
from torchmica.driver.plan import make_plan
from torchmica.driver.settings import Settings

DIVES, NEIGHBOURS, BRANCHING = IntegerStrategy.DIVES, IntegerStrategy.NEIGHBOURS, IntegerStrategy.BRANCHING
NO_INTEGERS = IntegerStrategy.NONE


def bowl(n, integers=0, **more):
    return Problem(lambda x: (x - 1.2).square().sum(), [(-3, 3)] * n, integrality=np.arange(n) < integers, **more)


@pytest.mark.parametrize(
    ("make", "problem", "solver", "integers"),
    [
        (recorded_task, bowl(40), LocalSolver.SQP_AND_INTERIOR_POINT, NO_INTEGERS),
        (recorded_task, bowl(41), LocalSolver.INTERIOR_POINT, NO_INTEGERS),
        (recorded_task, bowl(100, 2), LocalSolver.SQP_AND_INTERIOR_POINT, DIVES | BRANCHING),
        (recorded_task, bowl(101, 2), LocalSolver.INTERIOR_POINT, BRANCHING),
        (recorded_task, bowl(3, 3), LocalSolver.SQP, DIVES | NEIGHBOURS | BRANCHING),
        (recorded_task, bowl(41, 2, gradient="finite"), LocalSolver.SQP, DIVES),
        (recorded_task, bowl(3, 2, gradient="none"), LocalSolver.NONE, NO_INTEGERS),
        (make_task, bowl(250), LocalSolver.TRUST_REGION, NO_INTEGERS),
        (make_task, Problem(sum, [(0, 1)] * 50, ineq=lambda x: x[:41] ** 2 - 0.5), LocalSolver.SQP, NO_INTEGERS),
        (make_task, bowl(251), LocalSolver.AUGMENTED_LAGRANGIAN, NO_INTEGERS),
        (make_task, bowl(251, 1), LocalSolver.SQP, DIVES),
    ],
)
def test_the_ingredients_are_those_of_the_manual(make, problem, solver, integers):
    plan = make_plan(make(problem), Settings(MicaSqp()), "core")
    assert (plan.local_solver, plan.integer_strategy) == (solver, integers)
    assert plan.engine == ("tensor" if solver is LocalSolver.AUGMENTED_LAGRANGIAN else "core")


def test_a_gpu_is_given_nothing_that_only_a_cpu_has():
    plan = make_plan(recorded_task(bowl(4, 2)), Settings(MicaSqp()), "cuda core")
    assert (plan.local_solver, plan.integer_strategy, plan.engine) == (LocalSolver.SQP, DIVES, "cuda core")


def test_the_result_says_what_ran(tmp_path):
    result = minimize(bowl(3, 1), seed=0, max_cycles=2)
    assert result.info["plan"] == (
        "mica-sqp; searches by dense SQP, which an interior-point method finishes; "
        "integers by dives, branch and bound; functions replayed from a tape, with exact derivatives; "
        "the compiled core on cpu"
    )
    assert result.info["plan"] in " ".join(str(result).split())
    result.save(tmp_path / "result")
    assert load(tmp_path / "result").info["plan"] == result.info["plan"]


def test_another_method_is_not_credited_with_the_defaults_parts():
    plan = minimize(bowl(3, 1), method=Mica(), seed=0, max_cycles=1, compile=False).info["plan"]
    assert plan == "mica; functions called in batches, with derivatives by autograd; the tensor engine on cpu"


@pytest.mark.parametrize("change", [{}, {"countries": 21}, {"searches": 3}])
def test_a_changed_setting_keeps_the_method_for_black_boxes(change):
    def black_box(x):
        return np.nansum((x - 1) ** 2)

    options = {"bounds": [(-3, 3)] * 4, "gradient": "finite", "seed": 0}
    result = minimize(black_box, method=MicaSqp(**change), **options)
    assert result.info["plan"].startswith("portfolio; ")
    assert result.nfev == minimize(black_box, method=Portfolio(**change), **options).nfev < 600


def test_a_numpy_formula_resumes_without_its_tape(tmp_path):
    options = {"fun": lambda x: np.sum(np.sin(5 * x) + x**2), "bounds": [(-2, 2)] * 3, "checkpoint": tmp_path / "state"}
    before = minimize(**options, seed=0, max_cycles=2)
    with pytest.warns(UserWarning, match="only the core records"):
        after = minimize(**options, max_cycles=4, compile=False)
    assert after.history.fun[0, :3].tolist() == before.history.fun[0].tolist()
    assert "finite differences" in after.info["plan"]
