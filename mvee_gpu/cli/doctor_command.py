"""`mvee-gpu doctor`: what is installed, and whether the kernels work on this machine's GPUs."""

import platform
from argparse import Namespace
from typing import Any

import numpy as np

from mvee_gpu import __version__, compiled
from mvee_gpu.backends import placement
from mvee_gpu.backends.cuda import selftest
from mvee_gpu.backends.cuda.gpu import NoGpuError, import_cupy, require_gpu
from mvee_gpu.cli.arguments import Exit
from mvee_gpu.inputs import checks
from mvee_gpu.runtime.threads import thread_count

CASES = [
    (5000, 3, np.float64),
    (5000, 3, np.float32),
    (1300, 10, np.float64),
    (300, 33, np.float64),
]
BANDWIDTH_BYTES = 1 << 30


def run(arguments: Namespace) -> int:
    """Having no GPU is no fault. One that is there and does not work is."""
    if arguments.device is not None:
        checks.check_count(arguments.device, "--device", 0)
    _show("mvee-gpu", f"{__version__}, Python {platform.python_version()}")
    _show("NumPy", f"{np.__version__}, {thread_count()} threads")
    _show("kernels", _kernels())
    try:
        cupy, count = import_cupy()
    except NoGpuError as error:
        _show("CuPy", error.cupy_version or "not installed")
        _show("driver", "not found" if error.cupy_version else "not checked, since that takes CuPy")
        _show("devices", f"none: {error}")
        _show("auto", "numpy")
        return Exit.SUCCESS if arguments.device is None else Exit.FAILURE
    runtime = cupy.cuda.runtime
    _show("CuPy", f"{cupy.__version__}, CUDA runtime {_version(runtime.runtimeGetVersion())}")
    _show("driver", f"CUDA {_version(runtime.driverGetVersion())}")
    _show("devices", str(count))
    numbers = range(count) if arguments.device is None else [arguments.device]
    sound = [_examine(runtime, number) for number in numbers]
    large = (
        f"cuda for arrays on a GPU or of {placement.WORTH_A_GPU:,} values or more; otherwise numpy"
    )
    try:
        require_gpu(arguments.device)
        _show("auto", large)
    except RuntimeError:
        _show("auto", "numpy")
    return Exit.SUCCESS if all(sound) else Exit.FAILURE


def _kernels() -> str:
    if compiled.available() == ("numpy",):
        return f"{compiled.active()}, the slow ones; for compiled ones, {compiled.HOW_TO_BUILD}"
    return f"{compiled.active()} (MVEE_GPU_KERNELS picks from {', '.join(compiled.available())})"


def _examine(runtime: Any, number: int) -> bool:
    try:
        gpu = require_gpu(number)
        device = runtime.getDeviceProperties(number)
        size, architecture = device["totalGlobalMem"] / 1e9, f"{device['major']}{device['minor']}"
        _show(f"GPU {number}", f"{device['name'].decode()}, sm_{architecture}, {size:.1f} GB")
        faults = [
            f"{name} (d = {d}, {dtype.__name__})"
            for n, d, dtype in CASES
            for name in selftest.disagreements(gpu, *selftest.exact_case(n, d, dtype, missing=True))
        ]
        if faults:
            _show("  kernels", f"WRONG: {', '.join(faults)}; use --backend numpy")
            return False
        _show("  kernels", "all agree with NumPy")
        for d in (3, 10):
            scan, copy = selftest.bandwidth(gpu, d, size=BANDWIDTH_BYTES)
            rates = f"{scan / 1e9:.3g} GB/s, {scan / copy:.0%} of a copy's {copy / 1e9:.3g} GB/s"
            _show("  scan", f"d = {d}: {rates}")
    except (RuntimeError, MemoryError) as error:
        _show(f"GPU {number}", f"unusable: {error}")
        return False
    return True


def _version(number: int) -> str:
    return f"{number // 1000}.{number % 1000 // 10}"


def _show(name: str, text: str) -> None:
    print(f"{name:<11}{text}", flush=True)
