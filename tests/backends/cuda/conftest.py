import importlib
import os
import shutil
import sys

import pytest

from mvee_gpu.backends.cuda import gpu as gpu_module
from tests.backends.cuda import stand_in


def missing(reason):
    """Skip, except in CI, where a kernel test that cannot run is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def real_cupy():
    try:
        return importlib.import_module("cupy")
    except ImportError:
        missing("CuPy is not installed: pip install '.[nvrtc]'")


@pytest.fixture
def forget_gpus(monkeypatch):
    for name, fresh in (("_found", {}), ("_broken", {}), ("_warned", set())):
        monkeypatch.setattr(gpu_module, name, fresh)


@pytest.fixture
def machine(monkeypatch, forget_gpus):
    """Put the stand-in in CuPy's place, and give its settings and counters."""
    if not shutil.which("g++") or sys.platform != "linux":
        missing("the emulator needs g++ on Linux")
    monkeypatch.setitem(sys.modules, "cupy", stand_in.module())
    monkeypatch.setattr(gpu_module, "has_context", stand_in.machine.contexts.__contains__)
    return stand_in.machine


@pytest.fixture
def gpu(request):
    """The emulated GPU, or with --gpu the real one."""
    if not request.config.getoption("--gpu"):
        request.getfixturevalue("machine")
    return gpu_module.require_gpu(None)


@pytest.fixture
def hardware(request):
    """A real GPU, for what the stand-in cannot show."""
    if not request.config.getoption("--gpu"):
        pytest.skip("needs a real GPU: run make test-gpu")
    return gpu_module.require_gpu(None)


@pytest.fixture
def second_gpu(gpu):
    if gpu.cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs a second GPU")
    with gpu.cupy.cuda.Device(0):  # so that GPU 0 is in use, and stays the current one
        return gpu_module.require_gpu(1)
