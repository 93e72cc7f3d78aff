"""Exchanging kept points for others, until no single exchange shrinks their least ellipsoid.

Notation is in `solvers.dual`.

Only the loss of a support point can shrink the least ellipsoid. So a move drops one, solves again,
and, if too few points are then inside, takes in the nearest from outside.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.array_types import Bools, Floats, Ints
from mvee_gpu.runtime.threads import free_threads
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import evaluate
from mvee_gpu.solvers.working_sets import solve_weights

_MAX_COMPILED_SIZE = 41
"""Above this N the surface is often crowded, which only `solve_weights` can deal with."""

_MAX_UNTIMED_SIZE = 8
"""The compiled swaps look at no clock, which up to this N costs only milliseconds."""

_WARM, _SPANNED = 1e4, 1e8
"""Under the remaining weights, a dropped point with a g above the first makes them a poor start.
Under equal weights, one above the second shows that the other points are flat."""

_TRIES = 4
"""Newcomers to try in place of each support point."""

_EXTRA_SOLVES = 200
"""Beyond the allowance, to shed points that are inside but not needed."""


class Choice(NamedTuple):
    kept: Bools
    weights: Floats
    """Those of their least ellipsoid: all zero if the points kept do not span the space."""
    value: float
    """Their objective, which grows with the volume."""


def slack_for(size: int) -> float:
    """Return by how much g may exceed 1 for a point that counts as inside."""
    return 1e-8 if size <= 16 else 1e-5


def _compiled_swaps(
    z: Floats, copies: Ints, kept: Bools, need: int, solves: int, budget: Budget
) -> list[Choice] | None:
    is_timed = budget.remaining[1] < math.inf and z.shape[1] > _MAX_UNTIMED_SIZE
    if z.shape[1] > _MAX_COMPILED_SIZE or is_timed:
        return None
    slack, flags = slack_for(z.shape[1]), kept.astype(np.int64)
    found = kernels.swaps(z, copies, flags, need, solves, slack, free_threads())
    if found is None:
        return None
    return [Choice(flags > 0, weights, value) for flags, weights, value in found]


@twin(_compiled_swaps)
def swap_points(
    z: Floats, copies: Ints, kept: Bools, need: int, solves: int, budget: Budget
) -> list[Choice]:
    """Improve each of k choices (k, n) of rows, which stand for some `copies`, keeping `need`.

    Each ends when no move gains, or when about so many `solves` are spent and no point is to spare.
    """
    choices = [Choice(each, np.zeros(len(z)), -math.inf) for each in kept]
    for at, each in enumerate(kept):
        with suppress(np.linalg.LinAlgError):  # a move left too few distinct points
            choices[at] = _Swaps(z, copies, need, solves, budget).run(each)
    return choices


class _Fit(NamedTuple):
    kept: Bools
    u: Floats
    value: float
    g: Floats


class _Swaps:
    def __init__(self, z: Floats, copies: Ints, need: int, solves: int, budget: Budget) -> None:
        self._budget = budget
        self._z, self._copies, self._need, self._solves = z, copies, need, solves
        self._size, self._slack = z.shape[1], slack_for(z.shape[1])

    def run(self, kept: Bools) -> Choice:
        at = self._filled(self._solved(kept, kept / kept.sum()))
        failed, changed = np.zeros(len(kept), dtype=bool), False
        while at.u.any() and self._solves > -_EXTRA_SOLVES * (self._spare(at.kept) > 0):
            if self._budget.exhausted:
                break
            # Weights that differ by rounding alone, as those of a simplex do, go by their row.
            rows = np.flatnonzero((at.u > 0) & ~failed)
            rows = rows[np.argsort(-np.floor(1e5 * at.u[rows] + 0.37), kind="stable")]
            if not len(rows):
                if not changed:
                    break
                failed[:], changed = False, False
                continue
            affordable = np.count_nonzero(np.cumsum(self._copies[rows]) <= self._spare(at.kept))
            if moved := self._moved(at, rows[: max(1, min(affordable, len(rows) // 4))]):
                at, changed = moved, True
            else:
                failed[rows[0]] = True
        return Choice(at.kept, at.u, at.value)

    def _moved(self, at: _Fit, dropped: Ints) -> _Fit | None:
        kept, u = at.kept.copy(), at.u.copy()
        kept[dropped], u[dropped] = False, 0.0
        if not self._reach(u, dropped) < _WARM:
            u = kept.astype(np.float64)
            if not self._reach(u, dropped) < _SPANNED:
                return _Fit(kept, 0 * u, -math.inf, u) if self._spare(kept) >= 0 else None
        less, goal = self._solved(kept, u / u.sum()), at.value - self._size * self._slack
        if not less.value < goal:  # other points tie with it
            return less if self._spare(kept) >= 0 else None
        less = self._filled(less)
        if (spare := self._spare(less.kept)) >= 0:
            return less
        outside = np.setdiff1d(np.flatnonzero(~less.kept), dropped)
        outside = outside[np.argsort(less.g[outside], kind="stable")]
        first = int(np.searchsorted(np.cumsum(self._copies[outside]), -spare))
        for last in outside[first : first + _TRIES].tolist():
            if less.value + self._least_gain(less.g[last]) >= goal:
                break
            kept = less.kept.copy()
            kept[[*outside[:first], last]] = True
            if self._spare(kept) >= 0 and (more := self._solved(kept, less.u)).value < goal:
                return self._filled(more)
        return None

    def _reach(self, u: Floats, rows: Ints) -> float:
        """Return how far some rows are, under weights of any sum."""
        if not u.any():
            return math.inf
        return float(evaluate(self._z, self._size * u / u.sum())[1][rows].max())

    def _least_gain(self, g: float) -> float:
        """Return what one step towards a point outside adds to the objective."""
        size = self._size
        rest = (size - 1) * math.log((size - 1) * g / (size * g - 1)) if size > 1 else 0.0
        return rest + math.log(g)

    def _solved(self, kept: Bools, start: Floats) -> _Fit:
        self._solves -= 1
        u = np.zeros(len(kept))
        u[kept] = solve_weights(self._z[kept], start[kept], self._slack / 10, self._budget)
        return _Fit(kept, u, *evaluate(self._z, self._size * u))

    def _filled(self, fit: _Fit) -> _Fit:
        return fit._replace(kept=fit.kept | (fit.g <= 1 + self._slack))

    def _spare(self, kept: Bools) -> int:
        return int(self._copies[kept].sum()) - self._need
