"""Splitting a solve into batches that fit in memory."""

import itertools

import torch

from ..base.system.memory import SURELY_FITS, allowed_memory, require_memory
from ..model.task import Task
from ..operators.archive import SLOTS
from .settings import Settings

CPU_BATCH = 1.5e9  # bytes; on a CPU a larger batch is no faster, so this leaves the rest of the machine alone
USUAL_RECORDS = 200  # in a history of 2,000 cycles
COPIES = 2  # of the results that exist while the pieces are joined
WIDEST_NUMBER = 8  # bytes; the searches use float64 in any solve


def batch_size(settings: Settings, task: Task, total: int, device: torch.device) -> int:
    """How many of the `total` runs to hold at once; refuses what cannot fit.

    The histories of a solve with `max_time` are not counted, as so many runs would get few cycles.
    """
    method, max_memory = settings.method, settings.max_memory
    each = method.footprint(task) * WIDEST_NUMBER
    results = COPIES * result_bytes(task, total, 1 if settings.max_time else USUAL_RECORDS)
    allowed = SURELY_FITS if total * each + results < SURELY_FITS else allowed_memory(device)
    budget = max_memory or allowed
    require_memory(
        each,
        budget,
        f"one run of {method.name} on {task.n:,} variables and {task.model.rows - 1:,} constraints needs",
        "lower the countries, variables or constraints, or raise max_memory",
    )
    require_memory(
        results,
        max(budget, allowed),
        f"the results of {total:,} runs need",
        "lower runs or the number of instances in params",
    )
    if max_memory is None and device.type == "cpu":
        budget = min(budget, CPU_BATCH)
    return max(1, int(budget // each))


def result_bytes(task: Task, runs: int, records: int) -> int:
    """A point has x and three grades. Each run has an archive, a checked answer and a history."""
    return runs * task.low.element_size() * ((SLOTS + 3) * (task.n + 3) + task.model.rows + 3 * records)


def split(span: range, parts: int) -> list[range]:
    """Consecutive parts whose sizes differ by at most 1; the first are the larger."""
    size, extra = divmod(len(span), parts)
    edges = [span.start + part * size + min(part, extra) for part in range(parts + 1)]
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]
