"""A function that is given as nodes of a tape. A solve takes those as they are, and torch can evaluate them too."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .nodes import Node, Op, Tape

TORCH: dict[Op, Callable[..., Tensor]] = {
    **{op: getattr(torch, op.name.lower()) for op in Op if op.operands and hasattr(torch, op.name.lower())},
    Op.NEGATE: torch.neg,
    Op.POWER: torch.pow,
    Op.LESS: torch.lt,
    Op.LESS_EQUAL: torch.le,
    Op.EQUAL: torch.eq,
    Op.WITH_SLOPE_OF: lambda a, b: a.detach() + (b - b.detach()).nan_to_num(0.0),
    Op.WHERE: lambda test, yes, no: torch.where(test != 0, yes, no),
}
OPERANDS = np.array([op.operands for op in Op])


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
        """Append its nodes to the `tape`, and return its outputs there."""
        nodes, first = self.nodes.copy(), len(tape)
        nodes[:, 1:][self.is_operand] += first
        nodes[: len(self.constants), 1] = len(tape.constants) + np.arange(len(self.constants))
        tape.constants.frombytes(self.constants.tobytes())
        tape.nodes.frombytes(nodes.tobytes())
        return [Node(tape, first + index) for index in self.outputs.tolist()]

    def __call__(self, x: Tensor) -> Tensor:
        """The outputs at one point `x` [n]."""
        outputs = torch.from_numpy(self.outputs).to(x.device)
        if not (torch.is_grad_enabled() and self._cuts_slopes):
            return self._values(x)[outputs]
        # Autograd would multiply the NaN slope of a branch that is not taken by 0, and get NaN.
        known = self._values(x.detach())
        has_slope, values = self._has_slope(known, outputs), self._leaves(x)
        for op, span, operands in self._steps:
            inputs = [torch.where(has_slope[span], values[index], 1.0) for index in operands.to(x.device)]
            values[span] = torch.where(has_slope[span], self._apply(op, operands, inputs), known[span])
        return values[outputs]

    def _leaves(self, x: Tensor) -> Tensor:
        """The constants and the variables, with room for all other nodes."""
        leaves = len(self.constants), int((self.depths == 0).sum())
        variables = x[torch.from_numpy(self.nodes[slice(*leaves), 1]).to(x.device)]
        return torch.cat([x.new_tensor(self.constants), variables, x.new_zeros(len(self.nodes) - leaves[1])])

    def _values(self, x: Tensor) -> Tensor:
        values = self._leaves(x)
        for op, span, operands in self._steps:
            values[span] = self._apply(op, operands, [values[index] for index in operands.to(x.device)])
        return values

    def _apply(self, op: Op, operands: Tensor, inputs: list[Tensor]) -> Tensor:
        if op != Op.POWER or not torch.is_grad_enabled():
            return TORCH[op](*inputs).to(inputs[0].dtype)
        # The slope in a constant exponent is NaN at a negative base, and would spoil a second backward pass.
        (base, exponent), is_constant = inputs, (operands[1] < len(self.constants)).to(inputs[0].device)
        fixed = torch.where(is_constant, base, 1.0) ** exponent.detach()
        return torch.where(is_constant, fixed, torch.where(is_constant, 1.0, base) ** exponent)

    def _has_slope(self, values: Tensor, outputs: Tensor) -> Tensor:
        """A mask of the nodes whose slopes reach the `outputs`, at the point where they have these `values`."""
        uses = torch.zeros_like(values).index_fill(0, outputs, 1.0)
        for op, span, operands in reversed(self._steps):
            is_used, indices = uses[span] > 0, operands.to(values.device)
            if op == Op.WHERE:
                test = values[indices[0]] != 0
                passed = [(indices[1], is_used & test), (indices[2], is_used & ~test)]
            else:
                passed = [(index, is_used) for index, trend in zip(indices, op.trends, strict=True) if trend != "0"]
            for index, mask in passed:
                uses = uses.index_add(0, index, mask.to(uses.dtype))
        return uses > 0

    @functools.cached_property
    def _cuts_slopes(self) -> bool:
        return any("0" in op.trends for op, _, _ in self._steps)

    @functools.cached_property
    def _steps(self) -> list[tuple[Op, slice, Tensor]]:
        """One call of torch's for each operation at each depth."""
        kinds = self.depths * len(Op) + self.nodes[:, 0]
        edges, table = [*np.flatnonzero(np.diff(kinds)) + 1, len(kinds)], torch.from_numpy(self.nodes)
        ops = list(Op)
        spans = [(ops[self.nodes[start, 0]], slice(start, stop)) for start, stop in itertools.pairwise(edges)]
        return [(op, span, table[span, 1 : 1 + op.operands].T) for op, span in spans if op.operands]
