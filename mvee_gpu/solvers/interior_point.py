"""A primal-dual interior-point method with Mehrotra's corrector. Notation is in `dual`.

With slacks s, the optimum has g + s = 1 and w∘s = 0. A step aims at w∘s = μ and solves

    (H + diag(s/w)) Δw = g − 1 + μ/w,    H = (Y Yᵀ)∘(Y Yᵀ),

where Y is Z whitened. H is also Φ Φᵀ, with the N(N+1)/2 products of each row's entries in Φ, so
for many points in few dimensions the Woodbury identity gives a smaller system.

See S. Mehrotra, "On the implementation of a primal-dual interior point method" (1992), and P. Sun
and R. M. Freund, "Computation of minimum-volume covering ellipsoids" (2004).
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy

from mvee_gpu.geometry.precise import UNIT, squared_norms
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import inverse_root, kappa

_MAX_STEPS, _MAX_STALLS = 60, 3
"""It needs 10 to 20 steps. Steps that gain nothing at an `_EXHAUSTED` duality gap end it."""

_EXHAUSTED = 1e-13

_WARMTH = 0.7
"""The share of the given weights in the start. The rest is even, to keep clear of the boundary."""

_RIDGE = 1e-11
"""Keeps the system definite when the optimal weights are not unique."""


def interior_point(
    z: Floats, u: Floats, eta: float, budget: Budget, *, fine: bool = False
) -> Floats:
    """Solve for weights on all rows of Z. See `dual.Solver`, and `step` for `fine`."""
    best, best_kappa = u, kappa(z, u)
    w, s = start(z, u)
    stalled = 0
    for _ in range(_MAX_STEPS):
        if best_kappa <= 1 + eta or stalled == _MAX_STALLS or not budget.step():
            break
        try:
            w, s = step(z, w, s, fine=fine and float(w @ s) < 1000 * _RIDGE)
        except np.linalg.LinAlgError:
            break
        duality_gap = (w @ s) / z.shape[1]
        if duality_gap < max(eta, _EXHAUSTED) or budget.exhausted:
            trial = pruned(w, s, eta)
            trial_kappa = kappa(z, trial)
            stalled += trial_kappa >= best_kappa and duality_gap < _EXHAUSTED / (10 if fine else 1)
            if trial_kappa < best_kappa:
                best, best_kappa = trial, trial_kappa
    return best


def pruned(w: Floats, s: Floats, eta: float) -> Floats:
    """Return u, without the tiny weights that the barrier leaves on interior points."""
    u = np.where((w > s) | (w > 10 * eta), w, 0.0)
    return np.asarray(u / u.sum())


def start(z: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Return strictly feasible w and s near the weights u."""
    count, size = z.shape
    w = size * (_WARMTH * u + (1 - _WARMTH) / count)
    g = squared_norms(z @ inverse_root(z, w))
    for _ in range(2):  # multiplicative updates: far cheaper than a Newton step, and as good here
        w = w * g
        g = squared_norms(z @ inverse_root(z, w))
    w = w + (0.01 * size / count)
    excess = 1.1 * g.max()
    return w * excess, 1 - g / excess


def step(z: Floats, w: Floats, s: Floats, *, fine: bool) -> tuple[Floats, Floats]:
    """Take one predictor-corrector step. A `fine` one is slower, and sees below the ridge."""
    y = z @ inverse_root(z, w)
    gradient = squared_norms(y) - 1
    ratio = s / w
    solve = _factorise_finely(y, ratio) if fine else _factorise(y, ratio)

    dw = solve(gradient)
    ds = -s - ratio * dw
    length = min(1.0, _room(w, dw, s, ds))
    gap = w @ s
    predicted = (w + length * dw) @ (s + length * ds)
    target = ((predicted / gap) ** 3 * gap / len(w) - dw * ds) / w

    dw = solve(gradient + target)
    ds = target - s - ratio * dw
    # The closer to the optimum, the closer to the boundary a step may go.
    caution = np.clip(gap / z.shape[1], 1e-3, 0.05)
    length = min(1.0, (1 - caution) * _room(w, dw, s, ds))
    return w + length * dw, s + length * ds


def products(y: Floats) -> Floats:
    """Return Φ (m, N(N+1)/2), with Φ Φᵀ = (Y Yᵀ)∘(Y Yᵀ)."""
    # Whole rows of the transpose are copied much faster than scattered columns.
    left, right = _pairs(y.shape[1])
    columns = np.concatenate([y.T, np.sqrt(2.0) * y.T])
    columns = np.ascontiguousarray(columns)
    phi = columns.take(left, axis=0)
    phi *= columns.take(right, axis=0)
    return phi.T


@cache
def _pairs(size: int) -> tuple[Ints, Ints]:
    left, right = np.triu_indices(size)
    return left, np.where(left == right, right, right + size)


def _room(w: Floats, dw: Floats, s: Floats, ds: Floats) -> float:
    """Return the longest step that keeps w and s positive."""
    return float(-1 / np.minimum(dw / w, ds / s).min(initial=-1e-3))


def _factorise(y: Floats, diagonal: Floats) -> Callable[[Floats], Floats]:
    """Return a solver for H + diag(diagonal)."""
    count, size = y.shape
    if count <= max(size * (size + 1), 64):
        system = y @ y.T
        system *= system
        return _definite_solver(system, diagonal + _RIDGE)

    # Woodbury divides by the diagonal, so it needs a higher floor and a round of refinement.
    phi = products(y)
    inverse = 1 / (diagonal + 100 * _RIDGE)
    rooted = phi * np.sqrt(inverse)[:, None]
    inner = _definite_solver(rooted.T @ rooted, 1.0)

    def rough(rhs: Floats) -> Floats:
        return np.asarray(inverse * (rhs - phi @ inner((inverse * rhs) @ phi)))

    def refined(rhs: Floats) -> Floats:
        x = rough(rhs)
        return x + rough(rhs - x / inverse - phi @ (x @ phi))

    return refined


def _factorise_finely(y: Floats, diagonal: Floats) -> Callable[[Floats], Floats]:
    """Do the same without forming any Gram matrix, so that a ridge of one rounding will do."""
    scale = 1 / np.sqrt(diagonal + 8 * UNIT)
    basis, values, _ = np.linalg.svd(products(y) * scale[:, None], full_matrices=False)

    def solve(rhs: Floats) -> Floats:
        along = (scale * rhs) @ basis
        across = scale * rhs - basis @ along
        return np.asarray(scale * (across + basis @ (along / (1 + values**2) - across @ basis)))

    return solve


def _definite_solver(system: Floats, diagonal: Floats | float) -> Callable[[Floats], Floats]:
    """Factorise system + diag(diagonal), overwriting `system`."""
    np.einsum("ii->i", system)[...] += diagonal
    factor, info = scipy.linalg.lapack.dpotrf(system.T, lower=True, overwrite_a=True, clean=False)
    if info:
        raise np.linalg.LinAlgError("the Newton system is not definite")
    return lambda rhs: scipy.linalg.lapack.dpotrs(factor, rhs, lower=True)[0]
