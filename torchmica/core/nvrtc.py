"""Compiling the core for CUDA, with the NVRTC that torch's CUDA wheel brings."""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import Any, NamedTuple

from ..base.system.storage import replace_file
from ..base.system.warning import warn
from .library import FOLDER

ENTRIES = FOLDER / "cuda" / "entries.cu"
# Products are not fused with sums, so that a tape rounds as on a CPU. Unmarked constexpr functions are device code.
OPTIONS = ("--std=c++17", "--fmad=false", "--device-as-default-execution-space")
DIGEST_BYTES = hashlib.sha256().digest_size


class CudaError(RuntimeError):
    """Its text says which call failed, and why."""


class Compiled(NamedTuple):
    cubin: bytes
    log: str


def checked(function: Any, *arguments: Any) -> Any:
    """What a function of NVIDIA's bindings returns after its status."""
    status, *results = function(*arguments)
    if status:
        raise CudaError(f"{function.__name__} failed with {status.name}")
    return results[0] if len(results) == 1 else tuple(results)


def compile_for(architecture: str, *more_options: str) -> Compiled:
    """Machine code, which unlike PTX also loads on a driver that is older than NVRTC within one major version."""
    from cuda.bindings import nvrtc

    given = (*OPTIONS, f"--gpu-architecture={architecture}", f"--include-path={ENTRIES.parent}", *more_options)
    program = checked(nvrtc.nvrtcCreateProgram, ENTRIES.read_bytes(), ENTRIES.name.encode(), 0, [], [])
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(given), [os.fsencode(option) for option in given])
        log = (
            _read(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog, program)
            .rstrip(b"\0")
            .decode(errors="replace")
        )
        if status:
            raise CudaError(f"NVRTC could not compile for {architecture} ({status.name}): {log.strip()}")
        return Compiled(_read(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN, program), log)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _read(size_of: Any, fill: Any, program: Any) -> bytes:
    buffer = bytearray(checked(size_of, program))
    checked(fill, program, buffer)
    return bytes(buffer)


def cubin_for(architecture: str) -> bytes:
    """From the cache, unless its entry is missing or damaged."""
    path = cache_entry(architecture)
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content[:DIGEST_BYTES] == hashlib.sha256(content[DIGEST_BYTES:]).digest():
            return content[DIGEST_BYTES:]
    cubin = compile_for(architecture).cubin
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, hashlib.sha256(cubin).digest() + cubin)
    except OSError as error:
        advice = "each process will compile them again; set XDG_CACHE_HOME to a folder that can be written"
        warn(f"torchmica cannot keep its CUDA kernels ({error}), so {advice}", RuntimeWarning)
    return cubin


def cache_entry(architecture: str) -> Path:
    """Named by all that the code depends on, which does not include the problem."""
    from cuda.bindings import nvrtc

    digest = hashlib.sha256(repr((OPTIONS, checked(nvrtc.nvrtcVersion))).encode())
    for path in sorted([*FOLDER.glob("cuda/*"), *FOLDER.glob("kernels/**/*.h")]):
        digest.update(path.read_bytes())
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return home / "torchmica" / f"{architecture}-{digest.hexdigest()[:24]}.cubin"
