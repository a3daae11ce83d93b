"""Random programs for NumPy, pandas and torch, as text.

A program makes three operands of mixed dtypes, passes them through a few steps that never round, and ends in one
expression. So a tie, a NaN or an infinity reaches that expression on the tape just as it does in the library.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import sparse, special

from torchmica.tape.from_numpy.rules import COMPARISONS, LOGIC, UFUNCS

MATRIX = np.array([[1.0, 0, 0, 2], [0, 0, 0, 0], [-1, 0.5, 0, 3], [0, 2, 0, 1]])
NAMES = {"np": np, "pd": pd, "special": special, "sparse": sparse, "torch": torch, "copy": copy}
NAMES |= {"F": torch.nn.functional, "nan": math.nan, "inf": math.inf, "f64": torch.float64}
NAMES |= {"M": MATRIX, "TALL": np.tile(MATRIX, (15, 1)), "T": torch.from_numpy(MATRIX), "V": MATRIX[2]}
NAMES |= {"S": pd.Series([1.0, -2, 0, 0.5], list("pqrs")), "D": pd.DataFrame(MATRIX, list("pqrs"), list("pqrs"))}
NAMES |= {"CSR": sparse.csr_matrix(MATRIX)}


class Language(NamedTuple):
    operands: list[str]  # of two vectors u and v; the first is the plainest
    constants: list[str]
    steps: list[str]  # of a, b and c
    one_zero: str  # makes 0 of -0 in a, since a tape does not keep the sign of every zero
    endings: list[str]


def items(text):
    return [item.strip() for line in text.splitlines() for item in line.split(" ; ") if item.strip()]


def each(pattern, names):
    return [pattern.replace("#", name) for name in names.split()]


def call_of_ufunc(name):
    if name == "clip":
        return "V.clip(a, b)"
    home = "np" if isinstance(getattr(np, name, None), np.ufunc) else "special"
    return f"{home}.{name}({'a, b' if getattr(NAMES[home], name).nin == 2 else 'a'})"


OPERATORS = each("a # b", "+ - * / // % ** < <= > >= == != & | ^") + items("-a ; +a ; ~a ; abs(a) ; a ** 2 ; 2 ** a")
OPERATORS += each("b # a", "+ - * / // % ** < & | ^")

NUMPY = Language(
    items("""
        u ; u ; u > 0 ; u >= v ; u.astype(int) ; (2 * u).astype(np.int32) ; np.where(u > 1, nan, v)
        np.where(u > 1, inf, np.where(u < -1, -inf, v)) ; np.where(u == v, nan, np.where(u < 0, inf, u))
    """),
    items("""
        2 ; 0 ; -1 ; 0.5 ; True ; nan ; inf ; V ; V > 0 ; V.astype(int) ; (V / 3).astype(np.float32) ; np.float32(0.1)
        np.array([0, 1, 7, 3], np.uint8) ; [1, 0, 2, -1] ; np.int64(3) ; x[0] ; (x[1] > 0) ; V.astype(np.int32)
    """),
    items("""
        a + b ; a * b ; a - b ; a < b ; a == b ; np.maximum(a, b) ; np.where(c, a, b) ; np.cumsum(a) ; abs(a)
        np.diff(a, append=a[:1]) ; np.concatenate([a[:2], b[2:]]) ; np.array([a[0], b[1], a[2], b[3]]) ; a[::-1]
        np.full_like(a, 2.5) ; np.ones_like(a) ; (M > 0) @ a ; a.astype(bool) ; a.astype(float) ; np.asarray(a)
    """),
    "np.where(a == 0, np.zeros_like(a), a)",
    [
        *OPERATORS,
        *each("(a > 0) # (b > 0)", "& | ^"),
        *map(call_of_ufunc, [*UFUNCS, *COMPARISONS, *LOGIC]),
        *each("np.#(a)", "sum mean prod argmax argmin cumsum cumprod max amax min amin ptp any all var std average"),
        *each("np.#(a)", "diff ediff1d round around sinc nan_to_num zeros_like ones_like linalg.norm"),
        *each("np.#(a)", "ravel transpose squeeze atleast_1d atleast_2d atleast_3d flip flipud diag diagflat copy"),
        *each("np.#(a)", "real shape ndim size"),
        *each("np.#(a, b)", "dot vdot inner outer kron convolve correlate append polyval meshgrid broadcast_arrays"),
        *each("np.#([a, b])", "concatenate stack hstack vstack dstack column_stack block sum mean max array prod"),
        *each("np.#(np.stack([a, b]))", "trace diagonal tril triu fliplr"),
        *each("np.stack([a, b]).#(axis=1)", "sum mean prod max min any all std cumsum argmax"),
        *each("np.#(a, 2)", "split array_split hsplit roll tile repeat take delete diff"),
        *each("np.sum(a, dtype=#)", "bool float np.float32"),
        *each("np.#.reduce(a)", "add multiply maximum minimum"),
        *each("np.#.accumulate(a)", "add multiply maximum"),
        *each("a.astype(#)", "int bool float np.int32 np.float32 np.uint8"),
        *each("np.linalg.norm(a, #)", "0 1 3 inf -inf"),
        *each("np.#(np.asarray(a) * 2)", "sum nan_to_num nansum diff sign sqrt"),
        *each("np.#(a)", "sort median angle i0 fft.fftshift fft.ifftshift"),
        *each("np.#(a, 1)", "quantile percentile"),
        *items("""
            np.partition(a, 1)[1] ; np.unwrap(a * 3) ; np.rot90(a.reshape(2, 2)) ; np.quantile(a, 0.5) ; V[a.argmax()]
            np.pad(a, 1, constant_values=2.5) ; np.pad(a, (0, 2), "reflect")
            np.sum(x, dtype=np.int64) ; np.cumsum(x, dtype=int) ; x.mean(dtype=int) ; max(0, x[0]) ; min(x[:3])
            np.add(a, b, dtype=float) ; np.add.reduce(x, dtype=int) ; np.sum(a, where=V > 0) ; np.max(a, initial=1)
            np.concatenate([x, x], dtype=int, casting="unsafe") ; np.sum(a, axis=())
            np.trace(np.outer(x, x), 0, 0, 1, int)
            np.full_like(a, 2.5) ; np.full_like(a, x[0]) ; np.zeros_like(a, dtype=int) + b ; np.empty_like(a).shape
            np.subtract.outer(a, b) ; np.add.outer(a, b) ; np.tensordot(a, b, 1) ; np.einsum("i,i", a, b)
            np.einsum("ij,j->i", M, a) ; np.cross(a[:3], b[:3]) ; np.trapezoid(a, b) ; np.average(a, weights=V)
            np.inner(np.stack([a, b]), np.stack([[a, c], [c, b]])) ; np.var(a, ddof=1) ; np.std(a, ddof=4)
            M @ a ; a @ M ; TALL @ a ; a @ TALL.T ; (TALL > 0) @ a ; np.dot(TALL, np.stack([a, b]).T) ; a.dot(b)
            CSR @ a ; a @ CSR ; CSR * a ; np.matrix(M) * a.reshape(4, 1) ; np.ma.masked_equal(V, 0) * a
            np.where(a, b, c) ; np.select([a > 0, a < b], [b, c], 2) ; np.clip(a, b, c) ; a.clip(0, 1) ; a.clip(max=b)
            np.interp(a, [-1, 0, 2], [3, 1, 2]) ; np.interp(a, [0, 1, 1, 2], V) ; np.interp(a, V, V)
            np.interp(a, [0, 1, 2, 3], b) ; np.interp(a, [0, inf], [0, 1]) ; np.interp(a, [0, 1], [1, 2], left=5)
            np.round(a * 7, -1) ; a.round(1) ; np.nan_to_num(a, nan=2, posinf=3) ; np.polyval([1, 2, 3], a)
            np.insert(a, 1, x[0]) ; np.insert(a, 1, 2.5) ; np.reshape(a, (2, 2)) ; np.expand_dims(a, 0)
            np.swapaxes(a[None], 0, 1) ; np.moveaxis(a[None], 0, 1) ; np.broadcast_to(a, (2, 4)) ; a.reshape(2, 2).T
            np.vsplit(a.reshape(2, 2), 2) ; np.compress(V > 0, a) ; np.compress(a > 0, b) ; a[[3, 0]] ; a.imag
            max(a[0], b[1]) ; min(a[0], b[1]) ; max(a) ; min(a) ; max(0.0, a[0]) ; min(a[0], 1, a[1]) ; sum(a)
            max(a[0], True) + a ; max(a[:1], a[1:2]) ; a[0] + a[1] ; ~a[0] ; sum(a.tolist()[1:], a.tolist()[0])
            np.nan_to_num(np.array([a[0], b[1]])) ; np.nan_to_num(M.dot(a)) ; np.nan_to_num([a[0], b[1]])
            np.array(a, dtype=bool) ; np.array([a[0], a[1]]).sum() ; np.asarray(a, float) + a ; np.array(a, ndmin=2)
            a += b -> a ; a *= b -> a ; d = a -> d -= b -> a ; d = a[1:] -> d += a[:-1] -> a ; a[0] = x[0] -> a
            a[:2] = 2.5 -> a ; a[:] = x[:4] -> a ; a[a > 0] = x[1] -> a ; a[[0, 0]] += a[1] -> a
            d = a[0] -> d += 1 -> a ; d = +a -> d[0] = 7 -> a ; d = copy.copy(a) -> d[0] = 7 -> a
            d = copy.deepcopy(a) -> d * b ; d = np.asarray(a) -> d[0] = 7 -> a ; d = np.asarray(a) -> a[0] = 7 -> d
            d = np.array(a) -> d[0] = 7 -> a ; d = a.astype(a.dtype, copy=False) -> d[0] = 7 -> a
            d = a.ravel() -> d[0] = 7 -> a ; d = a.flatten() -> d[0] = 7 -> a
            d = np.clip(a, None, None) -> d[0] = 7 -> a
            d = (a.reshape(2, 2).T * 2) -> d.ravel()[0] = 7 -> d ; d = e = np.where(a[0], a[1], 2) -> e += 1 -> d
            d = np.outer(a, a) -> np.einsum("ii->i", d)[:] = 1 -> d ; np.multiply(a, 2, out=a) -> a
            d = np.zeros(4) -> d[:] = a -> d + d ; d = np.zeros(4, int) -> d[:] = x[:4] -> d
            d = np.zeros_like(a) -> d[0] = x[0] -> d + d ; d = np.ones(4) -> d *= a -> d
        """),
    ],
)

PANDAS = Language(
    NUMPY.operands,
    items("2 ; 0.5 ; V ; S ; S[::-1] ; S.astype(int) ; (S > 0) ; S.where(S > 0) ; S.astype('Float64') ; x[0]"),
    items("a + b ; a * b ; a < b ; np.maximum(a, b) ; a * S ; S - a ; (S > 0) * a ; (D > 0) @ a"),
    "a",
    [
        *each("(a * S).#()", "sum mean prod max min std var cumsum cumprod abs copy to_numpy median count any"),
        *each("np.#(a * S)", "sum mean prod max min std var cumsum cumprod abs diff sign linalg.norm argmax ravel"),
        *each("(D * a).#()", "sum mean max std cumsum"),
        *each("(D + a).#(axis=1)", "sum mean prod min var cumprod"),
        *each("(S + a) # b", "+ - * < == // % @"),
        *each("b # (S + a)", "+ - * <= @"),
        *each("D.dot(a).#()", "sum mean std dropna"),
        *each("pd.Series(a).#()", "sum mean count"),
        *items("""
            D @ a ; a @ D ; a @ D @ a ; (D @ a).std() ; np.dot(D, a).std() ; (D @ a).values.std() ; S.dot(a) ; a.dot(S)
            (S * a).std(ddof=0) ; (S * a).var(ddof=3) ; (S * a).sum(skipna=False) ; np.sum(D * a) ; (D * a).T.sum()
            (S * a)["q"] ; (D * a)["q"] ; (S[::-1] * a + S) ; D * (S * a) ; D[::-1] @ (S * a) ; D.T[::-1].T @ (S * a)
            (S.set_axis([3, 2, 1, 0]) * a)[0] ; (S * a).clip(0, 1) ; (S * a).clip(1, 0) ; (S * a).dot(D) ; sum(S * a)
            max(S * a) ; np.where(S * a > 0, a, S).std() ; (S * a > 0) & (S > 0) ; (S * a > 0).sum()
            np.sqrt(S * a).sum() ; np.clip(S * a, None, 0) ; np.clip(S * a, nan, None)
            np.log(D.dot(a)).mean() ; np.std(D @ a) ; np.maximum(D @ a, b).sum() ; S * (D @ a) * b
            a @ D.dot(a) ; pd.Series(a).fillna(0) ; pd.Series([a[0], a[1]]).sum()
            np.asarray(S * a).sum() ; np.array(S * a).std() ; np.clip(a, S, 3).sum() ; D.mul(a).sum()
            np.sum([S * a, S])
            d = e = S * a -> d += b -> e ; d = S.copy() -> d *= a -> d.sum() ; a += S -> a.sum()
        """),
    ],
)

TORCH = Language(
    items("""
        u ; u ; u > 0 ; u >= v ; u.long() ; (2 * u).int() ; u.float() ; torch.where(u > 1, nan, v)
        torch.where(u > 1, inf, torch.where(u < -1, -inf, v)) ; torch.where(u == v, nan, torch.where(u < 0, inf, u))
    """),
    items("2 ; 0 ; -1 ; 0.5 ; True ; nan ; inf ; T[2] ; T[2] > 0 ; T[2].long() ; T[2].float() ; x[0] ; (x[1] > 0)"),
    items("""
        a + b ; a * b ; a - b ; a < b ; a == b ; torch.maximum(a, b) ; torch.where(c > 0, a, b) ; a.cumsum(0)
        torch.cat([a[:2], b[2:]]) ; a.flip(0) ; torch.full_like(a, 2.5) ; a.bool() ; a.double() ; a.data ; a.real
    """),
    "torch.where(a == 0, torch.zeros_like(a), a)",
    [
        *OPERATORS,
        *each(
            "torch.#(a)",
            "neg negative abs absolute sign sgn square reciprocal sqrt rsqrt exp exp2 expm1 log log2 log10 log1p sin "
            "cos tan sinh cosh tanh erf erfc erfinv digamma asin acos atan asinh acosh atanh arcsin arccos arctan "
            "arcsinh arccosh arctanh lgamma logit sinc deg2rad rad2deg floor ceil round trunc fix frac relu sigmoid "
            "isnan isinf isfinite logical_not bitwise_not sum mean prod amax amin max min argmax argmin all any var "
            "std norm linalg.norm linalg.vector_norm diff trapezoid trapz nan_to_num diag diagflat diag_embed flipud",
        ),
        *each("torch.special.#(a)", "gammaln psi ndtr ndtri entr expit"),
        *each("F.#(a)", "relu6 hardtanh leaky_relu elu logsigmoid silu softplus softsign mish gelu"),
        *each(
            "torch.#(a, b)",
            "add sub subtract rsub mul multiply div divide true_divide pow float_power floor_divide remainder fmod "
            "atan2 arctan2 xlogy hypot logaddexp heaviside maximum minimum clamp_min clamp_max lt less le less_equal "
            "gt greater ge greater_equal eq ne not_equal logical_and logical_or logical_xor bitwise_and bitwise_or "
            "bitwise_xor max min dist matmul linalg.matmul dot vdot inner linalg.vecdot outer ger trapezoid",
        ),
        *each("a.__#__(b)", "radd rmul rsub truediv rpow floordiv rfloordiv mod rmod rmatmul"),
        *each("(a > 0).__#__(b > 0)", "and or ror xor rxor"),
        *each("a.double().__#__(b)", "rdiv rtruediv"),
        *each("torch.#(a, 0)", "logsumexp log_softmax softmax cumsum cumprod logcumsumexp max min"),
        *each("torch.#(a, b, c)", "clamp clip lerp addcmul addcdiv where"),
        *each("torch.#([a, b])", "stack cat concat concatenate hstack vstack dstack column_stack row_stack"),
        *each("torch.#(a.view(2, 2))", "trace tril triu fliplr rot90 pdist"),
        *each("torch.#(a.view(2, 2), b.view(2, 2))", "mm cdist inner"),
        *each("torch.#(a)", "msort median angle conj_physical i0 fft.fftshift fft.ifftshift"),
        *each("torch.#(a, 2)[0]", "topk kthvalue"),
        *each("F.#(a, b)", "mse_loss l1_loss"),
        *each("a.#()", "long int bool float double half clone detach"),
        *each("x.sum(dtype=torch.#)", "int64 bool float32"),
        *each("a.#_(b) -> a", "add mul sub div lt copy clamp_min"),
        *items("""
            a.__invert__() ; x.cumsum(0, dtype=torch.int64) ; x.prod(dtype=torch.int32) ; a.mean(dtype=f64)
            a.softmax(0, dtype=f64) ; F.softmax(a, dim=0) ; a.norm(p=1) ; a.norm(p=0) ; a.norm(p=inf) ; a.diff(n=2)
            a.add(b, alpha=2) ; a.div(b, rounding_mode="floor") ; a.div(b, rounding_mode="trunc") ; a.var(correction=4)
            (a * 7).round(decimals=-1) ; a.logit(0.1) ; a.nan_to_num(1.0, 2.0, 3.0) ; a.masked_fill(b > 0, 2.5)
            (a * 0.1).float() <= 0.1 ; (x > 0) * 0.1 == 0.1 ; (x.int() * 2**30) * 3 ; a.lerp(b, 0.75)
            a.where(b > 0, c) ; a.sort(descending=True)[0] ; a.quantile(0.25) ; torch.isclose(a, b) ; b[a.argmax()]
            F.pad(a, (1, 1), value=2.5) ; F.pad(a, (1, 1), "constant", 2.0) ; F.dropout(a, training=False)
            T @ a ; torch.mv(T, a) ; T.repeat(15, 1) @ a ; F.linear(a, T, b)
            torch.bmm(a.view(1, 2, 2), a.view(1, 2, 2))
            torch.addmv(b, T, a, beta=0) ; torch.addmm(b, T, T * a, alpha=2) ; torch.einsum("i,i", a, b)
            torch.cross(a[:3], b[:3], dim=0) ; torch.linalg.cross(a[:3], b[:3]) ; F.layer_norm(a, [4])
            F.batch_norm(a[None], T[0], T[3]) ; torch.inner(a.view(2, 2), torch.stack([a, b]).view(2, 2, 2))
            a.flip(0)
            a.roll(1) ; a.repeat(2) ; a.tile(2) ; a.repeat_interleave(2) ; a[[3, 0]] ; a.masked_select(T[2] > 0)
            a.gather(0, T[3].long()) ; a.index_select(0, T[3].long()) ; a.take(T[3].long())
            a.take_along_dim(T[3].long())
            a.view(2, 2).mT ; a.to(b) ; a.type_as(b) ; a.view(torch.int64) ; a.split((x[0] > 0).long() + 2)[0].sum()
            T.view((x[0] > 0).long() + 1, -1).sum(0)[0] ; T.diagonal((x[0] > 0).long()).sum() ; a.new_tensor([1.5]) * a
            a[0] = x[0] -> a ; a[:2] = 2.5 -> a ; a[[0, 2]] = x[:2] -> a ; a.fill_(x[0]) -> a ; a[1:].zero_() -> a
            d = a.detach() -> d += 1 -> a ; d = a.detach() -> a += 1 -> d ; a.data[0] = 7 -> a ; a.data = b -> a
            d = np.zeros(4) -> torch.from_numpy(d).add_(a) -> torch.tensor(d) ; torch.add(a, b, out=c) -> c
            d = torch.zeros(4) -> d += a -> d ; d = a.to(a.dtype) -> d[0] = 7 -> a ; copy.deepcopy(a) * b
        """),
    ],
)


def write_program(language, ending, random, is_plain):
    """The text of a function of eight variables. In the `ending`, statements are parted by arrows."""
    operands = language.operands[:1] if is_plain else language.operands
    lines = []
    for name, (u, v) in zip("abc", [(":4", "4:"), ("4:", ":4"), ("2:6", "::2")], strict=True):
        is_constant = name != "a" and not is_plain and random.random() < 0.3
        made = random.choice(language.constants if is_constant else operands)
        lines += [f"u, v = x[{u}] * 1, x[{v}] * 1", f"{name} = {made}"]
        lines[-1] += ".clone()" if made.startswith("T") and made.endswith("]") else ""
    for _ in range(0 if is_plain else random.choice([0, 0, 1, 2])):
        lines += [f"a = {random.choice(language.steps)}", f"a = {language.one_zero}"]
    *statements, result = ending.split(" -> ")
    return "\n    ".join(["def program(x):", *lines, *statements, f"return {result}"])


def function_of(text):
    space = {"__name__": "program"} | {
        name: copy.deepcopy(NAMES[name]) if name in "VT" else NAMES[name] for name in NAMES
    }
    exec(text, space)
    return space["program"]
