"""From a run of lines to numbers.

The careful parser defines what a table means, and words every error. PyArrow's and NumPy's parsers
are tried first, on lines where they can only agree with it or fail.
"""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np

from mvee_gpu.io.formats.contract import Chunk, Pick, from_array, side_by_side
from mvee_gpu.io.text import cells
from mvee_gpu.io.text.cells import BLANKS, Notation
from mvee_gpu.io.text.lines import Text, decode
from mvee_gpu.runtime.sizes import SIZES

_SENTINEL = "\x03"


@dataclass(frozen=True)
class Dialect:
    fields: Sequence[str]
    delimiter: str = BLANKS
    notation: Notation = field(default_factory=Notation)
    counts: bool = False
    """A line with a lone whole number is a count of points, as between the scans of a PTS file."""
    ragged: bool = False
    """Lines may have more cells than there are fields."""
    advice: str = ""
    labelled: bool = False
    """The first column holds text, so a row may start with #."""


class LineError(Exception):
    """Its arguments are a line's index within the run, and the words that follow its number."""


def parse(text: Text, offset: int, data: bytes, dialect: Dialect, pick: Pick) -> Chunk:
    """Parse the lines `data`, which stand at `offset` in `text`."""
    if not data.isascii():
        decode(data)  # which the quick parsers would skip, in the columns that they do not need
    commented = b"#" in data or (b"/" in data and b"//" in data)
    if not commented:
        for quick in (_with_arrow, _with_numpy):
            with suppress(ValueError, ImportError):
                if chunk := quick(data, dialect, pick):
                    return chunk
    try:
        return _carefully(data, dialect, pick)
    except LineError as error:
        index, words = error.args
        raise ValueError(f"line {text.line_at(offset) + index}{words}") from None


def rows_of(
    data: bytes, delimiter: str, is_comment: Callable[[int, str], bool]
) -> Iterator[tuple[int, list[str]]]:
    """Yield the index and the cells of each line that is not blank or a comment."""
    lines = [cells.tidy(decode(line)) for line in data.splitlines()]
    if delimiter == BLANKS or b'"' not in data:
        for index, line in enumerate(lines):
            if not is_comment(index, line) and any(row := cells.split(line, delimiter)):
                yield index, row
        return
    index, row = 0, []

    def feed() -> Iterator[str]:
        for number, line in enumerate(lines):
            yield "\n" if number == index and is_comment(index, line) else line + "\n"
        yield _SENTINEL

    reader = cells.records(feed(), delimiter)
    with suppress(csv.Error):
        for row in reader:
            if reader.line_num > len(lines):
                break
            if any(row := cells.trimmed(row)):
                yield index, row
            index = reader.line_num
    if row != [_SENTINEL]:
        raise LineError(index, " opens a quote that is never closed; close or remove it")


def _carefully(data: bytes, dialect: Dialect, pick: Pick) -> Chunk:
    width, read = len(dialect.fields), dialect.notation.read

    def is_comment(index: int, line: str) -> bool:
        if not cells.is_comment(line):
            return False
        row = cells.split(line, dialect.delimiter)
        whole = len(row) >= width and not any(row[width:]) and row[0].strip("#/")
        if 0 in pick.columns or not whole:
            return True
        if all(cells.kind_of(row[position]) != "number" for position in pick.columns):
            return True
        if dialect.labelled and cells.may_be_a_label(line):
            return False
        raise LineError(
            index,
            " starts like a comment, but is a whole row; if it is data, put its first cell in "
            "quotes, and if not, remove it",
        )

    values: list[float] = []
    extras: list[list[str]] = [[] for _ in pick.extras]
    for index, row in rows_of(data, dialect.delimiter, is_comment):
        if len(row) < width or (any(row[width:]) and not dialect.ragged):
            if dialect.counts and len(row) == 1 and row[0].isdecimal():
                continue
            raise LineError(
                index,
                f" has {len(row)} cell{'s' * (len(row) != 1)} where {width} are expected: "
                f"{dialect.delimiter.join(row)[:60]!r}; the file may be truncated. Correct or "
                f"remove the line{dialect.advice and ', or see --delimiter and --skip-lines'}",
            )
        for position in pick.columns:
            if (value := read(row[position])) is None:
                raise LineError(index, _not_a_number(row[position], position, dialect))
            values.append(value)
        for texts, position in zip(extras, pick.extras, strict=True):
            texts.append(row[position])
    points = np.array(values).reshape(-1, len(pick.columns))
    return Chunk(points, tuple(np.array(texts, dtype=str) for texts in extras))


def _not_a_number(cell: str, position: int, dialect: Dialect) -> str:
    name = dialect.fields[position]
    column = f"{position} (counting from 0)" if name in ("", str(position)) else repr(name)
    advice = f"correct the cell{dialect.advice}"
    if dialect.advice and cells.kind_of(cell) == "number":
        advice = (
            f"the decimal mark was taken to be {dialect.notation.decimal!r}. Correct the cell, or "
            "give --decimal, which also lets the other mark separate thousands"
        )
    return f", column {column}: {cell[:40]!r} is not a number; {advice}"


def _with_arrow(data: bytes, dialect: Dialect, pick: Pick) -> Chunk | None:
    quoted = b'"' in data
    if (
        len(data) < SIZES.arrow_text_bytes
        or {*pick.extras} & {*pick.columns}
        or (quoted and data.count(b'"') % 2)
    ):
        return None
    blanks = dialect.delimiter == BLANKS
    if (blanks and (b"\t" in data or quoted)) or (quoted and b' "' in data):
        return None
    arrow, arrow_csv = import_module("pyarrow"), import_module("pyarrow.csv")
    width = len(dialect.fields)
    extra = max(0, data[: 1 << 16].splitlines()[0].count(dialect.delimiter.encode()) + 1 - width)
    names = [str(position) for position in range(width + (0 if quoted else extra))]
    types = {names[position]: arrow.float64() for position in pick.columns}
    # Cells that must be empty, and with blanks as the delimiter those that must not be.
    types |= dict.fromkeys([] if dialect.ragged else names[width:], arrow.null())
    types |= {name: arrow.binary() for name in names[:width] if blanks and name not in types}
    types |= {names[position]: arrow.string() for position in pick.extras}
    table = arrow_csv.read_csv(
        arrow.BufferReader(data),
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        arrow_csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=quoted),
        arrow_csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=[""] if blanks else list(cells.MISSING),
            strings_can_be_null=blanks,
            decimal_point=dialect.notation.decimal,
        ),
    )
    picked = [table[names[position]] for position in pick.columns]
    if blanks and any(table[name].null_count for name in names[:width]):
        return None
    extras = (_texts(table[names[position]]) for position in pick.extras)
    chunk = side_by_side([column.to_numpy() for column in picked], extras)
    maybe_blank = all(column.null_count for column in picked)
    return None if maybe_blank and np.isnan(chunk.points).all(axis=1).any() else chunk


def _texts(column: Any) -> Any:
    coded = column.combine_chunks().dictionary_encode()
    return np.array(cells.trimmed(coded.dictionary.to_pylist()), str)[coded.indices.to_numpy()]


def _with_numpy(data: bytes, dialect: Dialect, pick: Pick) -> Chunk | None:
    if pick.extras or dialect.notation.decimal != "." or not data.strip():
        return None
    delimiter = None if dialect.delimiter == BLANKS else dialect.delimiter
    if not data.isascii():
        return None
    values = np.loadtxt(io.BytesIO(data), delimiter=delimiter, comments=None, ndmin=2)
    return from_array(values, pick) if values.shape[1] == len(dialect.fields) else None
