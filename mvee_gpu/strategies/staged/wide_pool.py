"""The pool of a wide fit. Its points stay where they lie, and it needs only products over them.

Whatever is rare falls to the plain pool, on the host and in float64: the hull of a flat or thin
cloud, and the last digits of an ill-conditioned one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvee_gpu.backends.selection import NO_ROWS, Points
from mvee_gpu.geometry.distinct import fresh_places
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.rows import Rows
from mvee_gpu.runtime.aliases import Bools, Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import Solver, kappa
from mvee_gpu.solvers.whitened import Whitened
from mvee_gpu.strategies.staged.pool import Pool

_LEAST_RANK = 40
"""Below it, the compiled solver is the faster on any machine."""


class WidePool(Pool):
    """`place` puts points where the products over them should run."""

    def __init__(
        self, dimension: int, budget: Budget, place: Callable[[Points], Rows], *, centered: bool
    ) -> None:
        super().__init__(dimension, budget, centered=centered)
        self._place = place
        self._is_quick = True
        self._hashes = NO_ROWS
        self._placed: tuple[Points, Rows] | None = None

    @property
    def _rows(self) -> Rows:
        if self._placed is None or self._placed[0] is not self.points:
            self._placed = None  # which frees an upload first
            self._placed = self.points, self._place(self.points)
        return self._placed[1]

    def be_precise(self) -> None:
        self._is_quick = False
        self.reopen()

    def witnesses(self) -> Rows | None:
        return self._rows if self._is_quick else None

    def spread(self) -> None:
        self.reframe()
        if self._unweighted and self.frame.rank:  # a new frame has unit covariance
            self._frame = self.frame.scaled(self.frame.rank**0.5)
        super().spread()

    def retain(self, stays: Bools) -> None:
        self._hashes = self._hashes[stays] if len(self._hashes) == len(stays) else NO_ROWS
        super().retain(stays)

    def _fresh(self, points: Points) -> Points:
        if not isinstance(points.held, Rows):
            return super()._fresh(points)
        points, known = points[~np.isin(points.ids, self.points.ids)], len(self.points)
        if len(self._hashes) != known:
            self._hashes = self.points.rows.hashes()
        hashes = np.concatenate([self._hashes, points.rows.hashes()])
        fresh = fresh_places(hashes, Points.join([self.points, points]).rows, known)
        self._hashes = np.concatenate([self._hashes, hashes[fresh]])
        return points[fresh - known]

    def _scores(self, frame: Frame, rows: slice) -> Floats:
        return self._rows[rows].measured(frame.center, frame.transform).norms

    def _spanning(self) -> Frame:
        return Frame.of_moments(self._rows, centered=self._centered) or super()._spanning()

    def _improve(self, eta: float, solver: Solver, checked: int, *, rebuilt: bool) -> None:
        while self._is_quick and self.frame.rank >= _LEAST_RANK:
            try:
                return self._improve_quickly(eta, solver, checked, rebuilt=rebuilt)
            except np.linalg.LinAlgError:  # the weighted points are too thin in this frame
                self._is_quick = not rebuilt
                self._frame, rebuilt = self._spanning(), True
        return super()._improve(eta, solver, checked, rebuilt=rebuilt)

    def _improve_quickly(self, eta: float, solver: Any, checked: int, *, rebuilt: bool) -> None:
        """A cold start has equal weights. Each solver that comes here also takes `Whitened`."""
        if rebuilt:
            self._unweighted = True
            self.spread()
        is_solved = not self._unsolved and eta >= self._eta and checked == len(self.points)
        if is_solved or eta == np.inf or self._budget.exhausted:
            return
        z = Whitened(self._rows, self.frame, self.weights, eta, centered=self._centered)
        if self._unsolved or kappa(z, self.weights) > 1 + self._enough(eta):
            self.weights = solver(z, self.weights, eta, self._budget)
            self._note(eta, kappa(z, self.weights) - 1)
            self._frame = z.ellipsoid()
