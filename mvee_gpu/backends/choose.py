"""Choosing the back end for what the caller passed."""

from typing import Any

from mvee_gpu import checks
from mvee_gpu.backends.host import query
from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.backends.protocol import Cloud
from mvee_gpu.geometry.frame import Frame


def open_cloud(points: Any, backend: str) -> Cloud:
    """Check `points` and wrap them, without copying an array."""
    array = checks.real_array(points, "points")
    checks.check_shape(array.shape)
    return HostCloud(array)


def measure(frame: Frame, points: Any, *, as_mask: bool) -> Any:
    """Return distances, or whether they are at most 1, for points (..., d)."""
    array = checks.real_array(points, "points")
    dimension = len(frame.center)
    if array.shape[-1:] != (dimension,):
        raise ValueError(
            f"the ellipsoid is {dimension}-D, so points must have shape ({dimension},) or "
            f"(n, {dimension}), not {array.shape}"
        )
    values = query.measure(frame, array.reshape(-1, dimension), as_mask=as_mask)
    return values.item() if array.ndim == 1 else values.reshape(array.shape[:-1])
