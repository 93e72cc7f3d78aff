"""What the reader of each format provides, and the options that it may consult."""

import codecs
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from mvee_gpu.inputs import checks
from mvee_gpu.inputs.real_arrays import MAX_DIMENSION
from mvee_gpu.inputs.streams import row_ranges
from mvee_gpu.io import conditions
from mvee_gpu.io.folders import Key
from mvee_gpu.io.formats import FORMATS
from mvee_gpu.io.reference_systems import System
from mvee_gpu.runtime.array_types import Reals

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """`read_points` documents them."""

    columns: Sequence[str | int] | str | None = None
    labels: Sequence[str] = ()
    """The columns that `--group-by` names."""
    radius: str | None = None
    """The column that `--radius` names, which is read after the coordinates."""
    expected: Sequence[str] = ()
    """The columns of an earlier fit, which are taken if the file has them."""
    keys: Sequence[Key] = ()
    """The columns that the folders of a Parquet part give."""
    format: str | None = None
    dataset: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_lines: int = 0
    keep_withheld: bool = False
    keep_summaries: bool = False
    ignore_crs: bool = False
    where: str | None = None
    per_file: bool | None = None
    """False merges labels even if they seem to start again in each file."""

    def __post_init__(self) -> None:
        if self.format is not None:
            checks.check_choice(self.format, "format", FORMATS)
        if self.decimal is not None:
            checks.check_choice(self.decimal, "decimal", (".", ","))
        if self.header is not None:
            checks.check_flag(self.header, "header")
        checks.check_flag(self.keep_withheld, "keep_withheld")
        checks.check_flag(self.keep_summaries, "keep_summaries")
        checks.check_flag(self.ignore_crs, "ignore_crs")
        if self.per_file is not None:
            checks.check_flag(self.per_file, "per_file")
        if self.where is not None:
            conditions.parse(self.where)
        checks.check_count(self.skip_lines, "skip_lines", 0)
        if self.delimiter is not None:
            mark = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n.+-':
                raise ValueError(
                    f"delimiter must be one punctuation mark, 'tab' or 'space', not {mark!r}"
                )
            object.__setattr__(self, "delimiter", mark)
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise ValueError(
                    f"unknown encoding {self.encoding!r}; try utf-8, utf-16 or cp1252"
                ) from None


class Span(NamedTuple):
    """A piece of a file that can be read on its own, in whatever units its reader likes."""

    start: int
    stop: int
    rows: int | None


class Pick(NamedTuple):
    """Positions among a reader's fields."""

    columns: tuple[int, ...]
    extras: tuple[int, ...] = ()
    """Each of these comes by itself, as the numbers or the text that the file has."""
    compared: tuple[int, ...] = ()
    """Those of the extras that no one is shown, so that times need not be spelt out."""

    @property
    def fields(self) -> tuple[int, ...]:
        return *self.columns, *self.extras


class Chunk(NamedTuple):
    points: Reals
    extras: tuple[Reals, ...] = ()


class Reader(ABC):
    """A file whose header has been checked. It holds nothing open, and can be pickled."""

    fields: Sequence[str]
    numeric: Sequence[bool | None]
    """For each field, whether it holds numbers. None if the top of the file does not tell."""
    layout: Literal["named", "leading", "table"] = "named"
    """Without fields named x and y: nothing, the first three numeric ones, or all of those."""
    concurrent = True
    """Whether several threads read it faster than one."""
    is_text = False
    """People write such files, so even columns with no names may number the rows."""
    vectors: Mapping[int, Sequence[int]] = {}
    """For each field that holds a vector, the later fields that are its components."""
    index: Collection[int] = ()
    """Fields that the file marks as labels of its rows."""
    packed: Collection[int] = ()
    """Fields with several numbers in each cell, which cannot be read."""
    point: Sequence[int] = ()
    """The fields that the file itself declares to be x, y and perhaps z."""
    system: System | None = None
    scalings: Mapping[int, tuple[float, float]] = {}
    """The scale and the offset of each field that is stored as a whole number of steps."""
    skipped_as = "missing"
    """What a row with NaN stands for."""
    doubt = ""
    """Why its points cannot be taken, unless their columns are named."""
    passed_over: Sequence[int] = ()
    """The lines above the data that were taken for titles or units."""
    twins: Sequence[int] | None = None
    """Named fields that repeat `point`, once they have been looked for."""

    @abstractmethod
    def spans(self) -> list[Span]: ...

    @abstractmethod
    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        """Yield the rows in order. If `brief`, only the first chunk is wanted, and soon."""


def row_spans(count: int, step: int) -> list[Span]:
    return [Span(start, stop, stop - start) for start, stop in row_ranges(count, step)]


def numbered(count: int) -> list[str]:
    """Name fields that have no names."""
    return [str(position) for position in range(count)]


def side_by_side(columns: Sequence[Any], extras: Iterable[Any] = ()) -> Chunk:
    """Join 1-D arrays. Column-major order makes each a plain copy, and scans as fast."""
    dtype = np.result_type(*(column.dtype for column in columns))
    points = np.empty((len(columns[0]), len(columns)), dtype.newbyteorder("="), order="F")
    for position, column in enumerate(columns):
        points[:, position] = column
    return Chunk(points, tuple(np.array(each, subok=True) for each in extras))


def scan_chunk(fields: Mapping[int, Any], pick: Pick, invalid: Any) -> Chunk:
    """Pick from 1-D arrays by position, with NaN in the rows that are `invalid`."""
    columns = [np.asarray(fields[position], dtype=np.float64) for position in pick.columns]
    chunk = side_by_side(columns, (fields[at] for at in pick.extras))
    chunk.points[invalid] = np.nan
    return chunk


def from_array(array: Reals, pick: Pick) -> Chunk:
    """Pick from records (m,) or from a matrix (m, k)."""
    names = array.dtype.names
    if names is None and pick == Pick(tuple(range(array.shape[1]))):
        return Chunk(array)
    fields: Any = array.T
    if names is not None:
        fields = [array[name] for name in names]
        fields += [
            part for each in fields if is_vector(each.dtype, each.shape[1:]) for part in each.T
        ]
    return side_by_side([fields[at] for at in pick.columns], (fields[at] for at in pick.extras))


def truncated(promised: int, held: int | None = None) -> ValueError:
    holds = "fewer" if held is None else f"only {max(held, 0):,}"
    return ValueError(
        f"the header promises {promised:,} points, but the file holds {holds}; it is truncated or "
        "damaged, so copy or export it again"
    )


def is_vector(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bool:
    return dtype.kind in "iuf" and len(shape) == 1 and 0 < shape[0] <= MAX_DIMENSION


def undercounted(promised: int) -> ValueError:
    return ValueError(
        f"the header counts {promised:,} points, but more follow, and a fit would leave them out; "
        "correct the count, or export the file again"
    )


def check_nothing_follows(path: Path, start: int, stop: int, row_bytes: int, count: int) -> None:
    """Refuse room for another row after the last one, unless it is mere padding."""
    with path.open("rb") as file:
        file.seek(start)
        if stop - start >= row_bytes and file.read(min(stop - start, 1 << 16)).strip(
            b"\0\r\n \x1a"
        ):
            raise undercounted(count)
