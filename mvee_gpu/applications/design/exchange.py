"""Whole runs that maximise det Σ y yᵀ, by Fedorov's exchange with restarts.

The rows y are the candidates in the frame of the approximate optimum, so they lie in the unit ball
and the best conceivable determinant is (runs / p)^p. A design is a count for each row.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from mvee_gpu.geometry.frame import invert_lower
from mvee_gpu.geometry.precise import squared_norms
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import farthest

_WORK, _STEP_WORK = 2.5e8, 12_000
"""Pairs of rows to weigh in all, and what a step's own overhead counts for."""

_RIDGE = 1e-7
"""It lets a singular design be improved like any other."""

_MOST_LEAVING, _MOST_ENTERING = 64, 1 << 16
_LEAST_GAIN, _SINGULAR = 1e-9, 1e-3
"""A move must gain this share of a run's variance. One that loses must leave this much of det."""

_LEAST_STEP = 1e-10
"""A climb ends once a move adds less to the log determinant."""

_FEW_RUNS, _TABU_STEPS, _WANDERING = 4, 20, 300
"""With up to so many times p runs, a fresh start wanders. A row that left stays out for so many
steps, and it ends after so many that gain nothing."""

_PATIENCE = 25
"""Shakes in a row that may gain nothing before a fresh start."""


class _Design(NamedTuple):
    counts: Ints
    value: float


class _Move(NamedTuple):
    leaving: int
    entering: int
    runs: int

    def made(self, counts: Ints) -> Ints:
        counts = counts.copy()
        counts[self.leaving] -= self.runs
        counts[self.entering] += self.runs
        return counts


def exchange(
    y: Floats,
    made: Floats,
    amounts: Floats,
    runs: int,
    replicates: bool,
    random: np.random.Generator,
    budget: Budget | None,
) -> Ints:
    """Search among the outer rows, where runs pay most, and then give all the rows a chance.

    `made` is Σ y yᵀ of the runs that are already made, and `amounts` the best fractions of runs.
    """
    size, parameters = y.shape
    squares, wanted = squared_norms(y), max(1000, 50 * parameters, 0 if replicates else 2 * runs)
    if replicates and np.count_nonzero(amounts) > wanted:  # gather them on fewer rows
        reached = amounts.cumsum()
        picks = reached.searchsorted((np.arange(wanted) + 0.5) / wanted * reached[-1])
        amounts = np.bincount(picks, minlength=size).astype(np.float64) * (runs / wanted)
    outer = squares >= squares[farthest(squares, wanted)].min() * (1 - 1e-5)
    outer[farthest(amounts, min(wanted, int(np.count_nonzero(amounts))))] = True
    outer[random.choice(size, min(size, wanted // 2), replace=False)] = True
    counts = np.zeros(size, dtype=np.int64)
    counts[outer] = _Search(y[outer], made, replicates, random).run(amounts[outer], runs, budget)
    return _Search(y, made, replicates, random).climbed(counts).counts


def _best_amount(old: Floats, new: Floats, most: int) -> int:
    """Return how many runs to move between whitened rows. The determinant is quadratic in that."""
    if most == 1:
        return 1
    slope, bend = new @ new - old @ old, (new @ new) * (old @ old) - (new @ old) ** 2
    return most if slope >= 2 * bend * most else max(round(float(slope / (2 * bend))), 1)


class _Search:
    def __init__(
        self, y: Floats, made: Floats, replicates: bool, random: np.random.Generator
    ) -> None:
        self._y, self._replicates, self._random = y, replicates, random
        self._columns, self._base = np.ascontiguousarray(y.T), made + _RIDGE * np.eye(y.shape[1])
        self._work, self._made = 0.0, float(made.trace())

    def run(self, amounts: Floats, runs: int, budget: Budget | None) -> Ints:
        size, parameters = self._y.shape
        start = np.floor(amounts).astype(np.int64) * self._replicates
        starts = [self._filled(start, runs)]
        if not self._replicates:
            starts.append(np.bincount(farthest(amounts, runs), minlength=size))
        best = at = max(map(self.climbed, starts), key=lambda design: design.value)
        goal = parameters * (math.log((runs + self._made) / parameters) - 2e-6)
        work, idle = min(_WORK, 5 * _STEP_WORK * size * parameters), 0

        def goes_on(found: _Design) -> bool:
            return found.value < goal and (not budget.exhausted if budget else self._work < work)

        while goes_on(best):
            if idle > _PATIENCE:
                start = self._shaken(best.counts, min(runs, 4 * parameters))
                at, idle = self._wandered(self.climbed(start), goes_on), 0
            else:
                trial = self.climbed(self._shaken(at.counts, int(self._random.integers(2, 5))))
                idle = 0 if trial.value > at.value + 1e-9 else idle + 1
                at = trial if trial.value > at.value - 1e-9 else at
            best = at if at.value > best.value + 1e-9 else best
        return best.counts

    def climbed(self, counts: Ints) -> _Design:
        """Make the best exchange, for as long as one gains."""
        best, limit = _Design(counts, -math.inf), self._work + 4 * _WORK
        while True:
            value, move = self._weighed(counts)
            if not value > best.value + _LEAST_STEP:
                return best
            best = _Design(counts, value)
            if move is None or self._work > limit:
                return best
            counts = move.made(counts)

    def _wandered(self, best: _Design, goes_on: Callable[[_Design], bool]) -> _Design:
        """Tabu search: make the best exchange even if it loses, but do not undo a recent one.

        It crosses the plateaus on which orthogonal arrays lie. Designs of many runs have none.
        """
        counts, left, idle = best.counts, deque[int](maxlen=_TABU_STEPS), 0
        while counts.sum() <= _FEW_RUNS * self._y.shape[1] and idle < _WANDERING and goes_on(best):
            value, move = self._weighed(counts, list(left))
            best, idle = (
                (_Design(counts, value), 0) if value > best.value + 1e-9 else (best, idle + 1)
            )
            if move is None:
                break
            counts = move.made(counts)
            left.append(move.leaving)
        return best

    def _weighed(self, counts: Ints, tabu: list[int] | None = None) -> tuple[float, _Move | None]:
        """Return the log determinant, and the best move. Without a `tabu` list, that must gain."""
        rows = counts.nonzero()[0]
        value, whitener = self._factorised(rows, counts[rows])
        white = whitener @ self._columns
        variances = np.einsum("ij,ij->j", white, white)
        leaving = rows[farthest(-variances[rows], _MOST_LEAVING)]
        lost = variances[leaving]
        if tabu is not None or not self._replicates:
            variances[[*rows, *(tabu or ())]] = -1.0
        # A newcomer can only gain if its variance is above that of the run that it replaces.
        entering = (variances > lost.min() * (tabu is None)).nonzero()[0]
        entering = entering[farthest(variances[entering], _MOST_ENTERING)]
        self._work += _STEP_WORK + len(leaving) * len(entering) + white.size / 2
        if not len(entering):
            return value, None
        gains = white[:, leaving].T @ white.take(entering, axis=1)
        gains *= gains
        gains += np.outer(1 - lost, variances[entering])
        intos = gains.argmax(axis=1)
        bests = gains[np.arange(len(leaving)), intos] - lost
        out = int(bests.argmax())
        if not bests[out] > (_LEAST_GAIN * lost[out] if tabu is None else _SINGULAR - 1):
            return value, None
        old, new = int(leaving[out]), int(entering[intos[out]])
        return value, _Move(old, new, _best_amount(white[:, old], white[:, new], int(counts[old])))

    def _factorised(self, rows: Ints, counts: Ints) -> tuple[float, Floats]:
        """Return the log determinant, and the map that makes the information the identity."""
        chosen = self._y[rows]
        root = scipy.linalg.lapack.dpotrf(chosen.T * counts @ chosen + self._base, lower=True)[0]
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
