"""The proved fit of the points that trimming keeps, with no more inside than it must have."""

from dataclasses import replace

import numpy as np

from mvee_gpu.fit import fit_points
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Bools, Ints
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.strategies.options import Options

_TIGHT = 1e-9
"""The eps of further fits, if the room that the first one leaves lets in more points."""

_MAX_SHEDS = 12
"""Each time that spare points are shed, the ellipsoid turns a little and may let others in."""


def fit_chosen(
    points: Array, copies: Ints, kept: Ints, need: int, options: Options, budget: Budget
) -> tuple[Result, Bools]:
    """Fit the rows `kept`, and return which are inside. Each stands for some `copies`.

    If more than `need` are inside, it sheds support points for as long as those are not ties.
    """
    values = points.values

    def fitted(rows: Ints, eps: float) -> tuple[Result, Bools]:
        chosen = (
            points if len(rows) == len(values) else points._replace(values=values.take(rows, 0))
        )
        fit = fit_points(chosen, replace(options.within(budget), eps=eps))
        return replace(fit, support=rows[fit.support]), fit.ellipsoid.contains(values)

    fit, inside = first = fitted(kept, options.eps)
    if copies.sum(where=inside) <= need or not fit.converged:
        return first
    if fit.gap > _TIGHT and (tight := fitted(kept, _TIGHT))[0].gap < fit.gap:
        fit, inside = tight
    for _ in range(_MAX_SHEDS):
        heaviest = fit.support[np.argsort(-fit.weights, kind="stable")]
        shed = heaviest[np.cumsum(copies[heaviest]) <= copies.sum(where=inside) - need]
        if not len(shed):
            break
        less, within = fitted(np.setdiff1d(np.flatnonzero(inside), shed, True), _TIGHT)
        if within[shed].all() or less.gap > options.eps:
            break
        fit, inside = less, within
    return replace(fit, eps=options.eps, status=first[0].status), inside
