"""The main job runs from a wheel, a source archive and a git URL, outside the checkout."""

import os
import shutil
import site
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
UNOPTIMISED = os.environ | {"CXXFLAGS": "-O0"}  # which builds several times sooner
SOLVE = "import torchmica as t; print(t.__file__, t.minimize(t.get_problem('g11'), max_cycles=3).info['engine'])"

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses a POSIX environment's layout")


def call(*command, **more):
    return subprocess.check_output([str(part) for part in command], text=True, stderr=subprocess.STDOUT, **more)


@pytest.fixture
def source(tmp_path):
    """A copy, so that the checkout stays clean."""
    built = shutil.ignore_patterns("__pycache__", "kernels-*", "built.json")
    for name in ("torchmica", "problems"):
        shutil.copytree(ROOT / name, tmp_path / "source" / name, ignore=built)
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "source")
    return tmp_path / "source"


def install(package, home, variables):
    """Into a new environment. Returns what a solve there prints, with no compiler on the PATH."""
    venv.create(home, symlinks=True)
    # Dependencies are borrowed; a path listed this way does not run the editable install's own hook.
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(site.getsitepackages()[0])
    flags = ["--no-deps", "--no-build-isolation", "--ignore-installed", "--no-compile"]
    call(home / "bin/python", "-m", "pip", "install", *flags, package, env=variables)
    output = call(home / "bin/python", "-c", SOLVE, cwd=home, env=os.environ | {"PATH": ""})
    assert str(home) in output
    return output


def test_a_wheel_from_the_source_archive_needs_no_compiler(source, tmp_path):
    call(sys.executable, "-m", "build", "--no-isolation", source, env=UNOPTIMISED)
    (wheel,) = (source / "dist").glob("*-py3-none-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert {"torchmica/py.typed", "torchmica_problems/py.typed"} <= names
    assert not any(name.startswith(("problems/", "tests/")) for name in names)
    home = tmp_path / "environment"
    assert install(wheel, home, os.environ | {"PATH": ""}).endswith(" core\n")
    assert "2/2" in call(home / "bin/torchmica", "reproduce", "g11", "--runs", 2, "--cycles", 15, cwd=home)


def test_a_git_url_builds_the_core(source, tmp_path):
    for command in ("init", "add .", "-c user.name=test -c user.email=test@example.invalid commit -m test"):
        call("git", *command.split(), cwd=source)
    assert install(f"git+{source.as_uri()}", tmp_path / "environment", UNOPTIMISED).endswith(" core\n")


def test_with_no_compiler_the_install_succeeds_and_a_solve_says_why_it_is_slow(source, tmp_path):
    call(sys.executable, "-m", "build", "--no-isolation", "--sdist", source)
    variables = os.environ | {"CC": "no-such-compiler", "CXX": "no-such-compiler"}
    output = install(next((source / "dist").iterdir()), tmp_path / "environment", variables)
    assert output.endswith(" tensor\n")
    assert output.count("uses its tensor engine") == 1
    assert "no-such-compiler" in output
