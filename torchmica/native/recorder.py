"""Statements from real tensors. Views need no translation, since their strides can be read off."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .program import Buffer, Program, Statement, UnsupportedError, View

LARGEST = 2**19  # elements in one statement; beyond that, torch's own kernels are as quick
DTYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "long long",
    torch.int32: "int",
    torch.int16: "short",
    torch.bool: "bool",
}


def cast(code: str, source: torch.dtype, target: torch.dtype) -> str:
    """All lanes are 64 bits wide, so float32 is float64 that is rounded after each operation."""
    if source == target:
        return code
    if target == torch.bool:
        return f"({code} != 0)"
    code = f"(-{code})" if source == torch.bool else code
    if source.is_floating_point != target.is_floating_point:
        code = f"to_real({code})" if target.is_floating_point else f"to_whole({code})"
    return rounded(code, target)


def rounded(code: str, dtype: torch.dtype) -> str:
    return f"single({code})" if dtype == torch.float32 else code


def literal(value: float, dtype: torch.dtype) -> str:
    if not dtype.is_floating_point:
        return f"all({-bool(value) if dtype == torch.bool else int(value)}LL)"
    value = float(value) if dtype == torch.float64 else float(torch.tensor(value, dtype=dtype, device="cpu"))
    return f"all({value.hex() if math.isfinite(value) else str(value).upper()})"


class Recorder:
    """A tensor is `live` if it depends on the inputs. All others are constants."""

    def __init__(self) -> None:
        self.program: Program = []
        self.buffers: dict[int, tuple[Buffer, Tensor]] = {}  # holding the tensor keeps its address from being reused

    def live(self, value: object) -> bool:
        return isinstance(value, Tensor) and value.numel() > 0 and _address(value) in self.buffers

    def fresh(self, tensor: Tensor) -> View:
        """Give the memory of `tensor` a new buffer. Statements that read the old one are not disturbed."""
        self.buffers[_address(tensor)] = _buffer(tensor), tensor
        return self.view(tensor)

    def view(self, tensor: Tensor) -> View:
        if self.live(tensor):
            buffer, owner = self.buffers[_address(tensor)]
            if owner.dtype != tensor.dtype:
                raise UnsupportedError("it reinterprets memory")
            return View(buffer, tensor.stride(), int(tensor.storage_offset()))
        distinct = tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]
        table = distinct.to(torch.float64 if tensor.is_floating_point() else torch.int64, copy=True).contiguous()
        table = -table if tensor.dtype == torch.bool else table
        return View(Buffer(table.numel(), table.is_floating_point(), table), table.expand_as(tensor).stride())

    def state(
        self, out: View | None, shape: Sequence[int], code: str, *operands: tuple[Any, torch.dtype], fold: str = ""
    ) -> None:
        """Add a statement. An operand is a number, a tensor to broadcast or a view, with the dtype to read it in."""
        if math.prod(shape) > LARGEST:
            raise UnsupportedError("its tensors are large")
        if 0 in shape:
            return
        texts: list[str] = []
        views: list[View] = []
        for operand, dtype in operands:
            if isinstance(operand, Tensor) and not self.live(operand):
                operand = _uniform(operand.to(dtype))
            if isinstance(operand, Tensor):
                texts.append(cast(f"{{{len(views)}}}", operand.dtype, dtype))
                views.append(self.view(operand.expand(*shape) if shape else operand))
            elif isinstance(operand, View):
                texts.append(f"{{{len(views)}}}")
                views.append(operand)
            else:
                texts.append(literal(operand, dtype))
        self.program.append(Statement(tuple(shape), out, code.format(*texts, out="{out}"), tuple(views), fold))

    def copy(self, target: Tensor, source: Any) -> None:
        """Write to `target`, whose memory has its buffer already."""
        if target.numel():
            self.state(self.view(target), target.shape, "{0}", (source, target.dtype))

    def assign(self, target: Tensor, source: Any) -> None:
        """Write to `target`, in a new buffer that keeps the rest of its memory as it is."""
        if not target.numel():
            return
        whole, buffer = target.as_strided([_capacity(target)], [1], 0), _buffer(target)
        for part, value in [(whole, whole)] * (target.numel() < len(whole)) + [(target, source)]:
            self.state(View(buffer, part.stride(), int(part.storage_offset())), part.shape, "{0}", (value, part.dtype))
        self.buffers[_address(target)] = buffer, target

    def load(self, tensor: Tensor, port: str, *operands: tuple[View, torch.dtype]) -> None:
        """Fill the contiguous `tensor` from a port, which is an address and the row that each lane takes."""
        if tensor.numel():
            out = self.fresh(tensor)._replace(strides=())
            self.state(out, (), f"load<{DTYPES[tensor.dtype]}>(&{{out}}, {tensor.numel()}, {port})", *operands)

    def store(self, tensor: Tensor, port: str, out: View | None = None) -> None:
        if tensor.numel():
            dense = tensor
            if not (self.live(tensor) and tensor.is_contiguous()):
                self.assign(dense := tensor.new_empty(tensor.shape), tensor)
            code = f"store<{DTYPES[tensor.dtype]}>(&{{0}}, {tensor.numel()}, {port})"
            self.state(out, (), code, (self.view(dense)._replace(strides=()), tensor.dtype))


def _address(tensor: Tensor) -> int:
    return int(tensor.untyped_storage()._cdata)


def _capacity(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _buffer(tensor: Tensor) -> Buffer:
    if tensor.dtype not in DTYPES:
        raise UnsupportedError(f"it uses {tensor.dtype}")
    return Buffer(_capacity(tensor), tensor.is_floating_point())


def _uniform(constant: Tensor) -> Tensor | float:
    """The one value of a constant, if it has only one."""
    first = constant[(0,) * constant.ndim]
    return first.item() if bool((constant == first).all()) else constant
