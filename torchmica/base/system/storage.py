"""Files: safetensors, with one JSON document as metadata. Nothing is pickled."""

import contextlib
import json
import os
import secrets
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

VERSIONS = {"result": 2, "checkpoint": 3, "ask-and-tell checkpoint": 2, "study": 1}
LENGTH_BYTES = 8  # a safetensors file begins with the length of its header
# The seal is the CRC-32 of the whole file, with these zeros in its place. JSON escapes the quotes in any user's text.
SEAL, UNSEALED = b'"crc32":"', b"00000000"


class BadFileError(ValueError):
    """A file is damaged, or is not the one that is needed."""


class Contents(NamedTuple):
    tensors: dict[str, Tensor]
    info: dict[str, Any]


def write_file(path: Path, kind: str, contents: Contents) -> None:
    from safetensors.torch import save

    # Copies, since safetensors refuses tensors that share memory.
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in contents.tensors.items()}
    header = {"format": kind, "version": VERSIONS[kind], **contents.info}
    content = bytearray(save(plain, {"torchmica": json.dumps(header), "crc32": UNSEALED.decode()}))
    place = content.index(SEAL) + len(SEAL)
    content[place : place + len(UNSEALED)] = _seal(content, place)
    replace_file(path, content)


def replace_file(path: Path, content: bytes | bytearray) -> None:
    """Write beside the file and rename, so that a crash or a full disk leaves the old one whole."""
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        path.write_bytes(content)
        return
    path = path.resolve()
    draft = path.with_name(f"{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def read_file(path: Path, kind: str) -> Contents:
    """The tensors, on the CPU, and the metadata."""
    from safetensors import SafetensorError
    from safetensors.torch import load

    content = path.read_bytes()
    end = LENGTH_BYTES + int.from_bytes(content[:LENGTH_BYTES], "little")
    place = content.find(SEAL, 0, min(end, len(content))) + len(SEAL)
    is_sealed = place >= len(SEAL)
    if is_sealed and content[place : place + len(UNSEALED)] != _seal(content, place):
        raise BadFileError(f"{path} is truncated or damaged: its contents do not match their checksum")
    try:
        tensors = load(content)
        info = json.loads(json.loads(content[LENGTH_BYTES:end])["__metadata__"]["torchmica"])
        found, version = info.pop("format"), int(info["version"])
    except (SafetensorError, AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise BadFileError(f"{path} is not a torchmica {kind}, or is truncated or damaged ({error})") from error
    # Version 1 had no seal, and a checksum of the tensors alone.
    if not is_sealed and (version, info.pop("checksum", None)) != (1, checksum(map(tensors.get, sorted(tensors)))):
        raise BadFileError(f"{path} is damaged: its contents do not match their checksum")
    if found != kind:
        raise BadFileError(f"{path} is a torchmica {found}, not a {kind}")
    if version > VERSIONS[kind]:
        raise BadFileError(
            f"{path} has the newer format version {version}, and this torchmica reads "
            f"up to {VERSIONS[kind]}; upgrade torchmica"
        )
    return Contents(tensors, info)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a missing part as damage to the file. In version 1, no checksum covered the names of the parts."""
    try:
        yield
    except BadFileError:
        raise
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise BadFileError(f"{path} is damaged: a part is missing or out of shape ({error!r})") from error


def checksum(tensors: Iterable[Tensor | None]) -> int:
    total = 0
    for tensor in tensors:
        total = total if tensor is None else zlib.crc32(tensor.detach().cpu().contiguous().numpy().tobytes(), total)
    return total


def _seal(content: bytes | bytearray, place: int) -> bytes:
    view = memoryview(content)
    return b"%08x" % zlib.crc32(view[place + len(UNSEALED) :], zlib.crc32(UNSEALED, zlib.crc32(view[:place])))
