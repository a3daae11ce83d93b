"""What the build leaves beside the core's libraries, so that a damaged or stale one is never loaded.

setup.py runs this file by itself, so it imports nothing from the package.
"""

import os
import zlib
from pathlib import Path
from typing import Any

NAME = "built.json"


def library_name(variant: str) -> str:
    return f"kernels-{variant}.{'dll' if os.name == 'nt' else 'so'}"


def source_checksum(core: Path) -> int:
    """Of the C++ below the folder `core`."""
    total = 0
    for top in ("compiler", "cuda", "host", "kernels", "newton", "runtime"):
        for folder, _, names in sorted(os.walk(core / top)):
            for name in sorted(name for name in names if name.endswith((".h", ".cpp", ".cu"))):
                with open(f"{folder}/{name}", "rb", buffering=0) as file:
                    total = zlib.crc32(file.read(), total)
    return total


def describe(core: Path, folder: Path, built: list[str], failures: dict[str, str]) -> dict[str, Any]:
    """The manifest of the variants that were `built` into `folder`."""
    checksums = {variant: zlib.crc32((folder / library_name(variant)).read_bytes()) for variant in built}
    return {"source": source_checksum(core), "libraries": checksums, "failures": failures}
