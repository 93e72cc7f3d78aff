"""D-optimal design, the dual of the centred ellipsoid.

The weights that prove a centred fit are a design. If its volume is within 1 + gap of their bound,
then no design has a determinant more than (1 + gap)² times theirs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from mvee_gpu.applications.design.rounded_models import dependent_but_for_rounding
from mvee_gpu.backends.opening import returns_device_memory
from mvee_gpu.fit import fit_input, warn_unless_converged
from mvee_gpu.geometry.certificate import log_gap
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import UNIT, precise_share
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.door import Input, admit, host_array_of
from mvee_gpu.inputs.real_arrays import exact_below
from mvee_gpu.io.spool import rereadable
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats, Ints, Reals, read_only
from mvee_gpu.runtime.public import public
from mvee_gpu.runtime.threads import steady_arithmetic
from mvee_gpu.strategies.options import CentredOptions, Options

_ALIKE = 1e9
"""Columns with this condition number have lost most of their digits."""

_NEIGHBOURS = 0.99
"""Candidates whose whitened rows have a cosine above this carry nearly the same information."""


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Design:
    """The share of an experiment's runs to spend on each of a few candidates.

    Attributes
    ----------
    support : ndarray of int
        The rows of the candidates that get runs, ascending.
    weights : ndarray
        Their shares, which sum to one.
    information : ndarray
        The information matrix Σ w f fᵀ, (p, p).
    efficiency : float
        A proved lower bound on (det information / the greatest possible det)^(1/p).
    """

    support: Ints
    weights: Floats
    information: Floats
    efficiency: float

    def round(self, runs: int) -> Ints:
        """Return whole runs for each support row, by Pukelsheim and Rieder's efficient rounding.

        The result's D-efficiency is at least `efficiency` times the least of counts / (runs ×
        weights), and no other rounding makes that factor larger.

        Parameters
        ----------
        runs : int
            The size of the experiment: at least the number of support rows.

        Returns
        -------
        ndarray of int
            A count for each row of `support`. They sum to `runs`.

        References
        ----------
        F. Pukelsheim and S. Rieder, "Efficient rounding of approximate designs" (1992).

        Examples
        --------
        >>> d_optimal_design([[1, -1], [1, 0], [1, 1]]).round(6)
        array([3, 3])
        """
        runs = checks.check_count(runs, "runs", 1)
        size, weights = len(self.weights), self.weights
        if runs < size:
            raise ValueError(
                f"efficient rounding gives each of the {size} support points a run, so runs must "
                f"be at least {size}, not {runs}; exact_design takes fewer"
            )
        counts = np.ceil((runs - size / 2) * weights).astype(np.int64)
        while (total := counts.sum()) != runs:
            if total < runs:
                counts[np.argmin(counts / weights)] += 1
            else:
                counts[np.argmax((counts - 1) / weights)] -= 1
        return counts

    def __repr__(self) -> str:
        return (
            f"Design({len(self.support)} support points for {len(self.information)} parameters, "
            f"efficiency ≥ 1 − {1 - self.efficiency:.2g})"
        )


def d_optimal_design(candidates: Any, **options: Unpack[CentredOptions]) -> Design:
    """Find the weights on candidate runs that maximise the determinant of the information matrix.

    Parameters
    ----------
    candidates : (n, p) array_like
        The model matrix: one row for each possible run, one column for each parameter. Include a
        column of ones if the model has an intercept. It may be anything that `mvee` takes.
    **options
        The options of `mvee` that apply: `eps`, `backend`, `device`, `nan_policy`, `strategy`,
        `solver`, `count`, `filtering`, `history`, `max_iterations`, `max_seconds`, `progress`.

    Returns
    -------
    Design
        The rows to run, their shares of the runs, and a proved `efficiency`.

    Raises
    ------
    ValueError
        If the model is rank-deficient, so that no design can estimate every parameter.

    Warns
    -----
    UserWarning
        If it would be rank-deficient but for the rounding of its entries.

    References
    ----------
    D. M. Titterton, "Optimal design: some geometrical aspects of D-optimality" (1975).

    Examples
    --------
    >>> d_optimal_design([[1, x, x * x] for x in (-1, -0.5, 0, 0.5, 1)]).support
    array([0, 2, 4])
    """
    settings = Options.checked("d_optimal_design", options, centered=True)
    with rereadable(admit(candidates, "candidates")) as admitted:
        result, rows, exact = approximate_optimum(admitted, settings)
    warn_unless_converged(result)
    with steady_arithmetic(parameters := rows.shape[1]):
        weights, gap = _merged(result, rows) if exact else (result.weights, result.gap)
        return Design(
            support=read_only(result.support[weights > 0]),
            weights=read_only(weights[weights > 0]),
            information=information_of(rows, weights),
            efficiency=efficiency_of(gap, parameters),
        )


@returns_device_memory
def approximate_optimum(candidates: Input, options: Options) -> tuple[Result, Floats, bool]:
    """Return the fit of the candidates, its support's rows, and whether float64 holds those.

    Refuse a singular model, and one that only rounding saves.
    """
    fitted = fit_input(candidates, options)
    result, rows, titles = fitted.result, fitted.support(), fitted.result.ellipsoid.columns
    parameters = result.ellipsoid.dimension

    def named(columns: list[int]) -> list[str | int]:
        return [titles[each] if titles else each for each in columns]

    if (rank := result.ellipsoid.rank) < parameters:
        hull = result.ellipsoid._frame.hull
        dependent = named(sorted(hull.dependent.tolist()))
        if _is_nearly_dependent(rows[:, hull.free]):
            raise ValueError(
                f"the model's columns are so alike that float64 lacks the precision to tell "
                f"{dependent} from the others. Centre and scale each variable before you take its "
                "powers and products: use (year - 2000) / 10, say, and not the year"
            )
        raise ValueError(
            f"the model is rank-deficient: its {parameters} columns have rank {rank} on these "
            f"candidates. Drop the columns {dependent}, which follow from the others, or add "
            "candidates"
        )
    with steady_arithmetic(parameters):
        # The support holds the extreme rows in every direction, so it can stand in for the rest.
        if (model := host_array_of(candidates)) is None:
            model = np.vstack([rows, fitted.sample()])
        columns = dependent_but_for_rounding(model)
    if columns:
        raise ValueError(
            f"the model is singular but for the rounding of its entries: the columns "
            f"{named(columns)} are dependent, so a design would chase rounding errors. Drop "
            "one of them, such as the intercept of a mixture model"
        )
    return result, rows, bool(np.abs(rows).max() <= fitted.exact_below)


def _is_nearly_dependent(columns: Floats) -> bool:
    """A true dependence leaves the other columns far apart. One by rounding comes by degrees."""
    return columns.size > 0 and bool(np.linalg.cond(columns / np.abs(columns).max(axis=0)) > _ALIKE)


def information_of(rows: Reals, weights: Floats) -> Floats:
    rooted = np.asarray(rows, np.float64) * np.sqrt(weights)[:, None]
    return read_only(rooted.T @ rooted)


def gap_of(frame: Frame, rows: Reals, weights: Floats) -> float:
    """Return the gap that weights on some rows prove for a frame that holds all the candidates."""
    points = np.asarray(rows, np.float64)
    error = _coordinate_error(frame)
    if np.abs(points).max() > exact_below(rows.dtype):
        error += frame.noise
    return float(np.expm1(log_gap(frame.coordinates(points), weights, error, True)))


def efficiency_of(gap: float, parameters: int) -> float:
    return float(np.exp(-2 / parameters * np.log1p(gap)) * (1 - 8 * UNIT))


def _coordinate_error(frame: Frame) -> float:
    return frame.noise * precise_share(frame.rank) + 4 * UNIT


def _merged(result: Result, rows: Floats) -> tuple[Floats, float]:
    """Move weight onto heavier neighbours wherever the gap stays within eps. Return both.

    On a fine grid the solver spreads each node's weight over adjacent candidates, and rounding
    would then give every one of them a run.
    """
    frame, weights, gap = result.ellipsoid._frame, result.weights, result.gap
    y = frame.coordinates(rows)
    error = _coordinate_error(frame)
    for light in np.argsort(weights):
        likeness = np.where(weights >= weights[light], np.abs(y @ y[light]), 0.0)
        likeness[light] = 0.0
        if likeness.max() > _NEIGHBOURS:
            trial = weights.copy()
            trial[likeness.argmax()] += trial[light]
            trial[light] = 0.0
            trial_gap = float(np.expm1(log_gap(y, trial, error, True)))
            if trial_gap <= result.eps:
                weights, gap = trial, trial_gap
    return weights, gap
