"""What `mvee_cover` returns."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, Self

import numpy as np

from mvee_gpu.applications.groups.result import Groups
from mvee_gpu.io import stored
from mvee_gpu.runtime.aliases import Ints, read_only


class Cover(Groups):
    """`Groups` numbered from 0, whose ellipsoids together hold a shape."""

    _assignment: Ints = np.empty(0, dtype=np.int64)

    @property
    def assignment(self) -> Ints:
        """The piece of each row, or of each face if there were faces. It is −1 for one skipped."""
        return read_only(self._assignment)

    @property
    def volume(self) -> float:
        """The sum of the pieces' volumes, in which an overlap counts twice."""
        return float(sum(fit.ellipsoid.volume for fit in self.values()))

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
