"""A stand-in for a NumPy array, which writes what is done to it onto a tape, through NumPy's two hooks."""

from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .elementwise import trunc, where
from .nodes import Node, NotRecordableError, Tape, as_array
from .numpy_rules import ARRAY_FUNCTIONS, AS_THEY_STAND, COMPARISONS, LOGIC, REDUCED_UFUNCS, UFUNCS

RESHAPING = {"reshape", "ravel", "flatten", "transpose", "squeeze", "swapaxes", "copy", "repeat", "diagonal", "take"}
ON_NODES_ALONE = {"hypot", "heaviside", "rel_entr"}  # whose rules take each operand by itself
PRODUCTS = {"matmul", "dot"}  # whose constant matrices need no node each


class Traced(NDArrayOperatorsMixin):
    """It stands for float64 numbers, or for truth values."""

    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves its operators to this class
    __array_priority__ = 100.0  # and SciPy's sparse matrices theirs

    def __init__(self, tape: Tape, nodes: Any, is_bool: bool = False, is_labelled: bool = False) -> None:
        """One that `is_labelled` would be of pandas, whose `std` and `var` differ."""
        self.tape, self.nodes, self.is_bool, self.is_labelled = tape, as_array(nodes), is_bool, is_labelled

    shape = property(lambda self: self.nodes.shape)
    ndim = property(lambda self: self.nodes.ndim)
    size = property(lambda self: self.nodes.size)
    dtype = property(lambda self: np.dtype(bool if self.is_bool else float))
    T = property(lambda self: self._with(self.nodes.T))
    real = property(lambda self: self)
    values = property(lambda self: Traced(self.tape, self.nodes, self.is_bool))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None, **keywords: Any) -> Any:
        name = ufunc.__name__
        if all(np.asarray(part).dtype == bool if type(part) is not Traced else part.is_bool for part in inputs):
            name = (LOGIC | {"add": "logical_or"}).get(name, name) if method == "__call__" else name
        is_test, rule = name in COMPARISONS, (COMPARISONS | UFUNCS if name in COMPARISONS else UFUNCS).get(name)
        if method in ("reduce", "accumulate") and name in REDUCED_UFUNCS:
            rule = getattr(REDUCED_UFUNCS[name], method)
        elif method == "outer" and rule:
            inputs = (np.reshape(inputs[0], np.shape(inputs[0]) + (1,) * np.ndim(inputs[1])), inputs[1])
        elif method != "__call__" or keywords:
            rule = None
        found = self._apply(name, rule, inputs, keywords, is_test)
        if out is None:
            return found
        if type(out[0]) is not Traced:
            self.tape.refuse("a write into an array of plain numbers")
        if out[0].ndim:  # NumPy's scalars are never changed in place
            out[0][...] = found
            return out[0]
        return found

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: dict[str, Any]) -> Any:
        name = function.__name__
        if name in AS_THEY_STAND:
            found = function(*[self._unwrapped(part) for part in args], **keywords)
            return found if name in ("shape", "ndim", "size") else self._wrapped(found, self.is_bool)
        return self._apply(name, ARRAY_FUNCTIONS.get(name), args, keywords, name in ("any", "all"), settings=True)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """Methods of arrays. NumPy also looks up a ufunc's name on each entry of an array of objects."""
        if name in RESHAPING:
            return lambda *args, **keywords: self._with(getattr(self.nodes, name)(*args, **keywords))
        if name in ("std", "var"):
            return lambda *args, **keywords: getattr(np, name)(
                self, *args, **{"ddof": int(self.is_labelled)} | keywords
            )
        if name in ARRAY_FUNCTIONS or name in UFUNCS or name in ("trace", "abs"):
            return lambda *args, **keywords: getattr(np, name)(self, *args, **keywords)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return lambda *_, **__: self.tape.refuse(f"the method {name}")

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        kind = np.dtype(dtype)
        if kind.kind not in "iu" and kind != np.float64:
            self.tape.refuse(f"a conversion to {kind}")
        return Traced(self.tape, self.nodes.copy() if self.is_bool or kind.kind == "f" else trunc(self.nodes))

    def to_numpy(self) -> "Traced":
        return self.values  # type: ignore[no-any-return]

    def tolist(self) -> Any:
        return [part.tolist() for part in self] if self.ndim else self

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        """An array of objects, on which NumPy does arithmetic entry by entry."""
        if dtype is not None and np.dtype(dtype).kind != "O":
            self.tape.refuse("a conversion of x to plain numbers")
        return np.fromiter(map(self._with, self.nodes.flat), object, self.size).reshape(self.shape)

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator["Traced"]:
        return map(self._with, self.nodes)

    def __getitem__(self, index: Any) -> "Traced":
        if holds_traced(index):
            self.tape.refuse("an index that depends on x")
        return self._with(self.nodes[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        nodes = nodes_of(value, self.tape)
        if type(index) is Traced and index.is_bool and index.shape == self.shape and not np.ndim(nodes):
            index, nodes = ..., where(index.nodes, nodes, self.nodes)
        if holds_traced(index):
            self.tape.refuse("an index that depends on x")
        self.nodes[index] = nodes

    def __bool__(self) -> NoReturn:
        self.tape.refuse("a branch on the values of x")

    def __float__(self) -> NoReturn:
        self.tape.refuse("a conversion of x to plain numbers, as by `float` or `math`")

    def __index__(self) -> NoReturn:
        self.tape.refuse("a conversion of x to an integer")

    def __repr__(self) -> NoReturn:
        self.tape.refuse("a conversion of x to text")

    def _with(self, nodes: Any) -> "Traced":
        return Traced(self.tape, nodes, self.is_bool, self.is_labelled)

    def _unwrapped(self, value: Any) -> Any:
        if isinstance(value, (list, tuple)):
            return type(value)(map(self._unwrapped, value))
        return nodes_of(value, self.tape) if holds_traced(value) else value

    def _wrapped(self, found: Any, is_bool: bool, is_labelled: bool = False) -> Any:
        if isinstance(found, (list, tuple)):
            return type(found)(self._wrapped(part, is_bool) for part in found)
        array = as_array(found)
        if any(type(entry) is not Node for entry in array.flat):  # numbers that NumPy has filled in
            array = nodes_of(array, self.tape)
        return Traced(self.tape, array, is_bool, is_labelled)

    def _apply(
        self, name: str, rule: Any, args: Any, keywords: dict[str, Any], is_bool: bool, settings: bool = False
    ) -> Any:
        """With `settings`, plain numbers and tuples stay as they are, as they may be axes or orders."""

        def operand(value: Any) -> Any:
            is_setting = isinstance(value, (int, float, str, type, tuple, np.number, np.dtype)) or value is None
            stays = settings or not (isinstance(value, tuple) or name in ON_NODES_ALONE)
            if is_setting and stays and not holds_traced(value):
                return value.item() if isinstance(value, np.number) else value
            return _numbers(value) if name in PRODUCTS and not holds_traced(value) else nodes_of(value, self.tape)

        if rule is None:
            self.tape.refuse(f"the function {name}")
        try:
            found = rule(*map(operand, args), **{key: operand(value) for key, value in keywords.items()})
            self.tape.make_room(0)
        except NotRecordableError as error:
            self.tape.refuse(str(error))
        except Exception:
            self.tape.refuse(f"this use of {name}")
        is_labelled = any(part.is_labelled if type(part) is Traced else hasattr(part, "iloc") for part in args)
        return self._wrapped(found, is_bool, is_labelled)


def holds_traced(value: Any) -> bool:
    if type(value) is Traced:
        return True
    if isinstance(value, (list, tuple)):
        return any(map(holds_traced, value))
    return getattr(value, "dtype", None) == np.dtype(object) and any(map(holds_traced, np.asarray(value).flat))


def nodes_of(value: Any, tape: Tape) -> Any:
    """A node or an array of them, for anything that NumPy would take as an array."""
    if type(value) is Traced:
        return value.nodes[()]
    if isinstance(value, (int, float, Node)):
        return tape.node(value)
    if isinstance(value, (list, tuple)) and holds_traced(value):
        return np.stack([as_array(nodes_of(part, tape)) for part in value])
    array = np.asarray(value) if getattr(value, "dtype", None) == np.dtype(object) else _numbers(value)
    tape.make_room(array.size)
    if array.dtype == object:
        nodes = (nodes_of(entry, tape) for entry in array.flat)
    else:
        nodes = (Node(tape, index) for index in tape.add_constants(array).tolist())
    return np.fromiter(nodes, object, array.size).reshape(array.shape)[()]


def _numbers(value: Any) -> Any:
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.kind not in "biuf" or isinstance(value, (np.ma.MaskedArray, np.matrix)):
        raise NotRecordableError(f"a {type(value).__name__} of {array.dtype}")
    return array.astype(np.float64, copy=False)
