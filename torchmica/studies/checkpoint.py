"""A study's file. It holds the solves that have ended, and what tells them from those of another study."""

import contextlib
import dataclasses
import functools
import json
import types
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..base.records import flatten, rebuild
from ..base.system.storage import BadFileError, Contents, checksum, read_file, reading, write_file
from ..base.system.warning import warn
from ..driver.checkpoints.identity import Fingerprint
from ..driver.settings import read_device, read_dtype
from ..methods.base import Method
from ..model.calling.networks import Networks
from ..model.calling.workers import Workers
from ..model.probing.placement import RequestedPlace, place_and_probe
from ..model.probing.probe import Options, probe
from ..model.task import Task
from ..optimality.answer import History, Runs
from ..problem import Problem
from .sample import Sample

Key = tuple[str, str, int]  # the labels of a problem and a method, and a checksum of the method's own code


class StudyFile:
    """It only grows: a solve that the study at hand has no use for stays in it."""

    def __init__(
        self, path: Path, problems: Mapping[str, Problem], methods: Mapping[str, Method], keywords: Mapping[str, Any]
    ) -> None:
        """Read the file, if there is one. `keywords` are those for `minimize`."""
        self.path, self.problems, self.methods, self.keywords = path, problems, methods, keywords
        self.codes = {label: _code_checksum(method) for label, method in methods.items()}
        self.identity: dict[str, dict[str, Any]] = {}
        self.samples: dict[Key, Sample] = {}
        self.fingerprints: dict[str, Fingerprint] = {}
        self.seed: int | None = None
        if path.exists():
            self._read()

    def begin(self, settings: Mapping[str, Any]) -> None:
        """Refuse the file of another study. A study may add problems or methods, and leave some out."""
        present = {
            "settings": _as_json(settings),
            "problems": {label: _describe(problem) for label, problem in self.problems.items()},
            "methods": {label: _as_json(method.describe()) for label, method in self.methods.items()},
        }
        if self.identity:
            self._check_identity(present)
            self._check_functions()
        solved = {(method, code) for _, method, code in self.samples}
        for label, code in self.codes.items():
            if (label, code) not in solved and any(method == label for method, _ in solved):
                warn(f"torchmica runs {label} again, as its code has changed since {self.path} was saved", UserWarning)
        self.identity = {kind: self.identity.get(kind, {}) | present[kind] for kind in present}
        if not self.path.exists():
            self._write()

    def find(self, problem: str, method: str) -> Sample | None:
        """The solve, if it has ended. No method reads the optimum, so that may have been added or corrected since."""
        sample, optimum = self.samples.get((problem, method, self.codes[method])), self.problems[problem].optimum
        return sample and sample._replace(info=sample.info | {"optimum": None if optimum is None else float(optimum)})

    def add(self, problem: str, method: str, sample: Sample) -> None:
        if problem not in self.fingerprints:
            self.fingerprints[problem] = self._take_fingerprint(problem, sample)
        self.samples[problem, method, self.codes[method]] = sample
        try:
            self._write()
        except OSError as error:
            warn(f"torchmica could not save its study, and goes on ({error})", RuntimeWarning)
            return
        for path in self._beside(self._solve_prefix(problem, method)):
            path.unlink(missing_ok=True)

    def solve_path(self, problem: str, method: str) -> Path:
        """The checkpoint of a solve that is under way. Another study, or another version of the method, has another."""
        identity = [self.identity["settings"], self.identity["problems"][problem], self.identity["methods"][method]]
        version = _text_checksum([identity, self.codes[method]])
        return self.path.with_name(f"{self._solve_prefix(problem, method)}{version:08x}")

    def discard_if_empty(self) -> None:
        """A call that was refused must leave no file that would refuse the corrected call."""
        if not self.samples and not self._beside(f"{self.path.name}.solve-"):
            self.path.unlink(missing_ok=True)

    def _solve_prefix(self, problem: str, method: str) -> str:
        return f"{self.path.name}.solve-{_text_checksum([problem, method]):08x}-"

    def _beside(self, prefix: str) -> list[Path]:
        return [path for path in self.path.parent.iterdir() if path.name.startswith(prefix)]

    def _take_fingerprint(self, problem: str, sample: Sample) -> Fingerprint:
        """The functions at fixed points, and at the best point found."""
        with self._task(problem, sample.runs.x.dtype) as task:
            best = sample.runs.x[int(sample.costs().argmin())].to(task.low.device)[None, None]
            fixed = Fingerprint.take(task)
            return Fingerprint(torch.cat([fixed.x, best], 1), torch.cat([fixed.values, task.values(best)], 1))

    @contextlib.contextmanager
    def _task(self, problem: str, dtype: torch.dtype) -> Iterator[Task]:
        """The problem's functions, called as a solve calls them."""
        device = read_device(self.keywords.get("device", "auto"))
        place = RequestedPlace(read_dtype(dtype, device), device, any_dtype=False, any_device=True)
        options = Options(
            workers=Workers(self.keywords.get("workers"), self.keywords.get("on_error", "raise")),
            networks=Networks(),
            is_short_of_calls=True,
        )
        with contextlib.closing(options.workers), contextlib.closing(options.networks), torch.no_grad():
            probe_at = functools.partial(probe, self.problems[problem], options=options)
            yield place_and_probe(probe_at, options.networks, place).task

    def _check_identity(self, present: dict[str, dict[str, Any]]) -> None:
        self._require_same(self.identity["settings"], present["settings"], "")
        for place, kind in enumerate(("problems", "methods")):
            stored, solved = self.identity[kind], {key[place] for key in self.samples}
            if not (shared := [label for label in present[kind] if label in stored]):
                raise self._refusal(f"its {kind} are {', '.join(stored)}")
            for label in shared:
                if solved and label not in solved:  # it may have failed, and have been mended since
                    continue
                newer = _defaults(self.methods[label], present[kind][label]) if kind == "methods" else {}
                self._require_same(newer | stored[label], present[kind][label], f" of {label}")

    def _check_functions(self) -> None:
        for label in self.problems.keys() & self.fingerprints.keys():
            x, values = self.fingerprints[label]
            with self._task(label, x.dtype) as task:
                fingerprint = Fingerprint(x.to(task.low.device), values)
                if values.shape[-1] != task.model.rows or not fingerprint.matches(task):
                    raise self._refusal(f"the functions of {label} differ")

    def _require_same(self, stored: Mapping[str, Any], present: Mapping[str, Any], whose: str) -> None:
        for name in {**stored, **present}:
            if stored.get(name) != present.get(name):
                raise self._refusal(f"it has {stored.get(name)}, not {present.get(name)}, for {name}{whose}")

    def _refusal(self, difference: str) -> BadFileError:
        advice = "pass the same problems, methods and settings, or another path"
        return BadFileError(f"checkpoint {self.path} is of another study: {difference}; {advice}")

    def _write(self) -> None:
        tensors: dict[str, torch.Tensor] = {}
        for k, sample in enumerate(self.samples.values()):
            tensors |= flatten(sample.runs, f"solves.{k}.runs") | flatten(sample.history, f"solves.{k}.history")
        for k, fingerprint in enumerate(self.fingerprints.values()):
            tensors |= flatten(fingerprint, f"fingerprints.{k}")
        solves = [{"key": key, "info": _as_json(sample.info)} for key, sample in self.samples.items()]
        info = {"identity": self.identity, "solves": solves, "fingerprints": list(self.fingerprints)}
        write_file(self.path, "study", Contents(tensors, info))

    def _read(self) -> None:
        tensors, info = read_file(self.path, "study")
        with reading(self.path):
            self.identity, self.seed = info["identity"], int(info["identity"]["settings"]["seed"])
            for k, solve in enumerate(info["solves"]):
                runs = rebuild(Runs, tensors, f"solves.{k}.runs")
                history = rebuild(History, tensors, f"solves.{k}.history")
                self.samples[tuple(solve["key"])] = Sample(runs, history, solve["info"])
            for k, label in enumerate(info["fingerprints"]):
                self.fingerprints[label] = rebuild(Fingerprint, tensors, f"fingerprints.{k}")


def _describe(problem: Problem) -> dict[str, Any]:
    """All that decides a solve, except for the functions. The keys belong to the format."""
    return {
        "variables": problem.n,
        "maximize": bool(problem.maximize),
        "gradient": problem.gradient,
        "eq_tol": problem.given_eq_tol,
        "ineq_tol": problem.given_ineq_tol,
        "the checksum of bounds, integrality and x0": checksum([problem.bounds, problem.integrality, problem.x0]),
    }


def _defaults(method: Method, described: Mapping[str, Any]) -> Any:
    """They stand in for the settings that are newer than a file."""
    fields: Any = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    return _as_json({field.name: field.default for field in fields if field.name in described})


def _code_checksum(method: Method) -> int:
    """Of the user's own classes and of what they call, so that an edited method is not taken for the old."""
    own = [kind for kind in type(method).__mro__ if kind.__module__.partition(".")[0] not in ("torchmica", "abc")]
    members = [pair for kind in own[:-1] for pair in vars(kind).items() if not pair[0].startswith("__")]
    members += [pair for pair in vars(method).items() if callable(pair[1])]
    modules = {kind.__module__ for kind in own}
    return _text_checksum([(name, _content(value, modules, set())) for name, value in members])


def _content(value: Any, modules: set[str], seen: set[int]) -> Any:
    """What a function or a constant is made of, as JSON takes it. Line numbers and addresses are left out."""
    value = value.fget if isinstance(value, property) else getattr(value, "__func__", value)  # as of a static method
    parts: Iterable[Any]
    if isinstance(value, types.FunctionType) and id(value) not in seen:
        seen.add(id(value))
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        named = [value.__globals__.get(name) for name in _names(value.__code__)] if value.__module__ in modules else []
        # Lists and dicts outside the class are more often logs than settings.
        outside = [each for each in cells + named if isinstance(each, int | float | str | tuple | types.FunctionType)]
        parts = (value.__code__, value.__defaults__, *outside)
    elif isinstance(value, types.CodeType):
        parts = (value.co_code.hex(), value.co_names, value.co_consts)
    elif isinstance(value, torch.Tensor | np.ndarray):
        parts = [str(value.tolist())]
    elif isinstance(value, tuple | list | dict):
        parts = value.items() if isinstance(value, dict) else value
    else:
        return value if isinstance(value, int | float | str) else None
    return [_content(part, modules, seen) for part in parts]


def _names(code: types.CodeType) -> list[str]:
    """With those in its comprehensions and inner functions."""
    inner = [name for each in code.co_consts if isinstance(each, types.CodeType) for name in _names(each)]
    return [*code.co_names, *inner]


def _text_checksum(value: object) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


def _as_json(value: Mapping[str, Any]) -> Any:
    """The value as it is read back from a file."""
    return json.loads(json.dumps(value, default=str))
