"""The ellipsoid as a geometric value. It knows no solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from mvee_gpu.backends import gradients
from mvee_gpu.backends.host import query as host_query
from mvee_gpu.backends.queries import map_on_host, measure
from mvee_gpu.geometry import construction, pairs
from mvee_gpu.geometry.axes import angles, log_ball, principal_axes
from mvee_gpu.geometry.conformal import reach_for
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.geometry.nearest import Surfaces
from mvee_gpu.geometry.overlap import shared_fraction
from mvee_gpu.geometry.precise import UNIT, lengths
from mvee_gpu.geometry.surface import surface_areas, triangles
from mvee_gpu.inputs import checks, foreign, tracing
from mvee_gpu.inputs.column_names import ColumnOrder, Names, stored_names, system_of
from mvee_gpu.inputs.door import Input, admit_query
from mvee_gpu.inputs.real_arrays import check_width, real_array
from mvee_gpu.inputs.tracing import uncompiled
from mvee_gpu.io import stored
from mvee_gpu.runtime.array_types import Bools, Floats, Ints, Reals, read_only
from mvee_gpu.runtime.memo import cached_property
from mvee_gpu.runtime.public import public


@public
class Ellipsoid:
    """The points x with ‖transform @ (x − center)‖ ≤ 1, within an affine subspace if it is flat.

    An ellipsoid is immutable, and its arrays are read-only.

    Parameters
    ----------
    center : (d,) array_like
    transform : (rank, d) array_like
        Independent rows. With fewer than d of them the ellipsoid is flat, and lies in their span.

    Examples
    --------
    >>> Ellipsoid([0, 0], [[0.5, 0], [0, 1]]).radii
    array([2., 1.])
    """

    _frame: Frame
    _columns: Names | None = None
    _is_inner = False
    """It was made to lie inside something, and so must its mesh."""

    def __init__(self, center: ArrayLike, transform: ArrayLike) -> None:
        self.__dict__["_frame"] = _checked_frame(center, transform, None)

    @classmethod
    def _of(
        cls,
        frame: Frame,
        columns: Names | None = None,
        principal: tuple[Floats, Floats] | None = None,
    ) -> Ellipsoid:
        """Wrap a frame that is known to be sound, with its radii and axes if they are at hand."""
        ellipsoid = cls.__new__(cls)
        ellipsoid.__dict__["_frame"] = frame
        if columns:
            ellipsoid.__dict__["_columns"] = columns
        if principal:
            ellipsoid.__dict__["_principal"] = principal
        return ellipsoid

    @classmethod
    def from_axes(
        cls, center: ArrayLike, radii: ArrayLike, axes: ArrayLike | None = None
    ) -> Ellipsoid:
        """Return the ellipsoid with these semi-axis lengths, in any order. Zeros make it flat.

        Parameters
        ----------
        center : (d,) array_like
        radii : float or (d,) array_like
            One number makes a ball.
        axes : (d, d) array_like, optional
            Column i is the unit direction of `radii[i]`; by default, coordinate i.

        Returns
        -------
        Ellipsoid

        Examples
        --------
        >>> Ellipsoid.from_axes([0, 0], [1, 2]).radii
        array([2., 1.])
        """
        middle, sizes = _floats(center, "center"), _floats(radii, "radii")
        sizes = sizes if sizes.ndim else np.full(middle.size, sizes)
        directions = np.eye(middle.size) if axes is None else _floats(axes, "axes")
        with np.errstate(all="ignore"):
            return cls._of(construction.from_axes(middle, sizes, directions))

    @classmethod
    def from_matrix(cls, center: ArrayLike, matrix: ArrayLike) -> Ellipsoid:
        """Return the points with (x − center)ᵀ matrix (x − center) ≤ 1, for a definite matrix.

        Parameters
        ----------
        center : (d,) array_like
        matrix : (d, d) array_like
            Symmetric and positive definite.

        Returns
        -------
        Ellipsoid

        Examples
        --------
        >>> Ellipsoid.from_matrix([0, 0], [[0.25, 0], [0, 1]]).radii
        array([2., 1.])
        """
        with np.errstate(all="ignore"):
            return cls._of(
                construction.from_matrix(_floats(center, "center"), _floats(matrix, "matrix"))
            )

    @classmethod
    def from_covariance(
        cls, mean: ArrayLike, covariance: ArrayLike, *, probability: float = 0.95
    ) -> Ellipsoid:
        """Return the smallest region that holds this share of a normal distribution.

        Parameters
        ----------
        mean : (d,) array_like
        covariance : (d, d) array_like
            Symmetric, with no negative eigenvalue. A singular one gives a flat ellipsoid.
        probability : float, optional
            Above 0 and below 1.

        Returns
        -------
        Ellipsoid

        Examples
        --------
        >>> Ellipsoid.from_covariance([0], [[1]]).radii.round(2)
        array([1.96])
        """
        from scipy.special import gammaincinv  # slow to import

        probability = checks.chance(probability, "probability")
        center = _floats(mean, "mean")
        with np.errstate(all="ignore"):
            root = construction.covariance_root(center, _floats(covariance, "covariance"))
        if not (rank := root.shape[1]):
            return cls.from_axes(center, 0)
        radius = math.sqrt(2 * gammaincinv(rank / 2, probability))
        return cls.from_axes(np.zeros(rank), radius).transformed(root, center)

    @property
    def center(self) -> Floats:
        """The centre, (d,)."""
        return read_only(self._frame.center)

    @property
    def transform(self) -> Floats:
        """The (rank, d) map that takes x − center into the unit ball."""
        return read_only(self._frame.transform)

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of a fitted frame's columns, to which those of a queried frame are matched."""
        return self._columns

    @property
    def dimension(self) -> int:
        """The number of coordinates, d."""
        return len(self._frame.center)

    @property
    def rank(self) -> int:
        """The number of non-zero radii."""
        return self._frame.rank

    @cached_property
    def matrix(self) -> Floats:
        """Q = transformᵀ transform, (d, d), so that inside means (x − c)ᵀ Q (x − c) ≤ 1.

        Q squares the condition number. On thin or badly scaled data, compute with `transform`.
        """
        with np.errstate(all="ignore"):
            return read_only(self.transform.T @ self.transform)

    @property
    def radii(self) -> Floats:
        """The semi-axis lengths, (d,), descending. Those past `rank` are zero."""
        return read_only(self._principal[0])

    @property
    def axes(self) -> Floats:
        """A rotation, (d, d), whose column i is the direction of `radii[i]`.

        The largest entry of each column is positive (the first, if several are within 0.01%),
        except that the last column has whichever sign makes the determinant +1.
        """
        return read_only(self._principal[1])

    @property
    def _has_axes(self) -> bool:
        """Whether the radii and the axes were found already, or were stored."""
        return "_principal" in self.__dict__ or "_stored" in self.__dict__

    @cached_property
    def _principal(self) -> tuple[Floats, Floats]:
        """Stored ones stand if they differ by rounding alone, since a GPU may have made them."""
        radii, axes = principal_axes(self._frame)
        with suppress(KeyError, TypeError, ValueError):
            old_radii, old_axes = (np.array(each, float) for each in self.__dict__.pop("_stored"))
            # Axes of equal radii may be turned in any way among themselves.
            turn = axes.T @ old_axes
            mixing = turn * np.subtract.outer(radii, radii) / (radii[0] or 1)
            errors = np.abs(turn.T @ turn - np.eye(len(radii))), np.abs(mixing)
            if (
                old_radii.shape == radii.shape
                and np.allclose(old_radii, radii, _SAME, 0)
                and np.max(errors) <= _SAME
            ):
                return old_radii, old_axes
        return radii, axes

    @cached_property
    def log_volume(self) -> float:
        """The natural logarithm of the d-dimensional volume: −inf if flat, else always finite."""
        if self.rank < self.dimension:
            return -math.inf
        order = self._frame.triangular_order
        if order is None:
            log_determinant = np.linalg.slogdet(self.transform).logabsdet
        else:
            log_determinant = np.log(np.abs(self.transform[np.arange(self.rank), order])).sum()
        return log_ball(self.dimension) - float(log_determinant)

    @property
    def volume(self) -> float:
        """The d-dimensional volume: 0 if flat. It can overflow, unlike `log_volume`."""
        with np.errstate(all="ignore"):
            return float(np.exp(self.log_volume))

    @property
    def surface_area(self) -> float:
        """The area of the surface, or in 2-D the perimeter. Both sides of a flat one count."""
        return float(surface_areas(self.radii[None])[0])

    @property
    def angle(self) -> float:
        """In 2-D, the radians anticlockwise from the x axis to the long axis, in (−π/2, π/2]."""
        self._require_dimension(2, "angle")
        return float(angles(*self.axes[:, 0]))

    @property
    def affine(self) -> Floats:
        """In 3-D, the 4×4 matrix from the unit sphere to the surface, on columns (x, y, z, 1)."""
        self._require_dimension(3, "affine")
        return np.block([[self.axes * self.radii, self.center[:, None]], [np.zeros(3), 1.0]])

    @property
    def bounding_box(self) -> tuple[Floats, Floats]:
        """The lowest and highest corners, (d,) each, of the axis-aligned box, rounded outwards."""
        half = self._frame.extent * (1 + 2 * self._frame.noise)
        return np.nextafter(self.center - half, -np.inf), np.nextafter(self.center + half, np.inf)

    @overload
    def contains(self, points: Reals) -> Bools: ...
    @overload
    def contains(self, points: object) -> Any: ...
    @uncompiled
    def contains(self, points: Any) -> Any:
        """Tell whether one point (d,), or each of many (n, d), has `distance` at most 1.

        The columns of a data frame are matched by name to `columns`.

        Parameters
        ----------
        points : (d,) or (n, d) array_like
            Anything that `mvee` takes, or an array with more leading axes.

        Returns
        -------
        bool or (n,) array of bool
            In the library of `points`, and on its device.

        Examples
        --------
        >>> Ellipsoid.from_axes([0, 0], [2, 1]).contains([[1.5, 0], [0, 1.5]])
        array([ True, False])
        """
        return self._asked(partial(measure, self._frame, as_mask=True), points, kind=bool)

    @overload
    def distance(self, points: Reals) -> Floats: ...
    @overload
    def distance(self, points: object) -> Any: ...
    @uncompiled
    def distance(self, points: Any) -> Any:
        """Return ‖transform @ (x − center)‖ for one point (d,), or for each of many (n, d).

        It is 0 at the centre and 1 on the surface: not a Euclidean distance. It is infinite off a
        flat ellipsoid's subspace, and NaN for a point with a NaN.

        Parameters
        ----------
        points : (d,) or (n, d) array_like
            Anything that `mvee` takes, or an array with more leading axes.

        Returns
        -------
        float or (n,) array

        Examples
        --------
        >>> Ellipsoid.from_axes([0, 0], [2, 1]).distance([1, 0])
        0.5
        """
        proved = self._asked(partial(measure, self._frame, as_mask=False), points)
        if not tracing.is_traced(points):
            return proved
        near = self.center.astype(np.float32)  # in float32, the centre then takes two steps
        first, rest, transform, points = (
            tracing.beside(points, each)
            for each in (near, self.center - near, self.transform, points)
        )
        return gradients.of_distance(proved, points - first - rest, transform)

    @overload
    def closest_point(self, points: Reals) -> Floats: ...
    @overload
    def closest_point(self, points: object) -> Any: ...
    @uncompiled
    def closest_point(self, points: Any) -> Any:
        """Return the nearest point of the surface, for one point (d,) or each of many (n, d).

        If several are equally near, as from the centre, it is one of them. All of a flat ellipsoid
        counts as its surface.

        Parameters
        ----------
        points : (d,) or (n, d) array_like
            Anything that `mvee` takes, or an array with more leading axes.

        Returns
        -------
        (d,) or (n, d) array

        Examples
        --------
        >>> Ellipsoid.from_axes([0, 0], [2, 1]).closest_point([5, 0]).round(9)
        array([2., 0.])
        """
        query = admit_query(points, self.dimension, self._columns)
        return map_on_host(self._closest_points, query, self.dimension, (self.dimension,))

    @overload
    def signed_distance(self, points: Reals) -> Floats: ...
    @overload
    def signed_distance(self, points: object) -> Any: ...
    @uncompiled
    def signed_distance(self, points: Any) -> Any:
        """Return the Euclidean distance from the surface, negative inside, for one point or many.

        It is positive exactly where `contains` is false. It is 0 all over a flat ellipsoid.

        Parameters
        ----------
        points : (d,) or (n, d) array_like
            Anything that `mvee` takes, or an array with more leading axes.

        Returns
        -------
        float or (n,) array

        Examples
        --------
        >>> Ellipsoid.from_axes([0, 0], [2, 1]).signed_distance([[5, 0], [0, 0]]).round(9)
        array([ 3., -1.])
        """
        d = self.dimension
        proved = self._asked(partial(map_on_host, self._signed, dimension=d, shape=()), points)
        if not tracing.is_traced(points):
            return proved
        find = partial(map_on_host, self._normals, dimension=d, shape=(d,))
        return gradients.of_signed_distance(proved, points, self._asked(find, points, (d,)))

    def _asked(
        self,
        query: Callable[[Input], Any],
        points: Any,
        shape: tuple[int, ...] = (),
        kind: type = float,
    ) -> Any:
        """Return the answers of a query, each of this shape, also to points that are traced."""

        def answer(plain: Any) -> tuple[Any]:
            return (query(admit_query(plain, self.dimension, self._columns)),)

        if not tracing.is_traced(points):
            return answer(points)[0]
        check_width(points.shape, self.dimension)
        layout = (1, *points.shape[:-1], *shape), kind
        return tracing.outside(answer, [layout], points[None])[0][0]

    @cached_property
    def _surface(self) -> Surfaces:
        return Surfaces(self.center[None], self.radii[None], self.axes[None])

    def _closest_points(self, points: Reals) -> Floats:
        offsets: Floats = self._surface.offsets(points[None])[0]
        if (hull := self._frame.hull).is_flat:  # the axes are only as exact as the largest unit
            offsets[:, hull.dependent] = offsets[:, hull.free] @ hull.slopes.T
        return offsets + self.center

    def _signed(self, points: Reals) -> Any:
        inside = host_query.measure(self._frame, points, as_mask=True)
        return self._surface.signed_distances(points[None], inside)[0]

    def _normals(self, points: Reals) -> Any:
        return self._surface.normals(points[None])[0]

    def intersects(self, other: Ellipsoid) -> bool:
        """Tell whether the two solids have a point in common. Touching counts.

        Within rounding of contact, either answer may come.

        Parameters
        ----------
        other : Ellipsoid
            Of the same dimension. Named columns are matched by name.

        Returns
        -------
        bool

        Examples
        --------
        >>> Ellipsoid.from_axes([0, 0], [2, 1]).intersects(Ellipsoid.from_axes([2.5, 0], 1))
        True
        """
        with np.errstate(all="ignore"):
            return pairs.meet(self._frame, self._partner(other))

    def encloses(self, other: Ellipsoid) -> bool:
        """Tell whether every point of `other` is in this one. Touching from inside counts.

        Within rounding of contact, either answer may come, but an ellipsoid encloses itself.

        Parameters
        ----------
        other : Ellipsoid
            Of the same dimension. Named columns are matched by name.

        Returns
        -------
        bool

        Examples
        --------
        >>> Ellipsoid.from_axes([0, 0], [2, 1]).encloses(Ellipsoid.from_axes([1, 0], 0.5))
        True
        """
        with np.errstate(all="ignore"):
            return pairs.holds(self._frame, self._partner(other))

    def overlap_volume(self, other: Ellipsoid) -> float:
        """Return the volume of the intersection. It is 0 if either ellipsoid is flat.

        As a share of the smaller volume, the error is at most 1e-9 in 2-D and 1e-6 in 3-D. Above
        that it is a repeatable estimate, with a standard error of at most 1.5e-4. Nested and
        separate pairs are exact.

        Parameters
        ----------
        other : Ellipsoid
            Of the same dimension. Named columns are matched by name.

        Returns
        -------
        float

        Examples
        --------
        >>> round(Ellipsoid.from_axes([0, 0], 1).overlap_volume(Ellipsoid.from_axes([1, 0], 1)), 6)
        1.22837
        """
        both = self, Ellipsoid._of(self._partner(other))
        smaller, larger = sorted(both, key=lambda each: (each.log_volume, each._key()))
        if smaller.rank < smaller.dimension or not larger.intersects(smaller):
            return 0.0
        if larger.encloses(smaller):
            return smaller.volume
        with np.errstate(all="ignore"):
            share = min(shared_fraction(smaller._frame, larger._frame), 1.0)
        return share * smaller.volume if share else 0.0

    def _partner(self, other: Ellipsoid) -> Frame:
        """Return the other's frame, with its columns matched by name as those of a query are."""
        if not isinstance(other, Ellipsoid):
            raise TypeError(f"other must be an Ellipsoid, not {type(other).__name__}")
        if other.dimension != self.dimension:
            raise ValueError(
                f"this ellipsoid is {self.dimension}-D, and the other {other.dimension}-D"
            )
        if self._columns and other._columns:
            order = ColumnOrder(self._columns).positions(other._columns)
            return (
                other.transformed(np.eye(self.dimension)[order])._frame if order else other._frame
            )
        return other._frame

    def transformed(self, A: ArrayLike, b: ArrayLike | None = None) -> Ellipsoid:
        """Return the image under x ↦ A @ x + b, for any (k, d) matrix A.

        With rows of the identity as A, that is the shadow on those columns.

        Parameters
        ----------
        A : (k, d) array_like
        b : float or (k,) array_like, optional

        Returns
        -------
        Ellipsoid
            In k dimensions. It is flat if A has dependent rows.

        Examples
        --------
        >>> Ellipsoid.from_axes([0, 0], [2, 1]).transformed([[1, 0]], 7).radii.round(9)
        array([2.])
        """
        linear = _floats(A, "A")
        if linear.shape[1:] != (self.dimension,) or not len(linear):
            raise ValueError(f"A must have shape (k, {self.dimension}), not {linear.shape}")
        shift = np.zeros(len(linear)) if b is None else _floats(b, "b")
        if shift.shape not in ((), linear.shape[:1]):
            raise ValueError(f"b must have shape ({len(linear)},), not {shift.shape}")
        with np.errstate(all="ignore"):
            return Ellipsoid._of(construction.image(self._frame, linear, shift))

    def mesh(self, *, enclosing: bool | None = None) -> tuple[Floats, Ints]:
        """Return vertices, and triangles that face outwards.

        It is for 3-D, and for 2-D, where the ellipse lies in the plane z = 0.

        Parameters
        ----------
        enclosing : bool, optional
            Whether every face lies outside the surface, so that the mesh holds all that the
            ellipsoid does. If not, the vertices lie on the surface. It is true by default, except
            for the ellipsoid of `inscribed_ellipsoid` and a result's `inner`.

        Returns
        -------
        vertices : (m, 3) ndarray
        faces : (k, 3) ndarray of int

        Examples
        --------
        >>> Ellipsoid.from_axes([0, 0, 0], 1).mesh()[0].shape
        (4096, 3)
        """
        if self.dimension != 2:
            self._require_dimension(3, "mesh")
        enclosing = not self._is_inner if enclosing is None else enclosing
        checks.check_flag(enclosing, "enclosing")
        return triangles(self.center, self.axes, self.radii, enclosing=enclosing)

    def scaled(self, factor: float) -> Ellipsoid:
        """Return the ellipsoid with the same centre and every radius multiplied by `factor`.

        Parameters
        ----------
        factor : float
            Positive.

        Returns
        -------
        Ellipsoid

        Examples
        --------
        >>> Ellipsoid.from_axes([0, 0], [2, 1]).scaled(2).radii
        array([4., 2.])
        """
        factor = checks.positive_number(factor, "factor")
        hull = self._frame.hull.with_tolerance(self._frame.hull.tolerance * max(factor, 1.0))
        with np.errstate(all="ignore"):
            return Ellipsoid._of(
                _checked_frame(self.center, self.transform / factor, hull), self._columns
            )

    def calibrated(
        self, points: Any, coverage: float, *, confidence: float | None = None
    ) -> Ellipsoid:
        """Return this ellipsoid, scaled on held-out points so that it holds new ones.

        A new point from the same source is inside with a probability of at least `coverage`,
        whatever its distribution. The points must have had no part in the fit.

        Parameters
        ----------
        points : (m, d) array_like
            Anything that `distance` takes. Rows with a NaN are left out.
        coverage : float
            Above 0 and below 1.
        confidence : float, optional
            Hold at least that share of the source with this probability. Without it, the share is
            right on average over the draws of the held-out points.

        Returns
        -------
        Ellipsoid
            With the same centre and shape.

        Examples
        --------
        >>> Ellipsoid.from_axes([0], 1).calibrated([[1], [2], [3], [40]], 0.6).radii.round(9)
        array([3.])
        """
        asked = checked_coverage(coverage, confidence)
        return self._reaching(
            np.ravel(foreign.to_host(self.distance(tracing.stop(points)))), *asked
        )

    def _reaching(self, distances: Reals, coverage: float, confidence: float | None) -> Ellipsoid:
        reach = reach_for(distances.astype(np.float64), coverage, confidence)
        if reach == math.inf:
            cause = (
                "the ellipsoid is flat, and too many held-out rows lie off it; fit with min_radius"
            )
            raise ValueError(
                cause if self.rank < self.dimension else "too many held-out rows are infinite"
            )
        # The margin keeps that row inside, and all that tie with it.
        return self.scaled(max(reach, UNIT) * (1 + 4 * self._frame.noise)) if self.rank else self

    def sample(self, count: int, *, seed: int | np.random.Generator | None = None) -> Floats:
        """Draw `count` points, (count, d), uniformly from the inside.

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
        >>> Ellipsoid.from_axes([0, 0], [2, 1]).sample(5, seed=0).shape
        (5, 2)
        """
        count = checks.check_count(count, "count", 0)
        random = np.random.default_rng(seed)
        ball = random.standard_normal((count, self.rank))
        if self.rank:
            ball *= (random.random(count) ** (1 / self.rank) / lengths(ball))[:, None]
        return self.center + ball @ self._frame.basis.T

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of `to_json` as plain Python values."""
        hull = self._frame.hull
        return {
            "format_version": stored.FORMAT_VERSION,
            "dimension": self.dimension,
            "rank": self.rank,
            **{name: stored.strict(getattr(self, name)) for name in _STORED},
            "hull": {
                "free": hull.free.tolist(),
                "dependent": hull.dependent.tolist(),
                "slopes": hull.slopes.tolist(),
                "tolerance": hull.tolerance.tolist(),
            }
            if hull.is_flat
            else None,
            **({"columns": list(self._columns)} if self._columns else {}),
            **({"reference_system": system} if (system := system_of(self._columns)) else {}),
            **({"inner": True} if self._is_inner else {}),
        }

    def to_json(self) -> str:
        """Return strict JSON, from which `from_json` restores every bit."""
        return stored.dumps(self.to_dict())

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Ellipsoid:
        """Restore an ellipsoid from its own `to_dict`, or from a result's.

        Parameters
        ----------
        record : mapping
            What `to_dict` gave, in this release or an earlier one.

        Returns
        -------
        Ellipsoid

        Examples
        --------
        >>> saved = Ellipsoid.from_axes([0, 0], [2, 1]).to_dict()
        >>> Ellipsoid.from_dict(saved).radii
        array([2., 1.])
        """
        with stored.reading(record, "ellipsoid"):
            hull = None if record.get("hull") is None else _stored_hull(record["hull"])
            frame = _checked_frame(record["center"], record["transform"], hull)
            names = record.get("columns")
            named = isinstance(names, list) and len(names) == len(frame.center)
            ellipsoid = cls._of(frame, stored_names(record) if named else None)
            ellipsoid.__dict__["_is_inner"] = bool(record.get("inner"))
            ellipsoid.__dict__["_stored"] = record.get("radii"), record.get("axes")
            return ellipsoid

    @classmethod
    def from_json(cls, text: str | bytes) -> Ellipsoid:
        """Restore an ellipsoid from its own `to_json`, or from a result's.

        Parameters
        ----------
        text : str or bytes
            What `to_json` gave, in this release or an earlier one.

        Returns
        -------
        Ellipsoid

        Examples
        --------
        >>> saved = Ellipsoid.from_axes([0, 0], [2, 1]).to_json()
        >>> Ellipsoid.from_json(saved).radii
        array([2., 1.])
        """
        return cls.from_dict(stored.loads(text))

    def _as_inner(self) -> Ellipsoid:
        self.__dict__["_is_inner"] = True
        return self

    def _require_dimension(self, dimension: int, name: str) -> None:
        if self.dimension != dimension:
            raise ValueError(
                f"{name} is for {dimension}-D ellipsoids, and this one is {self.dimension}-D; "
                "use axes and radii"
            )

    def _key(self) -> tuple[bytes, ...]:
        parts = self.center, self.transform, self._frame.hull.normals
        return tuple((part + 0.0).tobytes() for part in parts)

    def __contains__(self, point: ArrayLike) -> bool:
        inside = self.contains(point)
        if getattr(inside, "shape", ()):
            raise ValueError("`in` takes one point; for many, use contains()")
        return bool(inside)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ellipsoid) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"an Ellipsoid is immutable: cannot set {name}")

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the stored format, so that a pickle outlives changes to private classes.
        return Ellipsoid.from_dict, (self.to_dict(),)

    def __repr__(self) -> str:
        center, radii = brief(self.center, 10), brief(self.radii, 6)
        return f"Ellipsoid(center={center}, radii={radii}, rank={self.rank})"


_SAME = 1e-9
"""Two computations of the radii and axes of a well-rounded ellipsoid differ by far less."""

_STORED = ("center", "transform", "matrix", "radii", "axes", "volume", "log_volume")


def checked_coverage(coverage: float, confidence: float | None) -> tuple[float, float | None]:
    sure = None if confidence is None else checks.chance(confidence, "confidence")
    return checks.chance(coverage, "coverage"), sure


def brief(values: Floats, digits: int) -> str:
    words = [f"{value:.{digits}g}" for value in values]
    return "[" + ", ".join(words if len(words) <= 4 else [*words[:2], "...", words[-1]]) + "]"


def _stored_hull(record: Mapping[str, Any]) -> Hull:
    free, dependent = (np.array(record[name], dtype=np.int64) for name in ("free", "dependent"))
    slopes = np.array(record["slopes"], dtype=np.float64).reshape(len(dependent), len(free))
    tolerance = np.array(record["tolerance"], dtype=np.float64).reshape(len(dependent))
    if sorted([*free, *dependent]) != list(range(len(free) + len(dependent))):
        raise ValueError("the hull must name each column once")
    if not (np.isfinite(slopes).all() and np.isfinite(tolerance).all() and (tolerance > 0).all()):
        raise ValueError("the hull needs finite slopes and positive tolerances")
    return Hull(free, dependent, slopes, tolerance)


def _floats(values: ArrayLike, name: str) -> Floats:
    return np.array(real_array(values, name), dtype=np.float64, order="C")


def _checked_frame(center: ArrayLike, transform: ArrayLike, hull: Hull | None) -> Frame:
    return construction.from_transform(
        _floats(center, "center"), _floats(transform, "transform"), hull
    )
