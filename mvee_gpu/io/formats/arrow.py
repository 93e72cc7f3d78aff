"""Parquet, Feather and Arrow IPC, through PyArrow.

The components of list and struct columns are further fields, after those of the schema.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.inputs.real_arrays import MAX_DIMENSION
from mvee_gpu.inputs.streams import row_ranges
from mvee_gpu.io.formats import contract
from mvee_gpu.io.formats.contract import Chunk, Pick, Reader, ReadOptions, Span
from mvee_gpu.io.formats.geometries import Primary, coordinates
from mvee_gpu.io.limits import check_columns
from mvee_gpu.runtime.extras import require
from mvee_gpu.runtime.sizes import SIZES


def _arrow(module: str = "") -> Any:
    return require(f"pyarrow{module}", "tables", "reading Parquet and Arrow")


class _ArrowTable(Reader):
    layout = "table"

    def _describe(self, schema: Any) -> None:
        check_columns(len(schema))
        fields, numeric = list(schema.names), [_is_number(kind) for kind in schema.types]
        self._sources: list[tuple[int, int | None]] = [(at, None) for at in range(len(fields))]
        self._lengths: dict[int, int] = {}
        vectors, packed = {}, []
        self._primary = Primary.of(schema.metadata)
        primary = self._primary and schema.get_field_index(self._primary.name)
        for at, field in enumerate(schema):
            parts = self._axes(at, field) if at == primary else self._components(at, field)
            if parts is None:
                packed.append(at)
            elif parts:
                vectors[at] = range(len(fields), len(fields) + len(parts))
                fields, numeric = [*fields, *parts.values()], numeric + [True] * len(parts)
                self._sources += [(at, part) for part in parts]
                check_columns(len(fields))
        self.fields, self.numeric, self.vectors = fields, numeric, vectors
        self.packed = packed if sum(numeric) < 2 or primary in packed else ()
        if self._primary and primary in vectors:
            self.point, self.system = vectors[primary], self._primary.system
        with suppress(ValueError, TypeError, KeyError):
            labels = schema.pandas_metadata["index_columns"]
            self.index = [at for at, name in enumerate(schema.names) if name in labels]

    def _axes(self, at: int, field: Any) -> dict[int, str] | None:
        """Name the coordinates of the primary geometry. None means that it is not of points."""
        assert self._primary is not None
        if not self._primary.may_be_points:
            return None
        if self._primary.encoding == "point":
            parts = self._components(at, field) or {}
            return {part: name for part, name in parts.items() if not name.endswith(".m")}
        has_z = [" Z" in each for each in self._primary.types]
        if not any(has_z):  # some writers declare "Point" whether it has a z or not
            try:
                for column in self._top(at, field.name):
                    x, _, z = coordinates(column, field.name)
                    has_z = np.isfinite(z[np.isfinite(x)]).tolist()
            except ValueError:
                return None
        if any(has_z) and not all(has_z):
            self.doubt = (
                f"only some points of {field.name!r} have a z; to leave it out, give --columns "
                f"{field.name}.x,{field.name}.y"
            )
        count = 3 if has_z and all(has_z) else 2
        return {part: f"{field.name}.{axis}" for part, axis in enumerate("xyz"[:count])}

    def _top(self, at: int, name: str) -> Iterator[Any]:
        """Yield the first rows of a column, unless there are none."""
        for span in self.spans()[:1]:
            for batch in islice(self._batches(span, {at: name}, SIZES.glance_rows), 1):
                yield _storage(batch[at])

    def _components(self, at: int, field: Any) -> dict[int, str] | None:
        """Name the numbers in each cell of a column. None means lists that are not vectors."""
        kind = getattr(field.type, "storage_type", field.type)
        if _arrow().types.is_struct(kind):
            numbers = [index for index, each in enumerate(kind) if _is_number(each.type)]
            return {index: f"{field.name}.{kind[index].name}" for index in numbers}
        if "list" not in str(kind).partition("<")[0] or not _is_number(kind.value_type):
            return {}
        lengths: set[int] = set()
        for column in self._top(at, field.name):
            lengths = set(column.value_lengths().drop_null().to_pylist()) - {0}
        if len(lengths) != 1 or max(lengths) > 8 * MAX_DIMENSION:
            return None
        self._lengths[at] = max(lengths)
        return {index: f"{field.name}[{index}]" for index in range(max(lengths))}

    @abstractmethod
    def _batches(self, span: Span, wanted: dict[int, str], step: int) -> Iterator[dict[int, Any]]:
        """Yield some columns, given by position and name, about `step` rows at a time."""

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        sources = [self._sources[position] for position in pick.fields]
        wanted = {at: self.fields[at] for at, _ in sources}
        step = SIZES.glance_rows if brief else max(1, SIZES.part_values // len(pick.columns))
        for batch in self._batches(span, wanted, step):
            split = {at for at, part in sources if part is not None}
            parts = {at: self._split(at, _storage(batch[at])) for at in split}
            columns = [batch[at] if part is None else parts[at][part] for at, part in sources]
            numbers = map(_numbers, columns, (self.fields[at] for at in pick.columns))
            pairs = zip(pick.extras, columns[len(pick.columns) :], strict=True)
            extras = ((_values if at in pick.compared else _labels)(each) for at, each in pairs)
            yield contract.side_by_side(list(numbers), extras)

    def _split(self, at: int, column: Any) -> Sequence[Any]:
        if self._primary and self._primary[:2] == (self.fields[at], "wkb"):
            return coordinates(column, self.fields[at])
        if at not in self._lengths:
            return list(column.flatten())
        name, length = self.fields[at], self._lengths[at]
        lengths = column.value_lengths().fill_null(0).to_numpy()
        if len(odd := lengths[(lengths != length) & (lengths != 0)]):
            raise ValueError(
                f"column {name!r} has vectors of {length} and of {odd[0]} numbers; see --columns"
            )
        values = _numbers(column.flatten(), name).reshape(-1, length)
        if len(values) < len(column):
            values, present = np.full((len(column), length), np.nan), values
            values[lengths != 0] = present
        return list(values.T)


class Parquet(_ArrowTable):
    """A span is a range of row groups."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path = path
        with self._open() as file:
            schema, metadata = file.schema_arrow, file.metadata
        groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
        if any(group.num_columns and group.column(0).file_path for group in groups):
            raise ValueError("it only refers to other files; name those instead")
        self._group_rows = [group.num_rows for group in groups]
        schema = schema.with_metadata({**(metadata.metadata or {}), **(schema.metadata or {})})
        kinds = {int: "int64", float: "float64", str: "string"}
        self._keys = {
            key.name: _arrow().scalar(key.value, kinds[key.kind])
            for key in options.keys
            if key.name not in schema.names
        }
        for name, value in self._keys.items():
            schema = schema.append(_arrow().field(name, value.type))
        self._describe(schema)
        # Like an index, a key is a coordinate only by its name or on request.
        self.index = [*self.index, *range(len(schema) - len(self._keys), len(schema))]

    def spans(self) -> list[Span]:
        spans, start, rows = [], 0, 0
        for stop, count in enumerate(self._group_rows, 1):
            rows += count
            if rows >= SIZES.arrow_span_rows or (rows and stop == len(self._group_rows)):
                spans.append(Span(start, stop, rows))
                start, rows = stop, 0
        return spans

    def _batches(self, span: Span, wanted: dict[int, str], step: int) -> Iterator[dict[int, Any]]:
        groups, rows = range(span.start, span.stop), 0
        with self._open() as file:
            stored = [name for name in wanted.values() if name not in self._keys]
            for batch in file.iter_batches(step, groups, stored, use_threads=False):
                rows += len(batch)
                yield {
                    at: batch[name]
                    if name in stored
                    else _arrow().repeat(self._keys[name], len(batch))
                    for at, name in wanted.items()
                }
        if rows != span.rows:
            raise contract.truncated(sum(self._group_rows))

    def _open(self) -> Any:
        return _arrow(".parquet").ParquetFile(self._path, buffer_size=1 << 20, pre_buffer=False)


class Ipc(_ArrowTable):
    """A span is a range of record batches. A stream, and Feather's first version, is one span."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path = path
        with path.open("rb") as file:
            self._magic = file.read(4)
        with _arrow().OSFile(str(path)) as file:
            opened = self._open(file)
            schema, self._count = opened.schema, getattr(opened, "num_record_batches", 1)
        self._describe(schema)

    def spans(self) -> list[Span]:
        step = max(1, self._count * 8 * SIZES.part_values // self._path.stat().st_size)
        return [Span(start, stop, None) for start, stop in row_ranges(self._count, step)]

    def _batches(self, span: Span, wanted: dict[int, str], step: int) -> Iterator[dict[int, Any]]:
        with _arrow().OSFile(str(self._path)) as file:
            opened = self._open(file)
            whole = self._magic != b"ARRO"
            for batch in opened if whole else map(opened.get_batch, range(span.start, span.stop)):
                batch.select(list(wanted)).validate(full=True)  # nothing else checks its offsets
                for start in range(0, len(batch), step):
                    yield {at: batch.column(at).slice(start, step) for at in wanted}

    def _open(self, file: Any) -> Any:
        if self._magic == b"FEA1":
            return _arrow(".feather").read_table(file).to_reader()
        ipc = _arrow(".ipc")
        return ipc.open_file(file) if self._magic == b"ARRO" else ipc.open_stream(file)


def _storage(column: Any) -> Any:
    return getattr(column, "storage", column)


def _is_number(kind: Any) -> bool:
    types = _arrow().types
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def _numbers(column: Any, name: str) -> Any:
    if isinstance(column, np.ndarray):
        return column
    if not _is_number(column.type) and str(column.type) != "bool":
        raise ValueError(f"column {name!r} holds {column.type}, not numbers; see --columns")
    if str(column.type).startswith("decimal"):  # a direct cast may miss the nearest float
        column = column.cast("string").cast("float64")
    if column.null_count and not _arrow().types.is_floating(column.type):
        column = column.cast("float64", safe=False)
    return column.to_numpy(zero_copy_only=False)


def _values(column: Any) -> Any:
    """Give times as `Operand` takes them."""
    if not str(getattr(column, "type", "")).startswith(("timestamp", "date")):
        return _labels(column)
    utc = column.to_numpy(zero_copy_only=False)
    if not getattr(column.type, "tz", None):
        return utc
    shown = _arrow(".compute").local_timestamp(column).to_numpy(zero_copy_only=False)
    return np.rec.fromarrays([shown, utc], [("shown", utc.dtype), ("utc", utc.dtype)]).view(
        np.ndarray
    )


def _labels(column: Any) -> Any:
    if isinstance(column, np.ndarray) or (_is_number(column.type) and not column.null_count):
        return _numbers(column, "")
    if _is_number(column.type):  # as text they would be spelt unlike those of a batch with no gaps
        return np.ma.array(_numbers(column.fill_null(0), ""), mask=np.asarray(column.is_null()))
    coded = column.cast("string").fill_null("").dictionary_encode()
    return np.array(coded.dictionary.to_pylist(), str)[coded.indices.to_numpy()]
