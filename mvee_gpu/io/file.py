"""One file: opening it, choosing its columns, and reading the rows that pass."""

import errno
import gzip
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import Labels, Missing, as_shown
from mvee_gpu.inputs.real_arrays import check_dtype
from mvee_gpu.io import columns
from mvee_gpu.io.blame import blaming, no_room
from mvee_gpu.io.detect import format_of
from mvee_gpu.io.formats import FORMATS
from mvee_gpu.io.formats.contract import Pick, Reader, ReadOptions, Span
from mvee_gpu.io.limits import Gunzipped, check_gzip
from mvee_gpu.io.row_filter import RowFilter, blanked
from mvee_gpu.io.spellings import geographic_axis
from mvee_gpu.io.text.cells import MISSING
from mvee_gpu.io.text.lines import GZIP, decode
from mvee_gpu.runtime.array_types import Reals

_SHOWN = 12


@dataclass(frozen=True)
class File:
    name: str
    path: Path
    stamp: tuple[int, int]
    reader: Reader
    pick: Pick
    labels: tuple[int, ...]
    options: ReadOptions
    is_copy: bool
    format: str
    where: RowFilter | None
    label: str = ""
    """What `per_file` calls it."""

    @property
    def columns(self) -> list[str]:
        return [self.reader.fields[position] for position in self.pick.columns]

    @cached_property
    def degrees(self) -> dict[str, int]:
        """The columns that hold the longitude and the latitude, if it has both."""
        system, found = self.reader.system, list(map(geographic_axis, self.columns))
        if system and system.geographic:
            axes = [columns.axis_of(self.reader, at) for at in self.pick.columns]
            found = [{0: "longitude", 1: "latitude"}.get(-1 if at is None else at) for at in axes]
        places = {axis: at for at, axis in enumerate(found) if axis}
        return places if len(places) == 2 and not self.options.ignore_crs else {}

    def _check_degrees(self, points: Reals) -> None:
        for axis, at in self.degrees.items():
            limit, sizes = 90 if axis == "latitude" else 360, np.abs(points[:, at])
            if len(wrong := points[(limit < sizes) & (sizes < np.inf), at]):
                raise ValueError(
                    f"{wrong[0]:g} is no {axis}. To skip such rows, give --where "
                    f"'-{limit} <= `{self.columns[at]}` <= {limit}'; or if these are not degrees, "
                    "--ignore-crs"
                )

    def chunks(self, span: Span, brief: bool = False) -> Iterator[Array]:
        wanted, where, passed = self.pick._replace(extras=self.labels), self.where, 0
        with blaming(self.name):
            if _stamp(self.path) != self.stamp:
                raise ValueError("it changed while it was being read; let its writer finish")
            blocks = self._fields(span, where.widened(wanted) if where else wanted, brief)
            spelt = enumerate(
                self._fields(span, where.widened(wanted, spelt=True), brief) if where else ()
            )
            for number, (points, fields) in enumerate(islice(blocks, 1 if brief else None)):
                points = points[:, : len(self.pick.columns)]
                if where and len(points):
                    if where.may_be_rounded(fields):
                        fields = next(block[1] for at, block in spelt if at == number)
                    points = blanked(points, passing := where.passing(fields))
                    passed += int(np.count_nonzero(passing))
                self._check_degrees(points)
                labels = tuple(self._with_gaps(at, fields[at]) for at in self.labels)
                yield Array(points, labels=Labels(labels, from_files=True) if labels else None)
        if where and not brief:
            where.passed[span] = passed

    def _fields(
        self, span: Span, pick: Pick, brief: bool
    ) -> Iterator[tuple[Reals, dict[int, Any]]]:
        """Yield the columns of each block as a matrix, and all that was picked by its position."""
        stored = tuple(at for at in pick.extras if at != columns.FILE_FIELD)
        for points, extras in self.reader.read(span, pick._replace(extras=stored), brief):
            check_dtype(points.dtype, "the coordinates")
            fields = dict(zip(pick.columns, points.T, strict=True))
            fields |= {
                at: _as_text(each, self.options.encoding)
                for at, each in zip(stored, extras, strict=True)
            }
            fields[columns.FILE_FIELD] = np.broadcast_to(np.array(self.label, object), len(points))
            yield points, fields

    def _with_gaps(self, field: int, labels: Any) -> Any:
        """Among numbers NA is a gap, though among text it may be North America."""
        if labels.dtype.kind != "U" or not self.reader.numeric[field]:
            return labels
        return np.where(np.isin(labels, [*MISSING, "nan", "NaN"]), "", labels)

    def held(self) -> str:
        """Tell what the filter's columns hold in the first block."""
        assert self.where is not None
        pick = self.where.widened(self.pick, spelt=True)._replace(compared=())
        _, fields = next(self._fields(self.reader.spans()[0], pick, False))
        return "; ".join(
            f"{name!r} has {_some(fields[at])}" for name, at in self.where.fields.items()
        )

    def labelled(self, names: Sequence[str]) -> "File":
        with blaming(self.name):
            chosen, labels = columns.choose(self.reader, replace(self.options, labels=names))
        pick = Pick(tuple(at for at in chosen if at not in labels))
        return replace(self, pick=pick, labels=labels)


def open_file(name: str, options: ReadOptions, stack: ExitStack) -> File:
    def scratch() -> Path:
        try:
            return Path(stack.enter_context(tempfile.TemporaryDirectory())) / "points"
        except OSError as error:
            raise no_room(error.strerror) from None

    def copied(stream: Any) -> Path:
        with (copy := scratch()).open("wb") as file:
            shutil.copyfileobj(stream, file, 1 << 20)
        return copy

    path, shown = Path(name).absolute(), "standard input" if name == "-" else name
    with blaming(shown):
        if name == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise ValueError("nothing is piped in; pipe a file in, or name one")
            path = copied(sys.stdin.buffer)
        elif not path.exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
        elif path.is_fifo():
            path = copied(stack.enter_context(path.open("rb")))
        if path.is_dir():
            kind = "zarr"
        else:
            head = _head(path, open)
            packed = head.startswith(GZIP)
            if packed:
                check_gzip(path)
            kind = options.format or format_of(name, _head(path, gzip.open) if packed else head)
            if packed and FORMATS[kind].seeks:
                with Gunzipped(path) as unpacked:
                    path = copied(unpacked)
        stamp, converts = _stamp(path), FORMATS[kind].converts
        reader = FORMATS[kind].open(path, options, *([scratch()] if converts else []))
        chosen, labels = columns.choose(reader, options)
        find = partial(columns.field_of, reader, options)
        where = None if options.where is None else RowFilter(options.where, reader, find)
        is_copy = converts or path != Path(name).absolute()
        return File(
            shown,
            path,
            stamp,
            reader,
            Pick(chosen),
            labels,
            options,
            is_copy,
            kind,
            where,
        )


def _as_text(column: Any, encoding: str | None) -> Any:
    """Decode a column that a binary format holds as bytes."""
    if column.dtype.kind not in "SO" or bytes not in set(map(type, cells := column.tolist())):
        return column
    texts = {cell: decode(cell, encoding) if type(cell) is bytes else cell for cell in set(cells)}
    return np.array(list(map(texts.get, cells)), object)


def _some(column: Any) -> str:
    names = [
        name
        for name in Labels((column,), from_files=True).coded(len(column))[0]
        if name != Missing()
    ]
    names = as_shown(names, from_files=True)
    if len(names) > _SHOWN:
        return f"{len(names):,} values, from {names[0]!r:.40} to {names[-1]!r:.40}"
    return ", ".join(f"{name!r:.40}" for name in names) or "no values"


def _head(path: Path, opener: Callable[..., Any]) -> bytes:
    head = b""
    if path.is_file():
        with opener(path, "rb") as file:
            head = file.read(4096)
    if not head:
        raise ValueError("it is empty, so there are no points")
    return head


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns
