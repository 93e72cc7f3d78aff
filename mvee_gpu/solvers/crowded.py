"""Clouds that lie on their ellipsoid, such as unit vectors. Notation is in `dual`.

Their support has nearly K = N(N+1)/2 points, or more. An active set would grow too slowly, so this
starts with weight on every point, where the Hessian is well conditioned and gradient steps are
fast. That settles spheres and 0/1 features.

A thin shell is left with a linear programme: which K points are outermost? The gradient is then as
small as the shell is thin. So the method of multipliers takes over. It keeps an estimate s of the
final g − 1, and climbs the objective plus (A − 1) sᵀw, which is the same shell made A times
thicker. That finds the support to within a few percent, and Newton's method does the rest.
"""

import numpy as np

from mvee_gpu.geometry.precise import squared_norms
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import Lifted, Record, Solver, evaluate, farthest, support_limit
from mvee_gpu.solvers.momentum import momentum
from mvee_gpu.solvers.spectral import spectral
from mvee_gpu.solvers.whitened import Whitened

CROWDED_FROM = 14
"""Below this rank, Newton's method on working sets copes with any surface."""

_THICKNESS = 0.4
"""Over N, the spread of g in a thickened shell. More would lose points that are needed."""

_CROWDED_VARIANCE = 0.05
"""Over the rank, the relative variance of leverages below which a sample lies on its ellipsoid."""

_TWINS, _COUSINS, _CLUMPED_SHARE = 0.9, 0.63, 0.25
"""Points with the first cosine are of one cluster, and this share of them must have a mate. On a
curve, about as many pairs lie between the two cosines."""

MAX_NEWTON_ROWS = 3000
"""Newton's method factorises a matrix of this side, in about a second."""

_MAX_THICKENED_STAGES, _PATIENCE = 25, 4
"""After so many stages the gain only falls. At a gain of 1, so many idle ones end the solve."""

_FIRST_STEPS, _MORE_STEPS = 40, 1.3
"""The gradient steps of the first stage, and how they grow while the weights lag behind s."""

_LEAST_FACTOR, _MOST_FACTOR = 0.4, 1.5
"""How far one stage may change the gain. It falls faster than it rises, since it must end at 1."""

_NEAR_ENOUGH, _LOW_GAIN = 3, 50
"""Newton's method waits until the excess is within so many η, or the gain is this low. From farther
off it changes the support one point at a time, thousands of times, while a stage cuts the excess
about fivefold."""

_FINEST = 1e-8
"""Stages gain little below this excess, so Newton's method does not wait for a smaller η."""

_SLACK_LEAD = 10
"""The gain is steady when s drifts by this many times what the weights have left to do."""


def is_crowded(squares: Floats, rank: int, count: int) -> bool:
    """Tell from some leverages, under equal weights, whether `count` points lie on their ellipsoid.

    Their relative variance is 2/r for a Gaussian, 0.8/r for a box, and 2/m for m unit vectors.
    """
    variance = squares.var() / squares.mean() ** 2 - 2 / count
    return bool(rank * variance < _CROWDED_VARIANCE)


def is_clumped(y: Floats) -> bool:
    """Tell whether some whitened points come in tight clusters, and do not merely follow a curve.

    Points of one cluster can trade weight at next to no cost, which stalls gradient steps. But few
    of them keep any, so Newton's method on working sets is quick.
    """
    directions = y / np.maximum(np.sqrt(squared_norms(y)), 1e-300)[:, None]
    cosines = np.abs(directions @ directions.T)
    twins = np.count_nonzero(cosines > _TWINS) - len(y)
    cousins = np.count_nonzero(cosines > _COUSINS) - len(y) - twins
    return bool(twins > _CLUMPED_SHARE * len(y) and cousins < twins / 2)


def on_all_rows(z: Lifted, u: Floats, eta: float, budget: Budget) -> Floats:
    """A `Solver` that takes gradient steps for as long as they are cheaper than Newton's."""
    return spectral(z, u, eta, budget, max(_newton_cost(z) // 2, _FIRST_STEPS))


def solve_crowded(
    newton: Solver, z: Floats | Whitened, u: Floats, eta: float, budget: Budget
) -> Floats:
    """With `newton` bound, a `Solver` for weights on about K points or more."""
    shell = _Shell(z, on_all_rows(z, u, eta, budget), eta)
    record, limit = Record(shell.u, z.shape[1]), support_limit(z.shape[1])
    while shell.excess > eta:
        record.offer(shell.u, shell.value, shell.excess)
        if budget.exhausted or (record.idle >= _PATIENCE and shell.stages_as_it_is >= _PATIENCE):
            return record.weights
        shell.climb(budget)
        count = np.count_nonzero(shell.u)
        if count <= min(1.2 * limit, MAX_NEWTON_ROWS) and not budget.exhausted and shell.is_ripe():
            return newton(z if isinstance(z, np.ndarray) else z.in_float64(), shell.u, eta, budget)
    return shell.u


class _Shell:
    """The method of multipliers: weights u, their excess κ − 1, the estimate s and the gain A."""

    def __init__(self, z: Lifted, u: Floats, eta: float) -> None:
        self._z, self._eta, self._limit = z, eta, support_limit(z.shape[1])
        self.slack = self._move_to(u)
        spread = np.sqrt(np.mean(self.slack[self._likely(1.5 * self._limit)] ** 2))
        # Where little is lacking, the support should stay large, and so well conditioned.
        thickness = _THICKNESS / z.shape[1] * min(self.excess / eta / 100, 1.0)
        self._gain = max(thickness / (spread + eta), 1.0)
        self._steps, self._stages, self.stages_as_it_is = float(_FIRST_STEPS), 0, 0
        self._drift = self._due = np.inf

    def climb(self, budget: Budget) -> None:
        """Take a stage of steps, and update s and A.

        1. Climb the thickened objective on the likely rows: the support, and enough of the rows
           with the highest s for it to grow. Its gradient is g − 1 + (A − 1) s, which is A s once
           g − 1 = s. So its tolerance is about A η.
        2. Move s by 1/A of its distance from the new g − 1. That is the multiplier step. Then shift
           s to have a weighted mean of zero, as g − 1 always has.
        3. Compare two errors. `left`, the largest s, is what the weights have yet to remove.
           `drift`, the largest change of s, is how wrong s still is. A high gain removes the first
           quickly and the second slowly, so the gain is moved to keep them in step.

        It also notes in `_due` how many steps the present rate would need to reach η, which
        `is_ripe` weighs against the cost of Newton's method.
        """
        z, eta, gain = self._z, self._eta, self._gain
        rows = self._likely(max(1.25 * np.count_nonzero(self.u), 1.4 * self._limit))
        bias, u = (gain - 1) * self.slack[rows], np.zeros(len(z))
        u[rows] = momentum(z[rows], self.u[rows], bias, 0.7 * gain * eta, budget, int(self._steps))
        before, change = self.slack.max(), (self._move_to(u) - self.slack) / gain
        self.slack = self.slack + change - (self.slack + change) @ u
        left, self._drift = max(self.slack.max(), eta), np.abs(change).max()
        self._due = self._steps * np.log(left / eta) / np.log(max(before / left, 1.001))

        self._stages, self.stages_as_it_is = self._stages + 1, self.stages_as_it_is + (gain == 1)
        balance = np.clip(
            np.sqrt(_SLACK_LEAD * left / (self._drift + eta)), _LEAST_FACTOR, _MOST_FACTOR
        )
        if left == eta or gain == 1 or self._stages > _MAX_THICKENED_STAGES:
            balance = _LEAST_FACTOR
        self._gain = max(gain * balance, 1.0)
        self._steps *= _MORE_STEPS if balance > 0.5 or gain == 1 else 1.0

    def is_ripe(self) -> bool:
        """Tell whether s has settled enough to name the support, and Newton's method would pay."""
        if self._due <= _newton_cost(self._z):
            return False
        if self.stages_as_it_is:
            return True
        if self.excess > _NEAR_ENOUGH * max(self._eta, _FINEST) and self._gain > _LOW_GAIN:
            return False
        count, doubt = np.count_nonzero(self.u), max(self.slack.max(), 1.5 * self._drift)
        margin = -self.slack[self._likely(1.15 * count)].min()
        return bool(count <= 1.08 * self._limit and margin > doubt)

    def _move_to(self, u: Floats) -> Floats:
        self.value, g = evaluate(self._z, self._z.shape[1] * u)
        self.u, self.excess = u, float(g.max()) - 1
        return g - 1

    def _likely(self, count: float) -> Ints:
        """Return the support, and the farthest other rows up to `count` in all."""
        count = max(int(count), int(np.count_nonzero(self.u)))
        return np.sort(farthest(np.where(self.u > 0, np.inf, self.slack), count))


def _newton_cost(z: Lifted) -> int:
    """Return about how many gradient steps take as long as Newton's method."""
    return int(min(len(z), support_limit(z.shape[1])) ** 2 // z.shape[1] ** 2)
