"""The solver for wide clouds, whose every step is a matrix product. Notation is in `dual`.

Their support is a small share of the N²/2 that it could be. So the Hessian is well conditioned, and
each gradient step cuts the excess about in half. The steps run on the rows that are near enough to
the surface to gain weight, and all the rows are measured again between rounds.
"""

import numpy as np

from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.crowded import MAX_NEWTON_ROWS
from mvee_gpu.solvers.dual import kappa
from mvee_gpu.solvers.spectral import spectral
from mvee_gpu.solvers.whitened import Whitened
from mvee_gpu.solvers.working_sets import OnRound, solve_weights

_ROUNDS = 12
"""A solve takes two to four."""

_STEPS = 150
"""A round gives up if so many more steps are due."""

_SETTLED, _ROUND_GAIN = 0.01, 0.02
"""Above that excess the support still changes, so a round only cuts it to this share."""

_LEAST_MARGIN, _MOST_MARGIN = 0.003, 0.1
"""A row takes part in a round if its g is within a third of the excess of 1, clipped to these."""


def solve_wide(
    z: Floats | Whitened, u: Floats, eta: float, budget: Budget, on_round: OnRound
) -> Floats:
    """A `Solver` that takes gradient steps first, and leaves the rest to the default one."""
    if isinstance(z, Whitened):
        u = _ascend(z, u, eta, budget, on_round)
        if budget.exhausted or kappa(z, u) <= 1 + eta:
            return u
        if np.count_nonzero(u) <= MAX_NEWTON_ROWS:
            z = z.in_float64()
    return solve_weights(z, u, eta, budget, on_round)


def _ascend(z: Whitened, u: Floats, eta: float, budget: Budget, on_round: OnRound) -> Floats:
    """Return weights with κ ≤ 1 + η, or the best that gradient steps soon find."""
    size, has_stalled = z.shape[1], False
    for rounds in range(_ROUNDS):
        g = z.evaluate(size * u)[1]
        excess = float(g.max()) - 1
        if rounds:
            on_round(1 + excess, size)
        if excess <= eta or has_stalled or budget.exhausted:
            break
        margin = min(max(excess / 3, _LEAST_MARGIN), _MOST_MARGIN)
        active = np.flatnonzero((u > 0) | (g > 1 - margin))
        asked = max(eta, _ROUND_GAIN * min(excess, 1)) if excess > _SETTLED else eta
        weights = spectral(z[active], u[active], asked, budget, _STEPS)
        has_stalled = z[active].evaluate(size * weights)[1].max() > 1 + asked
        u = np.zeros(len(z))
        u[active] = weights
    return u
