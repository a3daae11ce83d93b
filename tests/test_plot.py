import io

import numpy as np
import pytest
from PIL import Image

from torchmica import Mica, Problem, compare, get_problem, minimize, plot

SMALL = Mica(countries=40, empires=4)


def test_the_median_line_is_the_median_run():
    result = minimize(get_problem("g04"), method=Mica(countries=20, empires=3), runs=3, seed=0, max_cycles=5)
    line = plot.convergence(result).axes[0].lines[0]
    assert line.get_ydata()[-1] == pytest.approx(result.runs.fun.median().item() - result.info["optimum"])


@pytest.mark.parametrize("statement", [{"ineq": lambda x: 2 - x[0]}, {"ineq": lambda x: x[0] / 0}, {"maximize": True}])
def test_any_result_and_any_name_can_be_drawn(statement):
    result = minimize(Problem(lambda x: x[0], [(0, 1)], name=r"$\broken{$", **statement), max_cycles=2)
    figure = plot.overview(result)
    figure.savefig(io.BytesIO())
    assert r"$\broken{$" in figure.axes[0].get_title()


def test_empires_still_and_animated(tmp_path):
    problem, frames = get_problem("g24"), []
    minimize(problem, method=Mica(countries=30, empires=3), seed=0, max_cycles=3, callback=frames.append)
    assert (
        plot.empires(problem, frames[0]).axes[0].collections[-2].get_offsets().tolist()
        == frames[0].countries[0].tolist()
    )
    plot.animate_empires(problem, frames).save(tmp_path / "empires.gif", writer="pillow")
    with Image.open(tmp_path / "empires.gif") as picture:
        assert picture.n_frames == 3
    with pytest.raises(ValueError, match="two variables"):
        plot.empires(get_problem("g07"), frames[0])


def medians(axes):
    return [line for line in axes.lines if line.get_drawstyle() == "steps-post"]


def test_methods_are_measured_from_the_optimum_by_evaluations():
    study = compare(["g07", "g05"], ["mica-sqp", SMALL], runs=3, seed=0, max_evals=3000)
    g07, g05 = plot.convergence(study).axes
    default, mica = medians(g07)
    records = study.records()[3:6]
    assert mica.get_ydata()[-1] == pytest.approx(np.median([run["fun"] for run in records]) - 24.30620907)
    assert mica.get_xdata()[-1] == pytest.approx(max(run["evaluations"] for run in records), abs=100)  # less the checks
    assert (default.get_ydata()[-1] < 1e-6, np.isinf(mica.get_ydata()[0])) == (True, True)
    assert default.get_color() == medians(g05)[0].get_color() != mica.get_color()
    assert g07.get_ylabel() == "distance from the optimum"
    assert np.isinf(medians(g05)[1].get_ydata()).all()
    assert g07.figure.legends[0].get_texts()[-1].get_text() == "mostly infeasible"
    assert plot.convergence(study, problem="g05").axes[0].get_title() == "g05"
    with pytest.raises(ValueError, match="problem="):
        plot.convergence(study, axes=g07)


def test_results_on_one_axes_share_a_reference_and_no_colour():
    hill = Problem(lambda x: 5 - (x**2).sum(), [(-9, 9)] * 8, maximize=True)
    poor, good = (minimize(hill, method=method, seed=0, max_cycles=3) for method in ("ica", "mica-sqp"))
    (axes,) = plot.convergence(poor).axes
    plot.convergence(good, axes=axes)
    first, second = axes.lines
    assert first.get_ydata()[-1] == pytest.approx(good.fun - poor.fun)
    assert first.get_color() != second.get_color()
    assert axes.get_ylabel() == "distance from the best\nfound, 5"


@pytest.mark.parametrize("statement", [{}, {"ineq": lambda x: 2 - x[0]}, {"ineq": lambda x: x[0] / 0}])
def test_any_study_and_any_label_can_be_drawn(statement):
    problem, labels = Problem(lambda x: x[0], [(0, 1)], optimum=0, **statement), ["_hidden", r"$\broken{$"]
    study = compare({labels[1]: problem}, dict.fromkeys(labels, SMALL), runs=1, seed=0, max_cycles=1)
    curves, shares = plot.convergence(study), plot.solved_share(study)
    for figure, legend in ((curves, curves.legends[0]), (shares, shares.axes[0].get_legend())):
        figure.savefig(io.BytesIO())
        assert [text.get_text() for text in legend.get_texts()][:2] == labels
    assert ("violation" in curves.axes[0].get_ylabel()) == bool(statement)


def test_the_solved_share_leaves_out_problems_with_no_optimum():
    study = compare(["g06", Problem(lambda x: x[0], [(0, 1)])], "mica-sqp", runs=2, seed=0, max_evals=2000)
    assert plot.solved_share(study).axes[0].lines[0].get_ydata().tolist() == [0, 50, 100, 100]
    rows = [{"method": "a", "evaluations": 90, "per_run": {"solved_at": [20, None]}}]
    assert plot.solved_share(rows).axes[0].lines[0].get_xydata().tolist() == [[10, 0], [20, 50], [90, 50]]
