"""Recording a NumPy function, also where NumPy has no hook.

`np.zeros(3)`, `np.array([a, b])`, Python's `max(a, b)` and `isinstance(a, float)` never ask their arguments what to do.
For a function that needs them, a private copy is called, in which those names lead to versions that know the stand-ins.
"""

import builtins
import functools
import traceback
from collections.abc import Callable, Sequence
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ...base.outputs import parts_of
from ..complex_numbers import ENTRIES
from ..elementwise import less, maximum, minimum, where
from ..finite import surely_finite
from ..from_numpy.arrays import IntegerNeededError, Traced, traced
from ..from_numpy.dtypes import BOOL, COMPLEX, FLOAT, FOLLOWED
from ..from_numpy.operands import holds_traced, labels_of, nodes_of, sample_of
from ..from_numpy.pandas_rules import is_pandas
from ..nodes import KeptValueError, Node, NotRecordableError, Refused, Tape, TapeFullError, as_array, place_of
from ..reach import Reachable
from .copies import Copier, ModuleCopy
from .distributions import frozen_replacement, is_frozen
from .python_rules import PYTHON_NAMES, as_in_copy
from .scipy_rules import scipy_replacements
from .tables import as_table, is_data_frame, with_hook_for_products

CREATORS = {"zeros", "ones", "empty", "full", "zeros_like", "ones_like", "empty_like", "full_like", "eye"}
CONVERTERS = {"array", "asarray", "asanyarray", "ascontiguousarray"}
NUMPY_FUNCTIONS = (FunctionType, BuiltinFunctionType, type(np.sum))  # the classes of those that are no ufuncs
MODULES = {"numpy", "numpy.linalg", "numpy.fft", "scipy", "math", "cmath"}  # whose names are replaced too
TYPE_TESTS = (isinstance, np.isscalar)


def record_arrays(
    function: Callable[..., Any], inputs: list[Any], args: Sequence[Any], tape: Tape, tests_types: bool = False
) -> list[Node]:
    """The nodes of what `function` returns. `inputs` are arrays of nodes.

    A function that `tests_types` would take another branch for a stand-in, so only its copy is called.
    """
    used = tape.products, tape.weights
    tape.allows_objects = False  # only in the copy do NumPy's functions know that they hold stand-ins
    if not tests_types:
        try:
            return _trace(function, inputs, args, tape)
        except NotRecordableError as error:
            if isinstance(error, TapeFullError):  # the copy's tape would be no shorter
                raise
    tape.allows_objects, names = True, _Names(tape)
    while True:
        tape.products, tape.weights = used
        try:
            return _trace_copy(function, inputs, args, names)
        except NotRecordableError as error:
            if not names.change_after(error):
                raise


def _trace_copy(function: Callable[..., Any], inputs: list[Any], args: Sequence[Any], names: "_Names") -> list[Node]:
    copy = Copier(names.replacement)
    nodes = _trace(copy(function), inputs, copy(tuple(args)), names.tape)
    if Reachable(copy.copies(), stand_in=lambda item: type(item) is Traced).has_stand_in:
        raise KeptValueError
    return nodes


def _trace(function: Callable[..., Any], inputs: list[Any], args: Sequence[Any], tape: Tape) -> list[Node]:
    with tape.recording():
        try:
            output = function(*[Traced(tape, as_array(part).copy()) for part in inputs], *args)
            return [tape.node(node) for part in parts_of(output) for node in as_array(nodes_of(part, tape)).flat]
        except (Exception, Refused) as error:
            cause = error if isinstance(error, NotRecordableError) else "a call that needs plain numbers"
            tape.note_obstacle(cause, place_of(reversed([*traceback.walk_tb(error.__traceback__)])))
            raise Refused from None


class _Names:
    """What the names lead to in the copy."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.by_identity = tape, PYTHON_NAMES | scipy_replacements(tape)
        self.has_tables = False  # constant arrays, lists and dicts take indices that depend on x
        self.replaces_frames, self.has_frames = True, False

    def change_after(self, error: NotRecordableError) -> bool:
        """Choose other replacements, if any may get past the `error`."""
        if isinstance(error, IntegerNeededError) and not self.has_tables:
            self.has_tables = True
        elif self.has_frames and not isinstance(error, TapeFullError):
            self.replaces_frames = self.has_frames = False  # pandas' own Series of stand-ins has more methods than ours
        else:
            return False
        return True

    def replacement(self, item: Any) -> Any:
        if id(item) in self.by_identity:
            return self.by_identity[id(item)]
        if type(item) is ModuleType and (item.__name__ in MODULES or item.__name__.startswith("scipy.")):
            return ModuleCopy(item, self.replacement)
        if self.replaces_frames and is_data_frame(item):
            self.has_frames = True
            return with_hook_for_products(item)
        if is_frozen(item):
            return frozen_replacement(item, self.tape)
        if item is builtins.max or item is builtins.min:
            return functools.partial(self._extreme, item)
        if item is builtins.type:
            return _Type
        if any(item is test for test in TYPE_TESTS):
            return functools.partial(_test_type, item)
        is_numpy = type(item) in NUMPY_FUNCTIONS and str(item.__module__).startswith("numpy")
        if is_numpy or type(item) is np.ufunc:
            return _Function(item, self)
        return as_table(item) if self.has_tables else item

    def call(self, function: Any, args: Any, keywords: dict[str, Any]) -> Any:
        name = getattr(function, "__name__", "")
        try:
            if name in CONVERTERS and args and holds_traced(args[0]):
                return self._converted(name, *args, **keywords)
            if name == "take" and holds_traced(args[1:2]):  # NumPy asks only the table for a hook
                args = (traced(args[0], self.tape), *args[1:])
            found = function(*map(self._joined, args), **keywords)
            if name in CREATORS and type(found) is np.ndarray and found.dtype in (FLOAT, COMPLEX):
                return traced(np.zeros_like(found) if "empty" in name else found, self.tape)
        except NotRecordableError as error:
            self.tape.refuse(error)
        return as_table(found) if self.has_tables and type(found) is np.ndarray else found

    def _converted(self, name: str, value: Any, dtype: Any = None, *more: Any, **keywords: Any) -> Traced:
        if more or keywords.keys() - {"copy"}:
            raise NotRecordableError(f"this use of {name}")
        is_array = type(value) is Traced and type(value.nodes) not in ENTRIES
        copies = keywords.get("copy", name == "array") or not is_array
        source: Traced = traced(value, self.tape) if copies else value.unlabelled()
        if name == "ascontiguousarray" and not (source.ndim and source.nodes.flags.c_contiguous):
            source = np.atleast_1d(source).copy()  # type: ignore[assignment]
        return source if dtype is None else source.astype(dtype, copy=False)

    def _joined(self, value: Any) -> Any:
        """Join a list of stand-ins into one, so that NumPy calls its hooks, unless they differ in shape."""
        if type(value) is Traced or not holds_traced(value):
            return value
        if is_pandas(value):
            return Traced(self.tape, nodes_of(value, self.tape), labels=labels_of(value))
        try:
            return traced(value, self.tape)
        except ValueError:
            return type(value)(map(self._joined, value))

    def _extreme(self, builtin: Any, *args: Any, **keywords: Any) -> Any:
        """Python keeps the first item unless another beats it, so a NaN wins only if it comes first."""
        items = list(args[0]) if len(args) == 1 else args
        if keywords or not holds_traced(items):
            return builtin(items, **keywords)
        if any(np.size(item) != 1 or np.shape(item) != np.shape(items[0]) for item in items):
            self.tape.refuse(f"Python's {builtin.__name__} of arrays")
        samples = [np.asarray(sample_of(item)).dtype for item in items]
        dtype = np.result_type(*samples)
        if dtype not in FOLLOWED - {COMPLEX} or (dtype != BOOL and BOOL in samples):
            self.tape.refuse(f"Python's {builtin.__name__} of such different types")
        best, *others = (nodes_of(item, self.tape) for item in items)
        is_max = builtin is builtins.max
        for other in others:
            if surely_finite(other).all():  # the Newton search knows the sign of this form, as in max(0, u) ** 2
                best = (maximum if is_max else minimum)(best, other)
            else:
                best = where(less(best, other) if is_max else less(other, best), other, best)
        return Traced(self.tape, best, dtype)


class _Function:
    """Stands for one of NumPy's functions in the copy."""

    def __init__(self, function: Any, names: _Names) -> None:
        self._function, self._names = function, names

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self._names.call(self._function, args, keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)


def _test_type(test: Callable[..., Any], value: Any, *more: Any) -> Any:
    """The `test` of what a plain call would have in place of a stand-in."""
    if type(value) is not Traced:
        return test(value, *more)
    if value.labels:
        value.tape.refuse("a test of the type of pandas data")
    example = sample_of(value)
    if value.tape.has_python_numbers and not value.ndim and test(example, *more) != test(example.item(), *more):
        value.tape.refuse("a test that tells Python's numbers from NumPy's")
    return test(example, *more)


class _TypeOfExample(type):
    def __call__(cls, value: Any, *more: Any) -> Any:
        return as_in_copy(_test_type(type, value, *more))

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, type)


class _Type(metaclass=_TypeOfExample):
    """Stands for `type`, as a function and as a class."""
