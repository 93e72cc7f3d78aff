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
    return stand_in.machine


@pytest.fixture
def gpu(request):
    """The emulated GPU, or with --gpu the real one."""
    if not request.config.getoption("--gpu"):
        request.getfixturevalue("machine")
    return gpu_module.require_gpu(None)
