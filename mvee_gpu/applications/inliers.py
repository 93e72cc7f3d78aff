"""Choosing the h of n points that a small ellipsoid can hold. It is a heuristic.

1. On a sample, concentration steps from several starts give robust ellipsoids, as in FAST-MCD.
2. The volume that holds h points is a jagged function of shape and centre. Averaging the log
   distance over the W ranks up to h smooths it, so L-BFGS can descend it while W shrinks.
3. The same descent runs on the points of the whole cloud that are near the surface.

Every step is kept only if the volume that holds h points falls.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvee_gpu.backends.blocks import sample_rows
from mvee_gpu.backends.host.host_query import measure
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.aliases import Bools, Floats, Reals

_SMALL_SAMPLE, _LARGE_SAMPLE, _BAND = 1500, 20_000, 24_000
_RANDOM_STARTS, _FINALISTS = 8, 3
_OFF_HULL = 1e100


class _Trial(NamedTuple):
    size: tuple[int, float]
    """Rank, then log volume: a flat ellipsoid beats any that is not."""
    frame: Frame
    distances: Floats
    radius: float


def choose_inliers(points: Reals, count: int, *, centered: bool) -> Bools:
    """Mark `count` of the finite points (n, d), and any that tie with the last of them."""
    small = _Search.on_sample(points, count, max(_SMALL_SAMPLE, 10 * points.shape[1]), centered)
    starts = sorted(small.starts(), key=lambda trial: trial.size)
    distinct = list({trial.size: trial for trial in starts}.values())[:_FINALISTS]
    best = _least(
        *(
            small.descend(trial, stages=4 if len(small.points) == len(points) else 1)
            for trial in distinct
        )
    )
    if len(small.points) < len(points):
        large = _Search.on_sample(points, count, max(_LARGE_SAMPLE, len(small.points)), centered)
        robust = large.concentrate(large.trial(starts[0].frame), large.count, 3)
        last = len(large.points) == len(points)
        best = large.descend(_least(large.trial(best.frame), robust), stages=5 if last else 2)
        if not last:
            whole = _Search(points, count, centered)
            best = _least(whole.trial(best.frame), whole.trial(robust.frame))
            best = whole.polish(whole.polish(best, _BAND, 2), _BAND // 4, 4)
    return best.distances <= best.radius


def _least(*trials: _Trial) -> _Trial:
    return min(trials, key=lambda trial: trial.size)


class _Search:
    def __init__(self, points: Reals, count: int, centered: bool) -> None:
        self.points, self.count, self._centered = points, count, centered

    @staticmethod
    def on_sample(points: Reals, count: int, size: int, centered: bool) -> "_Search":
        """A sample may hold more than its share of the outliers, so less of it is covered."""
        rows = sample_rows(len(points), size, np.empty(0, dtype=np.int64))
        share = count / len(points)
        spread = math.sqrt(share * (1 - share) * len(rows) * (1 - len(rows) / len(points)))
        covered = max(1, round(share * len(rows) - 4 * spread))
        return _Search(np.asarray(points[rows], dtype=np.float64), covered, centered)

    def trial(self, frame: Frame) -> _Trial:
        distances = measure(frame, self.points, as_mask=False)
        if len(off := np.flatnonzero(~(distances < _OFF_HULL))):
            along = frame.distances(np.asarray(self.points[off], dtype=np.float64), np.inf)
            distances[off] = _OFF_HULL * (1 + np.fmin(along, _OFF_HULL))
        radius = float(np.partition(distances, self.count - 1)[self.count - 1])
        stretch = np.linalg.slogdet(frame.transform[:, frame.hull.free]).logabsdet
        volume = float(frame.rank * np.log(max(radius, 1e-300)) - stretch)
        rank = frame.rank if radius < _OFF_HULL else 2 * len(frame.center) - frame.rank
        return _Trial((rank, volume), frame, distances, radius)

    def starts(self) -> Iterator[_Trial]:
        points, (size, dimension) = self.points, self.points.shape
        half = min(self.count, (size + dimension + 1) // 2)
        offsets = np.abs(points - (0 if self._centered else np.median(points, axis=0)))
        usual = np.median(offsets, axis=0)
        scaled = offsets / np.where(usual > 0, usual, offsets.mean(axis=0) + 1e-300)
        random = np.random.default_rng(0)
        subsets = [np.arange(size), np.argsort(scaled.max(axis=1))[:half]]
        tries = _RANDOM_STARTS if dimension <= 30 else 0  # beyond, few are free of outliers
        subsets += [random.permutation(size)[: dimension + 2] for _ in range(tries)]
        yield self.concentrate(self._around(points), self.count, 4)
        for rows in subsets:
            core = self.concentrate(self._around(points[rows]), half, 2)
            yield _least(core, self.concentrate(core, self.count, 3))

    def concentrate(self, trial: _Trial, count: int, steps: int) -> _Trial:
        """Move to the mean and covariance of the `count` nearest points, again and again."""
        for _ in range(steps):
            trial = self._around(self.points[np.argpartition(trial.distances, count - 1)[:count]])
        return trial

    def descend(
        self, trial: _Trial, width: float = 0.2, stages: int = 3, limit: float = 0.5
    ) -> _Trial:
        """Step 2, from a W that is a share of h. A stage that gains nothing still leads on."""
        best = trial
        for stage in range(stages):
            trial = self._moved(trial, max(2, round(width * self.count / 4**stage)), limit)
            best = _least(best, trial)
        return best

    def polish(self, trial: _Trial, reach: int, stages: int) -> _Trial:
        """Step 3, on the `reach` ranks to either side. Short moves keep the rest on their side."""
        if not 0 < trial.radius < _OFF_HULL:
            return trial
        reach = min(reach, self.count // 2)
        ranks = [self.count - 1 - reach, min(self.count + reach, len(self.points)) - 1]
        low, high = np.partition(trial.distances, ranks)[ranks]
        rows = np.flatnonzero((trial.distances >= low) & (trial.distances <= high))
        rows = rows[:: 1 + len(rows) // _LARGE_SAMPLE]
        inside = max(1, int(np.count_nonzero(trial.distances[rows] <= trial.radius)))
        band = _Search(np.asarray(self.points[rows], np.float64), inside, self._centered)
        best = band.descend(band.trial(trial.frame), 0.15, stages, 0.25 * (1 - low / trial.radius))
        return _least(trial, self.trial(best.frame))

    def _around(self, subset: Floats) -> _Trial:
        return self.trial(Frame.spanning(subset, centered=self._centered).measurable())

    def _moved(self, trial: _Trial, width: int, limit: float) -> _Trial:
        frame, count = trial.frame, self.count
        if not (frame.rank and 0 < trial.radius < _OFF_HULL and width <= count and limit > 0):
            return trial
        near = self.points[trial.distances < 1e4 * trial.radius]
        y = frame.coordinates(near, np.inf) / trial.radius
        stretch, shift = _descend(np.array(y.T, order="C"), count, width, limit, self._centered)
        center = frame.center + frame.basis @ shift * trial.radius
        return self.trial(Frame(center, stretch @ frame.transform, frame.hull))


def _descend(
    y: Floats, count: int, width: int, limit: float, centered: bool
) -> tuple[Floats, Floats]:
    """Find a triangular A and a b for which ‖A(y − b)‖ holds `count` columns in less volume."""
    from scipy.optimize import minimize  # slow to import, and the command line loads this module

    rank = len(y)
    lower = np.tril_indices(rank)
    weights = np.sin(np.pi * (np.arange(width) + 0.5) / (width + 0.5) * 0.75) ** 2
    weights /= weights.sum()

    def unpack(parameters: Floats) -> tuple[Floats, Floats]:
        stretch = np.eye(rank)
        stretch[lower] += parameters[rank:]
        return stretch, parameters[:rank] * (not centered)

    def volume(parameters: Floats) -> tuple[float, Floats]:
        stretch, shift = unpack(parameters)
        mapped = stretch @ (y - shift[:, None])
        squares = np.einsum("ij,ij->j", mapped, mapped) + 1e-12
        outer = np.argpartition(squares, count - width)[count - width :]
        shell = outer[np.argsort(squares[outer])[:width]]
        pull = mapped[:, shell] * (rank * weights / squares[shell])
        by_stretch = pull @ (y[:, shell] - shift[:, None]).T - np.diag(1 / stretch.diagonal())
        by_shift = -stretch.T @ pull.sum(axis=1) * (not centered)
        value = rank / 2 * weights @ np.log(squares[shell]) - np.log(stretch.diagonal()).sum()
        return float(value), np.concatenate([by_shift, by_stretch[lower]])

    start = np.zeros(rank + len(lower[0]))
    found = minimize(
        volume,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-limit, limit)] * len(start),
        options={"maxfun": 20, "maxls": 6},
    )
    return unpack(found.x)
