"""What `mvee_cover` returns."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mvee_gpu.applications.groups.result import Groups
from mvee_gpu.inputs import checks
from mvee_gpu.io import stored
from mvee_gpu.runtime.array_types import Floats, Ints, Seed, read_only
from mvee_gpu.runtime.public import public

if TYPE_CHECKING:
    from mvee_gpu.applications.cover.mesh import Solid

_SPARE_DRAWS = 16
"""So many more are drawn than seem needed, which mostly saves another round."""


@public
class Cover(Groups):
    """`Groups` numbered from 0, whose ellipsoids together hold a shape."""

    _assignment: Ints = np.empty(0, dtype=np.int64)
    _faces: Ints | None = None
    _solid: Solid | None = None
    """What was covered, for the picture and the summary. Neither is stored."""

    @property
    def assignment(self) -> Ints:
        """The piece of each row, or of each face if there were faces. It is −1 for one skipped.

        In a cover of a solid, a face may reach into several, and this one holds its middle.
        """
        return read_only(self._assignment)

    @property
    def volume(self) -> float:
        """The sum of the pieces' volumes, in which an overlap counts twice."""
        return float(sum(fit.ellipsoid.volume for fit in self.values()))

    @property
    def log_volume(self) -> float:
        """The natural logarithm of `volume`, which cannot overflow. It is −inf if that is flat."""
        return float(
            np.logaddexp.reduce([-np.inf, *(f.ellipsoid.log_volume for f in self.values())])
        )

    def sample(self, count: int, *, seed: Seed = None) -> Floats:
        """Draw `count` points, (count, d), uniformly from the union of the pieces.

        An overlap is no denser than the rest. A flat cover is sampled within its subspace.

        Parameters
        ----------
        count : int
        seed : int or numpy.random.Generator, optional
            The same number gives the same points.

        Returns
        -------
        (count, d) ndarray

        Examples
        --------
        >>> mvee_cover([[0], [1], [2]]).sample(5, seed=0).shape
        (5, 1)
        """
        count, random = checks.check_count(count, "count", 0), np.random.default_rng(seed)
        if not self:
            raise ValueError("the cover has no pieces to draw from")
        rank = max(fit.ellipsoid.rank for fit in self.values())
        shapes = [fit.ellipsoid for fit in self.values() if fit.ellipsoid.rank == rank]
        sizes = np.array([np.log(shape.radii[:rank]).sum() for shape in shapes])
        chances = np.exp(sizes - np.logaddexp.reduce(sizes))
        drawn, found = 1, np.empty((0, shapes[0].dimension))
        while len(found) < count:
            wanted = min(
                (count - len(found)) * drawn // (len(found) + 1) + _SPARE_DRAWS,
                count + _SPARE_DRAWS,
            )
            counts = random.multinomial(wanted, chances / chances.sum())
            parts = [
                shape.sample(each, seed=random) for shape, each in zip(shapes, counts, strict=True)
            ]
            # A point counts only if it was drawn from the first piece that holds it.
            points, is_first = np.vstack(parts), np.ones(wanted, bool)
            for shape, later in zip(shapes[:-1], counts.cumsum(), strict=False):
                is_first[later:] &= ~shape.contains(points[later:])
            drawn, found = drawn + wanted, np.vstack([found, random.permutation(points[is_first])])
        return found[:count]

    def contains(self, points: Any) -> Any:
        """Tell whether one point (d,), or each of many (n, d), is in any piece.

        Parameters
        ----------
        points : (d,) or (n, d) array_like
            Anything that `Ellipsoid.contains` takes. It is read once for each piece.

        Returns
        -------
        bool or (n,) array of bool

        Examples
        --------
        >>> mvee_cover([[0], [1], [2]]).contains([[1.5], [7]])
        array([ True, False])
        """
        points = list(points) if isinstance(points, Iterator) else points
        return reduce(operator.or_, (fit.ellipsoid.contains(points) for fit in self.values()))

    def _head(self) -> dict[str, Any]:
        volume = stored.strict(self.volume)
        return super()._head() | {"volume": volume, "assignment": self._assignment.tolist()}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Self:
        """Restore a cover from `to_dict`.

        Parameters
        ----------
        record : mapping
            What `to_dict` gave, in this release or an earlier one.

        Returns
        -------
        Cover

        Examples
        --------
        >>> Cover.from_dict(mvee_cover([[0], [1]]).to_dict()).assignment
        array([0, 0])
        """
        cover = super().from_dict(record)
        with stored.reading(record, "cover"):
            cover._assignment = np.array(record["assignment"], dtype=np.int64)
        return cover
