"""Recording what a function does to its input, through torch's function mode.

The function gets real tensors, and every operation is really carried out. So it behaves as in any other call, and its
result can be compared with the tape's.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...base.names import words
from ..complex_numbers import as_nodes, complex_rule, is_complex, partwise, real_part, where
from ..elementwise import BITWISE, TESTS, detach, less, to_float32, to_integer, trunc, truth, wrapped
from ..failures import fail_where
from ..look_ups import look_up
from ..nodes import Nodes, NotRecordableError, Refused, Tape, as_array
from .origins import CompiledCodeWatch, is_check_of_a_distribution, rule_name
from .rules import COMPLEX_RULES, RULES, TAKE_NUMBERS, numbers_in
from .shadow import Shadow

Arguments = tuple[Any, ...]
Keywords = dict[str, Any]

PLAIN_TENSORS = {Tensor, torch.nn.Parameter}
# They give views or facts about shapes, or do what no value depends on.
HARMLESS = words(
    "get len iter hash dim ndimension size numel nelement stride is_contiguous is_floating_point is_complex "
    "element_size result_type unbind split split_with_sizes tensor_split chunk hsplit vsplit select narrow t "
    "transpose swapaxes swapdims permute movedim moveaxis squeeze unsqueeze unflatten unfold expand expand_as "
    "broadcast_to broadcast_tensors meshgrid view_as diagonal linalg_diagonal atleast_1d atleast_2d atleast_3d pos "
    "positive conj real imag adjoint is_conj is_neg view_as_real view_as_complex zeros_like ones_like empty_like"
)
# Of those, these take several tensors. For the others, a further tensor is a place or a size.
OF_SEVERAL = words("get result_type expand_as view_as broadcast_tensors meshgrid atleast_1d atleast_2d atleast_3d")
# A rounding of an operand to float32 can change their results by much.
STEPS = {*TESTS, *words("floordiv floor_divide rfloordiv mod remainder rmod fmod")}
# Only the first argument's dtype, device or shape is used.
LIKE = {"full_like", "new_zeros", "new_ones", "new_full", "new_empty", "new_tensor"}
# They give the first argument's numbers in the same order, and maybe the very same memory.
COPIES = words(
    "clone contiguous reshape reshape_as flatten ravel view to type type_as as_tensor asarray cpu double float long "
    "int bool cdouble cfloat resolve_conj resolve_neg"
)
RESHAPES = {"reshape", "flatten", "view"}  # those of them that take sizes
# They pick numbers from the first argument, and fill in zeros.
MOVES = words(
    "getitem flip fliplr flipud roll rot90 repeat tile repeat_interleave gather index_select take take_along_dim "
    "masked_select diag diagflat diag_embed tril triu hstack vstack dstack column_stack row_stack pad "
    "fft_fftshift fft_ifftshift"
)
# They turn numbers into Python's, where the tape cannot follow.
READS = words("item tolist numpy array bool_ float_ int_ index complex_ repr format contains equal allclose tensor")


class NumberNeededError(NotRecordableError):
    """Python has asked a tensor for its number, perhaps for `math` or to index a list."""


class Recorder(TorchFunctionMode):
    """Use it within `Tape.recording`. After an obstacle the function runs on, but nothing more is recorded."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape, self.shadow = tape, Shadow(tape)
        self.watch = CompiledCodeWatch(tape.note_obstacle)

    def __enter__(self) -> Self:
        super().__enter__()  # type: ignore[no-untyped-call]
        self.watch.start()
        return self

    def __exit__(self, *error: Any) -> None:
        self.watch.stop()
        super().__exit__(*error)  # type: ignore[no-untyped-call]

    def __torch_function__(self, func: Any, types: Any, args: Arguments = (), kwargs: Keywords | None = None) -> Any:
        with self.watch.paused():
            if types and not PLAIN_TENSORS.issuperset(types):
                self.tape.note_obstacle("a subclass of Tensor with operations of its own")
            return self._call(func, rule_name(func), args, kwargs or {})

    def _call(self, func: Any, name: str, args: Arguments, kwargs: Keywords) -> Any:
        harmless = name in HARMLESS and (name in OF_SEVERAL or not self._has_varying_setting(args, kwargs))
        if self.tape.obstacle and name == "array":  # NumPy would complain of the tensor
            raise Refused
        if self.tape.obstacle or harmless or (name == "getitem" and is_basic(args[1])):
            return func(*args, **kwargs)
        finish = self._attempt(name, self._prepare, func, name, args, kwargs)
        result = func(*args, **kwargs)
        if finish is None or result is NotImplemented:
            return result
        finished = self._attempt(name, finish, result)
        return result if finished is None else finished

    def _has_varying_setting(self, args: Arguments, kwargs: Keywords) -> bool:
        return (len(args) > 1 or bool(kwargs)) and self.shadow.holds([args[1:], *kwargs.values()])

    def _attempt(self, name: str, action: Callable[..., Any], *arguments: Any) -> Any:
        """A rule that does not fit the arguments only stops the recording. If they are wrong, torch will say so."""
        try:
            return action(*arguments)
        except Exception as error:
            self.tape.note_obstacle(error if isinstance(error, NotRecordableError) else f"this use of {name}")
        return None

    def _prepare(self, func: Any, name: str, args: Arguments, kwargs: Keywords) -> Callable[[Any], Any] | None:
        """Read the operands before they can change. Returns what to do with the result, which it may replace."""
        if kwargs.get("generator") is not None:
            raise NotRecordableError("random numbers")
        if (name in HARMLESS or name in RESHAPES or name in MOVES) and self._has_varying_setting(args, kwargs):
            if name in ("getitem", "take", "index_select") and not kwargs:
                return functools.partial(self._write_entries, args[0], self._look_up(name, *args))
            raise NotRecordableError("an index that depends on x")
        used = args[1:] if name in LIKE else args[:1] if name in COPIES else args
        if not (self.shadow.holds(used) or (kwargs and self.shadow.holds(list(kwargs.values())))):
            return None
        if name in RULES and kwargs.get("out") is None:
            if name == "where" and func is Tensor.where:
                args = (args[1], args[0], *args[2:])
            return functools.partial(self._write_cast, name, self._apply(name, args, kwargs))
        if name in COPIES:
            return functools.partial(self._copy, args[0])
        if name in MOVES:
            return functools.partial(self._write, self._move(func, name, args, kwargs))
        if name in ("setitem", "copy", "fill", "zero"):
            return self._assign(args[0], *(args[1:] if name == "setitem" else (..., args[1] if args[1:] else 0.0)))
        if name == "detach":
            return self._detach
        if name == "bool_" and is_check_of_a_distribution() and args[0].item():
            fail_where(1 - self.shadow.read(args[0]), "a distribution")
            return None
        if name in READS:
            kind = NumberNeededError if name in ("float_", "int_", "index") else NotRecordableError
            self.tape.note_obstacle(kind(f"a look at the values of x ({name.rstrip('_')})"))
            raise Refused
        raise NotRecordableError(name)

    def _apply(self, name: str, args: Arguments, kwargs: Keywords) -> Nodes:
        operands = [self._operand(name, part) for part in args]
        keywords = {key: self._operand(name, value) for key, value in kwargs.items() if key not in ("dtype", "out")}
        dtypes = [part.dtype for part in (*args, *kwargs.values()) if isinstance(part, Tensor)]
        if name == "index_put" and any(part.dtype == torch.bool for part in args[1]):
            raise NotRecordableError("index_put with a mask")
        if kwargs.get("dtype") is not None:
            operands[0] = self._cast(operands[0], dtypes[0], kwargs["dtype"])
        if is_complex([*operands, *keywords.values()]):
            return complex_rule(COMPLEX_RULES, name)(*operands, **keywords)
        if dtypes.count(torch.float64) == len(dtypes):
            return RULES[name](*operands, **keywords)
        if name in STEPS and len(args) == 2 and torch.result_type(*args) == torch.float32:
            operands = [to_float32(part if np.ndim(part) else self.tape.node(part)) for part in operands]
        if name == "diff" and dtypes[0] == torch.bool:
            raise NotRecordableError("diff of booleans")
        if name in ("pow", "rpow") and not torch.result_type(*args, *kwargs.values()).is_floating_point:
            exponent = args[0] if name == "rpow" else [*args, *kwargs.values()][1]
            if isinstance(exponent, Tensor):  # which may be negative
                raise NotRecordableError("an integer to the power of a tensor of integers")
        return RULES[name](*operands, **keywords)

    def _operand(self, name: str, value: Any) -> Any:
        if name in TAKE_NUMBERS and isinstance(value, Tensor) and value.ndim and not self.shadow.holds(value):
            return numbers_in(value)
        return as_nodes(value, self.tape) if isinstance(value, complex) else self.shadow.read(value)

    def _look_up(self, name: str, table: Tensor, *index: Any) -> Nodes:
        def read(part: Any) -> Any:
            if not self.shadow.holds(part):
                return part.numpy() if isinstance(part, Tensor) else part
            if not isinstance(part, Tensor) or part.dtype == torch.bool:
                raise NotRecordableError("a mask, a slice or a list of indices that depends on x")
            return self.shadow.read(part)

        entries = as_array(self.shadow.read(table))
        if name == "index_select":
            places = np.atleast_1d(read(index[1]))
            fail_where(less(places, 0.0), name)
            return look_up(entries, (*[slice(None)] * (index[0] % table.ndim), places))
        parts = index[0] if type(index[0]) is tuple else index
        return look_up(entries.ravel() if name == "take" else entries, tuple(map(read, parts)))

    def _write_entries(self, table: Tensor, nodes: Nodes, result: Tensor) -> Tensor:
        """A single index gives a view, whose place in the `table` is that of this one point. So return a copy."""
        is_view = result.untyped_storage().data_ptr() == table.untyped_storage().data_ptr()
        result = result.clone() if is_view else result
        self._write(nodes, result)
        if is_view:
            self.shadow.freeze(table, result)
        return result

    def _write_cast(self, name: str, nodes: Nodes, result: Any) -> None:
        if isinstance(nodes, NotRecordableError):
            self.shadow.mark_unknown(result, str(nodes))
            return
        if isinstance(result, tuple):
            for part, tensor in zip(nodes, result, strict=True):
                self._write_cast(name, part, tensor)
            return
        if name in BITWISE and result.dtype != torch.bool:
            raise NotRecordableError(f"{name} of integers")
        if result.dtype != torch.float64 and name not in TESTS and name not in BITWISE:
            is_whole = not (result.is_floating_point() or result.is_complex() or result.dtype == torch.bool)
            nodes = wrapped(trunc(nodes), result.itemsize * 8) if is_whole else self._cast(nodes, None, result.dtype)
        self._write(nodes, result)

    def _write(self, nodes: Nodes, result: Tensor) -> None:
        self.tape.check_room()
        self.shadow.write(result, nodes, is_input=False)

    def _cast(self, nodes: Nodes, source: torch.dtype | None, dtype: torch.dtype) -> Nodes:
        if dtype.is_complex:
            return partwise(lambda part: self._cast(part, source and source.to_real(), dtype.to_real()), nodes)
        if source and source.is_complex:
            if dtype == torch.bool:
                raise NotRecordableError("the truth of a complex number")
            nodes, source = real_part(nodes), source.to_real()
        self.tape.has_float32 |= dtype == torch.float32
        if dtype in (source, torch.float64) or source == torch.bool:
            return nodes
        if dtype.is_floating_point:
            return to_float32(nodes)
        if dtype == torch.bool:
            return truth(nodes)
        return (to_integer if source is None or source.is_floating_point else wrapped)(nodes, dtype.itemsize * 8)

    def _copy(self, source: Tensor, result: Any) -> None:
        if not isinstance(result, Tensor):  # `type()` gives a name
            return
        if not self.shadow.holds(result):
            nodes = as_array(self.shadow.read(source)).reshape(result.shape)
            self.shadow.write(result, self._cast(nodes, source.dtype, result.dtype))
        elif result.dtype.to_real() != source.dtype.to_real():
            raise NotRecordableError("a view as another dtype")

    def _detach(self, result: Tensor) -> Tensor:
        """Return a copy. A detached tensor shares its memory, but the shadow has only one node for each address."""
        copy = result.clone()
        self.shadow.write(copy, partwise(detach, self.shadow.read(result)))
        self.shadow.freeze(result, copy)
        self.tape.hides_slopes = True
        return copy

    def _move(self, func: Any, name: str, args: Arguments, kwargs: Keywords) -> Nodes:
        """Let torch move the nodes' indices in a table, whose entry 0 is the value that it fills in."""
        kwargs, fill = dict(kwargs), 0.0
        if name == "pad":
            given = args[3] if args[3:] else kwargs.pop("value", None)
            args, fill = args[:3], args[0].new_tensor(given or 0).item()
        table = [as_nodes(fill, self.tape)]
        is_list = isinstance(args[0], list | tuple)
        source = [self._indices(part, table) for part in args[0]] if is_list else self._indices(args[0], table)
        return as_array(table)[func(source, *args[1:], **kwargs).long().numpy()]

    def _indices(self, tensor: Tensor, table: list[Any]) -> Tensor:
        """Append the tensor's nodes to the `table`, and return their indices there, in its shape."""
        first = len(table)
        table.extend(as_array(self.shadow.read(tensor)).flat)
        return torch.arange(first, len(table), dtype=torch.float64).reshape(tensor.shape)

    def _assign(self, target: Tensor, index: Any, value: Any) -> Callable[[Any], None]:
        if self.shadow.holds(index):
            is_mask = isinstance(index, Tensor) and (index.dtype, index.shape) == (torch.bool, target.shape)
            if not (is_mask and isinstance(value, int | float)):
                raise NotRecordableError("a write at an index that depends on x")
            filled = where(self.shadow.read(index), target.new_tensor(value).item(), self.shadow.read(target))
            return lambda _: self._write(filled, target)
        source = value if isinstance(value, Tensor) else torch.as_tensor(value, dtype=target.dtype)
        nodes = self.shadow.read(source)
        nodes = as_array(self._cast(nodes, source.dtype, target.dtype))
        if is_basic(index):
            part = target[index]
            nodes = np.broadcast_to(nodes.reshape(nodes.shape[max(nodes.ndim - part.ndim, 0) :]), part.shape)
            return lambda _: self._write(nodes, part)
        table = list(nodes.flat)
        numbers = self._indices(target, table)
        numbers[index] = torch.arange(nodes.size, dtype=torch.float64).reshape(nodes.shape)
        return lambda _: self._write(as_array(table)[numbers.long().numpy()], target)


def is_basic(index: Any) -> bool:
    """Whether indexing with it gives a view, whatever x is."""
    if type(index) is int or index is None or index is ... or isinstance(index, np.integer):
        return True
    if isinstance(index, slice):
        return not any(isinstance(part, Tensor) for part in (index.start, index.stop, index.step))
    return type(index) is tuple and all(type(part) is not tuple and is_basic(part) for part in index)
