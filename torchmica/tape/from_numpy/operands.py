"""What NumPy's hooks are given: stand-ins, constants, and lists or arrays that mix the two."""

from typing import Any, Self

import numpy as np

from ..nodes import Node, Nodes, NotRecordableError, Tape, as_array
from .dtypes import FLOAT, Dtype
from .pandas_rules import Labels, is_pandas, labels_of_constant

PLAIN_NUMBERS = {int, float, bool}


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


def nodes_of(value: Any, tape: Tape) -> Any:
    """A node or an array of them, for anything that NumPy would take as an array."""
    if isinstance(value, Operand):
        return value.nodes if type(value.nodes) is Node else value.nodes[()]
    if isinstance(value, (int, float, Node)):
        return tape.node(value)
    if isinstance(value, (list, tuple)) and holds_traced(value):
        return np.stack([as_array(nodes_of(part, tape)) for part in value])
    array = np.asarray(value) if _has_objects(value) else numbers_of(value)
    tape.check_room(array.size)
    if array.dtype == object:
        nodes = (nodes_of(entry, tape) for entry in array.flat)
    else:
        nodes = (Node(tape, index) for index in tape.add_constants(array).tolist())
    return np.fromiter(nodes, object, array.size).reshape(array.shape)[()]


def sample_of(value: Any) -> Any:
    """The `value` with ones in place of its stand-ins, and without labels."""
    if isinstance(value, Operand):
        return value.dtype.type(1) if type(value.nodes) is Node else np.ones_like(value.nodes, value.dtype)
    if type(value) in (list, tuple):
        return type(value)(map(sample_of, value))
    if _has_objects(value):
        array = np.asarray(value)
        return np.array([sample_of(entry) for entry in array.flat]).reshape(array.shape)
    return value.to_numpy() if is_pandas(value) else value


def labels_of(value: Any) -> Labels:
    return value.labels if isinstance(value, Operand) else labels_of_constant(value)


def _has_objects(value: Any) -> bool:
    if type(value) in PLAIN_NUMBERS or type(value) is np.ndarray:
        return type(value) is np.ndarray and value.dtype.kind == "O"
    dtype = value.to_numpy().dtype if is_pandas(value) else getattr(value, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind == "O"


def numbers_of(value: Any) -> Any:
    """A constant as a float64 array. Subclasses and classes with hooks are refused, as their arithmetic differs."""
    kind = type(value)
    has_hooks = hasattr(kind, "__array_ufunc__") or hasattr(kind, "__array_priority__")
    if has_hooks and kind not in (np.ndarray, np.memmap) and not (isinstance(value, np.generic) or is_pandas(value)):
        raise NotRecordableError(f"this use of a {kind.__name__}")
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise NotRecordableError(f"a {kind.__name__} of {array.dtype}")
    return array.astype(np.float64, copy=False)


def copy_of(nodes: Nodes) -> Any:
    return as_array(nodes).copy("K")
