"""An outlier detector for scikit-learn."""

from typing import Any, Self

import numpy as np

from mvee_gpu.applications.trimmed import mvee_trimmed
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.runtime.aliases import Floats, Ints
from mvee_gpu.runtime.extras import require

__all__ = ["MinimumVolumeEllipsoid"]

_base = require("sklearn.base", "sklearn", "mvee_gpu.sklearn")
_validation = require("sklearn.utils.validation", "sklearn", "mvee_gpu.sklearn")

_LOWEST = -1e300
"""The score off a flat ellipsoid. Percentiles and metrics cannot take infinity."""


class MinimumVolumeEllipsoid(_base.OutlierMixin, _base.BaseEstimator):  # type: ignore[misc,name-defined]
    """Detect outliers with a small ellipsoid around the rest, as `EllipticEnvelope` does.

    Parameters
    ----------
    contamination : float
        The share of outliers in the training data, from 0 to 0.5. With 0 all of it is inside.
    assume_centered : bool
        Fix the centre at the origin.
    eps, backend
        As in `mvee`.

    Attributes
    ----------
    ellipsoid_ : Ellipsoid
    result_ : TrimmedResult
    location_, precision_ : ndarray
        The ellipsoid's `center` and `matrix`.
    support_ : (n,) ndarray of bool
        The training rows that are inside.
    offset_ : float
        `decision_function` is `score_samples` less this.
    """

    def __init__(
        self,
        *,
        contamination: float = 0.1,
        assume_centered: bool = False,
        eps: float = 1e-6,
        backend: str = "auto",
    ) -> None:
        self.contamination = contamination
        self.assume_centered = assume_centered
        self.eps = eps
        self.backend = backend

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the ellipsoid to X (n, d). `y` is ignored."""
        share = checks.as_number(self.contamination, "contamination")
        if not 0 <= share <= 0.5:
            raise ValueError(f"contamination must be from 0 to 0.5, not {share}")
        points = _validation.validate_data(self, X)
        names = getattr(self, "feature_names_in_", None)
        self.result_ = mvee_trimmed(
            Array(points, columns=None if names is None else tuple(names)),
            round(1 - share, 15),
            centered=self.assume_centered,
            eps=self.eps,
            backend=self.backend,
        )
        self.ellipsoid_ = self.result_.ellipsoid
        self.location_, self.precision_ = self.ellipsoid_.center, self.ellipsoid_.matrix
        scores = self._scores(points)
        self.support_ = scores >= -1
        # Never inside the ellipsoid, where rounding alone would order the support points.
        self.offset_ = min(float(np.percentile(scores, 100 * share)), -1.0)
        if self.offset_ < -1 and scores[~self.support_].max() == _LOWEST:
            self.offset_ = -1.0
        return self

    def score_samples(self, X: Any) -> Floats:
        """Return minus the squared ellipsoidal distance: the lower, the more abnormal."""
        _validation.check_is_fitted(self)
        return self._scores(_validation.validate_data(self, X, reset=False))

    def decision_function(self, X: Any) -> Floats:
        """Return scores that are negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Ints:
        """Return 1 for inliers and −1 for outliers."""
        return np.where(self.decision_function(X) >= 0, 1, -1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of `predict` on labels y of 1 and −1."""
        return float(np.average(self.predict(X) == np.ravel(y), weights=sample_weight))

    def _scores(self, points: Any) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(np.maximum(-(self.ellipsoid_.distance(points) ** 2), _LOWEST))
