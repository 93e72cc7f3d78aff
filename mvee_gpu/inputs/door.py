"""The one place that asks what `points` is. Inner code gets one of three answers."""

from collections.abc import Callable, Iterator, Sized
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from mvee_gpu.inputs import dask_arrays, foreign
from mvee_gpu.inputs.column_names import ColumnOrder, Names
from mvee_gpu.inputs.dask_arrays import DaskArray
from mvee_gpu.inputs.in_memory import Array, as_array
from mvee_gpu.inputs.real_arrays import as_rows, check_shape, check_width
from mvee_gpu.inputs.streams import Part, Source, as_source, row_ranges
from mvee_gpu.runtime.array_types import Reals
from mvee_gpu.runtime.sizes import SIZES

Input: TypeAlias = Array | Source | DaskArray

_FEW_VECTORS = 8


def admit(points: Any, name: str = "points", *, fitted: Names | None = None) -> Input:
    """Describe a cloud (n, d). The columns of a frame are matched to those `fitted` before."""
    if type(points) is np.ndarray and points.dtype.kind in "fiu":
        return Array(as_rows(points, name))
    found = _recognise(points, name, ColumnOrder(fitted), contours=True)
    if isinstance(found, DaskArray):
        check_shape(found.values.shape, name)
    elif isinstance(found, Array) and found.device is None:
        if isinstance(points, (tuple, list)):
            _refuse_vectors(found.values.shape, name)
        return found._replace(values=as_rows(found.values, name))
    return found


def admit_batch(points: Any) -> Array:
    """Describe an array (B, n, d), whose shape is checked once it can be viewed."""
    if (
        isinstance(points, (list, tuple))
        and len({len(each) for each in points if isinstance(each, Sized)}) > 1
    ):
        raise ValueError(
            "the sets differ in length; pad them to one length and pass sizes, or join them and "
            "pass labels to mvee_groups"
        )
    return as_array(points, "points", ColumnOrder(None))


def admit_on_host(points: Any, job: str, name: str = "points") -> Array:
    """Describe the input of a job that picks rows at will, and so needs them in host memory."""
    return on_host(admit(points, name), job, name)


def in_memory(found: Input, job: str, name: str = "points") -> Array:
    """Return the points as one array, on the host or on a GPU."""
    if isinstance(found, Source) and found.files and found.scheduler is None:
        return found.files.as_array()
    if isinstance(found, Source) and found.is_read_once:  # a refusal would lose its first block
        return found.loaded()
    if not isinstance(found, Array):
        raise TypeError(
            f"{job} needs its {name} in this machine's memory; load them into one array"
        )
    return found


def on_host(found: Input, job: str, name: str = "points") -> Array:
    array = in_memory(found, job, name)
    if array.device is None:
        return array
    return Array(as_rows(array.on_host(), name), labels=array.labels)


def host_array_of(found: Input) -> Reals | None:
    """Return all the points if they can be had at no cost."""
    return found.values if isinstance(found, Array) and found.device is None else None


def with_rows_mapped(found: Input, function: Callable[[Any], Any]) -> Input:
    """Put each chunk, as it is read, through a function that keeps its shape."""
    if isinstance(found, DaskArray):
        return found._replace(values=found.values.map_blocks(function, meta=np.empty((0, 0))))
    if isinstance(found, Array):
        rows = as_rows(found.values, "points")
        ranges = row_ranges(rows.shape[0], max(SIZES.part_values // rows.shape[1], 1))
        parts = [Part(partial(iter, [rows[slice(*each)]]), "the array") for each in ranges]
        source = Source(parts, rows.shape[1], concurrent=found.device is None)
    else:
        source = found
    order = ColumnOrder(found.columns)
    mapped = [
        replace(part, read=partial(_mapped, function, part), glance=None, order=order)
        for part in source.parts
    ]
    return replace(source, parts=mapped, files=None)


def _mapped(function: Callable[[Any], Any], part: Part) -> Iterator[Any]:
    return (function(chunk.values) for chunk in part.chunks())


def admit_query(points: Any, dimension: int, fitted: Names | None) -> Input:
    """Describe points (..., d) to be measured against a fit."""
    if type(points) is np.ndarray and points.dtype.kind in "fiu":
        check_width(points.shape, dimension)
        return Array(points)
    found = _recognise(points, "points", ColumnOrder(fitted), contours=False)
    if isinstance(found, DaskArray) or (isinstance(found, Array) and found.device is None):
        check_width(found.values.shape, dimension)
    return found


def _recognise(points: Any, name: str, order: ColumnOrder, *, contours: bool) -> Input:
    if isinstance(points, Array):  # from the command line or the estimator
        return points
    if dask_arrays.is_dask(points):
        return dask_arrays.describe(points, order)
    if isinstance(points, Iterator):
        points = _rows_or_blocks(points)
    return as_source(points, order, contours=contours) or as_array(points, name, order)


def _rows_or_blocks(items: Iterator[Any]) -> Any:
    """Collect an iterator of single points, such as `zip(x, y)`. Leave one of blocks unread."""
    for first in items:
        if isinstance(first, (tuple, list)):
            if not first:
                continue
            is_row = not isinstance(first[0], (tuple, list)) and not np.ndim(first[0])
        else:
            shape = tuple(getattr(first, "shape", ()))
            if shape[:1] == (0,):
                continue
            is_row = len(shape) == 1
        every = chain([first], items)
        if not is_row:
            return every
        # The iterator may use one buffer for all its rows.
        return [row if isinstance(row, tuple) else np.array(foreign.to_host(row)) for row in every]
    return iter(())


def _refuse_vectors(shape: tuple[int, ...], name: str) -> None:
    if len(shape) == 2 and 1 < shape[0] <= _FEW_VECTORS and shape[1] >= max(8, 3 * shape[0]):
        raise ValueError(
            f"{name} is {shape[0]} vectors of {shape[1]:,} numbers. If each holds one coordinate "
            f"of all the points, pass numpy.column_stack({name}); and if each is a point, "
            f"numpy.array({name})"
        )
