"""The paper's Algorithm 1, whose lines are marked. Notation is in `dual`.

`iterate` is its loop, which the other steps in `rules` share.

Each step is one or two moves u ← a u + t e_j. Such a move changes M⁻¹ by rank one, so with
v = M z_j and c = t N / (a + t N g_j),

    M ← (M − c v vᵀ) / a,    g ← (g − c (z·v)²) / a,

which costs Θ(dn). These updates drift, so M and g are rebuilt now and then, and always before the
weights are declared good.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import inverse_root
from mvee_gpu.solvers.gradient import Extremes, Gradient

_REBUILD_EVERY = 1000


class Iterate:
    """The weights u, with M and the extremes of g that belong to them."""

    def __init__(self, gradient: Gradient, u: Floats, *, watch_support: bool) -> None:
        self.gradient, self._u, self._watch = gradient, u.copy(), watch_support
        self._scale = 1.0  # u is _u × _scale, while M and g are what is stored ÷ _scale
        self.rebuild()

    def weights(self) -> Floats:
        return self._u / float(self._u.sum())

    def weight(self, row: int) -> float:
        return self._u.item(row) * self._scale

    def product(self, row: int, other: int) -> float:
        """Return z_rowᵀ M z_other."""
        point = self.gradient.point
        return float(point(row) @ self._matrix @ point(other)) / self._scale

    def rebuild(self) -> None:
        """Line 3, from scratch."""
        support = np.flatnonzero(self._u)
        self._u[support] /= self._u[support].sum()
        z = self.gradient.points(support)
        self.size, self.count, self._scale = z.shape[1], len(support), 1.0
        root = inverse_root(z, self.size * self._u[support])
        self._matrix = np.asfortranarray(root @ root.T)
        self._note(self.gradient.rebuild(root, support if self._watch else support[:1]))
        self.stale = 0

    def move(self, row: int, g: float, a: float, t: float, *, drop: bool = False) -> None:
        """Set u ← a u + t e_row, for a row with the given g. `drop` zeroes its weight.

        Line 3 follows, as the rank-one update.
        """
        gain = -t * self.size / ((a + t * self.size * g) * self._scale)
        v = self._matrix.dot(self.gradient.point(row))
        scipy.linalg.blas.dger(gain, v, v, 1, 1, self._matrix, 1, 1, 1)
        self._scale *= a
        self._u[row] = 0.0 if drop else self._u.item(row) + t / self._scale
        self.stale += 1 if 1e-3 < self._scale < 1e3 else _REBUILD_EVERY
        self._note(self.gradient.update(v, gain, row, self._watch and not drop))

    def eliminate(self, below: float) -> int:
        return self.gradient.eliminate(below * self._scale)

    def _note(self, extremes: Extremes) -> None:
        """Lines 4 and 5. The `Gradient` has found them while it did line 3."""
        self.j_plus, kappa_plus, self.j_minus, kappa_minus = extremes
        self.kappa_plus = kappa_plus / self._scale
        self.kappa_minus = kappa_minus / self._scale


class Rule(NamedTuple):
    """One member of the family of first-order steps."""

    step: Callable[[Iterate, int], None]
    """Makes one step, given the number of steps so far."""
    away: bool = False
    """It also takes weight away."""
    uniform_start: bool = False


def iterate(
    rule: Rule,
    state: Iterate,
    eta: float,
    budget: Budget,
    prune: Callable[[Iterate], bool] | None = None,
) -> None:
    """Step until conditions (3) and, for a rule with away steps, (4) hold.

    `prune` runs before each step. It may eliminate points, and returns True to stop the loop.
    """
    least = 1 - eta if rule.away else -np.inf
    while True:  # line 2
        if least <= state.kappa_minus and state.kappa_plus <= 1 + eta:  # line 6
            if not state.stale:
                return  # line 7
            state.rebuild()
        elif state.stale >= _REBUILD_EVERY:
            state.rebuild()
        elif (prune and prune(state)) or not budget.step():
            return
        else:
            rule.step(state, budget.iterations)  # lines 9 to 15, and then 3 to 5


def todd_yildirim(state: Iterate, steps: int) -> None:
    """Step towards the farthest point, or away from the innermost of the support."""
    kappa_minus = state.kappa_minus
    if state.kappa_plus - 1 > 1 - kappa_minus:  # line 9
        towards_farthest(state, steps)
        return
    u_minus = state.weight(state.j_minus)
    limit = u_minus / (1 - u_minus)
    # The denominator is zero for a point at the centre, and negative near it in a centred fit.
    denominator = state.size * kappa_minus - 1
    drop = 1 - kappa_minus >= limit * denominator
    beta = limit if drop else (1 - kappa_minus) / denominator  # line 13
    state.move(state.j_minus, kappa_minus, 1 + beta, -beta, drop=drop)  # line 14


def towards_farthest(state: Iterate, steps: int) -> None:
    """Fedorov's step, of the best length. That would be 1 for N = 1."""
    kappa_plus = state.kappa_plus
    beta = min((kappa_plus - 1) / (state.size * kappa_plus - 1), 0.999)  # line 10
    state.move(state.j_plus, kappa_plus, 1 - beta, beta)  # line 11


def kumar_yildirim(gradient: Gradient, rank: int, *, centered: bool) -> list[int]:
    """Line 1: the extreme rows along r directions, each orthogonal to the chords found before.

    The rows need not be distinct. In a centred fit a point stands for its mirror image too, so each
    direction gives one row.
    """
    rows: list[int] = []
    complement = np.eye(rank)
    for _ in range(rank):
        direction = complement[complement.diagonal().argmax()]
        ends = gradient.extremes(direction if centered else np.append(direction, 0.0))
        low, high = gradient.points(np.array(ends))[:, :rank]
        if centered:
            further = int(high @ direction >= -low @ direction)
            rows.append(ends[further])
            chord = complement @ (high if further else low)
        else:
            rows += ends
            chord = complement @ (high - low)
        chord = complement @ (chord / np.abs(chord).max())
        complement = complement - np.outer(chord, chord / (chord @ chord))
    return rows
