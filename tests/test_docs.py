"""The examples in the manual, the docstrings and `docs/examples` run, and their links lead somewhere."""

import doctest
import inspect
import os
import re
import runpy
import sys
from pathlib import Path

import pytest

import torchmica
from torchmica import plot, scipy

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_in_the_manual(page, tmp_path, monkeypatch, capsys):
    """A comment after `print` is what it prints."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    exec(compile("\n".join(examples(page)), page, "exec"), {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", "\n".join(examples(page)), re.MULTILINE)
    printed = capsys.readouterr().out.splitlines()
    assert [line for line in promised if line not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        titles = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], anchor


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name) for module in (torchmica, plot, scipy) for name in module.__all__
}


@pytest.mark.parametrize("name", PUBLIC)
def test_help_describes_each_public_name_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    item = PUBLIC[name]
    text = inspect.getdoc(item)
    if "Attributes:" not in text:
        assert "Returns:" in text
        assert [word for word in inspect.signature(item).parameters if not re.search(rf"\b{word}[,:]", text)] == []
    test = doctest.DocTestParser().get_doctest(text, dict(vars(sys.modules[item.__module__])), name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("script", sorted((ROOT / "docs" / "examples").glob("*.py")), ids=lambda script: script.name)
def test_example_scripts(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script))
    assert list(tmp_path.glob("*.png"))
