"""What `mvee_batch` returns."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, SupportsIndex, overload

import numpy as np

from mvee_gpu.applications.batch import storing
from mvee_gpu.applications.groups.result import Groups
from mvee_gpu.backends.queries import measure_sets
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.column_names import or_numbers
from mvee_gpu.inputs.door import admit_batch
from mvee_gpu.inputs.foreign import warn_of_gradient
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Ints, read_only
from mvee_gpu.runtime.memo import cached_property
from mvee_gpu.runtime.public import public
from mvee_gpu.strategies.fits import Fits


@public
class Batch(Sequence[Result]):
    """The fits of B sets: as stacked arrays, and as a sequence of B results.

    The arrays are in the library of the points and on their device, and are made when first asked
    for. Each means what it does in an `Ellipsoid` or a `Result`. A batch that was pickled comes
    back with NumPy arrays, so it opens on any machine.
    """

    _fits: Fits
    _like: Any
    """An empty array of the caller's kind."""
    _eps: float

    @classmethod
    def _of(cls, fits: Fits, points: Any, eps: float) -> Batch:
        batch = cls.__new__(cls)
        batch._fits, batch._eps = fits, eps
        with fits.beside():
            batch._like = foreign.like(points, fits.gap[:0].copy())
        return batch

    @cached_property
    def _host(self) -> Fits:
        return self._fits.on_host()

    @cached_property
    def _unconverged(self) -> Ints:
        """The sets whose gap is above eps, or NaN."""
        with self._fits.beside():
            is_done = self._fits.gap <= self._eps
            return np.flatnonzero([] if is_done.all() else ~foreign.to_host(is_done))

    def _stacked(self, column: Callable[[Fits], Any]) -> Any:
        """Return a new array, in the caller's library."""
        with self._fits.beside(), np.errstate(over="ignore"):
            values = foreign.like(self._like, column(self._fits))
        return read_only(values) if isinstance(values, np.ndarray) else values

    @cached_property
    def center(self) -> Any:
        """The centres, (B, d)."""
        return self._stacked(lambda fits: fits.center.copy())

    @cached_property
    def transform(self) -> Any:
        """The maps T to the unit ball, (B, d, d). A flat set's has rows of zeros past its rank."""
        return self._stacked(lambda fits: fits.transform)

    @cached_property
    def radii(self) -> Any:
        """The radii, (B, d), descending."""
        return self._stacked(lambda fits: fits.with_axes().radii.copy())

    @cached_property
    def axes(self) -> Any:
        """The axes, (B, d, d), as the columns of rotations."""
        return self._stacked(lambda fits: fits.with_axes().axes.copy())

    @cached_property
    def rank(self) -> Any:
        """The dimension of each set's affine hull, (B,)."""
        return self._stacked(lambda fits: fits.rank.astype(np.int64))

    @cached_property
    def volume(self) -> Any:
        """The volumes, (B,). That of a flat set is 0."""
        return self._stacked(lambda fits: np.exp(fits.log_volume))

    @cached_property
    def log_volume(self) -> Any:
        """Their logarithms, (B,)."""
        return self._stacked(lambda fits: fits.log_volume)

    @cached_property
    def gap(self) -> Any:
        """Each volume is at most 1 + gap times the least possible, (B,)."""
        return self._stacked(lambda fits: fits.gap.copy())

    @cached_property
    def converged(self) -> Any:
        """Whether each gap is at most `eps`, (B,)."""
        return self._stacked(lambda fits: fits.gap <= self._eps)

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
        array, d = admit_batch(points), self._fits.dimension
        return measure_sets(
            self._frames, d, lambda at: self[at].ellipsoid._frame, array, as_mask=as_mask
        )

    @cached_property
    def _frames(self) -> Any:
        with self._fits.beside():
            return self._fits.measures()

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
        numbers, columns = range(len(self)), or_numbers(None, self._fits.dimension)
        return Groups._of(numbers, numbers, columns, fits=self._host)

    def __len__(self) -> int:
        return len(self._fits)

    @overload
    def __getitem__(self, index: SupportsIndex) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: SupportsIndex | slice) -> Result | list[Result]:
        if isinstance(index, slice):
            return list(map(self.__getitem__, range(len(self))[index]))
        if not -len(self) <= (number := operator.index(index)) < len(self):
            raise IndexError(f"there is no set {number} in a batch of {len(self):,}")
        fits: Fits = vars(self).get("_host", self._fits)
        return fits.result(number % len(self))

    def __iter__(self) -> Iterator[Result]:
        return map(self._host.result, range(len(self)))

    def __repr__(self) -> str:
        short = len(self._unconverged)
        state = f"{short:,} not converged" if short else "all converged"
        sets = f"{len(self):,} fit{'s' * (len(self) != 1)}"
        return f"{type(self).__name__}({sets} in {self._fits.dimension}-D, {state})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._from_dict, (storing.to_record(self._host, self._eps),)

    @classmethod
    def _from_dict(cls, record: Mapping[str, Any]) -> Batch:
        """Pickles name this function."""
        return cls._of(storing.from_record(record), None, record["eps"])
