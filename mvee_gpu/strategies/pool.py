"""The points on the host that may matter, with the best weights found for them."""

import numpy as np

from mvee_gpu.backends.protocol import Points
from mvee_gpu.geometry.certificate import moments
from mvee_gpu.geometry.distinct import fresh_rows
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import UNIT
from mvee_gpu.runtime.aliases import Floats, Ints
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.caratheodory import reduce_support
from mvee_gpu.solvers.dual import Solver, eta_for, kappa, leverages, lift, spanning_start, whitener

_MAX_STRETCH = 100.0
"""Points further out than this make a frame too ill-conditioned to solve in."""


class Pool:
    """Distinct points, their weights u, and the trial ellipsoid `frame` of those weights."""

    def __init__(self, dimension: int, budget: Budget, *, centered: bool) -> None:
        self.points = Points.none(dimension)
        self.weights: Floats = np.empty(0)
        self._budget, self._centered = budget, centered
        self._settled = 0  # how many of the points `frame` has taken into account
        self._eta = np.inf  # what was last asked for
        self._attained = np.inf
        self._refits = 0
        self._unweighted = False  # whether `frame` is new, so that the weights may not span it
        self._frame: Frame | None = None

    @property
    def frame(self) -> Frame:
        """The trial ellipsoid. Before there are points, any frame serves to find some."""
        if self._frame is None:
            return Frame.spanning(np.zeros((1, self.points.coordinates.shape[1])), centered=True)
        return self._frame

    def add(self, points: Points) -> None:
        fresh = fresh_rows(self.points.coordinates, points.coordinates)
        self.points = Points.join(
            [self.points, points if len(fresh) == len(points) else points[fresh]]
        )
        self.weights = np.concatenate([self.weights, np.zeros(len(fresh))])

    def adopt(self, points: Points, weights: Floats, frame: Frame) -> None:
        """Take over weights that were found elsewhere, and their ellipsoid."""
        earlier = self.points
        self.points, self.weights = points, weights
        self._frame, self._unweighted, self._eta = frame, False, np.inf
        self.add(earlier)
        self._settled = len(self.points)

    def resume(self, rows: Ints, weights: Floats) -> bool:
        """Take the weights of an earlier fit, if their points are here and still suit the rest."""
        self.reframe()
        order = np.argsort(self.points.ids)
        found = order[self.points.ids.searchsorted(rows, sorter=order).clip(max=len(order) - 1)]
        usable = (self.points.ids[found] == rows) & (weights > 0) & (weights <= 1)
        if not self.frame.rank or not usable.any():
            return False
        u = np.bincount(found[usable], weights[usable], len(order)) / weights[usable].sum()
        z = lift(self.frame, self.points.coordinates, centered=self._centered)
        if not kappa(z, u) <= _MAX_STRETCH:
            return False
        frame = trial_frame(
            self.frame, z[u > 0, : self.frame.rank], u[u > 0], centered=self._centered
        )
        self.weights, self._frame, self._unweighted, self._eta = u, frame, False, np.inf
        return True

    def solve(self, eps: float, solver: Solver) -> None:
        """Bring the weights within `eps` of optimal. `frame` stays the same object if they are."""
        if not len(self.points):
            return
        checked = self._settled
        self.reframe()
        frame, rebuilt, self._unweighted = self.frame, self._unweighted, False
        if frame.rank == 0:
            self.weights = (np.arange(len(self.points)) == 0).astype(np.float64)
            return
        eta = self.eta(eps)
        z = lift(frame, self.points.coordinates, eta / 50, centered=self._centered)
        if rebuilt:
            mixed = self.weights + spanning_start(z)
            self.weights = mixed / mixed.sum()
        else:
            # If the solver fell short of this η before, asking again would only loop.
            enough = max(eta, 2 * self._attained) if eta >= self._eta else eta
            unchecked = z[checked:] if eta >= self._eta else z
            if self._budget.exhausted or not len(unchecked):
                return
            if leverages(unchecked, whitener(z, self.weights)).max() <= 1 + enough:
                return
        self.weights = solver(z, self.weights, eta, self._budget)
        excess = kappa(z, self.weights) - 1
        self._eta, self._attained = eta, excess if excess > eta else 0.0
        support = self.weights > 0
        y = z[support, : frame.rank]
        self._frame = trial_frame(frame, y, self.weights[support], centered=self._centered)

    def eta(self, eps: float) -> float:
        """Return the η that gives `eps`, or the least that float64 can resolve."""
        size = self.frame.rank + (not self._centered)
        return max(eta_for(eps, size), 16 * (size + 8) * UNIT)

    def evict(self, keep: int) -> tuple[Ints, Floats]:
        """Drop all but the support and the `keep` farthest points. Return their ids and scores."""
        scores = self.frame.scores(self.points.coordinates)
        stays = self.weights > 0
        stays[np.argpartition(scores, -keep)[-keep:]] = True
        evicted = self.points.ids[~stays], scores[~stays]
        self.points, self.weights = self.points[stays], self.weights[stays]
        self._settled = len(self.points)
        return evicted

    def core_set(self, *, reduce: bool) -> tuple[Points, Floats]:
        """Return the points with weight, in the order of their rows, and their weights."""
        rows = np.flatnonzero(self.weights)
        rows = rows[np.argsort(self.points.ids[rows])]
        points, weights = self.points[rows], self.weights[rows]
        size = self.frame.rank + (not self._centered)
        if reduce and size and len(rows) > size * (size + 1) // 2:
            z = lift(self.frame, points.coordinates, centered=self._centered)
            weights = reduce_support(z, weights, self._budget)
        return points[weights > 0], weights[weights > 0]

    def about_rounded_center(self, eps: float, solver: Solver) -> Frame:
        """Return the best ellipsoid about the centre as float64 holds it.

        Far from the origin, rounding the centre shifts the ellipsoid by more than `eps` allows.
        Turning and stretching it a little usually wins that back.
        """
        frame = self.frame
        y = frame.coordinates(self.points.coordinates)
        weights = solver(y, self.weights, self.eta(eps), self._budget)
        return trial_frame(frame, y[weights > 0], weights[weights > 0], centered=True)

    def reframe(self) -> bool:
        """Start a new frame, and hull, if the present one cannot describe the new points."""
        old, new = self._frame, self.points.coordinates[self._settled :]
        self._settled = len(self.points)
        if not len(new):
            return False
        if old is not None:
            # A noisy frame is so thin that a little growth may make it flat.
            stretch = _MAX_STRETCH if old.noise < 1e-4 else 2.0
            if old.scores(new).max() <= stretch**2 and not old.off_hull(new).any():
                return False
        # Widths at the very limit of rounding could send the hull back and forth for ever.
        leniency = 1 + max(0, self._refits - 8) / 4
        self._frame = Frame.spanning(
            self.points.coordinates, centered=self._centered, leniency=leniency
        )
        flat = old is not None and self._frame.hull.is_flat and self._frame.rank <= old.rank
        self._refits += flat
        self._unweighted = True
        return True


def trial_frame(frame: Frame, y: Floats, weights: Floats, *, centered: bool) -> Frame:
    """Return the ellipsoid of the weights, for points with coordinates y (m, r) in `frame`."""
    mean, moment = moments(y, weights, centered)
    return frame.reshaped(mean, frame.rank * moment).measurable()
