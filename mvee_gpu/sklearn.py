"""An outlier detector for scikit-learn."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from mvee_gpu.applications.detector.envelope import Envelope, robust_envelope, squares_off_flat
from mvee_gpu.applications.detector.rounding import unrounded
from mvee_gpu.inputs import checks, foreign
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import check_shape
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.runtime.extras import require
from mvee_gpu.strategies.options import Backend, Options

__all__ = ["MinimumVolumeEllipsoid"]

_base = require("sklearn.base", "sklearn", "mvee_gpu.sklearn")
_validation = require("sklearn.utils.validation", "sklearn", "mvee_gpu.sklearn")

_FARTHEST = 1e300
"""The largest squared distance. Percentiles and metrics cannot take infinity."""


class MinimumVolumeEllipsoid(_base.OutlierMixin, _base.BaseEstimator):  # type: ignore[misc,name-defined]
    """Detect outliers by the reweighted minimum-volume ellipsoid, as `EllipticEnvelope` does.

    A small ellipsoid around half of the data shows which rows are ordinary. Their mean and
    covariance give the boundary its centre and shape, and `contamination` gives its size.

    Parameters
    ----------
    contamination : float
        The share of the training data to flag, from 0 to 0.5. With 0, the boundary is the exact
        minimum-volume ellipsoid of all of it.
    support_fraction : float, optional
        The share that the first ellipsoid holds. By default (n + d + 1) / 2 rows, which withstands
        the most outliers.
    assume_centered : bool
        Fix the centre at the origin.
    store_precision : bool
        Accepted as `EllipticEnvelope` does. The precision is always stored.
    random_state : int, RandomState, Generator or None
        It draws the starts of the search. None is the same as 0, so that every fit can be repeated.
    eps, backend
        As in `mvee`.

    Attributes
    ----------
    ellipsoid_ : Ellipsoid
        The boundary: `predict` gives 1 inside it.
    result_ : TrimmedResult
        The least ellipsoid around the training rows that are inside, with its proof.
    location_, precision_ : ndarray
        The boundary's `center` and `matrix`.
    covariance_ : (d, d) ndarray
        It has the boundary's shape, and the size that is consistent for normal data.
    dist_ : (n,) ndarray
        `mahalanobis` of the training rows.
    support_ : (n,) ndarray of bool
        The training rows that are inside.
    offset_ : float
        `decision_function` is `score_samples` less this.

    References
    ----------
    P. J. Rousseeuw and A. M. Leroy, "Robust Regression and Outlier Detection" (1987).

    Examples
    --------
    >>> detector = MinimumVolumeEllipsoid().fit(clusters(200, 2, n_clusters=1))
    >>> detector.predict([detector.location_, [99, 99]])
    array([ 1, -1])
    """

    # For estimators that were pickled without them.
    support_fraction: float | None = None
    store_precision = True
    random_state: Any = None
    _ranks_off_flat = False
    _unrounds = False

    def __init__(
        self,
        *,
        contamination: float = 0.1,
        support_fraction: float | None = None,
        assume_centered: bool = False,
        store_precision: bool = True,
        random_state: Any = None,
        eps: float = 1e-6,
        backend: Backend = "auto",
    ) -> None:
        self.contamination = contamination
        self.support_fraction = support_fraction
        self.assume_centered = assume_centered
        self.store_precision = store_precision
        self.random_state = random_state
        self.eps = eps
        self.backend = backend

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the boundary.

        Parameters
        ----------
        X : (n, d) array_like
            Finite rows, most of which are ordinary.
        y : None
            Ignored.

        Returns
        -------
        self

        Examples
        --------
        >>> detector = MinimumVolumeEllipsoid().fit(clusters(200, 2, n_clusters=1))
        >>> int(detector.support_.sum())
        180
        """
        share = checks.as_number(self.contamination, "contamination")
        if not 0 <= share <= 0.5:
            raise ValueError(f"contamination must be from 0 to 0.5, not {share}")
        support = self.support_fraction
        support = None if support is None else checks.share(support, "support_fraction")
        options = Options(centered=self.assume_centered, eps=self.eps, backend=self.backend)
        points = _validation.validate_data(self, foreign.to_host(X))
        check_shape(points.shape, "X")
        names = getattr(self, "feature_names_in_", None)
        seed = self.random_state or 0
        seed = seed.randint(2**31 - 1) if isinstance(seed, np.random.RandomState) else seed
        named = Array(points, columns=None if names is None else tuple(names))
        self._adopt(robust_envelope(named, share, support, options, seed))
        self._ranks_off_flat = self._unrounds = True
        self.support_ = self._squares(points) <= 1
        self.dist_ = self._squares(points, self._reach)
        self.offset_ = -1.0
        return self

    def _adopt(self, envelope: Envelope) -> None:
        self.result_, self.ellipsoid_, self._reach = envelope
        self.location_, self.precision_ = self.ellipsoid_.center, self.ellipsoid_.matrix
        with np.errstate(all="ignore"):
            root = self.ellipsoid_._frame.basis / math.sqrt(self._reach)
            self.covariance_ = root @ root.T

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "ellipsoid_" in state and "_reach" not in state:
            self._adopt(Envelope.of_normal_data(self.result_))

    def mahalanobis(self, X: Any) -> Floats:
        """Return the squared Mahalanobis distances from `location_`, under `covariance_`.

        Parameters
        ----------
        X : (n, d) array_like
            With the columns that were fitted.

        Returns
        -------
        (n,) ndarray

        Examples
        --------
        >>> detector = MinimumVolumeEllipsoid().fit(clusters(200, 2, n_clusters=1))
        >>> detector.mahalanobis([detector.location_])
        array([0.])
        """
        return self._squares(self._checked(X), self._reach)

    def get_precision(self) -> Floats:
        """Return the inverse of `covariance_`, which is a multiple of `precision_`."""
        _validation.check_is_fitted(self)
        return self.precision_ * self._reach

    def score_samples(self, X: Any) -> Floats:
        """Return minus the squared ellipsoidal distance: the lower, the more abnormal.

        Parameters
        ----------
        X : (n, d) array_like
            With the columns that were fitted.

        Returns
        -------
        (n,) ndarray
            It is −1 on the boundary.

        Examples
        --------
        >>> detector = MinimumVolumeEllipsoid().fit(clusters(200, 2, n_clusters=1))
        >>> detector.score_samples([detector.location_])
        array([-0.])
        """
        return -self._squares(self._checked(X))

    def decision_function(self, X: Any) -> Floats:
        """Return scores that are negative for outliers.

        Parameters
        ----------
        X : (n, d) array_like
            With the columns that were fitted.

        Returns
        -------
        (n,) ndarray

        Examples
        --------
        >>> detector = MinimumVolumeEllipsoid().fit(clusters(200, 2, n_clusters=1))
        >>> detector.decision_function([detector.location_])
        array([1.])
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Ints:
        """Return 1 for inliers and −1 for outliers.

        Parameters
        ----------
        X : (n, d) array_like
            With the columns that were fitted.

        Returns
        -------
        (n,) ndarray of int

        Examples
        --------
        >>> detector = MinimumVolumeEllipsoid().fit(clusters(200, 2, n_clusters=1))
        >>> detector.predict([detector.location_])
        array([1])
        """
        return np.where(self.decision_function(X) >= 0, 1, -1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of `predict` on labels y of 1 and −1.

        Parameters
        ----------
        X : (n, d) array_like
            With the columns that were fitted.
        y : (n,) array_like
        sample_weight : (n,) array_like, optional

        Returns
        -------
        float

        Examples
        --------
        >>> detector = MinimumVolumeEllipsoid().fit(clusters(200, 2, n_clusters=1))
        >>> detector.score([detector.location_, [99, 99]], [1, 1])
        0.5
        """
        right = self.predict(X) == np.ravel(foreign.to_host(y))
        return float(np.average(right, weights=foreign.to_host(sample_weight)))

    def _checked(self, X: Any) -> Any:
        _validation.check_is_fitted(self)
        return _validation.validate_data(self, foreign.to_host(X), reset=False)

    def _squares(self, points: Any, factor: float = 1.0) -> Floats:
        shape = self.ellipsoid_
        with np.errstate(all="ignore"):
            if self._unrounds:
                points = unrounded(shape._frame.scaled((self._reach or 1) ** -0.5), points)
            squares = shape.distance(points) ** 2
            if self._ranks_off_flat and shape.rank < shape.dimension:
                off = squares == np.inf
                squares[off] = squares_off_flat(shape, points[off])
            return np.asarray(np.fmin(factor * squares, _FARTHEST))
