"""Shrinking a support to at most N(N+1)/2 points without changing M. Notation is in `dual`."""

import numpy as np
from scipy.linalg import qr, solve_triangular

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.aliases import Floats
from mvee_gpu.runtime.threads import free_threads
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import whitener
from mvee_gpu.solvers.newton import products

_PANEL = 48


def _compiled_reduce(z: Floats, u: Floats, budget: Budget) -> Floats | None:
    return kernels.reduce_support(z, u, np.inf, free_threads(), budget.counter())


@twin(_compiled_reduce)
def reduce_support(z: Floats, u: Floats, budget: Budget) -> Floats:
    """Return weights with the same moment Σ u z zᵀ on at most N(N+1)/2 rows."""
    size = z.shape[1]
    limit = size * (size + 1) // 2
    if np.count_nonzero(u) <= limit:
        return u
    y, u = z @ whitener(z, u), u.copy()
    while len(support := np.flatnonzero(u)) > limit:
        rows = support[: 2 * limit + _PANEL]
        null = qr(products(y[rows]), check_finite=False)[0][:, limit:]
        u[rows] = _eliminate(np.array(null.T, order="C"), u[rows])
    return u / float(u.sum())


def _eliminate(null: Floats, u: Floats) -> Floats:
    """Move along each null vector (a row) until a weight vanishes, and keep that weight at zero.

    This is Gaussian elimination with the simplex method's pivots. Rows beyond the current panel
    are updated once per panel, by one matrix product.
    """
    # Symmetric data empties several weights at once. The slack (Harris's ratio test) keeps the
    # rounding noise in their columns from becoming a pivot.
    slack = 1e-8 * u.mean()
    for start in range(0, len(null), _PANEL):
        panel, rest = null[start : start + _PANEL], null[start + _PANEL :]
        pivots = []
        for index, vector in enumerate(panel):
            # Either sign will do, so take the shorter move: it gives the larger pivot.
            pivot = int(np.abs(vector / (u + slack)).argmax())
            vector /= vector[pivot]
            u = np.maximum(u - u[pivot] * vector, 0.0)
            panel[index + 1 :] -= np.outer(panel[index + 1 :, pivot], vector)
            pivots.append(pivot)
        if len(rest):
            rest -= solve_triangular(panel[:, pivots], rest[:, pivots].T, trans="T").T @ panel
            rest[:, pivots] = 0.0
    return u
