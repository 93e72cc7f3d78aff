"""Points together with their labels, as one input whose chunks carry both."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from mvee_gpu.inputs import dask_arrays, data_frames, foreign
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.inputs.dask_arrays import DaskArray
from mvee_gpu.inputs.door import Input, admit
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import Labels, are_varied
from mvee_gpu.inputs.real_arrays import as_rows
from mvee_gpu.inputs.streams import Part, Source
from mvee_gpu.runtime.array_types import Ints, Reals
from mvee_gpu.runtime.extras import require
from mvee_gpu.runtime.sizes import SIZES


def admit_labelled(points: Any, labels: Any, by: Any) -> tuple[Input, Names]:
    """Return the input, and the title of each column of labels."""
    if (labels is None) == (by is None):
        raise TypeError("give either labels, one for each point, or by, the names of their columns")
    if by is not None:
        names = tuple(by) if isinstance(by, (list, tuple)) else (by,)
        if not names or len(set(names)) < len(names):
            raise ValueError(f"by must name one or more columns, each once, not {by!r}")
        return _by_columns(points, tuple(map(str, names))), tuple(map(str, names))
    title = getattr(labels, "name", None)
    is_named = title and isinstance(title, str) and not hasattr(labels, "chunks")
    return _joined(admit(points), [labels]), (str(title) if is_named else "label",)


def labelled_chunks(points: Input, labels: Any) -> Iterator[tuple[Reals, list[Hashable], Ints]]:
    """Yield the rows of each chunk on the host, its distinct labels, and each row's among those."""
    if isinstance(points, DaskArray):
        points = Array(foreign.to_host(points.values))
    joined = _joined(points, [labels])
    for chunk in joined.chunks() if isinstance(joined, Source) else [joined]:
        assert isinstance(chunk, Array)
        assert chunk.labels is not None
        values = as_rows(chunk.on_host(), "points")
        yield values, *chunk.labels.coded(len(values))


def _by_columns(table: Any, by: Names) -> Input:
    is_lazy = dask_arrays.is_dask(table)
    if (names := data_frames.names_of(table._meta if is_lazy else table)) is None:
        if isinstance(source := admit(table), Source) and source.files:
            return source.files.labelled(by).source(source.scheduler)
        raise TypeError("by names columns of a data frame or of open_points; else pass labels")
    if wrong := [name for name in by if names.count(name) != 1]:
        raise ValueError(f"by must name columns that the table has once, not {wrong[0]!r}: {names}")
    others = [at for at, name in enumerate(names) if name not in by]
    if is_lazy:
        columns = [table[table.columns[names.index(name)]] for name in by]
        return _joined(admit(table.iloc[:, others]), columns)
    values = data_frames.matrix_of(table, others, "points")
    array = Array(as_rows(values, "points"), columns=tuple(names[at] for at in others))
    return _joined(array, [data_frames.column_at(table, names.index(name)) for name in by])


def _joined(points: Input, columns: Sequence[Any]) -> Input:
    if isinstance(points, DaskArray):
        return points._replace(labels=[_in_chunks(each, points.values) for each in columns])
    if isinstance(points, Source):
        once = points.is_read_once or isinstance(columns[0], Iterator)
        part = Part(partial(_paired, points, columns[0]), "the source", points.rows)
        order = points.parts[0].order if points.parts else part.order
        source = Source(
            [replace(part, order=order)], points.dimension, skips=points.skips, is_read_once=once
        )
        return source.loaded() if not points.skips and _has_small_groups(columns[0]) else source
    return points._replace(labels=_checked(columns, points.values.shape[0]))


def _has_small_groups(labels: Any) -> bool:
    """Tell whether labels that are at hand are many, and each has few rows."""
    if (
        type(labels) is not np.ndarray
        or labels.ndim != 1
        or not are_varied(Labels((labels,)), len(labels))
    ):
        return False
    count = np.count_nonzero(np.bincount(Labels((labels,)).coded(len(labels))[1].astype(np.intp)))
    return bool(len(labels) <= SIZES.loaded_group_rows * count)


def _checked(columns: Sequence[Any], count: int) -> Labels:
    whole = [_whole(each) for each in columns]
    for shape in (each.shape if hasattr(each, "shape") else (len(each),) for each in whole):
        if tuple(shape) != (count,):
            raise ValueError(
                f"labels must have one entry for each of the {count} points, not shape {shape}"
            )
    return Labels(tuple(whole))


def _whole(labels: Any) -> Any:
    """Leave a column that is in memory as it is, and read any other."""
    if isinstance(labels, Iterator):
        return list(labels)
    if hasattr(labels, "compute"):
        return labels.compute()
    if foreign.library_of(labels := foreign.viewed(labels)) and foreign.cuda_device(labels) is None:
        return foreign.to_host(labels)
    is_sized = hasattr(labels, "__len__") and not isinstance(labels, (str, bytes))
    return labels if is_sized and getattr(labels, "shape", None) != () else np.asarray(labels)


def _in_chunks(labels: Any, points: Any) -> list[Any]:
    """Return a delayed chunk of labels for each chunk of a Dask array."""
    dask = require("dask", "dask", "fitting on Dask")
    if not dask_arrays.is_dask(labels) and hasattr(labels, "chunks") and hasattr(labels, "dtype"):
        labels = require("dask.array", "dask", "fitting on Dask").from_array(labels, -1)
    if not dask_arrays.is_dask(labels):  # each piece stays of its own kind
        if np.isnan(points.shape[0]):
            raise ValueError(
                "the points' chunk sizes are unknown; call compute_chunk_sizes() first"
            )
        whole = _checked([labels], points.shape[0])
        edges = pairwise(accumulate(points.chunks[0], initial=0))
        return [dask.delayed(whole[start:stop].columns[0], traverse=False) for start, stop in edges]
    if not isinstance(labels.dtype, np.dtype):  # or wide integers would become floats
        labels = labels.astype(object)
    if not np.isnan(points.shape[0]):
        if hasattr(labels, "to_dask_array"):
            labels = labels.to_dask_array(lengths=True)
        labels = labels.copy().compute_chunk_sizes() if np.isnan(labels.shape[0]) else labels
        if labels.shape != points.shape[:1]:
            raise ValueError(
                f"labels must have one entry for each of the {points.shape[0]} points, not shape "
                f"{labels.shape}"
            )
        labels = labels.rechunk(points.chunks[:1])
    if len(chunks := list(labels.to_delayed())) != points.numblocks[0]:
        raise ValueError("the points' chunk sizes are unknown; call compute_chunk_sizes() first")
    return chunks


def _paired(points: Source, labels: Any) -> Iterator[Array]:
    """Cut the chunks of points wherever a block of labels ends."""
    blocks, block, used = iter(_blocks(labels)), (), 0
    for chunk in points.chunks():
        start, size = 0, chunk.values.shape[0]
        while start < size:
            if used == _length(block):
                if (following := next(blocks, None)) is None:
                    raise ValueError("labels must have one entry for each point, and are too few")
                block, used = following, 0
                continue
            count = min(size - start, _length(block) - used)
            part = Labels((block,))[used : used + count]
            yield chunk._replace(values=chunk.values[start : start + count], labels=part)
            start, used = start + count, used + count
    if used < _length(block) or any(map(_length, blocks)):
        raise ValueError("labels must have one entry for each point, and are too many")


def _blocks(labels: Any) -> Iterable[Any]:
    """A column that can be sliced is one block."""
    labels = labels() if callable(labels) else labels
    if isinstance(labels, (list, tuple)) and labels and not hasattr(labels[0], "__array__"):
        return labels if isinstance(labels[0], list) else [labels]
    if (
        isinstance(labels, (list, tuple))
        and labels
        and (np.isscalar(labels[0]) or getattr(labels[0], "shape", None) == ())
    ):
        return [labels]
    return [labels] if hasattr(labels, "__array__") else labels


def _length(block: Any) -> int:
    return int(block.shape[0]) if hasattr(block, "shape") else len(block)
