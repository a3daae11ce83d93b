"""How much memory a solve may take, and the refusal when it needs more."""

import functools
import os
import sys
from pathlib import Path

import torch

if sys.platform != "win32":
    import resource

SHARE_OF_DEVICE = 0.5  # the rest is left to the user's own work
SURELY_FITS = 2e7  # bytes, for which the system is not asked, as that takes a tenth of a small solve
ASSUMED_BYTES = 8e9  # where the system does not tell
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def allowed_memory(device: torch.device) -> float:
    """A share of the device's total, which unlike its free memory is the same when a solve resumes."""
    if device.type == "cuda":
        return SHARE_OF_DEVICE * torch.cuda.get_device_properties(device).total_memory
    if sys.platform == "win32":
        return SHARE_OF_DEVICE * ASSUMED_BYTES
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    texts = [Path(name).read_text().strip() for name in CGROUP_LIMITS if os.access(name, os.R_OK)]
    return SHARE_OF_DEVICE * min(limit for limit in [*limits, *map(int, filter(str.isdigit, texts))] if limit > 0)


def require_memory(need: float, limit: float, subject: str, advice: str) -> None:
    if need > limit:
        raise MemoryError(f"{subject} about {_amount(need)} of memory, but the limit is {_amount(limit)}; {advice}")


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.2g} MB"
