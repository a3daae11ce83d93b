"""The core on CUDA. The state stays on the GPU; the log goes there and back with each launch of many cycles."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...base.records import flatten
from ...core.gpu import Gpu
from ...core.nvrtc import CudaError
from ...core.recording import Recording
from ...core.state import Arrays
from ...methods.base import Method
from ...model.task import Task
from ..cycles import CyclePlanner, Group
from ..engine import Batch, Cycle, Piece
from ..runs.standings import CycleLimits
from .core import CoreBatch, CoreEngine, CoreRunner

TRIAL_RUNS, TRIAL_CYCLES = 8, 3  # of the comparison with the CPU
COMPARED = ("countries.x", "countries.f", "archive.x", "searches.x")
AGREEMENT = {torch.float64: 1e-4, torch.float32: 1e-2}  # of a field's largest number; a line search magnifies rounding


class CudaEngine(CoreEngine):
    def __init__(self, gpu: Gpu, recording: Recording, task: Task) -> None:
        """Raises `TooLongError`."""
        super().__init__(recording.core, recording, threads=1)
        self.gpu, self.device = gpu, gpu.device
        values = recording.program(with_slopes=False)
        slopes = recording.program(with_slopes=True) if task.model.gradient == "autograd" else values
        programs = {
            "gpu.values": values.steps,
            "gpu.slopes": slopes.steps,
            "gpu.slots": max(values.slots, slopes.slots),
        }
        self.programs = gpu.hold(programs)

    def runner_type(self) -> type[CoreRunner]:
        return CudaRunner

    def compare_with_cpu(self, method: Method, task: Task) -> None:
        """Both start a few runs, and take some cycles from the same states. Raises `CudaError` if they disagree."""
        task = task.of_runs(np.arange(TRIAL_RUNS) % len(task.low))
        piece = Piece(method, task, torch.arange(TRIAL_RUNS), seed=0, limits=CycleLimits(-math.inf, own_rule=False))
        runner, planner = self.open(piece), CyclePlanner(piece, math.inf, one_by_one=True)
        on_cpu = CoreEngine(self.core, self.recording, threads=1).open(piece).start()
        _compare(runner.start(), on_cpu, "at the start")
        for cycle in range(TRIAL_CYCLES):
            cycles = planner.next_cycles(Group(on_cpu, course=0, cycle=cycle, spent=0))
            on_gpu = runner.resume(on_cpu.rows, on_cpu.state())
            for batch in (on_gpu, on_cpu):
                batch.advance(cycles)
            _compare(on_gpu, on_cpu, f"after cycle {cycle + 1}")


def _compare(on_gpu: Batch, on_cpu: Batch, when: str) -> None:
    """Rounding may break a tie in one run or two, but a fault shows in most."""
    found, expected = flatten(on_gpu.state()), flatten(on_cpu.state())
    for name in filter(expected.__contains__, COMPARED):
        ours, theirs = (fields[name][:, :1] if name == "archive.x" else fields[name] for fields in (found, expected))
        ours, theirs = ours.flatten(1), theirs.flatten(1)
        slack = AGREEMENT[theirs.dtype] * theirs.nan_to_num(0.0, 0.0, 0.0).abs().amax(1, keepdim=True)
        wrong = TRIAL_RUNS - int(np.isclose(ours.numpy(), theirs.numpy(), rtol=0, atol=slack.numpy()).all(1).sum())
        if 2 * wrong > TRIAL_RUNS:
            raise CudaError(f"its {name} differs from the CPU's {when}, in {wrong} of {TRIAL_RUNS} trial runs")


class CudaRunner(CoreRunner):
    engine: CudaEngine
    problem: dict[str, Any] | None = None  # the task and the settings, on the GPU

    def batch(self, rows: NDArray[np.int64], arrays: Arrays) -> CoreBatch:
        return CudaBatch(self, rows, arrays)

    def resume(self, rows: Tensor, state: Any) -> CoreBatch:
        batch = super().resume(rows, state)
        CoreBatch(self, rows.numpy(), batch.arrays).run([])  # the kernels trust indices, so the CPU checks them
        return batch

    def launch(self, arguments: dict[str, Any], history: NDArray[np.float64]) -> None:
        """Copying the log back waits for the GPU."""
        gpu, given = self.engine.gpu, self.arguments.owners
        log = {name: array for name, array in given.items() if name.startswith("standings.")} | {"history": history}
        self.problem = self.problem or gpu.hold({name: given[name] for name in given if name not in log})
        held = gpu.hold(log)
        gpu.advance(
            self.engine.core,
            self.problem | self.engine.programs | held | arguments | {"records": len(history), "callback": 0},
        )
        for array, copy in [(array, held[name].cpu()) for name, array in log.items()]:
            array[:] = copy.numpy()


class CudaBatch(CoreBatch):
    """Its arrays become tensors when they are first used."""

    runner: CudaRunner

    def state(self) -> Any:
        arrays = {name: torch.as_tensor(array).cpu().numpy() for name, array in self.arrays.items()}
        return CoreBatch(self.runner, self._rows, arrays).state()

    def run(self, cycles: list[Cycle], counted: int = 1, **more: Any) -> None:
        records, gpu = [cycle.record for cycle in cycles if cycle.record >= 0], self.runner.engine.gpu
        first, end = (records[0], records[-1] + 1) if records else (0, 0)
        encoded = self._encode([cycle._replace(record=max(cycle.record - first, -1)) for cycle in cycles], counted)
        self.arrays = gpu.hold(self.arrays)
        on_host = encoded | self._counts() | ({"seed": more.pop("seed")} if "seed" in more else {})
        on_gpu = gpu.hold(more | {"rows": self._rows} | {f"gpu.{name}": array for name, array in encoded.items()})
        self.runner.launch(self.arrays | on_host | on_gpu, self.runner.log.history.rows.numpy()[first:end])
