"""Complex numbers as pairs of nodes. NumPy adds, multiplies and moves arrays of them as it does arrays of nodes.

A tape does not keep the sign of every zero, so a number on the negative real axis has the angle pi, and never -pi.
"""

import math
import operator
from typing import Any

import numpy as np

from . import elementwise as real
from .elementwise import FUNCTIONS, Rule, by_name, equal, less
from .finite import constant_value
from .nodes import Compound, Node, Nodes, NotRecordableError, Tape, as_array
from .products import matmul
from .reductions import safe_root

LARGEST_WHOLE_POWER = 100  # up to which NumPy multiplies too
_cos, _sinh, _cosh, _tan, _atan2 = (FUNCTIONS[name] for name in ("cos", "sinh", "cosh", "tan", "atan2"))


class Complex(Compound):
    __slots__ = ("imag", "real")

    def __init__(self, real: Node, imag: Node) -> None:
        self.real, self.imag = real, imag

    @property
    def tape(self) -> Tape:
        return self.real.tape

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __add__(self, other: Any) -> "Complex":
        if isinstance(other, (Complex, complex)):
            return Complex(self.real + other.real, self.imag + other.imag)
        return NotImplemented if isinstance(other, np.ndarray) else Complex(self.real + other, self.imag)

    def __sub__(self, other: Any) -> "Complex":
        if isinstance(other, (Complex, complex)):
            return Complex(self.real - other.real, self.imag - other.imag)
        return NotImplemented if isinstance(other, np.ndarray) else Complex(self.real - other, self.imag)

    def __rsub__(self, other: Any) -> "Complex":
        return -self + other  # type: ignore[no-any-return]

    def __mul__(self, other: Any) -> "Complex":
        a, b = self.real, self.imag
        if isinstance(other, (Complex, complex)):
            return Complex(a * other.real - b * other.imag, a * other.imag + b * other.real)
        return NotImplemented if isinstance(other, np.ndarray) else Complex(a * other, b * other)

    def __truediv__(self, other: Any) -> "Complex":
        if isinstance(other, (Complex, complex)):
            return self * (1 / other)
        return NotImplemented if isinstance(other, np.ndarray) else Complex(self.real / other, self.imag / other)

    def __rtruediv__(self, other: Any) -> "Complex":
        """Very large and very small numbers are scaled first, so that their squares are in range."""
        size = _squared_modulus(self)
        scale = real.where(less(size, 1e-280), 2.0**600, real.where(less(1e280, size), 2.0**-600, 1.0))
        scaled = self * scale
        inverse = Complex(scaled.real, -scaled.imag) * (scale / _squared_modulus(scaled))
        return inverse * other  # type: ignore[no-any-return]

    __radd__, __rmul__ = __add__, __mul__


ENTRIES = (Node, Complex)  # what an array of nodes may hold


def is_complex(x: Any) -> bool:
    """An array of nodes is complex in all of its entries or in none."""
    if isinstance(x, np.ndarray) and x.dtype.kind == "O":
        return x.size > 0 and type(x.flat[0]) is Complex
    if isinstance(x, (list, tuple)):
        return any(map(is_complex, x))
    return isinstance(x, (Complex, complex)) or getattr(getattr(x, "dtype", None), "kind", "") == "c"


def is_constant(x: Any) -> bool:
    """Whether it is plain numbers, and not nodes."""
    return not isinstance(x, ENTRIES) and getattr(x, "dtype", None) != np.dtype(object)


def _entrywise(rule: Rule, operands: int = 1) -> Rule:
    return np.frompyfunc(rule, operands, 1)


def _promoted(z: Any) -> Any:
    return Complex(z, z.tape.node(0.0)) if type(z) is Node else z


as_complex, from_parts = _entrywise(_promoted), _entrywise(Complex, 2)
_real = _entrywise(lambda z: z if type(z) is Node else z.real)
_imag = _entrywise(lambda z: z.tape.node(0.0) if type(z) is Node else z.imag)


def real_part(z: Any) -> Any:
    return z.real if is_constant(z) else _real(z)


def imaginary_part(z: Any) -> Any:
    return z.imag if is_constant(z) else _imag(z)


def conjugate(z: Any) -> Any:
    if not is_complex(z):
        return z
    return z.conjugate() if is_constant(z) else from_parts(_real(z), -_imag(z))


def as_nodes(x: Any, tape: Tape) -> Any:
    """Nodes for plain numbers, real or complex. Nodes stay as they are."""
    if not is_constant(x):
        return x
    if is_complex(x):
        return from_parts(as_nodes(x.real, tape), as_nodes(x.imag, tape))
    numbers = np.asarray(x, float)
    tape.check_room(numbers.size)
    nodes = (Node(tape, index) for index in tape.add_constants(numbers).tolist())
    return np.fromiter(nodes, object, numbers.size).reshape(numbers.shape)[()]


def number_in(z: Any) -> Any:
    """The value of one entry, or NaN if it is no constant."""
    if type(z) is Complex:
        return complex(constant_value(z.real), constant_value(z.imag))
    return constant_value(z) if type(z) is Node else z


def as_numbers_if_constant(x: Any) -> Any:
    """An array of numbers if all nodes are constants, and else the array of nodes."""
    x = np.asarray(x)
    if x.dtype != object or any(number != number for number in map(number_in, x.flat)):
        return x
    return np.array([*map(number_in, x.flat)]).reshape(x.shape)


def partwise(rule: Rule, *operands: Any) -> Nodes:
    """Apply a rule for real numbers to the real parts, and to the imaginary parts if there are any."""
    if not is_complex(operands):
        return rule(*operands)
    return from_parts(rule(*map(real_part, operands)), rule(*map(imaginary_part, operands)))


def where(condition: Nodes, yes: Any, no: Any) -> Nodes:
    return partwise(lambda a, b: real.where(condition, a, b), yes, no)


def product(a: Any, b: Any, is_sparse: bool = False) -> Nodes:
    """`matmul` for real or complex operands, of which either or both may be plain numbers."""
    if is_constant(a) and is_constant(b):
        return a @ b
    if not is_complex(a):
        return partwise(lambda part: matmul(a, part, is_sparse), b)
    if not is_complex(b):
        return partwise(lambda part: matmul(part, b, is_sparse), a)
    by_real, by_imaginary = (product(part, b, is_sparse) for part in (real_part(a), imaginary_part(a)))
    return from_parts(_real(by_real) - _imag(by_imaginary), _imag(by_real) + _real(by_imaginary))


def _squared_modulus(z: Any) -> Nodes:
    return z.real**2 + z.imag**2


def modulus(z: Any) -> Nodes:
    """Written as a 2-norm is, so that the Newton search sees its kink."""
    return safe_root(_real(z) ** 2 + _imag(z) ** 2) if is_complex(z) else real.absolute(z)


def angle(z: Any) -> Nodes:
    return _atan2(0.0 - -_imag(z), _real(z))  # the subtraction turns -0 into 0


def polar(size: Nodes, turn: Nodes) -> Nodes:
    return from_parts(size * _cos(turn), size * real.sin(turn))


def _exp(z: Complex) -> Any:
    return polar(real.exp(z.real), z.imag)


def _log(z: Complex) -> Complex:
    return Complex(0.5 * real.log(_squared_modulus(z)), angle(z))


def _sqrt(z: Complex) -> Complex:
    """The larger part is found first, so that nothing cancels."""
    is_left, side = less(z.real, 0.0), real.where(less(z.imag, 0.0), -1.0, 1.0)
    larger = safe_root(0.5 * (modulus(z) + real.where(is_left, -1.0, 1.0) * z.real))
    smaller = 0.5 * z.imag / real.where(equal(larger, 0.0), 1.0, larger)
    return Complex(real.where(is_left, side * smaller, larger), real.where(is_left, side * larger, smaller))


def _power(base: Any, exponent: Any) -> Any:
    tape, known = (exponent if is_constant(base) else base).tape, complex(number_in(exponent))
    base, exponent = _promoted(as_nodes(base, tape)), as_nodes(exponent, tape)
    if known == 0.5:
        return _sqrt(base)
    if known.imag == 0 and known.real.is_integer() and abs(known) <= LARGEST_WHOLE_POWER:
        found = by_squaring(base, int(abs(known)), operator.mul) if known else as_nodes(1 + 0j, tape)
        return 1 / found if known.real < 0 else found
    is_zero = equal(base.real, 0.0) * equal(base.imag, 0.0)
    at_zero = real.where(less(0.0, _real(exponent)), 0.0, real.where(_equal(exponent, 0.0), 1.0, math.nan))
    return where(is_zero, at_zero, _exp(_log(base) * exponent))


def by_squaring(base: Any, count: int, multiply: Rule) -> Any:
    """The product of `count` factors, which is at least 1."""
    if count == 1:
        return base
    even = by_squaring(multiply(base, base), count // 2, multiply)
    return multiply(even, base) if count % 2 else even


def _hyperbolic_sine(z: Complex) -> Complex:
    return Complex(_sinh(z.real) * _cos(z.imag), _cosh(z.real) * real.sin(z.imag))


def _hyperbolic_cosine(z: Complex) -> Complex:
    return Complex(_cosh(z.real) * _cos(z.imag), _sinh(z.real) * real.sin(z.imag))


def _hyperbolic_tangent(z: Complex) -> Complex:
    """By the addition theorem, in which nothing overflows."""
    a, b = real.tanh(z.real), _tan(z.imag)
    return Complex(a, b) / Complex(z.tape.node(1.0), a * b)


def _times_i(z: Complex) -> Complex:
    return Complex(-z.imag, z.real)


def _equal(a: Any, b: Any) -> Nodes:
    return equal(real_part(a), real_part(b)) * equal(imaginary_part(a), imaginary_part(b))


def complex_rule(rules: dict[str, Rule], name: str) -> Rule:
    """Many a rule for real numbers would run on complex ones and be wrong, so each must be listed."""
    if name not in rules:
        raise NotRecordableError(f"{name} of complex numbers")
    return rules[name]


# These have the same names and meanings in torch and NumPy.
COMPLEX_FUNCTIONS = by_name(
    {
        **{name: FUNCTIONS[name] for name in ("add", "subtract", "multiply", "divide", "negative", "reciprocal")},
        "abs absolute": modulus,
        "conjugate conj_physical": conjugate,
        "square": lambda z: z * z,
        "pow power": _entrywise(_power, 2),
        "sqrt": _entrywise(_sqrt),
        "exp": _entrywise(_exp),
        "log": _entrywise(_log),
        "log10": _entrywise(lambda z: _log(z) * math.log10(math.e)),
        "log2": _entrywise(lambda z: _log(z) / math.log(2)),
        "sinh": _entrywise(_hyperbolic_sine),
        "cosh": _entrywise(_hyperbolic_cosine),
        "tanh": _entrywise(_hyperbolic_tangent),
        "sin": _entrywise(lambda z: -_times_i(_hyperbolic_sine(_times_i(z)))),
        "cos": _entrywise(lambda z: _hyperbolic_cosine(_times_i(z))),
        "tan": _entrywise(lambda z: -_times_i(_hyperbolic_tangent(_times_i(z)))),
        "eq equal": _equal,
        "ne not_equal": lambda a, b: 1 - _equal(a, b),
        "isnan": lambda z: real.maximum(real.is_nan(_real(z)), real.is_nan(_imag(z))),
        "isfinite": lambda z: real.is_finite(_real(z)) * real.is_finite(_imag(z)),
        "where": where,
        "matmul": product,
        "vdot": lambda a, b: product(conjugate(np.ravel(a)), np.ravel(b)),
        "outer": lambda a, b: as_array(a).reshape(-1, 1) * np.ravel(b),
    }
)
