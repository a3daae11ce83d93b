"""Recording what a function does to its input, through torch's function mode.

The function gets real tensors, and every operation is really carried out. So it behaves as in any other call, and its
result can be compared with the tape's.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..base.names import words
from .elementwise import BITWISE, FUNCTIONS, TESTS, Rule, detach, plain_name, to_float32, trunc, truth
from .nodes import Nodes, NotRecordableError, Refused, Tape, as_array
from .reductions import REDUCTIONS
from .shadow import Shadow

Arguments = tuple[Any, ...]
Keywords = dict[str, Any]

RULES = FUNCTIONS | TESTS | BITWISE | REDUCTIONS
# They give views or facts about shapes, or do what no value depends on.
HARMLESS = words(
    "get len iter hash dim ndimension size numel nelement stride is_contiguous is_floating_point is_complex "
    "element_size result_type unbind split split_with_sizes tensor_split chunk hsplit vsplit select narrow t "
    "transpose swapaxes swapdims permute movedim moveaxis squeeze unsqueeze unflatten unfold expand expand_as "
    "broadcast_to broadcast_tensors meshgrid view_as diagonal linalg_diagonal atleast_1d atleast_2d atleast_3d pos "
    "positive conj real zeros_like ones_like empty_like"
)
PLACED = {"select", "narrow", "tensor_split"}  # but these take tensors as places
# Only the first argument's dtype, device or shape is used.
LIKE = {"full_like", "new_zeros", "new_ones", "new_full", "new_empty", "new_tensor"}
# They give the first argument's numbers in the same order, and maybe the very same memory.
COPIES = words(
    "clone contiguous reshape reshape_as flatten ravel view to type type_as as_tensor asarray cpu double float long "
    "int bool"
)
# They pick numbers from the first argument, and fill in zeros.
MOVES = words(
    "getitem flip fliplr flipud roll rot90 repeat tile repeat_interleave gather index_select take take_along_dim "
    "masked_select diag diagflat diag_embed tril triu hstack vstack dstack column_stack row_stack pad"
)
# They turn numbers into Python's, where the tape cannot follow.
READS = words("item tolist numpy array bool_ float_ int_ index complex repr format contains equal allclose tensor")


class Recorder(TorchFunctionMode):
    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape, self.shadow = tape, Shadow(tape)
        self.obstacle = ""  # what stopped the recording

    def __torch_function__(self, func: Any, types: Any, args: Arguments = (), kwargs: Keywords | None = None) -> Any:
        kwargs = kwargs or {}
        name = plain_name(getattr(func, "__name__", type(func).__name__))
        harmless = name in HARMLESS and not (name in PLACED and self.shadow.holds([args[1:], *kwargs.values()]))
        if self.obstacle or harmless or (name == "getitem" and is_basic(args[1])):
            return func(*args, **kwargs)
        finish = self._attempt(name, self._prepare, func, name, args, kwargs)
        result = func(*args, **kwargs)
        if finish is None or result is NotImplemented:
            return result
        finished = self._attempt(name, finish, result)
        return result if finished is None else finished

    def _attempt(self, name: str, action: Callable[..., Any], *arguments: Any) -> Any:
        """A rule that does not fit the arguments only stops the recording. If they are wrong, torch will say so."""
        try:
            return action(*arguments)
        except NotRecordableError as error:
            self.obstacle = str(error)
        except Exception:
            self.obstacle = f"this use of {name}"
        return None

    def _prepare(self, func: Any, name: str, args: Arguments, kwargs: Keywords) -> Callable[[Any], Any] | None:
        """Read the operands before they can change. Returns what to do with the result, which it may replace."""
        if kwargs.get("generator") is not None:
            raise NotRecordableError("random numbers")
        used = args[1:] if name in LIKE else args[:1] if name in COPIES else args
        if not (self.shadow.holds(used) or (kwargs and self.shadow.holds(list(kwargs.values())))):
            return None
        if name in RULES and kwargs.get("out") is None:
            if name == "where" and func is Tensor.where:
                args = (args[1], args[0], *args[2:])
            keywords = {key: self.shadow.read(value) for key, value in kwargs.items()}
            return functools.partial(self._keep, name, RULES[name](*map(self.shadow.read, args), **keywords))
        if name in COPIES:
            return functools.partial(self._copy, args[0])
        if name in MOVES:
            return functools.partial(self._keep_as_it_is, self._move(func, name, args, kwargs))
        if name in ("setitem", "copy", "fill", "zero"):
            return self._assign(args[0], *(args[1:] if name == "setitem" else (..., args[1] if args[1:] else 0.0)))
        if name == "detach":
            return self._detach
        if name in READS:
            self.obstacle = f"a look at the values of x ({name.rstrip('_')})"
            raise Refused
        raise NotRecordableError(name)

    def _keep(self, name: str, nodes: Nodes, result: Any) -> None:
        if isinstance(result, tuple):
            for part, tensor in zip(nodes, result, strict=True):
                self._keep(name, part, tensor)
            return
        if name in BITWISE and result.dtype != torch.bool:
            raise NotRecordableError(f"{name} of integers")
        exact = result.dtype == torch.float64 or name in TESTS or name in BITWISE
        self._keep_as_it_is(nodes if exact else self._cast(nodes, result.dtype), result)

    def _keep_as_it_is(self, nodes: Nodes, result: Tensor) -> None:
        self.tape.make_room(0)
        self.shadow.write(result, nodes)

    def _cast(self, nodes: Nodes, dtype: torch.dtype) -> Nodes:
        self.tape.has_float32 |= dtype == torch.float32
        casts: dict[torch.dtype, Rule] = {torch.float64: as_array, torch.float32: to_float32, torch.bool: truth}
        return casts.get(dtype, trunc)(nodes)

    def _copy(self, source: Tensor, result: Any) -> None:
        if not isinstance(result, Tensor):  # `type()` gives a name
            return
        if not self.shadow.holds(result):
            nodes = as_array(self.shadow.read(source)).reshape(result.shape)
            self.shadow.write(result, nodes if result.dtype == source.dtype else self._cast(nodes, result.dtype))
        elif result.dtype != source.dtype:
            raise NotRecordableError("a view as another dtype")

    def _detach(self, result: Tensor) -> Tensor:
        """A copy, since one address has one node."""
        copy = result.clone()
        self.shadow.write(copy, detach(self.shadow.read(result)))
        self.tape.hides_slopes = True
        return copy

    def _move(self, func: Any, name: str, args: Arguments, kwargs: Keywords) -> Nodes:
        """Apply the function to the numbers of the nodes, where 0 is what it fills in."""
        if self.shadow.holds([args[1:], *kwargs.values()]):
            raise NotRecordableError("an index that depends on x")
        kwargs = dict(kwargs)
        table = [self.tape.node(kwargs.pop("value", None) or 0.0)]
        source = (
            [self._number(part, table) for part in args[0]]
            if isinstance(args[0], list | tuple)
            else self._number(args[0], table)
        )
        return as_array(table)[func(source, *args[1:], **kwargs).long().numpy()]

    def _number(self, tensor: Tensor, table: list[Any]) -> Tensor:
        first = len(table)
        table.extend(as_array(self.shadow.read(tensor)).flat)
        return torch.arange(first, len(table), dtype=torch.float64).reshape(tensor.shape)

    def _assign(self, target: Tensor, index: Any, value: Any) -> Callable[[Any], None]:
        if self.shadow.holds(index):
            raise NotRecordableError("an index that depends on x")
        source = value if isinstance(value, Tensor) else torch.as_tensor(value, dtype=target.dtype)
        nodes = self.shadow.read(source)
        nodes = as_array(nodes if source.dtype == target.dtype else self._cast(nodes, target.dtype))
        if is_basic(index):
            part = target[index]
            nodes = np.broadcast_to(nodes.reshape(nodes.shape[max(nodes.ndim - part.ndim, 0) :]), part.shape)
            return lambda _: self.shadow.write(part, nodes)
        table = list(nodes.flat)
        numbers = self._number(target, table)
        numbers[index] = torch.arange(nodes.size, dtype=torch.float64).reshape(nodes.shape)
        return lambda _: self.shadow.write(target, as_array(table)[numbers.long().numpy()])


def is_basic(index: Any) -> bool:
    """Whether indexing with it gives a view, whatever x is."""
    if type(index) is int or index is None or index is ... or isinstance(index, np.integer):
        return True
    if isinstance(index, slice):
        return not any(isinstance(part, Tensor) for part in (index.start, index.stop, index.step))
    return type(index) is tuple and all(type(part) is not tuple and is_basic(part) for part in index)
