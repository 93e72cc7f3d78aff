"""Where some solids touch their least ellipsoid, by semidefinite programming.

Cutting planes find a sphere of contacts slowly. This finds all the contacts at once, and they are
then only candidates: the usual solver and proof decide.

A solid is L (v, 1) with ‖v‖ ≤ 1, lifted as in `solvers.dual`. By the S-lemma it lies in zᵀHz ≤ 1
if S = diag(τ, …, τ, 1 − τ) − LᵀHL is positive for some τ. A primal-dual interior-point method
maximises log det H. Its multiplier Z for each solid is the second moment of that solid's contacts.

See S. Boyd and L. Vandenberghe, "Convex Optimization" (2004), section 8.4.1, and C. Helmberg and
others, "An interior-point method for semidefinite programming" (1996), for the step.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mvee_gpu.runtime.aliases import Floats, Ints

_MOST_STEPS, _GAP = 50, 1e-9
"""It takes about 20 steps. Below this duality gap, rounding spoils them."""

_SLIGHT = 1e-6
"""A direction with less of the weight is left over from the barrier."""


def contacts(maps: Floats) -> tuple[Ints, Floats]:
    """Return the solid and the unit v of each contact, for the maps L (k, N, d + 1)."""
    moments = _multipliers(maps)
    weights = moments[:, -1, -1]
    means = moments[:, :-1, -1] / weights[:, None]
    spreads = moments[:, :-1, :-1] / weights[:, None, None] - means[:, :, None] * means[:, None]
    variances, directions = np.linalg.eigh(spreads)
    wanted = variances * weights[:, None] > _SLIGHT
    wanted[:, -1] = weights > _SLIGHT
    # The ends of a chord through the mean, along each axis of the spread, have that same moment.
    solids, axes = wanted.nonzero()
    starts, ways = means[solids], directions[solids, :, axes]
    along = (starts * ways).sum(axis=1, keepdims=True)
    half = np.sqrt(np.maximum(along**2 + 1 - (starts * starts).sum(axis=1, keepdims=True), 0))
    return np.tile(solids, 2), np.vstack([starts + (each - along) * ways for each in (half, -half)])


def _multipliers(maps: Floats) -> Floats:
    count, size, width = maps.shape
    signs, corner = np.diag([1.0] * (width - 1) + [-1.0]), np.diag(np.eye(width)[-1])
    shape = np.eye(size) / (4 * np.linalg.norm(maps, 2, axis=(1, 2)).max() ** 2)
    slacks = signs / 2 + corner - maps.mT @ shape @ maps
    moments, caution = np.linalg.inv(slacks) * size / count, 0.3
    with suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_STEPS):
            if (gap := float((moments * slacks).sum())) < _GAP:
                break
            inverses, goal = np.linalg.inv(slacks), caution * gap / (count * width)
            d_shape, d_taus = _direction(maps, signs, shape, moments, inverses, goal)
            d_slacks = d_taus[:, None, None] * signs - maps.mT @ d_shape @ maps
            d_moments = _symmetric(goal * inverses - moments @ d_slacks @ inverses) - moments
            moves = (shape, d_shape), (slacks, d_slacks), (moments, d_moments)
            length = min(1.0, *(0.95 * _room(*each) for each in moves))
            shape, slacks, moments = (at + length * move for at, move in moves)
            caution = max((1 - length) ** 2, 0.1)
    return np.asarray(moments / moments[:, -1, -1].sum())


def _direction(
    maps: Floats, signs: Floats, shape: Floats, moments: Floats, inverses: Floats, goal: float
) -> tuple[Floats, Floats]:
    """Return Newton's step in H and each τ, towards H⁻¹ = Σ L Z Lᵀ, ⟨Z, signs⟩ = 0, Z S = goal."""
    size, covariance = len(shape), np.linalg.inv(shape)[None]
    left, right = (np.vstack([maps @ each @ maps.mT, covariance]) for each in (moments, inverses))
    products = _symmetric(left.reshape(len(left), -1).T @ right.reshape(len(left), -1))
    a, b = np.triu_indices(size)
    rows, columns = a[:, None] * size, b[:, None] * size
    hessian = products[rows + a, columns + b] + products[rows + b, columns + a]
    crossed = moments @ signs @ inverses
    border = -_symmetric(maps @ crossed @ maps.mT)[:, a, b]
    corner = np.diag((crossed * signs).sum(axis=(1, 2)))
    system = np.block([[hessian / 2, border.T], [border, corner]])
    wanted = (covariance[0] - goal * right[:-1].sum(axis=0))[a, b]
    wanted = np.concatenate([wanted, goal * (inverses * signs).sum(axis=(1, 2))])
    found = cho_solve(cho_factor(system, check_finite=False), wanted, check_finite=False)
    upper = np.zeros((size, size))
    upper[a, b] = found[: len(a)]
    return _symmetric(upper), found[len(a) :]


def _symmetric(matrices: Floats) -> Floats:
    return (matrices + matrices.mT) / 2


def _room(matrices: Floats, moves: Floats) -> float:
    """Return the longest step that keeps the matrices positive."""
    whiteners = np.linalg.inv(np.linalg.cholesky(matrices))
    return float(-1 / np.linalg.eigvalsh(whiteners @ moves @ whiteners.mT).min(initial=-1e-3))
