"""The paper's Algorithm 2. Notation is in `solvers.dual`."""

from collections.abc import Callable

import numpy as np

from mvee_gpu.runtime.aliases import Floats, Ints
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
    rows: Ints,
    u: Floats,
    eta: float,
) -> tuple[Ints, Floats]:
    """Improve the weights u on `rows` until no point has g above 1 + η."""
    options, z = run.options, cloud.points(rows)
    while True:
        u = solver(z, u, eta, run.budget)
        rows, z, u = rows[u > 0], z[u > 0], u[u > 0]
        worst = cloud.rebuild(whitener(z, u), rows, filtering=options.filtering is not False)[1]
        run.end_round(worst, z.shape[1])
        # The paper stops when κ is no more than on the active set. In floating point that test
        # needs the slack of η, and of whatever the solver fell short by.
        attained = kappa(z, u) - 1 + 8 * cloud.frame.noise
        if worst <= 1 + max(eta, attained) or run.budget.exhausted:
            return rows, u
        trial = trial_frame(cloud.frame, z[:, : cloud.frame.rank], u, centered=options.centered)
        chosen = select(View(cloud.tracker, trial, cloud.coordinates, options.count))
        grown = np.union1d(rows, chosen)
        if len(grown) == len(rows):
            return rows, u
        weights = np.zeros(len(grown))
        weights[grown.searchsorted(rows)] = u
        rows, z, u = grown, cloud.points(grown), weights
