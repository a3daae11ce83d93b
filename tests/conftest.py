import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchmica.core import library

settings.register_profile(
    "quick", max_examples=20, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

# Tests run side by side, and threads that wait on each other would slow them all.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--core", help="a library to use in place of the installed core, such as a sanitised one")
    parser.addoption("--emulator", help="the folder with the stand-in for CUDA's driver, and with a core of one lane")


def pytest_configure(config):
    if path := config.getoption("core"):
        core = library.Core(Path(path).resolve(), "given")
        library.open_core = lambda *_: core


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    if item.get_closest_marker("mps") and not torch.backends.mps.is_available():
        pytest.skip("no MPS device")
