"""The faces of a mesh, of any numbers of corners."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from mvee_gpu.runtime.array_types import Ints


class Polygons(NamedTuple):
    sizes: Ints
    corners: Ints
    """Those of each face in turn."""

    @staticmethod
    def of(faces: Iterable[list[int]]) -> "Polygons":
        listed = list(faces)
        sizes = np.fromiter(map(len, listed), np.int64)
        return Polygons(sizes, np.fromiter(chain.from_iterable(listed), np.int64))

    @staticmethod
    def joined(parts: "Sequence[Polygons]") -> "Polygons":
        return Polygons(*map(np.concatenate, zip(Polygons.of([]), *parts, strict=True)))

    def as_strips(self) -> "Polygons":
        """Read each list as strips of triangles, between which stands −1."""
        corners = np.insert(self.corners, self.sizes.cumsum(), -1)
        triples = np.column_stack([corners[:-2], corners[1:-1], corners[2:]])
        triples = triples[(triples != -1).all(axis=1)]
        return Polygons(np.full(len(triples), 3), triples.ravel())

    def triangles(self) -> Ints:
        """A polygon becomes a fan, which covers it. A point or an edge repeats its last corner."""
        sizes, firsts = self.sizes, self.sizes.cumsum() - self.sizes
        counts = np.where(sizes > 0, np.maximum(sizes - 2, 1), 0)
        turns = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        steps = np.column_stack([0 * turns, turns + 1, turns + 2])
        steps = np.minimum(steps, np.repeat(sizes - 1, counts)[:, None])
        return np.asarray(self.corners[np.repeat(firsts, counts)[:, None] + steps])
