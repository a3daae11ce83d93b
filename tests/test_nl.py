"""AMPL's files and protocol, with Pyomo as their writer and client."""

import codecs
import contextlib
import decimal
import math
import os
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.opt import ReaderFactory

from torchmica import minimize, read_nl
from torchmica.base.version import VERSION
from torchmica.cli import main
from torchmica.model.derivatives import jacobian

HEADER = "g3 1 1 0\n2 1 1 0 0\n1 1\n0 0\n2 2 2\n0 0 1 1\n0 0 0 0 0\n2 2\n0 0\n0 0 0 0 0\n"
# min (x - 3)^2 + y^2 + y with x y + x <= 1, as the items of a binary file: letters, whole numbers and reals.
ITEMS = [("C", 0), ("o", 2), ("v", 0), ("v", 1), ("O", 0, 0), ("o", 0), ("o", 5), ("o", 1), ("v", 0), ("n", 3.0)]
ITEMS += [
    ("n", 2.0),
    ("o", 77),
    ("v", 1),
    ("x", 1),
    ("", 0, 0.5),
    ("r",),
    ("1", 1.0),
    ("b",),
    ("0", 0.0, 4.0),
    ("2", 0.0),
]
ITEMS += [("k", 1), ("", 1), ("J", 0, 2), ("", 0, 1.0), ("", 1, 0.0), ("G", 0, 2), ("", 0, 0.0), ("", 1, 1.0)]
TEXT = HEADER + "".join(f"{key}{' ' * key.isdigit()}{' '.join(map(str, rest))}\n" for key, *rest in ITEMS)


def binary(order="<"):
    header = HEADER.replace("g", "b").replace("0 0 1 1", f"0 0 {1 + (order == '>')} 1").encode()
    pack = lambda number: struct.pack(order + ("d" if isinstance(number, float) else "i"), number)  # noqa: E731
    return header + b"".join(key.encode() + b"".join(map(pack, rest)) for key, *rest in ITEMS)


def written(folder, content):
    (path := folder / "model.nl").write_bytes(content.encode() if isinstance(content, str) else content)
    return path


FORMS = {
    "text": TEXT,
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "mark": codecs.BOM_UTF8 + TEXT.encode(),
    "utf-16": TEXT.encode("utf-16"),
    "comments": TEXT.replace("\n", "\t# né 1 2\n"),
    "no last newline": TEXT.rstrip(),
    "binary": binary(),
    "big-endian": binary(">"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_same_model(form, tmp_path):
    problem = read_nl(written(tmp_path, FORMS[form]))
    f, g, _ = problem.evaluate([2, 5])
    assert (f.item(), g.tolist(), problem.x0.flatten().tolist()) == (31, [11], [0.5, 0])
    assert problem.bounds.tolist() == [[0, 4], [0, math.inf]]


def rich_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0.1, 0.9), initialize=0.5)
    m.k, m.on = pyo.Var(within=pyo.Integers, bounds=(1, 5)), pyo.Var(within=pyo.Binary)
    m.shared = pyo.Expression(expr=m.x[0] * m.x[1] + 2 * m.x[2])
    unary = (
        pyo.sin,
        pyo.cos,
        pyo.tan,
        pyo.asin,
        pyo.acos,
        pyo.atan,
        pyo.sinh,
        pyo.cosh,
        pyo.tanh,
        pyo.atanh,
        pyo.log10,
    )
    m.gain = pyo.Objective(
        expr=sum(k * f(m.x[k % 3]) for k, f in enumerate(unary, 1)) - m.shared**m.k, sense=pyo.maximize
    )
    m.band = pyo.Constraint(expr=(1, pyo.exp(m.shared) / pyo.sqrt(m.x[0]) + m.on, 7))
    m.kinks = pyo.Constraint(
        expr=abs(m.x[0] - 0.5) + pyo.Expr_if(m.x[1] <= 0.5, pyo.log(m.shared), m.k) + pyo.floor(m.k / 2) == 2
    )
    return m


def test_what_pyomo_writes_has_pyomos_values(tmp_path):
    m = rich_model()
    m.write(str(tmp_path / "rich.nl"), io_options={"symbolic_solver_labels": True})
    problem, random = read_nl(tmp_path / "rich.nl"), np.random.default_rng(0)
    variables = [m.find_component(name) for name in problem.variable_names]
    assert (problem.maximize, problem.integrality.tolist()) == (True, [each.is_integer() for each in variables])
    for _ in range(5):
        x = [int(random.integers(v.lb, v.ub + 1)) if v.is_integer() else random.uniform(*v.bounds) for v in variables]
        for variable, value in zip(variables, x, strict=True):
            variable.value = value
        expected = [pyo.value(m.gain), 1 - m.band.body(), m.band.body() - 7, m.kinks.body() - 2]
        np.testing.assert_allclose(torch.cat([part.flatten() for part in problem.evaluate(x)]), expected, atol=1e-12)
    assert minimize(problem, max_cycles=1).info["constraints"] == ["band lower", "band upper", "kinks"]


@pytest.fixture
def solver(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return pyo.SolverFactory("asl:torchmica")


@pytest.mark.parametrize("sign", [1, -1])
def test_pyomo_gets_the_answer_and_its_duals(solver, sign):
    """The optimum is b^2 + c^2 + 1, where b = 2 and c = 3 are the limits."""
    m = pyo.ConcreteModel()
    m.x, m.k = pyo.Var(range(2)), pyo.Var(within=pyo.Integers, bounds=(-5, 5))
    m.cost = pyo.Objective(expr=sign * (m.x[0] ** 2 + m.x[1] ** 2 + (5 * m.k - 9) ** 2), sense=sign)
    m.b, m.c = pyo.Constraint(expr=(2, m.x[0], 8)), pyo.Constraint(expr=m.x[1] == 3)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert pyo.check_optimal_termination(solver.solve(m, options={"seed": 1, "max_time": 60}))
    assert [m.cost(), m.k(), m.dual[m.b], m.dual[m.c]] == pytest.approx([14 * sign, 2, 4 * sign, 6 * sign])


@pytest.mark.parametrize(
    ("edit", "options", "code"),
    [
        (("", ""), [], 0),
        (("\n1 1.0", "\n1 -1.0"), [], 200),
        (("0 0.0 4.0", "0 5.0 4.0"), [], 200),
        (("O0 0", "O0 1"), [], 300),
        (("", ""), ["max_cycles=1"], 400),
    ],
)
def test_the_result_code_is_true_and_the_exit_code_0(tmp_path, edit, options, code):
    path = written(tmp_path, TEXT.replace(*edit))
    assert main([str(path.with_suffix("")), "-AMPL", "seed=0", *options]) == 0
    assert path.with_suffix(".sol").read_text().splitlines()[-1] == f"objno 0 {code}"


def test_the_version_comes_without_torch():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "torchmica", "-v"], capture_output=True, text=True)
    assert (done.returncode, VERSION in done.stdout, " torch\n" in done.stderr) == (0, True, False)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0 0 1 1", "0 1 1 1", "external functions"),
        ("\n1 1\n0 0", "\n1 1 1 0\n0 0", "complementarity"),
        ("2 1 1 0 0", "2 1 1 0 0 1", "logical constraints"),
        ("2 1 1 0 0", "99999999999 1 1 0 0", "line 2.*more than the file could hold"),
        ("o77", "o74", "alldiff"),
        ("v1\nO", "v7\nO", "line 14.*out of range"),
        ("n3.0", "nthree", "line 20.*'three'"),
        ("G0 2\n0 0.0\n1 1.0\n", "", "segments G"),
    ],
)
def test_refusals_name_their_cause(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_nl(written(tmp_path, TEXT.replace(old, new)))


def test_deep_nesting(tmp_path):
    problem = read_nl(written(tmp_path, TEXT.replace("o77\n", "o41\n" * 5000 + "o77\n")))
    assert minimize(problem, seed=0, max_cycles=2).success


@settings(max_examples=400)
@given(st.sampled_from([TEXT.encode(), binary()]), st.integers(0, 10**9))
def test_any_damage_is_refused_or_read(tmp_path_factory, content, seed):
    random, damaged = np.random.default_rng(seed), bytearray(content)
    for _ in range(random.integers(1, 4)):
        at, junk = (
            random.integers(len(damaged) + 1),
            [b"", b"-1", b"9" * 12, b"\n", b"o54\n", b"1e999", random.bytes(1)],
        )
        damaged[at : at + random.choice([0, 1, 1, 4, 500])] = junk[random.integers(len(junk))]
    path, problem = written(tmp_path_factory.getbasetemp(), damaged), None
    with contextlib.suppress(ValueError):
        problem = read_nl(path)
    assert problem is None or problem.evaluate(torch.ones(problem.n).double())[0].shape == ()


def formula(folder, expression, bounds="3;3"):
    """A problem with no constraints, whose objective is an `expression` in v0 and v1."""
    header = "g3 1 1 0;2 0 1 0 0;0 1;0 0;0 2 0;0 0 0 1;0 0 0 0 0;0 0;0 0;0 0 0 0 0"
    return read_nl(written(folder, f"{header};O0 0;{expression.replace(' ', ';')};b;{bounds}".replace(";", "\n")))


ROUNDINGS = {
    "o56": lambda x, digits: float(f"{x:.{max(int(digits), 1)}g}") if int(digits) else x,
    "o57": lambda x, places: round(x, int(places)),
    "o58": lambda x, places: float(
        decimal.Decimal(repr(x)).quantize(decimal.Decimal(1).scaleb(-int(places)), decimal.ROUND_DOWN)
    ),
}


@pytest.mark.parametrize("code", ROUNDINGS)
def test_rounding_is_decimal(tmp_path, code):
    numbers = [k / 1000 for k in range(-300, 3000, 5)] + [-250.0, 350.0, 1000.0, 12345.678, 1e-7, 1e18]
    points = [(x, places) for x in numbers for places in (-2, 0, 1, 2, 2.7, 3, 6)]
    found = formula(tmp_path, f"{code} v0 v1").evaluate(points)[0].tolist()
    assert found == [ROUNDINGS[code](*point) for point in points]


OPERATORS = {
    "o79 v0": lambda a, b: 1 / (1 + math.exp(-a)),
    "o80 v0 n1.5": lambda a, b: math.copysign(abs(a) ** 1.5, a),
    "o55 v0 v1": lambda a, b: math.trunc(a / b),
    "o4 v0 v1": math.fmod,
    "o6 v0 v1": lambda a, b: max(a - b, 0),
    "o59 2 v0 o22 v0 v1": lambda a, b: bool(a) + (a < b),
    "o60 3 n2 v0 v1": lambda a, b: [a, b].count(2),
    "o62 v0 v1": lambda a, b: a <= b,
    "o63 v0 v1": lambda a, b: a >= b,
    "o66 v0 v1": lambda a, b: a == b,
    "o67 v0 v1": lambda a, b: a > b,
    "o68 v0 v1": lambda a, b: a < b,
    "o69 v0 v1": lambda a, b: a != b,
    "o73 v0 v1": lambda a, b: bool(a) == bool(b),
}


@pytest.mark.parametrize("expression", OPERATORS)
def test_operators(tmp_path, expression):
    points = [(a, b) for a in (-7.5, 0, 2, 3) for b in (-2, 2)]
    found = formula(tmp_path, expression).evaluate(points)[0].tolist()
    assert found == pytest.approx([float(OPERATORS[expression](*point)) for point in points])


IF_POSITIVE = "o35 o29 v0 n0 o2 v0 o43 v0 o77 v0"  # if x > 0 then x * log(x) else x^2


@pytest.mark.parametrize(
    ("expression", "x", "slope"),
    [
        (IF_POSITIVE, -3, -6),
        (IF_POSITIVE, 2, 1 + math.log(2)),
        ("o35 o29 o39 v0 n1 n5 o44 v0", 0, 1),  # the slope of the test is infinite
        ("o0 o56 v0 n2 o44 v0", 0, 1),
        ("o0 o77 v0 o5 n2 v0", -1, math.log(2) / 2 - 2),
        ("o80 v0 n3", -2, 12),
        ("o80 v0 n1", 0, 1),
    ],
)
def test_only_the_branch_that_is_taken_has_a_slope(tmp_path, expression, x, slope):
    function = formula(tmp_path, expression).statements[0].function
    at = torch.tensor([[[x, 0.0]]], dtype=torch.float64)
    for rows, functional in ((1, False), (1, True), (50, False)):  # a tall Jacobian takes two backward passes
        slopes = jacobian(lambda x, m=rows: torch.vmap(function)(x[0]).expand(1, 1, m), at, rows, functional)[1]
        assert slopes[0, 0, -1].tolist() == pytest.approx([slope, 0])


def test_a_branch_costs_torch_no_derivatives(tmp_path):
    result = minimize(formula(tmp_path, IF_POSITIVE, "0 -3 3;4 0"), compile=False, seed=0, max_cycles=12)
    assert (result.info["gradient"], result.fun) == ("autograd", pytest.approx(-1 / math.e))


def reply(folder, text, *arguments):
    """The message and the code in the .sol file, as Pyomo reads it."""
    path = written(folder, text)
    assert main([str(path) if word == "STUB" else word for word in arguments]) == 0
    solver = ReaderFactory("sol")(str(path.with_suffix(".sol"))).solver
    return solver.message, solver.id


@pytest.mark.parametrize(
    "command",
    [
        "STUB wantsol=1",
        "-s STUB",
        "-e STUB -AMPLln",
        "STUB -AMPL wantsol=1 outlev=0 version timing=1 objno=1",
        "STUB -AMPL TimeLim 60 maxit = 5000.5 runs=2.0 max_evals=inf",
    ],
)
def test_the_usual_flags_and_keywords(tmp_path, command):
    assert reply(tmp_path, TEXT, *command.split())[1] == 0


def test_wantsol_chooses_what_is_printed_and_written(tmp_path, capsys, monkeypatch):
    path = written(tmp_path, TEXT)
    monkeypatch.setenv("torchmica_options", "wantsol=14")
    assert (main([str(path.with_suffix(""))]), path.with_suffix(".sol").exists()) == (0, False)
    shown = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines() if line)
    assert list(shown) == ["variable", "_svar[1]", "_svar[2]", "constraint", "_scon[1]"]
    assert [float(shown[name]) for name in ("_svar[1]", "_scon[1]")] == pytest.approx([1, -4])
    assert main(["-o", str(tmp_path / "other"), str(path), "objno=0"]) == 0
    assert (tmp_path / "other").read_text().splitlines()[0].endswith("Objective 0.")


def test_objno_picks_the_objective_and_its_sense(tmp_path):
    text = TEXT.replace("2 1 1 0 0", "2 1 2 0 0") + "O1 1\no2\nn7\nv0\n"
    assert "Objective 7" in reply(tmp_path, text, "STUB", "-AMPL", "objno=2")[0]
    assert (tmp_path / "model.sol").read_text().endswith("objno 1 0\n")


@pytest.mark.parametrize(
    ("edit", "option", "cause"),
    [
        (("", ""), "colour=red", "unknown option 'colour'"),
        (("", ""), "runs=few", "runs needs a whole number"),
        (("", ""), "objno=2", "objno must be"),
        (("", ""), "max_evals=1", "too small"),
        (("2 1 1 0 0", "2 1 1 0 0 1"), "seed=0", "logical constraints"),
        (("n3.0", "nthree"), "seed=0", "line 20"),
    ],
)
def test_a_failure_leaves_a_file_with_its_cause(tmp_path, edit, option, cause):
    message, code = reply(tmp_path, TEXT.replace(*edit), "STUB", "-AMPL", option)
    assert (cause in message, code) == (True, 500)


def test_the_ending_may_be_in_capitals(tmp_path):
    path = written(tmp_path, TEXT).rename(tmp_path / "model.NL")
    assert (main([str(path), "-AMPL"]), (tmp_path / "model.sol").exists()) == (0, True)


def test_without_a_header_there_is_no_file(tmp_path):
    path = written(tmp_path, "hello")
    assert (main([str(path), "-AMPL"]), path.with_suffix(".sol").exists()) == (2, False)


@pytest.mark.parametrize(
    ("first", "options"),
    [("g", "3 0 0 0 1 1 2 2"), ("g2 1 1", "3 1 1 0 1 1 2 2"), ("g3 1 3 0 0.5", "5 1 3 0 1 1 2 2 0.5")],
)
def test_the_file_has_at_least_the_three_options_that_ampls_library_wants(tmp_path, first, options):
    reply(tmp_path, TEXT.replace("g3 1 1 0", first), "STUB", "-AMPL")
    assert " ".join((tmp_path / "model.sol").read_text().splitlines()[3:-4]) == options


@pytest.mark.parametrize(
    ("limit", "option", "words", "code"),
    [
        ("100.0", "max_time=1e-9", "time limit, feasible solution", 400),
        ("-1.0", "max_time=1e-9", "time limit, without a feasible solution", 470),
        ("1.0", "max_cycles=1", "iteration limit, feasible solution", 400),
    ],
)
def test_a_limit_is_told_in_the_words_that_jump_looks_for(tmp_path, limit, option, words, code):
    message, found = reply(tmp_path, TEXT.replace("\n1 1.0\nb", f"\n1 {limit}\nb"), "STUB", "-AMPL", "seed=0", option)
    assert (words in message, found) == (True, code)
