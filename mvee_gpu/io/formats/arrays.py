"""Saved arrays: .npy, and the containers .npz, HDF5 and Zarr. Nothing is ever unpickled."""

import json
import math
import zipfile
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from mvee_gpu.inputs.real_arrays import check_dtype
from mvee_gpu.inputs.streams import GLANCE_ROWS, slice_rows
from mvee_gpu.io.columns import named_axes
from mvee_gpu.io.formats import contract
from mvee_gpu.io.formats.contract import Chunk, Pick, Reader, ReadOptions, Span
from mvee_gpu.io.formats.records import Records, describe
from mvee_gpu.runtime.extras import require

_MAX_FIELDS = 1_000_000
_DEFLATE_RATIO = 1032


class _Entry(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None = None

    def width(self) -> int:
        """Check that this can be a table, and return its number of columns."""
        if self.dtype.hasobject:
            raise ValueError("it holds pickled objects, which could run code; save plain numbers")
        if self.dtype.names is None:
            check_dtype(self.dtype, "the array")
        width = math.prod(self.shape[1:])
        if not 1 <= len(self.shape) <= (1 if self.dtype.names else 2) or width > _MAX_FIELDS:
            raise ValueError(f"the array has shape {self.shape}; save it with one row a point")
        return width


def open_npy(path: Path, options: ReadOptions) -> Reader:
    with path.open("rb") as file:
        entry, by_column = _npy_header(file)
        offset = file.tell()
    width = entry.width()
    records = Records(path, offset, entry.shape[0], entry.dtype, width, by_column=by_column)
    records.layout = "table"
    return records


def _npy_header(file: IO[bytes]) -> tuple[_Entry, bool]:
    npy = np.lib.format
    try:
        old = npy.read_magic(file) == (1, 0)
        shape, by_column, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
    except ValueError as error:
        raise ValueError(f"it is truncated, or not a saved NumPy array ({error})") from None
    return _Entry(shape, dtype), by_column and len(shape) > 1


class _Container(Reader):
    """One array of a file that has several, or its 1-D arrays x, y and z as columns."""

    layout = "table"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path = path
        entries = self._entries(path)
        self._name = _array_name(entries, options)
        if self._name is None:
            flat = [name for name, entry in entries.items() if len(entry.shape) == 1]
            self._lead = entries[flat[(named_axes(flat) or [0])[0]]]
            self.fields = [name for name in flat if entries[name].shape == self._lead.shape]
            self.numeric = [entries[name].dtype.kind in "iuf" for name in self.fields]
            if len(named_axes(self.fields)) < len(named_axes(flat)):
                raise ValueError("its arrays x, y and z differ in length")
        else:
            self._lead = entries[self._name]
            self.fields, self.numeric = describe(self._lead.dtype, self._lead.width())

    @abstractmethod
    def _entries(self, path: Path) -> dict[str, _Entry]: ...

    @abstractmethod
    def _open(self) -> AbstractContextManager[Any]:
        """Give a mapping from names to arrays that can be sliced."""

    def spans(self) -> list[Span]:
        return contract.row_spans(self._lead.shape[0], slice_rows(self._lead))

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        step = GLANCE_ROWS if brief else slice_rows(self._lead)
        with self._open() as arrays:
            for start in range(span.start, span.stop, step):
                rows = slice(start, min(start + step, span.stop))
                if self._name is None:
                    labels = None if pick.label is None else arrays[self.fields[pick.label]][rows]
                    columns = [arrays[self.fields[i]][rows] for i in pick.columns]
                    yield contract.side_by_side(columns, labels)
                else:
                    block = arrays[self._name][rows]
                    plain = block.dtype.names is None
                    yield contract.from_array(
                        block.reshape(len(block), -1) if plain else block, pick
                    )


def _array_name(entries: dict[str, _Entry], options: ReadOptions) -> str | None:
    """Return the array that holds the points, or None for 1-D arrays as columns."""
    listed = ", ".join(f"{name!r} {entry.shape}" for name, entry in list(entries.items())[:20])
    if options.dataset is not None:
        if options.dataset.strip("/") not in entries:
            raise ValueError(f"it has no array {options.dataset!r} of its own, only {listed}")
        return options.dataset.strip("/")
    tables = [name for name, entry in entries.items() if len(entry.shape) == 2 or entry.dtype.names]
    flat = [name for name, entry in entries.items() if len(entry.shape) == 1]
    if len(entries) == 1 or "points" in tables:
        return "points" if "points" in tables else next(iter(entries))
    if named_axes(flat) or (flat and options.columns and not tables):
        return None
    if len(tables) == 1:
        return tables[0]
    if not entries:
        raise ValueError("there are no points: it holds no arrays, and links are not followed")
    raise ValueError(f"it holds several arrays, {listed}; pick one with --dataset")


class Npz(_Container):
    def _entries(self, path: Path) -> dict[str, _Entry]:
        entries = {}
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                if member.filename.endswith(".npy"):
                    with archive.open(member) as file:
                        entry = _npy_header(file)[0]
                    room = min(member.file_size, _DEFLATE_RATIO * path.stat().st_size)
                    size = 0 if entry.dtype.hasobject else entry.dtype.itemsize
                    if math.prod(entry.shape) * size > room:
                        raise contract.truncated(entry.shape[0])
                    entries[member.filename.removesuffix(".npy")] = entry
        if not entries:
            raise ValueError("it is a zip archive with no arrays; unpack it, or save it as CSV")
        return entries

    def spans(self) -> list[Span]:
        return contract.row_spans(self._lead.shape[0], max(self._lead.shape[0], 1))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with np.load(self._path, allow_pickle=False) as archive:
            yield _Loaded(archive)


class _Loaded(dict[str, Any]):
    """Decompresses each member once."""

    def __init__(self, archive: Any) -> None:
        self._archive = archive

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._archive[name])


class Hdf5(_Container):
    def _entries(self, path: Path) -> dict[str, _Entry]:
        entries = {}

        def note(name: str, item: Any) -> None:
            if getattr(item, "shape", None) and not item.is_virtual and not item.external:
                entries[name] = _Entry(item.shape, item.dtype, item.chunks)

        with self._open() as file:
            file.visititems(note)  # which follows no external link
        return entries

    def _open(self) -> Any:
        return require("h5py", "hdf5", "reading HDF5").File(self._path, "r")


class Zarr(_Container):
    def _entries(self, path: Path) -> dict[str, _Entry]:
        if not any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
            raise ValueError("it is not a Zarr store; for a folder of files, name them: folder/*")
        with self._open() as root:
            members = root.items() if isinstance(root, dict) else root.members(max_depth=None)
            arrays = {name: item for name, item in members if hasattr(item, "shape")}
        for array in arrays.values():
            if (
                "pickle"
                in json.dumps({**array.metadata.to_dict(), "attributes": 0}, default=str).lower()
            ):
                raise ValueError("it has a pickle codec, which could run code; save plain numbers")
        return {name: _Entry(each.shape, each.dtype, each.chunks) for name, each in arrays.items()}

    @contextmanager
    def _open(self) -> Iterator[Any]:
        zarr = require("zarr", "zarr", "reading Zarr")
        root = zarr.open(zarr.storage.LocalStore(self._path, read_only=True), mode="r")
        yield {"": root} if hasattr(root, "shape") else root
