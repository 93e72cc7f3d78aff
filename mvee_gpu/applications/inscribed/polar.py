"""A walk to the largest ellipsoid in a polytope A x ≤ b, by least ellipsoids around its polar.

Seen from an inner point c, facet i is the point p = a / (b − a·c), and an ellipsoid around all the
p is the polar of one inside the polytope. The least of them is a proximal step towards the largest
inscribed ellipsoid: it is that ellipsoid once c is its centre. So c moves there, again and again.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.geometry.certificate import moments
from mvee_gpu.geometry.frame import invert_lower
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.crowded import CROWDED_FROM
from mvee_gpu.solvers.dual import lift_height, spanning_start
from mvee_gpu.solvers.working_sets import solve_weights

ROUNDS = 25

_MOST_COMPILED_FACETS = 20_000
"""The compiled walk pads each row to a whole vector. With more, that memory buys no speed."""


class Position(NamedTuple):
    """The ellipsoid center + basis·v, with an upper-triangular basis."""

    center: Floats
    basis: Floats
    weights: Floats
    """Those of the last polar fit: all zero before the first."""
    move: float
    """How far the centre last moved, in units of the ellipsoid."""

    @staticmethod
    def first(A: Floats, b: Floats) -> "Position":
        """Return Dikin's ellipsoid at the origin, in which the polar points have a unit moment."""
        dimension = A.shape[1]
        order = np.arange(dimension)
        lower = scipy.linalg.lapack.dgeqrf(A / b[:, None])[0][:dimension].T * (
            order[:, None] >= order
        )
        return Position(np.zeros(dimension), invert_lower(lower).T, np.zeros(len(A)), 1.0)


def _compiled_walk(A: Floats, b: Floats, at: Position, eta: float, goal: float) -> Position | None:
    dimension = A.shape[1]
    if dimension >= CROWDED_FROM or len(A) > _MOST_COMPILED_FACETS:
        return None
    found = kernels.polar_walk(A, b, *at, eta, goal, ROUNDS)
    if found is None:
        return None
    center, basis, weights, move = found
    return Position(center, basis.reshape(dimension, dimension), weights, move)


@twin(_compiled_walk)
def walk(A: Floats, b: Floats, at: Position, eta: float, goal: float) -> Position:
    """Take up to `ROUNDS` steps, until one that is solved to η moves less than `goal`."""
    viewpoint, accelerator = at.center, _Anderson(A, b)
    for _ in range(ROUNDS):
        loose = at.move > 0.03  # then an exact solve would be thrown away
        at = _step(A, b, at, viewpoint, max(eta, 0.01 * at.move**2) if loose else eta)
        if not loose and at.move < goal:
            break
        viewpoint = accelerator.next(viewpoint, at)
    return at


def _step(A: Floats, b: Floats, at: Position, viewpoint: Floats, eta: float) -> Position:
    dimension = A.shape[1]
    z = np.full((len(A), dimension + 1), lift_height(dimension))
    p = np.divide(A @ at.basis, (b - A @ viewpoint)[:, None], out=z[:, :-1])
    if not np.isfinite(z).all():
        raise np.linalg.LinAlgError("the ellipsoid has outgrown float64")
    u = solve_weights(z, at.weights if at.weights.any() else spanning_start(z), eta, Budget())

    # The polar of {p : (p − m)ᵀ S⁻¹ (p − m) ≤ 1} has the matrix S − m mᵀ, and is off centre.
    mean, moment = moments(p[u > 0], u[u > 0], False)
    matrix = dimension * (1 + 2 * eta) * moment - np.outer(mean, mean)
    root, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the polar ellipsoid does not hold the origin")
    whiten = invert_lower(root)
    shift, basis = whiten @ mean, at.basis @ whiten.T
    square = float(shift @ shift)
    growth = math.sqrt(1 + square)
    return Position(viewpoint - basis @ shift, basis * growth, u, math.sqrt(square) / growth)


class _Anderson:
    """Extrapolates the last few moves of the centre, whose plain convergence is only linear."""

    def __init__(self, A: Floats, b: Floats) -> None:
        self._A, self._b, self._depth = A, b, min(A.shape[1], 8)
        self._moves: list[Floats] = []
        self._ends: list[Floats] = []

    def next(self, start: Floats, at: Position) -> Floats:
        end = at.center
        self._moves = [*self._moves[-self._depth :], end - start]
        self._ends = [*self._ends[-self._depth :], end]
        moves = scipy.linalg.lapack.dtrtrs(at.basis, np.array(self._moves).T)[0]
        squares = np.einsum("ij,ij->j", moves, moves)
        if len(squares) == 1 or not 0 < squares[-1] <= min(0.01, squares[-2]):
            self._moves, self._ends = self._moves[-1:], self._ends[-1:]
            return end
        mix = scipy.linalg.lapack.dposv(
            moves.T @ moves + 1e-8 * np.diag(squares), np.ones(len(squares))
        )[1]
        jump = (mix / mix.sum()) @ (np.array(self._ends) - end)
        room = (self._A @ jump / (self._b - self._A @ end)).max()
        return np.asarray(end + jump * 0.3 / max(room, 0.3))
