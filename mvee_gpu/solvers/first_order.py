"""The loop of the paper's Algorithm 1, shared by every first-order rule. Notation is in `dual`.

Each step is one or two moves u ← a u + t e_j. Such a move changes M⁻¹ by rank one, so with
v = M z_j and c = t N / (a + t N g_j),

    M ← (M − c v vᵀ) / a,    g ← (g − c (z·v)²) / a,

which costs Θ(dn). These updates drift, so M and g are rebuilt now and then, and always before the
weights are declared good.
"""

from collections.abc import Callable

import numpy as np

from mvee_gpu.runtime.aliases import Floats
from mvee_gpu.runtime.lazy import blas
from mvee_gpu.solvers import Rule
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
        support = np.flatnonzero(self._u)
        self._u[support] /= self._u[support].sum()
        z = self.gradient.points(support)
        self.size, self.count, self._scale = z.shape[1], len(support), 1.0
        root = inverse_root(z, self.size * self._u[support])
        self._matrix = np.asfortranarray(root @ root.T)
        self._note(self.gradient.rebuild(root, support if self._watch else support[:1]))
        self.stale = 0

    def move(self, row: int, g: float, a: float, t: float, *, drop: bool = False) -> None:
        """Set u ← a u + t e_row, for a row with the given g. `drop` zeroes its weight."""
        gain = -t * self.size / ((a + t * self.size * g) * self._scale)
        v = self._matrix.dot(self.gradient.point(row))
        blas.dger(gain, v, v, 1, 1, self._matrix, 1, 1, 1)
        self._scale *= a
        self._u[row] = 0.0 if drop else self._u.item(row) + t / self._scale
        self.stale += 1 if 1e-3 < self._scale < 1e3 else _REBUILD_EVERY
        self._note(self.gradient.update(v, gain, row, self._watch and not drop))

    def eliminate(self, below: float) -> int:
        return self.gradient.eliminate(below * self._scale)

    def _note(self, extremes: Extremes) -> None:
        self.high_row, high, self.low_row, low = extremes
        self.high, self.low = high / self._scale, low / self._scale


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
    high, low, step = 1 + eta, 1 - eta if rule.away else -np.inf, rule.step
    while True:
        if state.high <= high and state.low >= low:
            if not state.stale:
                return
            state.rebuild()
        elif state.stale >= _REBUILD_EVERY:
            state.rebuild()
        elif (prune and prune(state)) or not budget.step():
            return
        else:
            step(state, budget.iterations)
