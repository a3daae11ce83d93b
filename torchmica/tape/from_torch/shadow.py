"""The nodes that stand for the numbers in tensors, found by their addresses.

Views, and writes through views, then need no rules of their own. A number that has no node is a constant.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..complex_numbers import conjugate, from_parts, imaginary_part, real_part
from ..nodes import Node, Nodes, NotRecordableError, Tape, as_array

EXACT = {torch.float64, torch.float32, torch.int64, torch.int32, torch.bool}  # dtypes that a tape can follow


class Shadow:
    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.nodes: dict[int, Node] = {}
        self.storages: dict[int, Tensor] = {}  # each is kept alive, so that its addresses are not used again
        self.frozen: dict[int, Tensor] = {}  # storages that would share their memory in a plain call, and here do not
        self.unknown: dict[int, str] = {}  # storages that depend on x in a way that the tape does not follow

    def holds(self, value: Any) -> bool:
        """Whether a tensor in `value` may depend on x."""
        if isinstance(value, Tensor):
            if value.layout != torch.strided:
                return False
            return value.data_ptr() in self.nodes or value.untyped_storage().data_ptr() in self.storages
        if isinstance(value, slice):
            value = (value.start, value.stop, value.step)
        return isinstance(value, tuple | list) and any(map(self.holds, value))

    def read(self, value: Any) -> Any:
        """`value`, with nodes in place of its tensors."""
        if not isinstance(value, Tensor):
            return type(value)(map(self.read, value)) if type(value) in (tuple, list) else value
        if self.unknown and (cause := self.unknown.get(value.untyped_storage().data_ptr())):
            raise NotRecordableError(cause)
        if value.is_complex():
            if value.is_conj():  # a view that only marks its numbers as conjugated
                return conjugate(self.read(value.conj()))
            return from_parts(*np.moveaxis(self.read(torch.view_as_real(value)), -1, 0))
        if value.is_neg():  # the imaginary part of such a view
            return -self.read(torch._neg_view(value))
        if not value.ndim:
            node = self.nodes.get(value.data_ptr())
            return self.tape.node(value.item()) if node is None else node
        self.tape.check_room(value.numel())
        nodes: list[Any] = list(map(self.nodes.get, _addresses(value)))
        if None in nodes:
            pairs = zip(nodes, value.reshape(-1).tolist(), strict=True)
            nodes = [self.tape.node(number) if node is None else node for node, number in pairs]
        return np.fromiter(nodes, object, len(nodes)).reshape(value.shape)

    def write(self, tensor: Tensor, nodes: Nodes, is_input: bool = True) -> None:
        if tensor.is_conj() or tensor.is_neg():
            plain = (tensor.conj(), conjugate(nodes)) if tensor.is_conj() else (torch._neg_view(tensor), -nodes)
            return self.write(*plain, is_input)
        if tensor.is_complex():
            parts = np.stack([as_array(real_part(nodes)), as_array(imaginary_part(nodes))], -1)
            return self.write(torch.view_as_real(tensor), parts, is_input)
        if tensor.dtype not in EXACT or not tensor.is_cpu:
            raise NotRecordableError(f"a tensor of {tensor.dtype} on {tensor.device}")
        memory = tensor.untyped_storage()
        storage = memory.data_ptr()
        if not (is_input or storage in self.storages or memory.resizable()):
            raise NotRecordableError("a write into memory that NumPy shares")
        if storage in self.frozen:
            raise NotRecordableError("a write into memory that a detached tensor, or an entry chosen by x, shares")
        if type(nodes) is Node and not tensor.ndim:
            self.nodes[tensor.data_ptr()] = nodes
        else:
            array = as_array(nodes)
            if array.shape != tensor.shape:
                raise NotRecordableError("a result of an unexpected shape")
            if not array.size:
                return
            self.nodes.update(zip(_addresses(tensor), map(self.tape.node, array.flat), strict=True))
        self.storages[storage] = tensor

    def mark_unknown(self, tensor: Tensor, cause: str) -> None:
        """Reading it will end the recording, as for the indices that come with sorted values."""
        if tensor.numel():
            storage = tensor.untyped_storage().data_ptr()
            self.storages[storage], self.unknown[storage] = tensor, cause

    def freeze(self, *tensors: Tensor) -> None:
        self.frozen |= {tensor.untyped_storage().data_ptr(): tensor for tensor in tensors if tensor.numel()}


def _addresses(tensor: Tensor) -> Sequence[int]:
    first, size = tensor.data_ptr(), tensor.element_size()
    if tensor.is_contiguous():
        return range(first, first + size * math.prod(tensor.shape), size)
    addresses = [first]
    for count, stride in zip(tensor.shape, tensor.stride(), strict=True):
        addresses = [start + size * stride * step for start in addresses for step in range(count)]
    return addresses
