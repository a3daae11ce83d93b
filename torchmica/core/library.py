"""Loading the core that suits this CPU, and calling it."""

import ctypes
import enum
import functools
import json
import struct
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from . import manifest

FOLDER = Path(__file__).parent
VARIANTS = {"AVX512": ("avx512", "avx2", "baseline"), "AVX2": ("avx2", "baseline")}  # by torch's name for the CPU
MESSAGE_BYTES = 1024
ARGUMENT = struct.Struct("Qqqd")  # an address, a size in bytes, a dtype and a number, as in runtime/arguments.h
# The stages that the core has, by `Stage.name`. The C++ relies on the order of these groups.
PUBLISHED_STAGES = "Imperial.init Mica.step Ica.step"
DEFAULT_STAGES = (
    "MicaSqp.init assimilate step step_without_gradient move_integers try_neighbours restart regroup count_long_era"
)
NEWTON_STAGES = "step_and_finish newton_step branch"
OPERATORS = "Mica.assimilate Ica.assimilate exchange local_search Mica.compete Ica.compete"
# A GPU lacks those from "trust_region" on.
STAGES = f"{PUBLISHED_STAGES} {DEFAULT_STAGES} trust_region {NEWTON_STAGES} {OPERATORS}".split()


class CoreUnavailableError(RuntimeError):
    """Its text says why, and what to do."""


class CallbackError(Exception):
    """A call back to Python failed, and whoever made the callback holds the cause."""


class TooLongError(ValueError):
    """A tape's derivatives would be too long."""


class Failure(enum.IntEnum):
    """What a call of the core returns."""

    NONE = 0
    CALLBACK = 1
    REFUSED = 2
    TOO_LONG = 3
    NO_MEMORY = 4


ERRORS: dict[int, type[Exception]] = {
    Failure.CALLBACK: CallbackError,
    Failure.REFUSED: ValueError,
    Failure.TOO_LONG: TooLongError,
    Failure.NO_MEMORY: MemoryError,
}


class Dtype(enum.IntEnum):
    """Of an array. The core refuses one whose dtype is not the one that it reads."""

    OTHER = 0
    FLOAT64 = 1
    INT64 = 2
    UINT64 = 3
    UINT8 = 4
    BOOL = 5


DTYPES: dict[Any, int] = {
    dtype: code
    for code in Dtype
    if code != Dtype.OTHER
    for dtype in (np.dtype(code.name.lower()), getattr(torch, code.name.lower()))
}


class Address(int):
    """Of a function, or of an object of the core's."""


class Packed(NamedTuple):
    """Named arguments, ready for any number of calls."""

    names: bytes
    table: bytes
    owners: Mapping[str, Any]  # keeps the arrays alive


def pack(arguments: Mapping[str, Any]) -> Packed:
    """Each is a contiguous NumPy array, a contiguous tensor for a GPU, an `Address` or a number."""
    rows = []
    for value in arguments.values():
        if type(value) is np.ndarray:
            rows.append(ARGUMENT.pack(_address(value), value.nbytes, DTYPES.get(value.dtype, Dtype.OTHER), 0.0))
        elif type(value) is torch.Tensor:
            rows.append(ARGUMENT.pack(value.data_ptr(), value.nbytes, DTYPES.get(value.dtype, Dtype.OTHER), 1.0))
        else:
            rows.append(ARGUMENT.pack(value, 0, 0, 0.0) if type(value) is Address else ARGUMENT.pack(0, 0, 0, value))
    return Packed(" ".join([*arguments, ""]).encode(), b"".join(rows), arguments)


def _address(array: Any) -> int:
    """ctypes refuses an array that is not contiguous and writable, and is quicker than NumPy's own attribute."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array)) if array.size else 0


class Core:
    def __init__(self, path: Path, variant: str) -> None:
        self.variant = variant
        self._call: Callable[..., int] = ctypes.CDLL(str(path)).torchmica_call  # which lets go of the GIL
        self.stages = {name: code for code, name in enumerate(STAGES)}

    def call(self, entry: str, *parts: Packed) -> str:
        """Run an entry point of host/library.cpp, and return its answer."""
        message = ctypes.create_string_buffer(MESSAGE_BYTES)
        names, table = b"".join([part.names for part in parts]), b"".join([part.table for part in parts])
        if failure := self._call(entry.encode(), names, table, message):
            raise ERRORS[failure](f"torchmica's core stopped: {message.value.decode()}")
        return message.value.decode()


def load_core() -> Core:
    """Raises `CoreUnavailableError`. torch's variable ATEN_CPU_CAPABILITY can ask for narrower vectors."""
    return open_core(FOLDER, VARIANTS.get(torch.backends.cpu.get_cpu_capability(), ("baseline",)))


@functools.cache
def open_core(folder: Path, variants: tuple[str, ...]) -> Core:
    """The first of `variants` that was built. It is checked first, since loading a damaged library can crash."""
    advice = "install torchmica again, with a C++17 compiler on the PATH or in CXX"
    try:
        built = json.loads((folder / manifest.NAME).read_bytes())
        variant = next((name for name in variants if name in built["libraries"]), None)
        if variant is None:
            raise CoreUnavailableError(f"its core was not built ({built['failures'][variants[-1]]}); {advice}")
        if built["source"] != manifest.source_checksum(folder):
            raise CoreUnavailableError(f"its core was built from other sources than those in {folder}; {advice}")
        path = folder / manifest.library_name(variant)
        if zlib.crc32(path.read_bytes()) != built["libraries"][variant]:
            raise CoreUnavailableError(f"its core {path} is damaged; {advice}")
        return Core(path, variant)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise CoreUnavailableError(f"its core is missing, damaged or for another system ({error}); {advice}") from error
