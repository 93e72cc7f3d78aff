"""A proved fit of some chosen points in memory, which sheds all but h of them.

The least ellipsoid of any h points may let others in. While it does, the outermost are dropped
until h are left, and those are fitted again. Each such step drops a support point, and so shrinks
the ellipsoid. So the steps end, at h points or at a tie, unless rounding or a limit stops them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvee_gpu.applications.trimmed.concentration import TIE
from mvee_gpu.applications.trimmed.count import SURFACE, USUAL_EPS, Counted, established, surface_of
from mvee_gpu.applications.trimmed.search import at_ranks
from mvee_gpu.backends.blocks import sample_rows
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.fit import fit_points
from mvee_gpu.geometry.distinct import first_copies
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.result import Result, Status
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.strategies.options import Options

_TIGHT = 1e-9
"""The eps of the last fits, if the room that a looser one leaves lets in more points."""

_CROWD, _CROWD_A_SUPPORT = 200, 4
"""So many points on the surface tie, and so many more for each support point."""

_BAND_RANKS, _BAND_A_SPARE, _GUARDS = 1500, 4, 500
"""A shortcut takes its steps among so many ranks to either side of the surface, and so many more
for each spare point. A sample of the inner points guards them."""


class _State(NamedTuple):
    fit: Result
    """Its support is among all the rows."""
    scores: Floats
    spare: int
    """How many more rows are inside than must be."""

    @property
    def size(self) -> tuple[int, float]:
        shape = self.fit.ellipsoid
        return shape.rank, float(np.log(shape.radii[: shape.rank]).sum())


def fit_chosen(
    points: Array, copies: Ints, kept: Ints, need: int, options: Options, budget: Budget
) -> Counted:
    """Fit the rows `kept`, and shed any beyond `need`. Each stands for some `copies`."""
    rows = _Shedding(points, copies, need, options, budget)
    at = rows.fitted(kept, options.eps)
    if at.fit.status in (Status.CONVERGED, Status.PRECISION_LIMIT):
        at = rows.run(at)
    return established(rows.tally(at), rows, options.eps)


def score_of_rank(scores: Floats, copies: Ints, rank: int) -> float:
    """Return the score that `rank` rows reach, if each score stands for some `copies`."""
    if copies.max() == 1:
        return at_ranks(scores, rank)[0]
    order = np.argsort(scores)
    place = int(copies[order].cumsum().searchsorted(rank))
    return float(scores[order[min(place, len(order) - 1)]])


class _Shedding:
    def __init__(
        self, points: Array, copies: Ints, need: int, options: Options, budget: Budget
    ) -> None:
        self._points, self._copies, self.need = points, copies, need
        self._options, self._budget = options, budget
        self._eps = min(options.eps, USUAL_EPS)

    def fitted(self, rows: Ints, eps: float) -> _State:
        points, values = self._points, self._points.values
        some = points if len(rows) == len(values) else points._replace(values=values.take(rows, 0))
        fit = fit_points(some, replace(self._options.within(self._budget), eps=eps))
        return self._scored(replace(fit, support=rows[fit.support]))

    def _scores(self, frame: Frame) -> Floats:
        distances: Floats = Ellipsoid._of(frame).distance(self._points.values)
        return distances * distances

    def _scored(self, fit: Result) -> _State:
        scores = self._scores(fit.ellipsoid._frame)
        return _State(fit, scores, int(self._copies.sum(where=scores <= 1)) - self.need)

    def tally(self, at: _State) -> Counted:
        support = np.asarray(self._points.values[at.fit.support], np.float64)
        is_deep = at.scores <= surface_of(at.fit.ellipsoid._frame)
        counts = self.need + at.spare, int(self._copies.sum(where=is_deep))
        return Counted(at.fit, support, np.flatnonzero(~(at.scores <= 1)), *counts)

    def counted(self, fit: Result, support: Floats) -> Counted:
        return self.tally(self._scored(fit))

    def score_of_h(self, frame: Frame) -> float:
        return score_of_rank(self._scores(frame), self._copies, self.need)

    def fit_within(self, frame: Frame, limit: float) -> Counted:
        return self.tally(self.fitted(np.flatnonzero(self._scores(frame) <= limit), self._eps))

    def run(self, at: _State) -> _State:
        """A step must give the least size or the fewest rows so far, so rounding cannot loop."""
        least, fewest, has_shortcut = at.size, at.spare, True
        while at.spare > 0 and not self._budget.exhausted:
            last = score_of_rank(at.scores, self._copies, self.need)
            if last > SURFACE and self._is_crowded(at):
                break
            if last > SURFACE or at.fit.gap > self._eps:
                eps = _TIGHT if last > SURFACE else self._eps
                if at.fit.gap > eps and at.fit.eps > eps:
                    at = self._tightened(at, eps)
                    continue
            short = self._shortcut(at) if has_shortcut else None
            if (rows := self._outermost_dropped(at, last) if short is None else short) is None:
                break
            less = self.fitted(rows, min(self._eps, at.fit.eps))
            gained = less.spare < fewest or less.size < (least[0], least[1] - _TIGHT)
            if gained and (last <= SURFACE or less.fit.gap <= self._options.eps):
                at, least, fewest = less, min(least, less.size), min(fewest, less.spare)
            elif short is None:
                break
            else:
                has_shortcut = False
        return at

    def _is_crowded(self, at: _State) -> bool:
        """Copies of a point count once. A sample of ten crowds is enough to tell."""
        crowd = _CROWD + _CROWD_A_SUPPORT * len(at.fit.support)
        rows = np.flatnonzero((at.scores > SURFACE) & (at.scores <= 1))
        if len(rows) <= crowd:
            return False
        some = self._points.values[rows[sample_rows(len(rows), 10 * crowd)]]
        return len(np.unique(first_copies(np.asarray(some, np.float64)))) > crowd

    def _tightened(self, at: _State, eps: float) -> _State:
        tight = self.fitted(np.flatnonzero(at.scores <= 1), eps)
        return tight if tight.fit.gap < at.fit.gap else at._replace(fit=replace(at.fit, eps=eps))

    def _outermost_dropped(self, at: _State, last: float) -> Ints | None:
        """Return the rows up to the score `last`. On the surface, the heaviest go first."""
        kept = at.scores <= min(last * (1 + TIE), 1)
        if last <= SURFACE:
            return np.flatnonzero(kept)
        kept = at.scores <= 1
        rows = np.union1d(np.flatnonzero(kept & (at.scores > SURFACE)), at.fit.support)
        owners = first_copies(np.asarray(self._points.values[rows], np.float64))
        copies = np.bincount(owners, self._copies[rows])
        weights = np.bincount(owners[rows.searchsorted(at.fit.support)], at.fit.weights)
        # Weights that differ by rounding alone, as those of a simplex do, go by their row.
        heaviest = np.argsort(-np.floor(1e5 * weights + 0.37), kind="stable")
        heaviest = heaviest[(weights[heaviest] > 0) & (copies[heaviest] <= at.spare)]
        dropped = heaviest[copies[heaviest].cumsum() <= at.spare]
        kept[rows[np.isin(owners, dropped)]] = False
        return np.flatnonzero(kept) if len(dropped) else None

    def _shortcut(self, at: _State) -> Ints | None:
        """Take the steps among the rows near the surface, if those are few. Return what is kept."""
        scores, ranks = at.scores, _BAND_RANKS + _BAND_A_SPARE * at.spare
        if len(scores) < 8 * ranks:
            return None
        kept = scores <= 1
        count = int(np.count_nonzero(kept))
        low, high = at_ranks(scores, count - ranks, count + ranks)
        is_near = (scores >= min(low, SURFACE)) & (scores <= max(high, 1)) & (scores < np.inf)
        guards = sample_rows(len(scores), _GUARDS)
        is_near[guards] |= kept[guards]
        rows = np.flatnonzero(is_near)
        if 2 * len(rows) > len(scores):
            return None
        copies, inside = self._copies[rows], kept[rows]
        need = int(copies.sum(where=inside)) - at.spare
        band = self._points._replace(values=self._points.values.take(rows, 0))
        options = replace(self._options, backend="numpy", device=None, eps=self._eps)
        found = fit_chosen(band, copies, np.flatnonzero(inside), need, options, self._budget)
        kept[rows] = True
        kept[rows[found.outliers]] = False
        return np.flatnonzero(kept)
