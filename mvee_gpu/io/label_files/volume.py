"""What the reader of a label image provides."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.inputs.images import Slab
from mvee_gpu.runtime.array_types import Floats, Reals

_LEVEL = 1e-6
"""A plane that slopes less is level, but for the rounding of a float32 header."""

_MOST_DEFLATION = 1032
"""No gzip or zlib stream unpacks to more times its size."""


@dataclass(frozen=True)
class Voxels:
    """An array in a file, as `Image` takes it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Slab], Reals]
    chunks: tuple[int, ...] | None = None
    order: str = "C"
    written: Sequence[Slab] | None = None
    """The few pieces that the file stores, if all the rest is `fill`."""
    fill: Any = None

    @staticmethod
    def of(array: Any, axes: Sequence[int] | None = None, order: str = "C") -> "Voxels":
        """View some `axes` of an array. The others must have length 1."""
        kept = range(len(array.shape)) if axes is None else axes
        others = tuple(i for i in range(len(array.shape)) if i not in kept)

        def read(slab: Slab) -> Reals:
            parts = dict(zip(kept, slab, strict=True))
            index = tuple(parts.get(i, slice(1)) for i in range(len(array.shape)))
            return np.asarray(array[index]).squeeze(others)

        def only_kept(each: Any) -> Any:
            return each and tuple(each[i] for i in kept)

        shape, chunks = only_kept(array.shape), only_kept(getattr(array, "chunks", None))
        if not isinstance(array, Voxels):
            return Voxels(tuple(map(int, shape)), array.dtype, read, chunks, order)
        written = array.written and list(map(only_kept, array.written))
        return replace(array, shape=shape, read=read, chunks=chunks, written=written)

    def __getitem__(self, slab: Slab) -> Reals:
        return self.read(slab)


class Volume(NamedTuple):
    array: Voxels
    names: tuple[str, ...] | None = None
    """Those of the coordinates, if the format has any."""
    spacing: Floats | None = None
    affine: Floats | None = None
    unit: str | None = None
    source: str | None = None
    """Where in the file the spacing or affine is given."""
    notes: Sequence[str] = ()
    """What to warn of."""
    doubt: str = ""
    """Why it cannot be fitted, unless the user gives the spacing."""
    more_layers: Sequence[Voxels] = ()
    """Images on the same grid, with other labels, whose objects may overlap those of `array`."""

    @property
    def long_axes(self) -> list[int]:
        """All but the axes of length 1, though never fewer than two."""
        shape = self.array.shape
        single = [at for at, size in enumerate(shape) if size == 1][: max(len(shape) - 2, 0)]
        return [at for at in range(len(shape)) if at not in single]

    def on_top(self) -> Voxels:
        """Return the layers as one image, in which later ones cover earlier ones."""

        def read(slab: Slab) -> Reals:
            labels = self.array[slab]
            for layer in self.more_layers:
                labels = np.where(upper := layer[slab], upper, labels)
            return labels

        return replace(self.array, read=read)

    def squeezed(self) -> "Volume":
        """Keep only the `long_axes`, so that one plane is 2-D."""
        kept, count = self.long_axes, len(self.array.shape)
        if len(kept) == count:
            return self
        first, *more = (Voxels.of(each, kept) for each in (self.array, *self.more_layers))
        volume, rows = self._replace(array=first, more_layers=more), kept
        if self.spacing is not None and self.spacing.shape == (count,):
            volume = volume._replace(spacing=self.spacing[kept])
        if self.affine is not None:
            affine = self.affine[:count, [*kept, count]]
            steps = np.abs(affine[:, :-1])
            rows = np.flatnonzero((steps > _LEVEL * steps.max(axis=0)).any(axis=1)).tolist()
            if len(rows) != len(kept):
                along, upper = np.linalg.qr(affine[:, :-1])
                inside = (along * np.sign(upper.diagonal())).T @ affine
                note = "its one plane is oblique, so the coordinates u and v lie along that plane"
                return volume._replace(affine=inside, names=("u", "v"), notes=[*self.notes, note])
            volume = volume._replace(affine=affine[rows])
        return volume._replace(names=self.names and tuple(self.names[at] for at in rows))


_METRES = {
    "pm": 1e-12, "picometer": 1e-12, "å": 1e-10, "angstrom": 1e-10, "nm": 1e-9, "nanometer": 1e-9,
    "µm": 1e-6, "μm": 1e-6, "um": 1e-6, "micron": 1e-6, "micrometer": 1e-6, "mm": 1e-3,
    "millimeter": 1e-3, "cm": 1e-2, "centimeter": 1e-2, "in": 0.0254, "inch": 0.0254, "m": 1.0,
    "meter": 1.0, "km": 1e3, "kilometer": 1e3,
}  # fmt: skip


def in_one_unit(sizes: Sequence[float], units: Sequence[str | None]) -> tuple[Floats, str | None]:
    """Convert the spacing of each axis to the unit of the last."""
    spacing = np.array(sizes, dtype=np.float64)
    if len(set(units) - {None}) < 2:
        return spacing, next(filter(None, units), None)
    known = [_METRES.get(str(unit).lower().replace("tre", "ter").rstrip("s")) for unit in units]
    if None in known:
        return spacing * np.nan, None  # which the caller refuses, unless --spacing replaces it
    metres = np.array(known)
    return spacing * (metres / metres[-1]), units[-1]


def refuse_dataset(dataset: str | None) -> None:
    if dataset is not None:
        raise ValueError("it holds one image, so --dataset means nothing; leave it out")


def check_room(path: Path, shape: Sequence[int], voxel_bytes: float, *, deflated: bool) -> None:
    """Refuse a header that declares more than its file can hold, before anything is allocated."""
    room = path.stat().st_size * (_MOST_DEFLATION if deflated else 1)
    if math.prod(sizes := tuple(map(int, shape))) * voxel_bytes > room:
        raise ValueError(f"it is too small for the shape {sizes}, so it is truncated")


def beside(path: Path, name: str) -> Path:
    """Return a file that the header at `path` names, which must be in the same folder."""
    bare = name.removeprefix("./")
    if any(mark in bare for mark in "/\\:") or not (path.parent / bare).is_file():
        raise ValueError(
            f"it refers to {name!r}, which is not a file beside it; put its data in the same "
            "folder, or save it as one file"
        )
    return path.parent / bare


def not_space(shape: Sequence[int]) -> ValueError:
    return ValueError(
        f"it has the shape {tuple(map(int, shape))}, with several times or channels; save each as "
        "its own file"
    )
