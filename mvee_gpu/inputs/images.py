"""A label image, wherever it is stored, as slabs that fit in memory."""

import math
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.real_arrays import check_dtype, real_array
from mvee_gpu.runtime.array_types import Ints, Reals
from mvee_gpu.runtime.sizes import SIZES

Slab: TypeAlias = tuple[slice, ...]


class Image:
    """Anything with a shape that can be sliced. It is read in the order in which it is stored."""

    def __init__(self, image: Any) -> None:
        if hasattr(image, "dataobj") and hasattr(image, "affine"):
            raise TypeError("image must be an array; pass image.dataobj, and affine=image.affine")
        if isinstance(image, (str, bytes)) or hasattr(image, "__fspath__"):
            raise TypeError("image must be an array; for a file, run: mvee-gpu labels FILE")
        sliceable = hasattr(image, "dtype") and hasattr(image, "shape")
        plain = isinstance(image, np.ndarray) or not sliceable or hasattr(image, "toarray")
        self._array = real_array(image, "image") if plain else image
        self.shape: tuple[int, ...] = tuple(map(int, self._array.shape))
        if not self.shape:
            raise ValueError("image must have one or more axes, and is a single number")
        self.in_memory = plain
        if plain:
            strides = np.abs(self._array.strides)
            self.order: list[int] = np.argsort(-strides, kind="stable").tolist()
        else:
            backwards = getattr(image, "order", None) == "F"
            self.order = list(range(len(self.shape)))[:: -1 if backwards else 1]
        """The axes, from the slowest in storage to the fastest."""

    def slabs(self, background: int | None = None) -> list[Slab]:
        """Cut the image along the borders of its chunks, leaving out those known to be empty."""
        if (written := getattr(self._array, "written", None)) is not None:
            if (fill := self._array.fill) == background or fill != fill:
                return list(written)
            raise ValueError(
                f"over 90% of the image was never written, and reads as {fill}; if that is no "
                f"object, give --background {fill}"
            )
        chunks = getattr(self._array, "chunksize", None) or getattr(self._array, "chunks", None)
        sizes = [max(size, 1) for size in self.shape]
        steps = list(map(min, chunks, sizes)) if chunks else [1] * len(sizes)
        for axis in reversed(self.order):
            steps[axis] = min(
                steps[axis] * max(SIZES.slab_voxels // math.prod(steps), 1), sizes[axis]
            )
        cuts = [
            [slice(at, min(at + step, size)) for at in range(0, size, step)]
            for size, step in zip(self.shape, steps, strict=True)
        ]
        places = np.argsort(self.order)
        return [tuple(each[i] for i in places) for each in product(*(cuts[i] for i in self.order))]

    def read(self, slab: Slab) -> Reals:
        block = np.asarray(foreign.to_host(self._array[slab]))
        check_dtype(block.dtype, "image")
        return block

    def whole(self) -> Reals:
        return self.read(tuple(slice(0, size) for size in self.shape))

    def thinned(self, voxels: int) -> tuple[Reals, Ints]:
        """Return about so many evenly spaced voxels, and the step along each axis."""
        shape, steps = np.array(self.shape), np.ones(len(self.shape), dtype=np.int64)
        while math.prod((left := -(-shape // steps)).tolist()) > voxels:
            steps[left.argmax()] += 1 + steps[left.argmax()] // 8
        if (written := getattr(self._array, "written", None)) is None:
            every = zip(self.shape, steps.tolist(), strict=True)
            return self.read(tuple(slice(0, size, step) for size, step in every)), steps
        values = np.full(left, np.nan)
        for slab in written:  # a strided read would visit every chunk that is not stored
            starts, stops = (-(-np.array([(s.start, s.stop) for s in slab]).T // steps)).tolist()
            if np.less(starts, stops).all():
                taken = map(slice, starts * steps, (part.stop for part in slab), steps)
                values[tuple(map(slice, starts, stops))] = self.read(tuple(taken))
        return values, steps
