"""The default solver: the paper's Algorithm 2 on the rows of a small Z. Notation is in `dual`.

Each round solves for a *working set*, the support and the farthest other rows, and then measures
all the rows again. Only a few rows ever have weight, so the dear solves stay small.

There are two programs for this, which share that outline and the contract of a `Solver`:

- With compiled kernels, kernels/cpu/solvers/working_sets.h takes gradient steps and then projected
  Newton steps. Those gain from a warm start, but need many small updates that only C++ makes cheap.
- Without, or if that one declines, `on_working_sets` takes gradient steps and then the steps of
  `interior_point`, which are a few large calls of LAPACK. `solver="newton"` is this one too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.caratheodory import MAX_SPARSE_RANK
from mvee_gpu.solvers.crowded import CROWDED_FROM, solve_crowded
from mvee_gpu.solvers.dual import (
    Lifted,
    Record,
    evaluate,
    farthest,
    kappa,
    support_limit,
    whitener,
)
from mvee_gpu.solvers.interior_point import interior_point
from mvee_gpu.solvers.spectral import spectral
from mvee_gpu.solvers.whitened import Whitened

_Z = TypeVar("_Z", bound=Lifted)

OnRound: TypeAlias = Callable[[float, int], None]
"""Told κ and N after each round."""

_PATIENCE = 6
"""Rounds in a row that may gain nothing before precision counts as exhausted."""

_LOOSE = 0.02
"""While rows outside the working set are likely to matter, a solve goes only to this η, or to this
share of the excess. An exact one would be thrown away."""

_SLOW_TO_SETTLE = 16
"""Above this N, the support keeps changing until the excess is below `_LOOSE`."""

_NEARLY_FULL = 0.9
"""A support of this share of Carathéodory's bound shows a crowded surface."""

_NEWTON_PAYS, _STEPS_A_DIGIT = 1e-3, 8
"""Gradient steps are tried if η is looser than the first, or if they can afford so many a digit."""

_OVERSHOOT, _FINE_FROM = 100, 1e-9
"""Newton's last digits cost a step or two, so it aims this far past η. An η below the second number
may lie under the ridge of its system, and then takes `fine` steps."""


def on_working_sets(
    solver: Callable[[_Z, Floats, float, Budget], Floats],
    z: _Z,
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
    # About four times the largest support in few dimensions, and ten rows a dimension in many.
    batch = max(60, min(2 * size * size, 240), min(size * size // 2, 10 * size))
    active, record = np.empty(0, dtype=np.int64), Record(u, size)
    while True:
        value, g = evaluate(z, size * u)
        if value == -np.inf:
            raise np.linalg.LinAlgError("the weighted points do not span the space")
        excess, support = float(g.max()) - 1, np.flatnonzero(u)
        if on_round and len(active):
            on_round(1 + excess, size)
        if excess <= eta:
            return u
        record.offer(u, value, excess)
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
        changing = size > _SLOW_TO_SETTLE and excess > _LOOSE and len(active) < len(z)
        asked = max(0.99 * eta, _LOOSE * min(excess, 1) * (violators > count or changing))
        rows: Any = z[active] @ whitener(z, u) if isinstance(z, np.ndarray) else z[active]
        weights = solver(rows, u[active], asked, budget)
        u = np.zeros(len(z))
        u[active] = weights


def solve_weights(
    z: Floats | Whitened, u: Floats, eta: float, budget: Budget, on_round: OnRound | None = None
) -> Floats:
    """The default `Solver`: working sets, unless the support is or becomes too crowded for them."""
    size = z.shape[1]
    most = int(_NEARLY_FULL * support_limit(size)) if size > MAX_SPARSE_RANK + 1 else len(z)
    count = np.count_nonzero(u)
    is_full = size > CROWDED_FROM and (count == len(z) or count > min(most, support_limit(size)))
    if isinstance(z, np.ndarray) and not is_full:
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
    return on_working_sets(fastest, z, u, eta, budget, on_round, most_support)


def fastest(z: Floats, u: Floats, eta: float, budget: Budget) -> Floats:
    """Try gradient steps for as long as a Newton solve would take, then Newton. A `Solver`."""
    count, size = z.shape
    system = min(count, support_limit(size))
    # Microseconds on one core; only their ratio matters.
    gradient_cost = 120 + count * size * (size + 30) / 8e3
    newton_cost = 10 * (250 + count * system * (system / 3 + size + 60) / 2e4)
    steps = int(newton_cost / gradient_cost)
    if steps > -_STEPS_A_DIGIT * np.log10(eta) or eta > _NEWTON_PAYS:
        u = spectral(z, u, eta, budget, steps)
        if budget.exhausted or kappa(z, u) <= 1 + eta:
            return u
    return exact(z, u, eta, budget)


def exact(z: Floats, u: Floats, eta: float, budget: Budget) -> Floats:
    """Run the interior-point method a little past η. A `Solver`."""
    u = interior_point(z, u, eta / _OVERSHOOT, budget)
    if eta < _FINE_FROM and kappa(z, u) > 1 + eta:
        u = interior_point(z, u, eta / _OVERSHOOT, budget, fine=True)
    return u
