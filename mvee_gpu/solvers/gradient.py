"""The values g that a first-order loop keeps up to date. Notation is in `dual`.

The loop stores M and g times a common factor, so that the (1 − β) of a step costs nothing.
Every value that crosses this interface carries that factor.
"""

from typing import Protocol, TypeAlias

import numpy as np
import scipy

from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.solvers.dual import leverages

Extremes: TypeAlias = tuple[int, float, int, float]
"""j₊ and κ₊, over all points; j₋ and κ₋, over the support."""


class Gradient(Protocol):
    def point(self, row: int) -> Floats:
        """Return z for a row that is in the support, or that was the last j₊."""

    def points(self, rows: Ints) -> Floats: ...

    def extremes(self, direction: Floats) -> tuple[int, int]:
        """Return the rows where z·direction is least and greatest."""

    def rebuild(self, root: Floats, support: Ints) -> Extremes:
        """Set g = ‖z root‖²."""

    def update(self, v: Floats, gain: float, row: int, supported: bool) -> Extremes:
        """Add gain × (z·v)² to g, after putting `row` in the support or taking it out."""

    def eliminate(self, below: float) -> int:
        """Remove the points off the support whose g is below a level. Return how many are left."""


class DenseGradient:
    """`Gradient` for the rows of a small Z. A step here is a few microseconds, so calls count."""

    def __init__(self, z: Floats) -> None:
        self._z = np.asfortranarray(z)
        self._by_row = np.ascontiguousarray(z) if z.size < 1 << 18 else self._z
        self._g: Floats = np.zeros(len(z))
        self._scratch, self._marked = np.empty(len(z)), np.zeros(len(z), dtype=bool)
        self._live = len(z)

    def point(self, row: int) -> Floats:
        point: Floats = self._by_row[row]
        return point

    def points(self, rows: Ints) -> Floats:
        return self._by_row[rows]

    def extremes(self, direction: Floats) -> tuple[int, int]:
        values = self._z @ direction
        return int(values.argmin()), int(values.argmax())

    def rebuild(self, root: Floats, support: Ints) -> Extremes:
        self._g = np.where(self._g == -np.inf, -np.inf, leverages(self._z, root))
        self._marked.fill(False)
        self._marked[support] = True
        self._support = support
        return self._extremes()

    def update(self, v: Floats, gain: float, row: int, supported: bool) -> Extremes:
        if supported != self._marked.item(row):
            self._marked[row] = supported
            self._support = self._marked.nonzero()[0]
        along = self._z.dot(v, self._scratch)
        along *= along
        scipy.linalg.blas.daxpy(along, self._g, len(along), gain)
        return self._extremes()

    def eliminate(self, below: float) -> int:
        if self._live > len(self._support):
            gone = (self._g < below) & ~self._marked
            self._g[gone] = -np.inf
            self._live = len(gone) - int(np.count_nonzero(gone))
        return self._live

    def _extremes(self) -> Extremes:
        g = self._g
        high, low = int(g.argmax()), self._support.item(g.take(self._support).argmin())
        return high, g.item(high), low, g.item(low)
