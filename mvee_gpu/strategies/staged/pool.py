"""The points on the host that may matter, with the best weights found for them."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.selection import Points
from mvee_gpu.geometry.certificate import moments
from mvee_gpu.geometry.distinct import fresh_rows
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import find_hull
from mvee_gpu.geometry.precise import UNIT, squared_norms
from mvee_gpu.runtime.array_types import Bools, Floats, Ints
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.caratheodory import MAX_SPARSE_RANK, reduce_support
from mvee_gpu.solvers.crowded import CROWDED_FROM, is_clumped, is_crowded
from mvee_gpu.solvers.dual import (
    Solver,
    eta_for,
    kappa,
    lift,
    spanning_start,
    support_limit,
)

_MAX_STRETCH = 100.0
"""Points further out than this make a frame too ill-conditioned to solve in."""

_NOISY, _NOISY_STRETCH = 1e-4, 2.0
"""A frame with this much noise is so thin that a little growth may make it flat."""

_FREE_REFITS = 8
"""Widths at the very limit of rounding could send the hull back and forth for ever. After so many
refits of a flat hull, each further one widens its tolerance by a quarter."""

_LIFT_ERROR = 1 / 50
"""The share of η that rounding in the coordinates may take, before extended precision is used."""

_MAX_REDUCED = 1500
"""A larger support is never reduced: the cost grows with the cube of its size."""

_JUDGED_ROWS = 2000
"""So many rows give the variance of the leverages to three percent."""

_PAIRED_ROWS = 500
"""Among so many rows, clusters show if there are up to about a thousand."""

_NEGLIGIBLE = 1e-6
"""The largest share of a cloud's extent that a flat ellipsoid's tolerance may stand in for."""

_UNPROVABLE = 1e-12
"""Times the rank cubed, a share that is so thin that rounding takes all of the usual eps."""


class State(Enum):
    """How a pool's weights stand to its frame."""

    UNWEIGHTED = auto()
    """The frame is new. The weights may be zero, or not span it."""
    WEIGHTED = auto()
    """The weights span the frame, which is not yet their ellipsoid."""
    SOLVED = auto()
    """The frame is the ellipsoid of the weights."""


class _Solve(NamedTuple):
    """What the last solve was asked for, and what it reached."""

    eta: float = np.inf
    shortfall: float = 0.0
    """The excess that it left, if that was above η."""

    def enough(self, eta: float) -> float:
        """If the solver fell short of this η before, asking again would only loop."""
        return max(eta, 2 * self.shortfall) if eta >= self.eta else eta


class Pool:
    """Distinct points, their weights u, and the trial ellipsoid `frame` of those weights.

    Only this class changes the state. A subclass changes the arithmetic, in the methods at the end.
    """

    def __init__(self, dimension: int, budget: Budget, *, centered: bool) -> None:
        self.points = Points.none(dimension)
        self.weights: Floats = np.empty(0)
        self._dimension, self._budget, self._centered = dimension, budget, centered
        self._frame: Frame | None = None
        self._state = State.UNWEIGHTED
        self._last = _Solve()
        self._suited = 0
        """This many leading points lie on the frame's hull, and not too far out to solve in it."""
        self._inside = 0
        """This many leading points were as near to inside as the last solve could bring them."""
        self._refits = 0
        """How often a flat hull has been found again, with no gain in rank."""
        self._negligible = 0.0
        """See `find_hull`."""

    @property
    def frame(self) -> Frame:
        """The trial ellipsoid. Before there are points, any frame serves to find some."""
        if self._frame is None:
            return Frame.spanning(np.zeros((1, self._dimension)), centered=True)
        return self._frame

    def add(self, points: Points, scores: Floats | None = None) -> None:
        """`scores` are those of a scan in `frame`, which save measuring the points again."""
        count, fresh = len(self.points), self._fresh(points)
        self.points = Points.join([self.points, fresh])
        self.weights = np.concatenate([self.weights, np.zeros(len(fresh))])
        if scores is None or self._frame is None or self.frame.hull.is_flat:
            return
        is_fresh = len(fresh) == len(points) or np.isin(points.ids, fresh.ids, assume_unique=True)
        highest = scores.max(initial=0, where=is_fresh)
        if self._suited == count and highest <= _stretch_for(self.frame) ** 2:
            self._suited = len(self.points)
        if self._inside == count and highest < 1:
            self._inside = len(self.points)

    def be_precise(self) -> None:
        """Give up any shortcut, since rounding has taken more than its share."""

    def adopt(
        self, points: Points, weights: Floats, frame: Frame, state: State = State.SOLVED
    ) -> None:
        """Take over weights that were found elsewhere, and a frame that suits all the points."""
        earlier = self.points
        self.points, self.weights = points, weights
        self._frame, self._state, self._last = frame, state, _Solve()
        self.add(earlier)
        self._suited = self._inside = len(self.points)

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
        self.weights, self._frame, self._state, self._last = u, frame, State.SOLVED, _Solve()
        return True

    def is_crowded(self) -> bool:
        """Tell whether the pool, which must be a sample, lies on its ellipsoid."""
        self.reframe()
        if self.frame.rank < CROWDED_FROM:
            return False
        some = slice(None, None, max(len(self.points) // _JUDGED_ROWS, 1))
        squares = self._scores(self.frame, some) + (not self._centered)
        return is_crowded(squares, self.frame.rank, len(self.points)) and not self.is_clumped()

    def is_clumped(self) -> bool:
        """Tell whether the pool, which must be a sample, is made of tight clusters."""
        self.reframe()
        some = self.points[:: 1 + len(self.points) // _PAIRED_ROWS]
        return is_clumped(self.frame.coordinates(some.coordinates, np.inf))

    def spread(self) -> None:
        """Give all the points the same weight."""
        self.reframe()
        if self._state is State.UNWEIGHTED:
            self._frame = self._for_equal_weights(self.frame)
        self.weights = np.full(len(self.points), 1 / len(self.points))
        self._state = State.WEIGHTED

    def reopen(self) -> None:
        """Forget that the last solve fell short, since a better solver is to come."""
        self._last = _Solve()

    def solve(self, eps: float, solver: Solver) -> None:
        """Bring the weights within `eps` of optimal. `frame` stays the same object if they are."""
        if not len(self.points):
            return None
        self.reframe()
        while True:
            is_new = self._state is State.UNWEIGHTED
            try:
                return self._solve(eps, solver)
            except np.linalg.LinAlgError:  # the weighted points are too thin in this frame
                if is_new and not self._retreat():
                    raise
                self.weights = np.zeros(len(self.points))
                self.start_anew()

    def _solve(self, eps: float, solver: Solver) -> None:
        has_new_points, self._inside = self._inside < len(self.points), len(self.points)
        if self.frame.rank == 0:
            self.weights = (np.arange(len(self.points)) == 0).astype(np.float64)
            self._state = State.SOLVED
            return
        eta, is_solved = self.eta(eps), self._state is State.SOLVED
        if is_solved and (self._budget.exhausted or (eta >= self._last.eta and not has_new_points)):
            return
        if (z := self._started(eta)) is None:
            return
        if is_solved and kappa(z, self.weights) <= 1 + self._last.enough(eta):
            return
        self.weights = self._improved(z, eta, solver)
        excess = kappa(z, self.weights) - 1
        self._last = _Solve(eta, excess if excess > eta else 0.0)
        self._frame, self._state = self._ellipsoid(z), State.SOLVED

    def start_anew(self) -> None:
        """Take a frame that spans the points, whatever their weights."""
        self._frame, self._state = self._spanning(), State.UNWEIGHTED
        self._suited = len(self.points)

    def eta(self, eps: float) -> float:
        """Return the η that gives `eps`, or the least that float64 can resolve."""
        size = self.frame.rank + (not self._centered)
        return max(eta_for(eps, size), 16 * (size + 8) * UNIT)

    def evict(self, keep: int) -> tuple[Ints, Floats]:
        """Drop all but the support and the `keep` farthest points. Return their ids and scores."""
        scores = self._scores(self.frame, slice(None))
        stays = self.weights > 0
        stays[np.argpartition(scores, -keep)[-keep:]] = True
        evicted = self.points.ids[~stays], scores[~stays]
        self.retain(stays)
        return evicted

    def retain(self, stays: Bools) -> None:
        """Drop the other points, which the ledger must cover. If one had weight, `spread`."""
        had_weight = self.weights[~stays].any()
        self._suited = int(np.count_nonzero(stays[: self._suited]))
        self._inside = int(np.count_nonzero(stays[: self._inside]))
        self.points, self.weights = self.points[stays], self.weights[stays]
        if had_weight:
            self.spread()

    def core_set(self, *, reduce: bool) -> tuple[Points, Floats]:
        """Return the points with weight, in the order of their rows, and their weights."""
        rows = np.flatnonzero(self.weights)
        rows = rows[np.argsort(self.points.ids[rows])]
        points, weights = self.points[rows], self.weights[rows]
        if reduce:
            weights = sparser(self.frame, points, weights, self._budget, centered=self._centered)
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

    def other_roundings(self) -> Iterator[Frame]:
        """Yield the weights' ellipsoid again and again, rounded to float64 in different ways.

        Across a thin cloud, one rounding of T or of the centre can exceed `eps`. Among the centres
        within a few hundred roundings, some lie much nearer to the middle of the slab.
        """
        random, support = np.random.default_rng(0), self.weights > 0
        points, weights = self.points.coordinates[support], self.weights[support]
        while True:
            base = self.frame.scaled(1 + random.random())
            frame = trial_frame(base, base.coordinates(points), weights, centered=self._centered)
            if not self._centered and not frame.hull.is_flat:
                steps = random.integers(-200, 201, (2000, len(frame.center)))
                moves = steps // 2 ** random.integers(0, 8, (2000, 1)) * np.spacing(frame.center)
                misses = moves @ frame.transform.T - weights @ frame.coordinates(points)
                center = frame.center + moves[squared_norms(misses).argmin()]
                frame = Frame(center, frame.transform, frame.hull)
            yield frame

    def flatten(self) -> bool:
        """Give up the thinnest directions if they are negligible, and tell whether any was."""
        rank, share = self.frame.rank, max(UNIT / self.frame.noise, 2 * self._negligible)
        share = max(share, min(_UNPROVABLE * rank**3, _NEGLIGIBLE))
        while share <= _NEGLIGIBLE and not self._budget.exhausted:
            hull = find_hull(self.points.coordinates, centered=self._centered, negligible=share)[0]
            if len(hull.free) < rank:
                self._negligible, self._frame, self._suited = 2 * share, None, 0
                return True
            share *= 3
        return False

    def reframe(self) -> bool:
        """Start a new frame, and hull, if the present one cannot describe the new points."""
        old, new = self._frame, slice(self._suited, None)
        self._suited = len(self.points)
        if new.start == self._suited:
            return False
        if old is not None and self._suits(old, new):
            return False
        self.start_anew()
        self._refits += old is not None and self.frame.hull.is_flat and self.frame.rank <= old.rank
        return True

    def _suits(self, frame: Frame, rows: slice) -> bool:
        if not self._scores(frame, rows).max() <= _stretch_for(frame) ** 2:
            return False
        return not (frame.hull.is_flat and frame.off_hull(self.points[rows].coordinates).any())

    # The arithmetic.

    def _retreat(self) -> bool:
        """Try to make the problem easier, since even a new frame has failed."""
        self._negligible = 10 * max(self._negligible, UNIT)
        return self._negligible <= _NEGLIGIBLE

    def _started(self, eta: float) -> Any:
        """Return the dual problem in `frame`, after giving it weights that span it if need be.

        None means that those weights will do.
        """
        z = lift(self.frame, self.points.coordinates, _LIFT_ERROR * eta, centered=self._centered)
        if self._state is State.UNWEIGHTED:
            mixed = self.weights + spanning_start(z)
            self.weights = mixed / mixed.sum()
        return z

    def _improved(self, z: Any, eta: float, solver: Solver) -> Floats:
        return solver(z, self.weights, eta, self._budget)

    def _ellipsoid(self, z: Any) -> Frame:
        """Return that of the weights."""
        support = self.weights > 0
        y = z[support, : self.frame.rank]
        return trial_frame(self.frame, y, self.weights[support], centered=self._centered)

    def _for_equal_weights(self, new: Frame) -> Frame:
        return new

    def _fresh(self, points: Points) -> Points:
        fresh = fresh_rows(self.points.coordinates, points.coordinates)
        return points if len(fresh) == len(points) else points[fresh]

    def _scores(self, frame: Frame, rows: slice) -> Floats:
        return frame.scores(self.points.coordinates[rows])

    def _spanning(self) -> Frame:
        return Frame.spanning(
            self.points.coordinates,
            centered=self._centered,
            leniency=1 + max(0, self._refits - _FREE_REFITS) / 4,
            negligible=self._negligible,
        )


def _stretch_for(frame: Frame) -> float:
    return _MAX_STRETCH if frame.noise < _NOISY else _NOISY_STRETCH


def trial_frame(frame: Frame, y: Floats, weights: Floats, *, centered: bool) -> Frame:
    """Return the ellipsoid of the weights, for points with coordinates y (m, r) in `frame`."""
    mean, moment = moments(y, weights, centered)
    return frame.reshaped(mean, frame.rank * moment).measurable()


def sparser(
    frame: Frame, points: Points, weights: Floats, budget: Budget, *, centered: bool
) -> Floats:
    """Return weights that prove as much, and are within Carathéodory's bound if that is cheap."""
    size = frame.rank + (not centered)
    if not frame.rank or len(weights) <= (limit := support_limit(size)):
        return weights
    # The solve has taken several times as long as this would, if it took so many steps.
    repaid = (
        not budget.exhausted
        and budget.iterations >= 20 * (limit / size) ** 2
        and limit < _MAX_REDUCED
    )
    if frame.rank > MAX_SPARSE_RANK and not repaid:
        return weights
    return reduce_support(
        lift(frame, points.coordinates, 1e-12, centered=centered), weights, budget
    )
