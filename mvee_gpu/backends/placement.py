"""Where the work on one array runs: on its GPU, on another, or on the host."""

import sys
from typing import Any, NamedTuple

from mvee_gpu import compiled
from mvee_gpu.backends.cuda.cloud import CudaCloud
from mvee_gpu.backends.cuda.gpu import Gpu, find_gpu
from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import as_rows, check_dtype
from mvee_gpu.runtime.threads import thread_count

IMPORT_SECONDS, COMPILE_SECONDS = 0.9, 0.8
"""Importing CuPy, and compiling a fit's kernels, as `python -m bench.gpu_host` measured them.
Opening a context takes a GPU to measure, and is not counted."""


def repays_an_upload(rows: int, dimension: int, itemsize: int, passes: int) -> bool:
    """Estimate whether a GPU would finish some passes over a host array sooner than the host.

    A pass takes as long as its bytes or its d²/2 products, whichever is slower. The upload goes
    through one thread's copy to pinned memory, so one pass over the bytes alone never repays it.
    The GPU's rates are estimates from published figures.
    """
    size, products = rows * dimension * itemsize, rows * dimension**2 / 2
    start = COMPILE_SECONDS + IMPORT_SECONDS * (sys.modules.get("cupy") is None)
    if passes * (size / 2e9 + products / 5e9) < start:  # on the slowest of hosts
        return False
    threads, speed = thread_count(), 1 / 3 if compiled.active() == "numpy" else 1
    host = max(size / min(7e9 * threads, 50e9), products / (18e9 * threads)) / speed
    gpu = max(size / 300e9, products / 2e12)
    return passes * host > start + size / 6e9 + passes * gpu


class Placement(NamedTuple):
    """The caller's choice of back end, which each array or chunk applies where it lives."""

    backend: str = "auto"
    device: int | None = None

    def open(self, array: Array, passes: int) -> HostCloud | CudaCloud:
        """Wrap a whole cloud, which will be read about `passes` times."""
        values, gpu = self._rows(array)
        if array.device is None:
            gpu = self._gpu_for(
                repays_an_upload(len(values), values.shape[1], values.itemsize, passes)
            )
        cloud = CudaCloud(gpu, values) if gpu else HostCloud(values)
        cloud.exact_below = min(cloud.exact_below, array.exact_below)
        return cloud

    def open_chunk(self, array: Array) -> HostCloud | CudaCloud:
        """Wrap a chunk of a stream. Reading is slower than any scan, so "auto" uploads none."""
        values, gpu = self._rows(array)
        gpu = gpu or self._gpu_for(False)
        return CudaCloud(gpu, values) if gpu else HostCloud(values, reserving=False)

    def locate(self, array: Array) -> tuple[Any, Gpu | None]:
        """Return a CuPy view and its GPU if the points are on one that can be used, else NumPy."""
        home = array.device
        if home is None:
            return array.values, None
        if self.device not in (None, home):
            raise ValueError(
                f"the points are on GPU {home}, not {self.device}; move them or omit device"
            )
        gpu = None if self.backend == "numpy" else find_gpu(home, required=self.backend == "cuda")
        if gpu is None:
            return array.on_host(), None
        values = gpu.view(array.values)
        check_dtype(values.dtype, "points")
        return values, gpu

    def _rows(self, array: Array) -> tuple[Any, Gpu | None]:
        values, gpu = self.locate(array)
        return values if array.device is None else as_rows(values, "points"), gpu

    def _gpu_for(self, worth_it: bool) -> Gpu | None:
        if self.backend == "cuda" or (self.backend == "auto" and worth_it):
            return find_gpu(self.device, required=self.backend == "cuda")
        return None
