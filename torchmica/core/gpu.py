"""Loading the core's kernels on a CUDA device, and launching them on torch's tensors and current stream."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .library import Core, pack
from .nvrtc import CudaError, checked, cubin_for

JOB_BYTES = 4096  # the most that a kernel's arguments may take
MOST_BLOCKS = 4096  # more than the largest GPUs hold at once
MOST_SCRATCH = 2**27  # numbers, unless one block needs more


class Gpu:
    def __init__(self, device: torch.device) -> None:
        """Raises `CudaError`, or the bindings' own `RuntimeError` if they cannot find NVRTC or the driver."""
        major, minor = torch.cuda.get_device_capability(device)
        try:
            from cuda.bindings import driver
        except ImportError as error:
            raise CudaError(
                f"NVIDIA's package cuda-bindings is missing ({error}); install it for torch's CUDA"
            ) from error
        cubin = cubin_for(f"sm_{major}{minor}")
        checked(driver.cuInit, 0)
        self.device, self.driver = device, driver
        # torch works in the primary context too, so its addresses and streams are valid here.
        self.context = checked(driver.cuDevicePrimaryCtxRetain, checked(driver.cuDeviceGet, device.index or 0))
        with self._current():
            self.module = checked(driver.cuModuleLoadData, cubin)

    def hold(self, arrays: Mapping[str, Any]) -> dict[str, Any]:
        """With copies on the device in place of the NumPy arrays."""
        return {
            name: torch.from_numpy(value).to(self.device, copy=True) if isinstance(value, np.ndarray) else value
            for name, value in arrays.items()
        }

    def advance(self, core: Core, arguments: Mapping[str, Any]) -> None:
        """Queue what the `core`'s entry of that name would do. The core checks the `arguments`' sizes."""
        job = np.zeros(JOB_BYTES // 8, np.uint64)
        kernel, threads, room = core.call("prepare_job", pack({**arguments, "job": job})).split()
        blocks = max(1, min(len(arguments["rows"]), MOST_BLOCKS, MOST_SCRATCH // int(room)))
        # torch lends freed memory only to later work on the same stream, so no tensor need outlive this call.
        scratch = torch.empty(blocks * int(room), dtype=torch.float64, device=self.device)
        self._launch(kernel, blocks, int(threads), job, scratch)

    def _launch(self, kernel: str, blocks: int, threads: int, job: NDArray[np.uint64], scratch: Tensor) -> None:
        """The driver copies each argument from its address before it returns."""
        driver, second = self.driver, np.array([scratch.data_ptr()], np.uint64)
        addresses = np.array([job.ctypes.data, second.ctypes.data], np.uint64)
        stream = driver.CUstream(torch.cuda.current_stream(self.device).cuda_stream)
        with self._current():
            function = checked(driver.cuModuleGetFunction, self.module, kernel.encode())
            checked(driver.cuLaunchKernel, function, blocks, 1, 1, threads, 1, 1, 0, stream, addresses.ctypes.data, 0)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """The caller's thread may have another device's context, or none."""
        checked(self.driver.cuCtxPushCurrent, self.context)
        try:
            yield
        finally:
            self.driver.cuCtxPopCurrent()


@functools.cache
def open_gpu(device: torch.device) -> Gpu:
    return Gpu(device)
