"""The family of first-order steps of the paper's section 2.1. Notation is in `dual`."""

from collections.abc import Callable

import numpy as np

from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.first_order import Iterate, Rule, iterate, todd_yildirim, towards_farthest
from mvee_gpu.solvers.gradient import DenseGradient


def wynn(state: Iterate, steps: int) -> None:
    """Move towards the farthest point by a length that shrinks like 1/k."""
    beta = 1 / (state.size + steps + 1)
    state.move(state.j_plus, state.kappa_plus, 1 - beta, beta)


def vertex_exchange(state: Iterate, steps: int) -> None:
    """Böhning's step: pass the best amount of weight from j₋ to j₊."""
    j_plus, j_minus = state.j_plus, state.j_minus
    spread = state.kappa_plus - state.kappa_minus
    product = state.product(j_plus, j_minus)
    curvature = 2 * state.size * (state.kappa_plus * state.kappa_minus - product**2)
    drop = spread >= state.weight(j_minus) * curvature
    amount = state.weight(j_minus) if drop else spread / curvature
    state.move(j_plus, state.kappa_plus, 1.0, amount)
    state.move(j_minus, state.product(j_minus, j_minus), 1.0, -amount, drop=drop)


RULES = {
    "todd-yildirim": Rule(todd_yildirim, away=True),
    "wynn": Rule(wynn),
    "khachiyan": Rule(towards_farthest, uniform_start=True),
    "kumar-yildirim": Rule(towards_farthest),
    "vertex-exchange": Rule(vertex_exchange, away=True),
}


def solve_dense(
    rule: Rule,
    z: Floats,
    u: Floats,
    eta: float,
    budget: Budget,
    prune: Callable[[Iterate], bool] | None = None,
) -> Floats:
    """Run a rule on the rows of Z. With the rule bound, a `Solver`."""
    start = np.ones(len(z)) if rule.uniform_start else u
    state = Iterate(DenseGradient(z), start, watch_support=True)
    iterate(rule, state, eta, budget, prune)
    return state.weights()
