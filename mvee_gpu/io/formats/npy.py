"""NumPy's .npy. Nothing is ever unpickled."""

import math
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from mvee_gpu.inputs.real_arrays import check_dtype
from mvee_gpu.io.formats.contract import Reader, ReadOptions
from mvee_gpu.io.formats.records import Records


class Entry(NamedTuple):
    """An array as its header describes it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None = None

    def width(self, most_axes: int = 2) -> int:
        """Check that this can be a table, and return its number of columns."""
        if self.dtype.hasobject:
            raise ValueError("it holds pickled objects, which could run code; save plain numbers")
        if self.dtype.names is None:
            check_dtype(self.dtype, "the array")
        if not 1 <= len(self.shape) <= (1 if self.dtype.names else most_axes):
            raise ValueError(f"the array has shape {self.shape}; save it with one row a point")
        return math.prod(self.shape[1:][-1:])


def open_npy(path: Path, options: ReadOptions) -> Reader:
    with path.open("rb") as file:
        entry, by_column = npy_header(file)
        shape, offset, width = entry.shape, file.tell(), entry.width()
        records = Records(path, offset, shape[0], entry.dtype, width, by_column=by_column)
        file.seek(records.end)
        if file.read(6) == b"\x93NUMPY":
            raise ValueError(
                "it holds several arrays, one after another; join them with numpy.concatenate, or "
                "save each in a file of its own"
            )
    records.layout = "table"
    return records.check_nothing_follows()


def npy_header(file: IO[bytes]) -> tuple[Entry, bool]:
    npy = np.lib.format
    try:
        old = npy.read_magic(file) == (1, 0)
        shape, by_column, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
    except ValueError as error:
        raise ValueError(f"it is truncated, or not a saved NumPy array ({error})") from None
    return Entry(shape, dtype), by_column and len(shape) > 1
