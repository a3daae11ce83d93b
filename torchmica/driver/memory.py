"""Splitting a solve into batches that fit in memory."""

import functools
import itertools
import os
from pathlib import Path

import torch

from ..base.task import Task
from ..methods.base import Method
from ..operators.archive import SLOTS

# On a CPU a larger batch is no faster, so one this size leaves the rest of the machine alone.
CPU_BATCH = 1.5e9


@functools.cache
def device_memory(device: torch.device) -> float:
    """The device's total, which unlike its free memory is the same when a solve resumes."""
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return 8e9
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.access(name, os.R_OK) and (limit := Path(name).read_text().strip()).isdigit():
            total = min(total, float(limit))
    return total


def batch_size(method: Method, task: Task, total: int, max_memory: float | None) -> int:
    """How many of the `total` runs to hold at once; refuses what cannot fit."""
    budget = max_memory or device_memory(task.low.device) / 2
    n, m, size = task.n, task.functions.rows - 1, task.low.element_size()
    each = method.footprint(task) * 8
    if each > budget:
        raise MemoryError(
            f"one run of {method} on {n:,} variables and {m:,} constraints needs about {_amount(each)} of memory, "
            f"but the limit is {_amount(budget)}; lower the countries, variables or constraints, or raise max_memory"
        )
    # A result holds each run's archive and history, and is copied once as the pieces are joined.
    results = total * 2 * size * ((SLOTS + 3) * (n + 3) + m + 3 * 200)
    if results > max(budget, device_memory(task.low.device) / 2):
        raise MemoryError(
            f"the results of {total:,} runs need about {_amount(results)} of memory, but the limit is "
            f"{_amount(budget)}; lower runs or the number of instances in params"
        )
    if max_memory is None and task.low.device.type == "cpu":
        budget = min(budget, CPU_BATCH)
    return max(1, int(budget // each))


def check_jacobian_fits(task: Task) -> None:
    """The checks before a solve take a few Jacobians."""
    need, limit = 200.0 * task.n * task.functions.rows, device_memory(task.low.device) / 2
    if task.functions.gradient != "none" and need > limit:
        raise MemoryError(
            f"derivatives of {task.functions.rows - 1:,} constraints in {task.n:,} variables need about "
            f"{_amount(need)} of memory, but the limit is {_amount(limit)}; lower the variables or constraints"
        )


def split(span: range, parts: int) -> list[range]:
    """Consecutive parts whose sizes differ by at most 1; the first are the larger."""
    size, extra = divmod(len(span), parts)
    edges = [span.start + part * size + min(part, extra) for part in range(parts + 1)]
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.2g} MB"
