"""A quick way to record formulas in single numbers, such as `x[0] * torch.exp(x[1])`.

Long models are mostly written so, and torch takes ten times as long over each such operation as a tape does. So they
are first given stand-ins that only write to the tape. Anything else raises, and is left to the `Recorder`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from ..base.outputs import parts_of
from .elementwise import FUNCTIONS, plain_name
from .nodes import Node, NotRecordableError, Op, Tape

Operator = Callable[["Scalar", Any], "Scalar"]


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


def _refuse(*_: Any) -> NoReturn:
    raise NotRecordableError("more than a formula in single numbers")


class Scalar:
    """Stands for a float64 tensor with no axes."""

    __slots__ = ("node",)

    def __init__(self, node: Node) -> None:
        self.node = node

    __add__, __radd__, __iadd__ = _arithmetic(Op.ADD)
    __sub__, __rsub__, __isub__ = _arithmetic(Op.SUBTRACT)
    __mul__, __rmul__, __imul__ = _arithmetic(Op.MULTIPLY)
    __truediv__, _, __itruediv__ = _arithmetic(Op.DIVIDE)
    __pow__, __rpow__, __ipow__ = _arithmetic(Op.POWER)
    __bool__ = __eq__ = __ne__ = __array__ = _refuse
    __array_ufunc__ = None

    def __rtruediv__(self, other: Any) -> "Scalar":
        return _apply("rdiv", self, other)

    def __neg__(self) -> "Scalar":
        return Scalar(-self.node)

    def __pos__(self) -> "Scalar":
        return self

    def __abs__(self) -> "Scalar":
        return _apply("abs", self)

    def __getattr__(self, name: str) -> Callable[..., "Scalar"]:
        if name not in FUNCTIONS or name == "where":  # which as a method has its arguments in another order
            _refuse()
        return lambda *args: _apply(name, self, *args)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        if kwargs or func.__name__.endswith("_"):
            _refuse()
        if func.__name__ == "stack" and len(args) == 1:
            return Vector([Scalar(part.node) for part in args[0]])
        return _apply(plain_name(func.__name__), *args)


class Vector:
    """Stands for a float64 tensor with one axis, which is only taken apart."""

    def __init__(self, parts: list[Scalar]) -> None:
        self._parts = parts

    __bool__ = __eq__ = __ne__ = __array__ = _refuse
    __array_ufunc__ = None

    def __getattr__(self, name: str) -> NoReturn:
        _refuse()

    def __len__(self) -> int:
        return len(self._parts)

    def __iter__(self) -> Iterator[Scalar]:
        return iter(self._parts)

    def __getitem__(self, index: int | slice) -> "Scalar | Vector":
        if isinstance(index, slice):
            return Vector(self._parts[index])
        return self._parts[index] if type(index) is int else _refuse()

    def unbind(self) -> tuple[Scalar, ...]:
        return tuple(self._parts)


def node_of(value: Any, tape: Tape) -> Node:
    if type(value) is Scalar:
        return value.node
    return tape.node(value) if isinstance(value, (int, float)) else _refuse()


def _apply(name: str, *args: Any) -> Scalar:
    """A rule takes numbers as they are, since it may be a setting."""
    plain = [arg.node if type(arg) is Scalar else arg if isinstance(arg, (int, float)) else _refuse() for arg in args]
    return Scalar(FUNCTIONS[name](*plain))


def record_formula(
    function: Callable[..., Any], inputs: list[Any], args: Sequence[Any], tape: Tape
) -> list[Node] | None:
    """The nodes of what `function` returns, if it is such a formula. `inputs` are nodes, or lists of them."""
    given = [Scalar(part) if type(part) is Node else Vector([Scalar(node) for node in part]) for part in inputs]
    try:
        output = function(*given, *args)
        return [node_of(item, tape) for part in parts_of(output) for item in (part if type(part) is Vector else [part])]
    except Exception:
        return None
