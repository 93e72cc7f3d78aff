"""MATLAB's arrays as HDF5 holds them, in a .mat file of version 7.3."""

from typing import Any

import numpy as np

from mvee_gpu.runtime.aliases import Reals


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
    if "MATLAB_class" not in dataset.attrs:
        return "MATLAB_sparse" in dataset.parent.attrs or name.startswith(("#refs#", "#subsystem#"))
    kind = np.asarray(dataset.attrs["MATLAB_class"]).astype(str).item()
    is_number = kind in ("double", "single", "logical") or kind.startswith(("int", "uint"))
    return not is_number or name[0] == "#" or dataset.size == 1 or "MATLAB_empty" in dataset.attrs
