"""Each of torch's basic operations as statements. The functions that they call are in `lanes.h`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .program import UnsupportedError, View
from .recorder import Recorder, cast, rounded

# Each takes the recorder, the operation's real result, and its arguments.
Translation = Callable[..., None]
TRANSLATIONS: dict[str, Translation] = {}

FUNCTIONS = (
    "abs acos asin atan atan2 ceil cos cosh erf erfc erfinv exp exp2 expm1 floor floor_divide hypot lerp log log10 "
    "log1p log2 maximum minimum pow remainder round sign sin sinh sqrt tan tanh trunc"
)
ARITHMETIC = {name: f"v{name}({{}})" for name in FUNCTIONS.split()}
OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "__lshift__": "<<", "__rshift__": ">>"}
BITWISE = {"bitwise_and": "&", "bitwise_or": "|", "bitwise_xor": "^"}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
FOLDS = {"sum": "Sum", "prod": "Product", "amax": "Most", "amin": "Least", "any": "Any", "all": "All"}
PLACES = {"argmax": "WhereMost", "argmin": "WhereLeast"}


def translates(*names: str) -> Callable[[Translation], Translation]:
    def register(translation: Translation) -> Translation:
        TRANSLATIONS.update(dict.fromkeys(names, translation))
        return translation

    return register


def _arithmetic(form: str, joint: str, tape: Recorder, out: Tensor, *operands: Any) -> None:
    dtype = torch.int64 if out.dtype == torch.bool else out.dtype
    code = form.format(joint.join(f"{{{place}}}" for place in range(len(operands))))
    code = cast(rounded(code, dtype), dtype, out.dtype)
    tape.state(tape.fresh(out), out.shape, code, *[(operand, dtype) for operand in operands])


def _binary(sign: str, tape: Recorder, out: Tensor, left: Any, right: Any) -> None:
    dtype = torch.result_type(left, right)
    dtype = torch.int64 if dtype == torch.bool and sign in COMPARISONS.values() else dtype
    tape.state(tape.fresh(out), out.shape, f"({{0}} {sign} {{1}})", (left, dtype), (right, dtype))


def _fold(
    name: str, tape: Recorder, out: Tensor, x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> None:
    axes = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    axes = [axis % max(x.ndim, 1) for axis in axes]
    if name in PLACES and len(axes) > 1:
        x, axes = x.view(-1), [0]
    if (name in ("any", "all") and dim == []) or (name in ("amax", "amin") and x.dtype == torch.bool):
        raise UnsupportedError(f"it uses this form of {name}")
    kept = out.view([1 if axis in axes else size for axis, size in enumerate(x.shape)])
    tape.fresh(out)
    dtype = x.dtype if name in PLACES else out.dtype
    fold = f"{(FOLDS | PLACES)[name]}<{'Real' if dtype.is_floating_point else 'Whole'}>"
    strides = tuple(0 if axis in axes else stride for axis, stride in enumerate(kept.stride()))
    tape.state(tape.view(out)._replace(strides=strides), x.shape, "{0}", (x, dtype), fold=fold)
    if out.dtype == torch.float32:
        summed = tape.view(out)
        tape.state(tape.fresh(out), out.shape, "single({0})", (summed, out.dtype))


TRANSLATIONS |= {name: functools.partial(_arithmetic, form, ", ") for name, form in ARITHMETIC.items()}
TRANSLATIONS |= {name: functools.partial(_arithmetic, "({})", f" {sign} ") for name, sign in OPERATORS.items()}
TRANSLATIONS |= {name: functools.partial(_binary, sign) for name, sign in (BITWISE | COMPARISONS).items()}
TRANSLATIONS |= {name: functools.partial(_fold, name) for name in FOLDS | PLACES}
TRANSLATIONS["neg"] = functools.partial(_arithmetic, "(-{})", "")


@translates("bitwise_not")
def _not(tape: Recorder, out: Tensor, x: Tensor) -> None:
    tape.state(tape.fresh(out), out.shape, "(~{0})", (x, x.dtype))


@translates("clone", "_to_copy")
def _copy(tape: Recorder, out: Tensor, x: Tensor, **_: Any) -> None:
    tape.assign(out, x)


@translates("where")
def _where(tape: Recorder, out: Tensor, mask: Tensor, chosen: Any, otherwise: Any) -> None:
    operands = (mask, torch.bool), (chosen, out.dtype), (otherwise, out.dtype)
    tape.state(tape.fresh(out), out.shape, "({0} ? {1} : {2})", *operands)


@translates("cat")
def _cat(tape: Recorder, out: Tensor, parts: Sequence[Tensor], dim: int = 0) -> None:
    parts = [part for part in parts if part.numel()]
    tape.fresh(out)
    for place, part in zip(out.split([part.shape[dim] for part in parts], dim), parts, strict=True):
        tape.copy(place, part)


def _starts(tape: Recorder, tensor: Tensor, *axes: int) -> View:
    """Where each line of `tensor` along these axes begins."""
    view = tape.view(tensor)
    gone = [axis % tensor.ndim for axis in axes]
    return view._replace(strides=tuple(0 if axis in gone else step for axis, step in enumerate(view.strides)))


@translates("gather")
def _gather(tape: Recorder, out: Tensor, x: Tensor, dim: int, index: Tensor, sparse_grad: bool = False) -> None:
    code = f"gather(&{{0}}, {tape.view(x).strides[dim]}, {x.shape[dim]}, {{1}})"
    tape.state(tape.fresh(out), out.shape, code, (_starts(tape, x, dim), x.dtype), (index, torch.int64))


@translates("scatter", "scatter_add", "scatter_reduce")
def _scatter(tape: Recorder, out: Tensor, x: Tensor, dim: int, index: Tensor, source: Any, reduce: str = "") -> None:
    folds = {"": "Last", "sum": "Sum", "amin": "Least", "amax": "Most"}
    if reduce not in folds or (reduce and out.dtype == torch.bool):
        raise UnsupportedError(f"it scatters with {reduce}")
    tape.assign(out, x)
    source = source[tuple(map(slice, index.shape))] if isinstance(source, Tensor) else source
    code = f"scatter<{folds[reduce]}>(&{{out}}, {out.stride(dim)}, {out.shape[dim]}, {{0}}, {{1}})"
    tape.state(_starts(tape, out, dim), index.shape, code, (index, torch.int64), (source, out.dtype))


TRANSLATIONS["scatter_add"] = functools.partial(_scatter, reduce="sum")


def _routine(name: str, tape: Recorder, out: Tensor, axes: Sequence[int], *inputs: Tensor, more: str = "") -> None:
    """Call `name` on each line or matrix along `axes`, with its sizes, and each tensor's address and strides."""
    if not all(map(tape.live, inputs)) or any(x.shape[: -len(axes)] != out.shape[: -len(axes)] for x in inputs):
        raise UnsupportedError(f"it uses this form of {name}")
    tape.fresh(out)
    names = ["{out}", *[f"{{{place}}}" for place in range(len(inputs))]]
    parts = [str(out.shape[axis]) for axis in axes]
    for text, tensor in zip(names, (out, *inputs), strict=True):
        parts += [f"&{text}", *[str(tensor.stride(axis)) for axis in axes]]
    shape = [1 if axis in axes or axis - out.ndim in axes else size for axis, size in enumerate(out.shape)]
    operands = [(_starts(tape, x, *axes), x.dtype) for x in inputs]
    tape.state(_starts(tape, out, *axes), shape, f"{name}({', '.join(parts)}{more})", *operands)


@translates("cumsum")
def _cumsum(tape: Recorder, out: Tensor, x: Tensor, dim: int, dtype: Any = None) -> None:
    terms = torch.empty_like(out)
    tape.assign(terms, x)
    _routine("cumsum", tape, out, [dim], terms)


@translates("sort")
def _sort(
    tape: Recorder, out: tuple[Tensor, Tensor], x: Tensor, dim: int = -1, descending: bool = False, stable: Any = None
) -> None:
    if x.dtype == torch.bool or x.shape[dim] > 2**13:  # the keys live on the stack
        raise UnsupportedError("it uses this form of sort")
    _routine("argsort", tape, out[1], [dim], x, more=f", {int(descending)}")
    _gather(tape, out[0], x, dim, out[1])


@translates("linalg_cholesky_ex")
def _cholesky(tape: Recorder, out: tuple[Tensor, Tensor], matrix: Tensor) -> None:
    """Unlike LAPACK's, a failed factor has NaN in it."""
    factor, failed = out
    _routine("cholesky", tape, factor, [-2, -1], matrix)
    tape.state(tape.fresh(failed), failed.shape, "(~({0} > 0) & 1)", (factor[..., -1, -1], factor.dtype))


@translates("linalg_solve_triangular")
def _solve_triangular(tape: Recorder, out: Tensor, matrix: Tensor, right: Tensor, upper: bool) -> None:
    _routine("substitute", tape, out, [-2, -1], matrix, right, more=f", {int(upper)}")
