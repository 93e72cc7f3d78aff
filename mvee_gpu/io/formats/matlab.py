"""MATLAB's arrays as HDF5 holds them, in a .mat file of version 7.3."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from mvee_gpu.runtime.array_types import Reals


class Transposed:
    """An HDF5 dataset with its axes in MATLAB's order. A row or a column is a vector."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        stored = range(dataset.ndim)[::-1]
        is_vector = dataset.ndim == 2 and 1 in dataset.shape
        self._axes = [int(np.argmax(dataset.shape))] if is_vector else list(stored)
        self.shape = tuple(dataset.shape[axis] for axis in self._axes)
        self.chunks = dataset.chunks and tuple(dataset.chunks[axis] for axis in self._axes)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._dataset, name)

    def __getitem__(self, index: Any) -> Reals:
        parts = dict(zip(self._axes, index if isinstance(index, tuple) else [index], strict=False))
        block = self._dataset[tuple(parts.get(axis, slice(None)) for axis in range(self.ndim))]
        return np.asarray(block.T if len(self._axes) > 1 else block.reshape(-1))


def as_matlab_has_it(dataset: Any) -> Any:
    return Transposed(dataset) if "MATLAB_class" in dataset.attrs else dataset


def is_no_matrix(name: str, dataset: Any) -> bool:
    """Tell whether a dataset is one of MATLAB's scalars, texts, objects or inner records."""
    if dataset.dtype.hasobject and "ref" in (dataset.dtype.metadata or ()):
        return True
    if "MATLAB_class" not in dataset.attrs:
        return "MATLAB_sparse" in dataset.parent.attrs or name.startswith(("#refs#", "#subsystem#"))
    kind = np.asarray(dataset.attrs["MATLAB_class"]).astype(str).item()
    is_number = kind in ("double", "single", "logical") or kind.startswith(("int", "uint"))
    return not is_number or name[0] == "#" or dataset.size == 1 or "MATLAB_empty" in dataset.attrs


def cells_of(name: str, dataset: Any) -> Iterator[tuple[str, Any]]:
    """Yield the datasets of a cell array, or of a struct array's field, as name{1} and so on."""
    if dataset.dtype.metadata and "ref" in dataset.dtype.metadata and not name.startswith("#"):
        for number, reference in enumerate(dataset[()].ravel(), 1):
            if reference and hasattr(cell := dataset.file[reference], "shape"):
                yield f"{name}{{{number}}}", cell


def is_unread(name: str, item: Any) -> bool:
    """Tell whether a variable is a table, a point cloud or another object, or a sparse matrix."""
    return not name.startswith("#") and bool(
        {"MATLAB_object_decode", "MATLAB_sparse"} & {*item.attrs}
    )


def member(file: Any, name: str) -> Any:
    """Return a dataset by its name, or by one that `cells_of` gave."""
    if name not in file and (cell := re.fullmatch(r"(.*)\{(\d+)\}", name)):
        return file[file[cell[1]][()].ravel()[int(cell[2]) - 1]]
    return file[name]
