"""Dask arrays and data frames, recognised without importing Dask."""

from collections.abc import Callable, Sequence
from math import isnan
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.inputs import data_frames, foreign
from mvee_gpu.inputs.column_names import ColumnOrder, Names
from mvee_gpu.inputs.cupy_on_dask import let_cupy_travel
from mvee_gpu.inputs.real_arrays import check_dtype
from mvee_gpu.runtime.array_types import Reals


class DaskArray(NamedTuple):
    values: Any
    """A Dask array whose last axis is one chunk."""
    columns: Names | None
    labels: Sequence[Sequence[Any]] = ()
    """For each column of labels, a delayed chunk for each chunk of `values`."""

    def map_rows(self, function: Callable[[Any], Any], dtype: type, shape: tuple[int, ...]) -> Any:
        """Lazily apply a function from (..., d) to (..., *shape). That has at most one axis."""
        array = self.values
        if shape:
            meta = foreign.empty_like(array._meta, array.ndim, dtype)
            chunks = (*array.chunks[:-1], shape)
            return array.map_blocks(function, dtype=dtype, meta=meta, chunks=chunks)
        meta = foreign.empty_like(
            np.empty(0) if dtype is object else array._meta, array.ndim - 1, dtype
        )
        if array.ndim == 1:
            return array[None].map_blocks(function, drop_axis=1, dtype=dtype, meta=meta)[0]
        return array.map_blocks(function, drop_axis=array.ndim - 1, dtype=dtype, meta=meta)


def is_dask(points: Any) -> bool:
    return type(points).__module__.startswith("dask") and hasattr(points, "__dask_graph__")


def describe(points: Any, order: ColumnOrder) -> DaskArray:
    array, names = points, None
    if hasattr(points, "to_dask_array"):
        names = data_frames.names_of(points._meta)
        array = _from_frame(points, order.positions(names)) if names else points.to_dask_array()
    check_dtype(array.dtype, "points")
    let_cupy_travel()
    if array.ndim > 1 and isnan(array.shape[-1]):
        raise ValueError("the number of columns is unknown; call compute_chunk_sizes() first")
    array = array.rechunk({array.ndim - 1: -1}) if array.numblocks[-1:] > (1,) else array
    return DaskArray(array, names and order.names)


def _from_frame(frame: Any, positions: list[int] | None) -> Any:
    """Convert each partition as any frame is. Scans do not mind if their dtypes differ."""
    width = _matrix(frame._meta_nonempty.iloc[:1], positions).shape[1]
    return frame.map_partitions(_matrix, positions, meta=np.empty((0, width)))


def _matrix(partition: Any, positions: list[int] | None) -> Reals:
    return data_frames.matrix_of(partition, positions, "points")
