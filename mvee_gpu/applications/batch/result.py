"""What `mvee_batch` returns."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, SupportsIndex, overload

import numpy as np

from mvee_gpu.applications.batch import storing
from mvee_gpu.applications.batch.gradients import Derivatives, Proved
from mvee_gpu.applications.batch.stacks import Stacks, TracedStacks
from mvee_gpu.applications.groups.result import Groups
from mvee_gpu.backends import gradients
from mvee_gpu.inputs import foreign, tracing
from mvee_gpu.inputs.column_names import or_numbers
from mvee_gpu.inputs.tracing import uncompiled
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Ints
from mvee_gpu.runtime.memo import cached_property
from mvee_gpu.runtime.public import public
from mvee_gpu.strategies.fits import Fits
from mvee_gpu.strategies.options import Options


def _stacked(name: str, text: str, change: Callable[[Derivatives, Any], Any] | None = None) -> Any:
    """Return the property of one array. `change` gives its derivative, from its proved value."""

    def get(batch: Batch) -> Any:
        proved = batch._stacks.column(name)
        found = batch._derivatives() if change else None
        return proved + change(found, proved) if change and found else proved

    return property(uncompiled(get), doc=text)


@public
class Batch(Sequence[Result]):
    """The fits of B sets: as stacked arrays, and as a sequence of B results.

    The arrays are in the library of the points and on their device, and are made when first asked
    for. Each means what it does in an `Ellipsoid` or a `Result`. If the points need gradients, so
    do the arrays that describe the ellipsoids, and the distances. A batch that was pickled comes
    back with NumPy arrays, so it opens on any machine.
    """

    _stacks: Stacks | TracedStacks
    _options: Options
    _points: Any
    """The caller's, if they are traced."""

    @classmethod
    def _of(cls, stacks: Stacks | TracedStacks, options: Options, points: Any = None) -> Batch:
        batch = cls.__new__(cls)
        batch._stacks, batch._options, batch._points = stacks, options, points
        return batch

    @cached_property
    def _host(self) -> Fits:
        return self._stacks.fits.on_host()

    @cached_property
    def _unconverged(self) -> Ints:
        """The sets whose gap is above eps, or NaN."""
        with self._stacks.fits.beside():
            is_done = self._stacks.fits.gap <= self._options.eps
            return np.flatnonzero([] if is_done.all() else ~foreign.to_host(is_done))

    def _derivatives(self) -> Derivatives | None:
        """They are made afresh each time, since a graph can be used only once."""
        if not tracing.is_traced(self._points):
            return None
        proved, options = Proved(*map(self._stacks.column, Proved._fields)), self._options
        return Derivatives(self._points, proved, options.min_radius, bool(options.centered))

    center = _stacked("center", "The centres, (B, d).", lambda of, _: of.center())
    transform = _stacked(
        "transform",
        "The maps T to the unit ball, (B, d, d). A flat set's has rows of zeros past its rank.",
        Derivatives.transform,
    )
    matrix = _stacked("matrix", "The matrices TᵀT, (B, d, d).", lambda of, _: of.matrix())
    radii = _stacked("radii", "The radii, (B, d), descending.", lambda of, _: of.radii())
    axes = _stacked(
        "axes", "The axes, (B, d, d), as columns of rotations.", lambda of, _: of.axes()
    )
    volume = _stacked(
        "volume",
        "The volumes, (B,). A flat set's is 0.",
        lambda of, volume: volume * of.log_volume(),
    )
    log_volume = _stacked("log_volume", "Their logarithms, (B,).", lambda of, _: of.log_volume())
    rank = _stacked("rank", "The dimension of each set's affine hull, (B,).")
    gap = _stacked("gap", "Each volume is at most 1 + gap times the least possible, (B,).")
    converged = _stacked("converged", "Whether each fit reached `eps`, in float64, (B,).")
    support = _stacked("support", "Each set's support, (B, k), padded with its first row.")
    weights = _stacked("weights", "The weights of those rows, (B, k), and 0 for the padding.")

    @uncompiled
    def contains(self, points: Any) -> Any:
        """Tell whether points lie in the ellipsoid of their own set.

        Parameters
        ----------
        points : (B, m, d) or (m, d) array_like
            The second are measured in every set. The answer is in their library, on their device.

        Returns
        -------
        (B, m) array of bool

        Examples
        --------
        >>> mvee_batch([[[0], [2]], [[5], [9]]]).contains([[[1], [6]], [[1], [6]]])
        array([[ True, False],
               [False,  True]])
        """
        return self._stacks.query("contains", points)

    @uncompiled
    def distance(self, points: Any) -> Any:
        """Return `Ellipsoid.distance` for points, each in the ellipsoid of its own set.

        Parameters
        ----------
        points : (B, m, d) or (m, d) array_like
            The second are measured in every set. The answer is in their library, on their device.

        Returns
        -------
        (B, m) array

        Examples
        --------
        >>> mvee_batch([[[0], [2]], [[5], [9]]]).distance([[[4]], [[4]]]).round(6)
        array([[3. ],
               [1.5]])
        """
        proved, of = self._stacks.query("distance", points), self._derivatives()
        if of is None and not tracing.is_traced(points):
            return proved
        center, transform = map(self._stacks.column, ("center", "transform"))
        proved, points, center, transform = self._together(
            points, proved, points, center, transform
        )
        return gradients.of_distance(
            proved, points - center[:, None], transform, of.motion() if of else None
        )

    @uncompiled
    def signed_distance(self, points: Any) -> Any:
        """Return `Ellipsoid.signed_distance` for points, each from the ellipsoid of its own set.

        Parameters
        ----------
        points : (B, m, d) or (m, d) array_like
            The second are measured in every set. The answer is in their library, on their device.

        Returns
        -------
        (B, m) array

        Examples
        --------
        >>> mvee_batch([[[0], [2]], [[5], [9]]]).signed_distance([[6]]).round(6)
        array([[ 4.],
               [-1.]])
        """
        proved, of = self._stacks.query("signed_distance", points), self._derivatives()
        if of is None and not tracing.is_traced(points):
            return proved
        normals = self._stacks.query("normals", points)
        proved, points, normals = self._together(points, proved, points, normals)
        return gradients.of_signed_distance(proved, points, normals, of.motion() if of else None)

    def _together(self, query: Any, *arrays: Any) -> list[Any]:
        """Bring arrays to the library that records their derivatives."""
        model = self._points if tracing.is_traced(self._points) else query
        return [tracing.beside(model, each) for each in arrays]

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
        numbers, columns = range(len(self)), or_numbers(None, self._stacks.shape[1])
        return Groups._of(numbers, numbers, columns, fits=self._host)

    def __len__(self) -> int:
        return self._stacks.shape[0]

    @overload
    def __getitem__(self, index: SupportsIndex) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    @uncompiled
    def __getitem__(self, index: SupportsIndex | slice) -> Result | list[Result]:
        if isinstance(index, slice):
            return list(map(self.__getitem__, range(len(self))[index]))
        if not -len(self) <= (number := operator.index(index)) < len(self):
            raise IndexError(f"there is no set {number} in a batch of {len(self):,}")
        fits: Fits = vars(self).get("_host", self._stacks.fits)
        return fits.result(number % len(self))

    def __iter__(self) -> Iterator[Result]:
        return map(self._host.result, range(len(self)))

    def __repr__(self) -> str:
        state = "traced"
        if isinstance(self._stacks, Stacks):
            short = len(self._unconverged)
            state = f"{short:,} not converged" if short else "all converged"
        sets = f"{len(self):,} fit{'s' * (len(self) != 1)}"
        return f"{type(self).__name__}({sets} in {self._stacks.shape[1]}-D, {state})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._from_dict, (storing.to_record(self._host, self._options.eps),)

    @classmethod
    def _from_dict(cls, record: Mapping[str, Any]) -> Batch:
        """Pickles name this function."""
        return cls._of(
            Stacks(storing.from_record(record), record["eps"], None, is_narrow=False),
            Options(eps=record["eps"]),
        )
