"""Projected gradient ascent with Barzilai–Borwein steps. Notation is in `dual`.

In high dimensions the support points are nearly orthogonal and the Hessian is close to the
identity. Then a few dozen gradients, at O(m N²) each, beat Newton's O(m³) factorisations.

See Birgin, Martínez and Raydan, "Nonmonotone spectral projected gradient methods on convex sets"
(2000).
"""

from collections import deque

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import Lifted, Record, evaluate

_MEMORY = 10
"""A step must improve on the worst of this many objective values, not on the last."""

_WINDOW = 24
"""The rate of progress is taken over this many steps, since single steps often lose ground."""


def _compiled_spectral(
    z: Lifted, u: Floats, eta: float, budget: Budget, steps: int
) -> Floats | None:
    if not isinstance(z, np.ndarray):
        return None
    found: Floats | None = budget.spend(kernels.spectral, z, u, eta, float(steps))
    return found


@twin(_compiled_spectral)
def spectral(z: Lifted, u: Floats, eta: float, budget: Budget, steps: int) -> Floats:
    """Return weights with κ ≤ 1 + η, or else the best that were found.

    It gives up once the recent rate of progress says that more than `steps` further steps are due.
    """
    size = z.shape[1]
    w: Floats = size * u
    value, g = evaluate(z, w)
    recent, record = deque([value], maxlen=_MEMORY), Record(w, size)
    best, best_value = w, value
    length = 0.5 / g.max() ** 2
    excesses: list[float] = []
    for count in range(3 * steps):
        record.offer(w, value, g.max() - 1)
        excesses.append(min([g.max() - 1, *excesses[-1:]]))
        if excesses[-1] <= eta:
            return w / float(w.sum())
        if count >= _WINDOW:
            rate = np.log(excesses[-1 - _WINDOW] / excesses[-1]) / _WINDOW
            if np.log(excesses[-1] / eta) > rate * steps:
                break
        if not budget.step():
            best = record.weights
            break
        move = project(w + length * (g - 1), size) - w
        for _ in range(30):
            value, new_g = evaluate(z, w + move)
            if value >= min(recent) + 1e-4 * (move @ (g - 1)) - 1e-13 * size:
                break
            move *= 0.3
        else:
            break
        change = np.where(move != 0, g - new_g, 0.0)
        curvature = move @ change
        w, g = w + move, new_g
        recent.append(value)
        if value >= best_value - 1e-13 * size:
            best, best_value = w, value
        if curvature <= 0:
            break
        length = (move @ move) / curvature if count % 2 else curvature / (change @ change)
    return best / float(best.sum())


def project(values: Floats, total: float) -> Floats:
    """Return the nearest non-negative vector with the given sum."""
    descending = np.sort(values)[::-1]
    level = ((descending.cumsum() - total) / np.arange(1, len(values) + 1)).max()
    return np.asarray(np.maximum(values - level, 0.0))
