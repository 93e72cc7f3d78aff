"""The step rules and starts of the paper's section 2.1. Notation is in `dual`."""

from collections.abc import Callable

import numpy as np

from mvee_gpu.runtime.aliases import Floats
from mvee_gpu.solvers import Rule
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.first_order import Iterate, iterate
from mvee_gpu.solvers.gradient import DenseGradient, Gradient


def wynn(state: Iterate, steps: int) -> None:
    """Move towards the farthest point by a length that shrinks like 1/k."""
    beta = 1 / (state.size + steps + 1)
    state.move(state.high_row, state.high, 1 - beta, beta)


def fedorov(state: Iterate, steps: int) -> None:
    """Move towards the farthest point by the best length."""
    kappa = state.high
    beta = min((kappa - 1) / (state.size * kappa - 1), 0.999)  # it would be 1 for N = 1
    state.move(state.high_row, kappa, 1 - beta, beta)


def atwood(state: Iterate, steps: int) -> None:
    """Fedorov's step, or a step away from the innermost support point if that is further off."""
    row, kappa = state.low_row, state.low
    if state.high - 1 > 1 - kappa:
        fedorov(state, steps)
        return
    weight, denominator = state.weight(row), state.size * kappa - 1
    limit = weight / (1 - weight)
    # The denominator is zero for a point at the centre, and negative near it in a centred fit.
    drop = 1 - kappa >= limit * denominator
    beta = limit if drop else (1 - kappa) / denominator
    state.move(row, kappa, 1 + beta, -beta, drop=drop)


def boehning(state: Iterate, steps: int) -> None:
    """Pass the best amount of weight from the innermost support point to the farthest point."""
    high, low = state.high_row, state.low_row
    curvature = 2 * state.size * (state.high * state.low - state.product(high, low) ** 2)
    drop = state.high - state.low >= state.weight(low) * curvature
    amount = state.weight(low) if drop else (state.high - state.low) / curvature
    state.move(high, state.high, 1.0, amount)
    state.move(low, state.product(low, low), 1.0, -amount, drop=drop)


def kumar_yildirim(gradient: Gradient, rank: int, *, centered: bool) -> list[int]:
    """Return the extreme rows along r directions, each orthogonal to the chords found before.

    The rows need not be distinct. In a centred fit a point stands for its mirror image too, so each
    direction gives one row.
    """
    rows: list[int] = []
    complement = np.eye(rank)
    for _ in range(rank):
        direction = complement[complement.diagonal().argmax()]
        ends = gradient.extremes(direction if centered else np.append(direction, 0.0))
        low, high = gradient.points(np.array(ends))[:, :rank]
        if centered:
            further = int(high @ direction >= -low @ direction)
            rows.append(ends[further])
            chord = complement @ (high if further else low)
        else:
            rows += ends
            chord = complement @ (high - low)
        chord = complement @ (chord / np.abs(chord).max())
        complement = complement - np.outer(chord, chord / (chord @ chord))
    return rows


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
