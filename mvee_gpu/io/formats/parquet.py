"""Parquet, through PyArrow."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.inputs.streams import GLANCE_ROWS, PART_VALUES
from mvee_gpu.io.formats import contract
from mvee_gpu.io.formats.contract import Chunk, Pick, Reader, ReadOptions, Span
from mvee_gpu.runtime.extras import require

_SPAN_ROWS = 1 << 19


class Parquet(Reader):
    """A span is a range of row groups."""

    layout = "table"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path = path
        with self._open() as file:
            schema, metadata = file.schema_arrow, file.metadata
        groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
        if any(group.num_columns and group.column(0).file_path for group in groups):
            raise ValueError("it only refers to other files; name those instead")
        self._group_rows = [group.num_rows for group in groups]
        self.fields = schema.names
        self.numeric = [_is_number(kind) for kind in schema.types]

    def spans(self) -> list[Span]:
        spans, start, rows = [], 0, 0
        for stop, count in enumerate(self._group_rows, 1):
            rows += count
            if rows >= _SPAN_ROWS or (rows and stop == len(self._group_rows)):
                spans.append(Span(start, stop, rows))
                start, rows = stop, 0
        return spans

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        names = [self.fields[position] for position in pick.columns]
        label = None if pick.label is None else self.fields[pick.label]
        wanted = list(dict.fromkeys(names if label is None else [*names, label]))
        step, rows = GLANCE_ROWS if brief else max(1, PART_VALUES // len(names)), 0
        with self._open() as file:
            groups = range(span.start, span.stop)
            for batch in file.iter_batches(step, groups, wanted, use_threads=False):
                rows += len(batch)
                labels = None if label is None else _labels(batch[label])
                yield contract.side_by_side([_numbers(batch[name], name) for name in names], labels)
        if rows != span.rows:
            raise contract.truncated(sum(self._group_rows))

    def _open(self) -> Any:
        parquet = require("pyarrow.parquet", "tables", "reading Parquet")
        return parquet.ParquetFile(self._path, buffer_size=1 << 20, pre_buffer=False)


def _is_number(kind: Any) -> bool:
    types = require("pyarrow", "tables", "reading Parquet").types
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def _numbers(column: Any, name: str) -> Any:
    if not _is_number(column.type) and str(column.type) != "bool":
        raise ValueError(f"column {name!r} holds {column.type}, not numbers; see --columns")
    if column.null_count or str(column.type).startswith("decimal"):
        column = column.cast("float64", safe=False)
    return column.to_numpy(zero_copy_only=False)


def _labels(column: Any) -> Any:
    if _is_number(column.type) and not column.null_count:
        return _numbers(column, "")
    coded = column.cast("string").fill_null("").dictionary_encode()
    return np.array(coded.dictionary.to_pylist(), str)[coded.indices.to_numpy()]
