"""A function that is given as nodes of a tape. A solve takes those as they are, and torch can evaluate them too."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .nodes import Node, Op, Tape

TORCH: dict[Op, Callable[..., Tensor]] = {
    **{
        op: getattr(torch, op.name.lower())
        for op in Op
        if Op.ABS <= op <= Op.MINIMUM and hasattr(torch, op.name.lower())
    },
    Op.NEGATE: torch.neg,
    Op.POWER: torch.pow,
    Op.LESS: torch.lt,
    Op.LESS_EQUAL: torch.le,
    Op.EQUAL: torch.eq,
    Op.WITH_SLOPE_OF: lambda a, b: a.detach() + (b - b.detach()).nan_to_num(0.0),
    Op.WHERE: lambda test, yes, no: torch.where(test != 0, yes, no),
}
OPERANDS = np.array(
    [0 if op <= Op.PARAMETER else 1 if op <= Op.TO_FLOAT32 else 3 if op == Op.WHERE else 2 for op in Op]
)


class TapedFunction:
    def __init__(self, tape: Tape, outputs: Sequence[Node]) -> None:
        """It keeps only the nodes that the `outputs` need, by their depth and then by their operation."""
        nodes = np.array(tape.nodes).reshape(-1, 4)
        counts, is_needed, depths = OPERANDS[nodes[:, 0]].tolist(), [False] * len(nodes), [0] * len(nodes)
        operands = [row[:count] for row, count in zip(nodes[:, 1:].tolist(), counts, strict=True)]
        for node in outputs:
            is_needed[node.index] = True
        for index in reversed(range(len(nodes))):
            for operand in operands[index] if is_needed[index] else ():
                is_needed[operand] = True
        for index in itertools.compress(range(len(nodes)), is_needed):
            depths[index] = max([depths[operand] + 1 for operand in operands[index]], default=0)
        order = np.lexsort((nodes[:, 0], np.array(depths)))
        order = order[np.array(is_needed)[order]]
        places = np.zeros(len(nodes), np.int64)
        places[order] = np.arange(len(order))
        self.nodes, self.depths = nodes[order], np.array(depths)[order]
        self.is_operand = np.arange(3) < OPERANDS[self.nodes[:, :1]]
        self.nodes[:, 1:][self.is_operand] = places[self.nodes[:, 1:][self.is_operand]]
        self.constants = np.array(tape.constants)[self.nodes[self.nodes[:, 0] == Op.CONSTANT, 1]]
        self.outputs = places[[node.index for node in outputs]]

    def write_onto(self, tape: Tape) -> list[Node]:
        """Returns its outputs there."""
        nodes, first = self.nodes.copy(), len(tape)
        nodes[:, 1:][self.is_operand] += first
        nodes[: len(self.constants), 1] = len(tape.constants) + np.arange(len(self.constants))
        tape.constants.frombytes(self.constants.tobytes())
        tape.nodes.frombytes(nodes.tobytes())
        return [Node(tape, first + index) for index in self.outputs.tolist()]

    def __call__(self, x: Tensor) -> Tensor:
        """The outputs at one point `x` [n]."""
        leaves = len(self.constants), int((self.depths == 0).sum())
        variables = x[torch.from_numpy(self.nodes[slice(*leaves), 1]).to(x.device)]
        values = torch.cat([x.new_tensor(self.constants), variables, x.new_zeros(len(self.nodes) - leaves[1])])
        for function, span, operands in self._steps:
            values[span] = function(*[values[index.to(x.device)] for index in operands]).to(x.dtype)
        return values[torch.from_numpy(self.outputs).to(x.device)]

    @functools.cached_property
    def _steps(self) -> list[tuple[Callable[..., Tensor], slice, Any]]:
        """One call of torch's for each operation at each depth."""
        kinds = self.depths * len(Op) + self.nodes[:, 0]
        edges, table = [*np.flatnonzero(np.diff(kinds)) + 1, len(kinds)], torch.from_numpy(self.nodes)
        spans = [(Op(self.nodes[start, 0]), slice(start, stop)) for start, stop in itertools.pairwise(edges)]
        return [(TORCH[op], span, table[span, 1 : 1 + OPERANDS[op]].T) for op, span in spans if OPERANDS[op]]
