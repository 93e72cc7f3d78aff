"""`mvee-gpu doctor`: what is installed, and whether the kernels work on this machine's GPUs."""

import json
import platform
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy

from mvee_gpu import __version__, compiled
from mvee_gpu.backends.cuda import selftest
from mvee_gpu.backends.cuda.gpu import NoGpuError, import_cupy, require_gpu
from mvee_gpu.backends.cuda.timing import time_scan
from mvee_gpu.cli.arguments import Exit
from mvee_gpu.inputs import checks
from mvee_gpu.runtime.extras import how_to_install
from mvee_gpu.runtime.threads import thread_count

CASES = [
    (5000, 3, np.float64),
    (5000, 3, np.float32),
    (1300, 10, np.float64),
    (300, 33, np.float64),
]
TIMED = [(3, np.float64), (3, np.float32), (10, np.float64)]
BANDWIDTH_BYTES = 1 << 30

_TURING = 75
"""CUDA 13 compiles for nothing older."""

Report: TypeAlias = dict[str, Any]


def run(arguments: Namespace) -> int:
    """Having no GPU is no fault. One that is there and does not work is."""
    if arguments.device is not None:
        checks.check_count(arguments.device, "--device", 0)
    report = _host() | _cuda(arguments.device)
    if arguments.json:
        print(json.dumps(report, indent=2))
    else:
        print("\n".join(f"{name:<11}{text}" for name, text in _lines(report)))
    sound = all(gpu["sound"] for gpu in report["gpus"])
    return Exit.SUCCESS if sound and (report["gpus"] or arguments.device is None) else Exit.FAILURE


def _host() -> Report:
    return {
        "version": __version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "threads": thread_count(),
        "kernels": compiled.active(),
        "available_kernels": list(compiled.available()),
        "kernel_errors": compiled.failures,
    }


def _cuda(device: int | None) -> Report:
    report: Report = dict.fromkeys(("cupy", "cuda_runtime", "cuda_driver", "error"))
    report |= {"devices": 0, "gpus": [], "auto": "numpy"}
    try:
        cupy, count = import_cupy()
    except NoGpuError as error:
        return report | {"cupy": error.cupy_version, "error": str(error)}
    if device is not None and device >= count:
        raise ValueError(f"--device must be below {count}, the number of GPUs, not {device}")
    runtime = cupy.cuda.runtime
    chosen = runtime.getDevice() if device is None else device
    gpus = [_examine(runtime, number) for number in (range(count) if device is None else [device])]
    usable = any(gpu["number"] == chosen and not gpu["error"] for gpu in gpus)
    return report | {
        "cupy": cupy.__version__,
        "cuda_runtime": _version(runtime.runtimeGetVersion()),
        "cuda_driver": _version(runtime.driverGetVersion()),
        "devices": count,
        "gpus": gpus,
        "auto": "cuda" if usable else "numpy",
    }


def _examine(runtime: Any, number: int) -> Report:
    report: Report = {"number": number, "sound": False, "error": None, "wrong": [], "scans": []}
    try:
        device = runtime.getDeviceProperties(number)
        architecture = 10 * device["major"] + device["minor"]
        report |= {"name": device["name"].decode(), "architecture": f"sm_{architecture}"}
        report["memory_bytes"] = device["totalGlobalMem"]
        if architecture < _TURING and runtime.runtimeGetVersion() >= 13_000:
            raise RuntimeError(
                "CUDA 13 dropped Volta and Pascal cards; uninstall cupy-cuda13x, then "
                + how_to_install("cuda12")
            )
        gpu = require_gpu(number)
        report["wrong"] = [
            f"{name} (d = {d}, {dtype.__name__})"
            for n, d, dtype in CASES
            for name in selftest.disagreements(gpu, *selftest.exact_case(n, d, dtype, missing=True))
        ] + [name for name, passes in selftest.CHECKS.items() if not passes(gpu)]
        for d, dtype in () if report["wrong"] else TIMED:
            times = time_scan(gpu, d, dtype, BANDWIDTH_BYTES)
            report["scans"].append(
                {
                    "d": d,
                    "dtype": dtype.__name__,
                    "scan_bytes_per_second": times.scan_rate,
                    "copy_bytes_per_second": times.copy_rate,
                    "selection_seconds": times.selection,
                    "host_seconds": times.host,
                }
            )
    except (RuntimeError, MemoryError) as error:
        return report | {"error": str(error)}
    return report | {"sound": not report["wrong"]}


def _lines(report: Report) -> Iterator[tuple[str, str]]:
    yield "mvee-gpu", f"{report['version']}, Python {report['python']}"
    yield "NumPy", f"{report['numpy']}, {report['threads']} threads"
    kernels, available = report["kernels"], report["available_kernels"]
    if available == ["numpy"]:
        yield "kernels", f"{kernels}, the slow ones; for compiled ones, {compiled.HOW_TO_BUILD}"
    else:
        yield "kernels", f"{kernels} (MVEE_GPU_KERNELS picks from {', '.join(available)})"
    for name, error in report["kernel_errors"].items():
        yield "", f"the {name} set did not load: {error}"
    if report["error"]:
        yield "CuPy", report["cupy"] or "not installed"
        yield "driver", "not found" if report["cupy"] else "not checked, since that takes CuPy"
        yield "devices", f"none: {report['error']}"
        if report["cupy"]:
            yield "", "Volta and Pascal cards need the extra cuda12, whatever the driver"
    else:
        yield "CuPy", f"{report['cupy']}, CUDA runtime {report['cuda_runtime']}"
        yield "driver", f"CUDA {report['cuda_driver']}"
        yield "devices", str(report["devices"])
    for gpu in report["gpus"]:
        yield from _gpu_lines(gpu)
    when = " for arrays on a GPU, and host arrays whose arithmetic repays the copy; otherwise numpy"
    yield "auto", report["auto"] + (when if report["auto"] == "cuda" else "")


def _gpu_lines(gpu: Report) -> Iterator[tuple[str, str]]:
    title = f"GPU {gpu['number']}"
    if "name" in gpu:
        yield title, f"{gpu['name']}, {gpu['architecture']}, {gpu['memory_bytes'] / 1e9:.1f} GB"
    if gpu["error"]:
        yield title, f"unusable: {gpu['error']}"
    elif gpu["wrong"]:
        yield "  kernels", f"WRONG: {', '.join(gpu['wrong'])}; use --backend numpy"
    else:
        yield "  kernels", "all agree with NumPy"
    for each in gpu["scans"]:
        scan, copy = each["scan_bytes_per_second"] / 1e9, each["copy_bytes_per_second"] / 1e9
        rates = f"{scan:.3g} GB/s, {scan / copy:.0%} of a copy's {copy:.3g} GB/s"
        yield "  scan", f"d = {each['d']}, {each['dtype']}: {rates}"
        selection, host = 1e3 * each["selection_seconds"], 1e3 * each["host_seconds"]
        yield "", f"then {selection:.2f} ms to select, and {host:.2f} ms on the host"


def _version(number: int) -> str:
    return f"{number // 1000}.{number % 1000 // 10}"
