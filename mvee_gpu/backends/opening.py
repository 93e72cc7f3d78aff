"""Handing an admitted input to the cloud that serves its kind."""

from mvee_gpu.backends.cloud import ArrayCloud, Cloud
from mvee_gpu.backends.cuda.workspace import returns_device_memory
from mvee_gpu.backends.placement import Placement
from mvee_gpu.inputs.door import Input
from mvee_gpu.inputs.in_memory import Array

__all__ = ["open_cloud", "returns_device_memory"]


def open_cloud(points: Input, placement: Placement, nan_policy: str, passes: int = 1) -> Cloud:
    """Wrap the points, without copying an array. `passes` is the expected work.

    Call it from a function that `returns_device_memory`.
    """
    if isinstance(points, Array):
        return ArrayCloud(placement.open(points, passes), nan_policy)
    from mvee_gpu.backends.stream.opening import open_stream  # not for a small fit to wait for

    return open_stream(points, placement, nan_policy)
