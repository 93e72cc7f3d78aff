"""D-optimal designs of a given number of runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mvee_gpu.applications.design.approximate import (
    approximate_optimum,
    efficiency_of,
    gap_of,
    information_of,
)
from mvee_gpu.applications.design.exchange import exchange
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.door import admit_on_host
from mvee_gpu.runtime.aliases import Floats, Ints, Seed, read_only
from mvee_gpu.runtime.threads import steady_arithmetic
from mvee_gpu.strategies.options import Options

_MOST_RUNS = 10**12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExactDesign:
    """The runs of an experiment, as counts for a few candidates.

    Attributes
    ----------
    support : ndarray of int
        The rows of the candidates that get runs, ascending.
    counts : ndarray of int
        The runs of each.
    information : ndarray
        The information matrix for one run, Σ count f fᵀ / runs, (p, p).
    efficiency : float
        A proved lower bound on D-efficiency, against the best design with fractions of runs.
    """

    support: Ints
    counts: Ints
    information: Floats
    efficiency: float

    def __repr__(self) -> str:
        return (
            f"ExactDesign({self.counts.sum():,} runs at {len(self.support):,} points for "
            f"{len(self.information)} parameters, efficiency ≥ {int(1e4 * self.efficiency) / 1e4})"
        )


def exact_design(
    candidates: Any, runs: int, *, replicates: bool = True, seed: Seed = 0
) -> ExactDesign:
    """Choose `runs` runs that make the determinant of the information matrix large.

    The search is a heuristic, by exchange with restarts. `efficiency` is proved. It compares with
    fractional runs, so even the best design of this size may fall short of 1.

    Parameters
    ----------
    candidates : (n, p) array_like
        The model matrix, as for `d_optimal_design`.
    runs : int
        At least p.
    replicates : bool
        Whether a row may be run more than once. False picks distinct rows, as in sensor placement.
    seed : int, numpy.random.Generator or None
        It draws the restarts.

    Returns
    -------
    ExactDesign
        The rows to run, how often to run each, and a proved `efficiency`.

    References
    ----------
    V. V. Fedorov, "Theory of Optimal Experiments" (1972), has the exchange.

    Examples
    --------
    >>> design = exact_design([[1, x, x * x] for x in (-1, -0.5, 0, 0.5, 1)], 6)
    >>> design.support, design.counts
    (array([0, 2, 4]), array([2, 2, 2]))
    """
    runs = checks.check_count(runs, "runs", 1)
    checks.check_flag(replicates, "replicates")
    admitted = admit_on_host(candidates, "exact_design", "candidates")
    random = np.random.default_rng(seed)
    size, parameters = admitted.values.shape
    if runs < parameters:
        raise ValueError(f"{parameters} parameters need at least as many runs, not {runs}")
    if runs > (_MOST_RUNS if replicates else size):
        way = "use d_optimal_design" if replicates else "add candidates, or allow replicates"
        raise ValueError(f"{runs:,} runs are too many for {size:,} candidates; {way}")
    if not (finite := np.isfinite(admitted.values).all(axis=1)).all():
        raise ValueError(f"row {finite.argmin()} of candidates holds NaN or infinity; remove it")
    result = approximate_optimum(admitted, Options(centered=True))[0]
    model, weights = np.asarray(admitted.values, dtype=np.float64), np.zeros(size)
    weights[result.support], frame = result.weights, result.ellipsoid._frame
    with steady_arithmetic(parameters, heavy=True):
        counts = exchange(frame.coordinates(model, 1e-9), weights, runs, replicates, random)
        support = np.flatnonzero(counts)
        rows, shares = admitted.values[support], counts[support] / runs
        return ExactDesign(
            support=read_only(support),
            counts=read_only(counts[support]),
            information=information_of(rows, shares),
            efficiency=efficiency_of(gap_of(frame, rows, shares), parameters),
        )
