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

from mvee_gpu.inputs.column_names import ColumnOrder, Names, SystemNames, system_of
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import Labels, visible
from mvee_gpu.inputs.streams import Part, Source
from mvee_gpu.io import columns
from mvee_gpu.io.blame import blaming
from mvee_gpu.io.file import File, open_file
from mvee_gpu.io.folders import endings, file_labels, hive_keys, parquet_parts
from mvee_gpu.io.formats import FORMATS
from mvee_gpu.io.formats.contract import ReadOptions, numbered
from mvee_gpu.io.reference_systems import System
from mvee_gpu.io.spellings import is_a_length, is_in_degrees, unit_of
from mvee_gpu.io.survey import Survey
from mvee_gpu.runtime.array_types import Reals
from mvee_gpu.runtime.notices import warn
from mvee_gpu.runtime.printable import printable
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.runtime.threads import share_out

_FEW_ROWS, _MANY_COLUMNS = 6, 8
"""A table may be transposed if it has no more rows, and these columns or thrice its rows."""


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
        self._survey = Survey(self.spans) if self.spans else None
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
    def names(self) -> Names:
        """The columns, with the reference system that they are in."""
        if not self.system or set(self.axes) == {None}:
            return tuple(self.columns)
        units = self.units[: len(self.columns) - (self.files[0].options.radius is not None)]
        return SystemNames.of(self.columns, self.system.to_dict() | {"units": units})

    def check_like(self, fitted: Names) -> None:
        """Refuse another reference system or other units than those of a fit."""
        name, stored = printable(self.files[0].name), system_of(fitted) or {}
        if self.files[0].options.ignore_crs:
            return
        if stored and self.system and set(self.axes) != {None}:
            _check_alike(System.from_dict(stored), "the fit", self.system, name)
        declared = [*stored.get("units", ()), *[None] * len(fitted)]
        for theirs, unit, ours, own in zip(
            fitted, declared, self.columns, self.units, strict=False
        ):
            if len(
                units := {unit or unit_of(theirs), own or unit_of(ours)} - {None}
            ) > 1 and not all("foot" in str(each) for each in units):
                raise ValueError(
                    f"the fit's {theirs!r} and {ours!r} of {name} have different units; convert "
                    "them, or give --ignore-crs if they do agree"
                )

    @property
    def longitude(self) -> int | None:
        """The column that holds longitudes, if any."""
        return self.files[0].degrees.get("longitude")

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
                + "".join(printable(f". At its top, {file.held()}") for file, _ in self.spans[:1])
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
        found = [
            next((e for e in endings(file.name) if visible(e) in labels), None)
            for file in self.files
        ]
        if strangers := [f.name for f, label in zip(self.files, found, strict=True) if not label]:
            raise ValueError(
                f"the groups are by file, and none is of {printable(strangers[0])}; leave it out, "
                "give it its old name, or see --nearest"
            )
        return Files([replace(f, label=str(x)) for f, x in zip(self.files, found, strict=True)])

    def picking(self, positions: Sequence[int]) -> "Files":
        """Return the same files with only some of their columns."""
        picks = (tuple(file.pick.columns[at] for at in positions) for file in self.files)
        pairs = zip(self.files, picks, strict=True)
        return Files([replace(file, pick=file.pick._replace(columns=each)) for file, each in pairs])

    def source(self, scheduler: Any = None) -> Source:
        order, watched = ColumnOrder(self.names), None
        if self._survey and self._survey.is_needed:
            if scheduler:
                self._survey.take_on(scheduler)
            else:
                watched = self._survey.watched
        parts = [
            Part(
                partial(watched, at) if watched else partial(file.chunks, span),
                file.name,
                span.rows,
                partial(file.chunks, span, True),
                order,
            )
            for at, (file, span) in enumerate(self.spans)
        ]
        return Source(parts, len(self.columns), self._concurrent, scheduler, self, skips=True)

    def load(
        self, tick: Callable[[int], None] = lambda rows: None, *, complete: bool = False
    ) -> Array:
        """Return all rows, or only the `complete` ones. `tick` is told the rows so far."""
        found: list[list[Array]] = [[] for _ in self.spans]
        counts: list[int] = []
        parts = self.source().parts

        def work(tasks: Iterator[int]) -> None:
            for task in tasks:
                for chunk in parts[task].read():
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
        self._refuse_if_transposed(*whole.values.shape)
        return whole._replace(columns=self.names)

    def _refuse_if_transposed(self, rows: int, width: int) -> None:
        first, is_wide = self.files[0], width >= max(_MANY_COLUMNS, 3 * rows)
        is_told = first.options.columns or first.options.expected
        is_named = (
            len({name.strip("0123456789.") for name in self.columns}) > 1 or first.reader.vectors
        )
        if 1 < rows <= _FEW_ROWS and is_wide and not (is_told or is_named):
            raise ValueError(
                f"{first.name} has {rows} rows of {width} columns, so it seems transposed. Save it "
                "with a point in each row; or if it has that, give "
                + columns.flag_for(first.reader, first.pick.columns)
            )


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
        if opened.spans:
            _warn_of_degrees(opened)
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
        _check_alike(one, name, other, other_name)


def _check_alike(one: System, name: str, other: System, other_name: str) -> None:
    if (differs := one.differs_from(other)) is None:
        advice = "" if sys.modules.get("pyproj") else ". To compare them: pip install pyproj"
        raise ValueError(
            f"{name} and {other_name} spell their reference systems differently, and those cannot "
            f"be compared; give --ignore-crs if they agree{advice}"
        )
    if differs:
        second = "another" if str(one) == str(other) else other
        raise ValueError(
            f"{name} is in {one}, but {other_name} is in {second}; reproject one, or give "
            "--ignore-crs if their coordinates do agree"
        )


def _warn_of_degrees(files: Files) -> None:
    pairs = zip(files.columns, files.units, strict=True)
    degrees = [name for name, unit in pairs if unit == "degree" or is_in_degrees(name)]
    if degrees and (lengths := [n for n in files.columns if n not in degrees and is_a_length(n)]):
        warn(
            f"{files.files[0].name}: degrees in {degrees[0]!r} are mixed with lengths in "
            f"{lengths[0]!r}. The ellipsoid holds the points, but its radii and axes have no unit; "
            "project the points first"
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
