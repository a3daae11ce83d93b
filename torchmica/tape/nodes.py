"""A tape, and the nodes by which formulas write themselves onto it.

A tensor stands for a NumPy array of nodes, or for one node if it has no axes. NumPy then does the broadcasting.
"""

import contextlib
import enum
import functools
import inspect
import os
import sys
import traceback
from array import array
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np

from ..base.system.cancellation import Cancelled, stop_if_cancelled
from .reach import is_users_frame


class Room(NamedTuple):
    """How long a tape may be."""

    nodes: int
    products: int  # in matrix products that are written out
    weights: int  # in the large constant matrices, whose rows are one node each


# So many nodes take about half a second to record. On larger tensors, torch itself is faster than a tape.
USUAL_ROOM = Room(nodes=200_000, products=20_000, weights=20_000)
# For problems that would be far slower without a tape: NumPy code, and those with many variables.
LARGE_ROOM = Room(nodes=4_000_000, products=1_200_000, weights=200_000_000)
BETWEEN_CHECKS = 4096  # after so many nodes, recording checks whether the solve was cancelled
USE_TORCH = "write it with torch operations, which need no recording to be vectorised and differentiated"

Nodes = Any  # a node, an array of nodes, or a number


class NotRecordableError(Exception):
    """Its text says what the tape cannot hold. Its `advice`, if it has any, says how to make the function fast."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(cause)
        self.advice = advice

    def at(self, place: str) -> Self:
        """A copy without the traceback, whose text ends with the `place`."""
        error = Exception.__new__(type(self), f"{self}{place}")
        error.advice = self.advice
        return error


class TapeFullError(NotRecordableError):
    """The tape would be longer than its `Room` allows."""

    def __init__(self) -> None:
        super().__init__("arrays or tensors so large, or so many operations", USE_TORCH)


class KeptValueError(NotRecordableError):
    """The function has stored a stand-in in one of the user's objects."""

    def __init__(self) -> None:
        advice = "keep nothing that depends on x; callback= is shown the best point so far"
        super().__init__("a value that is kept beyond the call", advice)


class Refused(BaseException):
    """Ends a call whose recording has failed. It is no `Exception`, so that the user's code is unlikely to catch it."""


class Op(enum.IntEnum):
    """The table of operations, for Python and for the core. They are numbered in order. Truth values are 0 and 1.

    Attributes:
        trends: A mark for each operand. As that operand grows, the value never falls (+), never rises (-), may do
            either (?), or passes no slope on (0).
        curvature: The second derivatives, in the operands a and b, that can be other than 0.
    """

    trends: str
    curvature: str

    def __new__(cls, trends: str, curvature: str = "") -> "Op":
        op = int.__new__(cls, len(cls.__members__))
        op._value_, op.trends, op.curvature = int(op), trends, curvature
        return op

    @property
    def operands(self) -> int:
        return len(self.trends)

    CONSTANT = ""
    VARIABLE = ""
    PARAMETER = ""
    NEGATE = "-"
    ABS = "?"
    SQRT = "+", "aa"
    EXP = "+", "aa"
    LOG = "+", "aa"
    SIN = "?", "aa"
    COS = "?", "aa"
    TAN = "?", "aa"
    ASIN = "+", "aa"
    ACOS = "-", "aa"
    ATAN = "+", "aa"
    SINH = "+", "aa"
    COSH = "?", "aa"
    TANH = "+", "aa"
    ASINH = "+", "aa"
    ACOSH = "+", "aa"
    ATANH = "+", "aa"
    EXPM1 = "+", "aa"
    LOG1P = "+", "aa"
    ERF = "+", "aa"
    ERFC = "-", "aa"
    ERFINV = "+", "aa"
    LGAMMA = "?", "aa"
    DIGAMMA = "?", "aa"
    TRIGAMMA = "?", "aa"
    FLOOR = "0"
    ROUND = "0"
    SIGN = "0"
    TO_FLOAT32 = "+"
    ADD = "++"
    SUBTRACT = "+-"
    MULTIPLY = "??", "ab"
    DIVIDE = "??", "ab bb"
    POWER = "??", "aa ab bb"
    ATAN2 = "??", "aa ab bb"
    FMOD = "??"
    MAXIMUM = "++"
    MINIMUM = "++"
    LESS = "00"
    LESS_EQUAL = "00"
    EQUAL = "00"
    WITH_SLOPE_OF = "0?"  # the value of its first operand, and the derivative of its second
    WHERE = "0??"
    # The next two take a list of any length in place of operands, which a GPU cannot replay.
    DOT = ""  # the sum of its items, times constant weights
    SORTED = ""  # its items in rising order, with NaN last. Only PICK reads it.
    PICK = "+0"  # the entry of a SORTED that has a constant rank


class Tape:
    def __init__(self) -> None:
        # Four numbers for each node: its operation, and the indices of its operands. A leaf has its own index in
        # the constants, the variables or the parameters instead.
        self.nodes = array("q")
        self.constants = array("d")
        self.lists = array(
            "q"
        )  # of nodes. A node that takes one has its start and length, and the start of its weights.
        self.products = self.weights = 0
        self.has_float32 = False
        self.hides_slopes = False  # something was detached
        self.room = USUAL_ROOM
        self.obstacle: NotRecordableError | None = None  # the first thing in this call that could not be recorded
        self.allows_objects = True  # whether NumPy may put stand-ins into arrays of objects
        self.finite = bytearray()  # for the nodes that finite.py has looked at so far
        self.failures: list[Node] = []  # a plain call raises where one of these is not 0
        self.may_catch = False  # the function that is being recorded has a `try`
        self.has_python_numbers = False  # a stand-in may be for a float or an int, and not for a scalar of NumPy
        self.complex_views: list[Any] = []  # for from_numpy/complex_views.py

    def __len__(self) -> int:
        return len(self.nodes) // 4

    def add(self, op: Op, a: int, b: int = 0, c: int = 0) -> "Node":
        nodes = self.nodes
        index = len(nodes) // 4
        if not index % BETWEEN_CHECKS:
            self._stop_if_cancelled()
        nodes.fromlist([op, a, b, c])
        return Node(self, index)

    def node(self, value: "Node | float") -> "Node":
        """A number becomes a constant."""
        if type(value) is Node:
            return value
        self.constants.append(float(value))  # type: ignore[arg-type]
        return self.add(Op.CONSTANT, len(self.constants) - 1)

    def add_constants(self, numbers: Any) -> Any:
        """Add a node for each entry of a float64 array, and return their indices [size]."""
        nodes, first = np.zeros((numbers.size, 4), np.int64), len(self)
        nodes[:, 1] = len(self.constants) + np.arange(numbers.size)
        self.constants.frombytes(numbers.tobytes())
        self.nodes.frombytes(nodes.tobytes())
        return np.arange(first, len(self))

    def add_list(self, indices: Any) -> int:
        """Store an int64 array of nodes' indices, and return where it starts."""
        self.lists.frombytes(indices.tobytes())
        return len(self.lists) - len(indices)

    def add_rows(self, rows: Any, is_finite: bool) -> Any:
        """Add a node for each of the `rows` [count, 4], and return them. They may be known to be finite."""
        first = len(self)
        self.nodes.frombytes(rows.tobytes())
        if len(self.finite) == first:  # this spares finite.py a look at each of them
            self.finite.extend(bytes([is_finite]) * len(rows))
        return np.fromiter(map(functools.partial(Node, self), range(first, len(self))), object, len(rows))

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Surrounds one call. It raises the call's obstacle, even if the user's code has caught the refusal."""
        try:
            yield
            if self.obstacle:
                raise Refused
        except (NotRecordableError, Refused) as error:
            raise self.obstacle or error from None
        finally:
            self.obstacle = None  # its traceback leads back here through NumPy's arrays, a cycle that is never freed

    def note_obstacle(self, cause: str | NotRecordableError, place: str = "") -> None:
        """Mark the recording as failed, and let the call go on."""
        self.obstacle = self.obstacle or (NotRecordableError(cause) if isinstance(cause, str) else cause).at(place)

    def refuse(self, cause: str | NotRecordableError) -> NoReturn:
        """Mark the recording as failed at the user's present line, and end the call."""
        self.note_obstacle(cause, place_of(traceback.walk_stack(inspect.currentframe())))
        raise Refused

    def check_room(self, nodes: int = 0, products: int = 0, weights: int = 0) -> None:
        """Raise unless so many more of each fit. Call it before the work of writing them."""
        self.products, self.weights = self.products + products, self.weights + weights
        if (
            len(self) + nodes > self.room.nodes
            or self.products > self.room.products
            or self.weights > self.room.weights
        ):
            raise TapeFullError
        if nodes > BETWEEN_CHECKS:
            self._stop_if_cancelled()

    def _stop_if_cancelled(self) -> None:
        try:
            stop_if_cancelled()
        except Cancelled:
            self.note_obstacle("a call that was cut short")  # in case the user's code catches the exception
            raise


def place_of(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The first line of the user's among the `frames`, as a message gives it."""
    places = (
        f" ({os.path.basename(frame.f_code.co_filename)}, line {line})"
        for frame, line in frames
        if is_users_frame(frame)
    )
    return next(places, "")


def is_called_through(library: str) -> bool:
    """Whether the user's code has reached this point by way of that library."""
    frame = inspect.currentframe() if library in sys.modules else None
    while frame and not is_users_frame(frame):
        if frame.f_globals.get("__name__", "").startswith(library + "."):
            return True
        frame = frame.f_back
    return False


class Compound:
    """A number that is made of several nodes. A node leaves arithmetic with it to its operators."""

    __slots__ = ()
    real: "Node"
    imag: "Node"


def _arithmetic(op: Op) -> tuple[Callable[["Node", Nodes], Nodes], Callable[["Node", Nodes], Nodes]]:
    """An operator and its reflection. An array on the other side applies it to each of its entries."""

    def forward(self: "Node", other: Nodes) -> Nodes:
        if type(other) is not Node and (type(other) is np.ndarray or isinstance(other, Compound)):
            return NotImplemented
        return self.tape.add(op, self.index, self.tape.node(other).index)

    def reflected(self: "Node", other: Nodes) -> Nodes:
        return self.tape.add(op, self.tape.node(other).index, self.index)

    return forward, reflected


class Node:
    __slots__ = ("index", "tape")

    def __init__(self, tape: Tape, index: int) -> None:
        self.tape, self.index = tape, index

    __add__, __radd__ = _arithmetic(Op.ADD)
    __sub__, __rsub__ = _arithmetic(Op.SUBTRACT)
    __mul__, __rmul__ = _arithmetic(Op.MULTIPLY)
    __truediv__, __rtruediv__ = _arithmetic(Op.DIVIDE)
    __pow__, __rpow__ = _arithmetic(Op.POWER)

    def __neg__(self) -> "Node":
        return self.tape.add(Op.NEGATE, self.index)

    def __bool__(self) -> bool:
        raise NotRecordableError("a setting that depends on x")


def primitive(op: Op) -> Any:
    """`op` as a NumPy ufunc on nodes. At least one operand must be a node."""

    def apply(*given: Any) -> Node:
        for operand in given:
            if type(operand) is Node:
                tape = operand.tape
                return tape.add(op, *[tape.node(each).index for each in given])
        raise TypeError("no operand is a node")

    return np.frompyfunc(apply, op.operands, 1)


def as_array(nodes: Nodes) -> Any:
    return np.asarray(nodes, dtype=object)


def tape_of(nodes: Nodes) -> Tape:
    tape: Tape = as_array(nodes).flat[0].tape
    return tape
