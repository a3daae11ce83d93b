"""The ten lines that begin an .nl file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .tokens import BYTE_ORDERS, Binary, Text, Tokens, decode, end_of_header

LEAST_NUMBERS = (3, 2, 2, 2, 2, 2, 2, 2, 5)  # on each line after the first
LINES_OF_ITEMS = (0, 5, 6, 8)  # these count things that each take at least a byte of the file
MOST_OPTIONS, HAS_TOLERANCE = 9, 3  # if the second option is 3, a tolerance follows the options


class Header(NamedTuple):
    options: list[str]  # AMPL's own, which a .sol file gives back
    tolerance: str  # the number after them, if there is one
    variables: int
    constraints: int
    objectives: int
    defined: int  # variables that stand for expressions
    nonzeros: dict[str, int]  # in the segments J and G
    is_integer: NDArray[np.bool_]
    byte_order: str
    unsupported: list[str]  # what the model has, and torchmica cannot solve


def open_file(path: Path) -> tuple[Header, Tokens]:
    """The file's header, and the tokens that follow it."""
    content = path.read_bytes()
    is_binary = content.startswith(b"b")
    text = Text(str(path), decode(content[: end_of_header(content)] if is_binary else content))
    header = _read_header(text, len(content))
    return header, Binary(str(path), content, end_of_header(content), header.byte_order) if is_binary else text


def _read_header(text: Text, size: int) -> Header:
    """`size` is the file's length in bytes."""
    if text.key() not in ("g", "b"):
        text.fail("it is no .nl file, which begins with g or b")
    count = text.below(MOST_OPTIONS + 1, "the number of options") if text.words else 0
    options = [str(text.integer()) for _ in range(min(count, len(text.words)))]
    tolerance = repr(text.real() if text.words else 0.0) if options[1:2] == [str(HAS_TOLERANCE)] else ""
    text.words.clear()
    sizes, nonlinear, _, in_nonlinear, outside, discrete, nonzeros, _, defined = (
        _counts(text, least, size, number) for number, least in enumerate(LEAST_NUMBERS)
    )
    unsupported = {"logical constraints": sizes[5], "complementarity constraints": nonlinear[2]}
    unsupported["external functions"] = outside[1]
    return Header(
        options=options,
        tolerance=tolerance,
        variables=sizes[0],
        constraints=sizes[1],
        objectives=sizes[2],
        defined=sum(defined[:5]),
        nonzeros={"J": nonzeros[0], "G": nonzeros[1]},
        is_integer=_integers(text, sizes[0], in_nonlinear, discrete),
        byte_order=BYTE_ORDERS.get(outside[2]) or text.fail(f"its numbers are of the unknown kind {outside[2]}"),
        unsupported=[name for name, count in unsupported.items() if count],
    )


def _counts(text: Text, least: int, size: int, number: int) -> list[int]:
    """One line, with zeros for the numbers that older files leave out."""
    if len(text.next_line()) < least:
        text.fail(f"expected at least {least} numbers of the header")
    counts = [text.integer() for _ in range(len(text.words))]
    fits_file = all(-(place > 2) <= count <= size for place, count in enumerate(counts))
    if min(counts) < -1 or (number in LINES_OF_ITEMS and not fits_file):
        text.fail("a count is negative, or more than the file could hold")
    return [max(count, 0) for count in counts] + [0] * 6


def _integers(text: Text, n: int, in_nonlinear: list[int], discrete: list[int]) -> NDArray[np.bool_]:
    """The variables come in groups by where they are nonlinear, and each group has its integers last."""
    in_constraints, in_objectives, in_both = in_nonlinear[:3]
    ends = [0, in_both, in_constraints, max(in_constraints, in_objectives), n]
    counts, is_integer = [*discrete[2:5], discrete[0] + discrete[1]], np.zeros(n, np.bool_)
    for start, end, count in zip(ends, ends[1:], counts, strict=False):
        if not start + count <= end <= n:
            text.fail("the header's counts of variables do not fit together")
        is_integer[end - count : end] = True
    return is_integer
