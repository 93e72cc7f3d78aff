"""Where the work on one array runs: on its GPU, on another, or on the host."""

from typing import Any, NamedTuple

from mvee_gpu.backends.cuda.cuda_cloud import CudaCloud
from mvee_gpu.backends.cuda.gpu import Gpu, find_gpu
from mvee_gpu.backends.host.host_cloud import HostCloud
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import as_rows, check_dtype

WORTH_A_GPU = 250_000_000
"""Host arrays with this many values take NumPy about as long as CUDA takes to start: a second or
two. The figure is an estimate that has not been measured on a GPU."""


class Placement(NamedTuple):
    """The caller's choice of back end, which each array or chunk applies where it lives."""

    backend: str = "auto"
    device: int | None = None

    def open(self, array: Array, passes: int) -> HostCloud | CudaCloud:
        """Wrap a whole cloud, which will be read about `passes` times."""
        values, gpu = self._rows(array)
        if array.device is None:
            gpu = self._gpu_for(values.size * max(1, values.shape[1] // 25) * passes)
        return CudaCloud(gpu, values) if gpu else HostCloud(values)

    def open_chunk(self, array: Array) -> HostCloud | CudaCloud:
        """Wrap a chunk of a stream. Reading is slower than any scan, so "auto" uploads none."""
        values, gpu = self._rows(array)
        gpu = gpu or self._gpu_for(0)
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

    def _gpu_for(self, work: float) -> Gpu | None:
        if self.backend == "cuda" or (self.backend == "auto" and work >= WORTH_A_GPU):
            return find_gpu(self.device, required=self.backend == "cuda")
        return None
