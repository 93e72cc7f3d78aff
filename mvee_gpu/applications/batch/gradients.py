"""How the fits of a batch change with their points, in the points' own library.

The solver gives the support and its weights w, in the notation of docs/certificate.md. Along its
own axes, let an ellipsoid be the unit ball, and y its support. If those points move by dy, then

    d log volume = Σ w y·dy,

since the weights are optimal. For the rest, the weights must change so that the support stays on
the surface. With dS = Σ (dw y yᵀ + w (y dyᵀ + dy yᵀ)), the matrix changes by E = −Γ ∘ dS, and the
centre by Σ (dw y + w dy) / Σ w. Γ is 1, unless the least radius holds an axis. So

    2 y·(dy − d centre) + yᵀ E y = 0

for each y, which is a linear system for dw.
"""

from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.gradients import Motion
from mvee_gpu.inputs import tracing

_FLAT = (
    "set {} is flat, so its ellipsoid has no gradient. Give min_radius, which keeps every set from "
    "collapsing; or for the values alone, cut the points from their graph"
)
_IN_THE_BALL = (
    "set {} fits in the ball of min_radius in many places, so its centre has no gradient. Its "
    "volume and shape have one. Give a smaller min_radius, or leave the set out"
)
_NOT_TRIANGULAR = "the transform of set {} is one of many, and has no gradient; use its matrix"


class Proved(NamedTuple):
    """The stacked arrays of a batch, with no gradient."""

    center: Any
    radii: Any
    axes: Any
    support: Any
    weights: Any
    gap: Any


class Derivatives:
    """Each method returns a change, which is zero in value, to add to the array of its name."""

    def __init__(self, points: Any, fit: Proved, min_radius: float | None, centered: bool) -> None:
        self._xp = xp = tracing.namespace(points)
        self._fit, self._floor, self._centered = fit, min_radius or 0.0, centered
        own = tracing.beside(points, xp.take_along_axis(points, fit.support[:, :, None], axis=1))
        radii = xp.where(fit.radii > 0, fit.radii, 1.0)[:, None]
        self._to_ball = fit.axes / radii
        self._y = (tracing.stop(own) - fit.center[:, None]) @ self._to_ball
        self._moves = tracing.change(own, fit.radii[:, -1] == 0, _FLAT)
        self._small = 16 * xp.finfo(fit.radii.dtype).eps
        # An axis that is wider than the least radius has Σ w y² = 1, which gives the sum of w.
        self._is_wide = fit.radii > self._floor * (1 + self._small + 2 * fit.gap[:, None])
        wide = xp.astype(self._is_wide, fit.radii.dtype)
        shares = (fit.weights[:, None] @ self._y**2)[:, 0]
        spread = xp.sum(wide * shares, axis=1, keepdims=True)
        self._total = xp.sum(wide, axis=1, keepdims=True) / xp.where(spread > 0, spread, 1.0)
        self._w, self._shares = fit.weights * self._total, shares * self._total

    def log_volume(self) -> Any:
        slopes = self._w[:, :, None] * self._y @ self._to_ball.mT
        return self._xp.sum(slopes * self._moves, axis=(1, 2))

    def center(self) -> Any:
        return self.motion().center[:, 0]

    def radii(self) -> Any:
        return -self._fit.radii / 2 * self._xp.linalg.diagonal(self._solved()[1])

    def axes(self) -> Any:
        """Axes of equal radii can turn freely among themselves, and are taken not to."""
        xp, across, down = self._xp, self._fit.radii[:, None], self._fit.radii[:, :, None]
        apart = down / across - across / down
        is_apart = xp.abs(apart) > self._small + 2 * self._fit.gap[:, None, None]
        return self._fit.axes @ (self._solved()[1] / xp.where(is_apart, apart, np.inf))

    def matrix(self) -> Any:
        return self._to_ball @ self._solved()[1] @ self._to_ball.mT

    def transform(self, proved: Any) -> Any:
        """It stays triangular, in some order of the columns."""
        xp, d = self._xp, proved.shape[-1]
        turn = proved @ self._fit.axes * self._fit.radii[:, None]
        strain = turn @ self._solved()[1] @ turn.mT
        is_full = xp.sum(proved != 0, axis=(1, 2)) > d * (d + 1) // 2
        lower = (xp.tril(strain) + xp.tril(strain, k=-1)) / 2
        return tracing.change(lower, is_full, _NOT_TRIANGULAR) @ proved

    def motion(self) -> Motion:
        (shift, strain), fit = self._solved(), self._fit
        center = shift * fit.radii[:, None] @ fit.axes.mT
        if self._floor and not self._centered:
            center = tracing.change(center, self._total[:, 0] == 0, _IN_THE_BALL)
        return Motion(center, strain, fit.axes, fit.radii[:, None])

    def _yielding(self) -> Any:
        """Return Γ (B, d, d). It is 0 for two axes that the least radius holds."""
        xp, squares = self._xp, (self._fit.radii / self._fit.radii[:, -1:]) ** 2
        wide, other = self._is_wide[:, :, None], self._is_wide[:, None]
        own, beside = squares[:, :, None], (squares * self._shares)[:, None]
        is_mixed = wide & ~other
        mixed = xp.where(is_mixed, (own - 1) / xp.where(is_mixed, own - beside, 1.0), 0.0)
        return xp.where(wide & other, 1.0, mixed + mixed.mT)

    def _solved(self) -> tuple[Any, Any]:
        """Return the change of the centre (B, 1, d), and E, both in the unit ball."""
        xp, y, w = self._xp, self._y, self._w[:, :, None]
        dy, (count, size, d) = self._moves @ self._to_ball, y.shape
        drift = (not self._centered) / xp.where(self._total > 0, self._total, np.inf)[:, :, None]
        pushed = (w * y).mT @ dy
        shift, spread, gram = (
            drift * xp.sum(w * dy, axis=1, keepdims=True),
            pushed + pushed.mT,
            y @ y.mT,
        )
        yielding, system = 1.0, gram * gram
        if self._floor:
            yielding = self._yielding()
            pairs = xp.reshape(y[..., None] * y[:, :, None], (count, size, d * d))
            system = pairs * xp.reshape(yielding, (count, 1, d * d)) @ pairs.mT
        # Ties make the system singular, in ways that change neither the centre nor the matrix.
        is_used = (w > 0) & (w.mT > 0)
        ridge = self._small**0.75 * tracing.beside(y, np.eye(size))
        system = xp.where(is_used, system + 2 * drift * gram, 0.0) + ridge
        right = xp.sum(y * (2 * (dy - shift) - y @ (yielding * spread)), axis=2, keepdims=True)
        dw = xp.linalg.solve(system, xp.where(w > 0, right, 0.0))
        return shift + drift * (dw.mT @ y), -yielding * (spread + (dw * y).mT @ y)
