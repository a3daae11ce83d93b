"""Results and checkpoints on disk, and what survives an interruption."""

import contextlib
import csv
import errno
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_same

import torchmica
from torchmica import Ica, Mica, Problem, Saff, Smes, Sres, Status, get_problem, minimize
from torchmica.base.system import storage
from torchmica.driver.checkpoints import checkpoint
from torchmica.methods.registry import get_method
from torchmica.methods.stepped import staged

DATA = Path(__file__).parent / "data"
SMALL = Mica(countries=12, empires=3)


def family():
    return Problem(lambda x, p: (x - p).square().sum(), [(-1, 1)] * 2, params=torch.linspace(-2, 2, 10).view(5, 2))


@pytest.mark.parametrize("problem", [get_problem("g05"), family()], ids=["single", "family"])
def test_a_result_opens_whole(problem, tmp_path):
    result = minimize(problem, runs=2, max_cycles=3)
    result.save(tmp_path / "result")
    loaded = torchmica.load(tmp_path / "result")
    assert_same(loaded, result)
    assert (str(loaded), loaded.info, type(loaded.status)) == (str(result), result.info, type(result.status))


@pytest.mark.parametrize("version", [1, 2])
def test_each_result_format_opens(version):
    result = torchmica.load(DATA / f"result-{version}.safetensors")
    assert (result.success, result.status, result.seed) == (True, Status.MAX_CYCLES, 0)
    assert result.fun == pytest.approx(-6961.8138755802)
    assert result.runs.x.shape == (2, 2)


@pytest.mark.parametrize("compiled", ["auto", False])
@pytest.mark.parametrize(
    ("file", "name", "method", "cycles", "values"),
    [
        ("1-mica", "g06", SMALL, (3, 6), [-4568.516179611623]),
        ("1-ica", "g06", Ica(countries=12, empires=3), (3, 7), [-7405.02238696, -7736.03992364, -2630.80828556]),
        ("1-mica-sqp", "g06", "mica-sqp", (3, 6), [-6961.81387557774]),
        ("1-mica-sqp-g08", "g08", "mica-sqp", (13, 17), [-0.095825041388, -0.095825041418, -0.095825041418]),
        ("1-sres", "g06", Sres(parents=3, offspring=9), (3, 6), [-588.2431596978226]),
        ("1-smes", "g06", Smes(parents=4, offspring=8), (3, 6), [-3700.7559922491737]),
        ("1-saff", "g06", Saff(countries=8), (3, 6), [-6424.829198740408]),
        ("1-ispaes", "g06", "ispaes", (3, 6), [-3394.352250331518]),
        ("2-mica-sqp", "g06", "mica-sqp", (3, 6), [-6961.81387557912] * 2),
    ],
)
def test_each_format_resumes_to_the_values_that_its_release_reached(
    file, name, method, cycles, values, compiled, tmp_path
):
    """In two steps, so that the file is written in the present format and read again."""
    path, seen = shutil.copy(DATA / f"checkpoint-{file}.safetensors", tmp_path), []
    settings = {"method": method, "runs": len(values), "checkpoint": path, "compile": compiled}
    for last in (cycles[0] + 1, cycles[1]):
        result = minimize(get_problem(name), max_cycles=last, callback=lambda p: seen.append(p.cycle), **settings)
    assert seen == list(range(cycles[0] + 1, cycles[1] + 1))
    assert result.history.cycles.tolist() == list(range(cycles[1] + 1))
    assert result.runs.fun.tolist() == pytest.approx(values, rel=1e-10)
    assert result.info["method"].get("keep_feasible", True)
    before, after = (
        checkpoint.read_checkpoint(Path(at), staged(get_method(method))) for at in (DATA / Path(path).name, path)
    )
    assert set(after.tensors) - {"fingerprint.x"} == set(before.tensors) - {"fingerprint.x"}


def test_a_setting_that_a_file_lacks_has_its_default(tmp_path):
    path, settings = tmp_path / "state", {"method": SMALL, "seed": 0}
    minimize(get_problem("g06"), max_cycles=2, checkpoint=path, **settings)
    contents = storage.read_file(path, "checkpoint")
    del contents.info["identity"]["method"]["reform"]
    storage.write_file(path, "checkpoint", contents)
    with pytest.raises(ValueError, match="another method"):
        minimize(get_problem("g06"), max_cycles=4, checkpoint=path, method=Mica(countries=12, empires=3, reform=True))
    resumed = minimize(get_problem("g06"), max_cycles=4, checkpoint=path, **settings)
    assert_same(resumed, minimize(get_problem("g06"), max_cycles=4, **settings))


def test_a_newer_format_is_named(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(storage.VERSIONS, "result", 9)
        minimize(get_problem("g06"), max_cycles=1).save(tmp_path / "result")
    with pytest.raises(ValueError, match="newer format"):
        torchmica.load(tmp_path / "result")


def damaged(content, count):
    """Every cut and flip would take minutes, so a seeded sample; half of it is in the header."""
    random, header = np.random.default_rng(0), 8 + int.from_bytes(content[:8], "little")
    for place in [*range(8), *random.integers(0, header, count), *random.integers(0, len(content), count)]:
        yield content[:place]
        yield content[:place] + bytes([content[place] ^ 1 << random.integers(8)]) + content[place + 1 :]


@pytest.mark.parametrize("kind", ["result", "checkpoint"])
def test_a_damaged_file_is_refused(kind, tmp_path):
    path = tmp_path / "file"
    for content in damaged(next(DATA.glob(f"{kind}-2*")).read_bytes(), 1500):
        path.write_bytes(content)
        with pytest.raises(storage.BadFileError, match="damaged"):
            storage.read_file(path, kind)


def test_damage_to_format_1_changes_no_number_unnoticed(tmp_path):
    """Its metadata had no checksum, so its texts can change."""
    path, whole = tmp_path / "file", torchmica.load(DATA / "result-1.safetensors")
    for content in damaged((DATA / "result-1.safetensors").read_bytes(), 700):
        path.write_bytes(content)
        with contextlib.suppress(storage.BadFileError):
            assert_same(torchmica.load(path), whole)


def test_exports_keep_text_as_text(tmp_path):
    problem = Problem(lambda x: x[0], [(0, 1)], name="=HYPERLINK(1)\x1b[31m")
    result = minimize(problem, runs=3, max_cycles=2)
    for name in ("runs.csv", "runs.json"):
        result.export(tmp_path / name)
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert rows[0]["problem"].startswith("'=")
    assert [float(row["fun"]) for row in rows] == result.runs.fun.tolist()
    assert json.loads((tmp_path / "runs.json").read_text()) == result.records()
    assert pd.DataFrame(result.records()).x0.tolist() == result.runs.x[:, 0].tolist()
    assert "\x1b" not in str(result)


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (get_problem("g07"), {"method": SMALL, "runs": 3}),
        (get_problem("g08"), {"runs": 5, "target": -0.09582}),
        (get_problem("pressure_vessel"), {}),
        (family(), {"runs": 2, "max_memory": 1.5e6}),
    ],
    ids=["mica", "dropped runs", "integers", "family in pieces"],
)
def test_higher_limits_extend_a_solve_exactly(problem, settings, tmp_path):
    first = minimize(problem, max_cycles=9, checkpoint=tmp_path / "state", **settings)
    resumed = minimize(problem, max_cycles=14, checkpoint=tmp_path / "state", **settings)
    assert_same(resumed, minimize(problem, max_cycles=14, seed=first.seed, **settings))


def test_kill_9(tmp_path):
    path = tmp_path / "state"
    script = (
        "import sys, torchmica as t, torchmica.driver.checkpoints.checkpoint as c; c.INTERVAL = 0.05;"
        "t.minimize(t.get_problem('g07'), runs=2, seed=3, max_cycles=10**7, checkpoint=sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, "-c", script, path]) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.4)
        process.kill()
    settings = {"runs": 2, "seed": 3, "max_cycles": storage.read_file(path, "checkpoint")[1]["cohorts"][0]["cycle"] + 3}
    assert_same(minimize(get_problem("g07"), checkpoint=path, **settings), minimize(get_problem("g07"), **settings))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": lambda x: x[0] + 1e-6}, "functions differ"),
        ({"bounds": [(0, 2)]}, "another problem"),
        ({"method": SMALL}, "another method"),
        ({"seed": 1}, "another seed"),
        ({"runs": 2}, "another runs"),
        (lambda content: content[:-9], "truncated"),
        (lambda content: content[:-1] + bytes([content[-1] ^ 1]), "checksum"),
        (lambda content: content.replace(b'cycle\\": 1', b'cycle\\": 9'), "damaged"),
        (lambda content: b"my thesis", "not a torchmica checkpoint"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_kept(change, message, tmp_path):
    path = tmp_path / "state"
    arguments = {"fun": lambda x: x[0], "bounds": [(0, 1)], "seed": 0, "max_cycles": 1, "checkpoint": path}
    minimize(**arguments)
    if callable(change):
        path.write_bytes(change(path.read_bytes()))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        minimize(**arguments | ({} if callable(change) else change))
    assert path.read_bytes() == before


def test_a_full_disk_keeps_the_last_good_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "state"
    minimize(get_problem("g06"), max_cycles=1, checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        result = minimize(get_problem("g06"), max_cycles=5, checkpoint=path)
    assert (len(caught), result.runs.cycles.item()) == (1, 5)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])
