"""The paper's Algorithm 2 on the host, and the choice of steps inside it. Notation is in `dual`."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.aliases import Floats, Ints
from mvee_gpu.runtime.threads import free_threads
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import Solver, leverages, whitener
from mvee_gpu.solvers.newton import newton
from mvee_gpu.solvers.spectral import spectral

OnRound: TypeAlias = Callable[[float, int], None]
"""Told κ and N after each round."""

_PATIENCE = 3
"""Rounds that may leave the same active set unsolved before precision counts as exhausted."""


def on_active_sets(
    solver: Solver,
    z: Floats,
    u: Floats,
    eta: float,
    budget: Budget,
    on_round: OnRound | None = None,
) -> Floats:
    """Solve for all rows of Z by calling `solver` on the support and the farthest others."""
    size = z.shape[1]
    count = max(60, min(2 * size * size, 240), min(size * size // 2, 10 * size))
    active = np.empty(0, dtype=np.int64)
    failures, asked = 0, np.inf
    while True:
        root = whitener(z, u)
        g = leverages(z, root)
        excess = float(g.max()) - 1
        if on_round and len(active):
            on_round(1 + excess, size)
        failures += bool((g[active] > 1 + 2 * asked).any())
        if excess <= eta or failures == _PATIENCE or budget.exhausted:
            return u
        violators = np.count_nonzero(g[u == 0] > 1 + eta)
        # On a crowded surface, as of a filled ball, points that were let go would keep coming back.
        retained = active[farthest(g[active], count)]
        added = farthest(np.where(u > 0, 0.0, g), count)
        active = np.unique(np.concatenate([np.flatnonzero(u), retained, added]))
        # While points left out are likely to matter, an exact solve would be thrown away.
        unsettled = violators > count or (size > 16 and excess > 0.02 and len(active) < len(z))
        asked = max(0.99 * eta, min(0.02 * excess, 0.02) if unsettled else 0.0)
        weights = solver(z[active] @ root, u[active], asked, budget)
        u = np.zeros(len(z))
        u[active] = weights


def _compiled_solve(
    z: Floats, u: Floats, eta: float, budget: Budget, on_round: OnRound | None = None
) -> Floats | None:
    count = budget.counter()
    found = kernels.solve(z, u, eta, *budget.remaining, free_threads(), count)
    if found is None:
        return None
    u, iterations, kappas = found
    count(iterations)
    if on_round:
        for kappa in kappas.tolist():
            on_round(kappa, z.shape[1])
    return u


@twin(_compiled_solve)
def solve_weights(
    z: Floats, u: Floats, eta: float, budget: Budget, on_round: OnRound | None = None
) -> Floats:
    """The default `Solver`: active sets, with the fastest steps inside."""
    return on_active_sets(fastest, z, u, eta, budget, on_round)


def fastest(z: Floats, u: Floats, eta: float, budget: Budget) -> Floats:
    """Try gradient steps for as long as a Newton solve would take, then Newton. A `Solver`."""
    count, size = z.shape
    system = min(count, size * (size + 1) // 2)
    # Microseconds on one core; only their ratio matters.
    gradient_cost = 120 + count * size * (size + 30) / 8e3
    newton_cost = 10 * (250 + count * system * (system / 3 + size + 60) / 2e4)
    steps = int(newton_cost / gradient_cost)
    if steps > -8 * np.log10(eta) or eta > 1e-3:
        u, solved = spectral(z, u, eta, budget, steps)
        if solved or budget.exhausted:
            return u
    return exact(z, u, eta, budget)


def exact(z: Floats, u: Floats, eta: float, budget: Budget) -> Floats:
    """Run Newton's method a little past η, since its last digits cost a step or two. A `Solver`."""
    return newton(z, u, eta / 100, budget)


def farthest(g: Floats, count: int) -> Ints:
    """Return the positions of the `count` largest values, in no order."""
    return np.argpartition(g, -count)[-count:] if count < len(g) else np.arange(len(g))
