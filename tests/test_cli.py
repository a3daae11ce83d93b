import csv
import json
import os
import signal
import subprocess
import sys

import pytest

from torchmica import get_problem, load
from torchmica.cli import main
from torchmica.methods import imperial
from torchmica.studies import check, paper
from torchmica.studies.paper import feasible_ratio

PROBLEM = """import torchmica
from problems import CENTRE
print("héllo")
problem = torchmica.Problem(lambda x: (x[0] - CENTRE) ** 2, [(0, 1)])
"""


def run(capsys, *arguments):
    code = main([str(argument) for argument in arguments])
    return code, *capsys.readouterr()


@pytest.mark.parametrize("flag", ["--help", "--version", "solve --help"])
def test_help_does_not_load_torch(flag):
    command = [sys.executable, "-X", "importtime", "-m", "torchmica", *flag.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "torchmica" in done.stdout
    assert " torch\n" not in done.stderr


def test_the_library_loads_no_optional_package():
    script = "import sys, torchmica as t; t.minimize(lambda x: x[0], [(0, 1)], max_cycles=1); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert not loaded & {"scipy", "matplotlib", "rich", "cyclopts", "safetensors", "torch._dynamo", "sympy"}


def test_solve_save_show_and_plot(capsys, tmp_path):
    file, picture = tmp_path / "result.safetensors", tmp_path / "picture.png"
    code, out, _ = run(capsys, "solve", "g06", "--runs", 2, "--seed", 0, "--target", -6961.8, "--json", "--out", file)
    assert (code, json.loads(out)["status"], json.loads(out)["fun"]) == (0, "target", load(file).fun)
    code, out, _ = run(capsys, "show", file, "--plot", picture)
    assert (code, out) == (0, f"{load(file)}\n")
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "expected", "text"),
    [
        ("solve g20 --max-cycles 2", 1, "No feasible point"),
        ("solve g7", 2, "g07"),
        ("solve g07 --method mika", 2, "did you mean 'mica'"),
        ("solve g07 --runs many", 2, "--runs"),
        ("solve g07 --runs 0", 2, "runs must be"),
        ("solve g07 --out nowhere/result", 2, "folder"),
        ("solve missing.py", 2, "missing.py"),
        ("slove g07", 2, "solve"),
        ("show missing", 2, "missing"),
        ("reproduce --out table.xls", 2, ".json"),
        ("problems engineering", 0, "welded_beam"),
    ],
)
def test_exit_codes_and_messages(capsys, arguments, expected, text):
    code, out, err = run(capsys, *arguments.split())
    assert code == expected
    assert text in out + err


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    place = tmp_path / "mes problèmes: été"
    place.mkdir()
    (place / "problems.py").write_text("CENTRE = 0.25")
    yield place
    sys.modules.pop("problems", None)


@pytest.mark.parametrize(("encoding", "name"), [("utf-8-sig", ""), ("utf-16", ":problem")])
def test_problem_files(capsys, folder, encoding, name):
    (folder / "my problem.py").write_bytes(PROBLEM.replace("\n", "\r\n").encode(encoding))
    code, out, _ = run(capsys, "solve", f"{folder / 'my problem.py'}{name}", "--max-cycles", 8, "--json")
    assert (code, json.loads(out)["x"]) == (0, pytest.approx([0.25]))


@pytest.mark.parametrize(
    ("source", "name", "expected", "text"),
    [
        (PROBLEM, ":problme", 2, "did you mean 'problem'"),
        ("x = 1", "", 2, "defines 0 problems"),
        (PROBLEM.replace("x[0]", "undefined"), "", 3, "NameError"),
        ("def (", "", 3, "SyntaxError"),
        ("raise SystemExit(0)", "", 3, "SystemExit"),
        (PROBLEM.replace("x[0]", "exit(0)"), "", 3, "SystemExit"),
    ],
)
def test_broken_problem_files(capsys, folder, source, name, expected, text):
    (folder / "mine.py").write_text(source, encoding="utf-8")
    code, _, err = run(capsys, "solve", f"{folder / 'mine.py'}{name}")
    assert code == expected
    assert text in err


LATE = """import itertools, signal, sys, torchmica
calls = itertools.count()
problem = torchmica.Problem(lambda x: {} if next(calls) == 9 else x[:, 0], [(0, 1)], batched=True, name="\\u03c3")
"""


@pytest.mark.parametrize(
    ("stop", "expected"), [("sys.exit()", 3), ("1 / 0", 3), ("signal.raise_signal(signal.SIGTERM) or x[:, 0]", 143)]
)
def test_a_late_stop_saves_and_fails(capsys, folder, stop, expected):
    (folder / "mine.py").write_text(LATE.format(stop))
    code, out, _ = run(
        capsys, "solve", folder / "mine.py", "--out", folder / "result", "--checkpoint", folder / "state"
    )
    assert (code, load(folder / "result").success, (folder / "state").exists()) == (expected, True, True)
    assert "feasible" in out


@pytest.mark.parametrize(
    "arguments",
    [
        "solve mine.py --out mine.py",
        "solve mine.py --out link",
        "solve mine.py --out problems.py",
        "solve mine.py --checkpoint ./mine.py",
        "solve g06 --checkpoint state --out state",
        "reproduce mine.py --checkpoint mine.py",
        "reproduce g06 --checkpoint result.json --out result.json",
        "show result.json --out result.json",
    ],
)
def test_no_input_is_overwritten(capsys, folder, monkeypatch, arguments):
    monkeypatch.chdir(folder)
    (folder / "mine.py").write_text(PROBLEM, encoding="utf-8")
    (folder / "result.json").write_text("a result")
    os.link("mine.py", "link")
    before = {path: path.read_bytes() for path in folder.glob("*.*")}
    code, _, err = run(capsys, *arguments.split())
    assert (code, "would overwrite" in err) == (2, True)
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize("reader", ["gone", "cp1252"])
def test_files_and_exit_codes_do_not_depend_on_the_reader(reader, tmp_path):
    source = "import torchmica\nprint('\\u03c3' * 10**5)\n"
    source += "problem = torchmica.Problem(lambda x: x[0], [(0, 1)], ineq=lambda x: 2 - x[0], name='\\u03c3')"
    (tmp_path / "mine.py").write_text(source)
    command = [sys.executable, "-m", "torchmica", "solve", "mine.py", "--out", "runs.csv", "--max-cycles", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, **pipes) as process:
        if reader == "gone":
            process.stdout.close()
        else:
            assert b"No feasible point" in process.stdout.read()
        assert process.stderr.read() == b""
    assert process.returncode == 1
    assert "\u03c3" in (tmp_path / "runs.csv").read_text(encoding="utf-8-sig")


def test_reproduce_writes_every_format(capsys, tmp_path):
    files = [tmp_path / f"study.{suffix}" for suffix in ("json", "csv", "md", "tex")]
    flags = ["--methods", "mica-sqp", "ica", "--runs", 4, "--evals", 3000, "--plot", tmp_path / "solved.png"]
    code, out, _ = run(capsys, "reproduce", "--problems", "g11,g13", *flags, "--out", *files)
    assert code == 0
    assert all(text in out for text in ("Table 1", "Table 2", "Table 3", "0.025432*", "Holm"))
    rows = json.loads(files[0].read_text())["rows"]
    assert (rows[0]["successful"], rows[0]["best"]) == (4, pytest.approx(0.7499))
    assert all(row["evaluations"] <= 3000 for row in rows)
    assert [float(row["published_best"]) for row in csv.DictReader(files[1].read_text().splitlines())] == [
        0.75,
        0.75,
        0.053949,
        0.053997,
    ]
    assert "| g11 | mica-sqp | 0.7499 |" in files[2].read_text()
    assert "g11 & mica-sqp & 0.7499 &" in files[3].read_text()
    title, table = out.split("\n\n")[-2:]
    assert (title, table.splitlines()[-1].split()[:3]) == ("Optimal runs and seconds", ["all", "8/8", "in"])


OWN = """from __future__ import annotations
from torchmica import Mica, Problem
print("run once")
class Mine(Mica):
    name = "mine"
small = Mica(countries=30, empires=3)
hill = Problem(lambda x: 1 - x[0] ** 2, [(-1, None)], maximize=True)
def pit():
    return Problem(lambda x: x[0] ** 2, [(-1, 1)], name="g01", optimum=0)
"""


def test_reproduce_takes_problems_and_methods_from_a_file_and_lends_them_no_figures(capsys, folder):
    (file := folder / "a,b.py").write_text(OWN)
    flags = ["--runs", 2, "--cycles", 2, "--out", folder / "s.json", "--convergence", folder / "c.png"]
    methods = ["--methods", "ica", f"{file}:Mine", f"{file}:small"]
    code, out, _ = run(capsys, "reproduce", "g08", f"{file}:hill", f"{file}:pit", *methods, *flags)
    rows = json.loads((folder / "s.json").read_text())["rows"]
    assert (code, out.count("run once"), (folder / "c.png").exists()) == (0, 1, True)
    assert [(row["problem"], row["method"]) for row in rows[::4]] == [("g08", "ica"), ("hill", "mine"), ("g01", "mica")]
    assert [bool(row["published"]) for row in rows] == [True] + [False] * 8
    assert out.count(" 92% ") == 1  # the paper's feasible countries on g08


@pytest.mark.parametrize(
    ("source", "name", "expected", "text"),
    [
        (OWN, "", 2, "choose one of Mine, small"),
        (OWN, ":hill", 2, "is no torchmica.Method"),
        ("from torchmica import Mica", "", 2, "defines 0 methods"),
        (OWN.replace("small =", "    footprint = lambda *_: 1 / 0\n_ = 0 and"), "", 3, "ZeroDivisionError"),
    ],
)
def test_broken_method_files(capsys, folder, source, name, expected, text):
    (folder / "mine.py").write_text(source)
    code, out, err = run(capsys, "reproduce", "g08", "--methods", "ica", f"{folder / 'mine.py'}{name}", "--cycles", 1)
    assert (code, text in err, "Table 3" in out) == (expected, True, expected == 3)


def test_reproduce_resumes_with_all_its_tables_as_if_unbroken(capsys, tmp_path, monkeypatch):
    def rows(*flags):
        study = ["g08", "g05", "--methods", "ica", "--runs", 2, "--cycles", 20, "--out", tmp_path / "s.json"]
        code = run(capsys, "reproduce", *study, *flags)[0]
        return code, [row | {"seconds": 0} for row in json.loads((tmp_path / "s.json").read_text())["rows"]]

    def observe(self, progress, usual=paper.Observer.__call__):
        usual(self, progress)
        cycles.append(progress.cycle)
        if len(cycles) == 32:
            signal.raise_signal(signal.SIGTERM)

    cycles, (_, unbroken) = [], rows()
    monkeypatch.setattr(paper.Observer, "__call__", observe)
    assert rows("--checkpoint", tmp_path / "state") == (143, unbroken[:1])
    assert rows("--checkpoint", tmp_path / "state") == (0, unbroken)
    assert (len(cycles), sorted(path.name for path in tmp_path.iterdir())) == (40, ["s.json", "state"])


def test_feasible_ratio_is_the_volume_of_g12s_spheres():
    assert feasible_ratio(get_problem("g12"), 0) == pytest.approx(729 * 4.18879 * 0.25**3 / 1000, rel=0.03)


def test_bench(capsys, tmp_path):
    flags = ["--runs", 1, 3, "--countries", 20, "--variables", 4, "--dtype", "float64", "--cycles", 2]
    code, out, _ = run(capsys, "bench", *flags, "--out", tmp_path / "b.json", "--plot", tmp_path / "b.png")
    report = json.loads((tmp_path / "b.json").read_text())
    assert (code, [row["runs"] for row in report["rows"]]) == (0, [1, 3, 1, 3])
    eager, compiled = report["rows"][1::2]
    assert (eager["compile_cold_seconds"], compiled["mode"]) == (None, "compiled")
    assert (eager["engine"], compiled["engine"], compiled["compile_cold_seconds"]) == ("tensor", "core", 0)
    assert all(row["evaluations_per_second"] > row["countries_per_second"] > 0 for row in report["rows"])
    assert report["machine"]["torch"] in out


def test_check_passes_here_and_catches_an_engine_that_is_wrong(capsys, monkeypatch):
    monkeypatch.setattr(check, "SOLVED", ("g08", "g06"))
    code, out, _ = run(capsys, "check")
    assert (code, out.count("\nok "), "core: " in out, "FAILED" in out) == (0, 6, True, False)
    monkeypatch.setattr(imperial, "exchange", lambda _, empires: empires)
    monkeypatch.setattr(check, "SOLVED", ("no such problem",))
    code, out, _ = run(capsys, "check")
    assert code == 1
    assert [line.split()[3] for line in out.splitlines() if line.startswith("FAILED")] == ["mica", "ica", "no"]
