"""The matrix product of the BLAS that torch has loaded, for the core's dense factorisations."""

import ctypes
import functools

from ..base.system.threads import torch_symbol
from .library import Address


@functools.cache
def matrix_product() -> dict[str, Address]:
    """As newton/dense.h reads it. A function that this torch does not export has the address 0."""
    found = {"gemm": torch_symbol("dgemm_"), "gemm_threads": torch_symbol("MKL_Set_Num_Threads_Local")}
    return {name: Address(ctypes.cast(each, ctypes.c_void_p).value or 0) for name, each in found.items()}
