"""Whole runs that maximise det Σ y yᵀ, by Fedorov's exchange with restarts.

The rows y are the candidates in the frame of the approximate optimum, so they lie in the unit ball
and the best conceivable determinant is (runs / p)^p. A design is a count for each row.
"""

import math
from typing import NamedTuple

import numpy as np

from mvee_gpu.geometry.frame import invert_lower
from mvee_gpu.geometry.precise import squared_norms
from mvee_gpu.runtime.aliases import Floats, Ints
from mvee_gpu.runtime.lazy import lapack
from mvee_gpu.solvers.dual import farthest

_WORK, _STEP_WORK = 2.5e8, 12_000
"""Pairs of rows to weigh in all, and what a step's own overhead counts for."""

_RIDGE = 1e-7
"""It lets a singular design be improved like any other."""

_MOST_LEAVING, _MOST_ENTERING = 64, 1 << 16
_PATIENCE = 25
"""Shakes in a row that may gain nothing before a fresh start."""


class _Design(NamedTuple):
    counts: Ints
    value: float


def exchange(
    y: Floats,
    made: Floats,
    amounts: Floats,
    runs: int,
    replicates: bool,
    random: np.random.Generator,
) -> Ints:
    """Search among the outer rows, where runs pay most, and then give all the rows a chance.

    `made` is Σ y yᵀ of the runs that are already made, and `amounts` the best fractions of runs.
    """
    size, parameters = y.shape
    squares, wanted = squared_norms(y), max(1000, 50 * parameters, 0 if replicates else 2 * runs)
    outer = squares >= squares[farthest(squares, wanted)].min() * (1 - 1e-5)
    outer[farthest(amounts, min(wanted, int(np.count_nonzero(amounts))))] = True
    outer[random.choice(size, min(size, wanted // 2), replace=False)] = True
    counts = np.zeros(size, dtype=np.int64)
    counts[outer] = _Search(y[outer], made, replicates, random).run(amounts[outer], runs)
    return _Search(y, made, replicates, random).climbed(counts).counts


class _Search:
    def __init__(
        self, y: Floats, made: Floats, replicates: bool, random: np.random.Generator
    ) -> None:
        self._y, self._replicates, self._random = y, replicates, random
        self._columns, self._base = np.ascontiguousarray(y.T), made + _RIDGE * np.eye(y.shape[1])
        self._work, self._made = 0.0, float(made.trace())

    def run(self, amounts: Floats, runs: int) -> Ints:
        size, parameters = self._y.shape
        start = np.floor(amounts).astype(np.int64) * self._replicates
        starts = [self._filled(start, runs)]
        if not self._replicates:
            starts.append(np.bincount(farthest(amounts, runs), minlength=size))
        best = at = max(map(self.climbed, starts), key=lambda design: design.value)
        goal = parameters * (math.log((runs + self._made) / parameters) - 2e-6)
        budget, idle = min(_WORK, 5 * _STEP_WORK * size * parameters), 0
        while best.value < goal and self._work < budget:
            if idle > _PATIENCE:
                start = self._shaken(best.counts, min(runs, 4 * parameters))
                at, idle = self.climbed(start), 0
            else:
                trial = self.climbed(self._shaken(at.counts, int(self._random.integers(2, 5))))
                idle = 0 if trial.value > at.value + 1e-9 else idle + 1
                at = trial if trial.value > at.value - 1e-9 else at
            best = at if at.value > best.value + 1e-9 else best
        return best.counts

    def climbed(self, counts: Ints) -> _Design:
        """Make the best exchange of one run, for as long as one gains."""
        best, limit = _Design(counts, -math.inf), self._work + 4 * _WORK
        while True:
            rows = counts.nonzero()[0]
            value, whitener = self._factorised(rows, counts[rows])
            if not value > best.value:
                return best
            best, white = _Design(counts, value), whitener @ self._columns
            variances = np.einsum("ij,ij->j", white, white)
            leaving = rows[farthest(-variances[rows], _MOST_LEAVING)]
            stay = 1 - variances[leaving]
            if not self._replicates:
                variances[rows] = -1.0
            # A newcomer can only gain if its variance is above that of the run that it replaces.
            entering = (variances > 1 - stay.max()).nonzero()[0]
            entering = entering[farthest(variances[entering], _MOST_ENTERING)]
            self._work += _STEP_WORK + len(leaving) * len(entering) + white.size / 2
            if not len(entering) or self._work > limit:
                return best
            ratios = white[:, leaving].T @ white.take(entering, axis=1)
            ratios *= ratios
            ratios += stay[:, None] * (1 + variances[entering])
            out, into = divmod(int(ratios.argmax()), len(entering))
            if not ratios[out, into] > 1 + 1e-10:
                return best
            counts = counts.copy()
            counts[leaving[out]] -= 1
            counts[entering[into]] += 1

    def _factorised(self, rows: Ints, counts: Ints) -> tuple[float, Floats]:
        """Return the log determinant, and the map that makes the information the identity."""
        chosen = self._y[rows]
        root = lapack.dpotrf(chosen.T * counts @ chosen + self._base, lower=True)[0]
        return 2 * float(np.log(root.diagonal()).sum()), invert_lower(root)

    def _filled(self, counts: Ints, runs: int) -> Ints:
        """Add runs where the variance is greatest, in batches that grow with the design."""
        counts = counts.copy()
        while (missing := runs - int(counts.sum())) > 0:
            rows = counts.nonzero()[0]
            variances = squared_norms(self._y @ self._factorised(rows, counts[rows])[1].T)
            variances[rows] *= 1 if self._replicates else -1
            batch = 1 if self._replicates else 1 + len(rows) // (8 * self._y.shape[1])
            counts[farthest(variances, min(batch, missing))] += 1
        return counts

    def _shaken(self, counts: Ints, count: int) -> Ints:
        """Move some runs to random rows."""
        counts, random = counts.copy(), self._random
        leaving = random.permutation(counts.nonzero()[0])[:count]
        counts[leaving] -= 1
        if self._replicates:
            np.add.at(counts, random.integers(len(counts), size=len(leaving)), 1)
        else:
            counts[random.choice((counts == 0).nonzero()[0], len(leaving), replace=False)] = 1
        return counts
