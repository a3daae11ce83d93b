"""What `math`, `cmath`, `float`, `int`, `complex` and `sorted` lead to in the private copy of a function."""

import cmath
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...base.names import words
from ..complex_numbers import from_parts
from ..elementwise import FUNCTIONS, is_finite, log, sign, where
from ..failures import check_uncaught, fail_where
from ..finite import surely_finite
from ..from_numpy.arrays import Traced, traced
from ..from_numpy.dtypes import COMPLEX
from ..from_numpy.operands import holds_traced, nodes_of, tape_in
from ..from_numpy.rules import UFUNCS
from ..nodes import Tape, as_array
from ..reductions import safe_root
from ..special import gamma

SAME_IN_TORCH = words(
    "sqrt exp exp2 expm1 log1p log2 log10 sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc "
    "lgamma pow fmod"
)
# Rules on nodes.
MATH: dict[str, Any] = {
    **{name: FUNCTIONS[name] for name in SAME_IN_TORCH},
    **{name: UFUNCS[name] for name in ("fabs", "cbrt", "radians", "degrees")},
    "log": lambda x, base=None: log(x) if base is None else log(x) / log(base),
    "hypot": lambda *parts: FUNCTIONS["hypot"](*parts) if len(parts) == 2 else safe_root(sum(x**2 for x in parts)),
    "gamma": gamma,
    "copysign": lambda x, y: UFUNCS["fabs"](x) * where(sign(y), sign(y), 1.0),
}
# Rules on stand-ins.
MATH_BY_NUMPY: dict[str, Callable[..., Any]] = {
    "floor": lambda x: np.floor(x.astype(float)).as_int(),
    "ceil": lambda x: np.ceil(x.astype(float)).as_int(),
    "trunc": lambda x: x.as_int(),
    "isnan": np.isnan,
    "isinf": np.isinf,
    "isfinite": np.isfinite,
    "fsum": lambda parts: np.sum(_joined(parts), dtype=float),
    "dist": lambda p, q: np.linalg.norm(np.subtract(_joined(p), _joined(q))),
}


def _joined(parts: Any) -> Any:
    return traced(parts, tape_in(parts)) if holds_traced(parts) else np.array(parts)


def _replacing(original: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """Use the `rule` if an argument holds a stand-in. Python's numbers raise where NumPy's do not, as for 1 / 0."""

    def call(*args: Any, **keywords: Any) -> Any:
        args = tuple(list(part) if hasattr(part, "__next__") else part for part in args)
        if not holds_traced(args):
            return original(*args, **keywords)
        check_uncaught(tape := tape_in(args), original.__name__)
        tape.has_python_numbers = True
        return rule(*args, **keywords)

    return call


def _math(name: str, *args: Any) -> Traced:
    """`math` raises if it gets finite numbers and would give one that is not."""
    tape = tape_in(args)
    given = [as_array(nodes_of(part, tape)).item() for part in args]
    found = MATH[name](*given)
    if not surely_finite(found).all():
        fail_where(is_finite(as_array(given)).prod() * (1 - is_finite(found)), name)
    return Traced(tape, found)


def _cmath(name: str, z: Traced) -> Any:
    found = getattr(np, name)(z.item().astype(complex))
    fail_where(nodes_of(np.isfinite(z.item()) > np.isfinite(found), z.tape), name)
    return found


def _complex(real: Any, imag: Any = None) -> Traced:
    tape: Tape = tape_in([real, imag])
    if imag is None:
        return traced(real, tape).item().astype(complex)
    return Traced(tape, from_parts(*(tape.node(nodes_of(part, tape)) for part in (real, imag))), COMPLEX)


def _sorted(items: Any, *, key: Any = None, reverse: bool = False) -> list[Any]:
    """Where Python puts a NaN depends on the order of all items, so there must be none."""
    items = list(items)
    if not holds_traced(items):
        return sorted(items, key=key, reverse=reverse)
    array = _joined(items)
    if key is not None or array.ndim != 1 or not surely_finite(array.nodes).all():
        array.tape.refuse("Python's `sorted` with a key, or of what may be NaN; np.sort is recorded")
    return list(np.sort(array))[:: -1 if reverse else 1]


class _NumberType(type):
    """The class of what stands for `float`, `int` or `complex`: as a function, in `isinstance`, and as a dtype."""

    original: type
    convert: Callable[..., Any]

    def __call__(cls, *args: Any, **keywords: Any) -> Any:
        return cls.convert(*args, **keywords)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.original)

    def __subclasscheck__(cls, kind: type) -> bool:
        return issubclass(getattr(kind, "original", kind), cls.original)

    def __getattr__(cls, name: str) -> Any:
        return np.dtype(cls.original) if name == "dtype" else getattr(cls.original, name)


def number_type(kind: type, convert: Callable[..., Any]) -> type:
    return _NumberType(kind.__name__, (), {"original": kind, "convert": staticmethod(convert)})


_REPLACED: dict[Any, Any] = {
    float: number_type(float, _replacing(float, lambda x: x.item().astype(float))),
    int: number_type(int, _replacing(int, lambda x: x.as_int())),
    complex: number_type(complex, _replacing(complex, _complex)),
    sorted: _sorted,
    cmath.phase: _replacing(cmath.phase, np.angle),
}
for _module, _rules in (
    (math, {name: functools.partial(_math, name) for name in MATH} | MATH_BY_NUMPY),
    (cmath, {name: functools.partial(_cmath, name) for name in words("exp log log10 sqrt sin cos tan sinh cosh tanh")}),
):
    _REPLACED |= {getattr(_module, name): _replacing(getattr(_module, name), rule) for name, rule in _rules.items()}
PYTHON_NAMES = {id(original): replaced for original, replaced in _REPLACED.items()}


def as_in_copy(kind: type) -> Any:
    """So that `type(value) is float` still holds there."""
    return PYTHON_NAMES.get(id(kind), kind)
