import gc
import importlib
import os
import sys
from collections import Counter

import pytest

from mvee_gpu.backends.cuda import gpu as gpu_module
from mvee_gpu.runtime.sizes import SIZES
from tests import softgpu
from tests.softgpu.arguments import checking_module

_MODULE_BYTES = 256 << 20
"""On a real GPU, the kernels that a test loads may take this much for good."""

_SHARES_THE_GPU = "PYTEST_XDIST_WORKER" in os.environ
"""The free memory of a real GPU then tells nothing about this process."""


def pytest_itemcollected(item):
    if "cupy" in item.fixturenames and "machine" not in item.fixturenames:
        item.add_marker("gpu")


def missing(reason):
    """Skip, except in CI, where a kernel test that cannot run is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def real_cupy():
    try:
        return importlib.import_module("cupy")
    except ImportError:
        missing("CuPy is not installed: pip install '.[nvrtc]'")


def held_bytes(cupy, machine):
    """Return what is in use in the default pool, and on the devices once that is emptied."""
    pool = cupy.get_default_memory_pool()
    if not machine:
        pool.free_all_blocks()
        free, total = cupy.cuda.runtime.memGetInfo()
        return pool.used_bytes(), 0 if _SHARES_THE_GPU else total - free
    for number in (1, 0):
        with cupy.cuda.Device(number):
            pool.free_all_blocks()
    return pool.used_bytes(), machine.memory.used(0) + machine.memory.used(1)


@pytest.fixture
def forget_gpus(monkeypatch):
    for name, fresh in (("_found", {}), ("_broken", {}), ("_warned", set())):
        monkeypatch.setattr(gpu_module, name, fresh)


@pytest.fixture
def cupy(request, monkeypatch):
    """The real CuPy, on the soft GPU or with --gpu on a real one. A test may leak nothing."""
    machine = None
    if not request.config.getoption("--gpu"):
        if not softgpu.is_possible():
            missing("the soft GPU needs Linux, g++ and CuPy: pip install '.[nvrtc]'")
        machine = softgpu.install()
        monkeypatch.setattr(gpu_module, "has_context", machine.contexts.__contains__)
        machine.devices = 2
    module = real_cupy()
    monkeypatch.setattr(module, "RawModule", checking_module(module, machine))
    before = held_bytes(module, machine)
    yield module
    if machine:
        machine.reset()
    if (after := held_bytes(module, machine)) != before:
        gc.collect()  # `pytest.raises` keeps a test's variables in a cycle
        after = held_bytes(module, machine)
    if machine:
        machine.devices = 0
    assert after[0] <= before[0], "an array on the device outlived the test"
    if not machine and {"torch", "jax"} & sys.modules.keys():
        return  # they take much of a real card when they start, and keep it
    assert after[1] <= before[1] + (0 if machine else _MODULE_BYTES), "device memory leaked"


@pytest.fixture
def machine(request, cupy):
    """The soft GPU's settings and counters."""
    if request.config.getoption("--gpu"):
        pytest.skip("it looks inside the soft GPU")
    softgpu.install().counts.clear()
    return softgpu.install()


@pytest.fixture
def downloads(cupy, is_real):
    """Give a function that returns the bytes copied to the host so far. A real GPU counts none."""
    counts = Counter() if is_real else softgpu.install().counts
    counts.clear()
    return lambda: counts["bytes_down"]


@pytest.fixture
def dask():
    pytest.importorskip("dask.array")
    return importlib.import_module("dask")


@pytest.fixture
def gpu(cupy):
    return gpu_module.require_gpu(None)


@pytest.fixture
def screening(monkeypatch):
    """Screen in float32, as the scans of large clouds do."""
    monkeypatch.setattr(SIZES, "screened_products", 0)


@pytest.fixture
def is_real(request):
    """Whether the GPU is real, and so can take large inputs."""
    return request.config.getoption("--gpu")


@pytest.fixture
def hardware(is_real, gpu):
    """A real GPU, for what the soft one cannot show."""
    if not is_real:
        pytest.skip("needs a real GPU: run make test-gpu")
    return gpu


@pytest.fixture
def second_gpu(gpu):
    if gpu.cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs a second GPU")
    with gpu.cupy.cuda.Device(0):  # so that GPU 0 is in use, and stays the current one
        return gpu_module.require_gpu(1)
