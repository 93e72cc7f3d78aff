"""Weights spread over the whole outer shell, for a trial ellipsoid. Notation is in `dual`.

The exact ellipsoid of a sample follows the accidents of its few support points. A handful of
multiplicative updates, u ← u g, average over many points instead. That is cheaper, and predicts the
final shape better: on Gaussian clusters in 25 dimensions it leaves a third as many points in doubt.
"""

import numpy as np

from mvee_gpu.runtime.aliases import Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import farthest, inverse_root, leverages, whitener


def soften(z: Floats, u: Floats, eta: float, budget: Budget) -> Floats:
    """A `Solver` that aims at a good shape, and not at any η."""
    size = z.shape[1]
    for updates in (3, 6):  # the first shell is picked by the old weights, so pick again
        shell = np.zeros(len(z))
        shell[farthest(leverages(z, whitener(z, u)), max(600, 20 * size))] = 1.0
        # A trace of the old weights keeps any point that alone spans a direction.
        mixed = shell / shell.sum() + 0.01 * u
        rows = np.flatnonzero(mixed)
        points, w = z[rows], mixed[rows]
        for _ in range(updates):
            if not budget.step():
                return u
            w = w * leverages(points, inverse_root(points, w))
        # Each w is now a leverage, so dropping less than one in all cannot lose a direction.
        order = np.argsort(w)
        w[order[w[order].cumsum() < 0.3]] = 0.0
        u = np.zeros(len(z))
        u[rows] = w / w.sum()
    return u
