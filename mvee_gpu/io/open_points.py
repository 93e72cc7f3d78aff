"""Files as a source that is read only when it is used."""

from __future__ import annotations

import os
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Self, TypeAlias, TypedDict, Unpack

from mvee_gpu.inputs import checks
from mvee_gpu.inputs.column_names import ColumnOrder
from mvee_gpu.inputs.streams import Source
from mvee_gpu.io.file_set import open_files
from mvee_gpu.io.formats.contract import ReadOptions
from mvee_gpu.io.spellings import same_axes
from mvee_gpu.runtime.extras import require
from mvee_gpu.runtime.printable import printable

Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 30


class FileOptions(TypedDict, total=False):
    """The `**options` of `open_points`."""

    columns: Sequence[str | int] | str | None
    where: str | None
    per_file: bool
    keep_missing: bool
    format: str | None
    dataset: str | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    skip_lines: int
    keep_withheld: bool
    keep_summaries: bool
    ignore_crs: bool


class PointFiles:
    """What `open_points` returns: files whose headers have been read.

    It can be used any number of times. `close()`, or a `with` block, frees any temporary copy and
    any connection to a cluster at once. Otherwise that happens when it is no longer used.
    """

    def __init__(self, paths: Paths, options: ReadOptions, scheduler: Any = None) -> None:
        with ExitStack() as stack:
            self._files = stack.enter_context(open_files(names_of(paths), options))
            self._client = stack.enter_context(_cluster(scheduler))
            if self._client and any(file.is_copy for file in self._files.files):
                raise ValueError(
                    "workers cannot read a pipe, a workbook, an early .mat or a gzipped binary "
                    "file; save it plainly"
                )
            self._closer = weakref.finalize(self, stack.pop_all().close)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the coordinates."""
        return tuple(self._files.columns)

    @property
    def n_rows(self) -> int | None:
        """The number of rows, if the headers tell it."""
        return self._files.source().rows

    def close(self) -> None:
        """Free any temporary copy, and any connection that was made from an address."""
        self._closer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def __repr__(self) -> str:
        count, rows = len(self._files.files), self.n_rows
        names = printable(self._files.files[0].name) + f" and {count - 1:,} more" * (count > 1)
        return f"PointFiles({names}, {'?' if rows is None else f'{rows:,}'} rows of {self.columns})"

    def _as_source(self, order: ColumnOrder) -> Source:
        """Return the source, with the columns in the order of an earlier fit."""
        if not self._closer.alive:
            raise ValueError("these files have been closed; call open_points again")
        fitted, is_named = order.names, not all(name.isdecimal() for name in self.columns)
        positions = fitted and same_axes(fitted, self.columns)
        positions = positions or (order.positions(self.columns) if is_named else None)
        files = self._files if positions is None else self._files.picking(positions)
        if fitted:
            files.check_like(fitted)
        return files.source(self._client)


def open_points(
    paths: Paths, *, scheduler: Any = None, **options: Unpack[FileOptions]
) -> PointFiles:
    """Open files as one cloud that is read a block at a time, however large it is.

    Only the headers are read now. Row numbers are those of the files, one after another. Rows with
    missing values are always skipped, as the command skips them, whatever `nan_policy` is.

    Parameters
    ----------
    paths : path or list of paths
    scheduler : distributed.Client or str, optional
        A Dask cluster, or its address. Its workers then read the files, so they must see them at
        the same paths.
    **options
        Those of `read_points`: `columns`, `where`, `format`, `dataset`, `delimiter`, `decimal`,
        `encoding`, `header`, `skip_lines`, `keep_withheld`, `keep_summaries` and `ignore_crs`.
        `keep_missing` changes nothing. `per_file=True` offers each file's name as the column
        "file", for `by` in `mvee_groups`. `per_file=False` merges the files' labels, even if they
        seem to start again in each.

    Returns
    -------
    PointFiles
        Pass it as the points of a fit, a query or a plot.

    Examples
    --------
    >>> import numpy as np
    >>> np.save("scan.npy", [[0.0], [np.nan], [1.0], [4.0]])
    >>> mvee(open_points("scan.npy")).support
    array([0, 3])
    """
    if unknown := [name for name in options if name not in FileOptions.__annotations__]:
        known = ", ".join(FileOptions.__annotations__)
        raise TypeError(f"open_points has no option {unknown[0]!r}; it has scheduler, {known}")
    reading: dict[str, Any] = dict(options)
    checks.check_flag(reading.pop("keep_missing", False), "keep_missing")
    return PointFiles(paths, ReadOptions(**reading), scheduler)


def names_of(paths: Paths) -> list[str]:
    listed = [paths] if isinstance(paths, (str, bytes, os.PathLike)) else list(paths)
    if not listed:
        raise ValueError("there are no points: the list of files is empty")
    if not all(isinstance(each, (str, os.PathLike)) for each in listed):
        raise TypeError(f"path must be a path or a list of paths, not {type(paths).__name__}")
    return [os.fspath(each) for each in listed]


@contextmanager
def _cluster(scheduler: Any) -> Iterator[Any]:
    if scheduler is None:
        yield None
        return
    distributed = require("distributed", "dask", "--scheduler")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"no Dask scheduler answers at {scheduler} ({error}); start one with `dask scheduler`"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise RuntimeError(f"no workers have joined; run `dask worker {scheduler}`") from None
        yield client
