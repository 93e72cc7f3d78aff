"""Choosing the workers, and the cloud, for points that are read a block at a time."""

from mvee_gpu.backends.cloud import Cloud
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.stream import dask
from mvee_gpu.backends.stream.local import LocalWorkers
from mvee_gpu.backends.stream.parted import PartedCloud
from mvee_gpu.backends.stream.sequential import SequentialCloud
from mvee_gpu.inputs.dask_arrays import DaskArray
from mvee_gpu.inputs.real_arrays import check_shape
from mvee_gpu.inputs.streams import Source


def open_stream(points: DaskArray | Source, placement: Placement, nan_policy: str) -> Cloud:
    if isinstance(points, DaskArray):
        return PartedCloud(*dask.open_array(points.values, points.labels), placement, nan_policy)
    if not points.parts:
        raise ValueError("there are no points: the input is empty")
    if points.dimension is not None:
        check_shape((points.rows, points.dimension))
    if points.scheduler is not None:
        remote = dask.DaskWorkers(points.parts, points.scheduler)
        return PartedCloud(points, remote, placement, nan_policy)
    as_caller = placement.for_threads()
    local = LocalWorkers(points.parts, as_caller, concurrent=points.concurrent)
    kind = SequentialCloud if len(points.parts) == 1 else PartedCloud
    return kind(points, local, placement, nan_policy)
