"""Calls of NumPy's functions on stand-ins. The `caller` is the stand-in whose hook NumPy has called.

A rule gives the nodes of a result. Its dtype and shape come from NumPy itself, which does the same to arrays of ones.
"""

import math
import operator
from typing import Any

import numpy as np

from ...base.names import words
from ..complex_numbers import ENTRIES, as_complex, complex_rule, is_complex
from ..nodes import USE_TORCH, Node, Nodes, NotRecordableError, Tape, as_array
from .dtypes import BOOL, COMPLEX, FLOAT, as_result, cast, check_dtype
from .floating import call_floating
from .matrix_rules import MATRIX_FUNCTIONS
from .operands import PLAIN_NUMBERS, Operand, holds_traced, is_sparse, labels_of, nodes_of, numbers_of, sample_of
from .pandas_rules import NEUTRAL, UNLABELLED, Labels, labels_of_result, skipping_nan
from .rules import ARRAY_FUNCTIONS, COMPARISONS, COMPLEX_RULES, LOGIC, MOVES, REDUCED_UFUNCS, UFUNCS

PRODUCTS = {"matmul", "dot", "convolve", "correlate"}  # whose constant matrices need no node each
CAST_FIRST = words("sum prod cumsum cumprod")  # their `dtype` applies to each entry
PADS = words("constant edge reflect symmetric wrap")
LIKE = words("zeros_like ones_like empty_like full_like")
# These add in each operand's own dtype, so they are recorded only for the wide dtypes, which do not overflow.
IN_OWN_DTYPE, WIDE = {"trapezoid", "trapz"}, {FLOAT, COMPLEX, np.dtype(np.int64)}
ENTRY_BY_ENTRY = UFUNCS.keys() - {"matmul", "positive", "conjugate"}  # whose rules give new arrays


def _operand(name: str, value: Any, tape: Tape) -> Any:
    if name not in PRODUCTS or holds_traced(value):
        return nodes_of(value, tape)
    return value if is_sparse(value) else numbers_of(value)


def _argument(name: str, value: Any, tape: Tape) -> Any:
    """Plain numbers and tuples stay as they are, as they may be axes or orders."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or (isinstance(value, (int, float, str, tuple)) and not holds_traced(value)):
        return value
    if isinstance(value, (type, np.dtype)):
        raise NotRecordableError(f"a dtype that is given to {name} by position")
    return _operand(name, value, tape)


def _result(caller: Operand, nodes: Nodes, sample: Any, labels: Labels = ()) -> Operand:
    """A stand-in for the `nodes`, of the same kind as NumPy's result for ones."""
    caller.tape.check_room()
    if not isinstance(sample, np.ndarray):
        return caller.new(nodes if type(nodes) in ENTRIES else as_array(nodes).item(), sample.dtype)
    if np.shape(nodes) != sample.shape:
        raise ValueError("the rule gave another shape")
    if sample.base is not None:  # a view stays one
        return caller.new(as_array(nodes), sample.dtype, labels)
    copy = np.empty_like(sample, object)
    copy[...] = nodes
    return caller.new(copy, sample.dtype, labels)


def _is_float(value: Any) -> bool:
    if isinstance(value, Operand):
        return value.dtype is FLOAT and not value.labels
    kind = type(value)
    return kind in PLAIN_NUMBERS or kind is np.float64 or (kind is np.ndarray and value.dtype is FLOAT)


def call_ufunc(caller: Operand, ufunc: Any, method: str, inputs: Any, keywords: dict[str, Any]) -> Operand:
    name = ufunc.__name__
    if name == "multiply" and any(is_sparse(part) and type(part).__name__.endswith("_matrix") for part in inputs):
        name = "matmul"  # which is what `*` means for SciPy's older classes
    if method == "__call__" and not keywords and name in ENTRY_BY_ENTRY and all(map(_is_float, inputs)):
        nodes = UFUNCS[name](*[nodes_of(part, caller.tape) for part in inputs])  # the usual case needs no sample
        caller.tape.check_room()
        return caller.new(nodes)
    labels = [labels_of(part) for part in inputs]
    if name not in UFUNCS and name not in COMPARISONS and name not in LOGIC:
        raise NotRecordableError(f"the function {name}", USE_TORCH)
    if method in ("reduce", "accumulate") and name in REDUCED_UFUNCS and not any(labels):
        if keywords.get("dtype") is None and keywords.keys() <= {"axis", "keepdims", "dtype"}:
            sample = getattr(ufunc, method)(sample_of(inputs[0]), **keywords)
            nodes = getattr(REDUCED_UFUNCS[name], method)(inputs[0].nodes, **keywords)
            return _result(caller, as_result(name, nodes, [], sample.dtype), sample)
    elif method == "outer" and not any(labels):
        first = np.reshape(inputs[0], np.shape(inputs[0]) + (1,) * np.ndim(inputs[1]))
        inputs, method = (first, inputs[1]), "__call__"
    if method != "__call__" or keywords:
        raise NotRecordableError(f"{name} with {', '.join(keywords)}" if method == "__call__" else f"{name}.{method}")
    rule = COMPARISONS.get(name) or UFUNCS.get(name) or COMPARISONS[LOGIC[name]]
    if name == "matmul" and any(map(is_sparse, inputs)):
        ufunc = operator.matmul
    operands, samples = [_operand(name, part, caller.tape) for part in inputs], list(map(sample_of, inputs))
    rule = complex_rule(COMPLEX_RULES, name) if is_complex(operands) else rule
    nodes, sample = rule(*operands), ufunc(*samples)
    if sample.dtype != FLOAT and name not in COMPARISONS:
        if name in LOGIC and sample.dtype != BOOL:
            raise NotRecordableError(f"{name} of integers")
        if name in ("add", "invert") and type(sample) is np.bool_:  # they may be Python's, which count as integers
            raise NotRecordableError("`+` or `~` on single truth values")
        nodes = as_result(name, nodes, operands, sample.dtype)
    if any(labels):
        dtypes = [np.asarray(part).dtype for part in samples]
        return _result(caller, nodes, sample, labels_of_result(name, labels, dtypes, sample.shape))
    return _result(caller, nodes, sample)


def call_array_function(caller: Operand, function: Any, args: Any, keywords: dict[str, Any]) -> Any:
    name = function.__name__
    if name in ("iscomplexobj", "isrealobj"):
        return function(*sample_of(args))
    if name in MATRIX_FUNCTIONS:
        return call_floating(caller.tape, caller.new, MATRIX_FUNCTIONS[name], args, keywords)
    if name not in ARRAY_FUNCTIONS and name not in MOVES:
        raise NotRecordableError(f"the function {function.__module__.replace('numpy', 'np')}.{name}", USE_TORCH)
    labels = list(map(labels_of, (*args, *keywords.values())))
    if any(labels) and name not in UNLABELLED:
        return _call_on_table(caller, function, *args, **keywords)
    return (_call_move if name in MOVES else _call_function)(caller, function, args, keywords)


def _call_function(caller: Operand, function: Any, args: Any, keywords: dict[str, Any]) -> Operand:
    name, settings = function.__name__, dict(keywords)
    dtype = settings.pop("dtype", None)
    if settings.pop("out", None) is not None:
        raise NotRecordableError(f"{name} with out")
    if dtype is not None and name in CAST_FIRST:
        args = (args[0].astype(dtype), *args[1:])
    elif dtype is not None and name not in LIKE and np.dtype(dtype) not in (FLOAT, COMPLEX):
        raise NotRecordableError(f"{name} with a dtype of {np.dtype(dtype)}")
    dtypes = (np.asarray(sample_of(part)).dtype for part in (*args, *settings.values()))
    if name in IN_OWN_DTYPE and not WIDE.issuperset(dtypes):
        raise NotRecordableError(f"{name} of booleans or short numbers")
    operands = [_argument(name, part, caller.tape) for part in args]
    settings = {key: _argument(name, part, caller.tape) for key, part in settings.items()}
    has_complex = is_complex([*operands, *settings.values()])
    nodes = (complex_rule(COMPLEX_RULES, name) if has_complex else ARRAY_FUNCTIONS[name])(*operands, **settings)
    sample = function(*sample_of(args), **{key: sample_of(part) for key, part in keywords.items()})
    if any(type(entry) not in ENTRIES for entry in as_array(nodes).flat):  # numbers that NumPy has filled in
        nodes = nodes_of(as_array(nodes), caller.tape)
    if name == "einsum" and len(args) == 2 and sample.dtype != FLOAT:  # it may have to be a view
        raise NotRecordableError(f"einsum of one array of {sample.dtype}")
    if name in LIKE:
        return _result(caller, cast(nodes, COMPLEX if is_complex(nodes) else FLOAT, sample.dtype), sample)
    if name == "diff" and sample.dtype == BOOL:  # each difference is an exclusive or, so only the parity counts
        nodes = UFUNCS["fmod"](nodes, 2.0)
    return _result(caller, as_result(name, nodes, operands, sample.dtype), sample)


def _call_move(caller: Operand, function: Any, args: Any, keywords: dict[str, Any]) -> Any:
    """NumPy itself moves the nodes, so the result is a view exactly where a plain call's is."""

    def unwrapped(value: Any) -> Any:
        if isinstance(value, Operand):
            return value.nodes
        if isinstance(value, (list, tuple)):
            return (list if isinstance(value, list) else tuple)(map(unwrapped, value))
        return nodes_of(value, caller.tape) if holds_traced(value) else value

    def stand_in(nodes: Any, sample: Any) -> Any:
        if isinstance(sample, (list, tuple)):
            return type(sample)(map(stand_in, nodes, sample))
        check_dtype(sample.dtype)
        if any(type(entry) not in ENTRIES for entry in as_array(nodes).flat):
            nodes = nodes_of(as_array(nodes), caller.tape)
        if name in ("insert", "pad") and sample.dtype != COMPLEX:  # only they convert what they are given
            nodes = cast(nodes, FLOAT, sample.dtype)
        elif sample.dtype == COMPLEX and Node in map(type, as_array(nodes).flat):
            nodes = as_complex(nodes)
        return caller.new(as_array(nodes) if isinstance(sample, np.ndarray) else nodes, sample.dtype)

    name = function.__name__
    if unknown := [key for key in ("dtype", "out", "casting") if keywords.get(key) is not None]:
        raise NotRecordableError(f"{name} with {unknown[0]}")
    if name == "pad" and keywords.get("mode", [*args[2:], "constant"][0]) not in PADS:
        raise NotRecordableError("pad with a mode that computes")
    if name == "take" and holds_traced(args[1:]) and len(args) == 2 and keywords.keys() <= {"axis"}:
        axis = keywords.get("axis")
        return (
            np.ravel(args[0])[args[1]] if axis is None else args[0][(*[slice(None)] * (axis % args[0].ndim), args[1])]
        )
    found = function(*unwrapped(args), **{key: unwrapped(part) for key, part in keywords.items()})
    if name in ("shape", "ndim", "size"):
        return found
    return stand_in(found, function(*sample_of(args), **{key: sample_of(part) for key, part in keywords.items()}))


def _call_on_table(caller: Operand, function: Any, table: Any, *args: Any, **keywords: Any) -> Operand:
    """NumPy leaves these functions to the methods of a Series or a DataFrame."""
    name, labels = function.__name__, labels_of(table)
    if name == "clip" and len(args) == 2 and not keywords and {*map(type, args)} <= {int, float, type(None)}:
        low, high = -math.inf if args[0] is None else args[0], math.inf if args[1] is None else args[1]
        if low <= high:  # pandas would swap them, and ignore NaN
            clipped = _call_function(caller, function, (caller.new(table.nodes, table.dtype), *args), {})
            return caller.new(clipped.nodes, clipped.dtype, labels)
    elif name in NEUTRAL and labels and len(args) <= 1 and keywords.keys() <= {"axis", "ddof"}:
        axis = args[0] if args else keywords.get("axis")
        axis = 0 if axis is None and len(labels) == 1 else {0: 0, "index": 0, 1: 1, "columns": 1}[axis]
        sample = function(sample_of(table), axis)
        nodes = as_result(name, skipping_nan(name, table.nodes, axis, keywords.get("ddof", 0)), [], sample.dtype)
        return _result(caller, nodes, sample, labels if name.startswith("cum") else labels[:axis] + labels[axis + 1 :])
    raise NotRecordableError(f"this use of {name} with pandas")
