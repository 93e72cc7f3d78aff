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
from mvee_gpu.applications.design.relaxed import efficiency_given, relaxed_runs
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.door import admit, admit_on_host, on_host
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.runtime.array_types import Floats, Ints, Reals, Seed, read_only
from mvee_gpu.runtime.public import public
from mvee_gpu.runtime.threads import steady_arithmetic
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.strategies.options import Options

_MOST_RUNS = 10**12

_SPANS = 1e-9
"""Fixed runs that reach less far than this in a direction, of the unit ball, do not span it."""


@public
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
    candidates: Any,
    runs: int,
    *,
    fixed: Any = None,
    replicates: bool = True,
    seed: Seed = 0,
    max_seconds: float | None = None,
) -> ExactDesign:
    """Choose `runs` runs that make the determinant of the information matrix large.

    The search is a heuristic, by exchange with restarts. `efficiency` is proved. It compares with
    fractional runs, so even the best design of this size may fall short of 1.

    Parameters
    ----------
    candidates : (n, p) array_like
        The model matrix, as for `d_optimal_design`.
    runs : int
        At least p, or with `fixed` as many as those runs leave undetermined.
    fixed : (m, p) array_like, optional
        The model matrix of runs that are already made, to which `runs` more are added. `support`
        and `counts` are then the new runs, and `information` is that of all m + runs.
        `efficiency` compares the whole design with the best way to add as many runs.
    replicates : bool
        Whether a row may be run more than once. False picks distinct rows, as in sensor placement,
        and `efficiency` then compares with other distinct rows.
    seed : int, numpy.random.Generator or None
        It draws the restarts.
    max_seconds : float, optional
        Search for so long, unless the design is proved the best sooner. By default the search does
        a fixed amount of work, which takes a second or two.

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
    budget = None if max_seconds is None else Budget(max_seconds=_checked_seconds(max_seconds))
    admitted = admit_on_host(candidates, "exact_design", "candidates")
    random = np.random.default_rng(seed)
    size, parameters = admitted.values.shape
    made = _checked_fixed(fixed, admitted)
    if runs < parameters and not len(made):
        raise ValueError(f"{parameters} parameters need at least as many runs, not {runs}")
    if runs > (_MOST_RUNS if replicates else size):
        way = "use d_optimal_design" if replicates else "add candidates, or allow replicates"
        raise ValueError(f"{runs:,} runs are too many for {size:,} candidates; {way}")
    if not (finite := np.isfinite(admitted.values).all(axis=1)).all():
        raise ValueError(f"row {finite.argmin()} of candidates holds NaN or infinity; remove it")
    whole = admitted._replace(values=np.vstack([admitted.values, made])) if len(made) else admitted
    result = approximate_optimum(whole, Options(centered=True))[0]
    model, frame = np.asarray(whole.values, dtype=np.float64), result.ellipsoid._frame
    with steady_arithmetic(parameters, heavy=True):
        is_free = replicates and not len(made)
        y, old = np.split(frame.coordinates(model, 1e-9 if is_free else 0), [size])
        if len(made) and (lacking := parameters - np.linalg.matrix_rank(old, _SPANS)) > runs:
            raise ValueError(
                f"the fixed runs leave {lacking} parameters open; give at least so many runs"
            )
        if is_free:
            amounts = np.bincount(result.support, runs * result.weights, size).astype(np.float64)
        else:
            amounts = relaxed_runs(y, old.T @ old, runs, replicates)
        counts = exchange(y, old.T @ old, amounts, runs, replicates, random, budget)
        support = np.flatnonzero(counts)
        rows = whole.values[np.append(support, size + np.arange(len(made)))]
        shares: Floats = np.append(counts[support].astype(np.float64), np.ones(len(made)))
        shares = shares / (runs + len(made))
        efficiency = 0.0 if len(made) else efficiency_of(gap_of(frame, rows, shares), parameters)
        if not is_free:
            bound = efficiency_given(y, old, counts, amounts, replicates, 2 * frame.noise)
            efficiency = max(efficiency, bound)
        return ExactDesign(
            support=read_only(support),
            counts=read_only(counts[support]),
            information=information_of(rows, shares),
            efficiency=efficiency,
        )


def _checked_seconds(value: Any) -> float:
    if not 0 <= (seconds := checks.as_number(value, "max_seconds")) < np.inf:
        raise ValueError(f"max_seconds must be finite, and zero or more, not {value}")
    return seconds


def _checked_fixed(fixed: Any, candidates: Array) -> Reals:
    parameters = candidates.values.shape[1]
    if fixed is None or (hasattr(fixed, "__len__") and not len(fixed)):
        return np.empty((0, parameters), candidates.values.dtype)
    rows = on_host(admit(fixed, "fixed", fitted=candidates.columns), "exact_design", "fixed").values
    if rows.shape[1] != parameters or not np.isfinite(rows).all():
        raise ValueError(
            f"fixed must be the finite model matrix of the runs that are made, (m, {parameters}); "
            f"it has shape {rows.shape}"
        )
    return np.asarray(rows)
