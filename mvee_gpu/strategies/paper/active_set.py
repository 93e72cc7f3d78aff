"""The paper's Algorithm 2, whose lines are marked. Notation is in `solvers.dual`."""

from collections.abc import Callable

import numpy as np

from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.solvers.dual import Solver, kappa, whitener
from mvee_gpu.strategies.paper.cloud_gradient import CloudGradient
from mvee_gpu.strategies.paper.selections import View
from mvee_gpu.strategies.run import Run
from mvee_gpu.strategies.staged.pool import trial_frame


def active_set(
    select: Callable[[View], Ints],
    solver: Solver,
    run: Run,
    cloud: CloudGradient,
    active: Ints,
    u: Floats,
    eta: float,
) -> tuple[Ints, Floats]:
    """Improve the weights u on the active set until no point has g above 1 + η.

    `active` holds the rows of the paper's A, which are at first those of line 2.
    """
    options = run.options
    filtering = options.filtering is not False
    z = cloud.points(active)
    while True:  # line 3; each round takes a step, so the budget ends it
        u = solver(z, u, eta, run.budget)  # line 4
        active, z, u = active[u > 0], z[u > 0], u[u > 0]  # line 5
        kappa_p = cloud.rebuild(whitener(z, u), active, filtering=filtering)[1]  # lines 6 and 7
        kappa_a = kappa(z, u)  # line 7
        run.end_round(kappa_p, z.shape[1])
        # Line 8 asks for equality. In floating point it needs the slack of η, and of rounding.
        if kappa_p <= max(1 + eta, kappa_a + 8 * cloud.frame.noise) or run.budget.exhausted:
            return active, u  # lines 9 and 14
        trial = trial_frame(cloud.frame, z[:, : cloud.frame.rank], u, centered=options.centered)
        added = select(View(cloud.tracker, trial, cloud.coordinates, options.count))  # line 11
        grown = np.union1d(active, added)  # line 12
        if len(grown) == len(active):
            return active, u
        weights = np.zeros(len(grown))
        weights[grown.searchsorted(active)] = u
        active, z, u = grown, cloud.points(grown), weights
