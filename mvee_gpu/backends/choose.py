"""Choosing the back end for what the caller passed."""

from typing import Any

from mvee_gpu import checks
from mvee_gpu.backends import foreign
from mvee_gpu.backends.cuda import query as cuda_query
from mvee_gpu.backends.cuda.cloud import CudaCloud
from mvee_gpu.backends.cuda.gpu import Gpu, find_gpu
from mvee_gpu.backends.host import query
from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.backends.protocol import Cloud
from mvee_gpu.geometry.frame import Frame

WORTH_A_GPU = 250_000_000
"""Host arrays with this many values take NumPy about as long as CUDA takes to start: a second or
two. The figure is an estimate that has not been measured on a GPU."""


def open_cloud(points: Any, backend: str, device: int | None, *, passes: int = 1) -> Cloud:
    """Check `points` and wrap them, without copying an array. `passes` is the expected work."""
    array, gpu = locate(points, backend, device)
    checks.check_shape(array.shape)
    if gpu is None and foreign.cuda_device(points) is None:
        gpu = gpu_for(array.size * max(1, array.shape[1] // 25) * passes, backend, device)
    return CudaCloud(gpu, array) if gpu else HostCloud(array)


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


def measure(frame: Frame, points: Any, *, as_mask: bool) -> Any:
    """Return distances, or whether they are at most 1, for points (..., d) of any library."""
    array, gpu = locate(points)
    dimension = len(frame.center)
    if array.shape[-1:] != (dimension,):
        raise ValueError(
            f"the ellipsoid is {dimension}-D, so points must have shape ({dimension},) or "
            f"(n, {dimension}), not {array.shape}"
        )
    if gpu is None:
        values = query.measure(frame, array.reshape(-1, dimension), as_mask=as_mask)
        return foreign.like(points, values.reshape(array.shape[:-1]))
    with gpu.active():
        values = cuda_query.measure(gpu, frame, array.reshape(-1, dimension), as_mask=as_mask)
        return foreign.like(points, values.reshape(array.shape[:-1]))
