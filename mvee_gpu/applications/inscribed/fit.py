"""The largest ellipsoid in a polytope. `polar` finds it, and defines the points p.

*The proof.* In the frame of the answer, take weights u that sum to one, with mean m = Σ u p. Any
ellipsoid (x, E) inside has ‖E p‖ + p·x ≤ 1 for all p, and so det E ≤ (1 − m·x)ᵈ / det(d Σ u p pᵀ).
That is the square of an enclosing fit's bound, with a term for m, which reweighting makes tiny.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from mvee_gpu.applications.inscribed import polytope
from mvee_gpu.applications.inscribed.polar import Position, walk
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.certificate import log_gap, moments, rounding_factor
from mvee_gpu.geometry.frame import Frame, invert_lower
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.geometry.precise import UNIT, power_of_two, squared_norms
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.door import admit_on_host
from mvee_gpu.inputs.real_arrays import real_array
from mvee_gpu.result import ConvergenceWarning
from mvee_gpu.runtime.array_types import Floats, Ints, read_only
from mvee_gpu.runtime.notices import warn
from mvee_gpu.runtime.public import public
from mvee_gpu.runtime.threads import steady_arithmetic
from mvee_gpu.solvers.dual import eta_for

_MAX_WALKS = 40
_PATIENCE = 4

_NOISE, _DELIBERATE = 1e-14, 1e-6
"""Rows below this share of the largest may be rounding, if no others are below the second."""


class _Proof(NamedTuple):
    frame: Frame
    gap: float
    weights: Floats
    touching: Ints


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class InscribedResult:
    """An ellipsoid inside a polytope, with the evidence that it is nearly the largest.

    Attributes
    ----------
    ellipsoid : Ellipsoid
        It lies inside the polytope.
    gap : float
        No ellipsoid inside has more than 1 + gap times this volume.
    support : ndarray of int
        The rows of A whose facets touch it, to within `eps` of its size, ascending.
    weights : ndarray
        Their weights in the proof, which sum to one. A facet that it can do without has 0.
    eps : float
        The gap that was asked for.
    """

    ellipsoid: Ellipsoid
    gap: float
    support: Ints
    weights: Floats
    eps: float

    @property
    def converged(self) -> bool:
        """Whether `gap` is at most `eps`."""
        return self.gap <= self.eps

    def __repr__(self) -> str:
        facts = f"gap={self.gap:.2g}, {len(self.support)} facets touch"
        return f"InscribedResult({facts}, {self.ellipsoid!r})"


def inscribed_ellipsoid(A: Any, b: Any, *, eps: float = 1e-6) -> InscribedResult:
    """Find the largest ellipsoid in the polytope A x ≤ b, with a proof.

    It lies inside with no tolerance. Rows may be redundant, repeated or badly scaled.

    Parameters
    ----------
    A : (m, d) array_like
    b : (m,) array_like
        +inf is no constraint.
    eps : float
        No ellipsoid inside will have more than 1 + eps times the volume.

    Returns
    -------
    InscribedResult
        The ellipsoid, its proved `gap`, and the facets that touch it.

    Raises
    ------
    ValueError
        If the polytope is empty, flat or unbounded. The message says which, or that the
        precision of float64 cannot tell.

    Warns
    -----
    ConvergenceWarning
        If the precision of float64 leaves the gap above `eps`.
    UserWarning
        If a row looks like rounding noise, as `scipy.linalg.null_space` can leave.

    Examples
    --------
    >>> box = inscribed_ellipsoid([[1, 0], [-1, 0], [0, 1], [0, -1]], [4, 0, 1, 1])
    >>> box.ellipsoid.radii.round(4)
    array([2., 1.])
    """
    eps = checks.positive_number(eps, "eps")
    admitted = admit_on_host(A, "inscribed_ellipsoid", "A")
    with steady_arithmetic(admitted.values.shape[1]):
        rows, normals, bounds = _constraints(admitted.values, b)
        _warn_of_noise(admitted.values, rows, normals, bounds)
        frame, gap, weights, touching = _search(normals, bounds, eps)
    if not gap <= eps:
        warn(
            f"the gap is {gap:.3g}, above eps={eps:g}: float64 cannot prove a smaller one on this "
            "polytope; raise eps, or move the origin into it. The ellipsoid still lies inside.",
            ConvergenceWarning,
        )
    return InscribedResult(
        ellipsoid=Ellipsoid._of(frame, admitted.columns)._as_inner(),
        gap=gap,
        support=read_only(rows[touching]),
        weights=read_only(weights[touching]),
        eps=eps,
    )


def _constraints(matrix: Any, b: Any) -> tuple[Ints, Floats, Floats]:
    """Return the rows that constrain anything, scaled by powers of two, which changes nothing."""
    A, bounds = np.asarray(matrix, np.float64), real_array(b, "b").astype(float)
    if bounds.shape != (len(A),):
        raise ValueError(
            f"b must have one entry for each row of A, ({len(A)},), not {bounds.shape}"
        )
    sizes = np.abs(A.T, order="C").max(axis=0)
    unit = power_of_two(sizes)
    scaled = bounds / unit
    if np.isfinite(scaled / sizes + sizes).all():
        return np.arange(len(A)), A / unit[:, None], scaled
    if not np.isfinite(sizes).all() or np.isnan(bounds).any():
        raise ValueError("A must be finite, and b must not hold NaN")
    if (scaled == -np.inf).any() or (bounds[sizes == 0] < 0).any():
        raise ValueError("the polytope is empty: a row of A x ≤ b holds for no x")
    rows = np.flatnonzero((sizes > 0) & (scaled < np.inf))
    if not len(rows):
        raise polytope.unbounded()
    return rows, (A / unit[:, None])[rows], scaled[rows]


def _warn_of_noise(matrix: Any, rows: Ints, normals: Floats, bounds: Floats) -> None:
    """Name rows that are tiny on both sides, unless the rows come in all sizes."""
    sizes = np.abs(matrix, dtype=np.float64).max(axis=1)[rows]
    sizes, sides = sizes / sizes.max(), np.abs(bounds) * sizes / np.abs(normals).max(axis=1)
    if not (tiny := sizes < _NOISE).any() or sizes[~tiny].min() < _DELIBERATE:
        return
    if len(noise := rows[tiny & (sizes > _NOISE**3) & (sides <= _NOISE * sides.max())]):
        warn(
            f"the rows {noise[:10].tolist()} of A are as small as the rounding of the others, and "
            "count as constraints all the same; if they are only noise, set them to zero"
        )


def _search(A: Floats, b: Floats, eps: float) -> _Proof:
    """Walk and prove by turns, with ever shorter last steps, until the gap is small or stalls."""
    dimension, origin = A.shape[1], polytope.interior_point(A, b)
    if len(A) <= dimension:
        raise polytope.unbounded()
    slack = polytope.slacks_within(A, b, origin, eps / (32 * dimension**2))[0]
    eta = max(eta_for(eps / 8, dimension + 1), 16 * (dimension + 9) * UNIT)
    best, idle, goal = None, 0, min(max(math.sqrt(eps / dimension), 1e-7), 0.03)
    with suppress(np.linalg.LinAlgError):
        at = first = Position.first(A, slack)
        for count in range(1, _MAX_WALKS + 1):
            at = walk(A, slack, at, eta, goal)
            if at.move >= goal and best is None and count < _MAX_WALKS:
                if count == 1:
                    polytope.check_bounded(A @ first.basis)
                continue
            found = _prove(A, b, origin + at.center, at, eps)
            if best is None or found.gap < 0.9 * best.gap:
                best, idle = found, 0
            idle, goal = idle + 1, max(min(goal, at.move) / 4, 1e-9)
            if best.gap <= eps or idle > _PATIENCE:
                break
    if best is None or best.gap == math.inf:
        polytope.check_bounded(A)
    if best is None:
        raise polytope.too_thin()
    return best


def _prove(A: Floats, b: Floats, center: Floats, at: Position, eps: float) -> _Proof:
    """Shrink the ellipsoid to lie inside, and bound its gap."""
    dimension = len(center)
    frame = Frame(center, invert_lower(at.basis.T).T[::-1].copy(), Hull.whole(dimension))
    slack, doubt = polytope.slacks_within(A, b, center, eps / (32 * dimension**2))
    if not (slack > 2 * doubt).all() or not frame.noise < 0.1:
        raise np.linalg.LinAlgError("the polytope is too thin")
    p = A @ frame.basis / slack[:, None]
    sizes = np.sqrt(squared_norms(p))
    product = (dimension + 2) * UNIT * (np.abs(A) @ frame.extent) / slack
    errors = product + 2 * sizes * (frame.noise + doubt / slack)
    shrink = float((sizes + errors).max())

    rows = at.weights.nonzero()[0]
    u, y = at.weights[rows], p[rows] / shrink
    mean, moment = moments(y, u, False)
    balanced = u * (1 - (y - mean) @ scipy.linalg.lapack.dposv(moment, mean)[1])
    u = balanced / balanced.sum() if balanced.min() >= 0 else u
    error = float(errors[rows].max()) / shrink + 4 * UNIT
    drift = math.hypot(*(u @ y)) + error + len(u) * UNIT
    shortfall, reach = log_gap(y, u, error, True), rounding_factor(y, u, error, False)
    gap = np.expm1(2 * shortfall + dimension * math.log1p(drift * reach))
    weights = np.zeros(len(A))
    weights[rows] = u
    touching = ((weights > 0) | (sizes >= shrink * (1 - min(eps, 0.01)))).nonzero()[0]
    return _Proof(frame.scaled(1 / shrink), float(gap), weights, touching)
