"""How much arithmetic a function does at one point. It is read from autograd's graph, as no choice may read a clock."""

import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor

# The names of autograd's nodes that only move numbers, that multiply by a matrix, and that solve with one.
MOVES = re.compile(
    "View|Select|Slice|queeze|Expand|Permute|Transpose|^TBack|Clone|Cat|Stack|Index|Gather|Copy|Alias|Reshape|Repeat"
    "|Split|Unbind|Diag|Flip|Roll|Pad|Strided|Tril|Triu|Accumulate"
)
PRODUCTS, SOLVES = re.compile("^(Add|B|Badd)?[Mm][mv]Back|Convolution"), re.compile("Solve")
CACHED_NUMBERS = 2**19  # that a batch may compute. A larger one leaves the cache, and is slower than plain calls.
HEAVY = 20_000  # operations, from which a function costs more than the solver's own work on a point


class Work(NamedTuple):
    entries: int = 0  # that depend on x, and are computed
    weights: int = 0  # in constant matrices that it multiplies by or solves with, other than zeros
    solved: int = 0  # those of the weights that it solves with

    @property
    def is_heavy(self) -> bool:
        return self.entries + self.weights > HEAVY

    @property
    def points_at_once(self) -> int:
        return max(1, CACHED_NUMBERS // max(self.entries, 1))


def work_of(output: Tensor, x: Tensor) -> Work:
    """The work that led from the leaf `x` to the `output`."""
    entries = weights = solved = 0
    sizes: dict[Any, int] = {}  # of the results that depend on x
    for node in _nodes_in_order(output):
        operands = [sizes[each] for each, _ in node.next_functions if each in sizes]
        if not operands and getattr(node, "variable", None) is not x:
            continue
        sizes[node], name = sum(math.prod(each.shape) for each in node._input_metadata), node.name()
        if MOVES.search(name):
            continue
        entries += max([sizes[node], *operands])
        if PRODUCTS.search(name) or SOLVES.search(name):
            saved = [getattr(node, field) for field in dir(node) if field.startswith("_saved_")]
            constants = [each for each in saved if _is_dense_matrix(each) and each.grad_fn not in sizes]
            if constants:
                count = int(max(constants, key=Tensor.numel).count_nonzero())
                weights, solved = weights + count, solved + count * bool(SOLVES.search(name))
    return Work(entries, weights, solved)


def _is_dense_matrix(item: Any) -> bool:
    return isinstance(item, Tensor) and item.ndim >= 2 and item.layout == torch.strided


def _nodes_in_order(output: Tensor) -> list[Any]:
    """The leaves, and then the others in the order of their making."""
    nodes: dict[Any, None] = {}
    queue: list[Any] = [output.grad_fn]
    while queue:
        if (node := queue.pop()) is not None and node not in nodes:
            nodes[node] = None
            queue += [each for each, _ in node.next_functions]
    return sorted(nodes, key=lambda node: -1 if hasattr(node, "variable") else node._sequence_nr())
