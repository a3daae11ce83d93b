import csv
import itertools
import json
import math
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from torchmica import Ica, Mica, Problem, compare, get_problem, minimize
from torchmica.base.system import storage
from torchmica.report.text import distinct_labels
from torchmica.studies.ranking import Score, friedman, rank_tests
from torchmica.studies.sample import Sample

DATA = Path(__file__).parent / "data"
SMALL, OTHER = Mica(countries=40, empires=4), Ica(countries=30, empires=3)
QUICK = {"runs": 4, "seed": 1, "max_evals": 1500}
NAMES = ["_a $x$ 5% #1 & {b}", "[c] | ~^\\ <i>`d`", "=cmd()", "*ε é ß 中\x1b[31m\n"]


class Renamed(Mica):
    name = "renamed"


def bowl(centre=0.3, **statement):
    return Problem(lambda x: ((x - centre) ** 2).sum(), [(0, 1)] * 2, **statement)


def counting(calls, at=lambda count: None):
    """A black box that notes its calls, and does `at` with their number."""

    def fun(x):
        calls.append(1)
        at(len(calls))
        return float(np.sum((np.asarray(x) - 0.3) ** 2))

    return Problem(fun, [(0, 1)] * 2, name="box", gradient="none")


def feasible_scores(**values):
    return {method: [Score(False, value) for value in each] for method, each in values.items()}


def test_a_study_holds_what_minimize_finds_at_one_budget():
    study = compare(["g06", get_problem("g08")], ["mica-sqp", SMALL], **QUICK)
    alone = minimize(get_problem("g06"), method=SMALL, **QUICK)
    records, row = study.records(), study.summary()["rows"][1]
    assert [(each["problem"], each["method"], each["run"]) for each in records] == list(
        itertools.product(["g06", "g08"], ["mica-sqp", "mica"], range(4))
    )
    assert [each["fun"] for each in records[4:8]] == alone.runs.fun.tolist()
    assert all(1000 < each["evaluations"] == each["nfev"] + 2 * each["njev"] <= 1500 for each in records)
    assert all(each["optimal"] and each["solved_at"] < each["evaluations"] for each in records[:4])
    f = alone.runs.fun[alone.runs.feasible]
    expected = [f.min(), f.mean(), f.max(), f.std()]
    assert [row[name] for name in ("best", "mean", "worst", "deviation")] == pytest.approx(list(map(float, expected)))
    assert all(text in str(study) for text in ("1,500 evaluations", "Holm", "Friedman", "8/8 in"))


def test_the_budget_is_common_unless_it_is_waived():
    assert compare("g08", OTHER, runs=1).settings["max_evals"] == 100_000
    assert compare("g08", OTHER, runs=1, max_cycles=2).settings["max_evals"] is None
    assert "no common budget" in str(compare("g08", "mica-sqp", runs=1, seed=0, max_evals=None))


def test_labels_tell_namesakes_apart():
    methods = [SMALL, Mica(countries=30, empires=4), Renamed, OTHER, OTHER]
    study = compare([bowl(), bowl(0.5)], methods, runs=1, max_cycles=1)
    assert study.problems == ["problem 1", "problem 2"]
    assert study.methods == ["mica(countries=40)", "mica(countries=30)", "renamed", "ica #1", "ica #2"]
    assert len(study.records()) == 10
    assert distinct_labels([{"name": name} for name in ("a", "a #1", "a")]) == ["a #2", "a #1", "a #3"]


def test_maximising_mirrors_minimising():
    hill = Problem(lambda x: 7 - (x**2).sum(), [(-9, 9)] * 6, maximize=True, optimum=7)
    pit = Problem(lambda x: (x**2).sum() - 7, [(-9, 9)] * 6, optimum=-7)
    summary = compare([hill, pit], [OTHER, "mica-sqp"], runs=8, seed=0, max_evals=400).summary()
    up, down = summary["rows"][0], summary["rows"][2]
    assert up["worst"] < up["mean"] < up["best"] < 7
    assert [up[name] for name in ("best", "mean", "worst")] == [-down[name] for name in ("best", "mean", "worst")]
    assert [row["successful"] for row in summary["rows"]] == [0, 8, 0, 8]
    assert [test["verdict"] for test in summary["rank_tests"]] == ["better", "better"]
    assert summary["friedman"]["mean_ranks"] == {"ica": 2, "mica-sqp": 1}


def test_with_no_optimum_no_run_is_called_optimal():
    study = compare(bowl(), "mica-sqp", runs=1, seed=0, max_evals=300)
    summary = study.summary()
    assert (summary["rows"][0]["successful"], summary["rows"][0]["deviation"]) == (None, None)
    assert (study.records()[0]["optimal"], summary["rank_tests"], summary["friedman"]) == (None, [], None)
    assert "No optimum is known for problem 1" in str(study)


def test_success_tol():
    problem = bowl(optimum=-0.01)
    counts = [compare(problem, SMALL, success_tol=tol, **QUICK).summary()["rows"][0]["successful"] for tol in (0, 0.1)]
    assert counts == [0, 4]


def test_infeasible_and_undefined_runs_have_no_statistics(tmp_path):
    nowhere = Problem(lambda x: (x[0] - 2).sqrt(), [(0, 1)], optimum=0)
    study = compare([bowl(ineq=lambda x: 2 - x[0], optimum=5), nowhere], [SMALL, OTHER], **QUICK)
    study.export(tmp_path / "study.json")
    stored = json.loads((tmp_path / "study.json").read_text(), parse_constant=pytest.fail)
    assert {(row["feasible"], row["successful"], row["best"], row["mean"]) for row in stored["rows"]} == {
        (0, 0, None, None)
    }
    assert (stored["rank_tests"][1]["p"], stored["records"][-1]["fun"]) == (1, None)


def test_a_point_within_only_the_looser_tolerance_is_not_yet_a_solution():
    sample = Sample.of(minimize(bowl(eq=lambda x: x[0] - x[1], eq_tol=1e-4, optimum=0), seed=0, max_cycles=3))
    fun, violation = torch.tensor([[-5.0, -1.0, 2.0, 0.0]]), torch.tensor([[1.0, 1e-5, 0.0, 0.0]])
    sample = sample._replace(history=sample.history._replace(fun=fun, violation=violation))
    assert sample.cost_history().tolist() == [[math.inf, math.inf, 2, 0]]
    assert sample.solved_at(1e-4) == [sample.history.evaluations[0, 3]]


def test_mann_whitney_and_holm():
    values = {"a": [1, 2, 3, 4, 5, 6], "b": [7, 8, 9, 10, 11, 12], "c": [1, 2, 3.5, 9, 9, 11], "d": [-1] * 5 + [1]}
    tests = rank_tests({"p": feasible_scores(**values)})
    b, c, d = (stats.mannwhitneyu(values[name], values["a"]).pvalue for name in "bcd")
    assert [test["p"] for test in tests] == pytest.approx([2 / math.comb(12, 6), c, d])
    assert [test["p_holm"] for test in tests] == pytest.approx([3 * b, c, 2 * d])
    assert [test["verdict"] for test in tests] == ["worse", "level", "better"]


def test_a_feasible_run_beats_any_other():
    scored = {"p": feasible_scores(a=[1e9] * 6) | {"b": [Score(True, 1e-9)] * 6, "c": [Score(True, math.inf)] * 6}}
    assert [test["verdict"] for test in rank_tests(scored)] == ["worse", "worse"]
    assert friedman(scored, "abc") == {
        "problems": 1,
        "mean_ranks": {"a": 1, "b": 2, "c": 3},
        "statistic": None,
        "p": None,
    }


def test_friedman_is_scipys_with_ties_and_the_sign_test_for_two():
    table = np.random.default_rng(0).integers(4, size=(9, 4)).tolist()
    scored = {k: feasible_scores(a=[a], b=[b], c=[c], d=[d]) for k, (a, b, c, d) in enumerate(table)}
    found = friedman(scored | {"unfinished": feasible_scores(a=[0])}, "abcd")
    assert (found["statistic"], found["p"]) == pytest.approx(tuple(stats.friedmanchisquare(*np.transpose(table))))
    assert list(found["mean_ranks"].values()) == pytest.approx(stats.rankdata(table, axis=1).mean(0))
    two = friedman({k: feasible_scores(a=[k], b=[6.5]) for k in range(9)}, "ab")
    assert two["statistic"] == pytest.approx((7 - 2) ** 2 / 9)


def test_methods_that_reach_the_optimum_tie():
    summary = compare([bowl(optimum=0), bowl(0.6, optimum=0)], ["mica-sqp", OTHER], **QUICK).summary()
    assert [test["p"] for test in summary["rank_tests"]] == [1, 1]
    assert (summary["friedman"]["p"], set(summary["friedman"]["mean_ranks"].values())) == (1, {1.5})


@pytest.mark.parametrize(
    ("problem", "method", "keywords", "message"),
    [
        ("g7", "ica", {}, "did you mean 'g17' or 'g07'"),
        (sum, "ica", {}, r"torchmica.Problem\(fun, bounds\)"),
        (Problem(lambda x, p: x[0], [(0, 1)], params=[1.0, 2.0]), "ica", {}, "is a family"),
        (bowl(optimum=math.nan), "ica", {}, "optimum .* must be a finite"),
        ("g06", "mika", {}, "did you mean 'mica'"),
        ("g06", 3, {}, "method must be"),
        ("g06", "mica", {"max_evals": 400}, "too small for mica.* on box"),
        ("g06", "ica", {"max_eval": 400}, "did you mean 'max_evals'"),
        ("g06", "ica", {"maximize": True}, "belongs to a Problem"),
        ("g06", "ica", {"runs": 0}, "runs must be"),
        ("g06", "ica", {"success_tol": -1}, "success_tol must be"),
        ("g06", "ica", {"dtype": "int8"}, "dtype must be"),
        ("g06", "ica", {"checkpoint": "no/such/folder"}, "does not exist"),
    ],
)
def test_bad_input_costs_no_call_and_leaves_no_file(problem, method, keywords, message, tmp_path):
    calls = []
    with pytest.raises((TypeError, ValueError), match=message):
        compare([counting(calls), problem], [SMALL, method], **{"checkpoint": tmp_path / "study"} | keywords)
    assert (calls, list(tmp_path.iterdir())) == ([], [])


def test_nothing_to_compare():
    with pytest.raises(ValueError, match="methods is empty"):
        compare("g06", [])


@pytest.fixture(scope="module")
def oddly_named():
    return compare(dict.fromkeys(NAMES, "g08"), dict.fromkeys(NAMES, OTHER), runs=2, seed=0, max_cycles=1)


def test_names_stay_text(oddly_named, tmp_path):
    assert "*ε é ß 中\\x1b[31m\\n" in str(oddly_named)
    assert "\x1b" not in str(oddly_named)
    for name in ("tables.csv", "tables.md", "tables.json"):
        oddly_named.export(tmp_path / name)
    oddly_named.export(tmp_path / "runs.csv", per_run=True)
    for name, count in (("tables.csv", 16), ("runs.csv", 32)):
        with (tmp_path / name).open(newline="", encoding="utf-8") as file:
            methods = [row["method"] for row in csv.DictReader(file)]
        assert (len(methods), set(methods)) == (count, {*NAMES, "'=cmd()"} - {"=cmd()"})
    assert json.loads((tmp_path / "tables.json").read_text())["problems"] == NAMES
    markdown = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert r"| \_a \$x\$ 5% #1 \& {b} | \[c] \| \~^\\ \<i>\`d\` |" in markdown
    assert r"against \_a \$x\$" in markdown
    with pytest.raises(ValueError, match=r"must end in \.json"):
        oddly_named.export(tmp_path / "tables.xls")


@pytest.mark.parametrize("document", [None, r"\documentclass{article}\begin{document}\input{tables}\end{document}"])
def test_latex_compiles_alone_and_within_a_document(oddly_named, document, tmp_path):
    oddly_named.export(tmp_path / "tables.tex")
    source = (tmp_path / "tables.tex").read_text(encoding="ascii")
    assert all(text in source for text in ("\\\\\n{[}c] \\textbar{}", r"{*}$\varepsilon$ \'{e} \ss{}", r"5\% \#1 \&"))
    if not shutil.which("pdflatex"):
        pytest.skip("no TeX")
    (tmp_path / "paper.tex").write_text(document or source)
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")


def test_progress(capsys):
    compare("g08", [SMALL, OTHER], **QUICK)
    assert capsys.readouterr() == ("", "")
    compare("g08", [SMALL, OTHER], progress=True, **QUICK)
    assert [line.partition(":")[0] for line in capsys.readouterr().err.splitlines()] == [
        "[1/2] g08 mica",
        "[2/2] g08 ica",
    ]


def test_a_failure_keeps_what_is_done():
    with pytest.raises(ZeroDivisionError, match="this was ica on box") as caught:
        compare(["g08", counting([], lambda count: 1 / (count - 50))], OTHER, **QUICK)
    study = caught.value.partial_result
    assert (study.finished, study.records()) == (False, compare("g08", OTHER, **QUICK).records())
    assert "1 of 2 solves" in str(study)


def test_ctrl_c_gives_what_is_done_and_the_study_resumes_within_its_solve(tmp_path):
    methods, settings = [OTHER, SMALL], {"runs": 2, "max_evals": 600, "checkpoint": tmp_path / "study"}
    stopped = compare(counting([], lambda count: count == 2000 and signal.raise_signal(2)), methods, **settings)
    assert (stopped.signal, stopped.finished, len(stopped.records())) == (signal.SIGINT, False, 2)
    calls = []
    resumed = compare(counting(calls), methods, **settings)
    assert len(calls) < 500
    assert resumed.records() == compare(counting([]), methods, runs=2, max_evals=600, seed=stopped.seed).records()
    assert [path.name for path in tmp_path.iterdir()] == ["study"]


KILLED = """
import os, sys, torchmica
from torchmica.driver.checkpoints import checkpoint
checkpoint.INTERVAL = checkpoint.SAVE_PATIENCE = 0
solves = []
def watch(progress):
    solves.extend([1] * (progress.cycle == 1))
    if len(solves) == 2 and progress.cycle == 6:
        os.kill(os.getpid(), 9)
torchmica.compare(["g06", "g07"], "mica", runs=2, seed=0, max_cycles=9, checkpoint=sys.argv[1], callback=watch)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_study_goes_on_where_it_was(tmp_path):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path / "study"]).returncode == -9
    frames, call = [], {"problems": ["g06", "g07"], "methods": "mica", "runs": 2, "max_cycles": 9}
    resumed = compare(**call, checkpoint=tmp_path / "study", callback=frames.append)
    assert [frame.cycle for frame in frames] == [7, 8, 9]
    assert resumed.records() == compare(**call, seed=0).records()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "it has 1, not 2, for seed"),
        ({"max_evals": 2000}, "for max_evals"),
        ({"runs": 5}, "for runs"),
        ({"target": 0.0}, "for target"),
        ({"methods": Mica(countries=41, empires=4)}, "for countries of mica"),
        ({"methods": OTHER}, "its methods are mica"),
        ({"problems": "g06"}, "its problems are problem 1"),
        ({"problems": bowl(0.31)}, "functions of problem 1 differ"),
        ({"problems": bowl(ineq=lambda x: x[0] - 2)}, "functions of problem 1 differ"),
        ({"problems": bowl(maximize=True)}, "for maximize"),
        ({"problems": bowl(x0=[0.5, 0.5])}, "x0 of problem 1"),
    ],
)
def test_the_file_of_another_study_is_refused_and_left_alone(change, message, tmp_path):
    call = {"problems": bowl(), "methods": SMALL, "checkpoint": tmp_path / "study"} | QUICK
    compare(**call)
    before = (tmp_path / "study").read_bytes()
    with pytest.raises(ValueError, match=message):
        compare(**call | change)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_other_files_are_refused(tmp_path, monkeypatch):
    minimize(bowl(), max_cycles=1, checkpoint=tmp_path / "solve")
    (tmp_path / "notes").write_text("mine")
    with monkeypatch.context() as patch:
        patch.setitem(storage.VERSIONS, "study", 9)
        compare(bowl(), SMALL, checkpoint=tmp_path / "newer", **QUICK)
    for name, message in (("solve", "not a study"), ("notes", "not a torchmica study"), ("newer", "upgrade")):
        with pytest.raises(ValueError, match=message):
            compare(bowl(), SMALL, checkpoint=tmp_path / name, **QUICK)
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_stored_study_can_grow_shrink_and_learn_its_optimum(tmp_path):
    frames, call = [], {"runs": 2, "seed": 0, "max_cycles": 1, "checkpoint": tmp_path / "study"}
    compare(bowl(), SMALL, **call)
    compare([bowl(), "g08"], [SMALL, OTHER], callback=frames.append, **call)
    assert len(frames) == 3
    study = compare(bowl(optimum=9), OTHER, callback=frames.append, **call)
    assert (len(frames), [record["optimal"] for record in study.records()]) == (3, [True, True])


def test_a_method_that_failed_can_be_mended_without_running_the_others_again(tmp_path):
    def watch(progress):
        sizes.append(progress.countries.shape[1])
        assert sizes[-1] != 41

    sizes, call = [], {"runs": 1, "max_cycles": 1, "checkpoint": tmp_path / "study", "callback": watch}
    with pytest.raises(AssertionError, match="this was mica on g08"):
        compare("g08", [OTHER, Mica(countries=41, empires=4)], **call)
    assert (compare("g08", [OTHER, SMALL], **call).finished, sizes) == (True, [30, 41, 40])


def test_a_study_that_is_stopped_at_once_prints_and_exports(tmp_path):
    study = compare("g08", OTHER, callback=lambda _: signal.raise_signal(signal.SIGINT), **QUICK)
    for suffix in ("csv", "json", "md", "tex"):
        study.export(tmp_path / f"study.{suffix}")
    assert (study.records(), "0 of 1 solves" in str(study)) == ([], True)


def test_an_edited_method_is_run_again_and_the_others_are_not(tmp_path):
    class First(Mica):
        name = "mine"

        def default_cycles(self, task):
            return 1

    class Edited(Mica):
        name = "mine"

        def default_cycles(self, task):
            return 2

    def cycles_run(method):
        frames = []
        methods = ["mica-sqp", method(countries=20, empires=2)]
        compare("g08", methods, runs=1, seed=0, max_evals=None, checkpoint=tmp_path / "study", callback=frames.append)
        return len(frames)

    assert cycles_run(First) > 1
    with pytest.warns(UserWarning, match="runs mine again"):
        assert cycles_run(Edited) == 2
    assert (cycles_run(First), cycles_run(Edited)) == (0, 0)


def test_a_noisy_function_that_fails_in_places_is_recognised(tmp_path):
    noise = np.random.default_rng(0)
    problem = Problem(lambda x: math.sqrt(x[0] - 0.4) + 1e-3 * noise.normal(), [(0, 1)] * 2)
    call = {"runs": 1, "max_cycles": 2, "on_error": "skip", "checkpoint": tmp_path / "study"}
    assert compare(problem, OTHER, **call).records() == compare(problem, OTHER, **call).records()


def test_a_file_of_format_1_resumes(tmp_path):
    frames, path = [], shutil.copy(DATA / "study-1.safetensors", tmp_path)
    study = compare(bowl(), [SMALL, OTHER], runs=2, max_cycles=2, checkpoint=path, callback=frames.append)
    assert (study.seed, study.finished, [frame.cycle for frame in frames]) == (7, True, [1, 2])
    assert [record["fun"] for record in study.records()[:2]] == pytest.approx([0.0, 0.0])
