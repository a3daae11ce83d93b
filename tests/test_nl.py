"""AMPL's files and protocol, with Pyomo as their writer and client."""

import codecs
import contextlib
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

from torchmica import minimize, read_nl
from torchmica.base.version import VERSION
from torchmica.cli import main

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
