"""The paper's Algorithm 2 on the host, and the choice of steps inside it. Notation is in `dual`."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.aliases import Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.caratheodory import MAX_SPARSE_RANK
from mvee_gpu.solvers.crowded import CROWDED_FROM, solve_crowded
from mvee_gpu.solvers.dual import (
    Record,
    Solver,
    farthest,
    kappa,
    leverages,
    support_limit,
    whitener,
)
from mvee_gpu.solvers.newton import newton
from mvee_gpu.solvers.spectral import spectral

OnRound: TypeAlias = Callable[[float, int], None]
"""Told κ and N after each round."""

_PATIENCE = 6
"""Rounds in a row that may gain nothing before precision counts as exhausted."""


def on_active_sets(
    solver: Solver,
    z: Floats,
    u: Floats,
    eta: float,
    budget: Budget,
    on_round: OnRound | None = None,
    most_support: float = np.inf,
) -> Floats:
    """Solve for all rows of Z by calling `solver` on the support and the farthest others.

    It hands back weights that are not yet solved if their support outgrows `most_support`.
    """
    size = z.shape[1]
    batch = max(60, min(2 * size * size, 240), min(size * size // 2, 10 * size))
    active, record = np.empty(0, dtype=np.int64), Record(u, size)
    while True:
        root = whitener(z, u)
        g = leverages(z, root)
        excess, support = float(g.max()) - 1, np.flatnonzero(u)
        if on_round and len(active):
            on_round(1 + excess, size)
        if excess <= eta:
            return u
        record.offer(u, -2 * float(np.log(root.diagonal()).sum()), excess)
        if record.idle == _PATIENCE or budget.exhausted:
            return record.weights
        if len(active) and len(support) > most_support:
            return u
        violators = np.count_nonzero(g[u == 0] > 1 + eta)
        # On a crowded surface, as of a filled ball, points that were let go would keep coming back.
        count = max(batch, len(support) // 4) << record.idle
        retained = active[farthest(g[active], count)]
        added = farthest(np.where(u > 0, 0.0, g), count)
        active = np.unique(np.concatenate([support, retained, added]))
        # While points left out are likely to matter, an exact solve would be thrown away.
        unsettled = violators > count or (size > 16 and excess > 0.02 and len(active) < len(z))
        asked = max(0.99 * eta, min(0.02 * excess, 0.02) if unsettled else 0.0)
        weights = solver(z[active] @ root, u[active], asked, budget)
        u = np.zeros(len(z))
        u[active] = weights


def solve_weights(
    z: Floats, u: Floats, eta: float, budget: Budget, on_round: OnRound | None = None
) -> Floats:
    """The default `Solver`: active sets, unless the support is or becomes too crowded for them."""
    size = z.shape[1]
    most = support_limit(size) * 9 // 10 if size > MAX_SPARSE_RANK + 1 else len(z)
    count = np.count_nonzero(u)
    if size <= CROWDED_FROM or not (count == len(z) or count > min(most, support_limit(size))):
        u = _solve_sparse(z, u, eta, budget, on_round, most)
        if np.count_nonzero(u) <= most or budget.exhausted or kappa(z, u) <= 1 + eta:
            return u
    u = solve_crowded(partial(_solve_sparse, on_round=None, most_support=len(z)), z, u, eta, budget)
    if on_round:
        on_round(kappa(z, u), size)
    return u


def _compiled_solve(
    z: Floats, u: Floats, eta: float, budget: Budget, on_round: OnRound | None, most_support: int
) -> Floats | None:
    if (found := budget.spend(kernels.solve, z, u, eta, most_support)) is None:
        return None
    u, kappas = found
    if on_round:
        for each in kappas.tolist():
            on_round(each, z.shape[1])
    return np.asarray(u)


@twin(_compiled_solve)
def _solve_sparse(
    z: Floats, u: Floats, eta: float, budget: Budget, on_round: OnRound | None, most_support: int
) -> Floats:
    return on_active_sets(fastest, z, u, eta, budget, on_round, most_support)


def fastest(z: Floats, u: Floats, eta: float, budget: Budget) -> Floats:
    """Try gradient steps for as long as a Newton solve would take, then Newton. A `Solver`."""
    count, size = z.shape
    system = min(count, support_limit(size))
    # Microseconds on one core; only their ratio matters.
    gradient_cost = 120 + count * size * (size + 30) / 8e3
    newton_cost = 10 * (250 + count * system * (system / 3 + size + 60) / 2e4)
    steps = int(newton_cost / gradient_cost)
    if steps > -8 * np.log10(eta) or eta > 1e-3:
        u = spectral(z, u, eta, budget, steps)
        if budget.exhausted or kappa(z, u) <= 1 + eta:
            return u
    return exact(z, u, eta, budget)


def exact(z: Floats, u: Floats, eta: float, budget: Budget) -> Floats:
    """Run Newton's method a little past η, since its last digits cost a step or two. A `Solver`."""
    u = newton(z, u, eta / 100, budget)
    if eta < 1e-9 and kappa(z, u) > 1 + eta:
        u = newton(z, u, eta / 100, budget, fine=True)
    return u
