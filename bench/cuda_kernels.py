"""Compile the core for CUDA, and print what each kernel takes: python bench/cuda_kernels.py [ARCHITECTURE ...]."""

import re
import time
from concurrent.futures import ProcessPoolExecutor

import cyclopts
from common import report

from torchmica.core.nvrtc import compile_for

ARCHITECTURES = ("sm_80", "sm_90", "sm_120")
FIGURES = {
    "registers": r"Used (\d+) registers",
    "stack bytes": r"(\d+) bytes stack frame",
    "spill stores": r"(\d+) bytes spill stores",
    "spill loads": r"(\d+) bytes spill loads",
}


def figures(log: str) -> list[str]:
    """Summed over a kernel and the functions that it calls."""
    return [str(sum(map(int, re.findall(pattern, log)))) for pattern in FIGURES.values()]


def kernels(architecture: str) -> list[list[str]]:
    start = time.monotonic()
    log = compile_for(architecture, "--ptxas-options=--verbose").log
    seconds, parts = f"{time.monotonic() - start:.0f}", log.split("Compiling entry function '")[1:]
    assert len(parts) == 2, log
    return [[architecture, part.partition("'")[0], *figures(part), seconds] for part in parts]


def main(*architectures: str) -> None:
    with ProcessPoolExecutor() as pool:
        rows = [row for found in pool.map(kernels, architectures or ARCHITECTURES) for row in found]
    report("The core on CUDA", ["architecture", "kernel", *FIGURES, "seconds for both"], rows, "")


if __name__ == "__main__":
    cyclopts.run(main)
