"""Small ellipsoids that hold h points, from many starts, on ever larger samples.

The volume that holds h points has many local minima, so the search is a funnel. Hundreds of random
starts take a few cheap steps on a small sample. The best few go on to a medium sample, and the best
one to a large sample and then to the points near its surface. `concentration` has the steps. The
outline is that of Rousseeuw and Van Driessen's FAST-MCD (1999).
"""

import math

import numpy as np

from mvee_gpu.applications.trimmed import clumps
from mvee_gpu.applications.trimmed.concentration import FARTHEST, Stage, Trials, concentrate
from mvee_gpu.backends.blocks import one_of_each_run
from mvee_gpu.geometry.frame import Frame, invert_lower
from mvee_gpu.geometry.mapping import mapped_squares
from mvee_gpu.geometry.reach import reach
from mvee_gpu.runtime.array_types import Floats, Ints, Reals
from mvee_gpu.solvers.budget import Budget

_SMALL, _MEDIUM, _LARGE = 150, 2000, 20_000
"""The rows of the three samples. The first two grow with d, to 30 and 40 rows a dimension."""

TINY, FEW = 50, 600
"""Up to these sizes a step is so cheap, and the volume so jagged, that more starts pay."""

_MOST_STARTS, _START_WORK = 500, 1_700_000
"""A start costs about d³, so in many dimensions there are only as many as this work allows."""

_LEAST_STARTS = 30
"""So many are tried even if hardly any point is to be left out."""

_COARSE, _FINER, _FINEST = [0.3], [0.15, 0.05, 0.015], [0.1, 0.03, 0.008, 0.002]
"""The widths of successive shells, as shares of h, for each round of the funnel. A wide shell is a
smooth, long step. A sample that is not the whole cloud stops after two: more would fit noise."""

_LEAST_REACH = 300
"""Polishing ends at a band of so many ranks, which `swaps` can afford to take over."""

_ORDINARY = 0.999
"""The share of normal data that counts as not far."""

_DEVIATIONS = 3
"""How many standard deviations a sample's share of inliers is allowed to fall short by."""

_ON_A_BAND = [0.5, 0.3, 0.3, 0.15]
"""The same widths, as shares of the part of a band that is below rank h."""

_NO_SUBSETS = np.empty((1, 0), dtype=np.int64)


class Search:
    """Every choice goes by row numbers, ranks and volumes, so coordinates do not matter."""

    def __init__(
        self, points: Reals, centered: bool, random: np.random.Generator, budget: Budget
    ) -> None:
        self.budget = budget
        self.points, self.centered, self._random = points, centered, random
        self._size, self._dimension = points.shape
        self._first = self._sample(max(_SMALL, 30 * self._dimension))
        self.frame = self.spanning(self._first)
        """That of all the points, but for rounding. If it is flat, there is nothing to search."""
        while self.frame.hull.is_flat and len(self._first) < 2 * self._size:
            if not len(missed := np.flatnonzero(self.frame.off_hull(points))):
                break
            self._first = np.vstack([self._first, points[missed[:: 1 + len(missed) // 5]]])
            rank, self.frame = self.frame.rank, self.spanning(self._first)
            if self.frame.rank <= rank:
                break
        self.collapsed = False
        """Whether some subset has been flat, or dwarfed by the points around it."""

    def spanning(self, points: Reals) -> Frame:
        return Frame.spanning(np.asarray(points, dtype=np.float64), centered=self.centered)

    def squares(self, trials: Trials, which: int = 0) -> Floats:
        squares = mapped_squares(self.points, trials.centers[which], trials.transforms[which])
        return np.asarray(np.fmin(squares, FARTHEST, out=squares))

    def all_squares(self, trials: Trials) -> Floats:
        """Return them for every trial at once, which is quicker if the points are few."""
        y = (self.points - trials.centers[:, None]) @ trials.transforms.mT
        return np.asarray(np.fmin(np.einsum("kij,kij->ki", y, y), FARTHEST))

    def starts(self, count: int, keep: int) -> Trials:
        """Return the best few that concentration makes of random simplices, and the plain one."""
        sample, d = self._first, self._dimension
        lower = np.linalg.qr(self.frame.transform[:, ::-1]).R[::-1, ::-1]
        plain = Trials(self.frame.center[None], lower[None].astype(np.float64), np.zeros(1))
        covered = self._covered(count, len(sample))
        half = min(covered, (len(sample) + d + 1) // 2)
        plan = [Stage(half, half, 1), Stage(covered, covered, 3)]

        def grown(subsets: Ints) -> Trials:
            trials = plain.take(np.zeros(len(subsets), dtype=np.int64))
            if not self.centered:  # the mean of all may be too far off to subtract
                trials = trials._replace(centers=sample[subsets[:, 0]])
            return self._run(sample, trials, plan, subsets)

        tries = min(100 * d, _MOST_STARTS) if self._size <= FEW else min(35 * d, 160)
        tries = _MOST_STARTS if self._size <= TINY else max(min(tries, _START_WORK // d**3), 4)
        if self._size <= FEW:  # clean starts all lead to the same few places
            spoilt = 1 - (count / self._size) ** (d + 1)
            tries = max(round(tries * spoilt), min(tries, _LEAST_STARTS))
        found = grown(self._subsets(tries, d + (not self.centered)))
        if clumps.worth_seeking(len(sample), d) and not self.budget.exhausted:
            y = self.frame.coordinates(sample, np.inf)
            found = found.joined(grown(clumps.subsets_without(y, half)))
        return found.best(keep).joined(plain)

    def refined(self, trials: Trials, count: int, keep: int) -> Trials:
        """Descend from the starts, whose last is the plain one, and return the best `keep`.

        1. On the medium sample, all take two concentration steps and a coarse descent. The best few
           go on through finer shells. If that sample is the whole cloud, it ends here.
        2. On the large sample, two rivals join: the plain start, and the moments of all ordinary
           points, which on a single blob are better than anything a sample can find. Each competes
           as it is and after three concentration steps. The best two descend, and one wins.
        3. If the cloud is larger still, the winner is judged against the moments once more on all
           the points, and then polished on ever narrower bands of ranks around h. The first band is
           ten times as wide as the large sample's own error.

        A volume of −inf means that h points seem to lie in a flat. That ends the search.
        """
        d, unfinished = self._dimension, self._size > _LARGE
        sample = self._sample(max(_MEDIUM, 40 * d))
        h, whole = self._covered(count, len(sample)), len(sample) == self._size
        plain = trials.take(slice(-1, None))
        trials = self._run(sample, trials, [Stage(h, h, 2), *_thinning(h, _COARSE, 6)])
        plan = _thinning(h, _FINER[: None if whole else 2], 12 if self._size <= TINY else 8)
        trials = self._run(sample, trials.best(max(keep, 3)), plan).best(max(keep, 2))
        if whole or self.budget.exhausted:
            return trials.best(keep)

        ordinary = self._of_ordinary_points(trials, count)
        sample = self._sample(max(_LARGE, len(sample)))
        h = self._covered(count, len(sample))
        stepped = self._run(sample, trials.joined(plain).joined(ordinary), [Stage(h, h, 3)])
        trials = self._run(sample, trials.joined(ordinary).joined(stepped), [Stage(h, h, 0)])
        plan = _thinning(h, _FINEST[: 2 if unfinished else None], 20)
        trials = self._run(sample, trials.best(2), plan).best(1)

        if unfinished and trials.volumes[0] > -np.inf:
            trials = min(trials, ordinary, key=lambda each: self._volume(each, count))
        ranks = 10 * self._size // math.isqrt(_LARGE)
        while unfinished and ranks > _LEAST_REACH and trials.volumes[0] > -np.inf:
            if self.budget.exhausted:
                break
            trials, ranks = self._polished(trials, count, ranks), ranks // 3
        return trials

    def _of_ordinary_points(self, trials: Trials, count: int) -> Trials:
        """Return the moments of all but the far points. On one blob, no sample beats them."""
        squares, d = self.squares(trials), self._dimension
        growth = max(chi_square(_ORDINARY, d) / chi_square(count / self._size, d), 1)
        rows = np.flatnonzero(squares <= growth * at_ranks(squares, count)[0])
        center, transform = trials.centers[0], trials.transforms[0]
        total, moment = np.zeros(d), np.zeros((d, d))
        for part in np.array_split(rows, 1 + len(rows) * d // 65_536):
            offsets = self.points.take(part, 0) - center
            y = transform @ offsets.T
            total, moment = total + np.ones(len(part)) @ offsets, moment + y @ y.T
        shift = total / len(rows) * (not self.centered)
        moment = moment / len(rows) - np.outer(transform @ shift, transform @ shift)
        variances = np.linalg.eigvalsh(moment if np.isfinite(moment).all() else np.zeros((d, d)))
        if not variances[0] > 1e-8 * abs(variances[-1]):
            return trials.take(slice(1))
        transform = invert_lower(np.linalg.cholesky(moment)) @ transform
        return Trials((center + shift)[None], transform[None], np.zeros(1))

    def _volume(self, trial: Trials, count: int, square: float | None = None) -> float:
        """Return the log volume that holds `count` of all the points, less a constant."""
        square = at_ranks(self.squares(trial), count)[0] if square is None else square
        stretch = np.log(np.abs(trial.transforms[0].diagonal())).sum()
        return float(self._dimension / 2 * np.log(square) - stretch)

    def _polished(self, trials: Trials, count: int, ranks: int) -> Trials:
        """Descend on so many `ranks` to either side. The steps are too short to reach others."""
        squares = self.squares(trials)
        low, middle, high = at_ranks(squares, count - ranks, count, count + ranks)
        rows = np.flatnonzero((squares >= low) & (squares <= high))
        rows = rows[:: 1 + len(rows) // _LARGE]
        inside = max(int(np.count_nonzero(squares[rows] <= middle)), 1)
        band = np.asarray(self.points[rows], dtype=np.float64)
        moved = self._run(band, trials, _thinning(inside, [0.3, 0.1], 12))
        return moved if self._volume(moved, count) < self._volume(trials, count, middle) else trials

    def _run(
        self, sample: Floats, trials: Trials, plan: list[Stage], subsets: Ints | None = None
    ) -> Trials:
        if subsets is None:
            subsets = np.empty((len(trials.volumes), 0), dtype=np.int64)
        if self.budget.exhausted:  # the trials are only judged
            plan = [plan[-1]._replace(steps=0)]
        trials, collapsed = concentrate(sample, trials, subsets, plan, self.centered)
        self.collapsed |= collapsed
        return trials

    def _sample(self, size: int) -> Floats:
        """Take a row from each of `size` equal runs."""
        if self._size <= size:
            return np.asarray(self.points, dtype=np.float64)
        return np.asarray(self.points[one_of_each_run(self._size, size, self._random)], np.float64)

    def _covered(self, count: int, size: int) -> int:
        """A sample may hold more than its share of the outliers, so less of it is covered."""
        if size >= self._size:
            return count
        share = count / self._size
        spread = math.sqrt(share * (1 - share) * size * (1 - size / self._size))
        return max(round(share * size - _DEVIATIONS * spread), min(2 * self._dimension + 2, count))

    def _subsets(self, tries: int, size: int) -> Ints:
        rows = len(self._first)
        each = rows // size
        shuffled = self._random.permuted(np.tile(np.arange(rows), (-(-tries // each), 1)), axis=1)
        return shuffled[:, : each * size].reshape(-1, size)[:tries]


def descended(
    frame: Frame, band: Floats, count: int, limits: tuple[float, float], centered: bool
) -> Frame:
    """Move a full frame towards the least volume that holds `count` of the points of a band.

    Those score between two `limits`, and tell nothing of a surface that leaves them. So it moves by
    a few steps at a time, and stops short of that.
    """
    step, best = 1 + len(band) // _LARGE, frame
    points, count = frame.coordinates(band[::step], np.inf).copy(), max(count // step, 1)
    trials = Trials(np.zeros((1, frame.rank)), np.eye(frame.rank)[None], np.zeros(1))
    inner, outer = np.sqrt(np.maximum(limits, 0))[:, None]
    for stage in _thinning(count, _ON_A_BAND, 3):
        trials = concentrate(points, trials, _NO_SUBSETS, [stage], centered)[0]
        (center,), (transform,), (volume,) = trials
        moved = Frame(frame.center + frame.basis @ center, transform @ frame.transform, frame.hull)
        surface = np.sqrt(at_ranks(mapped_squares(points, center, transform), count))
        if volume == -np.inf or not (
            reach(frame, inner, moved) <= surface and reach(moved, surface, frame) <= outer
        ):
            break
        best = moved
    return best


def _thinning(count: int, shares: list[float], steps: int) -> list[Stage]:
    return [Stage(count, min(max(round(share * count), 2), count), steps) for share in shares]


def at_ranks(values: Floats, *ranks: int) -> list[float]:
    """Return the values of ascending ranks, from 1. One rank at a time is NumPy's quick case."""
    rest, found = values.copy(), []
    for rank in reversed(ranks):
        rest.partition(at := min(max(rank, 1), len(rest)) - 1)
        rest = rest[: at + 1]
        found.append(float(rest[-1]))
    return found[::-1]


def chi_square(share: float, rank: int) -> float:
    """Return the squared distance that holds a share of standard normal data."""
    from scipy.special import gammaincinv  # slow to import

    return float(2 * gammaincinv(max(rank, 1) / 2, share))
