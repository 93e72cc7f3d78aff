"""Files of several arrays: .npz, .mat, HDF5 and Zarr. Nothing is ever unpickled."""

import json
import math
import os
import re
import zipfile
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.inputs.streams import slice_rows
from mvee_gpu.io.folders import is_zarr
from mvee_gpu.io.formats import contract, matlab
from mvee_gpu.io.formats.contract import Chunk, Pick, Reader, ReadOptions, Span
from mvee_gpu.io.formats.npy import Entry, npy_header
from mvee_gpu.io.formats.packing import Packing, unwritten, unwritten_share
from mvee_gpu.io.formats.records import describe
from mvee_gpu.io.formats.scripts import convert
from mvee_gpu.io.limits import check_expansion
from mvee_gpu.io.spellings import named_axes
from mvee_gpu.runtime.extras import require
from mvee_gpu.runtime.sizes import SIZES

_POSE = re.compile(r"(?i)pose|transform|rotation|[ei][xn]trinsic|affine|calib|homograph|to_?world")
_CLOUD = re.compile(r"(?i)point|cloud|xyz|coord|vert|position")


class _Container(Reader):
    """One array of a file that has several, or its 1-D arrays x, y and z as columns.

    An organised scan (rows, columns, d) is read row after row.
    """

    layout = "table"

    def __init__(self, path: Path, options: ReadOptions, unread: str = "") -> None:
        """`unread` names the variables of a MATLAB file that are no plain arrays."""
        self._path, self._unread = path, unread
        entries = self._entries(path)
        self._name = _array_name(entries, options)
        if self._unread and options.dataset is None and not _CLOUD.search(self._name or "xyz"):
            raise ValueError(
                f"{self._unread} cannot be read. If the points are there, save them in MATLAB as a "
                f"plain matrix; if not, give --dataset {self._name}"
            )
        if self._name is None:
            flat = [name for name, entry in entries.items() if len(entry.shape) == 1]
            axes = named_axes(flat)
            used = [flat[position] for position in (axes.positions if axes else [0])]
            self._lead = entries[used[0]]
            self.fields = [name for name in flat if entries[name].shape == self._lead.shape]
            self.numeric = [entries[name].dtype.kind in "iuf" for name in self.fields]
            if not set(used) <= set(self.fields):
                raise ValueError("its arrays x, y and z differ in length; see --dataset")
        else:
            self._lead = entries[self._name]
            organised = self._lead.shape[-1:] in ((2,), (3,))
            width = self._lead.width(3 if organised else 2)
            self.fields, self.numeric, self.vectors = describe(self._lead.dtype, width)
        self._inner = math.prod(self._lead.shape[1:-1])
        names = self.fields if self._name is None else [self._name]
        self._packings = self._inspect({name: entries[name] for name in names})
        packings = [
            self._packings[name if self._name is None else self._name] for name in self.fields
        ]
        self.scalings = {
            at: each.of_column(at) for at, each in enumerate(packings) if each.is_in_steps
        }

    @abstractmethod
    def _entries(self, path: Path) -> dict[str, Entry]: ...

    @abstractmethod
    def _open(self) -> AbstractContextManager[Any]:
        """Give a mapping from names to arrays that can be sliced."""

    @abstractmethod
    def _inspect(self, entries: dict[str, Entry]) -> dict[str, Packing]:
        """Check that the arrays are really there, and return how their values are stored."""

    def _step(self) -> int:
        return slice_rows(self._lead._replace(shape=(0, math.prod(self._lead.shape[1:]))))

    def spans(self) -> list[Span]:
        spans = contract.row_spans(self._lead.shape[0], self._step())
        return [Span(start, stop, self._inner * (stop - start)) for start, stop, _ in spans]

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        step = max(1, SIZES.glance_rows // max(self._inner, 1)) if brief else self._step()
        with self._open() as arrays:
            for start in range(span.start, span.stop, step):
                rows = slice(start, min(start + step, span.stop))

                def load(name: str, rows: slice = rows) -> Any:
                    return self._packings[name].apply(arrays[name][rows])

                if self._name is None:
                    columns, extras = ([load(self.fields[at]) for at in each] for each in pick[:2])
                    yield contract.side_by_side(columns, extras)
                else:
                    block = load(self._name)
                    plain = block.dtype.names is None
                    yield contract.from_array(
                        block.reshape(-1, len(self.fields)) if plain else block, pick
                    )


def _array_name(entries: dict[str, Entry], options: ReadOptions) -> str | None:
    """Return the array that holds the points, or None for 1-D arrays as columns."""
    listed = ", ".join(f"{name!r} {entry.shape}" for name, entry in list(entries.items())[:20])
    if options.dataset is not None:
        if options.dataset.strip("/") not in entries:
            raise ValueError(f"it has no array {options.dataset!r} of its own, only {listed}")
        return options.dataset.strip("/")
    if not entries:
        raise ValueError("there are no points: it holds no arrays, and links are not followed")
    sizes = {name: math.prod(entry.shape) for name, entry in entries.items()}
    cells = {name for name in entries if "{" in name}
    if sum(sizes[name] for name in cells) < max(sizes.values()):  # beside a larger matrix
        entries = {name: entry for name, entry in entries.items() if name not in cells}
    poses = {name for name in entries if _is_pose(name, entries[name], max(sizes.values()))}
    rest = {name: entry for name, entry in entries.items() if name not in poses}
    tables = [name for name, entry in rest.items() if len(entry.shape) == 2 or entry.dtype.names]
    flat = [name for name, entry in rest.items() if len(entry.shape) == 1]
    if "points" in tables or len(entries) == len(rest) == 1:
        return "points" if "points" in tables else next(iter(rest))

    axes = named_axes(flat)
    if axes:
        x, y = (entries[flat[position]].shape[0] for position in axes.positions[:2])
        if (
            len(axes.positions) == 2
            and x > 3
            and any(e.shape[-2:] == (y, x) for e in rest.values())
        ):
            raise ValueError(f"it holds a grid, {listed}, and not a list of points; see --dataset")
    if (axes and (axes.plain or not tables)) or (flat and options.columns and not tables):
        return None
    if len(tables) != 1:
        raise ValueError(
            f"it holds {listed}, and no one array is plainly the cloud; pick one with --dataset"
        )
    if sizes[tables[0]] < max(sizes.values()) and not _CLOUD.search(tables[0]):
        raise ValueError(
            f"of {listed}, the only matrix is not the largest; name the cloud, as in --dataset "
            f"{max(sizes, key=sizes.__getitem__)} or --dataset {tables[0]}"
        )
    return tables[0]


def _is_pose(name: str, entry: Entry, largest: int) -> bool:
    if entry.shape not in ((3, 3), (3, 4), (4, 4), (4, 3)) or _CLOUD.search(name.split("/")[-1]):
        return False
    return bool(_POSE.search(name)) or math.prod(entry.shape) < largest


class Npz(_Container):
    def _entries(self, path: Path) -> dict[str, Entry]:
        entries, self._sizes = {}, {}
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                if member.filename.endswith(".npy"):
                    with archive.open(member) as file:
                        entry = npy_header(file)[0]
                    size = 0 if entry.dtype.hasobject else entry.dtype.itemsize
                    if math.prod(entry.shape) * size > member.file_size:
                        raise contract.truncated(entry.shape[0])
                    name = member.filename.removesuffix(".npy")
                    entries[name], self._sizes[name] = entry, member.file_size
        if not entries:
            raise ValueError("it is a zip archive with no arrays; unpack it, or save it as CSV")
        return entries

    def _inspect(self, entries: dict[str, Entry]) -> dict[str, Packing]:
        unpacked = sum(self._sizes[name] for name in entries)
        check_expansion(unpacked, self._path.stat().st_size, "if it is sound, save it as .npy")
        return dict.fromkeys(entries, Packing())

    def spans(self) -> list[Span]:
        count = self._lead.shape[0]
        return [Span(0, count, count * self._inner)] if count else []

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with np.load(self._path, allow_pickle=False) as archive:
            yield _Loaded(archive.__getitem__)


class _Loaded(dict[str, Any]):
    """Opens, or decompresses, each array once."""

    def __init__(self, load: Callable[[str], Any]) -> None:
        self._load = load

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._load(name))


def open_hdf5(path: Path) -> Any:
    return require("h5py", "hdf5", "reading HDF5").File(path, "r")


def hdf5_entries(file: Any) -> dict[str, Entry]:
    entries = {}

    def note(name: str, item: Any) -> None:
        if not getattr(item, "shape", None) or item.is_virtual or item.external:
            return
        for each in matlab.cells_of(name, item) if "{" not in name else ():
            note(*each)
        if not matlab.is_no_matrix(name, item):
            array = matlab.as_matlab_has_it(item)
            entries[name] = Entry(array.shape, array.dtype, array.chunks)

    file.visititems(note)  # which follows no external link
    return entries


class Hdf5(_Container):
    def _entries(self, path: Path) -> dict[str, Entry]:
        with open_hdf5(path) as file:
            own = (name for name in file if not hasattr(file.get(name, getlink=True), "path"))
            unread = [name for name in own if matlab.is_unread(name, file[name])]
            self._unread = ", ".join(unread[:20])
            return hdf5_entries(file)

    def _inspect(self, entries: dict[str, Entry]) -> dict[str, Packing]:
        packings = {}
        with self._open() as file:
            for name, entry in entries.items():
                array = file[name]
                stored = (
                    array.id.get_num_chunks()
                    if entry.chunks
                    else min(array.id.get_storage_size(), 1)
                )
                share = unwritten_share(name, entry, entry.chunks or entry.shape, stored)
                fill = array.fillvalue if entry.dtype.kind in "iuf" else None
                packings[name] = Packing.of(entry, array.attrs, fill)
                if share and fill in (0, 1) and fill not in packings[name].fills:
                    raise unwritten(name, entry, share)
        return packings

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with open_hdf5(self._path) as file:
            yield _Loaded(lambda name: matlab.as_matlab_has_it(matlab.member(file, name)))


def open_mat(path: Path, options: ReadOptions, copy: Path) -> Reader:
    """Open a .mat file of a version before 7.3, which is HDF5."""
    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            return Hdf5(path, options)
    unread = convert("mat_export.py", path, copy, otherwise="SciPy's MATLAB reader crashed on it")
    return Npz(copy, options, unread)


def open_zarr(path: Path) -> Any:
    """Return a group, or a dict with the store's one array."""
    zarr = require("zarr", "zarr", "reading Zarr")
    root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    return {"": root} if hasattr(root, "shape") else root


def zarr_entries(root: Any) -> dict[str, Entry]:
    members = root.items() if isinstance(root, dict) else root.members(max_depth=None)
    arrays = {name: item for name, item in members if hasattr(item, "shape")}
    for array in arrays.values():
        metadata = json.dumps({**array.metadata.to_dict(), "attributes": 0}, default=str)
        if "pickle" in metadata.lower():
            raise ValueError("it has a pickle codec, which could run code; save plain numbers")
    return {name: Entry(each.shape, each.dtype, each.chunks) for name, each in arrays.items()}


class Zarr(_Container):
    def _entries(self, path: Path) -> dict[str, Entry]:
        if not is_zarr(path):
            raise ValueError(
                "it is neither a Zarr store nor a folder of Parquet parts; for other files, name "
                "them: folder/*"
            )
        return zarr_entries(open_zarr(path))

    def _inspect(self, entries: dict[str, Entry]) -> dict[str, Packing]:
        """Zarr leaves out chunks that hold only the fill value, as a level z may. Rows may not."""
        packings, holes = {}, []
        with self._open() as root:
            for name, entry in entries.items():
                array, walk = root[name], os.walk(self._path / name)
                stored = sum(
                    each[0] != "." and each != "zarr.json" for _, _, files in walk for each in files
                )
                pieces, fill = array.shards or array.chunks, array.fill_value
                share = unwritten_share(name, entry, pieces, stored)
                packings[name] = Packing.of(entry, array.attrs.asdict(), fill)
                if (
                    share
                    and entry.dtype.kind in "iuf"
                    and fill in (0, 1)
                    and fill not in packings[name].fills
                ):
                    has_whole_rows = np.greater_equal(pieces[1:], entry.shape[1:]).all()
                    if has_whole_rows or (array[-1] == fill).all():
                        holes.append(unwritten(name, entry, share))
        axes = named_axes(list(entries))
        if len(holes) >= (len(axes.positions) if axes else len(entries)):
            raise holes[0]
        return packings

    @contextmanager
    def _open(self) -> Iterator[Any]:
        yield open_zarr(self._path)
