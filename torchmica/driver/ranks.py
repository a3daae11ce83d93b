"""Sharing a solve among the processes that `torchrun` started."""

import atexit
import contextlib
import datetime
import functools
import gc
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

Item = TypeVar("Item")

PATIENCE = datetime.timedelta(days=30)  # a rank may finish days before another; a dead one closes its connection


@dataclass
class Ranks:
    rank: int = 0
    size: int = 1
    group: Any = None
    has_ended: bool = False  # no other rank will gather again

    def gather(self, item: Item) -> list[Item]:
        """Every rank's item, on every rank. It is called before and after the cycles, never in them."""
        if self.size == 1:
            return [item]
        letters = self._exchange(item, "")
        for rank, (_, failure) in enumerate(letters):
            if failure:
                raise RuntimeError(f"rank {rank} of {self.size} failed: {failure}")
        self.has_ended = False
        return [found for found, _ in letters]

    @contextlib.contextmanager
    def sharing_failures(self) -> Iterator[None]:
        """An error in the block is raised by the others' next `gather`, so that none waits for this rank."""
        try:
            yield
        except Exception as error:
            if self.size > 1 and not self.has_ended:
                with contextlib.suppress(RuntimeError):
                    self._exchange(None, repr(error))
            raise

    def _exchange(self, item: Any, failure: str) -> list[tuple[Any, str]]:
        letters: list[Any] = [None] * self.size
        self.has_ended = True
        try:
            dist.all_gather_object(letters, (item, failure), group=self.group)
        except RuntimeError as error:
            raise RuntimeError(
                f"rank {self.rank} of {self.size} lost contact with another rank, which has probably died; "
                "see that rank's output, and pass checkpoint= to resume such a job"
            ) from error
        return letters


def join_ranks() -> Ranks:
    """Use the caller's process group, or start one."""
    launched = "RANK" in os.environ and "WORLD_SIZE" in os.environ
    if not dist.is_available() or not (launched or dist.is_initialized()):
        return Ranks()
    if not dist.is_initialized():
        dist.init_process_group("gloo", timeout=PATIENCE)
        atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    return Ranks(dist.get_rank(), dist.get_world_size(), _own_group(dist.group.WORLD))


@functools.lru_cache(1)
def _own_group(world: Any) -> Any:
    """A process group of our own. The caller's may time out early, and NCCL then kills the process."""
    atexit.register(_close_own_group, world)
    return dist.new_group(backend="gloo", timeout=PATIENCE)


def _close_own_group(world: Any) -> None:
    """Its threads end only once nothing refers to it. One that outlives the interpreter aborts the process."""
    if dist.is_initialized() and dist.group.WORLD is world:
        dist.destroy_process_group(_own_group(world))
    _own_group.cache_clear()
    gc.collect()


def own_device(device: str | torch.device) -> str | torch.device:
    """Each rank on a machine takes its own GPU, unless one is named."""
    if device in ("auto", "cuda") and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
        torch.cuda.set_device(device)
    return device


def current_ranks() -> Ranks:
    started = dist.is_available() and dist.is_initialized()
    return Ranks(dist.get_rank(), dist.get_world_size()) if started else Ranks()
