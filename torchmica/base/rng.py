"""Counter-based random numbers: a hash of seed, run, tick, purpose and position.

Words are 32 bits wide and held in int64. Every multiplier is below 2^31, so no product
overflows and all devices compute the same bits.
"""

import functools
import math
import numbers
import zlib
from typing import NamedTuple

import torch
from numpy.random import SeedSequence
from torch import Tensor

from .system.compiler import stored

MASK = 0xFFFFFFFF
STRIDE = 0x61C88647  # 2^32 (1 - 1/golden ratio): successive positions land far apart


def mix(word: Tensor) -> Tensor:
    """A bijection on 32-bit words; the constants are from Wellons's hash prospector."""
    word = ((word ^ (word >> 16)) * 0x21F0AAAD) & MASK
    word = ((word ^ (word >> 15)) * 0x735A2D97) & MASK
    return word ^ (word >> 15)


def purpose(name: str) -> int:
    """The code that keeps one use of randomness apart from the others in a tick."""
    return zlib.crc32(name.encode())


def seed_words(seed: int) -> list[int]:
    """Two words that depend on every bit of a seed of any size."""
    return [int(word) for word in SeedSequence(seed).generate_state(2)]


class Key(NamedTuple):
    """Where each run stands in its own sequence. Each stage of a cycle takes one tick."""

    counter: Tensor  # [runs, 2]: the hash of seed and run, advanced at each tick
    stream: Tensor  # [runs, 2]: the hash of the counter

    @staticmethod
    def start(seed: int, runs: Tensor) -> "Key":
        """The keys of the runs numbered `runs` [runs]."""
        first, second = seed_words(seed)
        word = mix((runs + first) & MASK)
        counter = torch.stack([word, mix(word ^ second)], dim=-1)
        return Key(counter, counter).next()

    def next(self) -> "Key":
        counter = (self.counter + STRIDE) & MASK
        return Key(counter, mix(counter))

    def uniform(self, use: int, like: Tensor, *shape: int) -> Tensor:
        """Draws on (0, 1) of shape [runs, *shape], in the dtype of `like`."""
        position = torch.arange(math.prod(shape), device=like.device)
        word = mix(((self.stream[:, :1] + position * STRIDE) & MASK) ^ (self.stream[:, 1:] ^ use))
        if like.dtype == torch.float64:
            draws = (word.to(like.dtype) + 0.5) * 2.0**-32
        else:
            draws = ((word >> 9).to(like.dtype) + 0.5) * 2.0**-23
        return stored(draws).view(self.stream.shape[0], *shape)

    def normal(self, use: int, like: Tensor, *shape: int) -> Tensor:
        """Standard normal draws of shape [runs, *shape]."""
        return _normal(self.uniform(use, like, *shape))


class KeyStream:
    """The `key` that a method is given. Each call gives new numbers, and a run's do not depend on its batch.

    The built-in operators name the `use` of their draws, so that replacing one leaves the others' numbers as they were.
    """

    def __init__(self, key: Key, like: Tensor) -> None:
        self._key, self._like, self._calls = key, like, 0
        self._uses: set[int] = set()

    def uniform(self, *shape: int, use: int | None = None) -> Tensor:
        """Draws on (0, 1) of shape [runs, *shape]."""
        if not all(isinstance(size, int | torch.SymInt | numbers.Integral) and size >= 0 for size in shape):
            raise TypeError(
                f"key takes a shape, not limits: whole numbers as in key.uniform(50, task.n), but got {shape}"
            )
        if use is None:
            use = self._calls = self._calls + 1
        return self._draw(self.key_for(use), use, shape)

    def normal(self, *shape: int, use: int | None = None) -> Tensor:
        """Standard normal draws of shape [runs, *shape]."""
        return _normal(self.uniform(*shape, use=use))

    def integers(self, high: int, *shape: int, use: int | None = None) -> Tensor:
        """Whole numbers from 0 to `high` - 1, of shape [runs, *shape]."""
        if isinstance(high, int) and high < 1:
            raise ValueError(f"key.integers takes (high, *shape) and draws from 0 to high - 1, but high is {high}")
        return (self.uniform(*shape, use=use) * high).long().clamp(max=high - 1)

    def key_for(self, use: int) -> Key:
        """A use that comes again takes a new tick, or it would draw the same numbers."""
        if use in self._uses:
            self._key, self._uses = self._key.next(), set()
        self._uses.add(use)
        return self._key

    def next_key(self) -> Key:
        """The key of the next cycle."""
        return self._key.next()

    def _draw(self, key: Key, use: int, shape: tuple[int, ...]) -> Tensor:
        return key.uniform(use, self._like, *shape)


def _normal(uniform: Tensor) -> Tensor:
    return math.sqrt(2) * torch.erfinv(2 * uniform - 1)


@functools.cache
def check_generator(device: torch.device) -> None:
    """Refuse a device whose integer arithmetic differs from the CPU's, as MPS's has done."""
    runs = torch.arange(64)
    if not torch.equal(Key.start(1, runs.to(device)).stream.cpu(), Key.start(1, runs).stream):
        raise RuntimeError(f"{device} computes 64-bit integers wrongly; use device='cpu' or a newer torch")
