"""Whether a function does more than compute. A kernel replays only tensor operations, and would drop the rest."""

import dis
import gc
import sys
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any

from torch import Tensor

OURS = {"torch", "torchmica", "numpy"}
CALM_MODULES = {"torch", "math", "_operator", "_functools", "functools", "typing", "abc", "contextlib"}
CALM_BUILTINS = (
    abs,
    all,
    any,
    callable,
    divmod,
    eval,
    getattr,
    hasattr,
    isinstance,
    iter,
    len,
    max,
    min,
    pow,
    round,
    sum,
)
WRITES = {"STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE"}


def may_have_effects(call: Callable[[], Any]) -> bool:
    """Watch two calls for anything that could count, log, wait or remember. In doubt, the answer is yes."""
    (doubt, first), (_, second) = _watch(call), _watch(call)
    return doubt or any(one is other for one in first for other in second)


def _watch(call: Callable[[], Any]) -> tuple[bool, list[object]]:
    """Whether the user's code did something doubtful, and the lists whose methods it called."""
    doubts: list[bool] = []
    lists: list[object] = []

    def notice(frame: FrameType, event: str, callee: Any) -> None:
        if event == "call" and _is_users(frame):
            doubts.append(_writes(frame.f_code))
        elif event == "call" and frame.f_back and _is_users(frame.f_back):
            doubts.append(_package(frame) not in OURS | CALM_MODULES)
        elif event == "c_call" and _is_users(frame):
            owner, module = callee.__self__, str(callee.__module__).partition(".")[0]
            if isinstance(owner, list):
                lists.append(owner)
            else:
                doubts.append(not (isinstance(owner, Tensor) or module in CALM_MODULES or callee in CALM_BUILTINS))

    before = sys.getprofile()
    if before is not None and not callable(before):  # a profiler written in C could not be put back
        return True, []
    collecting = gc.isenabled()
    gc.disable()  # its callbacks and finalisers would pass for the user's code
    sys.setprofile(notice)
    try:
        call()
    finally:
        sys.setprofile(before)
        if collecting:
            gc.enable()
    return any(doubts), lists


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_users(frame: FrameType) -> bool:
    generated = frame.f_code.co_filename == "<string>" and frame.f_code.co_name in ("__init__", "__new__")
    return not generated and _package(frame) not in OURS and _package(frame) not in sys.stdlib_module_names


def _writes(code: CodeType) -> bool:
    return any(
        step.opname in WRITES or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        for step in dis.get_instructions(code)
    )
