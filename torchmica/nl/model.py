"""The segments of an .nl file."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..tape.nodes import Node, Op, Tape
from .expressions import read_expression, read_variable, total
from .header import open_file
from .tokens import decode

SOS_SUFFIXES = ("sos", "sosno")
REAL_SUFFIX, COMPLEMENTS = 4, 5  # a bit of a suffix's kind, and a kind of bound


class Model:
    """What the file states. The rows are its constraints and then its objectives, of which one is solved."""

    def __init__(self, path: Path, objective: int = 0) -> None:
        """An `objective` of -1 means none."""
        header, self.tokens = open_file(path)
        if header.unsupported:
            raise ValueError(f"{path} has {header.unsupported[0]}, which torchmica does not support")
        if not header.variables:
            raise ValueError(f"{path} has no variables")
        self.path, self.header, self.chosen_objective = path, header, objective
        self.tape = Tape()
        self.variables: list[Node | None] = [self.tape.add(Op.VARIABLE, j) for j in range(header.variables)]
        self.variables += [None] * header.defined
        # The terms of each row. C and O have the expressions of constraints and objectives, J and G their linear parts.
        self.parts: dict[str, dict[int, list[Node]]] = {key: {} for key in "COJG"}
        self.ranges: dict[str, list[tuple[float, float]]] = {}  # b has the variables' limits, and r the constraints'
        self.start: dict[int, float] = {}
        self.maximize = False
        while key := self.tokens.key():
            self._read_segment(key)
        self._check_complete()
        self.constraint_names = _read_names(path.with_suffix(".row"), header.constraints)
        self.variable_names = _read_names(path.with_suffix(".col"), header.variables)

    def objective(self) -> Node:
        index = self.chosen_objective
        return self._row("OG", index) if index in self.parts["O"] else self.tape.node(0.0)

    def constraints(self) -> list[Node]:
        return [self._row("CJ", i) for i in range(self.header.constraints)]

    def x0(self) -> NDArray[np.float64] | None:
        """As in AMPL, a variable with no value of its own starts at 0."""
        return np.array([self.start.get(j, 0.0) for j in range(self.header.variables)]) if self.start else None

    def conflict(self) -> str:
        """Names a variable or a constraint whose limits leave it no value, if there is one."""
        for key, kind, names in (("b", "variable", self.variable_names), ("r", "constraint", self.constraint_names)):
            for index, (low, high) in enumerate(self.ranges[key]):
                is_whole = key == "b" and self.header.is_integer[index]
                if (np.ceil(low) if is_whole else low) > high or low == math.inf or high == -math.inf:
                    name = names[index] if names else index
                    return f"the limits ({low}, {high}) of the {kind} {name} leave it no value"
        return ""

    def _row(self, keys: str, index: int) -> Node:
        return total(*self.parts[keys[0]][index], *self.parts[keys[1]].get(index, []))

    def _read_segment(self, key: str) -> None:
        tokens, header = self.tokens, self.header
        size = header.variables if key in ("b", "x") else header.constraints
        if key in self.parts:
            self._read_row(key)
        elif key == "V":
            self._read_definition()
        elif key in ("r", "b") and key not in self.ranges:
            self.ranges[key] = [self._read_range() for _ in range(size)]
        elif key in ("x", "d"):  # starting values, of the variables or of the duals
            count = tokens.below(size + 1, "the count")
            values = {tokens.below(size, "the index"): tokens.number() for _ in range(count)}
            self.start |= values if key == "x" else {}
        elif key in ("k", "K"):  # the lengths of the Jacobian's columns, which are not needed
            for _ in range(tokens.below(header.variables, "the count")):
                tokens.integer()
        elif key == "S":
            self._read_suffix()
        elif key in ("F", "L"):
            tokens.fail(f"torchmica does not support {'external functions' if key == 'F' else 'logical constraints'}")
        else:
            tokens.fail(f"expected a new segment, but found {key!r}")

    def _read_row(self, key: str) -> None:
        tokens, rows = self.tokens, self.parts[key]
        index = tokens.below(self.header.constraints if key in "CJ" else self.header.objectives, "the row")
        if index in rows:
            tokens.fail(f"the segment {key}{index} stands twice")
        if key == "O":
            self.maximize |= bool(tokens.below(2, "the sense")) and index == self.chosen_objective
        if key in "CO":
            rows[index] = [read_expression(tokens, self.tape, self.variables)]
        else:
            rows[index] = self._read_terms(tokens.below(self.header.variables + 1, "the count"))

    def _read_terms(self, count: int) -> list[Node]:
        return [read_variable(self.tokens, self.variables) * self.tokens.number() for _ in range(count)]

    def _read_definition(self) -> None:
        tokens = self.tokens
        index, count = tokens.below(len(self.variables), "the variable"), tokens.below(tokens.size, "the count")
        tokens.integer()  # where it is used, which does not matter here
        if self.variables[index] is not None:
            tokens.fail(f"the variable {index} is defined twice")
        self.variables[index] = total(*self._read_terms(count), read_expression(tokens, self.tape, self.variables))

    def _read_range(self) -> tuple[float, float]:
        tokens = self.tokens
        kind = tokens.kind()
        if kind == COMPLEMENTS:
            tokens.fail("torchmica does not support complementarity constraints")
        if kind not in range(COMPLEMENTS):
            tokens.fail("expected a bound")
        low = tokens.number() if kind in (0, 2, 4) else -math.inf
        return low, low if kind == 4 else tokens.number() if kind in (0, 1) else math.inf

    def _read_suffix(self) -> None:
        tokens = self.tokens
        kind, count, name = tokens.integer(), tokens.below(tokens.size, "the count"), tokens.word()
        if name in SOS_SUFFIXES and count:
            tokens.fail("torchmica does not support special ordered sets (SOS)")
        for _ in range(count):
            tokens.integer()
            (tokens.real if kind & REAL_SUFFIX else tokens.integer)()

    def _check_complete(self) -> None:
        header, self.ranges = self.header, ({} if self.header.constraints else {"r": []}) | self.ranges
        missing = [key for key in "rb" if key not in self.ranges]
        rows = {"C": header.constraints, "O": header.objectives}
        missing += [key for key, count in rows.items() if len(self.parts[key]) < count]
        missing += [key for key, count in header.nonzeros.items() if sum(map(len, self.parts[key].values())) != count]
        if missing:
            keys = ", ".join(missing)
            self.tokens.fail(f"the file ends, but its segments {keys} do not hold what its header promises")


def _read_names(path: Path, count: int) -> list[str] | None:
    if not path.is_file():
        return None
    names = [name for line in decode(path.read_bytes()).splitlines() if (name := line.strip())]
    if len(names) < count:
        raise ValueError(f"{path} has {len(names)} names, but the model needs {count}; write it again, or remove it")
    return names[:count]
