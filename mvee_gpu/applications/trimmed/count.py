"""The promise of every trim: h rows are inside, and beyond those only rows that tie with them.

Each trim returns through `established`, whatever its search did and however that ended.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.certificate import log_gap, rounding_factor
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.streams import changed
from mvee_gpu.result import Result, Status
from mvee_gpu.runtime.array_types import Floats, Ints

SURFACE = 1 - 2e-6
"""A score above this is on the surface, as far as a usual fit can tell."""

USUAL_EPS = 1e-6
"""The most eps of a fit whose rows are counted. A looser one would leave room for more of them."""


def surface_of(frame: Frame) -> float:
    """Return the score above which rows tie. Rounding widens the surface of a thin ellipsoid."""
    return SURFACE - 12 * frame.noise if frame.rank else -1.0


class Counted(NamedTuple):
    """A fit, and what a look at all the rows has found."""

    fit: Result
    support: Floats
    """Its coordinates."""
    outliers: Ints
    inside: int
    deep: int
    """The rows inside that are not on the surface."""

    def holds(self, need: int) -> bool:
        return self.inside == need or self.deep < need < self.inside


class Countable(Protocol):
    """The rows of a trim, in memory or behind passes."""

    @property
    def need(self) -> int:
        """h."""

    def counted(self, fit: Result, support: Floats) -> Counted: ...

    def score_of_h(self, frame: Frame) -> float: ...

    def fit_within(self, frame: Frame, limit: float) -> Counted:
        """Fit the rows that score at most `limit`."""


def established(found: Counted, rows: Countable, eps: float) -> Counted:
    """Return a fit that keeps the promise, given one that holds at least h rows.

    If it holds too many, the nearest h are fitted. If that lets others in again, the first
    ellipsoid is shrunk onto those h, and the weights of their fit bound its gap.
    """
    frame = found.fit.ellipsoid._frame
    if not found.holds(rows.need):
        found = rows.fit_within(frame, limit := rows.score_of_h(frame))
    if not found.holds(rows.need):
        shrunk = frame.scaled(math.sqrt(limit or 1e-30) * (1 + 2 * frame.noise))
        found = rows.counted(_with_frame(found, shrunk), found.support)
    if not found.holds(rows.need):
        raise changed("the source", "the rows inside one ellipsoid are not the same")
    fit = found.fit
    status = Status.PRECISION_LIMIT if fit.converged else fit.status
    status = Status.CONVERGED if fit.gap <= eps else status
    return found._replace(fit=replace(fit, eps=eps, status=status, n_points=found.inside))


def _with_frame(found: Counted, frame: Frame) -> Result:
    fit = found.fit
    spread = frame.coordinates(found.support), fit.weights, frame.noise, fit.centered
    return replace(
        fit,
        ellipsoid=Ellipsoid._of(frame, fit.ellipsoid._columns),
        gap=float(np.expm1(log_gap(*spread))),
        rounding=rounding_factor(*spread) * (1 + frame.noise),
    )
