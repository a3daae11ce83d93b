"""Whether a computation is one that the recorder understands: a function of torch's own, called from Python."""

import inspect
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType, MethodDescriptorType, MethodWrapperType, WrapperDescriptorType
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from ..elementwise import plain_name

COMPILED_CODE = "compiled code, such as TorchScript or a C++ extension"
CHECKING_MODULES = {f"torch.distributions.{name}" for name in ("distribution", "constraints", "geometric")}
WRITTEN_IN_C = {BuiltinFunctionType, MethodDescriptorType, MethodWrapperType, WrapperDescriptorType}


def rule_name(func: Any) -> str:
    """A function that is not torch's may share a name with one that is. It gets a name that no rule has."""
    kind = type(func)
    if kind in WRITTEN_IN_C or (kind is FunctionType and str(func.__module__).partition(".")[0] == "torch"):
        return plain_name(func.__name__)
    if isinstance(func, torch.jit.ScriptFunction | torch.ScriptMethod):
        return COMPILED_CODE
    return f"the custom operation {getattr(func, '__name__', kind.__name__)}"


def is_check_of_a_distribution() -> bool:
    """Whether torch.distributions is asking if its arguments are valid. It raises if they are not."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return frame is not None and frame.f_globals.get("__name__") in CHECKING_MODULES


class CompiledCodeWatch(TorchDispatchMode):
    """Reports the operations that reach torch's dispatcher. Calls that were seen in Python are made with it paused.

    Even an operation on constants counts: it may allocate a result that C++ then fills from x.
    """

    paused = torch._C._DisableTorchDispatch

    def __init__(self, report: Callable[[str], None]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.report = report

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise torch wraps `__torch_dispatch__` in code that imports its compiler, which takes seconds."""
        return False

    def start(self) -> None:
        """On this thread only, whereas `with` would also set flags that all threads read."""
        torch._C._push_on_torch_dispatch_stack(self)

    def stop(self) -> None:
        torch._C._pop_torch_dispatch_stack(None)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not func.is_view:
            self.report(COMPILED_CODE)
        with torch._C.DisableTorchFunction():
            return func(*args, **(kwargs or {}))
