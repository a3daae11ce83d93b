"""What NumPy's hooks are given: stand-ins, constants, and lists or arrays that mix the two."""

from typing import Any, Self

import numpy as np

from ..complex_numbers import ENTRIES, Complex, as_complex, as_nodes
from ..nodes import Node, Nodes, NotRecordableError, Tape, as_array
from .dtypes import COMPLEX, FLOAT, Dtype
from .pandas_rules import Labels, is_pandas, labels_of_constant

PLAIN_NUMBERS = {int, float, bool}


class Constants(np.ndarray[Any, Any]):
    """The base of our own subclass of arrays, whose arithmetic is that of a plain one."""


class Operand:
    """What a stand-in holds. With one bare node it is a NumPy scalar, and with `labels` a Series or a DataFrame."""

    def __init__(self, tape: Tape, nodes: Nodes, dtype: Dtype = FLOAT, labels: Labels = ()) -> None:
        self.tape, self.nodes, self.dtype, self.labels = tape, nodes, dtype, labels

    shape = property(lambda self: as_array(self.nodes).shape)
    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: as_array(self.nodes).size)

    def new(self, nodes: Nodes, dtype: Dtype = FLOAT, labels: Labels = ()) -> Self:
        """Another on the same tape."""
        return type(self)(self.tape, nodes, dtype, labels)


def holds_traced(value: Any) -> bool:
    if isinstance(value, Operand):
        return True
    if isinstance(value, (list, tuple)):
        return any(map(holds_traced, value))
    return _has_objects(value) and any(map(holds_traced, np.asarray(value).flat))


def tape_in(value: Any) -> Tape:
    """The tape of a value that `holds_traced`."""
    if isinstance(value, Operand):
        return value.tape
    return tape_in(next(filter(holds_traced, value if isinstance(value, (list, tuple)) else np.asarray(value).flat)))


def nodes_of(value: Any, tape: Tape) -> Any:
    """A node or an array of them, for anything that NumPy would take as an array."""
    if isinstance(value, Operand):
        return value.nodes if type(value.nodes) in ENTRIES else value.nodes[()]
    if isinstance(value, (int, float, Node)):
        return tape.node(value)
    if type(value) is Complex:
        return value
    if isinstance(value, (list, tuple)) and holds_traced(value):
        nodes = np.stack([as_array(nodes_of(part, tape)) for part in value])
    elif _has_objects(value):
        array = np.asarray(value)
        tape.check_room(array.size)
        nodes = np.fromiter((nodes_of(entry, tape) for entry in array.flat), object, array.size).reshape(array.shape)
    else:
        return as_nodes(numbers_of(value), tape)
    return as_complex(nodes) if Complex in map(type, nodes.flat) else nodes[()]


def sample_of(value: Any) -> Any:
    """The `value` with ones in place of its stand-ins, and without labels."""
    if isinstance(value, Operand):
        return value.dtype.type(1) if type(value.nodes) in ENTRIES else np.ones_like(value.nodes, value.dtype)
    if type(value) in (list, tuple) or (isinstance(value, (list, tuple)) and holds_traced(value)):
        return (list if isinstance(value, list) else tuple)(map(sample_of, value))
    if _has_objects(value):
        array = np.asarray(value)
        return np.array([sample_of(entry) for entry in array.flat]).reshape(array.shape)
    return np.asarray(value) if is_pandas(value) or isinstance(value, Constants) else value


def is_sparse(value: Any) -> bool:
    return hasattr(type(value), "tocsr")


def labels_of(value: Any) -> Labels:
    return value.labels if isinstance(value, Operand) else labels_of_constant(value)


def _has_objects(value: Any) -> bool:
    if type(value) in PLAIN_NUMBERS or type(value) is np.ndarray:
        return type(value) is np.ndarray and value.dtype.kind == "O"
    dtype = value.to_numpy().dtype if is_pandas(value) else getattr(value, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind == "O"


def numbers_of(value: Any) -> Any:
    """A constant in double precision. Subclasses and classes with hooks are refused, as their arithmetic differs."""
    kind = type(value)
    has_hooks = hasattr(kind, "__array_ufunc__") or hasattr(kind, "__array_priority__")
    if (
        has_hooks
        and kind not in (np.ndarray, np.memmap)
        and not (isinstance(value, (np.generic, Constants)) or is_pandas(value))
    ):
        raise NotRecordableError(f"this use of a {kind.__name__}")
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise NotRecordableError(f"a {kind.__name__} of {array.dtype}")
    return array.astype(COMPLEX if array.dtype.kind == "c" else FLOAT, copy=False)


def copy_of(nodes: Nodes) -> Any:
    return as_array(nodes).copy("K")
