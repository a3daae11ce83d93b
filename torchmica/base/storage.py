"""Files: safetensors, with one JSON document as metadata. Nothing is pickled."""

import json
import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch import Tensor

VERSIONS = {"result": 1, "checkpoint": 2}


def write_file(path: Path, kind: str, tensors: dict[str, Tensor], info: dict[str, Any]) -> None:
    from safetensors.torch import save

    # Copies, since safetensors refuses tensors that share memory.
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    header = {"format": kind, "version": VERSIONS[kind], "checksum": _checksum_by_name(plain), **info}
    replace_file(path, save(plain, {"torchmica": json.dumps(header)}))


def replace_file(path: Path, content: bytes) -> None:
    """Write beside the file and rename, so that a crash or a full disk leaves the old one whole."""
    path = path.resolve()
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        path.write_bytes(content)
        return
    draft = path.with_name(path.name + ".partial")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def read_file(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors, on the CPU, and the metadata."""
    from safetensors import SafetensorError
    from safetensors.torch import load

    content = path.read_bytes()
    try:
        tensors = load(content)
        length = int.from_bytes(content[:8], "little")
        info = json.loads(json.loads(content[8 : 8 + length])["__metadata__"]["torchmica"])
        found, version, expected = info.pop("format"), int(info["version"]), info.pop("checksum", None)
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a torchmica {kind}, or is truncated or damaged ({error})") from error
    if found != kind:
        raise ValueError(f"{path} is a torchmica {found}, not a {kind}")
    if version > VERSIONS[kind]:
        raise ValueError(
            f"{path} has the newer format version {version}, and this torchmica reads "
            f"up to {VERSIONS[kind]}; upgrade torchmica"
        )
    if _checksum_by_name(tensors) != expected:
        raise ValueError(f"{path} is damaged: its contents do not match their checksum")
    return tensors, info


def checksum(tensors: Iterable[Tensor]) -> int:
    total = 0
    for tensor in tensors:
        total = zlib.crc32(tensor.detach().cpu().contiguous().numpy().tobytes(), total)
    return total


def _checksum_by_name(tensors: dict[str, Tensor]) -> int:
    return checksum(tensors[name] for name in sorted(tensors))
