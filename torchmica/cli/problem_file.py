"""Finding the problems and the methods that the command line names."""

import importlib.util
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..base.names import unknown
from ..methods.base import Method
from ..methods.registry import get_method
from ..problem import Problem, read_nl
from ..suites import get_problem
from .common import UserCodeError

MODULE = "torchmica_user_problem"
HOW_TO_DEFINE = {"problem": "write problem = torchmica.Problem(...)", "method": "write a subclass of torchmica.Method"}


def find_problem(spec: str) -> tuple[Problem, list[Path]]:
    """The problem, and the files that were read for it."""
    files = UserFiles()
    return files.problem(spec), files.read


class UserFiles:
    """Runs each file once, however many names are taken from it."""

    def __init__(self) -> None:
        self.read: list[Path] = []  # with the neighbours that they import
        self.modules: dict[Path, types.ModuleType] = {}

    def problem(self, spec: str, named_by_variable: bool = False) -> Problem:
        """A built-in name, `model.nl`, `file.py` or `file.py:name`. A problem with no name gets its file's."""
        if spec.lower().endswith(".nl"):
            self.read += [Path(spec).with_suffix(suffix) for suffix in (Path(spec).suffix, ".row", ".col")]
            return read_nl(spec)
        path, name = split_spec(spec)
        if path is None:
            return get_problem(spec)
        defined = vars(self._module(path))
        problem: Problem = _pick(defined, name, path, Problem, lambda value: isinstance(value, Problem))
        problem.name = problem.name or (name if named_by_variable and name else path.stem)
        return problem

    def method(self, spec: str) -> Method:
        """A built-in name, `file.py` or `file.py:name`."""
        path, name = split_spec(spec)
        if path is None:
            if ":" in spec:
                raise ValueError(f"unknown method {spec!r}; name one of your own as FILE.py:NAME")
            return get_method(spec)
        module = self._module(path)

        def is_own_method(value: object) -> bool:
            is_class = isinstance(value, type) and issubclass(value, Method)
            return isinstance(value, Method) or (is_class and value.__module__ == module.__name__)

        method: Method = _pick(vars(module), name, path, Method, is_own_method)
        return method

    def _module(self, path: Path) -> types.ModuleType:
        if not path.is_file():
            raise ValueError(unknown("file", str(path), [str(near) for near in path.parent.glob("*.py")]))
        if (whole := path.resolve()) not in self.modules:
            before = set(sys.modules)
            self.modules[whole] = _run(whole, f"{MODULE}{len(self.modules) or ''}")
            loaded = [getattr(sys.modules[module], "__file__", None) for module in set(sys.modules) - before]
            beside = {Path(file).resolve() for file in loaded if file and Path(file).parent == whole.parent}
            self.read += [path, *beside - {whole}]
        return self.modules[whole]


def split_spec(spec: str) -> tuple[Path | None, str]:
    """The file, and the name after it. There is no file if `spec` is a built-in name."""
    file, _, name = spec.rpartition(":")
    if Path(spec).is_file() or not (file.lower().endswith(".py") or Path(file).is_file()):
        file, name = spec, ""
    is_file = file.lower().endswith(".py") or (Path(file).is_file() and Path(file).suffix)
    return Path(file) if is_file else None, name


def _run(path: Path, name: str) -> types.ModuleType:
    """Run the file as Python would, except that `__name__` is not "__main__"."""
    content = path.read_bytes()
    try:
        wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))  # UTF-16, as PowerShell writes
        source = content.decode("utf-16") if wide else importlib.util.decode_source(content)
    except (SyntaxError, UnicodeError) as error:
        raise ValueError(f"{path} is not UTF-8 text ({error}); save it as UTF-8") from error
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise UserCodeError from error
    return module


def _pick(defined: dict[str, Any], name: str, path: Path, kind: Any, is_candidate: Callable[[Any], bool]) -> Any:
    """What the file calls `name`. With no name, what it calls "problem" or "method", or else its only candidate."""
    word, found = kind.__name__.lower(), [key for key, value in defined.items() if is_candidate(value)]
    if not name:
        if word not in defined and len(found) != 1:
            advice = f"choose one of {', '.join(found)} as {path}:NAME" if found else HOW_TO_DEFINE[word]
            raise ValueError(f"{path} defines {len(found)} {word}s; {advice}")
        name = word if word in defined else found[0]
    if name not in defined:
        raise ValueError(unknown(word, name, found) + f" in {path}")
    value = defined[name]
    try:
        value = value() if callable(value) and not isinstance(value, kind) else value
    except (Exception, SystemExit) as error:
        raise UserCodeError from error
    if not isinstance(value, kind):
        raise ValueError(f"{name} in {path} is no torchmica.{kind.__name__}, nor a function that returns one")
    return value
