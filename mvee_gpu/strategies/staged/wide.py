"""A wide fit: the staged fit, with matrix products over points that stay where they lie.

Whatever is rare falls back on the plain arithmetic, on the host and in float64: the hull of a flat
or thin cloud, and the last digits of an ill-conditioned one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from mvee_gpu.backends.rows import Rows
from mvee_gpu.backends.selection import NO_ROWS, Points, Scan
from mvee_gpu.geometry.certificate import Survey, certify_plainly
from mvee_gpu.geometry.distinct import fresh_places
from mvee_gpu.geometry.frame import Frame, invert_lower
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.geometry.precise import UNIT
from mvee_gpu.geometry.screen import screen_for
from mvee_gpu.runtime.array_types import Bools, Floats, Ints
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import Solver
from mvee_gpu.solvers.whitened import Whitened
from mvee_gpu.solvers.wide import solve_wide
from mvee_gpu.strategies.run import Conclusion, Run
from mvee_gpu.strategies.staged.pool import Pool, State
from mvee_gpu.strategies.staged.stages import Staged

_SAMPLED = 16
"""The rows for each dimension in the sample."""

_KEPT = 32
"""And among a scan's candidates."""

_SHARE = 0.6
"""The share of eps that a solve aims at. Its proof in plain float64 needs the rest."""

_ROUGH_SCANS = 6
"""Two are usual. Heavy tails take more, since a few far points make the first frames poor."""

_ROUGH_ETA = 0.01
"""What a solve aims at between those."""

_LEAST_RANK = 40
"""Below it, the compiled solver is the faster on any machine."""

_SURELY_WIDE = 1e-3
"""Of a standard deviation. A flat direction would be no wider than the rounding."""


class WideStaged(Staged):
    def __init__(self, run: Run, solver: Solver) -> None:
        super().__init__(run, partial(solve_wide, on_round=run.end_round))
        cloud, d = run.cloud, run.cloud.dimension
        cloud.prepare_for_products()
        self._sample_size, self._keep = _SAMPLED * d, _KEPT * d
        self.pool = WidePool(d, run.budget, cloud.for_products, centered=run.options.centered)
        self._drops_inner_points = cloud.random_access

    def _spread_out(self) -> None:
        self._drops_inner_points = False
        super()._spread_out()

    def _read_plainly(self, *, is_cold: bool) -> float:
        """The first ellipsoids of an array change too much for bounds to be of use.

        So it is scanned whole and in float32, until the pool has all the points that lie outside.
        """
        run, pool = self._run, self.pool
        if is_cold and len(pool.points) and pool.is_clumped():
            pool.be_precise()
            is_cold = False
        is_unread = self._sampled != run.cloud.size and len(pool.points)
        if not (is_cold and is_unread and run.cloud.random_access):
            super()._read_plainly(is_cold=is_cold)
            return _SHARE
        for scans in range(_ROUGH_SCANS):
            self._solve(self.eps_for(_ROUGH_ETA) if scans else np.inf, self._solver)
            # A screen makes an exact scan nearly as cheap, and its bounds may save the next.
            rough = pool.frame.is_rough_enough and not (scans and screen_for(pool.frame))
            rough = rough and not run.budget.exhausted
            scan = self.scan_all(rough=rough)
            if rough and not scans and len(scan.candidates) > self._sample_size:
                pool.retain(np.isin(pool.points.ids, scan.candidates.ids))  # a fresh start
            if (scans and np.count_nonzero(scan.scores > 1) < self._keep) or run.budget.exhausted:
                break
        return _SHARE

    def scan(self, blocks: Ints, *, rough: bool = False) -> Scan:
        """Each point costs a share of every product, so those that the scan has bounded go."""
        scan, pool = super().scan(blocks, rough=rough), self.pool
        if self._drops_inner_points:
            ids = pool.points.ids
            is_bounded = np.isin(self._run.cloud.blocks_of(ids), blocks)
            pool.retain(np.isin(ids, scan.candidates.ids) | ~is_bounded | (pool.weights > 0))
        return scan

    def _proved(self, support: Points, weights: Floats, *, persist: bool) -> Conclusion:
        run, pool = self._run, self.pool
        is_whole = len(weights) == np.count_nonzero(pool.weights)
        if isinstance(pool, WidePool) and pool.is_quick and is_whole:
            known = self._ledger.farthest, run.options.centered, run.cloud.exact_below
            survey = Survey(pool.rows.measured, pool.weights, *known)
            if (proof := certify_plainly(pool.frame, survey, run.options.eps)) is not None:
                return Conclusion(proof, support, weights)
        return super()._proved(support, weights, persist=persist)


class WidePool(Pool):
    """`place` puts points where the products over them should run."""

    def __init__(
        self, dimension: int, budget: Budget, place: Callable[[Points], Rows], *, centered: bool
    ) -> None:
        super().__init__(dimension, budget, centered=centered)
        self.is_quick = True
        """Whether it still solves in float32."""
        self._place = place
        self._hashes = NO_ROWS
        self._placed: tuple[Points, Rows] | None = None

    @property
    def rows(self) -> Rows:
        if self._placed is None or self._placed[0] is not self.points:
            self._placed = None  # which frees an upload first
            self._placed = self.points, self._place(self.points)
        return self._placed[1]

    def be_precise(self) -> None:
        self.is_quick = False
        self.reopen()

    def retain(self, stays: Bools) -> None:
        self._hashes = self._hashes[stays] if len(self._hashes) == len(stays) else NO_ROWS
        super().retain(stays)

    def _retreat(self) -> bool:
        was_quick, self.is_quick = self.is_quick, False
        return was_quick or super()._retreat()

    def _started(self, eta: float) -> Any:
        """A cold start has equal weights."""
        if not self.is_quick or self.frame.rank < _LEAST_RANK:
            return super()._started(eta)
        if self._state is State.UNWEIGHTED:
            self.spread()
        if eta == np.inf or self._budget.exhausted:
            return None
        return Whitened(self.rows, self.frame, self.weights, eta, centered=self._centered)

    def _ellipsoid(self, z: Any) -> Frame:
        return z.ellipsoid() if isinstance(z, Whitened) else super()._ellipsoid(z)

    def _for_equal_weights(self, new: Frame) -> Frame:
        """A new frame has unit covariance."""
        return new.scaled(new.rank**0.5) if new.rank else new

    def _fresh(self, points: Points) -> Points:
        if not isinstance(points.held, Rows):
            return super()._fresh(points)
        points, known = points[~np.isin(points.ids, self.points.ids)], len(self.points)
        if len(self._hashes) != known:
            self._hashes = self.points.rows.hashes()
        hashes = np.concatenate([self._hashes, points.rows.hashes()])
        rows = Points.join([self.points, points]).rows
        fresh = fresh_places(hashes, lambda a, b: rows[a].equal(rows[b]), known)
        self._hashes = np.concatenate([self._hashes, hashes[fresh]])
        return points[fresh - known]

    def _scores(self, frame: Frame, rows: slice) -> Floats:
        return self.rows[rows].measured(frame.center, frame.transform).norms

    def _spanning(self) -> Frame:
        return _frame_of_moments(self.rows, centered=self._centered) or super()._spanning()


def _frame_of_moments(rows: Rows, *, centered: bool) -> Frame | None:
    """Return what `Frame.spanning` would, from one product; unless the points may be thin."""
    d, origin = rows.width, rows[:1].on_host()[0] * (not centered)
    sums = rows.mapped(origin, None, np.full(len(rows), 1 / len(rows))).moment
    mean = sums[-1, :-1] * (not centered)
    root, failed = scipy.linalg.lapack.dpotrf(sums[:-1, :-1] - np.outer(mean, mean), lower=True)
    sizes = np.sqrt(sums.diagonal()[:-1])
    if failed or not (sizes.min() > 1e-100 and sizes.max() < 1e100):
        return None
    frame = Frame(origin + mean, invert_lower(root), Hull.whole(d))
    # How far the rounding of the moments, and of the coordinates, could move a point.
    doubts = np.column_stack([sizes * UNIT**0.5, np.abs(origin) * UNIT * d])
    return frame if (np.abs(frame.transform) @ doubts).max() < _SURELY_WIDE else None
