"""Where the work on one array runs: on its GPU, on another, or in NumPy."""

from typing import Any

from mvee_gpu import checks
from mvee_gpu.backends import foreign
from mvee_gpu.backends.cuda.gpu import Gpu, find_gpu

WORTH_A_GPU = 250_000_000
"""Host arrays with this many values take NumPy about as long as CUDA takes to start: a second or
two. The figure is an estimate that has not been measured on a GPU."""


def gpu_for(work: float, backend: str, device: int | None) -> Gpu | None:
    """Return the GPU for that many values of host data, or None for NumPy."""
    if backend == "cuda" or (backend == "auto" and work >= WORTH_A_GPU):
        return find_gpu(device, required=backend == "cuda")
    return None


def locate(points: Any, backend: str = "auto", device: int | None = None) -> tuple[Any, Gpu | None]:
    """Return a CuPy view and its GPU if the points are on one that can be used, else NumPy."""
    home = foreign.cuda_device(points)
    if home is not None and device not in (None, home):
        raise ValueError(f"the points are on GPU {home}, not {device}; move them or omit device")
    gpu = None
    if home is not None and backend != "numpy":
        gpu = find_gpu(home, required=backend == "cuda")
    if gpu is None:
        return checks.real_array(foreign.to_host(points), "points"), None
    array = gpu.view(foreign.detached(points))
    checks.check_dtype(array.dtype, "points")
    return array, gpu
