"""Shrinking a support to at most N(N+1)/2 points without changing M. Notation is in `dual`."""

import numpy as np
import scipy

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.runtime.threads import free_threads
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import support_limit

MAX_SPARSE_RANK = 20
"""Up to this rank a reduction takes milliseconds. Its cost grows like r⁶."""

_THINNEST = 1e-10
"""Whitening stretches no thinner direction further. Under a least radius a support may be flat."""

_PANEL = 48
"""Eliminations that are gathered into one matrix product."""


def reduce_support(z: Floats, u: Floats, budget: Budget) -> Floats:
    """Return weights with the same moment Σ u z zᵀ on at most N(N+1)/2 rows."""
    limit = support_limit(z.shape[1])
    values, vectors = np.linalg.eigh((z.T * (z.shape[1] * u)) @ z)
    y, u = z @ (vectors / np.sqrt(values.clip(_THINNEST * values[-1]))), u.copy()
    while np.count_nonzero(u) > 16 * limit:
        u = _halve(y, u)
        budget.pulse()
    support = np.flatnonzero(u)
    u[support] = _reduce_few(y[support], u[support], budget)
    return u / float(u.sum())


def _compiled_reduce(y: Floats, u: Floats, budget: Budget) -> Floats | None:
    return kernels.reduce_support(y, u, free_threads(), lambda _: budget.pulse())


@twin(_compiled_reduce)
def _reduce_few(y: Floats, u: Floats, budget: Budget) -> Floats:
    while np.count_nonzero(u) > support_limit(y.shape[1]):
        u = _halve(y, u)
        budget.pulse()
    return u


def _halve(y: Floats, u: Floats) -> Floats:
    """Deal the support into about N(N+1) groups, and take the weight from half of the groups."""
    support, size = np.flatnonzero(u), y.shape[1]
    limit = support_limit(size)
    count = min(len(support), 2 * limit + _PANEL)
    groups = np.arange(len(support)) % count
    totals = np.bincount(groups, u[support]).astype(np.float64)
    rooted = np.zeros((-(-len(support) // count) * count, size))
    rooted[: len(support)] = y[support] * np.sqrt(u[support] / totals[groups])[:, None]
    dealt = rooted.reshape(-1, count, size).swapaxes(0, 1)
    moments = (dealt.swapaxes(1, 2) @ dealt)[:, *np.triu_indices(size)]
    null = scipy.linalg.qr(moments, check_finite=False)[0][:, limit:]
    u = u.copy()
    u[support] *= (_eliminate(np.array(null.T, order="C"), totals) / totals)[groups]
    return u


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
            rest -= (
                scipy.linalg.solve_triangular(panel[:, pivots], rest[:, pivots].T, trans="T").T
                @ panel
            )
            rest[:, pivots] = 0.0
    return u
