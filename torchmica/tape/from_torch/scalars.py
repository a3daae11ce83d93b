"""A quick way to record formulas in single numbers, such as `x[0] * torch.exp(x[1])`.

Long models are mostly written so, and torch takes ten times as long over each such operation as a tape does. So they
are first given stand-ins that only write to the tape. Anything else is refused, and is left to the `Recorder`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from ...base.names import words
from ...base.outputs import parts_of
from ..elementwise import FUNCTIONS
from ..nodes import Node, Op, Refused, Tape
from .origins import rule_name

Operator = Callable[["Scalar", Any], "Scalar"]

# Without these methods, Python would raise an error that leaves no mark, or would do what a tensor does not.
BINARY = words("add sub mul truediv pow floordiv mod divmod matmul and or xor lshift rshift")
SPECIAL_METHODS = {*BINARY, *(f"r{name}" for name in BINARY)} | words(
    "bool int float complex index round trunc neg pos abs invert eq ne lt le gt ge hash len iter contains getitem "
    "setitem repr format array reduce_ex getattr"
)
REFLECTED_UFUNCS = {"add": "radd", "subtract": "rsub", "multiply": "rmul", "divide": "rtruediv", "power": "rpow"}


def _arithmetic(op: Op) -> tuple[Operator, Operator, Operator]:
    """An operator, its reflection, and its form that works in place."""

    def forward(self: "Scalar", other: Any) -> "Scalar":
        tape = self.node.tape
        return Scalar(tape.add(op, self.node.index, node_of(other, tape).index))

    def reflected(self: "Scalar", other: Any) -> "Scalar":
        tape = self.node.tape
        return Scalar(tape.add(op, node_of(other, tape).index, self.node.index))

    def in_place(self: "Scalar", other: Any) -> "Scalar":
        self.node = forward(self, other).node
        return self

    return forward, reflected, in_place


def _refuse(tape: Tape) -> NoReturn:
    tape.note_obstacle("more than a formula in single numbers")
    raise Refused


class StandIn:
    """Refuses all that a subclass does not define."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        """NumPy's numbers come here with their operators."""
        if method != "__call__" or keywords or ufunc.__name__ not in REFLECTED_UFUNCS or inputs[0] is self:
            _refuse(_tape_of(self))
        return getattr(self, f"__{REFLECTED_UFUNCS[ufunc.__name__]}__")(inputs[0])

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        name = rule_name(func)
        if name == "stack" and len(args) == 1 and not kwargs and all(type(part) is Scalar for part in args[0]):
            return Vector([Scalar(part.node) for part in args[0]], args[0][0].node.tape)
        is_first = args and type(args[0]) is Scalar
        tape = args[0].node.tape if is_first else next(_tapes_in([args, *(kwargs or {}).values()]))
        if kwargs or name not in FUNCTIONS or func.__name__.endswith("_"):
            _refuse(tape)
        return _apply(name, tape, *args)


for _name in SPECIAL_METHODS:
    setattr(StandIn, f"__{_name}__", lambda self, *_, **__: _refuse(_tape_of(self)))


def _tape_of(stand_in: Any) -> Tape:
    tape: Tape = stand_in.node.tape if type(stand_in) is Scalar else stand_in._tape
    return tape


def _tapes_in(values: Sequence[Any]) -> Iterator[Tape]:
    for value in values:
        if isinstance(value, StandIn):
            yield _tape_of(value)
        elif isinstance(value, (list, tuple)):
            yield from _tapes_in(value)


class Scalar(StandIn):
    """Stands for a float64 tensor with no axes."""

    __slots__ = ("node",)

    def __init__(self, node: Node) -> None:
        self.node = node

    __add__, __radd__, __iadd__ = _arithmetic(Op.ADD)
    __sub__, __rsub__, __isub__ = _arithmetic(Op.SUBTRACT)
    __mul__, __rmul__, __imul__ = _arithmetic(Op.MULTIPLY)
    __truediv__, _, __itruediv__ = _arithmetic(Op.DIVIDE)
    __pow__, __rpow__, __ipow__ = _arithmetic(Op.POWER)

    def __rtruediv__(self, other: Any) -> "Scalar":
        return _apply("rdiv", self.node.tape, self, other)

    def __neg__(self) -> "Scalar":
        return Scalar(-self.node)

    def __pos__(self) -> "Scalar":
        return self

    def __abs__(self) -> "Scalar":
        return _apply("abs", self.node.tape, self)

    def __getattr__(self, name: str) -> Callable[..., "Scalar"]:
        if name not in FUNCTIONS or name == "where":  # which as a method has its arguments in another order
            _refuse(self.node.tape)
        tape = self.node.tape
        return lambda *args, **keywords: _refuse(tape) if keywords else _apply(name, tape, self, *args)


class Vector(StandIn):
    """Stands for a float64 tensor with one axis, which is only taken apart."""

    def __init__(self, parts: list[Scalar], tape: Tape) -> None:
        self._parts, self._tape = parts, tape

    def __len__(self) -> int:
        return len(self._parts)

    def __iter__(self) -> Iterator[Scalar]:
        return iter(self._parts)

    def __getitem__(self, index: int | slice) -> "Scalar | Vector":
        if isinstance(index, slice):
            return Vector(self._parts[index], self._tape)
        return self._parts[index] if type(index) is int else _refuse(self._tape)

    def unbind(self, dim: int = 0) -> tuple[Scalar, ...]:
        return tuple(self._parts)


def node_of(value: Any, tape: Tape) -> Node:
    if type(value) is Scalar:
        return value.node
    return tape.node(value) if isinstance(value, (int, float)) else _refuse(tape)


def _apply(name: str, tape: Tape, *args: Any) -> Scalar:
    """A rule takes numbers as they are, since it may be a setting."""
    plain = [arg if isinstance(arg, (int, float)) else node_of(arg, tape) for arg in args]
    try:
        return Scalar(FUNCTIONS[name](*plain))
    except Exception:
        _refuse(tape)


def record_formula(
    function: Callable[..., Any], inputs: list[Any], args: Sequence[Any], tape: Tape
) -> list[Node] | None:
    """The nodes of what `function` returns, if it is such a formula. `inputs` are nodes, or lists of them."""
    given = [Scalar(part) if type(part) is Node else Vector([*map(Scalar, part)], tape) for part in inputs]
    try:
        with tape.recording():
            parts = parts_of(function(*given, *args))
            return [node_of(item, tape) for part in parts for item in (part if type(part) is Vector else [part])]
    except (Exception, Refused):
        return None
