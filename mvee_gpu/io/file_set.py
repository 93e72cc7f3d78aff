"""Several files as one cloud: to load whole, or to stream."""

import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.inputs.column_names import ColumnOrder
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import Labels
from mvee_gpu.inputs.streams import Part, Source
from mvee_gpu.io import columns
from mvee_gpu.io.blame import blaming
from mvee_gpu.io.file import File, open_file
from mvee_gpu.io.folders import endings, file_labels, hive_keys, parquet_parts
from mvee_gpu.io.formats import FORMATS
from mvee_gpu.io.formats.contract import ReadOptions, numbered
from mvee_gpu.io.reference_systems import warn_of_a_seam
from mvee_gpu.io.spellings import is_longitude
from mvee_gpu.runtime.array_types import Reals
from mvee_gpu.runtime.notices import warn
from mvee_gpu.runtime.printable import printable
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.runtime.threads import share_out

_FEW_ROWS = 6
"""At most so many rows, with so many times the columns, are likely to be the coordinates."""


class Files:
    """Opened files with the same columns, whose rows follow one another."""

    def __init__(self, files: Sequence[File]) -> None:
        first = files[0]
        self.files = [_aligned(file, first) for file in files]
        self.columns = first.columns
        taken = {
            *first.pick.columns,
            *first.labels,
            *(first.where.fields.values() if first.where else ()),
        }
        for vector, parts in first.reader.vectors.items():
            taken |= {*parts, *[vector] * bool(taken & {*parts})}
        self.ignored = [
            name for at, name in enumerate(first.reader.fields) if name and at not in taken
        ]
        self.system = next((file.reader.system for file in files if file.reader.system), None)
        self.axes = [columns.axis_of(first.reader, at) for at in first.pick.columns]
        """For each column, which of the system's x, y and z it is, or None."""
        self.skipped_as = " or ".join(sorted({file.reader.skipped_as for file in files}))
        self.labels = tuple([*first.reader.fields, columns.FILE_LABEL][at] for at in first.labels)
        self.where = first.options.where
        self.spans = [(file, span) for file in self.files for span in file.reader.spans()]
        self._concurrent = all(file.reader.concurrent for file in files)

    @property
    def estimated_bytes(self) -> int:
        """About what `load` would allocate. Text takes twice the room of its numbers."""
        total = 0
        for _, span in self.spans:
            text = (span.stop - span.start) // 2  # vast if the length is unknown, as in gzip
            total += text if span.rows is None else span.rows * len(self.columns) * 8
        return total

    @property
    def units(self) -> list[str | None]:
        """That of each column, where the system declares it."""
        system = self.system
        return [system and system.unit(axis) if axis is not None else None for axis in self.axes]

    @property
    def longitude(self) -> int | None:
        """The column that holds longitudes, if any."""
        if self.system and self.system.geographic and 0 in self.axes:
            return self.axes.index(0)
        return next((at for at, name in enumerate(self.columns) if is_longitude(name)), None)

    @property
    def passed(self) -> int | None:
        """How many rows pass the filter, if there is one and this process has read them all."""
        counts = [file.where.passed.get(span) if file.where else None for file, span in self.spans]
        return None if None in counts else sum(filter(None, counts))

    def all_skipped(self) -> ValueError:
        if self.where and not self.passed:
            return ValueError(
                f"there are no points: no {'' if self.passed == 0 else 'complete '}row of "
                f"{self.files[0].name} passes --where {self.where!r}"
            )
        how = "has a missing value" if self.skipped_as == "missing" else f"is {self.skipped_as}"
        advice = "; see --keep-withheld" if "withheld" in how else ""
        return ValueError(f"there are no points: every row of {self.files[0].name} {how}{advice}")

    @property
    def is_small(self) -> bool:
        return self.estimated_bytes <= SIZES.loaded_bytes

    def as_array(self) -> Array:
        return self.load()

    def labelled(self, names: Sequence[str]) -> "Files":
        return Files([file.labelled(names) for file in self.files])

    def known_as(self, labels: Collection[str]) -> "Files":
        """Give each file the longest label, among those of an earlier fit, that ends its path."""
        if columns.FILE_FIELD not in self.files[0].labels:
            return self
        found = [next((e for e in endings(file.name) if e in labels), None) for file in self.files]
        if strangers := [f.name for f, label in zip(self.files, found, strict=True) if not label]:
            words = f"the groups are by file, and none is of {printable(strangers[0])}"
            if not any(found):
                raise ValueError(f"{words}; give the file its old name, or see --nearest")
            warn(f"{words}, so its rows count as outside")
        pairs = zip(self.files, found, strict=True)
        return Files([replace(file, label=label or file.name) for file, label in pairs])

    def picking(self, positions: Sequence[int]) -> "Files":
        """Return the same files with only some of their columns."""
        picks = (tuple(file.pick.columns[at] for at in positions) for file in self.files)
        pairs = zip(self.files, picks, strict=True)
        return Files([replace(file, pick=file.pick._replace(columns=each)) for file, each in pairs])

    def source(self, scheduler: Any = None) -> Source:
        order = ColumnOrder(tuple(self.columns))
        parts = [
            Part(
                partial(file.chunks, span),
                file.name,
                span.rows,
                partial(file.chunks, span, True),
                order,
            )
            for file, span in self.spans
        ]
        return Source(parts, len(self.columns), self._concurrent, scheduler, self, skips=True)

    def load(
        self, tick: Callable[[int], None] = lambda rows: None, *, complete: bool = False
    ) -> Array:
        """Return all rows, or only the `complete` ones. `tick` is told the rows so far."""
        found: list[list[Array]] = [[] for _ in self.spans]
        counts: list[int] = []

        def work(tasks: Iterator[int]) -> None:
            for task in tasks:
                file, span = self.spans[task]
                for chunk in file.chunks(span):
                    found[task].append(_complete(chunk.values) if complete else chunk)
                    counts.append(len(chunk.values))

        grain = 1 if self._concurrent else len(found)
        share_out(len(found), work, grain=max(grain, 1), between=lambda: tick(sum(counts)))
        chunks = [chunk for each in found for chunk in each if len(chunk.values)]
        found.clear()
        if not chunks and any(counts):
            raise self.all_skipped()
        if not chunks:
            names = ", ".join(file.name for file in self.files[:3])
            raise ValueError(f"there are no points in {names}")
        whole = chunks[0] if len(chunks) == 1 else _joined(chunks)
        rows, width = whole.values.shape
        if 1 < rows <= _FEW_ROWS and width >= _FEW_ROWS * rows:
            warn(
                f"{self.files[0].name} has {rows} rows of {width} columns. Each point must be a "
                "row, so if the points are its columns, transpose it"
            )
        if self.longitude is not None:
            warn_of_a_seam(self.files[0].name, whole.values[:, self.longitude])
        return whole._replace(columns=tuple(self.columns))


@contextmanager
def open_files(names: Sequence[str], options: ReadOptions) -> Iterator[Files]:
    """Check the headers. Standard input and pipes are copied to files that last for the block."""
    if names.count("-") > 1:
        raise ValueError("standard input can be read only once; give - once")
    with ExitStack() as stack:
        files = [file for name in names for file in _open_all(name, options, stack)]
        if not options.ignore_crs:
            _check_systems(files)
        labels = file_labels([file.name for file in files])
        opened = Files(
            [replace(file, label=each) for file, each in zip(files, labels, strict=True)]
        )
        notes = {note: file.name for file in files[::-1] for note in file.notes if opened.spans}
        for note, name in notes.items():
            warn(f"{name}: {note}")
        yield opened


def _open_all(name: str, options: ReadOptions, stack: ExitStack) -> list[File]:
    with blaming(name):
        parts = parquet_parts(name) if options.format in (None, "parquet") else []
    if not parts:
        return [open_file(name, options, stack)]
    keyed = {
        part: replace(options, format="parquet", keys=keys)
        for part, keys in zip(parts, hive_keys(name, parts), strict=True)
    }
    lead, *rest = [part for part in parts if _has_rows(part, options)] or parts[:1]
    first = open_file(lead, keyed[lead], stack)  # one choice of columns serves the whole table
    later = (open_file(part, replace(keyed[part], expected=first.columns), stack) for part in rest)
    return [first, *later]


def _has_rows(name: str, options: ReadOptions) -> bool:
    with blaming(name):
        return bool(FORMATS["parquet"].open(Path(name), options).spans())


def _check_systems(files: Sequence[File]) -> None:
    declared = {file.reader.system: file.name for file in files[::-1] if file.reader.system}
    for (one, name), (other, other_name) in combinations(reversed(declared.items()), 2):
        if (differs := one.differs_from(other)) is None:
            advice = "" if sys.modules.get("pyproj") else ". To compare them: pip install pyproj"
            warn(
                f"{name} and {other_name} spell their reference systems differently, and those "
                f"cannot be compared; give --ignore-crs if they agree{advice}"
            )
        elif differs:
            second = "another" if str(one) == str(other) else other
            raise ValueError(
                f"{name} is in {one}, but {other_name} is in {second}; reproject one, or give "
                "--ignore-crs if their coordinates do agree"
            )


def _aligned(file: File, first: File) -> File:
    """Put a file's columns in the order of the first file's."""
    ours, theirs = ([name.casefold() for name in each.columns] for each in (file, first))
    if ours != theirs and sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
        order = tuple(file.pick.columns[ours.index(name)] for name in theirs)
        return replace(file, pick=file.pick._replace(columns=order))
    nameless = any(
        each.reader.fields == numbered(len(each.reader.fields)) for each in (file, first)
    )
    if ours == theirs or (nameless and len(ours) == len(theirs)):
        return file
    raise ValueError(
        f"{file.name} gives the columns {file.columns}, but {first.name} gives {first.columns}; "
        "name columns that all the files have with --columns"
    )


def _complete(points: Reals) -> Array:
    finite = np.isfinite(points)
    return Array(points if finite.all() else points[finite.all(axis=1)])


def _joined(chunks: list[Array]) -> Array:
    """Concatenate, freeing each chunk on the way so that the cloud is never held twice."""
    by_column = zip(*(chunk.labels.columns for chunk in chunks if chunk.labels), strict=True)
    labels = tuple(map(_joined_labels, by_column))
    shape = sum(len(chunk.values) for chunk in chunks), chunks[0].values.shape[1]
    dtype = np.result_type(*{chunk.values.dtype for chunk in chunks})
    points = np.empty(shape, dtype, order="F" if chunks[0].values.flags.f_contiguous else "C")
    stop = len(points)
    while chunks:
        block = chunks.pop().values
        points[stop - len(block) : stop] = block
        stop -= len(block)
    return Array(points, labels=Labels(labels, from_files=True) if labels else None)


def _joined_labels(parts: Sequence[Reals]) -> Reals:
    """Parts of different kinds become objects, since NumPy would respell or round some of them."""
    if len({each.dtype.kind for each in parts}) > 1:
        return np.array([label for each in parts for label in each.tolist()], dtype=object)
    masked = any(map(np.ma.isMaskedArray, parts))
    join: Any = np.ma.concatenate if masked else np.concatenate
    joined: Reals = join(parts)
    return joined
