"""The two forms of control flow that a kernel can have."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..records import Record, apply, leaves
from .program import Buffer, Loop, View
from .tracer import TRACER, tracing


def repeat(body: Callable[[Record], tuple[Record, Tensor]], start: Record, count: int) -> Record:
    """While tracing, a loop. `body` gives the next state, and whether to go on; once not, it must change nothing."""
    tracer = TRACER.get()
    assert tracer is not None
    with tracer.paused() as tape:
        state = apply(torch.clone, start)
        for target, source in zip(leaves(state), leaves(start), strict=True):
            tape.assign(target, source)
        outer, tape.program = tape.program, []
    moved, going = body(state)
    moved, going = apply(torch.clone, moved), going.any()
    with tracer.paused() as tape:
        for target, source in zip(leaves(state), leaves(moved), strict=True):
            tape.copy(target, source)
        outer.append(Loop(tape.program, tape.view(going).buffer, count))
        tape.program = outer
    return state


def each(function: Callable[[Any, Any], Record], common: Any, record: Any) -> Record:
    """`function(common, record)`, which must treat the places on the second axis of `record` independently.

    In a kernel it is an inner kernel with those places in its lanes. So even a single run fills them,
    and the function is compiled once for any number of places.
    """
    tracer = TRACER.get() if tracing() else None
    if tracer is None:
        return function(common, record)
    shared, inputs = len(leaves(common)), leaves((common, record))
    count = inputs[-1].shape[1]
    with tracer.paused() as tape:
        kernel = tracer.find(function, (common, apply(lambda tensor: tensor[:, :1], record)))
        result: Record = kernel(inputs, (1, count), shared)
        written = [tensor for tensor, source in zip(leaves(result), kernel.sources, strict=True) if source is None]

        # One buffer holds the inner kernel's memory, and then its ports, with a row for each of our lanes.
        starts = [kernel.memory]
        for tensor in inputs + written:
            starts.append(starts[-1] + tensor.numel())
        scratch = View(Buffer(starts.pop(), real=False), ())
        for tensor, start in zip(inputs, starts, strict=False):
            tape.store(tensor, "&{out}, lane_numbers()", scratch._replace(offset=start))
        table = tape.view(torch.tensor([*kernel.addresses, shared, count, len(starts), *starts]))._replace(strides=())
        tape.state(scratch, (), "call(&{out}, &{0}, ports)", (table, torch.int64))
        for tensor, start in zip(written, starts[len(inputs) :], strict=True):
            tape.load(tensor, "&{0}, ports.own_rows()", (scratch._replace(offset=start), torch.int64))
    return result
