"""Turning a trial ellipsoid and its weights into a proof.

*Enclosure.* The ellipsoid is scaled until it holds every point, with a margin for rounding.

*Optimality.* Map the support points through the scaled T, and let Σ be their weighted covariance
(their second moment, if the centre is fixed). By weak duality, no ellipsoid that holds these points
is smaller than det(rΣ)^½ times this one. The gap is the inverse of that, less one, plus a bound on
the rounding of its own computation. It depends only on the returned numbers.

*Rounding.* Along any direction the mapped support has variance at least λ, the least eigenvalue of
Σ, and reaches at most 1 backwards. So it reaches at least λ forwards (√λ, if the points are
mirrored), and the ball of that radius lies in its convex hull.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from mvee_gpu.geometry.axes import radii_error
from mvee_gpu.geometry.floors import Pencil, ball_in, least_radius
from mvee_gpu.geometry.frame import Frame, invert_lower
from mvee_gpu.geometry.hull import check_magnitudes
from mvee_gpu.geometry.precise import UNIT, lengths, precise_share, squared_norms
from mvee_gpu.runtime.array_types import Floats

WIDE_MARGIN = 2
"""This many times the noise covers any float64 evaluation, and the rounding of T when scaled."""

_PLAIN_NOISES = 12
"""A plain proof adds five times the noise to each radius, which must leave most of eps."""

_TINY = 2.0**-100
"""A constant coordinate, whose moments give the mean. It adds nothing to a score."""

_SHARP = 1e-6
"""A bound on the least eigenvalue that may lose more than this share is not used."""


@dataclass(frozen=True)
class Evidence:
    """What a strategy knows about the whole cloud when it stops."""

    support: Floats
    """The points with weight, (m, d)."""
    weights: Floats
    witnesses: Floats
    """Points near the surface, (k, d), which are measured one by one."""
    others: Callable[[Frame], float]
    """Bounds the distance of every other point, in a given frame."""
    centered: bool
    exact_below: float
    """See `Cloud.exact_below`."""
    min_radius: float | None = None
    """If it is given, the frame has full rank, and the gap is to the least that obeys it."""


class Survey(NamedTuple):
    """The same for a wide fit, whose points stay where they lie."""

    measure: Callable[[Floats, Floats, Floats], tuple[Floats, Floats, object]]
    """The `Rows.measured` of the witnesses."""
    weights: Floats
    """One for each of those. Many are zero."""
    others: Callable[[Frame], float]
    centered: bool
    exact_below: float


@dataclass(frozen=True)
class Certificate:
    frame: Frame
    gap: float
    rounding: float


def certify(trial: Frame, evidence: Evidence, eps: float) -> Certificate:
    """Scale `trial` to hold every point, and bound its excess volume."""
    magnitude = np.abs(evidence.witnesses).max(axis=0)
    check_magnitudes(magnitude)
    frame = _publishable(trial)
    if frame.rank == 0:
        return Certificate(frame, 0.0, 1.0)

    # Wide integers and long doubles were rounded on their way to float64.
    magnitude = np.maximum(magnitude, np.abs(frame.center) + frame.extent)
    rounded = np.where(2 * magnitude > evidence.exact_below, 2 * UNIT * magnitude, 0.0)
    blur = float(lengths(np.abs(frame.transform) @ rounded)) if rounded.any() else 0.0

    noise, others = frame.noise, evidence.others(frame)
    if radius := evidence.min_radius:  # then the ball too must be inside
        others = max(others, radius / least_radius(frame) * (1 + radii_error(frame, radius)))
    precise_noise = noise * precise_share(len(frame.center))
    rough = frame.distances(evidence.witnesses, error=np.inf)
    nearest = evidence.witnesses[rough >= rough.max() * (1 - 4 * noise)]
    farthest = float(frame.distances(nearest).max())

    def prove(scale: float) -> Certificate:
        scaled = frame.scaled(scale)
        error = precise_noise + 4 * UNIT + blur / scale
        spread = _Spread.of(
            scaled.coordinates(evidence.support), evidence.weights, evidence.centered
        )
        log_gap = (
            spread.floored_log_gap(ball_in(scaled, radius), error)
            if radius
            else spread.log_gap(error)
        )
        gap = np.expm1(log_gap)
        # The inner ellipsoid is a scaled copy, whose T is rounded once more.
        factor = spread.rounding_factor(error, evidence.centered) * (1 + noise)
        return Certificate(scaled, float(gap), float(factor))

    # With this margin, a point is inside however float64 evaluates it.
    wide = prove((max(farthest, others) + blur) * (1 + WIDE_MARGIN * noise))
    if wide.gap <= eps or wide.gap > 64 * frame.rank * noise:
        return wide

    # On thin clouds that margin is itself most of the gap. Keep only what extended precision needs,
    # and measure again after each scaling, because the division rounds T.
    rescaling = noise / (len(frame.center) + 2)
    margin = 2 * precise_noise + (frame.rank + 8) * UNIT
    scale = (max(farthest, others * (1 + rescaling)) + blur) * (1 + 2 * margin)
    for _ in range(8):
        excess = frame.scaled(scale).distances(nearest).max() + blur / scale + margin
        if excess <= 1:
            tight = prove(scale)
            return tight if tight.gap < wide.gap else wide
        scale *= excess * (1 + margin)
        margin *= 1.5
    return wide


def certify_plainly(trial: Frame, survey: Survey, eps: float) -> Certificate | None:
    """Do the same with one pass of float64 products, unless their rounding would matter."""
    frame, weights = _publishable(trial), survey.weights
    rank, dimension = frame.transform.shape
    magnitude, noise = np.abs(frame.center) + frame.extent, frame.noise
    if not rank or _PLAIN_NOISES * rank * noise > eps:
        return None
    lifted = np.zeros((rank + 1, dimension + 1))
    lifted[:-1, :-1], lifted[-1, -1] = frame.transform, _TINY
    scores, sums, _ = survey.measure(frame.center, lifted, weights)
    # One share of noise for these products, and the usual margin.
    scale = max(math.sqrt(scores.max()) * (1 + noise), survey.others(frame)) * (
        1 + WIDE_MARGIN * noise
    )
    if not 2 * (magnitude.max() * max(scale, 1)) < min(survey.exact_below, 1e200) or scale < 0.5:
        return None
    mean = sums[-1, :-1] / (_TINY * scale) * (not survey.centered)
    raw = sums[:-1, :-1] / scale**2
    spread = _Spread(
        int(np.count_nonzero(weights)) + 8, mean, raw - np.outer(mean, mean), raw.diagonal(), 1.0
    )
    # The second share is for the rounding of T when it is scaled.
    gap = np.expm1(spread.log_gap(2 * noise))
    factor = spread.rounding_factor(2 * noise, survey.centered) * (1 + noise)
    return Certificate(frame.scaled(scale), float(gap), float(factor))


class _Spread(NamedTuple):
    """The moments of a mapped support y (m, r). Each y is within some `error` of its true value."""

    terms: int
    """In each sum."""
    mean: Floats
    moment: Floats
    squares: Floats
    """The diagonal of the moment as it was summed, before any mean was taken off."""
    longest: float

    @staticmethod
    def of(y: Floats, weights: Floats, centered: bool) -> "_Spread":
        mean, moment = moments(y, weights, centered)
        return _Spread(len(y), mean, moment, moment.diagonal(), math.sqrt(squared_norms(y).max()))

    def log_gap(self, error: float) -> float:
        """Bound log(volume / least volume). It is infinite if Σ is too close to singular."""
        rank = len(self.mean)
        root, failed = scipy.linalg.lapack.dpotrf(rank * self.moment, lower=True)
        if failed:
            return math.inf
        whitener = invert_lower(root)
        inverse = whitener.T @ whitener
        log_root, spread = np.log(root.diagonal()), np.sqrt(rank * self.squares)

        # Relative perturbations of Σ: from its sums and factorisation, and from the errors in y.
        doubt = 2 * (self.terms + rank + 8) * UNIT * (spread @ np.abs(inverse) @ spread)
        doubt += 2 * error * np.sqrt(rank * inverse.trace())
        if not doubt < 1:
            return math.inf
        allowance = -0.5 * math.log1p(-doubt) + (rank + 4) * UNIT * np.abs(log_root).sum()
        return max(float(allowance - log_root.sum()), 0.0)

    def floored_log_gap(self, ball: Floats, error: float) -> float:
        """The same beside a least radius, whose ball is given: see `floors`."""
        rank = len(self.mean)
        try:
            total = rank * Pencil.of(rank * self.moment, ball).best_factor(rank)
            pencil = Pencil.of(total * self.moment, ball)
        except np.linalg.LinAlgError:
            return math.inf
        # The value changes by the inverse of the best shape, which is about I, times these errors:
        # of y, of the sums in S and B, and of the pencil's eigenvalues.
        rooted = pencil.basis / np.sqrt(pencil.shape(1))[:, None]
        stretch = float(np.abs(rooted.T @ rooted).sum(axis=1).max())
        size = total * float(self.moment.trace()) + float(ball.trace())
        doubt = total * error * (2 * math.sqrt(self.moment.trace()) + error)
        doubt += 2 * UNIT * (self.terms + 8 * (rank + 2)) * (size + rank)
        doubt *= max(stretch, 1)
        if not doubt < 1:
            return math.inf
        summed = abs(pencil.log_det) + total + rank
        allowance = 4 * (rank + 4) * UNIT * summed - math.log1p(-doubt)
        # If no direction is wider than the ball, the best weights are none at all.
        value = pencil.value(float(pencil.scatter.max() > 0.5), total)
        return max((allowance - value) / 2, 0.0)

    def rounding_factor(self, error: float, centered: bool) -> float:
        """Return by how much the unit ball must shrink to fit in the hull of y."""
        rank, diagonal = len(self.mean), self.moment.diagonal()
        least = (2 * diagonal - np.abs(self.moment).sum(axis=1)).min()  # by Gershgorin's theorem
        if not least > (1 - _SHARP) * diagonal.min():
            least = scipy.linalg.lapack.dsyev(self.moment, compute_v=False)[0][0]
        variance = max(least - 4 * (self.terms + rank) * UNIT, 0.0)
        shift = math.sqrt(self.mean @ self.mean) + self.terms * UNIT
        radius = math.sqrt(variance) if centered else variance / (self.longest + shift) - shift
        return float(1 / (radius - error)) if radius > error else math.inf


def log_gap(y: Floats, weights: Floats, error: float, centered: bool) -> float:
    return _Spread.of(y, weights, centered).log_gap(error)


def rounding_factor(y: Floats, weights: Floats, error: float, centered: bool) -> float:
    return _Spread.of(y, weights, centered).rounding_factor(error, centered)


def moments(y: Floats, weights: Floats, centered: bool) -> tuple[Floats, Floats]:
    """Return the weighted mean (zero if `centered`) of y (m, r), and the moment about it."""
    mean = np.zeros(y.shape[1]) if centered else weights @ y
    rooted = (y - mean) * np.sqrt(weights)[:, None]
    return mean, rooted.T @ rooted


def _publishable(frame: Frame) -> Frame:
    """Give a flat frame the tolerance of a query, which may round the residuals in any order."""
    hull, dimension = frame.hull, len(frame.center)
    if not hull.is_flat:
        return frame
    evaluation = 4 * (dimension + 2) * UNIT * np.abs(hull.equations) @ frame.extent
    return Frame(
        frame.center, frame.transform, hull.with_tolerance(2 * hull.tolerance + evaluation)
    )
