"""Rows of fixed size at an offset in a file: the body of .npy and of binary PLY and PCD."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.io.formats import contract
from mvee_gpu.io.formats.contract import Chunk, Pick, Reader, Span
from mvee_gpu.io.limits import check_columns
from mvee_gpu.runtime.array_types import Reals
from mvee_gpu.runtime.sizes import SIZES


class Records(Reader):
    """Records with named fields, or with a `width` the rows of a matrix."""

    def __init__(
        self,
        path: Path,
        offset: int,
        count: int,
        dtype: np.dtype[Any],
        width: int = 1,
        *,
        by_column: bool = False,
    ) -> None:
        self._path, self._offset, self._count = path, offset, count
        self._dtype, self._width, self._by_column = dtype, width, by_column
        row_bytes = max(1, dtype.itemsize * width)
        held = (path.stat().st_size - offset) // row_bytes
        if not 0 <= count <= held:
            raise contract.truncated(count, held)
        self._step = max(1, SIZES.record_span_bytes // row_bytes)
        self.fields, self.numeric, self.vectors = describe(dtype, width)
        self.end = offset + count * row_bytes

    def check_nothing_follows(self) -> "Records":
        row_bytes, size = max(1, self._dtype.itemsize * self._width), self._path.stat().st_size
        contract.check_nothing_follows(self._path, self.end, size, row_bytes, self._count)
        return self

    def spans(self) -> list[Span]:
        return contract.row_spans(self._count, self._step)

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        step = min(self._step, SIZES.glance_rows) if brief else self._step
        for start in range(span.start, span.stop, step):
            yield self._chunk(self._rows(start, min(step, span.stop - start)), pick)

    def _chunk(self, rows: Reals, pick: Pick) -> Chunk:
        return contract.from_array(rows, pick)

    def _rows(self, start: int, count: int) -> Reals:
        if self._by_column:
            firsts = (column * self._count + start for column in range(self._width))
            return np.array([self._values(first, count) for first in firsts]).T
        values = self._values(start * self._width, count * self._width)
        return values if self._dtype.names else values.reshape(count, self._width)

    def _values(self, first: int, count: int) -> Reals:
        offset = self._offset + first * self._dtype.itemsize
        values = np.fromfile(self._path, self._dtype, count, offset=offset)
        if len(values) < count:
            raise contract.truncated(self._count)
        return values


def describe(dtype: np.dtype[Any], width: int) -> tuple[list[str], list[bool], dict[int, range]]:
    """Return a reader's `fields`, `numeric` and `vectors`."""
    check_columns(len(dtype.names or ()) or width)
    if not dtype.names:
        return contract.numbered(width), [True] * width, {}
    fields, vectors = list(dtype.names), {}
    numeric = [dtype[name].kind in "iuf" for name in fields]
    for position, name in enumerate(dtype.names):
        if contract.is_vector(dtype[name].base, dtype[name].shape):
            (length,) = dtype[name].shape
            check_columns(len(fields) + length)
            vectors[position] = range(len(fields), len(fields) + length)
            fields += [f"{name}[{index}]" for index in range(length)]
    return fields, numeric + [True] * (len(fields) - len(numeric)), vectors
