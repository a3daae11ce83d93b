"""Throughput on the user's own device."""

import contextlib
import itertools
import os
import platform
import re
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from ..base.version import VERSION
from ..core.gpu import open_gpu
from ..core.library import CoreUnavailableError, load_core
from ..driver.settings import read_device
from ..methods.base import check_count
from ..methods.mica import Mica
from ..report.tables import Table, number
from ..result import Result
from ..solve import minimize
from ..suites import get_problem
from .paper import successes
from .sample import SUCCESS

COUNTRIES_AN_EMPIRE = 20  # as in the paper
SOLVE_CYCLES = 40  # and one for each variable: ample for the chain, and a limit where float32 cannot meet the target


def machine(device: str = "auto", threads: int = 1) -> dict[str, Any]:
    place, name = read_device(device), platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return {
        "device": str(place),
        "hardware": torch.cuda.get_device_name(place) if place.type == "cuda" else name,
        "cpu": name,
        "core": _core(),
        "cuda": torch.version.cuda,
        "cores": os.cpu_count(),
        "threads": threads,
        "system": platform.system(),
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        "torchmica": VERSION,
    }


def _core() -> str:
    try:
        return load_core().variant
    except CoreUnavailableError as error:
        return str(error)


def timed(*arguments: Any, **settings: Any) -> tuple[Result, float, float | None]:
    """A solve, its seconds, and its peak bytes above those held before, where the system tells them."""
    device = read_device(settings.get("device", "auto"))
    _synchronise(device)
    before = _peak_memory(device, reset=True)
    start = time.perf_counter()
    result = minimize(*arguments, progress=False, **settings)
    _synchronise(device)
    seconds, after = time.perf_counter() - start, _peak_memory(device, reset=False)
    return result, seconds, None if before is None or after is None else after - before


def _synchronise(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def _peak_memory(device: torch.device, reset: bool) -> float | None:
    if device.type == "cuda":
        if reset:
            torch.cuda.reset_peak_memory_stats(device)
        return torch.cuda.max_memory_allocated(device)
    with contextlib.suppress(OSError, IndexError, AttributeError):  # Linux with glibc only
        if reset:
            import ctypes

            ctypes.CDLL("libc.so.6").malloc_trim(0)  # or memory freed earlier would be reused unseen
            Path("/proc/self/clear_refs").write_text("5")
        return 1024.0 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return None


def survey(
    runs: Sequence[int],
    countries: Sequence[int],
    variables: Sequence[int],
    dtypes: Sequence[str],
    modes: Sequence[str],
    cycles: int,
    device: str,
    threads: int,
) -> Iterator[dict[str, Any]]:
    """Moves and evaluations are `mica`'s; solves are the default method's, stopping at the optimum.

    A GPU is followed by the CPU, to compare it with.
    """
    check_count(cycles, "cycles", 1)
    places = dict.fromkeys([str(read_device(device)), "cpu"])
    for place, size, n, dtype, mode in itertools.product(places, countries, variables, dtypes, modes):
        if (place[:3], dtype) == ("mps", "float64"):
            continue
        problem = get_problem("hanging_chain", n=n)
        common: dict[str, Any] = {"seed": 0, "dtype": dtype, "device": place, "threads": threads}
        common["compile"], target = mode == "compiled", (problem.optimum or 0.0) + SUCCESS
        mica = common | {"method": Mica(countries=size, empires=max(1, size // COUNTRIES_AN_EMPIRE))}
        with empty_compiler_caches():
            cold = cached = None
            if mode == "compiled":
                cold, cached = (0.0 if place == "cpu" else compile_seconds(problem, **mica) for _ in range(2))
            alone = _cycle_seconds(problem, cycles, runs=1, **mica)[0]
            timed(problem, runs=2, max_cycles=1, **common)
            for count in runs:
                seconds, evaluations, peak = _cycle_seconds(problem, cycles, runs=count, **mica)
                solved, solve_seconds, _ = timed(
                    problem, runs=count, target=target, max_cycles=SOLVE_CYCLES + n, **common
                )
                yield {
                    "device": place,
                    "runs": count,
                    "countries": size,
                    "variables": n,
                    "dtype": dtype,
                    "mode": mode,
                    "engine": solved.info["engine"],
                    "countries_per_second": count * size / seconds,
                    "evaluations_per_second": evaluations / seconds,
                    "solves_per_second": int(successes(problem, solved).sum()) / solve_seconds,
                    "peak_bytes": peak,
                    "batch_gain": count * alone / seconds,
                    "compile_cold_seconds": cold,
                    "compile_cached_seconds": cached,
                }


def _cycle_seconds(problem: Any, cycles: int, **settings: Any) -> tuple[float, float, float | None]:
    """Seconds and evaluations in one warm cycle, with the start spread over them, and the peak memory."""
    timed(problem, max_cycles=1, **settings)
    result, seconds, peak = timed(problem, max_cycles=cycles, **settings)
    return seconds / cycles, (result.nfev + problem.n * result.njev) / cycles, peak


def compile_seconds(problem: Any, **settings: Any) -> float:
    """What a new process would spend on compiling, with the caches on disk as they are."""
    torch.compiler.reset()
    open_gpu.cache_clear()
    first, second = (timed(problem, runs=2, max_cycles=1, **settings)[1] for _ in range(2))
    return first - second


@contextlib.contextmanager
def empty_compiler_caches() -> Iterator[None]:
    """Use empty caches, so that the first compilation is really cold. The user's own are left alone."""
    before = {name: os.environ.get(name) for name in ("TORCHINDUCTOR_CACHE_DIR", "XDG_CACHE_HOME")}
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(dict.fromkeys(before, folder))
        try:
            yield
        finally:
            for name, value in before.items():
                os.environ.pop(name)
                os.environ.update({} if value is None else {name: value})


def throughput_table(rows: list[dict[str, Any]], host: dict[str, Any]) -> Table:
    cells = [
        [
            *[str(row[name]) for name in ("device", "engine", "runs", "countries", "variables", "dtype", "mode")],
            *[f"{row[name + '_per_second']:,.0f}" for name in ("countries", "evaluations", "solves")],
            number(row["peak_bytes"] and row["peak_bytes"] / 1e6, ",.0f"),
            f"{row['batch_gain']:.1f}x",
            *[number(row[f"compile_{name}_seconds"], ".1f") for name in ("cold", "cached")],
        ]
        for row in rows
    ]
    header = [
        "device",
        "engine",
        "runs",
        "countries",
        "n",
        "dtype",
        "mode",
        "countries/s",
        "evaluations/s",
        "solves/s",
        "peak MB",
    ]
    header += ["gain over one by one", "compile cold s", "cached s"]
    return Table("Throughput", header, cells, ", ".join(f"{name} {value}" for name, value in host.items()))
