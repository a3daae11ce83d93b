"""What the commands share."""

import enum
import importlib
import itertools
import os
import signal
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

Names = Annotated[list[str] | None, Parameter(consume_multiple=True, negative=())]
Files = Annotated[list[Path] | None, Parameter(consume_multiple=True, negative=())]
Flag = Annotated[bool, Parameter(negative=())]
Dtype = Literal["float64", "float32"]
Compile = Literal["auto", "on", "off"]
COMPILE: dict[Compile, bool | Literal["auto"]] = {"auto": "auto", "on": True, "off": False}
PICTURES = (".png", ".svg", ".pdf")


class Exit(enum.IntEnum):
    SOLVED = 0
    UNSOLVED = 1
    USAGE = 2
    CRASHED = 3
    INTERRUPTED = 130
    TERMINATED = 143


class UserCodeError(Exception):
    """Its cause was raised in the user's problem file, and is shown with its traceback."""


def names(given: Sequence[str] | None, default: Sequence[str]) -> list[str]:
    """Names may be parted by spaces or by commas. A comma in the path of a file parts nothing."""
    found: list[str] = []
    for item in given or default:
        is_file = os.path.isfile(item) or os.path.isfile(item.rpartition(":")[0])
        found += [item] if is_file and "," not in item.partition(".py:")[2] else filter(None, item.split(","))
    return list(dict.fromkeys(found))


def check_output(path: Path | None, suffixes: Collection[str] | None = None) -> None:
    """Fail before the work is done, not after."""
    if path is None:
        return
    if suffixes is not None and path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: name a file in a folder that exists")
    if suffixes is PICTURES:
        importlib.import_module("torchmica.plot")  # which fails without Matplotlib


def check_apart(paths: Iterable[Path | None]) -> None:
    """Refuse two names of one file, among all that a command reads and writes."""
    named = [path for path in paths if path is not None and (path.is_file() or not path.exists())]
    for first, second in itertools.combinations(named, 2):
        if first.resolve() == second.resolve() or (first.exists() and second.exists() and first.samefile(second)):
            raise ValueError(f"cannot write {second}: it would overwrite {first}; name another file")


def stopped_by(number: int | None) -> Exit:
    return Exit.TERMINATED if number == signal.SIGTERM else Exit.INTERRUPTED
