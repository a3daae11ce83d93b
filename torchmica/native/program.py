"""What one run computes: statements on strided views of buffers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class UnsupportedError(Exception):
    """The function must be run some other way."""


@dataclass(eq=False)
class Buffer:
    """Memory with one vector for each element, or else a `table` of constants that all lanes share."""

    size: int
    real: bool  # otherwise it holds integers, and booleans as masks
    table: Tensor | None = None


class View(NamedTuple):
    """Where in a buffer each turn of a statement's loops finds its element."""

    buffer: Buffer
    strides: tuple[int, ...]
    offset: int = 0


@dataclass(eq=False)
class Statement:
    """C++ to run for each index of `shape`.

    `code` names the arguments {0}, {1}, ... If it also names {out}, it does its own writing. Otherwise it is the
    value of `out`, or what the accumulator `fold` takes in along the axes where `out` has stride 0.
    """

    shape: tuple[int, ...]
    out: View | None  # None for an effect outside the buffers
    code: str
    arguments: tuple[View, ...] = ()
    fold: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Loop(NamedTuple):
    """Repeats `body` up to `turns` times, until `going` is false in every lane."""

    body: list["Statement | Loop"]
    going: Buffer
    turns: int


Program = list[Statement | Loop]


def coalesce(shape: Sequence[int], strides: Sequence[Sequence[int]]) -> tuple[list[int], list[list[int]]]:
    """The fewest loops that visit the same elements of views with these `strides`.

    They follow the first view's memory, and the axes along which it stands still come last.
    """
    axes = sorted((axis for axis, size in enumerate(shape) if size > 1), key=lambda axis: -strides[0][axis])
    sizes: list[int] = []
    steps: list[list[int]] = []
    for axis in axes:
        step = [view[axis] for view in strides]
        if steps and steps[-1] == [each * shape[axis] for each in step]:
            sizes[-1], steps[-1] = sizes[-1] * shape[axis], step
        else:
            sizes.append(shape[axis])
            steps.append(step)
    return sizes, [[step[view] for step in steps] for view in range(len(strides))]
