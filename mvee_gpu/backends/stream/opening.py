"""Choosing the workers, and the cloud, for points that are read a block at a time."""

from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.protocol import Cloud
from mvee_gpu.backends.stream import dask
from mvee_gpu.backends.stream.jobs import Workers
from mvee_gpu.backends.stream.local import LocalWorkers
from mvee_gpu.backends.stream.parted import PartedCloud
from mvee_gpu.backends.stream.sequential import SequentialCloud
from mvee_gpu.inputs.dask_arrays import DaskArray
from mvee_gpu.inputs.real_arrays import check_shape
from mvee_gpu.inputs.streams import Source


def open_stream(points: DaskArray | Source, placement: Placement) -> Cloud:
    if isinstance(points, DaskArray):
        return PartedCloud(*dask.open_array(points.values), placement)
    workers = workers_for(points, placement)
    if len(points.parts) == 1 and not workers.remote:
        return SequentialCloud(points.parts[0], placement)
    return PartedCloud(points, workers, placement)


def workers_for(source: Source, placement: Placement) -> Workers:
    if not source.parts:
        raise ValueError("there are no points: the input is empty")
    if source.dimension is not None:
        check_shape((source.rows, source.dimension))
    if source.scheduler is not None:
        return dask.DaskWorkers(source.parts, source.scheduler)
    # CuPy's current device and stream belong to the calling thread.
    return LocalWorkers(source.parts, concurrent=source.concurrent and placement.backend != "cuda")
