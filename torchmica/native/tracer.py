"""Run a function on one run's tensors, and record what it does."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import torch
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ..records import Record, leaves
from .operations import TRANSLATIONS
from .program import Program, UnsupportedError
from .recorder import Recorder
from .rewrites import REWRITES

Find = Callable[[Callable[..., Any], tuple[Any, ...]], Any]  # the kernel of a function, for some arguments

COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
TRACER: ContextVar["Tracer | None"] = ContextVar("tracer", default=None)


def tracing() -> bool:
    return not torch.compiler.is_compiling() and TRACER.get() is not None


class Watcher(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Hiding from torch's compiler would import it, which takes seconds."""
        return False


class Tracer(Watcher):
    def __init__(self, find: Find) -> None:
        super().__init__()
        self.find = find
        self.tape = Recorder()
        self.quiet = False

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, tape, kwargs = operation.overloadpacket.__name__, self.tape, kwargs or {}
        if self.quiet:
            return operation(*args, **kwargs)
        if _is_composite(operation):  # as within a rewrite, which autograd has not split up
            with self:
                return operation._op_dk(COMPOSITE, *args, **kwargs)
        if operation.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in operation.tags:
            return operation(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in operation.tags:
            raise UnsupportedError("it draws random numbers")
        shape_only = name.endswith("_like") or name.startswith("new_")
        if shape_only or not any(map(tape.live, leaves([args, *kwargs.values()]))):
            constant = operation(*args, **kwargs)
            return constant.zero_() if "empty" in name else constant
        if operation._schema.is_mutable:
            with self:
                value = args[1] if name == "copy_" else _pure(name)(*args, **kwargs)
            tape.assign(args[0], value)
            return args[0].copy_(value)

        out = operation(*args, **kwargs)
        if not leaves(out):
            raise UnsupportedError("it reads the value of a tensor")
        if any(part.numel() for part in leaves(out)):
            self._record(operation, name, out, args, kwargs)
        return out

    def _record(self, operation: Any, name: str, out: Any, args: Any, kwargs: Any) -> None:
        simpler = None
        rewrite = REWRITES.get(name) or (None if name in TRANSLATIONS else decomposition_table.get(operation))
        if rewrite and _accepts(rewrite, args, kwargs):
            with self:
                simpler = rewrite(*args, **kwargs)
        if simpler is not None:
            for part, value in zip(leaves(out), leaves(simpler), strict=True):
                self.tape.assign(part, value)
        elif name in TRANSLATIONS and _accepts(TRANSLATIONS[name], (self.tape, out, *args), kwargs):
            TRANSLATIONS[name](self.tape, out, *args, **kwargs)
        else:
            raise UnsupportedError(f"it uses {operation}")

    @contextlib.contextmanager
    def paused(self) -> Iterator[Recorder]:
        self.quiet = True
        try:
            with torch._C.DisableTorchFunction():
                yield self.tape
        finally:
            self.quiet = False


@functools.cache
def _is_composite(operation: Any) -> bool:
    return bool(torch._C._dispatch_has_kernel_for_dispatch_key(operation.name(), COMPOSITE))


def _accepts(function: Callable[..., Any], args: Any, kwargs: Any) -> bool:
    """An overload with further arguments has another meaning."""
    return _takes(function, len(args), tuple(kwargs))


@functools.cache
def _takes(function: Callable[..., Any], count: int, names: tuple[str, ...]) -> bool:
    try:
        inspect.signature(function).bind(*range(count), **dict.fromkeys(names))
    except TypeError:
        return False
    return True


def _pure(name: str) -> Any:
    """The form of an in-place operation that returns a new tensor."""
    if name == "_index_put_impl_":
        return lambda x, indices, values, accumulate=False, *_: torch.ops.aten.index_put(x, indices, values, accumulate)
    if name.endswith("__") or not name.endswith("_") or not hasattr(torch.ops.aten, name[:-1]):
        raise UnsupportedError(f"it writes with {name}")
    return getattr(torch.ops.aten, name[:-1])


class _Sealed(TorchFunctionMode):
    """Numbers that leave torch would come back as constants."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", "") in ("numpy", "tolist", "data_ptr", "__array__", "__dlpack__"):
            raise UnsupportedError("it takes numbers out of torch")
        return function(*args, **(kwargs or {}))


def trace(function: Callable[..., Record], first: Any, find: Find) -> tuple[Program, Record, list[int | None]]:
    """The program for the arguments `first` of one run, its result, and which input each tensor of that is, if any.

    The program reads its inputs, and writes the other outputs, through ports that are numbered in that order.
    """
    tracer, inputs = Tracer(find), leaves(first)
    tape = tracer.tape
    for port, tensor in enumerate(inputs):
        tape.load(tensor, f"ports.data[{port}], ports.rows({port})")
    versions = [tensor._version for tensor in inputs]
    token = TRACER.set(tracer)
    try:
        with _Sealed(), tracer:
            result = function(*first)
    finally:
        TRACER.reset(token)

    untouched = {id(tensor): port for port, tensor in enumerate(inputs) if tensor._version == versions[port]}
    sources = [untouched.get(id(tensor)) for tensor in leaves(result)]
    written = [tensor for tensor, source in zip(leaves(result), sources, strict=True) if source is None]
    for port, tensor in enumerate(written, len(inputs)):
        tape.store(tensor, f"ports.data[{port}], ports.rows({port})")
    return tape.program, result, sources
