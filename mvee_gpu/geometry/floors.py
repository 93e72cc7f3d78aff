"""The dual of the least ellipsoid whose radii are all at least r. docs/certificate.md derives it.

In the coordinates of any frame, let S be the weighted scatter of some points, and B the ball of
radius r. One basis makes both diagonal, with entries s and b. For the weights t·u, the best shape
then has the diagonal a = max(t s, b), and the dual's value is

    log det(shape) + Σ t s / a − t.

That basis is found from S + B, which is well conditioned wherever the frame is near the answer.
"""

from typing import NamedTuple

import numpy as np
import scipy

from mvee_gpu.geometry.frame import Frame, invert_lower
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.runtime.array_types import Floats

CLEAR_OF_FLOOR = 1 + 1e-9
"""A plain fit stands if its radii are this many times r, which their rounding cannot undo."""


class Pencil(NamedTuple):
    basis: Floats
    """Its rows take a point to the coordinates in which S and B are diagonal, and sum to I."""
    scatter: Floats
    log_det: float
    """Of S + B."""

    @staticmethod
    def of(scatter: Floats, ball: Floats) -> "Pencil":
        root, failed = scipy.linalg.lapack.dpotrf(scatter + ball, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the weighted points do not span the space")
        whiten = invert_lower(root)
        values, vectors, failed = scipy.linalg.lapack.dsyevd(whiten @ scatter @ whiten.T)
        if failed:
            raise np.linalg.LinAlgError("the eigenvalues did not converge")
        return Pencil(
            vectors.T @ whiten, values.clip(0, 1), 2 * float(np.log(root.diagonal()).sum())
        )

    def shape(self, factor: float) -> Floats:
        """Return a, for weights that are `factor` times those of the scatter."""
        return np.maximum(factor * self.scatter, 1 - self.scatter)

    def value(self, factor: float, total: float) -> float:
        """`total` is the sum of the scatter's own weights."""
        a = self.shape(factor)
        return self.log_det + float((np.log(a) + factor * self.scatter / a).sum()) - factor * total

    def best_factor(self, total: float) -> float:
        """Return the factor with the highest value, among weights that sum to 1 or more.

        If k directions are wider than the ball, t = k / (1 − Σ s/b over the others). If none is,
        the ball holds the weighted points, and the value would only rise as the weights vanish.
        """
        with np.errstate(divide="ignore"):
            ratios = self.scatter / (1 - self.scatter) / total  # ascending
            others = np.append(0, ratios.cumsum()[:-1])
            sums = np.where(others < 1, np.arange(len(ratios), 0, -1) / (1 - others), np.inf)
        is_wider = (sums < np.inf) & (ratios >= 1 / sums)
        return float(max(sums[is_wider].min(), 1) if is_wider.any() else 1) / total


def ball_in(frame: Frame, radius: float) -> Floats:
    """Return B."""
    scaled = radius * frame.transform
    return scaled @ scaled.T


def least_radius(frame: Frame) -> float:
    if frame.hull.is_flat:
        return 0.0
    return 1 / float(scipy.linalg.svdvals(frame.transform, check_finite=False)[0])


def floored(frame: Frame, radius: float) -> Frame:
    """Return a frame of full rank that holds both this one and the ball about its centre."""
    d = len(frame.center)
    root = np.linalg.qr(np.vstack([frame.basis.T, radius * np.eye(d)])).R.T
    root = np.asarray(root * np.sign(root.diagonal()), np.float64)
    return Frame(frame.center, invert_lower(root), Hull.whole(d)).measurable()
