"""Whether a function does more than compute. A tape replays only arithmetic, and would drop the rest.

One call is watched in two ways. A profile hook sees it reach outside Python, to print, wait or read a clock. And all
that it can reach inside Python is compared before and after, which shows counters, logs and random generators.
"""

import contextlib
import functools
import gc
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from torch import Tensor

from ..base.names import words
from .reach import LIBRARIES, Reachable, is_users, is_users_frame

CALM_MODULES = LIBRARIES | words(
    "abc builtins cmath collections contextlib copy dataclasses enum fractions functools itertools math numbers "
    "operator statistics types typing"
)
LOUD_BUILTINS = (print, input, open, breakpoint)
CHANGE = "a change to something that outlives the call"


@contextlib.contextmanager
def watching(before: Reachable) -> Iterator[list[str]]:
    """Gives a list that afterwards names the effects, if any, of the calls inside the block."""
    effects = list[str]()
    with _profile(functools.partial(_notice, effects), effects):
        yield effects
    if before.has_drawn():
        effects.append("random numbers")
    if before.has_changed():
        effects.append(CHANGE)


@contextlib.contextmanager
def no_collection() -> Iterator[None]:
    """A tape's nodes would set off the garbage collector, which takes longer than a solve once torch is loaded.

    Its callbacks and finalisers would also pass for effects of the user's code.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@contextlib.contextmanager
def _profile(hook: Callable[[FrameType, str, Any], None], effects: list[str]) -> Iterator[None]:
    before = sys.getprofile()
    resume = (
        functools.partial(sys.setprofile, before)
        if before is None or callable(before)
        else getattr(before, "enable", None)
    )
    if resume is None:
        effects.append("a profiler that could not be paused")
        yield
        return
    sys.setprofile(hook)
    try:
        yield
    finally:
        sys.setprofile(None)
        resume()


def _notice(effects: list[str], frame: FrameType, event: str, callee: Any) -> None:
    """Note what the user's own code calls, unless it is known to be calm."""
    if effects:  # one is enough, and a simulator should not be slowed for long
        sys.setprofile(None)
    elif event == "call":
        module = frame.f_globals.get("__name__")
        if not is_users(module) and not _is_calm(module) and frame.f_back and is_users_frame(frame.f_back):
            effects.append(f"a call of {module}.{frame.f_code.co_name}")
    elif event == "c_call" and not isinstance(owner := callee.__self__, Tensor) and is_users_frame(frame):
        module = callee.__module__ or _home(owner)
        if not _is_calm(module) or callee in LOUD_BUILTINS:
            effects.append(f"a call of {callee.__name__}")


def _home(owner: Any) -> str:
    """The module of the first class of `owner` that the user did not write."""
    kind = owner if isinstance(owner, type) else type(owner)
    return next(base.__module__ for base in kind.__mro__ if not is_users(base.__module__))


@functools.cache
def _is_calm(module: str | None) -> bool:
    package = str(module).partition(".")[0].lstrip("_")
    return package in CALM_MODULES or package == "collections_abc" or package.startswith("namedtuple_")
