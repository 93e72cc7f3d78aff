"""The best fractions of runs, when some runs are already made or no row may be repeated.

The rows y are those of `exchange`, and `made` is Σ y yᵀ over the runs that are made.
"""

import numpy as np

from mvee_gpu.geometry.frame import invert_lower
from mvee_gpu.geometry.precise import UNIT, squared_norms
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.solvers.dual import farthest

_STEPS = 200
"""Enough for about 1e-4 of the efficiency. The result is only a start, and a bound."""

_NEGLIGIBLE = 1e-12
"""A row whose share falls below this is dropped, which makes the later steps cheap."""


def relaxed_runs(y: Floats, made: Floats, runs: int, replicates: bool) -> Floats:
    """Use the multiplicative algorithm, or Frank and Wolfe's where each row is capped at 1."""
    rows, amounts = np.arange(len(y)), np.full(len(y), runs / len(y))
    for step in range(_STEPS):
        live = y if len(rows) == len(y) else y[rows]
        variances = squared_norms(live @ _whitener(made + live.T * amounts @ live).T)
        if not replicates:
            amounts *= 1 - 2 / (step + 3)
            amounts[farthest(variances, runs)] += 2 / (step + 3)
        elif (gain := amounts @ variances) > 0:
            amounts *= variances * runs / gain
            rows, amounts = (each[amounts > _NEGLIGIBLE * runs] for each in (rows, amounts))
    return np.asarray(np.bincount(rows, amounts, len(y)), dtype=np.float64)


def efficiency_given(
    y: Floats, fixed: Floats, counts: Ints, relaxed: Floats, replicates: bool, error: float
) -> float:
    """Bound the D-efficiency against any design that adds as many runs to the rows `fixed`.

    For any map W, the p-th root of det(W M Wᵀ) is at most trace(W M Wᵀ) / p, and that trace is
    largest if the new runs go to the longest of the W y. Each row is known to within `error`.
    """
    runs, parameters, used = int(counts.sum()), y.shape[1], counts > 0
    rooted = np.vstack([fixed, y[used] * np.sqrt(counts[used])[:, None]])

    def bound(amounts: Floats | Ints) -> float:
        whitener = _whitener(fixed.T @ fixed + y.T * amounts @ y)
        doubt = (error + 8 * parameters * UNIT) * np.linalg.norm(whitener)
        new, old = ((np.sqrt(squared_norms(each @ whitener.T)) + doubt) ** 2 for each in (y, fixed))
        trace = old.sum() + (runs * new.max() if replicates else new[farthest(new, runs)].sum())
        values = np.linalg.svd(rooted @ whitener.T, compute_uv=False)
        values -= doubt * np.sqrt(runs + len(fixed)) + 8 * len(rooted) * UNIT * values[0]
        if len(values) < parameters or values[-1] <= 0:
            return 0.0
        return float(np.exp(2 * np.log(values).mean()) * parameters / trace * (1 - 1e-12))

    return max(bound(relaxed), bound(counts))


def _whitener(information: Floats) -> Floats:
    ridge = _NEGLIGIBLE * information.trace() * np.eye(len(information))
    return invert_lower(np.linalg.cholesky(information + ridge))
