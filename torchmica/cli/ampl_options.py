"""The flags and keywords with which clients call an AMPL solver."""

import enum
import math
import os
import shlex
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..base.names import unknown


def _whole(text: str) -> int:
    """Clients may write 4 as 4.0."""
    if text.isdecimal():
        return int(text)
    if not float(text).is_integer():
        raise ValueError
    return int(float(text))


def _count(text: str) -> float:
    return float(text) if math.isinf(float(text)) else math.floor(float(text))


SETTINGS: dict[str, Callable[[str], Any]] = {"method": str, "checkpoint": str, "runs": _whole, "seed": _whole}
SETTINGS |= {"threads": _whole, "target": float, "max_cycles": _count, "max_evals": _count, "max_time": float}
LIMITS = {"max_cycles", "max_evals", "max_time"}
TOLERANCES = ("eq_tol", "ineq_tol")
OPTIONS = SETTINGS | dict.fromkeys(TOLERANCES, float) | dict.fromkeys(("wantsol", "objno", "outlev", "timing"), _whole)
# The names that other solvers give to the limits.
SYNONYMS = dict.fromkeys(("timelim", "timelimit", "time_limit", "maxtime", "max_wall_time"), "max_time")
SYNONYMS |= dict.fromkeys(("maxit", "maxiter", "max_iter", "iterlim"), "max_cycles")
USAGE = f"""usage: torchmica [-s] [-o FILE] STUB [-AMPL] [OPTION=VALUE ...]
options: {", ".join(OPTIONS)}, version
other names: {", ".join(f"{name} ({ours})" for name, ours in SYNONYMS.items())}"""


class Want(enum.IntFlag):
    """The bits of `wantsol`."""

    FILE = 1
    VARIABLES = 2
    DUALS = 4
    SILENCE = 8


class Command(NamedTuple):
    model: Path
    solution: Path
    words: list[str]  # the options on the command line
    wants: Want
    asks_for_help: bool


def read_command(arguments: Sequence[str]) -> Command:
    """It reads no option but `wantsol`, which decides where a fault in the others is reported."""
    rest, flags, words, output = iter(arguments), set[str](), list[str](), ""
    for word in rest:
        if word.startswith("-AMPL") or word in ("-s", "-e", "-=", "-?", "--"):
            flags.add(word[: len("-AMPL")])
        elif word.startswith("-o") and not words:
            output = word[2:] or next(rest, "")
        else:
            words.append(word)
    asks_for_help = bool(flags & {"-=", "-?"})
    if not words and not asks_for_help:
        raise ValueError("-AMPL needs a file: torchmica STUB -AMPL [OPTION=VALUE ...]")
    stub, *words = words or [""]
    wants = Want.FILE if output or flags & {"-AMPL", "-s"} else Want(0)
    if "-AMPL" not in flags:
        given = [value for name, value in _pairs(words) if name == "wantsol"]
        wants |= Want(_read("wantsol", given[-1]) % 16 if given else 0)
    stub, ending = (stub[:-3], stub[-3:]) if stub.lower().endswith(".nl") else (stub, ".nl")
    return Command(Path(stub + ending), Path(output or f"{stub}.sol"), words, wants, asks_for_help)


def read_options(words: list[str]) -> dict[str, Any]:
    return {name: _read(name, value) for name, value in _pairs(words)}


def _pairs(words: list[str]) -> Iterator[tuple[str, str]]:
    """Those in the variable `torchmica_options` come first. AMPL takes `name=value` and `name value`, in any case."""
    lexer = shlex.shlex(os.environ.get("torchmica_options", ""), posix=True)  # noqa: SIM112
    lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""  # a path may hold \ and #
    try:
        parts = [part for word in [*lexer, *words] for part in word.split("=", 1) if part][::-1]
    except ValueError:
        raise ValueError("torchmica_options has a quotation mark that is not closed") from None
    while parts:
        name = parts.pop().lower()
        if name != "version":
            yield SYNONYMS.get(name, name), parts.pop().strip('"') if parts else ""
        elif parts and parts[-1].isdecimal():  # every message has the version anyway, and this value is optional
            parts.pop()


def _read(name: str, value: str) -> Any:
    if name not in OPTIONS:
        raise ValueError(unknown("option", name, OPTIONS))
    try:
        return OPTIONS[name](value)
    except ValueError:
        kind = "a whole number" if OPTIONS[name] is _whole else "a number"
        raise ValueError(f"the option {name} needs {kind}, but got {value!r}") from None
