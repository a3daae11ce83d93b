"""Run a function on one run's tensors, and record what it does."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ..records import Record, apply, leaves
from .operations import TRANSLATIONS
from .program import Loop, Program, UnsupportedError
from .recorder import DTYPES, Recorder
from .rewrites import REWRITES

COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_TRACER: ContextVar["Tracer | None"] = ContextVar("tracer", default=None)


def tracing() -> bool:
    return not torch.compiler.is_compiling() and _TRACER.get() is not None


class Watcher(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Hiding from torch's compiler would import it, which takes seconds."""
        return False


class Tracer(Watcher):
    def __init__(self) -> None:
        super().__init__()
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
        if name.endswith("_like") or name.startswith("new_") or not any(map(tape.live, leaves((args, kwargs)))):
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
            yield self.tape
        finally:
            self.quiet = False


@functools.cache
def _is_composite(operation: Any) -> bool:
    return bool(torch._C._dispatch_has_kernel_for_dispatch_key(operation.name(), COMPOSITE))


def _accepts(function: Callable[..., Any], args: Any, kwargs: Any) -> bool:
    """An overload with further arguments has another meaning."""
    try:
        inspect.isbuiltin(function) or inspect.signature(function).bind(*args, **kwargs)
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


def trace(function: Callable[..., Record], arguments: Sequence[Any]) -> tuple[Program, Record, list[int | None]]:
    """The program, the first run's result, and for each tensor of that the input which it is, if any.

    The program reads its inputs, and writes the other outputs, through `ports` that are numbered in that order.
    """
    tracer, first = Tracer(), apply(lambda tensor: tensor[:1].clone(memory_format=torch.contiguous_format), arguments)
    tape, inputs = tracer.tape, leaves(first)
    for port, tensor in enumerate(inputs):
        if size := tensor.numel():
            out = tape.fresh(tensor)._replace(strides=(0,))
            tape.state(out, [1], f"load<{DTYPES[tensor.dtype]}>(&{{out}}, {size}, ports[{port}], rows)")
    versions = [tensor._version for tensor in inputs]
    token = _TRACER.set(tracer)
    try:
        with _Sealed(), tracer:
            result = function(*first)
    finally:
        _TRACER.reset(token)

    untouched = {id(tensor): port for port, tensor in enumerate(inputs) if tensor._version == versions[port]}
    sources = [untouched.get(id(tensor)) for tensor in leaves(result)]
    written = [tensor for tensor, source in zip(leaves(result), sources, strict=True) if source is None]
    for port, tensor in enumerate(written, len(inputs)):
        if size := tensor.numel():
            dense = torch.empty(tensor.shape, dtype=tensor.dtype)
            tape.assign(dense, tensor)
            code = f"store<{DTYPES[tensor.dtype]}>(&{{0}}, {size}, ports[{port}], rows)"
            tape.state(None, [1], code, (tape.view(dense)._replace(strides=(0,)), tensor.dtype))
    return tape.program, result, sources


def repeat(body: Callable[[Record], tuple[Record, Tensor]], start: Record, count: int) -> Record:
    """While tracing, a loop. `body` gives the next state, and whether to go on; once not, it must change nothing."""
    tracer = _TRACER.get()
    assert tracer is not None
    with tracer.paused() as tape:
        state = apply(torch.clone, start)
        apply(tape.assign, state, start)  # type: ignore[arg-type]
        outer, tape.program = tape.program, []
    moved, going = body(state)
    moved, going = apply(torch.clone, moved), going.any()
    with tracer.paused() as tape:
        apply(tape.copy, state, moved)  # type: ignore[arg-type]
        outer.append(Loop(tape.program, tape.view(going).buffer, count))
        tape.program = outer
    return state
