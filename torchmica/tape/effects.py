"""Whether a function does more than compute. A tape replays only arithmetic, and would drop the rest.

One call is watched in two ways. A profile hook sees it reach outside Python, to print, wait or read a clock. And all
that it can reach inside Python is compared before and after, which shows counters, logs and random generators.
Python's hooks belong to one thread, so no other notices them.
"""

import contextlib
import functools
import gc
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import torch
from torch import Tensor

from ..base.names import words
from .reach import LIBRARIES, Reachable, is_users, is_users_frame, state_of

PURE_MODULES = LIBRARIES | words(
    "abc builtins cmath collections contextlib copy dataclasses enum fractions functools itertools math numbers "
    "operator statistics types typing"
)
IO_BUILTINS = (print, input, open, breakpoint)
# The names of torch's functions that may use its global generator.
MAY_DRAW = re.compile("rand|normal|uniform|bernoulli|nomial|dropout|rrelu|poisson|gamma|dirichlet|(al|ic|chy)_$")
CHANGE, RANDOM = "a change to something that outlives the call", "random numbers"


class EffectWatch:
    """Finds the effects of some calls of the user's functions, given the state `before` them."""

    def __init__(self, before: Reachable) -> None:
        self.before, self.state = before, state_of(torch.default_generator)
        self.outside_call = ""  # the first call of something that may do more than compute
        self.may_have_drawn = False

    @contextlib.contextmanager
    def calling(self, on_entry: Callable[[FrameType], None] | None = None) -> Iterator[None]:
        """`on_entry` is shown each frame of Python that begins. What a failed call did is forgotten."""
        hook = _Hook(on_entry)
        with profiling(hook.notice) as is_watched:
            yield
        self.outside_call = (
            self.outside_call or hook.effect or ("" if is_watched else "a profiler that could not be paused")
        )
        self.may_have_drawn |= hook.may_have_drawn

    def effect(self) -> str:
        """What the calls did beside computing, if anything."""
        if self.outside_call:
            return self.outside_call
        # All threads share torch's generator, so its state alone does not tell who drew from it.
        if self.before.has_drawn() or (self.may_have_drawn and state_of(torch.default_generator) != self.state):
            return RANDOM
        return CHANGE if self.before.has_changed() else ""


@contextlib.contextmanager
def profiling(hook: Callable[[FrameType, str, Any], None]) -> Iterator[bool]:
    """Put the `hook` in place of any profiler of this thread, and tell whether that was possible."""
    before = sys.getprofile()
    is_function = before is None or callable(before)
    resume = functools.partial(sys.setprofile, before) if is_function else getattr(before, "enable", None)
    if resume is None:
        yield False
        return
    sys.setprofile(hook)
    try:
        yield True
    finally:
        sys.setprofile(None)
        resume()


class _Hook:
    def __init__(self, on_entry: Callable[[FrameType], None] | None) -> None:
        self.on_entry, self.effect, self.may_have_drawn = on_entry, "", False

    def notice(self, frame: FrameType, event: str, callee: Any) -> None:
        """Note what the user's own code calls, unless that is known to do nothing but compute."""
        if event == "call" and self.on_entry:
            self.on_entry(frame)
        if self.effect:
            return
        if event == "call":
            module = frame.f_globals.get("__name__")
            is_lock = frame.f_code.co_name == "RLock"  # NumPy makes one for each new random generator
            is_pure = is_users(module) or _is_pure(module) or is_lock
            if not is_pure and frame.f_back and is_users_frame(frame.f_back):
                self._note(f"a call of {module}.{frame.f_code.co_name}", frame)
        elif event == "c_call":
            self.may_have_drawn |= _may_draw(callee.__name__)
            is_users_call = not isinstance(owner := callee.__self__, Tensor) and is_users_frame(frame)
            if is_users_call and (not _is_pure(callee.__module__ or _library_of(owner)) or callee in IO_BUILTINS):
                self._note(f"a call of {callee.__name__}", frame)

    def _note(self, effect: str, frame: FrameType) -> None:
        """What a package does within itself is put down to the package, which the user knows by its name."""
        frames = list(_callers(frame))
        if not any(map(_is_collecting_garbage, frames)) and not any(map(_is_import_by_a_library, frames)):
            packages = [outer for outer in frames if is_users_frame(outer) and "-packages" in outer.f_code.co_filename]
            self.effect = f"a call of {packages[-1].f_globals['__name__'].partition('.')[0]}" if packages else effect


def _callers(frame: FrameType) -> Iterator[FrameType]:
    """From that frame outwards, up to the library's own call of the user's function."""
    for outer, _ in traceback.walk_stack(frame):
        if str(outer.f_globals.get("__name__")).startswith("torchmica.model"):
            return
        yield outer


def _is_collecting_garbage(frame: FrameType) -> bool:
    """The collector may run finalisers and callbacks in the middle of any call."""
    is_callback = any(frame.f_code is getattr(each, "__code__", None) for each in gc.callbacks)
    return is_callback or frame.f_code.co_name == "__del__" or "weakref" in str(frame.f_globals.get("__name__"))


def _is_import_by_a_library(frame: FrameType) -> bool:
    """torch and SciPy import some of their parts at first use, as torch.distributions does SymPy."""
    caller = frame.f_back.f_globals.get("__name__") if frame.f_back else None
    return frame.f_code.co_name == "_find_and_load" and str(caller).partition(".")[0] in LIBRARIES


def _library_of(owner: Any) -> str:
    """The module of the first class of `owner` that the user did not write."""
    kind = owner if isinstance(owner, type) else type(owner)
    return next(base.__module__ for base in kind.__mro__ if not is_users(base.__module__))


@functools.cache
def _may_draw(name: str) -> bool:
    return MAY_DRAW.search(name) is not None


@functools.cache
def _is_pure(module: str | None) -> bool:
    package = str(module).partition(".")[0].lstrip("_")
    return package in PURE_MODULES or package == "collections_abc" or package.startswith("namedtuple_")
