"""The calls that were paid for since a checkpoint's state was taken. A resumed solve gets their values for nothing."""

import hashlib
import itertools

import numpy as np
import torch
from torch import Tensor

from .arrays import Array

Key = tuple[int, bytes]  # the checksum of an instance's params, and a point


class Receipts:
    def __init__(self) -> None:
        self.spent: list[tuple[Key, Array]] = []  # those that this solve has used, with their values [1 + m]
        self.stored: dict[Key, Array] = {}  # those from the file, which it has yet to ask for
        self.has_news = False  # since they were last saved

    def add(self, x: Array, params: Array | None, values: Array) -> None:
        self.spent.append((_key(x, params), values))
        self.has_news = True

    def redeem(self, x: Array, params: Array | None) -> Array | None:
        """The values at `x` [n], if the file has them."""
        if self.stored and (values := self.stored.get(key := _key(x, params))) is not None:
            self.spent.append((key, values))
            return values
        return None

    def forget_spent(self) -> None:
        """Drop the calls that a new copy of the state has taken in."""
        for key, _ in self.spent if self.stored else ():
            self.stored.pop(key, None)
        self.spent = []

    def first(self, count: int, params: Array | None) -> tuple[Array, Array] | None:
        """The first points [count, n] of one instance and their values, if there are any."""
        instance = _checksum(params)
        own = ((key, values) for key, values in self._all().items() if key[0] == instance)
        found = dict(itertools.islice(own, count))
        return _table(found) if found else None

    def to_tensors(self) -> dict[str, Tensor]:
        """All the calls, as a file holds them. Another thread may add one meanwhile."""
        self.has_news = False
        if not (found := self._all()):
            return {}
        parts = (*_table(found), np.array([instance for instance, _ in found], np.int64))
        return dict(
            zip(("receipts.x", "receipts.values", "receipts.params"), map(torch.from_numpy, parts), strict=True)
        )

    @staticmethod
    def from_tensors(tensors: dict[str, Tensor], n: int, rows: int) -> "Receipts":
        receipts = Receipts()
        if "receipts.x" in tensors:
            x, values, params = (tensors[f"receipts.{name}"].numpy() for name in ("x", "values", "params"))
            if (x.shape, values.shape, x.dtype) != ((len(params), n), (len(params), rows), values.dtype):
                raise ValueError("its points do not fit the problem")
            receipts.stored = dict(
                zip(zip(params.tolist(), map(np.ndarray.tobytes, x), strict=True), values, strict=True)
            )
        return receipts

    def _all(self) -> dict[Key, Array]:
        return self.stored | dict(self.spent.copy())


def _key(x: Array, params: Array | None) -> Key:
    return _checksum(params), x.tobytes()


def _checksum(params: Array | None) -> int:
    """A checksum of 63 bits, so that no two instances of a large family share one."""
    return 0 if params is None else int.from_bytes(hashlib.blake2b(params.tobytes(), digest_size=8).digest()) >> 1


def _table(found: dict[Key, Array]) -> tuple[Array, Array]:
    values = np.array(list(found.values()))
    return np.frombuffer(b"".join(x for _, x in found), values.dtype).reshape(len(found), -1).copy(), values
