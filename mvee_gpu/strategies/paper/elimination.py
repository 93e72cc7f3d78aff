"""Algorithm 1 on the whole cloud: as it is, and with the paper's two ways to eliminate points.

Notation is in `solvers.dual`.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.solvers.dual import whitener
from mvee_gpu.solvers.first_order import Iterate, Rule, iterate
from mvee_gpu.solvers.rules import solve_dense
from mvee_gpu.strategies.paper.cloud_gradient import CloudGradient
from mvee_gpu.strategies.run import Run

Method: TypeAlias = Callable[[Rule, Run, CloudGradient, Ints, Floats, float], tuple[Ints, Floats]]
"""From a start (rows and their weights u) and η, to the final rows and weights."""

Level: TypeAlias = Callable[[float, int], float]
"""From κ and N, the g below which a point without weight is eliminated."""


def harman_pronzato(kappa: float, size: int) -> float:
    """Return H: no point with a smaller g is in the optimal support."""
    delta = size * max(kappa - 1, 0.0)
    # This is 1 + δ/2 − √(δ(4 + δ − 4/N))/2, without the cancellation at large δ.
    return (1 + delta / size) / (1 + delta / 2 + math.sqrt(delta * (4 + delta - 4 / size)) / 2)


def baseline(
    rule: Rule, run: Run, cloud: CloudGradient, rows: Ints, u: Floats, eta: float
) -> tuple[Ints, Floats]:
    """Every iteration updates g for every point."""
    state = _start(rule, run, cloud, rows, u)
    iterate(rule, state, eta, run.budget)
    run.end_round(state.kappa_plus, state.size)
    return _sparse(state.weights())


def elimination(
    rule: Rule, run: Run, cloud: CloudGradient, rows: Ints, u: Floats, eta: float
) -> tuple[Ints, Floats]:
    """Drop the points that cannot be in the optimal support."""
    return _until_verified(harman_pronzato, False, rule, run, cloud, rows, u, eta)


def aggressive(
    rule: Rule, run: Run, cloud: CloudGradient, rows: Ints, u: Floats, eta: float
) -> tuple[Ints, Floats]:
    """Drop every point inside the trial ellipsoid. When done, restore them all and verify."""
    filtering = run.options.filtering is not False
    return _until_verified(lambda *_: 1.0, filtering, rule, run, cloud, rows, u, eta)


METHODS: dict[str, Method] = {
    "baseline": baseline,
    "elimination": elimination,
    "aggressive": aggressive,
}


def _until_verified(
    level: Level,
    filtering: bool,
    rule: Rule,
    run: Run,
    cloud: CloudGradient,
    rows: Ints,
    u: Floats,
    eta: float,
) -> tuple[Ints, Floats]:
    """Solve on a shrinking copy of the cloud until the whole cloud passes.

    Harman–Pronzato's points need the check too. They are inside the exact optimum, but may be just
    outside a near one.
    """
    steps_before = None  # the latest solve
    while True:  # each round takes a step, so the budget ends it
        z = cloud.points(rows)
        kappa = cloud.rebuild(whitener(z, u), rows, filtering=filtering)[1]
        if steps_before is not None:
            run.end_round(kappa, z.shape[1])
            if kappa <= 1 + eta + 8 * cloud.frame.noise or run.budget.iterations == steps_before:
                return rows, u
        if run.budget.exhausted:
            return rows, u
        survivors = cloud.fork()
        survivors.eliminate(level(kappa, z.shape[1]))
        steps_before = run.budget.iterations
        rows, u = _shrink_and_solve(level, rule, run, survivors, rows, u, eta)


def _shrink_and_solve(
    level: Level, rule: Rule, run: Run, cloud: CloudGradient, rows: Ints, u: Floats, eta: float
) -> tuple[Ints, Floats]:
    """Iterate where the points are until few are left, and then on the host."""
    few = max(512, 2 * cloud.frame.rank**2)

    def prune(state: Iterate) -> int:
        return state.eliminate(level(state.kappa_plus, state.size))

    if cloud.tracker.live > few:
        state = _start(rule, run, cloud, rows, u)
        iterate(rule, state, eta, run.budget, lambda state: prune(state) <= few)
        rows, u = _sparse(state.weights())
        if cloud.tracker.live > few:
            return rows, u
    live = np.sort(cloud.tracker.farthest(None, -np.inf))
    weights = np.zeros(len(live))
    weights[live.searchsorted(rows)] = u
    weights = solve_dense(
        rule, cloud.points(live), weights, eta, run.budget, lambda s: not prune(s)
    )
    return live[weights > 0], weights[weights > 0]


def _start(rule: Rule, run: Run, cloud: CloudGradient, rows: Ints, u: Floats) -> Iterate:
    weights = np.zeros(run.cloud.size or 0)
    weights[rows] = u
    return Iterate(cloud, weights, watch_support=not rule.uniform_start)


def _sparse(u: Floats) -> tuple[Ints, Floats]:
    rows = np.flatnonzero(u)
    return rows, u[rows]
