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
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import Labels
from mvee_gpu.inputs.real_arrays import check_dtype
from mvee_gpu.io import columns
from mvee_gpu.io.blame import blaming, no_room
from mvee_gpu.io.detect import format_of
from mvee_gpu.io.formats import FORMATS
from mvee_gpu.io.formats.contract import Pick, Reader, ReadOptions, Span
from mvee_gpu.io.limits import Gunzipped, check_gzip
from mvee_gpu.io.row_filter import RowFilter, blanked
from mvee_gpu.io.text.lines import GZIP, decode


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
    notes: Sequence[str]
    format: str
    where: RowFilter | None
    label: str = ""
    """What `per_file` calls it."""

    @property
    def columns(self) -> list[str]:
        return [self.reader.fields[position] for position in self.pick.columns]

    def chunks(self, span: Span, brief: bool = False) -> Iterator[Array]:
        wanted, where = self.pick._replace(extras=self.labels), self.where
        wanted = where.widened(wanted) if where else wanted
        pick = wanted._replace(extras=tuple(at for at in wanted.extras if at != columns.FILE_FIELD))
        passed = 0
        with blaming(self.name):
            if _stamp(self.path) != self.stamp:
                raise ValueError("it changed while it was being read; let its writer finish")
            for points, extras in islice(self.reader.read(span, pick, brief), 1 if brief else None):
                check_dtype(points.dtype, "the coordinates")
                texts = (_as_text(each, self.options.encoding) for each in extras)
                fields = dict(zip(pick.extras, texts, strict=True))
                fields[columns.FILE_FIELD] = np.broadcast_to(
                    np.array(self.label, object), len(points)
                )
                if where and len(points):
                    passing = where.passing(dict(zip(pick.columns, points.T, strict=True)) | fields)
                    points = blanked(points[:, : len(self.pick.columns)], passing)
                    passed += int(np.count_nonzero(passing))
                labels = Labels(tuple(fields[at] for at in self.labels), from_files=True)
                yield Array(
                    points[:, : len(self.pick.columns)], labels=labels if self.labels else None
                )
        if where and not brief:
            where.passed[span] = passed

    def labelled(self, names: Sequence[str]) -> "File":
        with blaming(self.name):
            chosen, labels, _ = columns.choose(self.reader, replace(self.options, labels=names))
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
        chosen, labels, notes = columns.choose(reader, options)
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
            [*reader.notes, *notes],
            kind,
            where,
        )


def _as_text(column: Any, encoding: str | None) -> Any:
    """Decode a column that a binary format holds as bytes."""
    if column.dtype.kind not in "SO" or bytes not in set(map(type, cells := column.tolist())):
        return column
    texts = {cell: decode(cell, encoding) if type(cell) is bytes else cell for cell in set(cells)}
    return np.array(list(map(texts.get, cells)), object)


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
