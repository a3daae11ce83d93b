"""Finding the problem that the command line names."""

import importlib.util
import sys
import types
from pathlib import Path
from typing import Any

from ..base.names import unknown
from ..problem import Problem, read_nl
from ..suites import get_problem
from .common import UserCodeError

MODULE = "torchmica_user_problem"


def find_problem(spec: str) -> tuple[Problem, list[Path]]:
    """A built-in name, `model.nl`, `file.py` or `file.py:name`; also the files that were read for it."""
    if spec.lower().endswith(".nl"):
        return read_nl(spec), [Path(spec).with_suffix(suffix) for suffix in (Path(spec).suffix, ".row", ".col")]
    file, _, name = spec.rpartition(":")
    if Path(spec).is_file() or not (file.lower().endswith(".py") or Path(file).is_file()):
        file, name = spec, ""
    if not file.lower().endswith(".py") and not (Path(file).is_file() and Path(file).suffix):
        return get_problem(spec), []
    path = Path(file)
    if not path.is_file():
        raise ValueError(unknown("file", file, [str(near) for near in path.parent.glob("*.py")]))
    before = set(sys.modules)
    problem = _pick(_run(path.resolve()), name, path)
    loaded = [getattr(sys.modules[module], "__file__", None) for module in set(sys.modules) - before - {MODULE}]
    beside = {Path(file).resolve() for file in loaded if file and Path(file).parent == path.resolve().parent}
    return problem, [path, *beside - {path.resolve()}]


def _run(path: Path) -> dict[str, Any]:
    """Run the file as Python would, except that `__name__` is not "__main__"."""
    content = path.read_bytes()
    try:
        wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))  # UTF-16, as PowerShell writes
        source = content.decode("utf-16") if wide else importlib.util.decode_source(content)
    except (SyntaxError, UnicodeError) as error:
        raise ValueError(f"{path} is not UTF-8 text ({error}); save it as UTF-8") from error
    module = sys.modules[MODULE] = types.ModuleType(MODULE)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise UserCodeError from error
    return vars(module)


def _pick(defined: dict[str, Any], name: str, path: Path) -> Problem:
    found = [key for key, value in defined.items() if isinstance(value, Problem)]
    if not name:
        if "problem" not in defined and len(found) != 1:
            advice = (
                f"choose one of {', '.join(found)} as {path}:NAME"
                if found
                else "write problem = torchmica.Problem(...)"
            )
            raise ValueError(f"{path} defines {len(found)} problems; {advice}")
        name = "problem" if "problem" in defined else found[0]
    if name not in defined:
        raise ValueError(unknown("problem", name, found) + f" in {path}")
    value = defined[name]
    try:
        value = value() if callable(value) else value
    except (Exception, SystemExit) as error:
        raise UserCodeError from error
    if not isinstance(value, Problem):
        raise ValueError(f"{name} in {path} is no torchmica.Problem, nor a function that returns one")
    value.name = value.name or path.stem
    return value
