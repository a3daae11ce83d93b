"""A stand-in for a NumPy array, which writes what is done to it onto a tape, through NumPy's two hooks."""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, ParamSpec, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ...base.names import words
from ..complex_numbers import ENTRIES, is_complex, where
from ..elementwise import Rule, is_finite
from ..failures import check_uncaught, fail_where
from ..finite import surely_finite
from ..look_ups import look_up
from ..nodes import Nodes, NotRecordableError, Tape, as_array, is_called_through
from .calls import call_array_function, call_ufunc
from .complex_views import after_write, owner_of, view_of
from .dtypes import BOOL, COMPLEX, FLOAT, cast, check_dtype
from .floating import call_floating
from .operands import Operand, copy_of, holds_traced, nodes_of, sample_of
from .pandas_rules import NEUTRAL
from .rules import ARRAY_FUNCTIONS, UFUNCS

RESHAPING = words("reshape ravel flatten transpose squeeze swapaxes copy repeat diagonal take")
SPARSE_PRODUCTS = {"_matmul_dispatch", "_mul_dispatch"}  # SciPy's methods, in newer and older versions

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


class IntegerNeededError(NotRecordableError):
    """Python or NumPy has asked for a plain integer, perhaps to index a constant."""

    def __init__(self) -> None:
        advice = "if it indexes a list, define that outside the function, or make it an array"
        super().__init__("a conversion of x to an integer", advice)


def refusing(action: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Mark the tape of the first argument if something cannot be recorded, as the user's code may catch the error."""

    @functools.wraps(action)
    def marked(*args: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        stand_in: Any = args[0]
        tape: Tape = stand_in.tape
        try:
            return action(*args, **keywords)
        except NotRecordableError as error:
            tape.refuse(error)
        except Exception:
            function = args[1] if args[1:] else None  # that NumPy's hook was called for
            tape.refuse(f"this use of {getattr(function, '__name__', action.__name__.strip('_'))}")

    return marked


def _check_error_state() -> None:
    """Where a plain call would raise and go into the user's `except`, a tape would go on with NaN."""
    if "raise" in np.geterr().values():
        raise NotRecordableError('an `np.errstate` with "raise"')


def _conversion(cause: str | NotRecordableError) -> Callable[..., NoReturn]:
    def refuse(self: "Traced", *_: Any) -> NoReturn:
        self.tape.refuse(cause)

    return refuse


class Traced(Operand, NDArrayOperatorsMixin):
    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves its operators to this class
    __array_priority__ = 100.0  # so that SciPy's sparse matrices do the same

    real = property(lambda self: self._part("real"), lambda self, value: self.real.__setitem__(..., value))
    imag = property(lambda self: self._part("imag"), lambda self, value: self.imag.__setitem__(..., value))

    @property
    def T(self) -> "Traced":
        if self.labels:
            return Traced(self.tape, self.nodes.T.copy(), self.dtype, self.labels[::-1])
        return self._with(self.nodes.T) if self.ndim else self

    @refusing
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None, **keywords: Any) -> Any:
        _check_error_state()
        if ufunc is np.add and method == "at":
            return _add_at(*inputs)
        found = call_ufunc(self, ufunc, method, inputs, keywords)
        if type(found.nodes) in ENTRIES:
            self._check_for_pandas(found.nodes)
        if out is None:
            return found
        if type(out[0]) is not Traced:
            raise NotRecordableError("a write into an array of plain numbers")
        if type(out[0].nodes) in ENTRIES:  # NumPy's scalars are never changed in place
            return found
        if len(found.labels) != len(out[0].labels) or (found.labels and found.dtype != out[0].dtype):
            raise NotRecordableError("a change in place that mixes pandas with other data")
        out[0]._write(..., found)
        return out[0]

    @refusing
    def __array_function__(self, function: Any, types: Any, args: Any, keywords: dict[str, Any]) -> Any:
        _check_error_state()
        if function is np.real or function is np.imag:
            return self._part(function.__name__)
        if function is np.fill_diagonal and len(args) == 2 and not keywords and args[0].ndim == 2:
            return args[0].__setitem__(np.diag_indices(min(args[0].shape)), args[1])
        return call_array_function(self, function, args, keywords)

    def __getattr__(self, name: str) -> Any:
        """Methods of arrays. NumPy also looks up a ufunc's name on each entry of an array of objects."""
        if name.startswith("_"):
            raise AttributeError(name)
        if self.labels:
            return self._pandas_attribute(name)
        if name in RESHAPING:
            return lambda *args, **keywords: self._with(getattr(as_array(self.nodes), name)(*args, **keywords))
        if (name in ARRAY_FUNCTIONS and hasattr(np.ndarray, name)) or (name in UFUNCS and hasattr(np, name)):
            return lambda *args, **keywords: getattr(np, name)(self, *args, **keywords)
        if not hasattr(np.ndarray, name):
            raise AttributeError(name)
        if not callable(getattr(np.ndarray, name)):
            self.tape.refuse(f"the attribute {name}")
        return lambda *_, **__: self.tape.refuse(f"the method {name}")

    @refusing
    def astype(self, dtype: Any, *, copy: bool = True) -> "Traced":
        if not copy and dtype == self.dtype:
            return self
        nodes = cast(self.nodes, self.dtype, np.dtype(dtype))
        return Traced(self.tape, nodes if type(self.nodes) in ENTRIES else copy_of(nodes), np.dtype(dtype), self.labels)

    def conj(self) -> Any:
        return np.conjugate(self) if self.dtype == COMPLEX else self

    @refusing
    def sort(self, axis: int = -1, **settings: Any) -> None:
        self[...] = np.sort(self, axis, **settings)

    @refusing
    def partition(self, kth: Any, axis: int = -1) -> None:
        self.sort(axis)

    @refusing
    def view(self, dtype: Any = None) -> "Traced":
        if dtype is None or np.dtype(dtype) == self.dtype:
            return self._with(self.nodes.view())
        if {self.dtype, np.dtype(dtype)} != {FLOAT, COMPLEX}:
            raise NotRecordableError("a view as another dtype")
        kind = "pairs" if self.dtype == COMPLEX else "complex"
        return Traced(self.tape, view_of(self.nodes, kind, self.tape), np.dtype(dtype))

    @refusing
    def item(self) -> "Traced":
        """A Python number raises where NumPy's gives infinity or NaN."""
        check_uncaught(self.tape, "a Python number")
        self.tape.has_python_numbers = True
        return self._with(as_array(self.nodes).item())

    @refusing
    def as_int(self) -> "Traced":
        """As Python's `int`, which raises for NaN and infinity."""
        number = self.item()
        if not surely_finite(number.nodes).all():
            fail_where(1 - is_finite(number.nodes), "int")
        return number.astype(int)

    def __round__(self, digits: int | None = None) -> "Traced":
        if digits is not None:
            self.tape.refuse("Python's `round` to a number of digits")
        return np.rint(self.astype(float)).as_int()  # type: ignore[attr-defined, no-any-return]

    def tolist(self) -> Any:
        return [part.tolist() for part in self] if self.ndim else self._with(nodes_of(self, self.tape))

    def unlabelled(self) -> "Traced":
        """The array in a Series or a DataFrame. It is read-only, as pandas' versions differ on what a write does."""
        if not self.labels:
            return self
        self._freeze()
        return self._with(self.nodes)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        """An array of objects, on which NumPy does arithmetic entry by entry, and knows nothing of dtypes."""
        caller = sys._getframe(1).f_code
        if caller.co_name in SPARSE_PRODUCTS:
            return as_array(None)  # upon which SciPy leaves the product to this class
        if caller.co_qualname == "DataFrame.dot" and not self.tape.allows_objects:
            self.tape.refuse("a product that is far quicker in the private copy")
        if self.dtype.kind == "i":  # NumPy also converts an index so
            self.tape.refuse(IntegerNeededError())
        if self.dtype != FLOAT or (dtype is not None and np.dtype(dtype).kind != "O"):
            self.tape.refuse("a conversion of x to plain numbers")
        if not (self.tape.allows_objects or is_called_through("pandas") or is_called_through("scipy.sparse")):
            self.tape.refuse("an array of objects")
        if self.labels and is_called_through("pandas"):
            self.tape.refuse("a method of pandas that matches labels")
        self._check_for_pandas(self.nodes)
        entries = np.fromiter(map(self._with, as_array(self.nodes).flat), object, self.size).reshape(self.shape)
        if not copy and self.ndim:  # the two would share their memory
            entries.flags.writeable = False
            self._freeze()
        return entries

    def __copy__(self, memo: Any = None) -> "Traced":
        return self.astype(self.dtype)

    __deepcopy__ = __copy__

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator["Traced"]:
        if len(self.labels) > 1:
            self.tape.refuse("a loop over a DataFrame")
        return map(self._with, self.nodes)

    def __getitem__(self, index: Any) -> "Traced":
        if holds_traced(index):
            return self._look_up(index)
        return self._by_label(index) if self.labels else self._with(as_array(self.nodes)[index])

    @refusing
    def __setitem__(self, index: Any, value: Any) -> None:
        if self.labels:
            raise NotRecordableError("a write into pandas data")
        self._write(index, value)

    __bool__ = _conversion("a branch on the values of x")
    __float__ = __complex__ = _conversion("a conversion of x to plain numbers, as by `float` or `math`")
    __index__ = __trunc__ = _conversion(IntegerNeededError())
    __repr__ = __format__ = _conversion("a conversion of x to text")
    __reduce_ex__ = _conversion("pickling")

    def _with(self, nodes: Nodes) -> "Traced":
        return Traced(self.tape, nodes, self.dtype)

    @refusing
    def _part(self, kind: str) -> "Traced":
        if self.labels:
            raise NotRecordableError(f"{kind} of pandas data")
        if self.dtype == COMPLEX:
            return Traced(self.tape, view_of(self.nodes, kind, self.tape))
        return self if kind == "real" else np.zeros_like(self)  # type: ignore[return-value]

    @refusing
    def _look_up(self, index: Any) -> "Traced":
        parts = index if isinstance(index, tuple) else (index,)
        if self.labels or any(np.asarray(sample_of(part)).dtype.kind != "i" for part in parts if holds_traced(part)):
            raise NotRecordableError("a mask or a label that depends on x")
        found = look_up(self.nodes, tuple(nodes_of(part, self.tape) if holds_traced(part) else part for part in parts))
        if type(found) not in ENTRIES and not any(np.ndim(sample_of(part)) for part in parts):
            # A plain call gives a view, through which a write to either would show in the other.
            found.flags.writeable = False
            self._freeze()
        return self._with(found)

    def _freeze(self) -> None:
        owner_of(self.nodes).flags.writeable = False

    def _check_for_pandas(self, nodes: Nodes) -> None:
        """pandas skips NaN, but cannot see one in a stand-in. So it may have only those that are surely finite."""
        if is_called_through("pandas") and not surely_finite(nodes).all():
            self.tape.refuse("a method of pandas on values that may be NaN")

    def _write(self, index: Any, value: Any) -> None:
        if not owner_of(self.nodes).flags.writeable:
            raise NotRecordableError("a write into an array that shares its memory")
        nodes = nodes_of(value, self.tape)
        if self.dtype != FLOAT or is_complex(nodes):
            nodes = cast(nodes, np.asarray(sample_of(value)).dtype, self.dtype)
        if type(index) is Traced and index.dtype == BOOL and index.shape == self.shape and not np.ndim(nodes):
            index, nodes = ..., where(index.nodes, nodes, self.nodes)
        if holds_traced(index):
            raise NotRecordableError("a write at an index that depends on x")
        is_one_place = type(nodes) not in ENTRIES and type(self.nodes[index]) in ENTRIES
        self.nodes[index] = nodes.item() if is_one_place else nodes  # an array would go into it as an object
        if self.tape.complex_views:
            after_write(self.nodes, self.tape)

    @refusing
    def _by_label(self, label: Any) -> "Traced":
        place = self.labels[-1].get_loc(label) if isinstance(label, (int, str)) else None
        if not isinstance(place, int):
            raise NotRecordableError("this index into pandas data")
        return Traced(self.tape, copy_of(self.nodes[..., place])[()], self.dtype, self.labels[:-1])

    def _pandas_attribute(self, name: str) -> Any:
        if name in NEUTRAL:
            settings = {"ddof": 1} if name in ("std", "var") else {}
            return lambda axis=0, **keywords: getattr(np, name)(self, axis, **settings | keywords)
        if name in ("median", "quantile") and self.ndim == 1 and surely_finite(self.nodes).all():
            return lambda q=0.5: np.quantile(self, q) if isinstance(q, float) else self.tape.refuse(f"this {name}")
        if name in ("abs", "clip", "dot"):
            return functools.partial(getattr(np, "matmul" if name == "dot" else name), self)
        if name in ("copy", "to_numpy"):
            method = self.__copy__ if name == "copy" else self.unlabelled
            return lambda *args, **keywords: self.tape.refuse(f"this use of {name}") if args or keywords else method()
        return self.unlabelled() if name == "values" else self.tape.refuse(f"pandas' {name}")


def _add_at(target: Any, index: Any, values: Any) -> None:
    if type(target) is not Traced or target.dtype not in (FLOAT, COMPLEX) or holds_traced(index):
        raise NotRecordableError("this use of add.at")
    nodes = copy_of(target.nodes)
    np.add.at(nodes, index, as_array(nodes_of(values, target.tape)))
    target[...] = target.new(nodes, target.dtype)


def traced(value: Any, tape: Tape) -> Traced:
    """A new array of the `value`, as `np.array` makes it."""
    dtype = np.asarray(sample_of(value)).dtype
    check_dtype(dtype)
    return Traced(tape, copy_of(nodes_of(value, tape)), dtype)


class Replacement:
    """Stands for a library's function that has no hook. Its rule is as `call_floating` describes."""

    def __init__(self, function: Any, rule: Rule, tape: Tape) -> None:
        self.function, self.rule, self.tape = function, rule, tape

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if not holds_traced([*args, *keywords.values()]):
            return self.function(*args, **keywords)
        return self._record(self.function, args, keywords)

    @refusing
    def _record(self, function: Any, args: Any, keywords: dict[str, Any]) -> Any:
        _check_error_state()
        return call_floating(self.tape, functools.partial(Traced, self.tape), self.rule, args, keywords)
