"""What `mvee_batch` returns."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, SupportsIndex, overload

import numpy as np

from mvee_gpu.applications.groups.result import Groups
from mvee_gpu.applications.groups.store import GroupFits
from mvee_gpu.applications.groups.table import log_volumes
from mvee_gpu.backends.queries import measure_sets
from mvee_gpu.backends.records import Records
from mvee_gpu.inputs.column_names import or_numbers
from mvee_gpu.inputs.door import admit_batch
from mvee_gpu.inputs.foreign import warn_of_gradient
from mvee_gpu.io import stored
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Ints
from mvee_gpu.runtime.memo import cached_property
from mvee_gpu.strategies.lanes import LaneFits


class Batch(Sequence[Result]):
    """The fits of B sets: as stacked arrays, and as a sequence of B results.

    The arrays are in the library of the points and on their device, and are made when first asked
    for. Each means what it does in an `Ellipsoid` or a `Result`. A batch that was pickled comes
    back with NumPy arrays, so it opens on any machine.
    """

    _fits: GroupFits
    _records: Records
    _like: Any
    """An empty array of the caller's kind."""
    _eps: float

    @classmethod
    def _of(cls, fits: GroupFits, records: Records, points: Any, eps: float) -> Batch:
        """`records` has the fits of lanes, and gets the arrays of the others."""
        batch = cls.__new__(cls)
        batch._fits, batch._records, batch._eps = fits, records, eps
        batch._like = records.empty_like(points)
        if len(others := batch._others):
            shapes, rest = fits.shapes(others), Records.blank(len(others), records.dimension)
            columns = rest.on_host()
            for name in set(shapes._fields) - {"converged"}:
                columns[name] = getattr(shapes, name)
            columns["log_volume"] = log_volumes(shapes.radii)
            with np.errstate(over="ignore"):
                columns["volume"] = np.exp(columns["log_volume"])
            records.put(others, rest.table)
        return batch

    @property
    def _others(self) -> Ints:
        """The sets that were not fitted in lanes."""
        return self._fits.lanes[1] if self._fits.lanes else np.arange(len(self))

    def _stacked(
        self, name: str, make: Callable[[Any], Any] = operator.methodcaller("copy")
    ) -> Any:
        return self._records.handed_out(name, make, self._like)

    @cached_property
    def center(self) -> Any:
        """The centres, (B, d)."""
        return self._stacked("center")

    @cached_property
    def transform(self) -> Any:
        """The maps T to the unit ball, (B, d, d). A flat set's has rows of zeros past its rank."""
        return self._stacked("transform")

    @cached_property
    def radii(self) -> Any:
        """The radii, (B, d), descending."""
        return self._stacked("radii")

    @cached_property
    def axes(self) -> Any:
        """The axes, (B, d, d), as the columns of rotations."""
        return self._stacked("axes")

    @cached_property
    def rank(self) -> Any:
        """The dimension of each set's affine hull, (B,)."""
        return self._stacked("rank", lambda ranks: ranks.astype(np.int64))

    @cached_property
    def volume(self) -> Any:
        """The volumes, (B,). That of a flat set is 0."""
        return self._stacked("volume")

    @cached_property
    def log_volume(self) -> Any:
        """Their logarithms, (B,)."""
        return self._stacked("log_volume")

    @cached_property
    def gap(self) -> Any:
        """Each volume is at most 1 + gap times the least possible, (B,)."""
        return self._stacked("gap")

    @cached_property
    def converged(self) -> Any:
        """Whether each gap is at most `eps`, (B,)."""
        return self._stacked("gap", lambda gaps: gaps <= self._eps)

    def contains(self, points: Any) -> Any:
        """Tell whether points lie in the ellipsoid of their own set.

        Parameters
        ----------
        points : (B, m, d) array_like
            The answer is in their library, and on their device.

        Returns
        -------
        (B, m) array of bool

        Examples
        --------
        >>> mvee_batch([[[0], [2]], [[5], [9]]]).contains([[[1], [6]], [[1], [6]]])
        array([[ True, False],
               [False,  True]])
        """
        return self._measure(points, as_mask=True)

    def distance(self, points: Any) -> Any:
        """Return `Ellipsoid.distance` for points, each in the ellipsoid of its own set.

        Parameters
        ----------
        points : (B, m, d) array_like
            The answer is in their library, and on their device.

        Returns
        -------
        (B, m) array

        Examples
        --------
        >>> mvee_batch([[[0], [2]], [[5], [9]]]).distance([[[4]], [[4]]]).round(6)
        array([[3. ],
               [1.5]])
        """
        return self._measure(points, as_mask=False)

    def _measure(self, points: Any, *, as_mask: bool) -> Any:
        if not as_mask:
            warn_of_gradient(points)
        array, d = admit_batch(points), self._records.dimension
        return measure_sets(
            self._frames, d, lambda at: self[at].ellipsoid._frame, array, as_mask=as_mask
        )

    @cached_property
    def _frames(self) -> Any:
        """A record begins with its frame, but lacks a flat one's normals."""
        frames, noise = self._fits.frames(self._others)
        with self._records.active():
            table = self._records.table[:, : self._records.start("noise") + 1].copy()
        self._records.put(self._others, np.column_stack([frames.packed, noise]), table)
        return table

    def groups(self) -> Groups:
        """Return the same fits with the labels 0 to B − 1, for the table, JSON and plots.

        Returns
        -------
        Groups
            It lies on the host. A `support` holds row numbers within its own set.

        Examples
        --------
        >>> mvee_batch([[[0], [2]], [[5], [9]]]).groups().table()["radius_1"].round(6)
        array([1., 2.])
        """
        self._records.on_host()
        numbers, columns = range(len(self)), or_numbers(None, self._records.dimension)
        return Groups._of(numbers, numbers, columns, store=self._fits)

    def __len__(self) -> int:
        return len(self._records)

    @overload
    def __getitem__(self, index: SupportsIndex) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: SupportsIndex | slice) -> Result | list[Result]:
        if isinstance(index, slice):
            return list(map(self._fits.result, range(len(self))[index]))
        if not -len(self) <= (number := operator.index(index)) < len(self):
            raise IndexError(f"there is no set {number} in a batch of {len(self):,}")
        return self._fits.result(number % len(self))

    def __iter__(self) -> Iterator[Result]:
        self._records.on_host()  # in one copy
        return map(self._fits.result, range(len(self)))

    def __repr__(self) -> str:
        short = len(self._fits.unconverged)
        state = f"{short:,} not converged" if short else "all converged"
        sets = f"{len(self):,} fit{'s' * (len(self) != 1)}"
        return f"{type(self).__name__}({sets} in {self._records.dimension}-D, {state})"

    def __reduce__(self) -> tuple[Any, ...]:
        record = {
            "format_version": stored.FORMAT_VERSION,
            "count": len(self),
            "dimension": self._records.dimension,
            "eps": self._eps,
            "results": {number: self[number] for number in self._others.tolist()},
        }
        if self._fits.lanes:
            columns, lanes = self._records.on_host(), self._fits.lanes[0]
            arrays = {name: columns[name].copy() for name in columns.dtype.names or ()}
            record["lanes"] = lanes._asdict() | {"records": arrays}
        return type(self)._from_dict, (record,)

    @classmethod
    def _from_dict(cls, record: Mapping[str, Any]) -> Batch:
        """Pickles name this function."""
        with stored.reading(record, "batch"):
            records = Records.blank(record["count"], record["dimension"])
            fits = GroupFits(len(records), records.dimension, None)
            if lanes := record.get("lanes"):
                for name, values in lanes["records"].items():
                    records.on_host()[name] = values
                declined = np.fromiter(record["results"], np.int64)
                fits.add_lanes(LaneFits(**lanes | {"records": records}), declined)
            fits.add_results(record["results"])
            return cls._of(fits, records, None, record["eps"])
