"""Where some solids touch their least ellipsoid, by semidefinite programming.

Cutting planes find a sphere of contacts slowly. This finds all the contacts at once, and they are
then only candidates: the usual solver and proof decide.

A solid is L (v, 1) with ‖v‖ ≤ 1, lifted as in `solvers.dual`. By the S-lemma it lies in zᵀHz ≤ 1
if S = diag(τ, …, τ, 1 − τ) − LᵀHL is positive for some τ. A primal-dual interior-point method
maximises log det H. Its multiplier Z for each solid is the second moment of that solid's contacts.

See S. Boyd and L. Vandenberghe, "Convex Optimization" (2004), section 8.4.1, and C. Helmberg and
others, "An interior-point method for semidefinite programming" (1996), for the step. It has
Mehrotra's corrector, as `solvers.interior_point` has.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from mvee_gpu.runtime.array_types import Floats, Ints

_MOST_STEPS, _GAP = 50, 1e-8
"""It takes about 15 steps. Below this duality gap, rounding spoils them."""

_LENGTHS, _CLEARANCE = (1.0, 0.95, *(0.85**power for power in range(1, 40))), 0.95
"""The lengths that a step may have, and the share of the longest that it takes."""

_LEAST_CAUTION = 0.02
"""A step aims at no less than this share of the gap, so that it stays near the central path."""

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
    at = _Iterate(shape, slacks, np.linalg.inv(slacks) * size / count)
    with suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_STEPS):
            if at.gap < _GAP:
                break
            inverses = np.asarray(np.linalg.inv(at.slacks), np.float64)
            towards = _linearised(maps, signs, at, inverses)
            trial = towards(np.zeros_like(inverses))
            caution = (at.moved(trial, at.room(trial)).gap / at.gap) ** 2
            goal = max(caution, _LEAST_CAUTION) * at.gap / (count * width) * np.eye(width)
            move = towards(_symmetric((goal - trial.moments @ trial.slacks) @ inverses))
            at = at.moved(move, _CLEARANCE * at.room(move))
    return np.asarray(at.moments / at.moments[:, -1, -1].sum())


class _Iterate(NamedTuple):
    """H, and S and Z of each solid; or a change in those."""

    shape: Floats
    slacks: Floats
    moments: Floats

    @property
    def gap(self) -> float:
        return float(np.vdot(self.moments, self.slacks))

    def moved(self, move: _Iterate, length: float) -> _Iterate:
        return _Iterate(*(at + length * change for at, change in zip(self, move, strict=True)))

    def room(self, move: _Iterate) -> float:
        """Return nearly the longest step, up to 1, that keeps every matrix positive."""
        lengths = list(_LENGTHS)
        for at, change in zip(self, move, strict=True):
            while not _is_positive(at + lengths[0] * change):
                del lengths[0]
                if not lengths:
                    raise np.linalg.LinAlgError("no step is possible")
        return lengths[0]


def _linearised(
    maps: Floats, signs: Floats, at: _Iterate, inverses: Floats
) -> Callable[[Floats], _Iterate]:
    """Return Newton's step towards H⁻¹ = Σ L Z Lᵀ, ⟨Z, signs⟩ = 0 and Z = T, as a function of T."""
    size, covariance = len(at.shape), np.linalg.inv(at.shape)
    left, right = (maps @ each @ maps.mT for each in (at.moments, inverses))
    left, right = np.vstack([left, left.sum(axis=0)[None]]), np.vstack([right, covariance[None]])
    products = _symmetric(left.reshape(len(left), -1).T @ right.reshape(len(left), -1))
    a, b = np.triu_indices(size)
    rows, columns = a[:, None] * size, b[:, None] * size
    hessian = products[rows + a, columns + b] + products[rows + b, columns + a]
    crossed = (at.moments * signs.diagonal()) @ inverses
    border = -_symmetric(maps @ crossed @ maps.mT)[:, a, b]
    corner = np.diag((crossed * signs).sum(axis=(1, 2)))
    factor = scipy.linalg.cho_factor(
        np.block([[hessian / 2, border.T], [border, corner]]), check_finite=False
    )

    def towards(target: Floats) -> _Iterate:
        wanted = (covariance - (maps @ target @ maps.mT).sum(axis=0))[a, b]
        wanted = np.concatenate([wanted, (target * signs).sum(axis=(1, 2))])
        found = scipy.linalg.cho_solve(factor, wanted, check_finite=False)
        shape = np.zeros((size, size))
        shape[a, b] = found[: len(a)]
        shape = _symmetric(shape)
        slacks = found[len(a) :, None, None] * signs - maps.mT @ shape @ maps
        moments = target - _symmetric(at.moments @ slacks @ inverses) - at.moments
        return _Iterate(shape, slacks, moments)

    return towards


def _symmetric(matrices: Floats) -> Floats:
    return (matrices + matrices.mT) / 2


def _is_positive(matrices: Floats) -> bool:
    each = matrices.reshape(-1, *matrices.shape[-2:])
    return not any(scipy.linalg.lapack.dpotrf(matrix.T, overwrite_a=True)[1] for matrix in each)
