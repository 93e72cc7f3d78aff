"""A fit with a least radius r, of fewer points than dimensions. Its cost follows the points.

They lie in the span of k orthonormal columns P. The fit is made and proved in those coordinates,
with a map T′, and every other direction gets the radius r:

    T = I / r + P (T′ − I / r) Pᵀ.

Then the points are measured in T itself, and the gap is widened by all that rounding can have done.
"""

import math

import numpy as np
import scipy

from mvee_gpu.backends.selection import Points
from mvee_gpu.geometry.certificate import WIDE_MARGIN, Certificate, Evidence, certify
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import LARGEST, Hull, check_magnitudes
from mvee_gpu.geometry.precise import UNIT, lengths, squared_norms
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.solvers.working_sets import solve_weights
from mvee_gpu.strategies.run import Conclusion, Run
from mvee_gpu.strategies.staged.floored_pool import FlooredPool

_SOLVED_SHARE = 0.5
"""Of eps. The rest is for rounding."""

_MOST_ASPECT = 1e10
"""With radii further apart, I / r in T swamps the long axes."""


def fit_in_span(run: Run, radius: float) -> Conclusion | None:
    """Return None for missing rows that are an error, or if rounding leaves too wide a gap."""
    cloud, options = run.cloud, run.options
    assert cloud.size is not None
    points = run.sample(cloud.size)
    if not len(points) or (len(points) < cloud.size and options.nan_policy == "raise"):
        return None
    check_magnitudes(magnitude := np.abs(points.coordinates).max(axis=0))
    if 4 * (magnitude.max() + radius) > min(cloud.exact_below, LARGEST):
        return None
    origin = points.coordinates[0] * (not options.centered)
    offsets = points.coordinates - origin
    span = scipy.linalg.qr(offsets.T, mode="economic", check_finite=False)[0]
    pool = FlooredPool(len(points), run.budget, radius, run.end_round, centered=options.centered)
    pool.add(Points(points.ids, offsets @ span))
    pool.solve(_SOLVED_SHARE * options.eps, solve_weights)
    support, weights = pool.core_set(reduce=False)
    inner = pool.points.coordinates
    evidence = Evidence(
        support.coordinates, weights, inner, lambda _: 0.0, options.centered, np.inf, radius
    )
    proof = _lifted(
        certify(pool.frame, evidence, options.eps), points.coordinates, origin, span, radius
    )
    if proof is None or (proof.gap > options.eps and not run.budget.exhausted):
        return None
    run.evaluations += len(points)
    return Conclusion(
        proof, points[np.isin(points.ids, support.ids)], weights, cloud.size - len(points)
    )


def _lifted(
    proof: Certificate, points: Floats, origin: Floats, span: Floats, radius: float
) -> Certificate | None:
    (d, k), inner = span.shape, proof.frame
    center = origin + span @ inner.center
    skew = float(np.linalg.norm(span.T @ span - np.eye(k))) + d * UNIT * k**0.5
    # r times the rounding of T, in Frobenius's norm: of its products, and from the skew of P.
    slip = 4 * (k + 2) * UNIT * k + 4 * skew + 4 * UNIT * d**0.5
    if (aspect := float(inner.extent.max()) / radius) > _MOST_ASPECT:
        return None
    slip += 4 * UNIT * aspect * k**0.5  # for the radii as they are reported
    across = radius * (1 + slip)

    def frame_of(growth: float) -> Frame:
        def lift(matrix: Floats, rest: float) -> Floats:
            whole = span @ (matrix - rest * np.eye(k)) @ span.T
            whole.flat[:: d + 1] += rest
            return whole

        transform = lift(inner.transform / growth, 1 / across)
        return Frame(center, transform, Hull.whole(d)).with_basis(
            lift(inner.basis * growth, across)
        )

    def needed(frame: Frame) -> float:
        """Return the growth that covers this measurement, any other, and a scaling of T."""
        farthest = math.sqrt(squared_norms((points - center) @ frame.transform.T).max())
        return farthest * (1 + (WIDE_MARGIN + 1 / (len(center) + 2)) * frame.noise)

    frame = frame_of(growth := 1 + slip)
    growth *= max(needed(frame) * (1 + frame.noise / d), 1)
    frame = frame_of(growth)
    if (last := max(needed(frame), 1)) > 1:
        frame = frame.scaled(last)

    # The support's coordinates in the span are within `blur` radii of the true ones.
    blur = 4 * (d + k) * UNIT * float(lengths(points - origin).max()) / radius
    stretch = float(np.linalg.norm(frame.basis / radius))
    more = k * (math.log(growth) + 2 * blur) + d * (slip + math.log(last)) + stretch * slip
    return Certificate(frame, proof.gap + (1 + proof.gap) * math.expm1(min(more, 700)), math.inf)
