"""Replaying the tensor engine's stages as CUDA graphs, which saves launching each of their kernels from Python."""

import collections
import contextlib
import threading
import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import torch

from ...base.names import first_line
from ...base.records import apply, flatten
from ...model.task import Task
from .graphs import Update

REHEARSAL = 12  # the use of a stage, at one shape, before it is captured; the first eras are shorter than that
WAITS = "called a synchronizing CUDA operation"  # as torch's warning begins
PROTOTYPE = "Synchronization debug mode is a prototype"


class CaptureError(RuntimeError):
    """The stage has been run, and gave the `state`, but it cannot be replayed."""

    def __init__(self, cause: str, state: Any) -> None:
        super().__init__(cause)
        self.state = state


class Graphs:
    """Of one batch. They are kept by shape, since eras come back."""

    def __init__(self, task: Task) -> None:
        self.task, self.device = task, task.low.device
        self.uses: collections.Counter[Hashable] = collections.Counter()
        self.replays: dict[Hashable, tuple[torch.cuda.CUDAGraph, Any, Any]] = {}
        # Graphs may share their memory, as each replay's outputs are copied at once.
        self.stream, self.pool = torch.cuda.Stream(self.device), torch.cuda.graph_pool_handle()

    def run(self, name: Hashable, update: Update, state: Any) -> Any:
        """No pass through `update` is spent on warming up. Raises `CaptureError`."""
        key = (name, *(tensor.shape for tensor in flatten(state).values()))
        self.uses[key] += 1
        if self.uses[key] < REHEARSAL:
            return update(state, self.task)
        if self.uses[key] == REHEARSAL:
            return self._rehearse(update, state)
        if key not in self.replays:
            self.replays[key] = self._capture(update, state)
        graph, inputs, outputs = self.replays[key]
        apply(torch.Tensor.copy_, inputs, state)
        graph.replay()
        return apply(torch.clone, outputs)

    def _rehearse(self, update: Update, state: Any) -> Any:
        """On the stream of the capture, so that the libraries allocate for it. A wait would ruin the capture."""
        if sum(not thread.daemon for thread in threading.enumerate()) > 1:
            with self._aside():  # other threads would notice the checks below, so the capture itself must show a wait
                return update(state, self.task)
        mode = torch.cuda.get_sync_debug_mode()
        with warnings.catch_warnings(record=True) as caught, self._aside():
            warnings.filterwarnings("ignore", PROTOTYPE)
            warnings.filterwarnings("always", WAITS)
            torch.cuda.set_sync_debug_mode("warn")
            try:
                state = update(state, self.task)
            finally:
                torch.cuda.set_sync_debug_mode(mode)
        for warning in caught:
            if str(warning.message).startswith(WAITS):
                raise CaptureError(f"line {warning.lineno} of {warning.filename} waits for the GPU", state)
            warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)
        return state

    def _capture(self, update: Update, state: Any) -> tuple[torch.cuda.CUDAGraph, Any, Any]:
        """Not by `torch.cuda.graph`, which waits, empties the caches, and after a failure keeps its stream current."""
        graph, inputs = torch.cuda.CUDAGraph(), apply(torch.clone, state)
        try:
            with self._aside():
                graph.capture_begin(self.pool, capture_error_mode="thread_local")
                try:
                    return graph, inputs, update(inputs, self.task)
                finally:
                    graph.capture_end()
        except RuntimeError as error:
            cause = first_line(error.__context__ or error)
        raise CaptureError(cause, update(state, self.task))

    @contextlib.contextmanager
    def _aside(self) -> Iterator[None]:
        """Each stream waits for the other, so memory may pass between them."""
        current = torch.cuda.current_stream(self.device)
        self.stream.wait_stream(current)
        try:
            with torch.cuda.stream(self.stream):
                yield
        finally:
            current.wait_stream(self.stream)
