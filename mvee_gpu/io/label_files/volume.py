"""What the reader of a label image provides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.inputs.images import Slab
from mvee_gpu.runtime.aliases import Floats, Reals


@dataclass(frozen=True)
class Voxels:
    """An array in a file, as `Image` takes it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Slab], Reals]
    chunks: tuple[int, ...] | None = None
    order: str = "C"

    @staticmethod
    def of(array: Any, axes: Sequence[int] | None = None, order: str = "C") -> "Voxels":
        """View some `axes` of an array. The others must have length 1."""
        kept = range(len(array.shape)) if axes is None else axes
        chunks = getattr(array, "chunks", None)

        def read(slab: Slab) -> Reals:
            parts = dict(zip(kept, slab, strict=True))
            return np.asarray(array[tuple(parts.get(i, 0) for i in range(len(array.shape)))])

        shape = tuple(int(array.shape[i]) for i in kept)
        return Voxels(shape, array.dtype, read, chunks and tuple(chunks[i] for i in kept), order)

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
